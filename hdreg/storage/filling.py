"""Find the gaps in a storage's columns, and fill each with its column's mean."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats, Integers, Positions
from hdreg.storage.interface import MEAN, Storage
from hdreg.storage.raw_controls import is_dask, store


def unfinite_columns(part: Storage) -> Positions:
    """The positions of the columns that may hold NaN or infinity, as their moments show."""
    return np.flatnonzero(~np.isfinite(part.moments[:, MEAN]))


def _observed_task(block: Floats) -> tuple[None, Floats]:
    """No summand, and the sum (b,) of each column's observed values."""
    return None, np.nansum(block, axis=0)


def _mask_task(block: Floats) -> tuple[None, Array]:
    """No summand, and a row of packed bits for each column, set where it has a gap."""
    return None, np.packbits(np.isnan(block).T, axis=1)


class StorageGaps(NamedTuple):
    """Where a storage (n, k) has gaps, and the means of its columns without them."""

    mask: Any  # sparse (n, k) with compressed columns, or None if there is no gap
    counts: Integers  # (k,)
    means: Floats  # (k,); 0 for a column of gaps alone

    @classmethod
    def of(cls, part: Storage) -> StorageGaps:
        """The gaps of a storage. Only the columns that have any are read again."""
        n, width = part.shape
        means, counts = part.moments[:, MEAN].copy(), np.zeros(width, dtype=np.intp)
        gapped = unfinite_columns(part)
        if not len(gapped):
            return cls(None, counts, means)
        chosen = part.select(columns=gapped)
        rows = [np.flatnonzero(np.unpackbits(bits, count=n)) for bits in chosen.scan(_mask_task)[1]]
        counts[gapped] = list(map(len, rows))
        means[gapped] = chosen.scan(_observed_task)[1] / np.maximum(n - counts[gapped], 1)
        contents = np.ones(counts.sum(), bool), np.concatenate(rows), np.append(0, counts.cumsum())
        return cls(sp.csc_matrix(contents, shape=part.shape), counts, means)


def filled(part: Storage, means: Floats) -> Storage:
    """A storage of the same kind with these `means` (k,) in its gaps; without gaps, the part."""
    if not len(unfinite_columns(part)):
        return part
    matrix = part.matrix()
    if is_dask(matrix):
        return store(matrix.map_blocks(_filled_chunk, means=means, dtype=float))
    if not sp.issparse(matrix):
        what = f"Filling the gaps in {matrix.shape[0]:,} x {matrix.shape[1]:,} values"
        require_memory(9.0 * matrix.size, what, "Pass them as a Dask array, or fill them first.")
    return store(_filled(matrix, means))


def _filled(matrix: Any, means: Floats) -> Any:
    """A float64 copy of a dense or sparse matrix (n, k), with the `means` (k,) for its NaN."""
    if not sp.issparse(matrix):
        matrix = np.ma.filled(matrix.astype(np.float64, subok=np.ma.isMA(matrix)), np.nan)
        np.copyto(matrix, means, where=np.isnan(matrix))
        return matrix
    matrix = sp.csc_matrix(matrix, dtype=np.float64, copy=True)
    of_entries = np.repeat(means, np.diff(matrix.indptr))
    np.copyto(matrix.data, of_entries, where=np.isnan(matrix.data))
    return matrix


def _filled_chunk(chunk: Any, means: Floats, block_info: Any = None) -> Any:
    """One chunk of a Dask array, filled with the means of its own columns."""
    start, stop = block_info[0]["array-location"][1]
    if hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.to_scipy_sparse()
    return _filled(chunk, means[start:stop])


def with_added(part: Storage, changes: Any) -> Storage:
    """A storage of the same kind with the sparse `changes` (n, k) added to a copy of its values."""
    matrix = part.matrix()
    if is_dask(matrix):
        return store(matrix.map_blocks(_chunk_with_added, changes=changes, dtype=float))
    return store(_with_added(matrix, changes))


def _with_added(matrix: Any, changes: Any) -> Any:
    """The sum of a dense or sparse matrix and the sparse `changes`, stored as the first is."""
    return matrix + changes if sp.issparse(matrix) else np.asarray(matrix + changes)


def _chunk_with_added(chunk: Any, changes: Any, block_info: Any = None) -> Any:
    """One chunk of a Dask array, plus its own part of the `changes`."""
    rows, columns = (slice(*ends) for ends in block_info[0]["array-location"])
    return _with_added(chunk, changes[rows, columns])
