"""What every estimator reports, and the inversion of a test into a set."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from hdreg.numerics.blas import Array, column_squares

Pieces = list[tuple[float, float]]


class Unidentified(Exception):
    """The instruments say nothing about the endogenous columns."""


def require_variation(left: Array, before: Array, share: float = 1e-20) -> None:
    """`left` is what the controls leave of the endogenous columns `before`."""
    if (column_squares(left) <= share * column_squares(before)).any():
        raise Unidentified


class RobustTest(Protocol):
    """A test of one endogenous column's coefficient that keeps its size with weak instruments."""

    def accepted(self, alpha: float) -> Pieces:
        """The values that it does not reject."""


@dataclass(frozen=True)
class Strength:
    measure: str
    statistics: Array  # one for each endogenous column
    threshold: float  # the instruments count as weak below it


@dataclass(frozen=True)
class IVEstimate:
    estimates: Array
    covariance: Array
    df: float
    strength: Strength
    test: RobustTest | None  # None with several endogenous columns


def accepted_between(edges: Iterable[complex], accepts: Callable[[float], bool]) -> Pieces:
    """The intervals on which a test accepts, if its verdict changes only at some of the `edges`.

    Rounding can make a real root complex, so every root's real part is taken for an edge.
    """
    points = np.unique(np.real(np.array(list(edges), dtype=complex)))
    points = points[np.abs(points) < 1e12]
    reach = 1 + np.abs(points).max(initial=0.0)
    pieces: Pieces = []
    for lower, upper in pairwise([-np.inf, *points.tolist(), np.inf]):
        if accepts((max(lower, -2 * reach) + min(upper, 2 * reach)) / 2):
            joined = pieces and pieces[-1][1] == lower
            pieces.append((pieces.pop()[0] if joined else lower, upper))
    return pieces


@dataclass(frozen=True)
class Scale:
    """Tests work with t = (tau - centre) / unit, for which y - tau D = e - t (unit D).

    With e and unit D of like size, the polynomials in t lose no digits to the data's units.
    """

    centre: float
    unit: float

    @classmethod
    def of(cls, y: Array, D: Array) -> Scale:
        """From what the controls leave of the two."""
        centre = float(D @ y / (D @ D))
        return cls(centre, float(np.linalg.norm(y - centre * D) / np.linalg.norm(D)) or 1.0)

    def pair(self, y: Array, D: Array) -> tuple[Array, Array]:
        return y - self.centre * D, self.unit * D

    def restored(self, pieces: Pieces) -> Pieces:
        return [(self.centre + self.unit * a, self.centre + self.unit * b) for a, b in pieces]


def partial_combinations(products: Array) -> Array:
    """A column for each endogenous one: that column less its IV fit on the others.

    Sanderson and Windmeijer (2016) measure each one's strength by this combination's.
    """
    inverse = np.linalg.inv(products)
    return inverse / inverse.diagonal()
