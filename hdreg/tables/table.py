"""Read a frame by position, in blocks, without ever changing it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.numerics.arrays import Array
from hdreg.tables.containers import as_frame, plain, sparse_to_dense
from hdreg.tables.header import Header
from hdreg.tables.rows import RowIndex
from hdreg.tables.values import NumbersAsText, is_number_type, refuse_numbers_as_text

OTHER, DENSE, SPARSE = range(3)

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

_CHUNK_CELLS = 2**21
_GATHER_CELLS = 2**26  # a larger copy waits until the fit has checked the memory
_SHARE_CELLS = 2**23  # a smaller block is always copied
# A larger block of float32 or small integers keeps its type, and is converted as it is used.
_NARROW_CELLS = 2**21


def as_slice(positions: Array) -> slice | None:
    """Consecutive positions as a slice, which selects without copying."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else None


class Table:
    """A frame, seen through a choice of rows. Named levels of its index follow its columns."""

    def __init__(
        self, frame: pd.DataFrame, rows: Array | None = None, row_index: RowIndex | None = None
    ) -> None:
        self.frame, self.rows = frame, rows
        self.row_index = RowIndex(frame.index) if row_index is None else row_index  # of all rows
        self._gathered: list[Array] = []  # some columns' positions, and one copy of them

    @classmethod
    def read(cls, data: Any) -> Table:
        frame = as_frame(data)
        return cls(frame, row_index=RowIndex.of(data, frame.index.copy(deep=True)))

    def __len__(self) -> int:
        return len(self.frame) if self.rows is None else len(self.rows)

    def only(self, rows: Array | None) -> Table:
        """The same frame through other rows, by position in the frame."""
        rows = None if rows is None or len(rows) == len(self.frame) else rows
        table = Table(self.frame, rows, self.row_index)
        table.header, table.kinds, table._levels = self.header, self.kinds, self._levels
        table._dtypes, table._pieces, table._gathered = self._dtypes, self._pieces, self._gathered
        return table

    @cached_property
    def index(self) -> pd.Index:
        labels = self.row_index.labels
        return labels if self.rows is None else labels[self.rows]

    @cached_property
    def _levels(self) -> list[int]:
        """The levels of the index that have a name which no column has."""
        named = [(k, name) for k, name in enumerate(self.frame.index.names) if name is not None]
        taken = set(map(str, self.frame.columns.tolist())) if named else set()
        return [k for k, name in named if str(name) not in taken]

    @cached_property
    def header(self) -> Header:
        columns = self.frame.columns
        levels = [str(self.frame.index.names[k]) for k in self._levels]
        if columns.inferred_type == "string" and not columns.hasnans:
            unique = columns.is_unique and len(set(levels)) == len(levels)
            return Header(columns.tolist() + levels, unique, len(levels))
        return Header([*map(str, columns.tolist()), *levels], levels=len(levels))

    @cached_property
    def _dtypes(self) -> tuple[Array, list[Any]]:
        """A code per column into a list of the distinct types."""
        runs = [
            (dtype, len(list(run))) for dtype, run in itertools.groupby(self.frame.dtypes.tolist())
        ]
        # By name, because hashing a categorical type reads all of its levels.
        distinct = {str(dtype): dtype for dtype, _ in runs}
        numbers = {name: code for code, name in enumerate(distinct)}
        codes = np.array([numbers[str(dtype)] for dtype, _ in runs], dtype=np.intp)
        return np.repeat(codes, [count for _, count in runs]), list(distinct.values())

    @cached_property
    def kinds(self) -> Array:
        codes, dtypes = self._dtypes
        kinds = np.array([_kind(dtype) for dtype in dtypes], dtype=np.int8)[codes]
        return np.append(kinds, np.full(len(self._levels), OTHER, dtype=np.int8))

    @property
    def arrow_backed(self) -> Array:
        codes, dtypes = self._dtypes
        return np.array([isinstance(dtype, pd.ArrowDtype) for dtype in dtypes], dtype=bool)[codes]

    def column(self, position: int) -> pd.Series:
        if position < self.header.width:
            values = plain(self.frame.iloc[:, position])
        else:
            level = self._levels[position - self.header.width]
            values = plain(pd.Series(self.row_index.labels.get_level_values(level)))
        return (values if self.rows is None else values.iloc[self.rows]).reset_index(drop=True)

    @contextmanager
    def quoting_every_row(self) -> Iterator[None]:
        """The cell that made a column of numbers into text may stand in a row that was dropped."""
        try:
            yield
        except NumbersAsText as error:
            if self.rows is not None and error.column in self.header:
                whole = self.only(None).column(self.header.position(error.column))
                try:
                    refuse_numbers_as_text(error.column, whole)
                except NumbersAsText as better:
                    raise better from None
            raise

    def _part(self, positions: Array) -> pd.DataFrame:
        return self.frame.iloc[:, as_slice(positions) or positions]

    @cached_property
    def _pieces(self) -> list[Any] | None:
        """Every column's array, if the frame keeps them apart, as read_csv leaves them.

        pandas' public indexing is then some twenty times slower. These names are private there.
        """
        try:
            manager = self.frame._mgr
            if manager.nblocks > max(100, self.frame.shape[1] // 10):
                blocks = [block.values for block in manager.blocks]
                places = zip(manager.blknos.tolist(), manager.blklocs.tolist(), strict=True)
                return [blocks[b][k] if blocks[b].ndim == 2 else blocks[b] for b, k in places]
        except AttributeError:
            pass
        return None

    def _arrays(self, positions: Array) -> list[Any]:
        if self._pieces is None:
            return [column.array for _, column in self._part(positions).items()]
        return [self._pieces[at] for at in positions.tolist()]

    def _types(self, positions: Array) -> list[Any]:
        codes, dtypes = self._dtypes
        return [dtypes[code] for code in np.flatnonzero(np.bincount(codes[positions]))]

    def chunks(self, positions: Array) -> Iterator[tuple[slice, Array]]:
        """Numeric columns a few at a time. The arrays may be views of the frame."""
        whole = self._from_gathered(positions)
        if whole is not None or (whole := self.shared(positions)) is not None:
            yield slice(0, len(positions)), whole
            return
        width = max(1, _CHUNK_CELLS // max(len(self.frame), 1))
        for start in range(0, len(positions), width):
            some = positions[start : start + width]
            types = self._types(some)
            common = np.float64 if len(types) > 1 else None
            if not all(isinstance(dtype, np.dtype) for dtype in types):
                values = self._part(some).to_numpy(dtype=np.float64, na_value=np.nan)
            elif self._pieces is not None:
                values = np.array(self._arrays(some), dtype=common).T
            else:
                values = self._part(some).to_numpy(dtype=common)
            yield (
                slice(start, start + len(some)),
                values if self.rows is None else values[self.rows],
            )

    def _kept_apart(self, positions: Array) -> bool:
        plain = all(isinstance(dtype, np.dtype) for dtype in self._types(positions))
        return self._pieces is not None and self.rows is None and plain

    def gather(self, positions: Array) -> None:
        """Copy these ascending columns now if they are kept apart, as reading those is slow."""
        worth = 0 < len(positions) * len(self) <= _GATHER_CELLS and self._kept_apart(positions)
        if worth and self.block_type(positions) == np.float64 and not self._gathered:
            self._gathered += positions, _joined(self._arrays(positions), len(self), np.float64)

    def _from_gathered(self, positions: Array) -> Array | None:
        """A run of most of the gathered columns. A few would keep all the others alive."""
        if not self._gathered or self.rows is not None:
            return None
        known, block = self._gathered
        if 2 * len(positions) <= len(known):
            return None
        start = int(np.searchsorted(known, positions[0]))
        run = slice(start, start + len(positions))
        return block[:, run] if np.array_equal(known[run], positions) else None

    def shared(self, positions: Array) -> Array | None:
        """A large block as a view, where pandas will copy it before the frame is next changed.

        That holds only while some frame refers to it, which the Snapshot sees to.
        """
        large = len(self) * len(positions) >= _SHARE_CELLS
        if not (COPY_ON_WRITE and large and self.rows is None and (run := as_slice(positions))):
            return None
        types = self._types(positions)
        if self._pieces is not None or len(types) > 1 or not isinstance(types[0], np.dtype):
            return None
        # Without the names, whose slicing would cost more than everything else here.
        part = self.frame.set_axis(range(self.frame.shape[1]), axis=1).iloc[:, run]
        # pandas hands out views read-only; a writable row shows that the block is in pieces.
        return None if part.iloc[:1].to_numpy().flags.writeable else part.to_numpy()

    def block_type(self, positions: Array) -> np.dtype[Any]:
        types = self._types(positions)
        large = len(self) * len(positions) > _NARROW_CELLS
        narrow = large and len(types) == 1 and isinstance(types[0], np.dtype)
        return types[0] if narrow and types[0].itemsize < 8 else np.dtype(np.float64)

    def dense(self, positions: Array, dtype: Any = np.float64) -> Array:
        if (gathered := self._from_gathered(positions)) is not None:
            return gathered.astype(dtype, copy=False)
        if self._kept_apart(positions):
            return _joined(self._arrays(positions), len(self), dtype)
        block = np.empty((len(self), 0))
        for columns, values in self.chunks(positions):
            if columns.start == 0:  # follow the frame's layout: a transposing copy is slow
                by_row = values.strides[1] < values.strides[0] and len(positions) > len(self)
                block = np.empty((len(self), len(positions)), dtype, "C" if by_row else "F")
            _copy(block[:, columns], values)
        return block

    def sparse(self, positions: Array) -> Any:
        rows, entries = [], []
        for array in self._arrays(positions):
            if array.fill_value is not pd.NA and array.fill_value == 0:
                rows.append(array.sp_index.indices)
                entries.append(array.sp_values)
            else:
                values = np.asarray(sparse_to_dense(array), dtype=np.float64)
                rows.append(np.flatnonzero(values))
                entries.append(values[rows[-1]])
        starts = np.cumsum([0, *map(len, rows)])
        contents = (np.concatenate(entries, dtype=np.float64), np.concatenate(rows), starts)
        matrix = sp.csc_matrix(contents, shape=(len(self.frame), len(positions)))
        return matrix if self.rows is None else matrix[self.rows]

    def positions(self, names: Sequence[str]) -> Array:
        found = np.fromiter(map(self.header.position, names), np.intp, len(names))
        self.header.require_unique(found)
        return found


def _joined(columns: list[Array], n: int, dtype: Any) -> Array:
    """Columns side by side, copied once. Two threads share the work, as in `_copy`."""
    flat = np.empty(n * len(columns), dtype)
    half = len(columns) // 2

    def join(start: int, stop: int) -> None:
        if stop > start:
            np.concatenate(columns[start:stop], out=flat[n * start : n * stop], casting="unsafe")

    with ThreadPoolExecutor(1) as helper:
        other = helper.submit(join, half, len(columns))
        join(0, half)
        other.result()
    return flat.reshape(len(columns), n).T


def _copy(target: Array, values: Array) -> None:
    """Filling fresh memory is bound by page faults, which two threads take twice as fast."""
    if target.base is None or target.base.size < 8 * _CHUNK_CELLS:
        target[:] = values
        return
    half = target.shape[1] // 2
    with ThreadPoolExecutor(1) as helper:
        other = helper.submit(np.copyto, target[:, half:], values[:, half:])
        target[:, :half] = values[:, :half]
        other.result()


def _kind(dtype: Any) -> int:
    if isinstance(dtype, pd.SparseDtype):
        return SPARSE if dtype.subtype.kind in "biuf" else OTHER
    return DENSE if is_number_type(dtype) else OTHER
