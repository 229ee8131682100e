"""The unpenalized columns T: their factorization, and their removal from other columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, scale_rows, subtract_product, thin_qr, thin_svd
from hdreg.numerics.rank import constant_column
from hdreg.numerics.rounding import SINGLE, SOLVED, is_rounding, rank_tolerance


class CollinearColumns(Exception):
    """The columns of T at these positions are linearly dependent, given the absorbed effects.

    Each row of `null` combines all the columns, at length one, into nothing.
    """

    def __init__(self, null: Array, lengths: Array) -> None:
        self.null, self.lengths = null, lengths
        involved = ~is_rounding(np.abs(null).max(axis=0), beside=1.0, rule=SOLVED)
        self.positions: list[int] = np.flatnonzero(involved).tolist()


def _null_as_stored(T: Array, values: Array, right: Array) -> Array:
    """The singular vectors whose values are only the rounding of the float32 columns in them."""
    weak = values <= SINGLE * len(values) ** 0.5
    if not weak.any():
        return right[weak]
    with np.errstate(over="ignore"):
        single = (T.astype(np.float32) == T).all(axis=0) & (np.round(T) != T).any(axis=0)
    null = right[weak & is_rounding(values, np.linalg.norm(right[:, single], axis=1), SINGLE)]
    return np.where(np.abs(null) > SINGLE**0.5, null, 0.0)  # the rounding touches every column


class FreeColumns:
    """diag(root) T = basis @ factor, where root holds the square roots of the row weights.

    With absorbed `effects`, that holds for what they leave of T. `project` and `split` remove them
    too, so that by Frisch and Waugh's theorem every other coefficient and residual is that of the
    fit with their indicators in T. `rank` is the dimension of all that is removed.

    When T has a constant column, everything is centred before it is projected. Subtracting a
    mean is nearly exact, so a large offset costs no digits.
    """

    basis: Array
    _triangle: Array

    def __init__(
        self, T: Array, weights: Array | None = None, effects: AbsorbedEffects | None = None
    ) -> None:
        self.n, self.m = T.shape
        self.weighted = weights is not None
        self.effects = effects
        self.absorbed = effects  # the same, unless they stand for columns of T: see listed.py
        self.rank = self.m + (effects.rank if effects else 0)
        self.root = np.ones(self.n) if weights is None else np.sqrt(weights)
        self.constant: int | None = None
        lengths = self._beyond_effects(T, effects) if effects else self._centred(T)
        self.has_constant = self.constant is not None or effects is not None
        self._require_full_rank(T, np.where(lengths > 0, lengths, 1.0))
        if effects and self.m and np.abs(self.solve(np.eye(self.m)).T * lengths).max() > 100:
            # Weak directions magnify the rounding that removing the effects left along them.
            self.basis, correction = thin_qr(effects.remove(self.basis))
            self._triangle = mul(correction, self._triangle)

    def _centred(self, T: Array) -> Array:
        """Factorize T, and return its columns' lengths in the order of the triangle."""
        constant = constant_column(T)
        self._order = np.concatenate([constant, np.delete(np.arange(self.m), constant)])
        ordered = T.T[self._order].T
        mean = np.zeros(self.m)
        if len(constant):
            self.constant = int(constant[0])
            mean[1:] = ordered[:, 1:].mean(axis=0)
            ordered -= mean
        self.basis, triangle = thin_qr(self.weigh(ordered))
        # The coordinates of the weighted column of ones.
        self._ones = triangle[:, 0] / T[0, constant[0]] if len(constant) else np.zeros(self.m)
        self._triangle = triangle + np.outer(self._ones, mean)
        return column_lengths(self._triangle)

    def _beyond_effects(self, T: Array, effects: AbsorbedEffects) -> Array:
        """The same for what the effects leave. Rounding is relative to the lengths before."""
        self._order, self._ones = np.arange(self.m), np.zeros(self.m)
        self.basis, self._triangle = thin_qr(effects.remove(self.weigh(T - T.mean(axis=0))))
        return column_lengths(self.weigh(T))

    def _require_full_rank(self, T: Array, lengths: Array) -> None:
        if self.m == 0:
            return
        unit = np.zeros((self.m, self.m))
        unit[: len(self._triangle)] = self._triangle / lengths
        inverse, failed = lapack.dtrtri(unit)
        if not failed and np.abs(inverse).max() * self.m * SINGLE < 1:
            return
        _, values, right = thin_svd(unit)
        back = np.argsort(self._order)
        null = right[values <= rank_tolerance(self.n, self.m)][:, back]
        if len(null) == 0:
            null = _null_as_stored(T, values, right[:, back])
        if len(null):
            raise CollinearColumns(null, lengths[back])

    @cached_property
    def span(self) -> Array:
        """A dense orthonormal basis of the effects and then T, for designs that are wide."""
        return np.hstack([self.effects.basis(), self.basis]) if self.effects else self.basis

    @property
    def factor(self) -> Array:
        return self._triangle[:, np.argsort(self._order)]

    def solve(self, coordinates: Array) -> Array:
        """The coefficients of T that give these coordinates in the basis."""
        if self.m == 0:
            return coordinates
        solved = solve_triangular(self._triangle, coordinates, check_finite=False)
        return solved[np.argsort(self._order)]

    def solving_rows(self, positions: Array) -> Array:
        """The rows of the inverse factor that give the coefficients at these positions."""
        selector = 1.0 * np.equal.outer(self._order, positions)
        if selector.size == 0:
            return selector.T
        return solve_triangular(self._triangle, selector, trans="T", check_finite=False).T

    def own_direction(self, position: int) -> Array:
        """Coordinates of the unit vector along the part of one column that the others miss."""
        direction = self.solving_rows(np.array([position]))[0]
        return direction / np.linalg.norm(direction)

    def beyond_others(self, values: Array, positions: Array | list[int]) -> Array:
        """Weigh columns, and remove all that is free but T's columns at these positions."""
        left, coordinates = self.split(values)
        own = np.linalg.qr(self.solving_rows(np.asarray(positions)).T)[0]
        return left + mul(mul(self.basis, own), own.T @ coordinates)

    def weigh(self, values: Array) -> Array:
        return scale_rows(self.root, values) if self.weighted else values

    def project(self, weighted: Array) -> Array:
        """Remove T and the effects from values that already carry the weights."""
        left = self.effects.remove(weighted) if self.effects else weighted.copy(order="K")
        columns = left[:, None] if left.ndim == 1 else left
        subtract_product(columns, self.basis, mul(self.basis.T, columns))
        return left

    def beyond_absorbed(self, weighted: Array) -> Array:
        """Remove what is in every model, whichever columns are dropped or penalized."""
        return self.absorbed.remove(weighted) if self.absorbed else weighted

    def split(self, values: Array, out: Array | None = None) -> tuple[Array, Array]:
        """Weigh columns, and split them into what T leaves and their coordinates in the basis.

        What T leaves goes into `out`, which may be `values`.
        """
        if values.ndim == 1:
            left, coordinates = self.split(values[:, None])
            return left[:, 0], coordinates[:, 0]
        mean = values.mean(axis=0) if self.has_constant else np.zeros(values.shape[1])
        left = np.subtract(values, mean, out=out)
        if self.weighted:
            left *= self.root[:, None]
        if self.effects:
            self.effects.remove(left, overwrite=True)
        coordinates = mul(self.basis.T, left)
        subtract_product(left, self.basis, coordinates)
        return left, coordinates + np.outer(self._ones, mean)
