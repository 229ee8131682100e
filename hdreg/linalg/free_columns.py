"""The unpenalized columns T: their factorization, and their removal from other columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hdreg.linalg.blas import (
    Array,
    column_squares,
    mul,
    rank_tolerance,
    scale_rows,
    subtract_product,
    thin_qr,
    thin_svd,
)


class CollinearColumns(Exception):
    """The columns of T at these positions are linearly dependent."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions


class FreeColumns:
    """diag(root) T = basis @ factor, where root holds the square roots of the row weights.

    When T has a constant column, everything is centred before it is projected. Subtracting a
    mean is nearly exact, so a large offset costs no digits.
    """

    def __init__(self, T: Array, weights: Array | None = None) -> None:
        self.n, self.m = T.shape
        self.weighted = weights is not None
        self.root = np.ones(self.n) if weights is None else np.sqrt(weights)
        constant = np.flatnonzero((T[0] == T).all(axis=0) & (T[0] != 0))[:1]
        self.constant = int(constant[0]) if len(constant) else None
        self.has_constant = self.constant is not None
        self._order = np.concatenate([constant, np.delete(np.arange(self.m), constant)])
        ordered = T.T[self._order].T
        mean = np.zeros(self.m)
        if self.has_constant:
            mean[1:] = ordered[:, 1:].mean(axis=0)
            ordered -= mean
        self.basis, triangle = thin_qr(self.weigh(ordered))
        # The coordinates of the weighted column of ones.
        self._ones = triangle[:, 0] / T[0, constant[0]] if self.has_constant else np.zeros(self.m)
        self._triangle = triangle + np.outer(self._ones, mean)
        self._require_full_rank()

    def _require_full_rank(self) -> None:
        if self.m == 0:
            return
        norms = np.sqrt(column_squares(self._triangle))
        unit = self._triangle / np.where(norms > 0, norms, 1.0)
        inverse, failed = lapack.dtrtri(unit)
        if not failed and np.abs(inverse).max() < 1e8:
            return
        _, values, right = thin_svd(unit)
        null = right[values <= rank_tolerance(self.n, self.m)]
        if len(null):
            raise CollinearColumns(np.sort(self._order[np.abs(null).max(axis=0) > 1e-7]))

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

    def weigh(self, values: Array) -> Array:
        return scale_rows(self.root, values) if self.weighted else values

    def project(self, weighted: Array) -> Array:
        """Remove T from values that already carry the weights."""
        return weighted - mul(self.basis, mul(self.basis.T, weighted))

    def split(self, values: Array) -> tuple[Array, Array]:
        """Weigh columns, and split them into what T leaves and their coordinates in the basis."""
        if values.ndim == 1:
            left, coordinates = self.split(values[:, None])
            return left[:, 0], coordinates[:, 0]
        mean = values.mean(axis=0) if self.has_constant else np.zeros(values.shape[1])
        left = self.weigh(values - mean)
        coordinates = mul(self.basis.T, left)
        subtract_product(left, self.basis, coordinates)
        return left, coordinates + np.outer(self._ones, mean)
