"""The sampling variance of estimates that are linear in y, given by their row weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul, row_squares
from hdreg.ols.response import Response

LEAST_VISIBLE = 0.5  # of an estimate's variance; with less in the residuals, its error is a guess

_SPARE_DEGREES = 4  # that a joint test should have beyond its hypotheses


@dataclass(frozen=True)
class ByWay:
    """Variances or a covariance matrix, and under two ways also those of each way alone.

    V_1 and V_2 cluster by one way each, and V_12 by the cells that the two share.
    """

    combined: Floats  # V_1 + V_2 - V_12 under two ways
    ways: tuple[Floats, ...] = ()  # V_1 and V_2 under two ways, and otherwise empty
    floored: bool = False  # whether a way's own counts even where the combined one is valid

    @property
    def parts(self) -> list[Floats]:
        """The combined value, and then that of each way."""
        return [self.combined, *self.ways]

    def with_parts(self, parts: Sequence[Floats]) -> ByWay:
        """A copy that holds other values, given in the order of the property `parts`."""
        return ByWay(parts[0], tuple(parts[1:]), self.floored)


class Covariance(ABC):
    """An estimator of the sampling covariance of estimates a'y, for one response y.

    The methods take `row_weights` (k, n), with a row a for each of k estimates. NaN marks a
    variance that is undefined.
    """

    @abstractmethod
    def matrix(self, row_weights: Floats) -> Floats:
        """The estimated covariance (k, k) of the estimates."""

    @abstractmethod
    def variances(self, row_weights: Floats) -> Floats:
        """The estimated variances (k,) of the estimates, without forming their whole matrix."""

    @property
    def common_df(self) -> float | None:
        """The degrees of freedom that all estimates share, or None if each has its own."""
        return None

    def degrees_of_freedom(self, row_weights: Floats) -> Floats:
        """The degrees of freedom (k,) of each estimate's t reference."""
        return np.full(len(row_weights), self.common_df, dtype=float)

    def joint_reference(self, row_weights: Floats) -> tuple[float, float]:
        """The reference (df, c) of a joint test: c times the Wald statistic over k is F(k, df).

        By default c is 1, and df is that of the first estimate.
        """
        return float(self.degrees_of_freedom(row_weights[:1])[0]), 1.0

    def is_too_thin_for(self, row_weights: Floats) -> bool:
        """Whether a joint test of these combinations has at most four degrees of freedom left."""
        return self.joint_reference(row_weights)[0] <= _SPARE_DEGREES

    def scores_for(
        self, row_weights: Floats, response: Response, exact_rows: bool = True
    ) -> Floats:
        """The scores (G, k) of k estimates on any `response` of the same design, by one way.

        Their squares sum to the variances. There are k `row_weights` and one response, or one row
        of them and k responses. Noise that no residual shows counts as 0, as without `exact_rows`
        does that of the rows which the controls fit exactly. Only a sum of scores has this method.
        """
        raise NotImplementedError

    def total_variance(self, row_weights: Floats) -> float:
        """The sum of the estimates' variances, which does not change if they are rotated."""
        return float(self.variances(row_weights).sum())

    def by_way(self, statistic: Callable[[Covariance], Floats]) -> ByWay:
        """The value of `statistic` for this covariance, and under two ways for each way as well.

        The statistic must be linear in the covariance, as its matrix for some row weights is, since
        the ways' values are combined as V_1 + V_2 - V_12.
        """
        return ByWay(statistic(self))

    @property
    def ways(self) -> tuple[Covariance, ...]:
        """The covariance by each way of clustering alone; just this one, unless there are two."""
        return (self,)

    @property
    def sums(self) -> tuple[Covariance, ...]:
        """The sums of squared scores that it is made of: itself, or V_1, V_2 and V_12."""
        return (self,)

    def visible_share(self, row_weights: Floats, shared: Floats) -> float:
        """The mean of the estimates' summed variance estimates, over their true summed variance.

        Each row has noise of variance 1, plus its entry of `shared` (n,) times a unit shock that is
        common to its cluster. Residuals lack what the fit took of both. The default of 1 is for a
        covariance that makes up for that. Under two ways, ask each of the `ways`.
        See docs/methods.md, "The check on errors".
        """
        return 1.0

    def least_visible_share(self, row_weights: Floats, shared: Floats) -> float | None:
        """A lower bound on `visible_share` that costs far less, or None if there is none."""
        return None


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """The classical covariance sigma2 A A', for the row weights A and noise of equal variance."""

    sigma2: float  # the estimate of the noise variance
    df: float  # its degrees of freedom

    def matrix(self, row_weights: Floats) -> Floats:
        return self.sigma2 * mul(row_weights, row_weights.T)

    def variances(self, row_weights: Floats) -> Floats:
        return self.sigma2 * row_squares(row_weights)

    @property
    def common_df(self) -> float:
        return self.df


@dataclass(frozen=True)
class KnownMatrix(Covariance):
    """The covariance R V R' of combinations of p estimates whose covariance V is at hand.

    Those estimates take the place of the rows, so `row_weights` is R (k, p).
    """

    known: Floats  # V (p, p)
    df: float

    def matrix(self, row_weights: Floats) -> Floats:
        return row_weights @ self.known @ row_weights.T

    def variances(self, row_weights: Floats) -> Floats:
        """The diagonal (k,) of R V R', with NaN where it is negative, as under a two-way V."""
        variances = self.matrix(row_weights).diagonal()
        return np.where(variances < 0, np.nan, variances)

    @property
    def common_df(self) -> float:
        return self.df
