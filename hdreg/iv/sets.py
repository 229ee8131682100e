"""From a test of one endogenous column's coefficient to the set of values that it accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from hdreg.numerics.arrays import Array

Intervals = list[tuple[float, float]]  # ascending, and perhaps unbounded

_INFINITE = 1e12  # a root this far out comes from a leading coefficient that is rounding


class RobustTest(Protocol):
    """A test that keeps its size with weak instruments."""

    def accepted(self, alpha: float) -> Intervals:
        """The values that it does not reject."""


def accepted_between(edges: Iterable[complex], accepts: Callable[[float], bool]) -> Intervals:
    """The intervals on which a test accepts, if its verdict changes only at some of the `edges`.

    Rounding can make a real root complex, so every root's real part is taken for an edge.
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
            lower = intervals.pop()[0]
        intervals.append((lower, upper))
    return intervals


@dataclass(frozen=True)
class EffectScale:
    """Tests work with t = (tau - centre) / unit, for which y - tau D = e - t (unit D).

    With e and unit D of like size, the polynomials in t lose no digits to the data's units.
    """

    centre: float
    unit: float

    @classmethod
    def of(cls, y: Array, D: Array) -> EffectScale:
        """From what the controls leave of the two: the OLS slope, and the residual's size."""
        centre = float(D @ y / (D @ D))
        unit = float(np.linalg.norm(y - centre * D) / np.linalg.norm(D))
        return cls(centre, unit or 1.0)

    def pair(self, y: Array, D: Array) -> tuple[Array, Array]:
        """e and unit D."""
        return y - self.centre * D, self.unit * D

    def effect(self, t: float) -> float:
        return self.centre + self.unit * t

    def effects(self, intervals: Intervals) -> Intervals:
        return [(self.effect(lower), self.effect(upper)) for lower, upper in intervals]
