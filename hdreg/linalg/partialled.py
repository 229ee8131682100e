"""The standardized controls less the free terms, for estimators that read a few at a time.

The notation is that of factorization.py.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.prepared_controls import Preparation, PreparedControls
from hdreg.numerics.arrays import Array, DenseOrSparse, Floats, Integers, Positions
from hdreg.numerics.blas import column_squares, mul, row_squares, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.storage.interface import block_moments
from hdreg.storage.local import SparseStorage

_FEW_FREE = 50  # beside more free columns, a sparse W is faster as dense blocks
_FEW_DIGITS = 1e-6  # a difference this much smaller than its terms is computed again directly


def _squares_task(prepare: Preparation, R: DenseOrSparse, block: Floats) -> tuple[None, Floats]:
    """The squared length |R w|^2 of each partialled column w of a raw block, as a scan's result.

    `R` is a sparse matrix with n columns, a vector that holds the diagonal of one, or None for I.
    """
    partialled = prepare.split(block, block_moments(block))[0]
    if R is None:
        return None, column_squares(partialled)
    if sp.issparse(R):
        return None, column_squares(R @ partialled)
    return None, mul(np.square(partialled, out=partialled).T, R**2)


class PartialledControls:
    """The partialled controls Pi W (n, q), which are never formed whole.

    Each product with them is one pass over W, whatever its storage.
    """

    def __init__(self, controls: PreparedControls) -> None:
        self._controls = controls
        self.free = controls.free
        self.q = controls.q

    @cached_property
    def squares(self) -> Floats:
        """Each partialled column's squared length (q,); 0 for those that the free terms absorb."""
        return self._squares(None)

    @property
    def count(self) -> int:
        """How many columns the free terms do not absorb."""
        return int(np.count_nonzero(self.squares))

    def score_squares(self, residual: Floats, clusters: Integers | None) -> Floats:
        """The sum of squared scores (q,) of each partialled column w: sum_g (w_g' residual_g)^2.

        The groups g are the clusters, or else the rows. This is the robust variance of w'residual.
        """
        if clusters is None:
            return self._squares(residual)
        return self._squares(group_sums(clusters, residual))

    def products(self, vectors: Floats) -> Array:
        """The products W' @ vectors (q, ...), with 0 for columns that the free terms absorb.

        The vectors must be weighted and partialled, so that these are the products with Pi W too.
        """
        return scale_rows(1.0 * (self.squares > 0), self._controls.rdot(vectors))

    def dense(self, positions: Positions) -> Floats:
        """The partialled columns (n, k) at these ascending positions."""
        return self._controls.split(positions)[0]

    def squares_along(self, basis: Floats) -> Floats:
        """The squared length (q,) of each column's projection on a partialled `basis` (n, f)."""
        squares = np.zeros(self.q)
        for run in block_slices(self.q, basis.shape[1]):
            squares += row_squares(self.products(basis[:, run]))
        return squares

    def with_copies(self, positions: Positions) -> Positions:
        """These positions, joined by those of all nonzero partialled columns that they span.

        A selection then prefers no copy of a column to another.
        """
        if len(positions) == 0:
            return positions
        explained = self.squares_along(span(self.dense(positions)))
        spanned = is_rounding(self.squares - explained, beside=self.squares, rule=SPANNED)
        return np.union1d(positions, np.flatnonzero(spanned & (self.squares > 0)))

    def _squares(self, R: DenseOrSparse) -> Floats:
        """The squared length |R w|^2 (q,) of each partialled column w.

        `R` is a sparse matrix, a vector that holds the diagonal of one, or None for I. Sparse
        columns stay sparse if T has at most _FEW_FREE columns and no effects are absorbed. Any
        whose square loses six digits that way is computed again from its dense, partialled column.
        """
        may_stay_sparse = not self.free.effects and self.free.m <= _FEW_FREE
        by_part: list[Floats] = [np.zeros(0)]
        for part, columns, prepare in self._controls.parts():
            task = partial(_squares_task, prepare, R)
            if not (may_stay_sparse and isinstance(part, SparseStorage)):
                by_part.append(part.scan(task)[1])
                continue
            squares, terms = self._sparse_squares(part.array, R)
            cancelled = np.flatnonzero(squares < _FEW_DIGITS * terms)
            squares *= self._controls.scale[columns] ** 2
            if len(cancelled):
                squares[cancelled] = part.select(columns=cancelled).scan(task)[1]
            by_part.append(squares)
        return np.concatenate(by_part)

    def _sparse_squares(self, W: sp.spmatrix, R: DenseOrSparse) -> tuple[Floats, Floats]:
        """The squares |R Pi w|^2 for a sparse, unscaled W, and the size of their positive terms.

        For a weighted column w with the coordinates c = U'w, Pi w = w - U c is dense. So the square
        is expanded as |R w|^2 + |R U c|^2 - 2 (R w)'R U c. The sum of the first two terms tells how
        much has cancelled. `R` is as in `_squares`.
        """
        if R is None:
            R = np.ones(self.free.n)
        if not sp.issparse(R):
            R = sp.diags(R)
        W = sp.diags(self.free.root) @ W
        coordinates = W.T @ self.free.basis
        RW = R @ W
        RU = R @ self.free.basis
        of_the_column = RW.multiply(RW).T @ np.ones(RW.shape[0])
        of_the_fit = np.sum(mul(coordinates, mul(RU.T, RU)) * coordinates, axis=1)
        crossed = np.sum((RW.T @ RU) * coordinates, axis=1)
        return of_the_column + of_the_fit - 2 * crossed, of_the_column + of_the_fit
