"""The frame as it was at the fit, for ovb() and for naming a cluster afterwards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hdreg.numerics.arrays import Array
from hdreg.tables.table import COPY_ON_WRITE, DENSE, Table

_COPY_CELLS = 2**22  # copy-on-write protects a larger remainder without doubling it
_COPY_COLUMNS = 5000  # and pandas is slow to copy this many, if each is a block of its own


class Watch(Protocol):
    """Raises when a block of columns is not what it was the first time."""

    def check(self, columns: slice, block: Array) -> None: ...


class Snapshot:
    """Large blocks that went into W are shared with it, so that the data is held once.

    pandas copies before it writes, but a NumPy array under the frame can still be changed
    directly. Whatever is not copied here is therefore watched.
    """

    def __init__(
        self,
        table: Table,
        blocks: list[tuple[Array, Array]],
        block_checks: Sequence[Callable[[], None]],
        watch: Callable[[int], Watch],
    ) -> None:
        """`blocks` pairs positions in the frame with their values on the table's rows."""
        frame, self._row_index, self._block_checks = table.frame, table.row_index, block_checks
        self._rows = np.arange(len(frame)) if table.rows is None else table.rows
        self._dropped = np.setdiff1d(np.arange(len(frame)), self._rows, assume_unique=True)
        dropped = table.only(self._dropped)
        self._blocks = [
            (positions, block, dropped.dense(positions) if len(self._dropped) else None)
            for positions, block in blocks
        ]
        self._names = table.header.names[: frame.shape[1]]
        elsewhere = np.ones(frame.shape[1], dtype=bool)
        for positions, _ in blocks:
            elsewhere[positions] = False
        self._others = np.flatnonzero(elsewhere)
        self._rest, self._copied = self._remainder(table, bool(blocks))
        self._watch = watch(self._rest.shape[1])
        self._read_watched()
        # While this lives, pandas copies before it writes to memory that a block is a view of.
        viewed = any(not block.flags.writeable for _, block in blocks)
        self._reference = frame.copy(deep=False) if viewed else None

    def _remainder(self, table: Table, some: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The other columns: those that stay in place, and copies of the rest."""
        others, frame = self._others, table.frame
        small = len(others) * len(frame) < _COPY_CELLS and len(others) < _COPY_COLUMNS
        numeric = table.kinds[others] == DENSE
        # Copying an Arrow array shares its buffer, which may be a NumPy array's.
        in_place = numeric if COPY_ON_WRITE and not small else numeric & table.arrow_backed[others]
        self._others = np.concatenate([others[in_place], others[~in_place]])
        rest, copied = (
            frame if not some and which.all() else frame.iloc[:, others[which]]
            for which in (in_place, ~in_place)
        )
        return rest.copy(deep=False), copied.copy()

    def _read_watched(self) -> None:
        if width := self._rest.shape[1]:
            for span, values in Table(self._rest).chunks(np.arange(width)):
                self._watch.check(span, np.asarray(values, dtype=np.float64))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reference": None}

    def table(self) -> Table:
        """All the columns, through the fitted rows."""
        self._read_watched()
        for check in self._block_checks:
            check()
        frames = [part.reset_index(drop=True) for part in (self._rest, self._copied)]
        positions = [self._others]
        for columns, block, dropped in self._blocks:
            if dropped is not None:
                order = np.argsort(np.concatenate([self._rows, self._dropped]))
                block = np.concatenate([block, dropped])[order]
            frames.append(pd.DataFrame(block, copy=False))
            positions.append(columns)
        frame = pd.concat(frames, axis=1).iloc[:, np.argsort(np.concatenate(positions))]
        frame.index = self._row_index.labels
        frame.columns = pd.Index(self._names, dtype=object)
        return Table(frame, row_index=self._row_index).only(self._rows)
