"""What an estimator says about the effect: a centre, intervals at any level, and p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from hdreg.covariance.estimates import Estimates, t_quantile
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import ACCURACY, EPS, TINY, is_rounding

_ROOT_ACCURACY = 1e-12  # in standard deviations of the narrowest component
_NEAR_MEDIAN = 0.5 - 1e-6  # at the median itself, the ratio of two quantiles is 0 / 0
_USUAL_ALPHA = 0.05
_NEAR = 0.3  # standard deviations of the mixture
_BELOW, _ABOVE = -1, 1  # the two sides of a point


@dataclass(frozen=True)
class StudentT:
    """An estimate and its standard error, with a t reference: a normal one if `df` is infinite."""

    estimate: float
    error: float
    df: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """The two-sided interval at the level 1 - alpha. It is a point if the error is 0."""
        half_width = 0.0
        if self.error:
            half_width = float(t_quantile(self.df, alpha)) * self.error
        return self.estimate - half_width, self.estimate + half_width

    def shifted(self, distance: float) -> StudentT:
        """The distribution with its estimate and all its intervals moved by this `distance`."""
        return replace(self, estimate=self.estimate + distance)

    def pvalue(self) -> float:
        """The two-sided p-value of no effect. An error of 0 gives 0, or 1 if the estimate is 0."""
        if not self.error:
            return float(self.estimate == 0)
        return float(Estimates(np.array(self.estimate), np.array(self.error), np.array(self.df)).p)


@dataclass(frozen=True)
class NormalMixture:
    """A mixture of normals, stretched about its median.

    Each quantile's distance from the median is multiplied by `widening`, and by the ratio of the t
    quantile on `df` to the normal one at that level. So a single normal becomes a t distribution.
    The adaptive effect widens its posterior in this way.
    See docs/methods.md, "The adaptive effect".
    """

    mass: Floats  # (components,), which sum to 1
    means: Floats  # (components,)
    deviations: Floats  # (components,), the standard deviations
    widening: float
    df: float

    @cached_property
    def estimate(self) -> float:
        """The median, which the stretch does not move."""
        return self._quantile(0.5, _ABOVE)

    @cached_property
    def error(self) -> float:
        """The standard error that would give a t interval the width of the 95% interval."""
        lower, upper = self.interval(_USUAL_ALPHA)
        return (upper - lower) / (2 * float(t_quantile(self.df, _USUAL_ALPHA)))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The interval that leaves the mass alpha / 2 on each side, after the stretch."""
        return self._usual_interval if alpha == _USUAL_ALPHA else self._interval(alpha)

    @cached_property
    def _usual_interval(self) -> tuple[float, float]:
        return self._interval(_USUAL_ALPHA)

    def _interval(self, alpha: float) -> tuple[float, float]:
        tail = alpha / 2
        lower = self._stretched(self._quantile(tail, _BELOW), tail)
        upper = self._stretched(self._quantile(tail, _ABOVE), tail)
        return lower, upper

    def shifted(self, distance: float) -> NormalMixture:
        """The distribution with its estimate and all its intervals moved by this `distance`."""
        return replace(self, means=self.means + distance)

    def pvalue(self) -> float:
        """The two-sided p-value of no effect: the alpha at which an end of the interval is zero.

        It finds the point that the stretch takes to zero, and doubles the mass beyond it. The
        stretch only moves points outwards, so that point lies between the median and zero.
        """
        from scipy.optimize import brentq

        side = _ABOVE if self.estimate < 0 else _BELOW  # where zero lies
        unit = self.deviations.min()
        if is_rounding(abs(self.estimate), beside=unit, rule=ACCURACY):
            return 1.0

        def stretched_end(point: float) -> float:
            """The arcsinh of where the stretch takes this point, over the least deviation.

            The arcsinh keeps the root at zero, and tames the huge t quantiles of a far tail.
            """
            tail = self._tail(point, side)
            return np.arcsinh(self._stretched(point, tail) / unit)

        past_zero = side * unit
        tolerance = _ROOT_ACCURACY * unit
        point = brentq(stretched_end, self.estimate, past_zero, xtol=tolerance, maxiter=500)
        return min(2 * self._tail(point, side), 1.0)

    def _tail(self, point: float, side: int) -> float:
        """The mass below a point (`side` -1) or above it (`side` 1), before the stretch."""
        return float(self.mass @ special.ndtr(side * (self.means - point) / self.deviations))

    def _quantile(self, tail: float, side: int) -> float:
        """The point with the mass `tail` below it (`side` -1) or above it (1), before the stretch.

        It lies among the components' own quantiles, so those bracket the search. A narrow
        bracket about that of a normal with the same variance is tried first.
        """
        from scipy.optimize import brentq

        @cache
        def excess(point: float) -> float:
            """The normal score of the mass beyond the point, less the `tail`'s: nearly linear."""
            mass = min(max(self._tail(point, side), TINY), 1 - EPS)
            return float(special.ndtri(mass) - special.ndtri(tail))

        component_quantiles = self.means - side * special.ndtri(tail) * self.deviations
        unit = self.deviations.min()
        lowest = component_quantiles.min() - unit
        highest = component_quantiles.max() + unit
        centre = float(self.mass @ self.means)
        spread = np.sqrt(self.mass @ ((self.means - centre) ** 2 + self.deviations**2))
        guess = centre - side * special.ndtri(tail) * spread
        near = guess - _NEAR * spread, guess + _NEAR * spread
        if excess(near[0]) * excess(near[1]) < 0:
            lowest, highest = near
        return float(brentq(excess, lowest, highest, xtol=_ROOT_ACCURACY * unit))

    def _stretched(self, point: float, tail: float) -> float:
        """The position after the stretch of a `point` that has the mass `tail` beyond it.

        That is median + widening * (t quantile / normal quantile) * (point - median).
        """
        tail = min(max(tail, TINY), _NEAR_MEDIAN)
        ratio = float(abs(special.stdtrit(self.df, tail) / special.ndtri(tail)))
        return self.estimate + self.widening * ratio * (point - self.estimate)


Distribution = StudentT | NormalMixture


def normal_score(distribution: Distribution) -> float:
    """The z statistic that has the sign of the estimate and the distribution's p-value."""
    size = -special.ndtri(max(distribution.pvalue() / 2, TINY))
    return float(np.sign(distribution.estimate) * size)
