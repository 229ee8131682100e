"""What an estimator says about the effect: a centre, intervals at any level, and p-values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY, TINY, is_rounding

_ROOT_ACCURACY = 1e-12  # in standard deviations of the narrowest component
_NEAR_MEDIAN = 0.5 - 1e-6  # at the median itself, the ratio of two quantiles is 0 / 0
_BELOW, _ABOVE = -1, 1


@dataclass(frozen=True)
class StudentT:
    """An estimate with a t reference, or a normal one if `df` is infinite."""

    estimate: float
    error: float
    df: float

    def interval(self, alpha: float) -> tuple[float, float]:
        half = float(t_quantile(self.df, alpha)) * self.error if self.error else 0.0
        return self.estimate - half, self.estimate + half

    def pvalue(self) -> float:
        """Of no effect."""
        if not self.error:
            return float(self.estimate == 0)
        return float(Estimates(np.array(self.estimate), np.array(self.error), np.array(self.df)).p)


@dataclass(frozen=True)
class NormalMixture:
    """A mixture of normals, stretched about its median.

    The stretch is `widening` times the ratio of the t quantile on `df` to the normal one, so a
    single normal becomes a t distribution.
    """

    mass: Array
    means: Array
    deviations: Array
    widening: float
    df: float

    @cached_property
    def estimate(self) -> float:
        return self._quantile(0.5, _ABOVE)

    @cached_property
    def error(self) -> float:
        """The standard error that gives the 95% interval its width."""
        lower, upper = self.interval(0.05)
        return (upper - lower) / (2 * float(t_quantile(self.df, 0.05)))

    def interval(self, alpha: float) -> tuple[float, float]:
        tail = alpha / 2
        lower = self._stretched(self._quantile(tail, _BELOW), tail)
        upper = self._stretched(self._quantile(tail, _ABOVE), tail)
        return lower, upper

    def pvalue(self) -> float:
        """The level at which an end of the interval is zero."""
        from scipy.optimize import brentq

        side = _ABOVE if self.estimate < 0 else _BELOW
        unit = self.deviations.min()
        if is_rounding(abs(self.estimate), beside=unit, rule=ACCURACY):
            return 1.0

        def end(point: float) -> float:
            """Of the interval that reaches this point before the stretch; tamed, as t is wild."""
            return np.arcsinh(self._stretched(point, self._tail(point, side)) / unit)

        point = brentq(end, self.estimate, side * unit, xtol=_ROOT_ACCURACY * unit, maxiter=500)
        return min(2 * self._tail(point, side), 1.0)

    def _tail(self, point: float, side: int) -> float:
        """The mass on one side of a point, before the stretch."""
        return float(self.mass @ special.ndtr(side * (self.means - point) / self.deviations))

    def _quantile(self, tail: float, side: int) -> float:
        """The point with this mass on one side. It lies among the components' own quantiles."""
        from scipy.optimize import brentq

        def excess(point: float) -> float:
            return self._tail(point, side) - tail

        own = self.means - side * special.ndtri(tail) * self.deviations
        unit = self.deviations.min()
        return float(brentq(excess, own.min() - unit, own.max() + unit, xtol=_ROOT_ACCURACY * unit))

    def _stretched(self, point: float, tail: float) -> float:
        tail = min(max(tail, TINY), _NEAR_MEDIAN)
        ratio = float(abs(special.stdtrit(self.df, tail) / special.ndtri(tail)))
        return self.estimate + self.widening * ratio * (point - self.estimate)


Distribution = StudentT | NormalMixture


def normal_score(distribution: Distribution) -> float:
    """The z statistic with the sign of the estimate, and the same p-value."""
    size = -special.ndtri(max(distribution.pvalue() / 2, TINY))
    return float(np.sign(distribution.estimate) * size)
