"""The standardized controls less the free terms, for estimators that read a few at a time."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.prepared_controls import Preparation, PreparedControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.storage.interface import block_moments
from hdreg.storage.local import SparseStorage

_FEW_FREE = 50  # beside more free columns, a sparse W is faster as dense blocks
_FEW_DIGITS = 1e-6  # a difference this much smaller than its terms is computed again directly


def _squares_task(prepare: Preparation, rows: Any, block: Array) -> tuple[None, Array]:
    left = prepare.split(block, block_moments(block))[0]
    if rows is None:
        return None, column_squares(left)
    if sp.issparse(rows):
        return None, column_squares(rows @ left)
    return None, mul(np.square(left, out=left).T, rows**2)


class PartialledControls:
    """The columns of Pi W. Every method but `dense` is one pass over W, whatever its storage."""

    def __init__(self, controls: PreparedControls) -> None:
        self._controls = controls
        self.free = controls.free
        self.q = controls.q

    @cached_property
    def squares(self) -> Array:
        """Each column's squared length; 0 for those that the free terms absorb."""
        return self._squares(None)

    @property
    def count(self) -> int:
        """How many columns the free terms do not absorb."""
        return int(np.count_nonzero(self.squares))

    def score_squares(self, residual: Array, clusters: Array | None) -> Array:
        """For each column w, the sum over rows or clusters g of (w_g' residual_g)^2."""
        return self._squares(residual if clusters is None else group_sums(clusters, residual))

    def products(self, vectors: Array) -> Array:
        """W' vectors, for weighted vectors that are orthogonal to the free terms."""
        return scale_rows(1.0 * (self.squares > 0), self._controls.rdot(vectors))

    def dense(self, positions: Array) -> Array:
        """The columns at these ascending positions."""
        controls = self._controls
        block = controls.columns.select(positions).dense()
        return controls.prepare.split(block, controls.moments[positions])[0]

    def with_copies(self, positions: Array) -> Array:
        """These columns and all that they span, so that no copy is preferred to another."""
        if len(positions) == 0:
            return positions
        explained = row_squares(self.products(span(self.dense(positions))))
        spanned = is_rounding(self.squares - explained, beside=self.squares, rule=SPANNED)
        return np.union1d(positions, np.flatnonzero(spanned & (self.squares > 0)))

    def _squares(self, rows: Any) -> Array:
        """|R w|^2 for each column w, where `rows` is a sparse R, its diagonal, or None for I."""
        task = partial(_squares_task, self._controls.prepare, rows)
        may_stay_sparse = not self.free.effects and self.free.m <= _FEW_FREE
        found = [np.zeros(0)]
        for part, columns in self._controls.columns:
            if not (may_stay_sparse and isinstance(part, SparseStorage)):
                found.append(part.scan(task)[1])
                continue
            squares, terms = self._sparse_squares(part.array, rows)
            cancelled = np.flatnonzero(squares < _FEW_DIGITS * terms)
            squares *= self._controls.scale[columns] ** 2
            if len(cancelled):
                squares[cancelled] = part.select(columns=cancelled).scan(task)[1]
            found.append(squares)
        return np.concatenate(found)

    def _sparse_squares(self, W: Any, rows: Any) -> tuple[Array, Array]:
        """|R (w - U c)|^2 = |R w|^2 + |R U c|^2 - 2 (R w)'R U c, and its first two terms."""
        if rows is None:
            rows = np.ones(self.free.n)
        R = rows if sp.issparse(rows) else sp.diags(rows)
        W = sp.diags(self.free.root) @ W
        coordinates = W.T @ self.free.basis
        RW = R @ W
        RU = R @ self.free.basis
        own = RW.multiply(RW).T @ np.ones(RW.shape[0])
        of_the_fit = np.sum(mul(coordinates, mul(RU.T, RU)) * coordinates, axis=1)
        crossed = np.sum((RW.T @ RU) * coordinates, axis=1)
        return own + of_the_fit - 2 * crossed, own + of_the_fit
