"""The standardized controls, less the free terms, as the estimators read them: a few at a time."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.prepared_controls import Preparation, PreparedControls
from hdreg.numerics.blas import Array, column_squares, mul, scale_rows, thin_svd
from hdreg.storage.interface import block_moments
from hdreg.storage.local import SparseStorage

SPANNED = 1e-9  # a column that keeps less than this share of its squared length repeats others
_FEW_FREE = 50  # beside more free columns, a sparse W is faster as dense blocks
TIED = 1e-8  # scores this close, relatively, differ only by rounding


def summing(clusters: Array, values: Array | None = None) -> Any:
    """The sparse matrix that sums `values` times a column within each cluster."""
    values = np.ones(len(clusters)) if values is None else values
    return sp.csr_matrix((values, (clusters, np.arange(len(clusters)))))


def span(columns: Array) -> Array:
    """An orthonormal basis of columns that may repeat each other."""
    basis, values, _ = thin_svd(columns / np.sqrt(column_squares(columns)))
    return basis[:, values**2 > SPANNED]


def _squares_task(prepare: Preparation, rows: Any, block: Array) -> tuple[None, Array]:
    left = prepare.split(block, block_moments(block))[0]
    if rows is None:
        return None, column_squares(left)
    if sp.issparse(rows):
        return None, column_squares(rows @ left)
    return None, mul(np.square(left, out=left).T, rows**2)


class PartialledControls:
    """Every method but `dense` is one pass over W, whatever its storage."""

    def __init__(self, controls: PreparedControls) -> None:
        self.controls, self.free, self.q = controls, controls.free, controls.q

    def _squares(self, rows: Any) -> Array:
        """|rows w|^2 for each column w, where `rows` is a sparse matrix, a diagonal or None."""
        task, found = partial(_squares_task, self.controls.prepare, rows), [np.zeros(0)]
        for part, span in self.controls.columns:
            if not isinstance(part, SparseStorage) or self.free.effects or self.free.m > _FEW_FREE:
                found.append(part.scan(task)[1])
                continue
            squares, whole = self._sparse_squares(part.array, rows)
            cancelled = np.flatnonzero(squares < 1e-6 * whole)
            found.append(squares * self.controls.scale[span] ** 2)
            if len(cancelled):
                found[-1][cancelled] = part.select(columns=cancelled).scan(task)[1]
        return np.concatenate(found)

    def _sparse_squares(self, W: Any, rows: Any) -> tuple[Array, Array]:
        """The same by expanding |R (w - U c)|^2, and the size of the terms in that sum."""
        free, R = self.free, sp.identity(self.free.n) if rows is None else rows
        R, W = R if sp.issparse(R) else sp.diags(R), sp.diags(free.root) @ W
        along, RW, RU = W.T @ free.basis, R @ W, R @ free.basis
        whole = RW.multiply(RW).T @ np.ones(RW.shape[0]) + np.sum(
            mul(along, mul(RU.T, RU)) * along, axis=1
        )
        return whole - 2 * np.sum((RW.T @ RU) * along, axis=1), whole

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
        return self._squares(residual if clusters is None else summing(clusters, residual))

    def products(self, vectors: Array) -> Array:
        """W' vectors, for weighted vectors that are orthogonal to the free terms."""
        return scale_rows(1.0 * (self.squares > 0), self.controls.rdot(vectors))

    def dense(self, positions: Array) -> Array:
        """The columns at these ascending positions."""
        block = self.controls.columns.select(positions).dense()
        return self.controls.prepare.split(block, self.controls.moments[positions])[0]

    def repeating(self, positions: Array) -> Array:
        """These columns and all that they determine, so that no copy is preferred to another."""
        if len(positions) == 0:
            return positions
        explained = column_squares(self.products(span(self.dense(positions))).T)
        return np.union1d(positions, np.flatnonzero(explained > (1 - SPANNED) * self.squares))
