"""Tall n x k matrices, held whole or as a product that keeps a sparse design sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.linalg.squares import weighted_sums
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, row_squares
from hdreg.numerics.blocks import block_slices

_FEW_ROWS = 10_000  # more are read faster from a copy that is stored by rows


class Explicit:
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def dot(self, v: Array) -> Array:
        return mul(self.matrix, v)

    def rdot(self, v: Array) -> Array:
        """The transpose times v."""
        return mul(self.matrix.T, v)

    def times(self, small: Array) -> TallMatrix:
        return Deferred(self.matrix, small)

    def rows(self, index: Array) -> Array:
        if index.size > _FEW_ROWS:
            return self._by_rows.take(index, axis=0)
        return self.matrix[index]

    def whole(self) -> Array:
        return self.matrix[np.arange(self.shape[0])]

    def row_squares(self) -> Array:
        return row_squares(self.matrix)

    def summed(self, groups: Any, weights: Array) -> Array:
        """groups @ diag(weights) @ this, for a sparse `groups` that sums rows (None: I)."""
        if groups is None:
            return self.matrix * weights[:, None]
        return weighted_sums(groups, weights) @ self._by_rows

    @cached_property
    def _by_rows(self) -> Array:
        """The layout that sparse products read; they would copy any other on every call."""
        return np.ascontiguousarray(self.matrix)


class Deferred(Explicit):
    """left @ right, formed only for more than its products: most fits never need it."""

    def __init__(self, left: Array, right: Array) -> None:
        self._left, self._right = left, right

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return mul(self._left, self._right)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self._left), self._right.shape[1]

    def dot(self, v: Array) -> Array:
        return mul(self._left, mul(self._right, v))

    def rdot(self, v: Array) -> Array:
        return mul(self._right.T, mul(self._left.T, v))


@dataclass(frozen=True)
class Implicit:
    """sparse @ top + dense @ bottom, with the methods of Explicit."""

    sparse: Any  # with compressed rows
    top: Array
    dense: Array
    bottom: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.dense), self.top.shape[1]

    def _require_room(self, rows: int, columns: int) -> None:
        require_memory(
            32.0 * rows * columns,
            f"This statistic works on a dense {rows:,} x {columns:,} matrix, which",
            "The fit itself is sparse; for this statistic, use fewer rows or columns.",
        )

    def dot(self, v: Array) -> Array:
        self._require_room(len(self.dense), v.size // max(len(v), 1))
        return self.sparse @ mul(self.top, v) + mul(self.dense, mul(self.bottom, v))

    def rdot(self, v: Array) -> Array:
        return mul(self.top.T, self.sparse.T @ v) + mul(self.bottom.T, mul(self.dense.T, v))

    def times(self, small: Array) -> TallMatrix:
        top = np.ascontiguousarray(mul(self.top, small))  # the layout that sparse products read
        return Implicit(self.sparse, top, self.dense, mul(self.bottom, small))

    def rows(self, index: Array) -> Array:
        flat = index.ravel()
        self._require_room(len(flat), self.shape[1])
        rows = self.sparse[flat] @ self.top + self.dense[flat] @ self.bottom
        return rows.reshape(*index.shape, self.shape[1])

    def whole(self) -> Array:
        return self.rows(np.arange(self.shape[0]))

    def row_squares(self) -> Array:
        n, k = self.shape
        runs = (np.arange(some.start, some.stop) for some in block_slices(k, n))
        return np.concatenate([row_squares(self.rows(run)) for run in runs])

    def summed(self, groups: Any, weights: Array) -> Array:
        if groups is None:
            return self.whole() * weights[:, None]
        self._require_room(groups.shape[0], self.shape[1])
        sums = weighted_sums(groups, weights)
        return (sums @ self.sparse) @ self.top + mul(sums @ self.dense, self.bottom)


TallMatrix = Explicit | Implicit
