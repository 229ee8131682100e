"""Estimates with a t reference: their tests and intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.numerics.arrays import Floats

_AS_NORMAL = 1e15  # degrees of freedom that stand for infinitely many


@dataclass(frozen=True)
class Estimates:
    """Estimates with their standard errors and the degrees of freedom of their t reference."""

    value: Floats  # (k,)
    error: Floats  # (k,): the standard errors, or NaN where there is none
    df: Floats  # (k,): infinite for a normal reference

    @property
    def t(self) -> Floats:
        """The t statistics of the hypotheses that each estimate's true value is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has errors of 0
            return self.value / self.error

    @property
    def p(self) -> Floats:
        """The two-sided p-values of the t statistics."""
        return 2 * special.stdtr(np.minimum(self.df, _AS_NORMAL), -np.abs(self.t))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and the upper ends of the t intervals at the level 1 - alpha."""
        half = t_quantile(self.df, alpha) * self.error
        return self.value - half, self.value + half


def t_quantile(df: Floats | float, alpha: float) -> Floats:
    """The two-sided critical value of a t test at the level alpha: the 1 - alpha / 2 quantile.

    Older SciPy gives only 9 digits, so one Newton step on the tail probability polishes it.
    """
    df = np.minimum(df, _AS_NORMAL)
    t = -special.stdtrit(df, alpha / 2)
    log_density = (
        -special.betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(t * t / df)
    )
    return t + (special.stdtr(df, -t) - alpha / 2) / np.exp(log_density)
