"""Penalized columns in a Dask array. Imported only when one is passed."""

from __future__ import annotations

import operator
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.diagnostics import ProgressBar

from hdreg.linalg.blas import Array
from hdreg.linalg.storage import DenseStorage, SparseStorage, Storage, Task

_QUIET_SECONDS = 3.0  # a pass shorter than this shows no progress bar
_REDRAW_SECONDS = 1.0
_CHUNK_CELLS = 2**24


def _local(chunk: Any) -> Storage:
    if sp.issparse(chunk):
        return SparseStorage(sp.csc_matrix(chunk, dtype=np.float64))
    return DenseStorage(np.ma.filled(chunk.astype(float), np.nan) if np.ma.isMA(chunk) else chunk)


def _scan_chunk(chunk: Any, task: Task, *per_column: Any) -> tuple[Any, Any]:
    return _local(chunk).scan(task, *per_column)


def _transform_chunk(chunk: Any, transform: Callable[[Array], Array]) -> Array:
    return _local(chunk).scan(lambda block: (None, transform(block)))[1]


def _total(*summands: Any) -> Any:
    return None if summands[0] is None else sum(summands[1:], summands[0])


def _opaque(value: Any) -> Any:
    """One graph entry for a value, so that it is neither searched nor sent with every task."""
    return dask.delayed(value, traverse=False, pure=False)


class _Throttled:
    """Standard error, less the redraws that would flood a log or a notebook."""

    def __init__(self) -> None:
        self._next = 0.0

    def write(self, text: str) -> None:
        if "100%" in text or text == "\n" or time.monotonic() >= self._next:
            self._next = time.monotonic() + _REDRAW_SECONDS
            sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def _compute(graph: Any) -> Any:
    """Compute on the current scheduler, with a progress bar once it has taken a while."""
    client = None
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            client = distributed.default_client()
    if distributed is None or client is None:
        # Every pass waits out the bar's last tick, so the ticks are short.
        with ProgressBar(minimum=_QUIET_SECONDS, dt=0.02, out=_Throttled()):
            return graph.compute()
    future = client.compute(graph)
    try:
        distributed.wait(future, timeout=_QUIET_SECONDS)
    except distributed.TimeoutError:
        distributed.progress(future, notebook=False, interval=_REDRAW_SECONDS)
    return future.result()


class DaskStorage(Storage):
    """Each chunk holds every row, so that the Gram matrix is a plain sum over chunks."""

    lazy = True

    def __init__(self, array: Any) -> None:
        if len(array.chunks[0]) > 1:
            width = max(1, min(max(array.chunks[1]), _CHUNK_CELLS // array.shape[0]))
            array = array.rechunk((-1, width))
        self.array = array
        self.shape = array.shape

    def _chunks(self) -> list[tuple[Any, slice]]:
        ends = np.cumsum(self.array.chunks[1]).tolist()
        chunks = zip(self.array.to_delayed().ravel(), [0, *ends], ends, strict=False)
        return [(chunk, slice(start, end)) for chunk, start, end in chunks if end > start]

    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        shared = _opaque(task)
        results = [
            dask.delayed(_scan_chunk)(chunk, shared, *(values[columns] for values in per_column))
            for chunk, columns in self._chunks()
        ]
        sums = [dask.delayed(operator.getitem)(result, 0) for result in results]
        while len(sums) > 1:
            sums = [dask.delayed(_total)(*sums[i : i + 4]) for i in range(0, len(sums), 4)]
        rows = [dask.delayed(operator.getitem)(result, 1) for result in results]
        total, rows = _compute(dask.delayed([sums[0], rows]))
        return total, None if rows[0] is None else np.concatenate(rows)

    def select(self, rows: Array | None = None, columns: Array | None = None) -> Storage:
        array = self.array
        if columns is not None:
            # Chunk by chunk: fancy indexing would merge chunks and move them between workers.
            pieces = []
            for chunk, span in self._chunks():
                low, high = np.searchsorted(columns, [span.start, span.stop])
                if high > low:
                    piece = chunk[:, columns[low:high] - span.start]
                    pieces.append(da.from_delayed(piece, (self.shape[0], high - low), array.dtype))
            array = da.concatenate(pieces, axis=1)
        return DaskStorage(array if rows is None else array[rows])

    def triangle(self, transform: Callable[[Array], Array], size: int) -> Array:
        shared = _opaque(transform)
        pieces = [
            da.from_delayed(
                dask.delayed(_transform_chunk)(chunk, shared), (span.stop - span.start, size), float
            )
            for chunk, span in self._chunks()
        ]
        stacked = da.concatenate(pieces)
        if min(stacked.chunks[0]) < 2 * size:  # tsqr reduces as a tree only over tall chunks
            stacked = stacked.rechunk((max(2 * size, *stacked.chunks[0]), -1))
        return _compute(da.linalg.tsqr(stacked)[1])

    def matrix(self) -> Any:
        return self.array
