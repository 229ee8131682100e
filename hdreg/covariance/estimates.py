"""Estimates with a t reference: their tests and intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.numerics.arrays import Array

_AS_NORMAL = 1e15  # degrees of freedom that stand for infinitely many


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
