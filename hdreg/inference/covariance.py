"""The sampling variance of estimates that are linear in y, given by their row weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from hdreg.errors import IdentificationError
from hdreg.linalg.blas import Array, mul, row_squares

_AS_NORMAL = 1e15  # degrees of freedom that stand for infinitely many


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


@dataclass(frozen=True)
class Estimates:
    """Estimates with their standard errors and the degrees of freedom of their t reference."""

    value: Array
    error: Array
    df: Array

    @property
    def t(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has errors of 0
            return self.value / self.error

    @property
    def p(self) -> Array:
        return 2 * special.stdtr(np.minimum(self.df, _AS_NORMAL), -np.abs(self.t))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        half = t_quantile(self.df, alpha) * self.error
        return self.value - half, self.value + half


def t_quantile(df: Array | float, alpha: float) -> Array:
    """The two-sided critical value, polished by a Newton step: older SciPy gives only 9 digits."""
    df = np.minimum(df, _AS_NORMAL)
    t = -special.stdtrit(df, alpha / 2)
    log_density = (
        -special.betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(t * t / df)
    )
    return t + (special.stdtr(df, -t) - alpha / 2) / np.exp(log_density)


def wald_test(
    covariance: Covariance, weights: Array, distance: Array
) -> tuple[float, int, float, float]:
    """F, its two degrees of freedom and its p-value, for estimates `distance` from the null.

    F includes the reference's small-sample factor, so that the other three follow from it.
    """
    rank = len(weights)
    matrix = covariance.matrix(weights)
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))  # two-way variances can be negative
    usable = (scale > 0).all() and np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > 1e-13
    df, factor = covariance.joint_reference(weights) if usable else (0.0, 0.0)
    if df <= 0:
        raise IdentificationError(
            f"These {rank} constraints cannot be tested jointly: their estimated covariance is "
            "singular, or rests on too few clusters or rows. Test fewer at a time."
        )
    standard = distance / scale
    f = factor * float(standard @ np.linalg.solve(matrix / np.outer(scale, scale), standard)) / rank
    return f, rank, df, float(special.fdtrc(rank, df, f))
