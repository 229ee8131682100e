"""The unpenalized columns T: their factorization, and their removal from other columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, mul, scale_rows, subtract_product, thin_qr, thin_svd
from hdreg.numerics.rank import constant_column
from hdreg.numerics.rounding import SINGLE, SOLVED, is_rounding, rank_tolerance
from hdreg.numerics.threads import in_halves


class CollinearColumns(Exception):
    """The error that the columns of T at `positions` are collinear, given the absorbed effects.

    Each row v of `null` (k, m) is one dependence: (T / lengths) v is zero, net of the effects.
    `lengths` (m,) are those of the weighted columns.
    """

    def __init__(self, null: Floats, lengths: Floats) -> None:
        self.null = null
        self.lengths = lengths
        involved = ~is_rounding(np.abs(null).max(axis=0), beside=1.0, rule=SOLVED)
        self.positions: list[int] = np.flatnonzero(involved).tolist()


def _null_as_stored(T: Floats, values: Floats, right: Floats) -> Floats:
    """The dependences (k, m) among T's columns that only their storage as float32 has blurred.

    `values` and the rows of `right` are the singular values and vectors of T at unit column length.
    A vector counts if its value is within float32's rounding of its part on the float32 columns.
    Those are the columns that float32 holds exactly, other than whole numbers, which it does not
    round.
    """
    weak = values <= SINGLE * len(values) ** 0.5
    if not weak.any():
        return right[weak]
    with np.errstate(over="ignore"):
        single = (T.astype(np.float32) == T).all(axis=0) & (np.round(T) != T).any(axis=0)
    on_single = np.linalg.norm(right[:, single], axis=1)
    null = right[weak & is_rounding(values, beside=on_single, rule=SINGLE)]
    return np.where(np.abs(null) > SINGLE**0.5, null, 0.0)  # the rounding touches every column


class FreeColumns:
    """The QR factorization of the free columns T (n, m), which partials them out of others.

    diag(root) T = basis @ factor, or U R, where `root` holds the square roots of the weights. With
    absorbed `effects`, that holds for T net of them. `project` and `split` remove them too, so that
    by Frisch and Waugh's theorem every other coefficient and residual is that of the fit with their
    indicators in T. `rank` is the dimension of all that is removed. Collinear columns raise
    CollinearColumns.

    When T has a constant column or there are effects, T's other columns and the values given to
    `split` are centred before they are projected. Subtracting a mean is nearly exact, so a large
    offset costs no digits.
    """

    basis: Floats  # U (n, m), orthonormal
    _triangle: Floats  # R (m, m) with its columns in `_order`, which makes it upper triangular
    _order: Positions  # T's columns, with any constant one first
    _ones: Floats  # (m,) the coordinates of the weighted column of ones; 0 if T has no constant

    def __init__(
        self, T: Floats, weights: Floats | None = None, effects: AbsorbedEffects | None = None
    ) -> None:
        self.n, self.m = T.shape
        self.weighted = weights is not None
        self.effects = effects
        self.absorbed = effects  # the same, unless they stand for columns of T: see listed.py
        self.rank = self.m + (effects.rank if effects else 0)
        self.root = np.ones(self.n) if weights is None else np.sqrt(weights)
        self.constant: int | None = None  # the position of the intercept, if T has one
        lengths = (
            self._factorize_beyond_effects(T, effects) if effects else self._factorize_centred(T)
        )
        self.has_constant = self.constant is not None or effects is not None
        self._require_full_rank(T, np.where(lengths > 0, lengths, 1.0))
        if effects and self.m and np.abs(self.solve(np.eye(self.m)).T * lengths).max() > 100:
            # Weak directions magnify the rounding that removing the effects left along them.
            self.basis, correction = thin_qr(effects.remove(self.basis))
            self._triangle = mul(correction, self._triangle)

    def _factorize_centred(self, T: Floats) -> Floats:
        """Factorize T, and return its weighted columns' lengths (m,) in the order of the triangle.

        Any constant column goes first, and the others are centred for the QR. Their means are then
        added back to the triangle, along the constant.
        """
        constant = constant_column(T)
        self._order = np.concatenate([constant, np.delete(np.arange(self.m), constant)])
        ordered = T.T[self._order].T
        mean = np.zeros(self.m)
        if len(constant):
            self.constant = int(constant[0])
            mean[1:] = ordered[:, 1:].mean(axis=0)
            ordered -= mean
        self.basis, triangle = thin_qr(self.weigh(ordered))
        self._ones = np.zeros(self.m)
        if len(constant):
            self._ones = triangle[:, 0] / T[0, constant[0]]
        self._triangle = triangle + np.outer(self._ones, mean)
        return column_lengths(self._triangle)

    def _factorize_beyond_effects(self, T: Floats, effects: AbsorbedEffects) -> Floats:
        """Factorize T net of the effects, and return its weighted columns' lengths (m,).

        The lengths are those before the effects are removed, as the rounding is relative to them.
        """
        self._order = np.arange(self.m)
        self._ones = np.zeros(self.m)
        self.basis, self._triangle = thin_qr(effects.remove(self.weigh(T - T.mean(axis=0))))
        return column_lengths(self.weigh(T))

    def _require_full_rank(self, T: Floats, lengths: Floats) -> None:
        """Raise CollinearColumns unless the columns, divided by `lengths`, are independent.

        Columns that differ from a dependence only by their storage as float32 raise it too. A small
        inverse of the triangle proves that they are independent, and spares the SVD.
        """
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
    def span(self) -> Floats:
        """A dense orthonormal basis of the effects and then T, for designs that are wide."""
        if self.effects is None:
            return self.basis
        return np.hstack([self.effects.basis(), self.basis])

    @property
    def factor(self) -> Floats:
        """The matrix R (m, m) with diag(root) T = basis @ R, its columns in the order of T's.

        With absorbed effects, the left side is taken net of them.
        """
        return self._triangle[:, np.argsort(self._order)]

    def solve(self, coordinates: Floats) -> Floats:
        """The coefficients R^-1 @ coordinates of T that give these coordinates in the basis."""
        if self.m == 0:
            return coordinates
        solved = solve_triangular(self._triangle, coordinates, check_finite=False)
        return solved[np.argsort(self._order)]

    def solving_rows(self, positions: Positions) -> Floats:
        """The rows (k, m) of R^-1 that take coordinates to the coefficients at these positions."""
        selector = 1.0 * np.equal.outer(self._order, positions)
        if selector.size == 0:
            return selector.T
        return solve_triangular(self._triangle, selector, trans="T", check_finite=False).T

    def own_direction(self, position: int) -> Floats:
        """The coordinates (m,) of a column's residual on the other free terms, at length one.

        Row j of R^-1 is orthogonal to every column of R but the jth, so it points along that
        residual.
        """
        direction = self.solving_rows(np.array([position]))[0]
        return direction / np.linalg.norm(direction)

    def beyond_others(self, values: Floats, positions: Positions | list[int]) -> Floats:
        """The weighted residuals of `values` on all free terms but T's columns at these positions.

        `values` is unweighted. All the free terms are partialled out, and then the part along those
        columns' own directions is put back.
        """
        partialled, coordinates = self.split(values)
        released = np.linalg.qr(self.solving_rows(np.asarray(positions)).T)[0]
        return partialled + mul(mul(self.basis, released), released.T @ coordinates)

    def weigh(self, values: Floats) -> Floats:
        """The values with each row times the square root of its weight; no copy if unweighted."""
        return scale_rows(self.root, values) if self.weighted else values

    def project(self, weighted: Floats) -> Floats:
        """The residuals on T and the effects, as a copy, of values that are already weighted."""
        partialled = self.effects.remove(weighted) if self.effects else weighted.copy(order="K")
        columns = partialled[:, None] if partialled.ndim == 1 else partialled
        subtract_product(columns, self.basis, mul(self.basis.T, columns))
        return partialled

    def beyond_absorbed(self, weighted: Floats) -> Floats:
        """The residuals of weighted values on the absorbed effects alone.

        Those effects are in every model, whichever columns are dropped or penalized. Large factors
        that are listed in T are not among them. If nothing is absorbed, the result is `weighted`
        itself, not a copy.
        """
        return self.absorbed.remove(weighted) if self.absorbed else weighted

    def split(
        self, values: Floats, out: Floats | None = None, means: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The partialled values Pi v (n, k), and their coordinates U'v (m, k) in the basis of T.

        `values` is an unweighted matrix or vector, and v is that times the square roots of the
        weights. A partialled matrix goes into `out`, if it is given, which may be `values` itself.
        `means` (k,) are those of the columns, if they are at hand.
        """
        if values.ndim == 1:
            partialled, coordinates = self.split(values[:, None])
            return partialled[:, 0], coordinates[:, 0]
        if not self.has_constant:
            means = np.zeros(values.shape[1])
        elif means is None:
            means = values.mean(axis=0)
        partialled = np.empty_like(values, dtype=np.float64) if out is None else out

        def centre_and_weigh(columns: slice) -> None:
            np.subtract(values[:, columns], means[columns], out=partialled[:, columns])
            if self.weighted:
                partialled[:, columns] *= self.root[:, None]

        in_halves(centre_and_weigh, values.shape[1], values.size)
        if self.effects:
            self.effects.remove(partialled, overwrite=True)
        coordinates = mul(self.basis.T, partialled)
        subtract_product(partialled, self.basis, coordinates)
        return partialled, coordinates + np.outer(self._ones, means)
