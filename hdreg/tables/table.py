"""Read a frame by position, in blocks, without ever changing it.

Throughout, `positions` (k,) are positions of columns in the header, and n counts the table's chosen
rows. A frame may have 100,000 columns, so numeric ones are read many at a time.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from hdreg.numerics.arrays import Array, Floats, Integers, Mask, Positions
from hdreg.numerics.threads import copy_into, in_halves
from hdreg.tables.containers import as_frame, plain_column, sparse_to_dense
from hdreg.tables.header import Header
from hdreg.tables.rows import RowIndex
from hdreg.tables.values import NumbersAsText, is_number_type, refuse_numbers_as_text

# The kinds of column. DENSE and SPARSE ones have a numeric type; OTHER ones are read one by one.
OTHER, DENSE, SPARSE = range(3)

# Whether pandas copies shared data before it writes to it, so that a view keeps its values.
COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

_CHUNK_CELLS = 2**21  # about this many are read at a time
_GATHER_CELLS = 2**26  # a larger copy waits until the fit has checked the memory
_SHARE_CELLS = 2**23  # a smaller block is always copied
# A larger block of float32 or small integers keeps its type, and is converted as it is used.
_NARROW_CELLS = 2**21


def as_slice(positions: Positions) -> slice | None:
    """The slice for consecutive ascending positions, and None for any others, or for none.

    A slice selects without copying.
    """
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return None


class Table:
    """A frame, seen through a choice of rows.

    `rows` has the ascending positions of the chosen rows in `frame`, or is None for all of them.
    The named levels of the index count as further columns, after the frame's own.
    """

    def __init__(
        self, frame: pd.DataFrame, rows: Positions | None = None, row_index: RowIndex | None = None
    ) -> None:
        self.frame = frame
        self.rows = rows
        self.row_index = RowIndex(frame.index) if row_index is None else row_index  # of all rows
        # Empty, or [positions, block] after `gather`. All tables from `only` share this one list.
        self._gathered: list[Array] = []

    @classmethod
    def read(cls, data: Any) -> Table:
        """The user's data, of any library, as a table of all its rows. Its index is copied."""
        frame = as_frame(data)
        return cls(frame, row_index=RowIndex.of(data, frame.index.copy(deep=True)))

    def __len__(self) -> int:
        return len(self.frame) if self.rows is None else len(self.rows)

    def only(self, rows: Positions | None) -> Table:
        """A table that reads this frame through other rows, or through all of them for None.

        `rows` are ascending positions in the whole frame, not among this table's rows. What is
        known of the columns is shared, not worked out again.
        """
        if rows is not None and len(rows) == len(self.frame):
            rows = None
        table = Table(self.frame, rows, self.row_index)
        table.header = self.header
        table.kinds = self.kinds
        table._index_levels = self._index_levels
        table._dtypes = self._dtypes
        table._separate_arrays = self._separate_arrays
        table._gathered = self._gathered
        return table

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the chosen rows."""
        labels = self.row_index.labels
        return labels if self.rows is None else labels[self.rows]

    @cached_property
    def _index_levels(self) -> list[int]:
        """The numbers of the index's levels that have a name, and one that no column has."""
        named = [(k, name) for k, name in enumerate(self.frame.index.names) if name is not None]
        taken = set(map(str, self.frame.columns.tolist())) if named else set()
        return [k for k, name in named if str(name) not in taken]

    @cached_property
    def header(self) -> Header:
        """The names of the columns as text, followed by those of the index's levels."""
        columns = self.frame.columns
        levels = [str(self.frame.index.names[k]) for k in self._index_levels]
        if columns.inferred_type == "string" and not columns.hasnans:
            unique = columns.is_unique and len(set(levels)) == len(levels)
            return Header(columns.tolist() + levels, unique, len(levels))
        return Header([*map(str, columns.tolist()), *levels], levels=len(levels))

    @cached_property
    def _dtypes(self) -> tuple[Integers, list[Any]]:
        """A code for each of the frame's columns, and the distinct types that the codes index.

        Neighbouring columns mostly share a type, so the work is done once for each run of them.
        """
        runs = [
            (dtype, len(list(run))) for dtype, run in itertools.groupby(self.frame.dtypes.tolist())
        ]
        # By name, because hashing a categorical type reads all of its levels.
        distinct = {str(dtype): dtype for dtype, _ in runs}
        numbers = {name: code for code, name in enumerate(distinct)}
        codes = np.array([numbers[str(dtype)] for dtype, _ in runs], dtype=np.intp)
        return np.repeat(codes, [count for _, count in runs]), list(distinct.values())

    @cached_property
    def kinds(self) -> Integers:
        """The kind of each name in the header: DENSE, SPARSE or OTHER. Index levels are OTHER."""
        codes, dtypes = self._dtypes
        kinds = np.array([_kind(dtype) for dtype in dtypes], dtype=np.int8)[codes]
        return np.append(kinds, np.full(len(self._index_levels), OTHER, dtype=np.int8))

    @property
    def arrow_backed(self) -> Mask:
        """Which of the frame's columns are held in Arrow arrays."""
        codes, dtypes = self._dtypes
        return np.array([isinstance(dtype, pd.ArrowDtype) for dtype in dtypes], dtype=bool)[codes]

    def column(self, position: int) -> pd.Series:
        """One column or level of the index, on the chosen rows and indexed 0, ..., n - 1."""
        if position < self.header.width:
            values = plain_column(self.frame.iloc[:, position])
        else:
            level = self._index_levels[position - self.header.width]
            values = plain_column(pd.Series(self.row_index.labels.get_level_values(level)))
        if self.rows is not None:
            values = values.iloc[self.rows]
        return values.reset_index(drop=True)

    @contextmanager
    def quoting_every_row(self) -> Iterator[None]:
        """A context in which a NumbersAsText error takes its example from all the frame's rows.

        The cell that made a column of numbers into text, such as "n/a", may stand in a row that was
        dropped. So the check is run again on the whole column, and its error replaces the first.
        """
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

    def _subframe(self, positions: Positions) -> pd.DataFrame:
        """The frame's columns at these positions, on all its rows."""
        return self.frame.iloc[:, as_slice(positions) or positions]

    @cached_property
    def _separate_arrays(self) -> list[Any] | None:
        """Every column's own array, if the frame keeps them apart as read_csv does, and else None.

        pandas' public indexing is then some twenty times slower. The names read here are private to
        pandas, so the result is None too if they are gone.
        """
        try:
            manager = self.frame._mgr
            if manager.nblocks > max(100, self.frame.shape[1] // 10):
                blocks = [block.values for block in manager.blocks]
                # Each column is row k of pandas' block b, or the whole of a one-dimensional block.
                places = zip(manager.blknos.tolist(), manager.blklocs.tolist(), strict=True)
                return [blocks[b][k] if blocks[b].ndim == 2 else blocks[b] for b, k in places]
        except AttributeError:
            pass
        return None

    def _arrays(self, positions: Positions) -> list[Any]:
        """The NumPy or pandas array behind each of these columns, on all the frame's rows."""
        if self._separate_arrays is None:
            return [column.array for _, column in self._subframe(positions).items()]
        return [self._separate_arrays[position] for position in positions.tolist()]

    def _distinct_types(self, positions: Positions) -> list[Any]:
        """The types that occur among these columns, each once."""
        codes, dtypes = self._dtypes
        return [dtypes[code] for code in np.flatnonzero(np.bincount(codes[positions]))]

    def chunks(self, positions: Positions) -> Iterator[tuple[slice, Array]]:
        """The DENSE columns a few at a time, as pairs of a slice of `positions` and its values.

        The values (n, width) may be views of the frame. They keep the columns' NumPy type if all
        have the same one, and are otherwise float64, with NaN for what is missing.
        """
        whole = self._from_gathered(positions)
        if whole is None:
            whole = self.shared(positions)
        if whole is not None:
            yield slice(0, len(positions)), whole
            return
        width = max(1, _CHUNK_CELLS // max(len(self.frame), 1))
        for start in range(0, len(positions), width):
            chunk = positions[start : start + width]
            types = self._distinct_types(chunk)
            common_type = np.float64 if len(types) > 1 else None
            if not all(isinstance(dtype, np.dtype) for dtype in types):
                values = self._subframe(chunk).to_numpy(dtype=np.float64, na_value=np.nan)
            elif self._separate_arrays is not None:
                values = np.array(self._arrays(chunk), dtype=common_type).T
            else:
                values = self._subframe(chunk).to_numpy(dtype=common_type)
            span = slice(start, start + len(chunk))
            yield span, values if self.rows is None else values[self.rows]

    def _can_join(self, positions: Positions) -> bool:
        """Whether `_joined` can copy these columns: separate NumPy arrays, with all rows chosen."""
        numpy_types = all(isinstance(dtype, np.dtype) for dtype in self._distinct_types(positions))
        return self._separate_arrays is not None and self.rows is None and numpy_types

    def gather(self, positions: Positions) -> None:
        """Copy these ascending columns into one float64 block, if the frame keeps them apart.

        Reading such columns is slow, so the search for missing values and the building of W share
        this one copy. It is made at most once, and not if it would be very large, or if the
        columns would keep a narrower type.
        """
        fits = 0 < len(positions) * len(self) <= _GATHER_CELLS
        if not (fits and self._can_join(positions)):
            return
        if self.block_type(positions) == np.float64 and not self._gathered:
            block = _joined(self._arrays(positions), len(self), np.float64)
            self._gathered.extend([positions, block])

    def _from_gathered(self, positions: Positions) -> Floats | None:
        """These columns (n, k) as a view of the block from `gather`, or None if it cannot serve.

        They must be a run of more than half of its columns, on all the rows. A view of a few would
        keep all the others alive.
        """
        if not self._gathered or self.rows is not None:
            return None
        gathered, block = self._gathered
        if 2 * len(positions) <= len(gathered):
            return None
        start = int(np.searchsorted(gathered, positions[0]))
        run = slice(start, start + len(positions))
        return block[:, run] if np.array_equal(gathered[run], positions) else None

    def shared(self, positions: Positions) -> Array | None:
        """These columns (n, k) as a read-only view of the frame, or None if they must be copied.

        They must have `_SHARE_CELLS` cells or more, and be consecutive, of one NumPy type in one of
        pandas' blocks, and on all the rows. A frame that keeps most columns apart gives no view,
        nor does pandas before version 3. The view is safe because pandas 3 copies before the frame
        is next changed. It does so only while another frame refers to the data, which the Snapshot
        sees to.
        """
        large = len(self) * len(positions) >= _SHARE_CELLS
        if not (COPY_ON_WRITE and large and self.rows is None):
            return None
        run = as_slice(positions)
        if run is None:
            return None
        types = self._distinct_types(positions)
        one_numpy_type = len(types) == 1 and isinstance(types[0], np.dtype)
        if self._separate_arrays is not None or not one_numpy_type:
            return None
        # Without the names, whose slicing would cost more than everything else here.
        part = self.frame.set_axis(range(self.frame.shape[1]), axis=1).iloc[:, run]
        # pandas hands out views read-only; a writable row shows that the block is in pieces.
        if part.iloc[:1].to_numpy().flags.writeable:
            return None
        return part.to_numpy()

    def block_type(self, positions: Positions) -> np.dtype[Any]:
        """The type in which to hold these columns: float64, or their own narrower one.

        A block of more than `_NARROW_CELLS` cells and a single NumPy type, such as float32 or int8,
        keeps that type to save memory.
        """
        types = self._distinct_types(positions)
        large = len(self) * len(positions) > _NARROW_CELLS
        one_numpy_type = len(types) == 1 and isinstance(types[0], np.dtype)
        if large and one_numpy_type and types[0].itemsize < 8:
            return types[0]
        return np.dtype(np.float64)

    def dense(self, positions: Positions, dtype: DTypeLike = np.float64) -> Array:
        """The values (n, k) of these DENSE columns in `dtype`, sharing no memory with the frame."""
        if (gathered := self._from_gathered(positions)) is not None:
            return gathered.astype(dtype, copy=False)
        if self._can_join(positions):
            return _joined(self._arrays(positions), len(self), dtype)
        block = np.empty((len(self), 0))
        for columns, values in self.chunks(positions):
            if columns.start == 0:  # follow the frame's layout: a transposing copy is slow
                by_row = values.strides[1] < values.strides[0] and len(positions) > len(self)
                block = np.empty((len(self), len(positions)), dtype, "C" if by_row else "F")
            copy_into(block[:, columns], values)
        return block

    def sparse(self, positions: Positions) -> sp.csc_matrix:
        """The values (n, k) of these SPARSE columns, as a float64 matrix with compressed columns.

        A column whose fill value is not 0 is written out first, so that a fill of NaN is stored.
        """
        rows, entries = [], []
        for array in self._arrays(positions):
            if array.fill_value is not pd.NA and array.fill_value == 0:
                rows.append(array.sp_index.indices)
                entries.append(array.sp_values)
            else:
                values = np.asarray(sparse_to_dense(array), dtype=np.float64)
                nonzero = np.flatnonzero(values)
                rows.append(nonzero)
                entries.append(values[nonzero])
        column_starts = np.cumsum([0, *map(len, rows)])
        contents = (np.concatenate(entries, dtype=np.float64), np.concatenate(rows), column_starts)
        matrix = sp.csc_matrix(contents, shape=(len(self.frame), len(positions)))
        return matrix if self.rows is None else matrix[self.rows]

    def positions(self, names: Sequence[str]) -> NDArray[np.intp]:
        """The positions of the columns with these names. Raises if one is absent or not unique."""
        positions = np.fromiter(map(self.header.position, names), np.intp, len(names))
        self.header.require_unique(positions)
        return positions


def _joined(columns: list[Array], n: int, dtype: DTypeLike) -> Array:
    """The k `columns` (n,) side by side, as a new array (n, k) of `dtype` in Fortran order.

    Each value is copied once.
    """
    flat = np.empty(n * len(columns), dtype)

    def join(run: slice) -> None:
        """Write a run of the columns end to end into their place in `flat`."""
        if run.stop > run.start:
            np.concatenate(columns[run], out=flat[n * run.start : n * run.stop], casting="unsafe")

    in_halves(join, len(columns), flat.size)
    return flat.reshape(len(columns), n).T


def _kind(dtype: Any) -> int:
    """The kind of a column of this type: DENSE or SPARSE for numbers and booleans, else OTHER."""
    if isinstance(dtype, pd.SparseDtype):
        return SPARSE if dtype.subtype.kind in "biuf" else OTHER
    return DENSE if is_number_type(dtype) else OTHER
