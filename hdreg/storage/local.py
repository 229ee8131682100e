"""Penalized columns held in this process: dense of any type, memory-mapped, or sparse.

W (n, k) is the columns of one storage. `interface.py` says what each method of a `Storage` returns.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from hdreg.numerics.arrays import Array, Floats, Integers, Positions
from hdreg.numerics.blas import lower_gram, mul
from hdreg.numerics.blocks import BLOCK_CELLS, block_slices, cache_slices
from hdreg.numerics.threads import copy_into
from hdreg.progress import LONG_WORK, tracked
from hdreg.storage.fingerprint import Guard
from hdreg.storage.interface import (
    SPREAD,
    SQUARES,
    Storage,
    Task,
    block_moments,
    combine,
    compose,
    moments_task,
)

_EXACT_FLOAT32 = 2**24  # float32 holds every integer up to this
_READING = "reading the controls"


class LocalStorage(Storage):
    """A storage that reads its blocks one after another, in this process."""

    @abstractmethod
    def block(self, columns: slice) -> Floats:
        """A run of the columns as a dense float64 array (n, b), which must not be written to."""

    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        return self._scan(block_slices(*self.shape), task, per_column)

    def light_scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        return self._scan(cache_slices(*self.shape), task, per_column)

    def _scan(
        self, runs: Iterator[slice], task: Task, per_column: tuple[Any, ...]
    ) -> tuple[Any, Any]:
        """The combined results of the task on each of these runs of columns."""
        runs = tracked(runs, _READING)
        return combine(task(self.block(run), *(x[run] for x in per_column)) for run in runs)

    def copy(self, into: Floats) -> None:
        for columns in block_slices(*self.shape):
            into[:, columns] = self.block(columns)

    def triangle(self, transform: Callable[[Floats], Floats], size: int) -> Floats:
        """The triangle R (size, size) of the stacked transforms, updated as the blocks are read.

        R stands in for the rows that it came from: the QR of [R; new rows] has the same triangle as
        that of all the rows so far.
        """
        pending: list[Floats] = [np.zeros((size, size))]
        for columns in tracked(block_slices(*self.shape), _READING):
            pending.append(transform(self.block(columns)))
            # Each QR repeats the triangle so far, so it waits for several times as many rows.
            if sum(map(len, pending)) >= 4 * size or columns.stop == self.shape[1]:
                stacked = np.concatenate([rows.T for rows in pending], axis=1).T
                stacked = lapack.dgeqrt(min(size, 128), stacked, overwrite_a=True)[0]  # R on top
                pending = [np.triu(stacked[:size])]
        return pending[0]


class DenseStorage(LocalStorage):
    """Columns in a NumPy array of any real type.

    Selections are indices into the array, never copies of it. A `borrowed` array still belongs to
    the caller, so a Guard checks each block and product that is read from it. Only `raw_gram` may
    read it unchecked.
    """

    def __init__(self, array: Array, borrowed: bool = False) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])
        self._rows: Positions | None = None
        self._columns: Positions | None = None
        self._guard = Guard(array.shape[1], "The array behind W") if borrowed else None

    def select(self, rows: Positions | None = None, columns: Positions | None = None) -> Storage:
        chosen = DenseStorage(self.array)
        chosen._rows = compose(self._rows, rows)
        chosen._columns = compose(self._columns, columns)
        chosen._guard = self._guard
        chosen.shape = (
            self.shape[0] if rows is None else len(rows),
            self.shape[1] if columns is None else len(columns),
        )
        return chosen

    def block(self, columns: slice) -> Floats:
        """A run of the selected columns in float64, (n, b). It may be a view of the array.

        The guard reads all the array's rows, so that one watch serves every selection of them.
        """
        index = columns if self._columns is None else self._columns[columns]
        block = self.array[:, index].astype(np.float64, copy=False, subok=False)
        if not block.flags.forc:
            block = block.copy(order="K")
        self._verify(index, block)
        return block if self._rows is None else block[self._rows]

    def _verify(self, index: slice | Positions, block: Floats) -> None:
        """Raise DataError if `block`, all rows of the array's columns at `index`, has changed."""
        if self._guard is not None:
            self._guard.check(index, block)

    def require_unchanged(self) -> None:
        """Raise DataError if a borrowed array has changed, by reading every selected column."""
        if self._guard:
            for columns in block_slices(*self.shape):
                self.block(columns)

    @property
    def _direct(self) -> bool:
        """Whether BLAS can take all of W in one call, without a copy.

        The array must be whole, contiguous and in float64. BLAS's 32-bit interface limits its size.
        """
        array = self.array
        whole = self._rows is None and self._columns is None
        return whole and array.dtype == np.float64 and array.flags.forc and array.size < 2**31

    @cached_property
    def moments(self) -> Floats:
        """The mean, spread and sum of squares of each column, (k, 3), in one block if possible."""
        if self._direct:
            self._verify(slice(None), self.array)
            return block_moments(self.array)
        return self.light_scan(moments_task)[1]

    def copy(self, into: Floats) -> None:
        """Write the columns into the array `into` (n, k), all at once if that is possible."""
        if not self._direct:
            super().copy(into)
            return
        self._verify(slice(None), self.array)
        copy_into(into, self.array)

    def rdot(self, vectors: Floats, shift: Floats) -> Floats:
        """The product (W - shift)' vectors, in one call to BLAS where that is possible."""
        if not self._direct or shift.any():
            return super().rdot(vectors, shift)
        if self._guard:
            return self._guard.checked_product(self.array, vectors)
        return mul(self.array.T, vectors)

    def raw_gram(self, scale: Floats | None) -> Floats | None:
        """The lower triangle (n, n) of W diag(scale)^2 W', or None if the means are too large.

        The caller partials out the free terms afterwards, which cancels the digits that the
        columns' means take up. So the raw squares may be at most 30 times the centred ones.
        """
        squared_scale = 1 if scale is None else scale**2
        squares = self.moments[:, SQUARES] * squared_scale
        spreads = self.moments[:, SPREAD] * squared_scale
        if not squares.sum() <= 30 * spreads.sum():
            return None  # removing the means afterwards would cancel too many digits
        # A long product goes by blocks, so that it shows progress and can be interrupted.
        if scale is None and self._direct and self.shape[0] * self.array.size < LONG_WORK:
            return lower_gram(self.array)
        if scale is None and self.array.dtype.kind in "biu":
            exact = self._exact_gram()
            if exact is not None:
                return exact
        gram = None
        for columns in tracked(block_slices(*self.shape), _READING):
            block = self.block(columns)
            gram = lower_gram(block if scale is None else block * scale[columns], into=gram)
        return gram

    def _exact_gram(self) -> Floats | None:
        """The lower triangle (n, n) of W W' for small integers, or None if they are too large.

        float32 multiplies at twice the speed, and is exact while no sum exceeds 2^24. Over c
        columns a sum is at most c largest^2, so the partial sum moves to the float64 total before
        it could pass that. If fewer than 512 columns would fit in one sum, nothing is gained, so no
        entry of the whole array may exceed 181 in size.
        """
        n = self.shape[0]
        largest = max(-int(self.array.min()), int(self.array.max()), 1)
        width = min(_EXACT_FLOAT32 // largest**2, max(8 * BLOCK_CELLS // n, 512))
        if width < 512:
            return None
        gram = np.zeros((n, n), order="F")
        partial_sum = None
        columns_summed = 0
        for start in tracked(range(0, self.shape[1], width), _READING):
            columns = slice(start, start + width)
            index = columns if self._columns is None else self._columns[columns]
            block = self.array[:, index]
            if self._rows is not None:
                block = block[self._rows]
            block = block.astype(np.float32)
            partial_sum = lower_gram(block, into=partial_sum)
            columns_summed = columns_summed + width
            next_could_round = (columns_summed + width) * largest**2 > _EXACT_FLOAT32
            if next_could_round or columns.stop >= self.shape[1]:
                gram += partial_sum
                partial_sum, columns_summed = None, 0
        return gram

    def matrix(self) -> Array:
        """The selected rows and columns in the array's own type, after a check for changes."""
        self.require_unchanged()
        array = self.array if self._columns is None else self.array[:, self._columns]
        return array.view() if self._rows is None else array[self._rows]


class SparseStorage(LocalStorage):
    """Columns in a SciPy sparse matrix, whose products touch only the stored entries."""

    def __init__(self, array: Any) -> None:
        """Hold an `array` that is column-compressed, in float64, without duplicate entries."""
        self.array = array
        self.shape = array.shape

    def select(self, rows: Positions | None = None, columns: Positions | None = None) -> Storage:
        array = self.array if columns is None else self.array[:, columns]
        return SparseStorage(array if rows is None else array[rows])

    def block(self, columns: slice) -> Floats:
        return self.array[:, columns].toarray()

    def _column_sums(self, entries: Floats) -> Floats:
        """The column sums (k,) of the matrix that has `entries` in place of its stored values."""
        replaced = sp.csc_matrix((entries, self.array.indices, self.array.indptr), shape=self.shape)
        return replaced.T @ np.ones(self.shape[0])

    @cached_property
    def moments(self) -> Floats:
        """The mean, spread and sum of squares of each column, (k, 3), from the stored entries.

        The spread is the sum of (w - mean)^2 over those, plus mean^2 for each zero not stored.
        """
        n = self.shape[0]
        data = self.array.data
        stored = np.diff(self.array.indptr)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = self._column_sums(data) / n
            spread = self._column_sums((data - np.repeat(mean, stored)) ** 2)
            spread += (n - stored) * mean**2
            moments = np.column_stack([mean, spread, self._column_sums(data**2)])
        full = np.flatnonzero(stored == n)  # only these can be constant, which must be seen exactly
        if len(full):
            moments[full] = self.select(columns=full).scan(moments_task)[1]
        return moments

    def gaps(self) -> tuple[Integers, Integers]:
        """The counts of NaN by row (n,), and of NaN and of infinities by column (k, 2)."""
        missing = np.isnan(self.array.data)
        infinite = np.isinf(self.array.data)
        by_row = np.bincount(self.array.indices[missing], minlength=self.shape[0])
        return by_row, np.column_stack([self._column_sums(1.0 * x) for x in (missing, infinite)])

    def raw_gram(self, scale: Floats | None) -> Floats:
        """The lower triangle (n, n) of W diag(scale)^2 W', as a dense array.

        It is a sum over the columns. Those with entries in at most 1 / 20 of the rows go through a
        sparse product, and the others through BLAS as dense blocks.
        """
        array = self.array if scale is None else (self.array @ sp.diags(scale)).tocsc()
        # A column costs its count squared here, and BLAS is some 400 times faster per entry.
        crowded = np.diff(array.indptr) > self.shape[0] / 20
        sparse_part = array[:, ~crowded] if crowded.any() else array
        gram = np.triu((sparse_part.tocsr() @ sparse_part.T).toarray()).T
        dense_part = SparseStorage(array[:, crowded])
        for columns in tracked(block_slices(*dense_part.shape), _READING):
            gram = lower_gram(dense_part.block(columns), into=gram)
        return gram

    def quadratic(self, matrix: Floats) -> Floats:
        """The quadratic form w' matrix w of each column w, (k,), for a dense matrix (n, n).

        The cost is n for each stored entry, in place of n^2 for each column.
        """
        matrix = np.ascontiguousarray(matrix)
        runs = (self.array[:, columns].T for columns in block_slices(*self.shape))
        return np.concatenate([run.multiply(run @ matrix) @ np.ones(len(matrix)) for run in runs])

    def _shifted(self, shift: Floats) -> tuple[Positions, Storage]:
        """The positions of the columns whose shift is not 0, and a storage of just those."""
        columns = np.flatnonzero(shift)
        return columns, self.select(columns=columns)

    def dot(self, vectors: Any, shift: Floats) -> Floats:
        """The dense product (W - shift) @ vectors.

        A shift fills in a column's zeros. So the shifted columns are multiplied as dense blocks,
        and only the others as a sparse matrix.
        """
        if shift.any():
            product = self.array @ (sp.diags(1.0 * (shift == 0)) @ vectors)
        else:
            product = self.array @ vectors
        if sp.issparse(product):
            product = product.toarray()
        columns, shifted = self._shifted(shift)
        if len(columns):
            product += Storage.dot(shifted, vectors[columns], shift[columns])
        return product

    def rdot(self, vectors: Floats, shift: Floats) -> Floats:
        """The product (W - shift)' vectors. The shifted columns are redone as dense blocks."""
        product = self.array.T @ vectors
        columns, shifted = self._shifted(shift)
        if len(columns):
            product[columns] = Storage.rdot(shifted, vectors, shift[columns])
        return product

    def matrix(self) -> Any:
        return self.array.copy()
