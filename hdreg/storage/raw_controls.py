"""W as a whole: runs of columns, each in its own storage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.storage.interface import Storage, Task, combine
from hdreg.storage.local import DenseStorage, SparseStorage


def is_dask(matrix: Any) -> bool:
    """Whether this is a Dask array, judged without importing Dask."""
    return hasattr(matrix, "dask") and hasattr(matrix, "chunks")


def store(matrix: Any, borrowed: bool = False) -> Storage:
    """The storage that suits a NumPy, SciPy sparse or Dask matrix.

    A `borrowed` matrix still belongs to the caller, who may change it. It is copied if it is
    sparse, and watched if it is dense. A Dask array is always watched.
    """
    if is_dask(matrix):
        from hdreg.storage.dask_storage import DaskStorage

        return DaskStorage(matrix)
    if sp.issparse(matrix):
        matrix = sp.csc_matrix(matrix, dtype=np.float64, copy=borrowed)
        matrix.sum_duplicates()
        return SparseStorage(matrix)
    return DenseStorage(matrix, borrowed)


class RawControls:
    """The penalized columns W (n, q) as given: not yet weighted, scaled or partialled.

    W is the storages in `parts` side by side, so that dense, sparse and Dask columns can mix.
    """

    def __init__(self, n: int, parts: Sequence[Storage]) -> None:
        self.parts = [part for part in parts if part.shape[1]]
        self.n = n
        self.q = sum(part.shape[1] for part in self.parts)

    def __iter__(self) -> Iterator[tuple[Storage, slice]]:
        """Each part, with the slice of W's columns that it holds."""
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.shape[1])
            start += part.shape[1]

    @property
    def sparse(self) -> bool:
        """Whether any part is sparse."""
        return any(isinstance(part, SparseStorage) for part in self.parts)

    @property
    def lazy(self) -> bool:
        """Whether any part computes its values anew on each pass, as Dask does."""
        return any(part.lazy for part in self.parts)

    @cached_property
    def moments(self) -> Floats:
        """The mean, centred sum of squares and raw sum of squares of each column, (q, 3)."""
        if len(self.parts) == 1:
            return self.parts[0].moments
        return np.concatenate([np.zeros((0, 3)), *(part.moments for part in self.parts)])

    def scan(self, task: Task) -> tuple[Any, Any]:
        """The results of a task on every block of every part: one summed, and one stacked."""
        return combine(part.scan(task) for part in self.parts)

    def gaps(self) -> tuple[Integers, Integers]:
        """The counts of NaN by row (n,), and of NaN and of infinities by column (q, 2)."""
        return combine(part.gaps() for part in self.parts)

    def select_rows(self, rows: Positions) -> RawControls:
        """These columns on just the rows at these ascending positions."""
        return RawControls(len(rows), [part.select(rows=rows) for part in self.parts])

    def select(self, columns: Positions) -> RawControls:
        """The columns at these ascending positions."""
        parts = []
        for part, span in self:
            low, high = np.searchsorted(columns, [span.start, span.stop])
            if high - low == part.shape[1]:
                parts.append(part)
            elif high > low:
                parts.append(part.select(columns=columns[low:high] - span.start))
        return RawControls(self.n, parts)

    def dense(self, into: Floats | None = None) -> Floats:
        """A dense float64 copy of W, (n, q), which is written to `into` if that is given."""
        if into is None:
            into = np.empty((self.n, self.q), order="F")
        for part, span in self:
            part.copy(into[:, span])
        return into

    def dot(self, vectors: Any, shift: Floats | None = None) -> Floats:
        """The product (W - shift) @ vectors, (n,) or (n, r), for vectors (q,) or (q, r).

        `shift` (q,) is subtracted from each row of W. For sparse vectors, only the columns that
        they use are read.
        """
        if shift is None:
            shift = np.zeros(self.q)
        if sp.issparse(vectors):
            vectors = vectors.tocsr()
            used = np.flatnonzero(np.diff(vectors.indptr))
            if len(used) < self.q:
                return self.select(used).dot(vectors[used], shift[used])
        total = np.zeros((self.n, *vectors.shape[1:]))
        for part, span in self:
            total += part.dot(vectors[span], shift[span])
        return total

    def rdot(self, vectors: Floats, shift: Floats) -> Floats:
        """The product (W - shift)' vectors, (q,) or (q, r), for vectors (n,) or (n, r)."""
        products = [part.rdot(vectors, shift[span]) for part, span in self]
        return np.concatenate([np.zeros((0, *vectors.shape[1:])), *products])

    def local(self) -> Any:
        """W as one matrix in this process: sparse if any part is, and else a float64 copy."""
        return self.matrix() if self.sparse else self.dense()

    def matrix(self) -> Any:
        """W as one matrix: sparse if any part is, and else a NumPy or Dask array.

        Unlike `local`, it leaves a single part in its own type, and a Dask array uncomputed unless
        another part is sparse.
        """
        matrices = [part.matrix() for part in self.parts]
        if len(matrices) == 1:
            return matrices[0]
        if any(sp.issparse(matrix) for matrix in matrices):
            return sp.hstack([sp.csc_matrix(matrix) for matrix in matrices], format="csc")
        return np.concatenate([np.zeros((self.n, 0)), *matrices], axis=1)
