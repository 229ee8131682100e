"""Tall matrices F (n, k), held whole or as a product that keeps a sparse design sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.squares import weighted_sums
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul, row_squares
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.threads import MANY_CELLS, in_halves

_FEW_ROWS = 10_000  # more are read faster from a copy that is stored by rows
_LONG = 50_000  # rows, from which a sparse product with one column outweighs the cost of its call


def _require_copy(shape: tuple[int, ...]) -> None:
    """Raise SizeError unless there is memory for one more dense matrix of this shape."""
    rows, columns = shape
    what = f"This statistic copies a {rows:,} x {columns:,} matrix, which"
    require_memory(8.0 * rows * columns, what, "Use cov_type='CR1' or 'HC1', or fewer columns.")


def _summed_by_column(sums: sp.csc_matrix, matrix: Floats) -> Floats:
    """The product sums @ matrix, for `sums` with one entry in each column, without a copy.

    Adding to the same total twice in a row stalls the processor. So if neighbouring rows mostly
    share a group, the product goes group by group, and otherwise in the order of the rows.
    """
    changes = np.count_nonzero(sums.indices[1:] != sums.indices[:-1])
    ordered = sums.tocsr() if 2 * changes < len(matrix) else sums.tocoo(copy=False)
    product = np.empty((sums.shape[0], matrix.shape[1]), order="F")

    def fill(columns: slice) -> None:
        for target, column in zip(product.T[columns], matrix.T[columns], strict=True):
            target[:] = ordered @ column

    in_halves(fill, matrix.shape[1], matrix.size)
    return product


class Explicit:
    """A tall matrix F (n, k) that is held as a dense array."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def dot(self, v: Floats) -> Floats:
        """The product F v."""
        return mul(self.matrix, v)

    def rdot(self, v: Floats) -> Floats:
        """The product F'v."""
        return mul(self.matrix.T, v)

    def times(self, small: Floats) -> TallMatrix:
        """The tall matrix F @ small, which is not formed until its entries are needed."""
        return Deferred(self.matrix, small)

    def rows(self, index: Positions) -> Floats:
        """The rows of F at positions of any shape, as an array (*index.shape, k)."""
        if index.size > _FEW_ROWS:
            return self._by_rows.take(index, axis=0)
        return self.matrix[index]

    def whole(self) -> Floats:
        """A dense copy of F."""
        _require_copy(self.shape)
        return self.matrix[np.arange(self.shape[0])]

    def row_squares(self) -> Floats:
        """The sum of squares (n,) of each row: the diagonal of F F'."""
        return row_squares(self.matrix)

    def summed(self, groups: sp.csc_matrix | None, multipliers: Floats) -> Floats:
        """The sums S diag(multipliers) F (groups, k) of the multiplied rows within each group.

        The sparse S = `groups` sums rows, and None stands for I.
        """
        if groups is None:
            _require_copy(self.shape)
            return self.matrix * multipliers[:, None]
        sums = weighted_sums(groups, multipliers)
        if self._is_long and not (self.matrix.flags.c_contiguous or "_by_rows" in vars(self)):
            return _summed_by_column(sums, self.matrix)
        return sums @ self._by_rows

    @property
    def _is_long(self) -> bool:
        """Whether F is so large, and its columns so long, that they are best read one by one."""
        n, k = self.shape
        return n >= _LONG and n * k >= MANY_CELLS

    @cached_property
    def _by_rows(self) -> Floats:
        """The matrix stored by rows, as sparse products would copy any other layout each time."""
        if not self.matrix.flags.c_contiguous:
            _require_copy(self.shape)
        return np.ascontiguousarray(self.matrix)


class Deferred(Explicit):
    """The tall matrix F = left @ right, formed only when its entries are read.

    Products with it do not form it, and most fits need nothing else.
    """

    def __init__(self, left: Floats, right: Floats) -> None:
        self._left = left
        self._right = right

    @cached_property
    def matrix(self) -> Floats:  # type: ignore[override]
        _require_copy(self.shape)
        return mul(self._left, self._right)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self._left), self._right.shape[1]

    def dot(self, v: Floats) -> Floats:
        return mul(self._left, mul(self._right, v))

    def times(self, small: Floats) -> TallMatrix:
        return Deferred(self._left, mul(self._right, small))

    def row_squares(self) -> Floats:
        """The sum of squares (n,) of each row of F, which is formed a block of rows at a time."""
        runs = block_slices(self._left.shape[1], len(self._left))
        return np.concatenate([row_squares(mul(self._left[run], self._right)) for run in runs])

    def rdot(self, v: Floats) -> Floats:
        return mul(self._right.T, mul(self._left.T, v))


@dataclass(frozen=True)
class Implicit:
    """The tall matrix F = sparse @ top + dense @ bottom, with the methods of `Explicit`.

    It holds a dense basis of a sparse design as combinations of the sparse columns and the free
    ones.
    """

    sparse: sp.csr_matrix  # (n, j)
    top: Floats  # (j, k)
    dense: Floats  # (n, m), narrow
    bottom: Floats  # (m, k)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.dense), self.top.shape[1]

    def _require_room(self, rows: int, columns: int) -> None:
        """Raise SizeError unless there is memory to work on a dense matrix of this shape."""
        require_memory(
            22.0 * rows * columns,
            f"This statistic works on a dense {rows:,} x {columns:,} matrix, which",
            "The fit itself is sparse; for this statistic, use fewer rows or columns.",
        )

    def dot(self, v: Floats) -> Floats:
        """The product F v, without forming F."""
        self._require_room(len(self.dense), v.size // max(len(v), 1))
        return self.sparse @ mul(self.top, v) + mul(self.dense, mul(self.bottom, v))

    def rdot(self, v: Floats) -> Floats:
        """The product F'v, without forming F."""
        return mul(self.top.T, self.sparse.T @ v) + mul(self.bottom.T, mul(self.dense.T, v))

    def times(self, small: Floats) -> TallMatrix:
        """The tall matrix F @ small, in the same implicit form."""
        top = np.ascontiguousarray(mul(self.top, small))  # the layout that sparse products read
        return Implicit(self.sparse, top, self.dense, mul(self.bottom, small))

    def rows(self, index: Positions) -> Floats:
        """The dense rows of F at positions of any shape, as an array (*index.shape, k)."""
        flat = index.ravel()
        self._require_room(len(flat), self.shape[1])
        rows = self.sparse[flat] @ self.top + self.dense[flat] @ self.bottom
        return rows.reshape(*index.shape, self.shape[1])

    def whole(self) -> Floats:
        """The matrix F as a dense array. Raises SizeError if it does not fit in memory."""
        return self.rows(np.arange(self.shape[0]))

    def row_squares(self) -> Floats:
        """The sum of squares (n,) of each row of F, which is formed a block of rows at a time."""
        n, k = self.shape
        runs = (np.arange(run_slice.start, run_slice.stop) for run_slice in block_slices(k, n))
        return np.concatenate([row_squares(self.rows(run)) for run in runs])

    def summed(self, groups: sp.csc_matrix | None, multipliers: Floats) -> Floats:
        """The sums S diag(multipliers) F (groups, k) of the multiplied rows within each group.

        The sparse S = `groups` sums rows, and None stands for I. Rows are summed while they are
        still sparse.
        """
        if groups is None:
            return self.whole() * multipliers[:, None]
        self._require_room(groups.shape[0], self.shape[1])
        sums = weighted_sums(groups, multipliers)
        return (sums @ self.sparse) @ self.top + mul(sums @ self.dense, self.bottom)


TallMatrix = Explicit | Implicit
