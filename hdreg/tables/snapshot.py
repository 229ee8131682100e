"""The frame as it was at the fit, for ovb() and for naming a cluster afterwards.

See docs/scale.md, "What is copied".
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.tables.list_columns import checksum, holds_lists
from hdreg.tables.table import COPY_ON_WRITE, DENSE, Table

_COPY_CELLS = 2**22  # copy-on-write protects a larger remainder without doubling it
_COPY_COLUMNS = 5000  # and pandas is slow to copy this many, if each is a block of its own


class Watch(Protocol):
    """A guard that raises when a block of columns is not what it was the first time.

    `storage.fingerprint.Guard` is one, but this package may not import it.
    """

    def check(self, columns: slice, block: Floats) -> None:
        """Record the values (n, k) of these columns the first time, and compare them later."""


class Snapshot:
    """All the columns of a frame as they were at the fit, held with as little copying as is safe.

    Each column is held in one of three ways:

    - Large blocks that went into W are shared with it, so that the data is held once.
    - Other numeric columns stay in place, if they are large and pandas copies before it writes, or
      if Arrow holds them. A NumPy array under the frame can still be changed directly, so they are
      watched.
    - All other columns are copied. The lists in their cells are not, and are watched.
    """

    def __init__(
        self,
        table: Table,
        blocks: list[tuple[Positions, Array]],
        block_checks: Sequence[Callable[[], None]],
        watch: Callable[[int], Watch],
    ) -> None:
        """Keep the frame of `table`, whose chosen rows are the fitted ones.

        `blocks` pairs the positions (k,) of columns in the frame with their values (n, k) in W.
        Each of `block_checks` raises if a part of W has changed. `watch(k)` makes a guard for k
        columns.
        """
        frame = table.frame
        self._row_index = table.row_index
        self._unread = table.header.unread
        self._block_checks = block_checks
        self._rows = np.arange(len(frame)) if table.rows is None else table.rows
        is_dropped = np.ones(len(frame), dtype=bool)
        is_dropped[self._rows] = False
        self._dropped = np.flatnonzero(is_dropped)
        # W has only the fitted rows, so each block's dropped rows are copied beside it.
        dropped = table.only(self._dropped)
        self._blocks = [
            (positions, block, dropped.dense(positions) if len(self._dropped) else None)
            for positions, block in blocks
        ]
        self._names = table.header.names[: frame.shape[1]]
        in_no_block = np.ones(frame.shape[1], dtype=bool)
        for positions, _ in blocks:
            in_no_block[positions] = False
        others = np.flatnonzero(in_no_block)
        in_place = _stays_in_place(table, others)
        self._other_positions = np.concatenate([others[in_place], others[~in_place]])
        self._watched = _columns_at(frame, others[in_place]).copy(deep=False)
        self._copied = _columns_at(frame, others[~in_place]).copy()
        self._watch = watch(self._watched.shape[1])
        self._check_watched()
        objects = (k for k, dtype in enumerate(self._copied.dtypes) if dtype == np.dtype(object))
        self._checksums = {
            k: checksum(self._copied.iloc[:, k])
            for k in objects
            if holds_lists(self._copied.iloc[:, k])
        }
        # While this lives, pandas copies before it writes to memory that a block is a view of.
        viewed = any(not block.flags.writeable for _, block in blocks)
        self._reference = frame.copy(deep=False) if viewed else None

    def _check_watched(self) -> None:
        """Raise if a column that stayed in place has changed. The first call only records them."""
        if width := self._watched.shape[1]:
            for span, values in Table(self._watched).chunks(np.arange(width)):
                self._watch.check(span, np.asarray(values, dtype=np.float64))

    def _check_lists(self, names: Collection[str] | None) -> None:
        """Raise if the lists in a column have changed, among those with these `names` or all."""
        for position, before in self._checksums.items():
            column = self._copied.iloc[:, position]
            if (names is None or str(column.name) in names) and checksum(column) != before:
                raise DataError(
                    f"The lists in {str(column.name)!r} have changed since the fit. Fit again."
                )

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, without the reference to the frame, which a copy does not need."""
        return {**self.__dict__, "_reference": None}

    def table(self, names: Collection[str] | None = None) -> Table:
        """The frame put together again, in its original order, as a table of the fitted rows.

        It has only the columns with these `names`, if they are given. The dropped rows are still in
        its frame, as lags need them. Raises DataError if data that was not copied has changed since
        the fit.
        """
        self._check_watched()
        self._check_lists(names)
        for check in self._block_checks:
            check()
        wanted = np.array([names is None or name in names for name in self._names], dtype=bool)
        frames = [part.reset_index(drop=True) for part in (self._watched, self._copied)]
        positions = [self._other_positions]
        for columns, block, dropped in self._blocks:
            needed = slice(None) if names is None else wanted[columns]
            values = block[:, needed]
            if dropped is not None:
                row_order = np.argsort(np.concatenate([self._rows, self._dropped]))
                values = np.concatenate([values, dropped[:, needed]])[row_order]
            frames.append(pd.DataFrame(values, copy=False))
            positions.append(columns[needed])
        held = np.concatenate(positions)
        column_order = np.argsort(held)
        column_order = column_order[wanted[held[column_order]]]
        frame = pd.concat(frames, axis=1).iloc[:, column_order]
        frame.index = self._row_index.labels
        frame.columns = pd.Index(self._names, dtype=object)[wanted]
        table = Table(frame, row_index=self._row_index)
        table.header.unread = self._unread
        return table.only(self._rows)


def _stays_in_place(table: Table, positions: Positions) -> Mask:
    """Which of the columns at these positions are watched where they lie, and not copied."""
    n_cells = len(positions) * len(table.frame)
    small = n_cells < _COPY_CELLS and len(positions) < _COPY_COLUMNS
    numeric = table.kinds[positions] == DENSE
    if COPY_ON_WRITE and not small:
        return numeric
    # Copying an Arrow array shares its buffer, which may be a NumPy array's.
    return numeric & table.arrow_backed[positions]


def _columns_at(frame: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    """The columns at these ascending positions: the frame itself, if they are all of them."""
    return frame if len(positions) == frame.shape[1] else frame.iloc[:, positions]
