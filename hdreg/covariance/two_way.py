"""Two ways of clustering: a covariance for each way and for their cells, and how they are joined.

V_1 and V_2 cluster by one way each, and V_12 by the cells that the two share.
See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import ByWay, Covariance
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.rank import correlation


@dataclass(frozen=True)
class TwoWay(Covariance):
    """The two-way covariance V_1 + V_2 - V_12 (Cameron, Gelbach and Miller 2011).

    That is what pyfixest prints. The degrees of freedom are those of the way with fewer.
    """

    first: Covariance  # V_1
    second: Covariance  # V_2
    by_cells: Covariance  # V_12

    @property
    def ways(self) -> tuple[Covariance, ...]:
        return self.first, self.second

    @property
    def sums(self) -> tuple[Covariance, ...]:
        return self.first, self.second, self.by_cells

    def by_way(self, statistic: Callable[[Covariance], Floats]) -> ByWay:
        first = statistic(self.first)
        second = statistic(self.second)
        return ByWay(first + second - statistic(self.by_cells), (first, second))

    def matrix(self, row_weights: Floats) -> Floats:
        return self.by_way(lambda way: way.matrix(row_weights)).combined

    def variances(self, row_weights: Floats) -> Floats:
        """The variances V_1 + V_2 - V_12 (k,), with NaN where that is negative."""
        difference = self.by_way(lambda way: way.variances(row_weights)).combined
        return np.where(difference < 0, np.nan, difference)

    def total_variance(self, row_weights: Floats) -> float:
        """The sum of the variances: that of V_1 + V_2 - V_12, if it is positive and has no floor.

        Otherwise it is the largest of that sum and those of V_1 and V_2.
        """
        totals = self.by_way(lambda way: np.array(way.total_variance(row_weights)))
        if totals.combined > 0 and not totals.floored:
            return float(totals.combined)
        return float(np.max(totals.parts))

    @property
    def common_df(self) -> float | None:
        first, second = self.first.common_df, self.second.common_df
        return None if first is None or second is None else min(first, second)

    def degrees_of_freedom(self, row_weights: Floats) -> Floats:
        return np.minimum(*(way.degrees_of_freedom(row_weights) for way in self.ways))

    def joint_reference(self, row_weights: Floats) -> tuple[float, float]:
        """The reference (df, c) of whichever way gives the joint test fewer degrees of freedom."""
        return min(way.joint_reference(row_weights) for way in self.ways)


class FlooredTwoWay(TwoWay):
    """The two-way covariance in which no variance is below that of either way alone.

    V_1 + V_2 - V_12 can be too small or even negative, and more so for the jackknife, whose V_12 is
    inflated (MacKinnon, Nielsen and Webb 2024).
    """

    def by_way(self, statistic: Callable[[Covariance], Floats]) -> ByWay:
        return replace(super().by_way(statistic), floored=True)

    def variances(self, row_weights: Floats) -> Floats:
        """The largest of V_1, V_2 and V_1 + V_2 - V_12 for each estimate."""
        return floored([one.variances(row_weights) for one in self.sums])

    def matrix(self, row_weights: Floats) -> Floats:
        """The matrix V_1 + V_2 - V_12 with the floored variances, made positive semidefinite.

        Negative eigenvalues of its correlations change sign, and it is scaled back to those
        variances. Tests do not use it, as it depends on how estimates are written. See `wald.py`.
        """
        total = super().matrix(row_weights)
        errors = np.sqrt(self.variances(row_weights))
        positive = np.flatnonzero(errors > 0)
        block = np.ix_(positive, positive)
        scale = np.outer(errors, errors)[block]
        correlations = total[block] / scale
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        semidefinite = (vectors * np.abs(values)) @ vectors.T
        total[block] = scale * correlation(semidefinite)
        return total


class WidenedTwoWay(FlooredTwoWay):
    """The covariance with the variances V_1 + max(0, V_2 - V_12).

    It is for an estimator that models the first way and not the second, which can then only add.
    Its `total_variance` and joint tests are those of `FlooredTwoWay`, and so have V_2 as a floor
    too. See docs/methods.md, "What the effects share".
    """

    def variances(self, row_weights: Floats) -> Floats:
        variances = self.by_way(lambda way: way.variances(row_weights))
        return np.maximum(variances.combined, variances.ways[0])


def for_each_way(
    dependence: Dependence,
    one_way: Callable[[Integers | None], Covariance],
    joined: type[TwoWay],
) -> Covariance:
    """The covariance under a dependence, built from a covariance for each of its groupings.

    `one_way` builds one from the clusters' codes, or from None for rows. Under two ways, the class
    `joined` combines those of the two ways and of their cells.
    """
    ways = [one_way(codes) for codes in dependence.groupings]
    if not dependence.two_way:
        return ways[0]
    return joined(ways[0], ways[1], one_way(dependence.cells))


def floored(variances: Sequence[Floats]) -> Floats:
    """The variances from those of a covariance's `sums`, never below either way's alone."""
    if len(variances) == 1:
        return variances[0]
    first, second, by_cells = variances
    return np.max([first, second, first + second - by_cells], axis=0)
