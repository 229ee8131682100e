"""From a test of one endogenous column's coefficient to the set of values that it accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from hdreg.numerics.arrays import Floats

Intervals = list[tuple[float, float]]  # ascending, and perhaps unbounded

_INFINITE = 1e12  # a root this far out comes from a leading coefficient that is rounding


class RobustTest(Protocol):
    """A test of one endogenous column's coefficient that keeps its size with weak instruments."""

    def accepted(self, alpha: float) -> Intervals:
        """The confidence set: the coefficients tau that the test accepts at the level alpha."""


def accepted_between(edges: Iterable[complex], accepts: Callable[[float], bool]) -> Intervals:
    """The intervals on which a test accepts, if its verdict changes only at some of the `edges`.

    The edges cut the line into stretches, and one call of `accepts` decides each. Neighbours that
    are both accepted are joined, so a needless edge does no harm. Rounding can make a real root
    complex, so every root's real part is taken for an edge. An edge that is NaN, or 1e12 or more in
    size, is ignored.
    """
    points = np.unique(np.real(np.array(list(edges), dtype=complex)))
    points = points[np.abs(points) < _INFINITE]
    beyond = 2 * (1 + np.abs(points).max(initial=0.0))
    intervals: Intervals = []
    for lower, upper in pairwise([-np.inf, *points.tolist(), np.inf]):
        middle = (max(lower, -beyond) + min(upper, beyond)) / 2
        if not accepts(middle):
            continue
        if intervals and intervals[-1][1] == lower:
            lower = intervals.pop()[0]  # join it to the one before
        intervals.append((lower, upper))
    return intervals


@dataclass(frozen=True)
class EffectScale:
    """The change of variable t = (tau - centre) / unit, in which tests of a coefficient tau work.

    With e = y - centre D and v = unit D, the tested response y - tau D is e - t v. As e and v are
    of like size, the polynomials in t lose no digits to the data's units.
    """

    centre: float
    unit: float

    @classmethod
    def of(cls, y: Floats, D: Floats) -> EffectScale:
        """The scale that makes e and v orthogonal and equally long.

        `y` and `D` (n,) are what the controls leave of the two. The centre is the OLS slope of y on
        D. The unit is |y - centre D| / |D|, or 1 if that fit is exact.
        """
        centre = float(D @ y / (D @ D))
        unit = float(np.linalg.norm(y - centre * D) / np.linalg.norm(D))
        return cls(centre, unit or 1.0)

    def pair(self, y: Floats, D: Floats) -> tuple[Floats, Floats]:
        """The vectors e and v (n,) for which y - tau D = e - t v."""
        return y - self.centre * D, self.unit * D

    def effect(self, t: float) -> float:
        """The coefficient tau, in the data's units, that t stands for."""
        return self.centre + self.unit * t

    def effects(self, intervals: Intervals) -> Intervals:
        """The intervals of tau that these intervals of t stand for."""
        return [(self.effect(lower), self.effect(upper)) for lower, upper in intervals]
