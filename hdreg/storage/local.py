"""Penalized columns held in this process: dense of any type, memory-mapped, or sparse."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import lower_gram, mul
from hdreg.numerics.blocks import BLOCK_CELLS, block_slices, cache_slices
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

_EXACT_FLOAT32 = 2**24
_READING = "reading the controls"


class LocalStorage(Storage):
    @abstractmethod
    def block(self, columns: slice) -> Array: ...

    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        return self._scan(block_slices(*self.shape), task, per_column)

    def light_scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        return self._scan(cache_slices(*self.shape), task, per_column)

    def _scan(self, runs: Iterator[slice], task: Task, per_column: Any) -> tuple[Any, Any]:
        runs = tracked(runs, _READING)
        return combine(task(self.block(run), *(x[run] for x in per_column)) for run in runs)

    def copy(self, into: Array) -> None:
        for columns in block_slices(*self.shape):
            into[:, columns] = self.block(columns)

    def triangle(self, transform: Callable[[Array], Array], size: int) -> Array:
        pending = [np.zeros((size, size))]
        for columns in tracked(block_slices(*self.shape), _READING):
            pending.append(transform(self.block(columns)))
            # Each QR repeats the triangle so far, so it waits for several times as many rows.
            if sum(map(len, pending)) >= 4 * size or columns.stop == self.shape[1]:
                stacked = np.concatenate([rows.T for rows in pending], axis=1).T
                pending = [
                    np.triu(lapack.dgeqrt(min(size, 128), stacked, overwrite_a=True)[0][:size])
                ]
        return pending[0]


class DenseStorage(LocalStorage):
    """An array of any real type. Selections are indices into it, never copies of it.

    A `borrowed` array still belongs to the caller, so a Guard checks every reading.
    """

    def __init__(self, array: Array, borrowed: bool = False) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1])
        self._rows: Array | None = None
        self._columns: Array | None = None
        self._guard = Guard(array.shape[1], "The array behind W") if borrowed else None

    def select(self, rows: Array | None = None, columns: Array | None = None) -> Storage:
        chosen = DenseStorage(self.array)
        chosen._rows = compose(self._rows, rows)
        chosen._columns = compose(self._columns, columns)
        chosen._guard = self._guard
        chosen.shape = (
            self.shape[0] if rows is None else len(rows),
            self.shape[1] if columns is None else len(columns),
        )
        return chosen

    def block(self, columns: slice) -> Array:
        index = columns if self._columns is None else self._columns[columns]
        block = self.array[:, index].astype(np.float64, copy=False, subok=False)
        if not block.flags.forc:
            block = block.copy(order="K")
        self._verify(index, block)
        return block if self._rows is None else block[self._rows]

    def _verify(self, index: slice | Array, block: Array) -> None:
        if self._guard is not None:
            self._guard.check(index, block)

    def require_unchanged(self) -> None:
        if self._guard:
            for columns in block_slices(*self.shape):
                self.block(columns)

    @property
    def _direct(self) -> bool:
        """Whether BLAS can take the array in one call; its 32-bit interface limits the size."""
        array = self.array
        whole = self._rows is None and self._columns is None
        return whole and array.dtype == np.float64 and array.flags.forc and array.size < 2**31

    @cached_property
    def moments(self) -> Array:
        if self._direct:
            self._verify(slice(None), self.array)
            return block_moments(self.array)
        return self.light_scan(moments_task)[1]

    def rdot(self, vectors: Array, shift: Array) -> Array:
        if self._direct and not shift.any():
            guard = self._guard
            return (
                guard.checked_product(self.array, vectors) if guard else mul(self.array.T, vectors)
            )
        return super().rdot(vectors, shift)

    def raw_gram(self, scale: Array | None) -> Array | None:
        squares, spreads = (
            self.moments[:, k] * (1 if scale is None else scale**2) for k in (SQUARES, SPREAD)
        )
        if not squares.sum() <= 30 * spreads.sum():
            return None  # removing the means afterwards would cancel too many digits
        # A long product goes by blocks, so that it shows progress and can be interrupted.
        if scale is None and self._direct and self.shape[0] * self.array.size < LONG_WORK:
            return lower_gram(self.array)
        if (
            scale is None
            and self.array.dtype.kind in "biu"
            and (gram := self._exact_gram()) is not None
        ):
            return gram
        gram = None
        for columns in tracked(block_slices(*self.shape), _READING):
            block = self.block(columns)
            gram = lower_gram(block if scale is None else block * scale[columns], into=gram)
        return gram

    def _exact_gram(self) -> Array | None:
        """Small integers multiply exactly in float32, at twice the speed, while sums stay small."""
        n = self.shape[0]
        largest = max(-int(self.array.min()), int(self.array.max()), 1)
        width = min(_EXACT_FLOAT32 // largest**2, max(8 * BLOCK_CELLS // n, 512))
        if width < 512:
            return None
        gram = np.zeros((n, n), order="F")
        partial_sum = None
        count = 0
        for start in tracked(range(0, self.shape[1], width), _READING):
            columns = slice(start, start + width)
            block = self.array[:, columns if self._columns is None else self._columns[columns]]
            block = (block if self._rows is None else block[self._rows]).astype(np.float32)
            partial_sum = lower_gram(block, into=partial_sum)
            count = count + width
            if (count + width) * largest**2 > _EXACT_FLOAT32 or columns.stop >= self.shape[1]:
                gram += partial_sum
                partial_sum, count = None, 0
        return gram

    def matrix(self) -> Array:
        self.require_unchanged()
        array = self.array if self._columns is None else self.array[:, self._columns]
        return array.view() if self._rows is None else array[self._rows]


class SparseStorage(LocalStorage):
    def __init__(self, array: Any) -> None:
        """`array` is column-compressed, in float64, without duplicate entries."""
        self.array = array
        self.shape = array.shape

    def select(self, rows: Array | None = None, columns: Array | None = None) -> Storage:
        array = self.array if columns is None else self.array[:, columns]
        return SparseStorage(array if rows is None else array[rows])

    def block(self, columns: slice) -> Array:
        return self.array[:, columns].toarray()

    def _per_column(self, entries: Array) -> Array:
        """Column sums of values aligned with the stored entries."""
        like = sp.csc_matrix((entries, self.array.indices, self.array.indptr), shape=self.shape)
        return like.T @ np.ones(self.shape[0])

    @cached_property
    def moments(self) -> Array:
        n = self.shape[0]
        data = self.array.data
        stored = np.diff(self.array.indptr)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = self._per_column(data) / n
            spread = self._per_column((data - np.repeat(mean, stored)) ** 2)
            spread += (n - stored) * mean**2
            moments = np.column_stack([mean, spread, self._per_column(data**2)])
        full = np.flatnonzero(stored == n)  # only these can be constant, which must be seen exactly
        if len(full):
            moments[full] = self.select(columns=full).scan(moments_task)[1]
        return moments

    def gaps(self) -> tuple[Array, Array]:
        missing = np.isnan(self.array.data)
        infinite = np.isinf(self.array.data)
        by_row = np.bincount(self.array.indices[missing], minlength=self.shape[0])
        return by_row, np.column_stack([self._per_column(1.0 * x) for x in (missing, infinite)])

    def raw_gram(self, scale: Array | None) -> Array:
        array = self.array if scale is None else (self.array @ sp.diags(scale)).tocsc()
        # A column costs its count squared here, and BLAS is some 400 times faster per entry.
        crowded = np.diff(array.indptr) > self.shape[0] / 20
        thin = array[:, ~crowded] if crowded.any() else array
        gram = np.triu((thin.tocsr() @ thin.T).toarray()).T
        thick = SparseStorage(array[:, crowded])
        for columns in tracked(block_slices(*thick.shape), _READING):
            gram = lower_gram(thick.block(columns), into=gram)
        return gram

    def quadratic(self, matrix: Array) -> Array:
        """w' matrix w for each column w, at a cost that follows the stored entries."""
        matrix = np.ascontiguousarray(matrix)
        runs = (self.array[:, columns].T for columns in block_slices(*self.shape))
        return np.concatenate([run.multiply(run @ matrix) @ np.ones(len(matrix)) for run in runs])

    def _shifted(self, shift: Array) -> tuple[Array, Storage]:
        columns = np.flatnonzero(shift)
        return columns, self.select(columns=columns)

    def dot(self, vectors: Any, shift: Array) -> Array:
        product = self.array @ (sp.diags(1.0 * (shift == 0)) @ vectors if shift.any() else vectors)
        product = product.toarray() if sp.issparse(product) else product
        columns, offset = self._shifted(shift)
        if len(columns):
            product += Storage.dot(offset, vectors[columns], shift[columns])
        return product

    def rdot(self, vectors: Array, shift: Array) -> Array:
        product = self.array.T @ vectors
        columns, offset = self._shifted(shift)
        if len(columns):
            product[columns] = Storage.rdot(offset, vectors, shift[columns])
        return product

    def matrix(self) -> Any:
        return self.array.copy()
