"""Two ways of clustering: a covariance for each way and for their cells, and how they are joined.

V_1 and V_2 cluster by one way each, and V_12 by the cells that the two share.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import ByWay, Covariance
from hdreg.numerics.arrays import Array
from hdreg.numerics.rank import correlation


@dataclass(frozen=True)
class TwoWay(Covariance):
    """V_1 + V_2 - V_12 (Cameron, Gelbach and Miller 2011), as Stata and pyfixest print it.

    The degrees of freedom are those of the way that has fewer.
    """

    first: Covariance
    second: Covariance
    shared: Covariance

    @property
    def ways(self) -> tuple[Covariance, ...]:
        return self.first, self.second

    def by_way(self, statistic: Callable[[Covariance], Array]) -> ByWay:
        first = statistic(self.first)
        second = statistic(self.second)
        return ByWay(first + second - statistic(self.shared), (first, second))

    def matrix(self, weights: Array) -> Array:
        return self.by_way(lambda way: way.matrix(weights)).combined

    def variances(self, weights: Array) -> Array:
        """NaN where the difference is negative."""
        difference = self.by_way(lambda way: way.variances(weights)).combined
        return np.where(difference < 0, np.nan, difference)

    def total_variance(self, weights: Array) -> float:
        totals = self.by_way(lambda way: np.array(way.total_variance(weights)))
        if totals.combined > 0 and not totals.floored:
            return float(totals.combined)
        return float(np.max(totals.parts))

    @property
    def common_df(self) -> float | None:
        first, second = self.first.common_df, self.second.common_df
        return None if first is None or second is None else min(first, second)

    def degrees_of_freedom(self, weights: Array) -> Array:
        return np.minimum(*(way.degrees_of_freedom(weights) for way in self.ways))

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        return min(way.joint_reference(weights) for way in self.ways)


class FlooredTwoWay(TwoWay):
    """The same, but no variance is below either way's own (MacKinnon, Nielsen and Webb 2024).

    The difference can be too small or even negative, and more so for the jackknife, whose V_12 is
    inflated.
    """

    def by_way(self, statistic: Callable[[Covariance], Array]) -> ByWay:
        return replace(super().by_way(statistic), floored=True)

    def variances(self, weights: Array) -> Array:
        return np.max(self.by_way(lambda way: way.variances(weights)).parts, axis=0)

    def matrix(self, weights: Array) -> Array:
        """The difference with those variances, and any negative eigenvalue made positive.

        Tests do not use it, as it depends on how the estimates are written. See `wald.py`.
        """
        total = super().matrix(weights)
        errors = np.sqrt(self.variances(weights))
        positive = np.flatnonzero(errors > 0)
        block = np.ix_(positive, positive)
        scale = np.outer(errors, errors)[block]
        correlations = total[block] / scale
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        total[block] = scale * correlation((vectors * np.abs(values)) @ vectors.T)
        return total


class WidenedTwoWay(FlooredTwoWay):
    """V_1 + max(0, V_2 - V_12), for an estimator that models the first way and not the second."""

    def variances(self, weights: Array) -> Array:
        variances = self.by_way(lambda way: way.variances(weights))
        return np.maximum(variances.combined, variances.ways[0])


def for_each_way(
    dependence: Dependence,
    one_way: Callable[[Array | None], Covariance],
    joined: type[TwoWay],
) -> Covariance:
    """The covariance under a dependence, from that for the codes of one grouping."""
    ways = [one_way(codes) for codes in dependence.groupings]
    if not dependence.two_way:
        return ways[0]
    return joined(ways[0], ways[1], one_way(dependence.cells))
