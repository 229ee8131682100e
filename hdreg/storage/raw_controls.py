"""W as a whole: runs of columns, each in its own storage."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.storage.interface import Storage, combine
from hdreg.storage.local import DenseStorage, SparseStorage
from hdreg.storage.provenance import NO_BLOCK, PenaltyBlock, Provenance, WholeMatrix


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

    W is the storages in `parts` side by side, so that dense, sparse and Dask columns can mix. Each
    has its entry in `provenance`, which every choice of rows or columns carries along.
    """

    def __init__(
        self, n: int, parts: Sequence[Storage], provenance: Sequence[Provenance] | None = None
    ) -> None:
        provenance = provenance or [Provenance()] * len(parts)
        with_columns = [k for k, part in enumerate(parts) if part.shape[1]]
        self.parts = [parts[k] for k in with_columns]
        self.provenance = [provenance[k] for k in with_columns]
        self.n = n
        self.q = sum(part.shape[1] for part in self.parts)

    def beside(self, other: RawControls) -> RawControls:
        """These columns, and after them those of `other`."""
        provenance = [*self.provenance, *other.provenance]
        return RawControls(self.n, [*self.parts, *other.parts], provenance)

    def __iter__(self) -> Iterator[tuple[Storage, slice]]:
        """Each part, with the slice of W's columns that it holds."""
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.shape[1])
            start += part.shape[1]

    def described(self) -> Iterator[tuple[Provenance, slice]]:
        """Each part's provenance, with the slice of W's columns that it holds."""
        return zip(self.provenance, (span for _, span in self), strict=True)

    @property
    def blocks(self) -> dict[PenaltyBlock, Positions]:
        """The positions of each block's columns, and of those in none. Empty without blocks."""
        spans: dict[PenaltyBlock, list[Positions]] = {}
        if any(one.block != NO_BLOCK for one in self.provenance):
            for one, span in self.described():
                spans.setdefault(one.block, []).append(np.arange(span.start, span.stop))
        return {block: np.concatenate(runs) for block, runs in spans.items()}

    @cached_property
    def blocks_by_name(self) -> Mapping[str, Positions]:
        """The positions that `blocks` has, under each block's name."""
        return {block.name: positions for block, positions in self.blocks.items()}

    @property
    def has_learned(self) -> bool:
        """Whether any block's penalty was learned from a response."""
        return any(one.block.learned for one in self.provenance)

    @property
    def matrices(self) -> dict[str, slice]:
        """The slice of W's columns that each matrix holds, by its name."""
        return {one.matrix.name: span for one, span in self.described() if one.matrix}

    @property
    def in_no_matrix(self) -> Positions:
        """The positions of the columns that are variables of their own."""
        runs = (np.arange(x.start, x.stop) for one, x in self.described() if not one.matrix)
        return np.concatenate([np.zeros(0, dtype=np.intp), *runs])

    def with_blocks(self, changed: Mapping[PenaltyBlock, PenaltyBlock]) -> RawControls:
        """These columns, with the blocks that are keys of `changed` replaced by its values."""
        blocks = (changed.get(one.block, one.block) for one in self.provenance)
        pairs = zip(self.provenance, blocks, strict=True)
        return RawControls(self.n, self.parts, [replace(one, block=block) for one, block in pairs])

    def evenly_penalized(self) -> RawControls:
        """These columns in the same blocks, all with the penalty 1."""
        if not self.blocks:
            return self
        return self.with_blocks({block: PenaltyBlock(block.name, 1.0) for block in self.blocks})

    def with_values(self, values: Any) -> RawControls:
        """Other rows of these columns, from their `values` (rows, q), dense or sparse.

        They keep their blocks and matrices, but a penalty that was learned is to be learned anew.
        """
        if not self.blocks:
            return RawControls(values.shape[0], [store(values)])
        parts, provenance = [], []
        for one, span in self.described():
            parts.append(store(values[:, span]))
            block = PenaltyBlock(one.block.name) if one.block.learned else one.block
            matrix = WholeMatrix(one.matrix.name, parts[-1]) if one.matrix else None
            provenance.append(Provenance(block, matrix))
        return RawControls(values.shape[0], parts, provenance)

    @cached_property
    def filled(self) -> Any:
        """A sparse mask (n, q) of the cells that were gaps and are filled, or None if none are."""
        if not any(one.gaps is not None and one.gaps.nnz for one in self.provenance):
            return None
        masks = [
            sp.csc_matrix(part.shape, dtype=bool) if one.gaps is None else one.gaps
            for part, one in zip(self.parts, self.provenance, strict=True)
        ]
        return sp.hstack(masks, format="csc")

    @property
    def sparse(self) -> bool:
        """Whether any part is sparse."""
        return any(isinstance(part, SparseStorage) for part in self.parts)

    @property
    def entries(self) -> int:
        """The number of values that are stored: all of a dense part's, and a sparse one's own."""
        return sum(
            part.array.nnz if isinstance(part, SparseStorage) else self.n * part.shape[1]
            for part in self.parts
        )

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

    def gaps(self) -> tuple[Integers, Integers]:
        """The counts of NaN by row (n,), and of NaN and of infinities by column (q, 2)."""
        return combine(part.gaps() for part in self.parts)

    def select_rows(self, rows: Positions) -> RawControls:
        """These columns on just the rows at these ascending positions."""
        parts = [part.select(rows=rows) for part in self.parts]
        each = zip(self.provenance, self.parts, parts, strict=True)
        provenance = [one.on_rows(rows, before, after) for one, before, after in each]
        return RawControls(len(rows), parts, provenance)

    def select(self, columns: Positions) -> RawControls:
        """The columns at these ascending positions."""
        parts, provenance = [], []
        for (part, span), one in zip(self, self.provenance, strict=True):
            low, high = np.searchsorted(columns, [span.start, span.stop])
            if high - low == part.shape[1]:
                parts.append(part)
                provenance.append(one)
            elif high > low:
                chosen = columns[low:high] - span.start
                parts.append(part.select(columns=chosen))
                provenance.append(one.of_columns(chosen))
        return RawControls(self.n, parts, provenance)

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
