"""The p-value and the interval of a test that compares a t statistic with resampled ones.

Randomization tests and the wild bootstrap share them. Under the effect estimate + d, each draw's
response is r - d x for two fixed vectors. So its numerator is linear in d and its variance
quadratic, and five sums give its statistic under any effect.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.numerics.permutation import is_as_extreme, permutation_pvalue
from hdreg.numerics.rounding import CANCELLED, PROJECTED, SOLVED

_BISECTIONS = 45
_DRAWS_IN_THE_TAIL = 100  # that a caution asks for, as ritest()'s default has at 5%


def reps_for(alpha: float) -> int:
    """The number of draws to advise for an interval at the level 1 - `alpha`."""
    return math.ceil(_DRAWS_IN_THE_TAIL / alpha) - 1


def cross_products(first: Floats, second: Floats) -> Floats:
    """The sums (3, columns) of first^2, first * second and second^2, for two (groups, columns)."""
    pairs = ((first, first), (first, second), (second, second))
    return np.array([np.einsum("ij,ij->j", a, b) for a, b in pairs])


def squares_at(products: Floats, distance: float) -> Floats:
    """The sums of (first - distance * second)^2, from their `cross_products`."""
    return products[0] - 2 * distance * products[1] + distance**2 * products[2]


class Resampled(ABC):
    """The distribution of a studentized statistic over some draws, under any constant effect."""

    name = "t statistic"
    estimate: float
    _error: float  # sets the scale of the search for the interval
    _distances: Floats  # the effects that it tries on each side, in such errors and ascending

    @property
    def rounding(self) -> float:
        """The distance within which two effects count as one."""
        return PROJECTED * abs(self.estimate)

    @abstractmethod
    def statistics(self, effect: float) -> Floats:
        """The statistics under this `effect`: the observed one, and then each draw's."""

    @property
    def observed(self) -> float:
        """The observed statistic under no effect."""
        return float(self.statistics(0.0)[0])

    @property
    def on_y(self) -> Floats:
        """The statistic (draws,) of each draw, under no effect."""
        return self.statistics(0.0)[1:]

    def pvalue(self, effect: float) -> float:
        """The two-sided p-value of the hypothesis that this is the `effect`."""
        sizes = np.abs(self.statistics(effect))
        return permutation_pvalue(is_as_extreme(sizes[1:], sizes[0], 0.0, self._tie(sizes[0])))

    @property
    def least_pvalue(self) -> float:
        """The p-value of an effect that is as far from the estimate as any that is tried."""
        far = (self._error or self.rounding or 1.0) * self._distances[-1]
        return max(self.pvalue(self.estimate - far), self.pvalue(self.estimate + far))

    def _tie(self, observed: float) -> float:
        """The amount by which a draw may fall short of the `observed` size, and still tie."""
        return SOLVED

    def interval(self, alpha: float) -> tuple[float, float]:
        """The ends of the interval of the effects with a p-value above alpha."""
        return self._end(alpha, -1.0), self._end(alpha, 1.0)

    def _end(self, alpha: float, side: float) -> float:
        """The farthest effect on this `side` of the estimate that the test does not reject.

        It is sought on a grid, and then by bisection. Those effects can have a gap among them. The
        search stops at one that holds 0, so that it agrees with the p-value.
        """
        distances = (self._error or self.rounding or 1.0) * self._distances
        if (to_zero := -side * self.estimate) > 0:
            distances = np.union1d(distances, [to_zero])
            if self.pvalue(0.0) <= alpha:
                distances = distances[distances <= to_zero]

        def accepts(distance: float) -> bool:
            return self.pvalue(self.estimate + side * distance) > alpha

        last = next((k for k in reversed(range(len(distances))) if accepts(distances[k])), 0)
        if last == len(distances) - 1:
            return side * np.inf
        inside, outside = distances[last : last + 2]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
        return float(self.estimate + side * inside)


class ResampledWald(Resampled):
    """The t statistics of refits, each with the clustered error from its own residuals.

    `numerators` (2, 1 + draws) are those for r and for x, and `products` (ways, 3, 1 + draws) the
    `cross_products` of their scores. The observed sample comes first. Of several variances, as
    under two ways of clustering, the largest counts.
    """

    # No statistic is bounded here, so the search needs no fine grid. It ends where rounding would.
    _distances = np.concatenate([np.linspace(0, 6, 13), np.geomspace(8, 1e5, 12)])

    def __init__(self, estimate: float, numerators: Floats, products: Floats) -> None:
        self.estimate = estimate
        self._numerators = numerators
        self._products = np.swapaxes(products, 0, 1).copy()
        self._products[1:, :, 0] = 0.0  # the observed fit leaves nothing of x but rounding
        self._error = float(np.sqrt(self._products[0, :, 0].max()) / abs(numerators[1, 0]))

    def statistics(self, effect: float) -> Floats:
        """The statistics under this `effect`. One with a numerator and no variance is infinite."""
        distance = effect - self.estimate
        products = self._products
        numerators = self._numerators[0] - distance * self._numerators[1]
        floor = CANCELLED * (products[0] + distance**2 * products[2])
        variances = np.maximum(squares_at(products, distance), floor).max(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(numerators == 0, 0.0, numerators / np.sqrt(variances))

    def _tie(self, observed: float) -> float:
        """The tolerance for ties, which grows with a large statistic, as its rounding does."""
        return 0.0 if np.isinf(observed) else SOLVED * max(observed, 1.0)
