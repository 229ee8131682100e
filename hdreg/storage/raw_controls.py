"""W as a whole: runs of columns, each in its own storage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array
from hdreg.storage.interface import Storage, Task, combine
from hdreg.storage.local import DenseStorage, SparseStorage


def is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "dask") and hasattr(matrix, "chunks")


def store(matrix: Any, borrowed: bool = False) -> Storage:
    if is_dask(matrix):
        from hdreg.storage.dask_storage import DaskStorage

        return DaskStorage(matrix)
    if sp.issparse(matrix):
        matrix = sp.csc_matrix(matrix, dtype=np.float64, copy=borrowed)
        matrix.sum_duplicates()
        return SparseStorage(matrix)
    return DenseStorage(matrix, borrowed)


class RawControls:
    def __init__(self, n: int, parts: Sequence[Storage]) -> None:
        self.parts = [part for part in parts if part.shape[1]]
        self.n = n
        self.q = sum(part.shape[1] for part in self.parts)

    def __iter__(self) -> Iterator[tuple[Storage, slice]]:
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.shape[1])
            start += part.shape[1]

    @property
    def sparse(self) -> bool:
        return any(isinstance(part, SparseStorage) for part in self.parts)

    @property
    def lazy(self) -> bool:
        return any(part.lazy for part in self.parts)

    @cached_property
    def moments(self) -> Array:
        if len(self.parts) == 1:
            return self.parts[0].moments
        return np.concatenate([np.zeros((0, 3)), *(part.moments for part in self.parts)])

    def scan(self, task: Task) -> tuple[Any, Any]:
        return combine(part.scan(task) for part in self.parts)

    def gaps(self) -> tuple[Array, Array]:
        return combine(part.gaps() for part in self.parts)

    def select_rows(self, rows: Array) -> RawControls:
        return RawControls(len(rows), [part.select(rows=rows) for part in self.parts])

    def select(self, columns: Array) -> RawControls:
        """The columns at these ascending positions."""
        parts = []
        for part, span in self:
            low, high = np.searchsorted(columns, [span.start, span.stop])
            if high - low == part.shape[1]:
                parts.append(part)
            elif high > low:
                parts.append(part.select(columns=columns[low:high] - span.start))
        return RawControls(self.n, parts)

    def dense(self, into: Array | None = None) -> Array:
        """A float64 copy."""
        into = np.empty((self.n, self.q), order="F") if into is None else into
        for part, span in self:
            part.copy(into[:, span])
        return into

    def dot(self, vectors: Any, shift: Array | None = None) -> Array:
        """(W - shift) @ vectors. Sparse vectors read only the columns that they use."""
        shift = np.zeros(self.q) if shift is None else shift
        if sp.issparse(vectors):
            vectors = vectors.tocsr()
            used = np.flatnonzero(np.diff(vectors.indptr))
            if len(used) < self.q:
                return self.select(used).dot(vectors[used], shift[used])
        total = np.zeros((self.n, *vectors.shape[1:]))
        for part, span in self:
            total += part.dot(vectors[span], shift[span])
        return total

    def rdot(self, vectors: Array, shift: Array) -> Array:
        """(W - shift).T @ vectors"""
        products = [part.rdot(vectors, shift[span]) for part, span in self]
        return np.concatenate([np.zeros((0, *vectors.shape[1:])), *products])

    def local(self) -> Any:
        """One float64 matrix in this process, sparse if any part is."""
        return self.matrix() if self.sparse else self.dense()

    def matrix(self) -> Any:
        """One matrix: a NumPy or Dask array, or a sparse matrix if any part is sparse."""
        matrices = [part.matrix() for part in self.parts]
        if len(matrices) == 1:
            return matrices[0]
        if any(sp.issparse(matrix) for matrix in matrices):
            return sp.hstack([sp.csc_matrix(matrix) for matrix in matrices], format="csc")
        return np.concatenate([np.zeros((self.n, 0)), *matrices], axis=1)
