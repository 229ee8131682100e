"""The sampling variance of estimates that are linear in y, given by their row weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, row_squares

LEAST_VISIBLE = 0.5  # of an estimate's variance; with less in the residuals, its error is a guess


@dataclass(frozen=True)
class ByWay:
    """A variance or a covariance matrix, and under two ways also that of each way alone."""

    combined: Array  # V_1 + V_2 - V_12 under two ways
    ways: tuple[Array, ...] = ()
    floored: bool = False  # whether a way's own counts even where the combined one is valid

    @property
    def parts(self) -> list[Array]:
        return [self.combined, *self.ways]

    def with_parts(self, parts: Sequence[Array]) -> ByWay:
        return ByWay(parts[0], tuple(parts[1:]), self.floored)


class Covariance(ABC):
    """Each argument has one row of weights per estimate. NaN marks a variance that is undefined."""

    @abstractmethod
    def matrix(self, weights: Array) -> Array: ...

    @abstractmethod
    def variances(self, weights: Array) -> Array: ...

    @property
    def common_df(self) -> float | None:
        """The degrees of freedom, if they are the same for every estimate."""
        return None

    def degrees_of_freedom(self, weights: Array) -> Array:
        return np.full(len(weights), self.common_df, dtype=float)

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        """(df, c) such that c times the Wald statistic over its rank is about F on df."""
        return float(self.degrees_of_freedom(weights[:1])[0]), 1.0

    def total_variance(self, weights: Array) -> float:
        """The sum of the variances, which does not change if the estimates are rotated."""
        return float(self.variances(weights).sum())

    def by_way(self, statistic: Callable[[Covariance], Array]) -> ByWay:
        """A statistic that is linear in the covariance, such as its matrix for some weights."""
        return ByWay(statistic(self))

    @property
    def ways(self) -> tuple[Covariance, ...]:
        """The covariance by each way of clustering alone."""
        return (self,)

    def visible_share(self, weights: Array, shared: Array) -> float:
        """Of one way: the mean of its variance estimate over the true variance.

        Each row has noise of variance 1, and `shared` times a shock that is common to its group.
        Residuals lack what the fit took of both, unless the covariance makes up for that.
        """
        return 1.0


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """sigma2 A A', with the degrees of freedom of the estimate of sigma2."""

    sigma2: float
    df: float

    def matrix(self, weights: Array) -> Array:
        return self.sigma2 * mul(weights, weights.T)

    def variances(self, weights: Array) -> Array:
        return self.sigma2 * row_squares(weights)

    @property
    def common_df(self) -> float:
        return self.df


@dataclass(frozen=True)
class KnownMatrix(Covariance):
    """For estimates whose covariance is already at hand. The weights combine those estimates."""

    known: Array
    df: float

    def matrix(self, weights: Array) -> Array:
        return weights @ self.known @ weights.T

    def variances(self, weights: Array) -> Array:
        variances = self.matrix(weights).diagonal()
        return np.where(variances < 0, np.nan, variances)

    @property
    def common_df(self) -> float:
        return self.df
