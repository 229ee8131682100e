"""The sampling variance of estimates that are linear in y, given by their row weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hdreg.numerics.blas import Array, mul, row_squares


class Covariance(Protocol):
    """Each argument has one row of weights per estimate. NaN marks a variance that is undefined."""

    def matrix(self, weights: Array) -> Array: ...

    def variances(self, weights: Array) -> Array: ...

    def degrees_of_freedom(self, weights: Array) -> Array: ...

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        """(df, c) such that c times the Wald statistic over its rank is about F on df."""


@dataclass(frozen=True)
class Homoskedastic:
    """sigma2 A A', with the degrees of freedom of the estimate of sigma2."""

    sigma2: float
    df: float

    def matrix(self, weights: Array) -> Array:
        return self.sigma2 * mul(weights, weights.T)

    def variances(self, weights: Array) -> Array:
        return self.sigma2 * row_squares(weights)

    def degrees_of_freedom(self, weights: Array) -> Array:
        return np.full(len(weights), self.df)

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        return self.df, 1.0
