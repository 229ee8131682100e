"""The frame as it was at the fit, for ovb() and for naming a cluster afterwards."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.tables import Array
from hdreg.tables.table import COPY_ON_WRITE, Table


class Snapshot:
    """Large blocks that went into W are shared with it, so that the data is held once."""

    def __init__(self, table: Table, blocks: list[tuple[Array, Array]]) -> None:
        """`blocks` pairs positions in the frame with their values on the table's rows."""
        frame = table.frame
        self._rows = np.arange(len(frame)) if table.rows is None else table.rows
        self._dropped = np.setdiff1d(np.arange(len(frame)), self._rows, assume_unique=True)
        dropped = table.only(self._dropped)
        self._blocks = [
            (positions, block, dropped.dense(positions) if len(self._dropped) else None)
            for positions, block in blocks
        ]
        self._names = table.header.names
        elsewhere = np.ones(frame.shape[1], dtype=bool)
        for positions, _ in blocks:
            elsewhere[positions] = False
        self._others = np.flatnonzero(elsewhere)
        rest = frame.iloc[:, self._others] if blocks else frame
        # Copy-on-write protects a large remainder without doubling it.
        self._rest = rest.copy(
            deep=not COPY_ON_WRITE or (rest.size < 2**22 and rest.shape[1] < 5000)
        )
        # While this lives, pandas copies before it writes to memory that a block is a view of.
        viewed = any(not block.flags.writeable for _, block in blocks)
        self._guard = frame.copy(deep=False) if viewed else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_guard": None}

    def table(self) -> Table:
        """All the columns, through the fitted rows."""
        frames, positions = [self._rest.reset_index(drop=True)], [self._others]
        for columns, block, dropped in self._blocks:
            if dropped is not None:
                order = np.argsort(np.concatenate([self._rows, self._dropped]))
                block = np.concatenate([block, dropped])[order]
            frames.append(pd.DataFrame(block, copy=False))
            positions.append(columns)
        frame = pd.concat(frames, axis=1).iloc[:, np.argsort(np.concatenate(positions))]
        frame.index, frame.columns = self._rest.index, pd.Index(self._names, dtype=object)
        return Table(frame).only(self._rows)
