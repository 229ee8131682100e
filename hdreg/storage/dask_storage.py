"""Penalized columns in a Dask array. Imported only when one is passed.

Every task on a chunk also returns its prints (b, 2): for each of the b chosen columns, the
fingerprint and the size that `fingerprint.Guard` compares between passes.
"""

from __future__ import annotations

import operator
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar

from hdreg.numerics.arrays import Floats, Positions
from hdreg.progress import QUIET_SECONDS
from hdreg.storage.fingerprint import NOT_FINITE, SUMMED, Guard, fingerprints, lengths, mixture
from hdreg.storage.interface import Storage, Task, compose
from hdreg.storage.local import DenseStorage, SparseStorage

# Here and not on first use: the lock on this module then keeps threads from importing it at once.
try:
    import distributed
except ImportError:
    distributed = None

_QUIET_SECONDS = QUIET_SECONDS
_REDRAW_SECONDS = 1.0
_CHUNK_CELLS = 2**24
_SINGLE_ROUNDING = 1e-4  # of a column's length, in float32


@dataclass(frozen=True)
class _Choice:
    """The rows and columns of one chunk that are in use. None takes them all."""

    rows: Positions | None
    columns: Positions | None

    def read(self, chunk: Any) -> tuple[Storage, Floats]:
        """The chosen part of a computed chunk as a local storage, and its columns' prints (b, 2).

        The prints cover all the chunk's rows, so that they agree between choices of rows.
        """
        if not sp.issparse(chunk) and hasattr(chunk, "to_scipy_sparse"):
            chunk = chunk.to_scipy_sparse()
        local: Storage
        if sp.issparse(chunk):
            matrix = sp.csc_matrix(chunk, dtype=np.float64, copy=True)
            matrix.sum_duplicates()
            local = SparseStorage(matrix).select(columns=self.columns)
            return local.select(self.rows), _sparse_prints(local.matrix())
        local = DenseStorage(_unmasked(chunk)).select(columns=self.columns)
        return local.select(self.rows), local.scan(_prints_task)[1]

    def matrix(self, chunk: Any) -> Any:
        """The chosen part of a computed chunk, as a NumPy array or a sparse matrix."""
        return self.read(chunk)[0].matrix()


def _unmasked(array: Any) -> Any:
    """A masked array as floats with NaN where it is masked, and any other array as it is."""
    if np.ma.isMA(array):
        return np.ma.filled(array.astype(float), np.nan)
    return array


def _prints_task(block: Floats) -> tuple[None, Floats]:
    """No summand, and the fingerprint and the length of each column of a dense block, (b, 2)."""
    return None, np.column_stack([fingerprints(block), lengths(block)])


def _sparse_prints(matrix: Any) -> Floats:
    """The fingerprint and the sum of absolute values of each sparse column, (b, 2).

    It overwrites the entries that are not finite, so it must be given a copy.
    """
    matrix.data[~np.isfinite(matrix.data)] = NOT_FINITE
    ones = np.ones(matrix.shape[0])
    return np.column_stack([matrix.T @ mixture(len(ones)), abs(matrix).T @ ones])


def _scan_chunk(
    chunk: Any, choice: _Choice, task: Task, *per_column: Any
) -> tuple[Any, Any, Floats]:
    """A task's summed and stacked results on the chosen part of one chunk, and the prints."""
    local, prints = choice.read(chunk)
    return *local.scan(task, *per_column), prints


def _transform_chunk(
    chunk: Any, choice: _Choice, transform: Callable[[Floats], Floats]
) -> tuple[Any, Floats, Floats]:
    """No summand, the transformed blocks of one chunk stacked as (b, size), and the prints."""
    return _scan_chunk(chunk, choice, lambda block: (None, transform(block)))


def _items(results: list[Any], position: int) -> list[Any]:
    """The entry at this position of each delayed tuple, itself delayed."""
    return [dask.delayed(operator.getitem)(result, position) for result in results]


def _total(*summands: Any) -> Any:
    """The sum of some chunks' summands, or None for a task that gives none."""
    return None if summands[0] is None else sum(summands[1:], summands[0])


def _opaque(value: Any) -> Any:
    """The value as one entry of the graph, which Dask neither searches nor sends with each task."""
    return dask.delayed(value, traverse=False, pure=False)


class _Throttled:
    """A stream to standard error that drops the redraws which would flood a log or a notebook."""

    def __init__(self) -> None:
        self._next = 0.0

    def write(self, text: str) -> None:
        """Pass the text on if it ends the progress bar, or if the last redraw is old enough."""
        if "100%" in text or text == "\n" or time.monotonic() >= self._next:
            self._next = time.monotonic() + _REDRAW_SECONDS
            sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def compute(graph: Any) -> Any:
    """The value of a delayed graph, with a progress bar once computing it has taken a while.

    It runs on the distributed client if there is one, and else on Dask's current scheduler.
    """
    client = None
    if distributed is not None:
        with suppress(ValueError):
            client = distributed.default_client()
    if client is None:
        # Every pass waits out the bar's last tick, so the ticks are short.
        bar = ProgressBar(minimum=_QUIET_SECONDS, dt=0.02, out=_Throttled())
        # Passed to this call alone: as a context, the bar would join other threads' computations.
        return graph.compute(callbacks=[*Callback.active, bar._callback])
    future = client.compute(graph)
    try:
        distributed.wait(future, timeout=_QUIET_SECONDS)
    except distributed.TimeoutError:
        distributed.progress(future, notebook=False, interval=_REDRAW_SECONDS)
    return future.result()


class DaskStorage(Storage):
    """Columns in a Dask array, rechunked so that each chunk holds every row.

    The Gram matrix is then a plain sum over chunks. Selections are applied chunk by chunk: fancy
    indexing would merge chunks and move them between workers. Each pass computes the chunks anew,
    so a Guard checks that they come out the same.
    """

    lazy = True

    def __init__(self, array: Any) -> None:
        if len(array.chunks[0]) > 1:
            width = max(1, min(max(array.chunks[1]), _CHUNK_CELLS // array.shape[0]))
            array = array.rechunk((-1, width))
        self.array = array.copy()  # assigning to the caller's array changes its graph in place
        self.shape = array.shape
        self._rows: Positions | None = None
        self._columns: Positions | None = None
        # A chunk may be the result of arithmetic in its own precision, in an order that varies.
        single = array.dtype.kind == "f" and array.dtype.itemsize < 8
        rounding = _SINGLE_ROUNDING if single else SUMMED
        self._guard = Guard(array.shape[1], "The source of the Dask array W", rounding)

    def _chunks(self) -> list[tuple[Any, Any, slice]]:
        """The chunks that hold a selected column, each as (chunk, choice, span).

        The chunk and its `_Choice` are delayed. The span says where its chosen columns stand among
        all the selected ones.
        """
        ends = np.cumsum(self.array.chunks[1]).tolist()
        starts = [0, *ends]
        rows = None if self._rows is None else _opaque(self._rows)
        in_use = []
        for chunk, start, end in zip(self.array.to_delayed().ravel(), starts, ends, strict=False):
            low, high, columns = start, end, None
            if self._columns is not None:
                low, high = np.searchsorted(self._columns, [start, end]).tolist()
                if high - low < end - start:
                    columns = self._columns[low:high] - start
            if high > low:
                in_use.append((chunk, dask.delayed(_Choice)(rows, columns), slice(low, high)))
        return in_use

    def _checked(self, graph: Any, results: list[Any]) -> Any:
        """The computed value of `graph`, after a check that no column has changed.

        `results` are the chunks' delayed (summand, rows, prints) that the graph is built on. Their
        prints are computed in the same pass, so each chunk is made once.
        """
        value, prints = compute(dask.delayed([graph, _items(results, 2)]))
        columns = slice(None) if self._columns is None else self._columns
        now, sizes = np.concatenate(prints).T
        self._guard.compare(columns, now, sizes)
        return value

    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        """The summed and the stacked results of a task that runs on all the chunks in parallel.

        The summands are added four at a time, as a tree, so that no worker has to hold them all.
        """
        shared = _opaque(task)
        results = [
            dask.delayed(_scan_chunk)(chunk, choice, shared, *(each[span] for each in per_column))
            for chunk, choice, span in self._chunks()
        ]
        sums = _items(results, 0)
        while len(sums) > 1:
            sums = [dask.delayed(_total)(*sums[i : i + 4]) for i in range(0, len(sums), 4)]
        total, rows = self._checked([sums[0], _items(results, 1)], results)
        return total, None if rows[0] is None else np.concatenate(rows)

    def select(self, rows: Positions | None = None, columns: Positions | None = None) -> Storage:
        """A storage of these ascending rows and columns, which shares the array and its guard."""
        chosen = copy(self)
        chosen.__dict__.pop("moments", None)
        chosen._rows = compose(self._rows, rows)
        chosen._columns = compose(self._columns, columns)
        chosen.shape = (
            self.shape[0] if rows is None else len(rows),
            self.shape[1] if columns is None else len(columns),
        )
        return chosen

    def triangle(self, transform: Callable[[Floats], Floats], size: int) -> Floats:
        """The triangle R (size, size) of the stacked transforms, by Dask's tall-and-skinny QR."""
        shared = _opaque(transform)
        chunks = self._chunks()
        results = [
            dask.delayed(_transform_chunk)(chunk, choice, shared) for chunk, choice, _ in chunks
        ]
        stacked = da.concatenate(
            [
                da.from_delayed(piece, (span.stop - span.start, size), float)
                for piece, (_, _, span) in zip(_items(results, 1), chunks, strict=True)
            ]
        )
        if min(stacked.chunks[0]) < 2 * size:  # tsqr reduces as a tree only over tall chunks
            stacked = stacked.rechunk((max(2 * size, *stacked.chunks[0]), -1))
        # Without fusing tasks, which would make every chunk once more for its fingerprints.
        blocks = da.linalg.tsqr(stacked)[1].to_delayed(optimize_graph=False)
        return self._checked(blocks[0, 0], results)

    def matrix(self) -> Any:
        """The selected rows and columns as a Dask array, not yet computed.

        The guard does not check it for changes.
        """
        if self._rows is None and self._columns is None:
            return self.array.copy()
        pieces = [
            da.from_delayed(
                choice.matrix(chunk), (self.shape[0], span.stop - span.start), self.array.dtype
            )
            for chunk, choice, span in self._chunks()
        ]
        return da.concatenate(pieces, axis=1)
