"""What an estimator says about the effect: a centre, intervals at any level, and p-values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.numerics.blas import Array

_SMALLEST_TAIL = 1e-300


class _Tested:
    def score(self: Any) -> float:
        """The normal score with the sign of the estimate, and the p-value of no effect."""
        return float(
            np.sign(self.estimate) * -special.ndtri(max(self.pvalue() / 2, _SMALLEST_TAIL))
        )


@dataclass(frozen=True)
class StudentT(_Tested):
    """An estimate with a t reference, or a normal one if `df` is infinite."""

    estimate: float
    error: float
    df: float

    def interval(self, alpha: float) -> tuple[float, float]:
        half = float(t_quantile(self.df, alpha)) * self.error if self.error else 0.0
        return self.estimate - half, self.estimate + half

    def pvalue(self, null: float = 0.0) -> float:
        if not self.error:
            return float(self.estimate == null)
        return float(Estimates(*map(np.array, (self.estimate - null, self.error, self.df))).p)


@dataclass(frozen=True)
class NormalMixture(_Tested):
    """A mixture of normals, stretched about its median.

    The stretch is `widening` times the ratio of the t quantile on `df` to the normal one, so a
    single normal becomes a t law.
    """

    mass: Array
    means: Array
    deviations: Array
    widening: float
    df: float

    def _tail(self, point: float, side: int) -> float:
        """The mixture's mass below (side -1) or above (side 1) a point."""
        return float(self.mass @ special.ndtr(side * (self.means - point) / self.deviations))

    def _quantile(self, tail: float, side: int) -> float:
        from scipy.optimize import brentq

        # It lies between the components' own quantiles.
        own, unit = self.means - side * special.ndtri(tail) * self.deviations, self.deviations.min()
        ends = own.min() - unit, own.max() + unit
        return float(brentq(lambda x: self._tail(x, side) - tail, *ends, xtol=1e-12 * unit))

    @cached_property
    def estimate(self) -> float:
        return self._quantile(0.5, 1)

    @cached_property
    def error(self) -> float:
        """The standard error that gives the 95% interval its width."""
        lower, upper = self.interval(0.05)
        return (upper - lower) / (2 * float(t_quantile(self.df, 0.05)))

    def _stretched(self, point: float, tail: float) -> float:
        alpha = 2 * min(max(tail, _SMALLEST_TAIL), 0.5 - 1e-6)
        ratio = special.stdtrit(self.df, alpha / 2) / special.ndtri(alpha / 2)
        return self.estimate + self.widening * float(abs(ratio)) * (point - self.estimate)

    def interval(self, alpha: float) -> tuple[float, float]:
        lower, upper = (self._stretched(self._quantile(alpha / 2, s), alpha / 2) for s in (-1, 1))
        return lower, upper

    def pvalue(self, null: float = 0.0) -> float:
        """The level at which `null` is an end of the interval."""
        from scipy.optimize import brentq

        side, unit = 1 if null > self.estimate else -1, self.deviations.min()
        if abs(null - self.estimate) <= 1e-9 * unit:
            return 1.0

        def beyond(point: float) -> float:
            return np.arcsinh((self._stretched(point, self._tail(point, side)) - null) / unit)

        point = brentq(beyond, self.estimate, null + side * unit, xtol=1e-12 * unit, maxiter=500)
        return min(2 * self._tail(point, side), 1.0)


Distribution = StudentT | NormalMixture
