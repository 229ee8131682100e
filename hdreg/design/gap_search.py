"""Find the rows that lack an input of a model's terms: a column, a lag, or a matrix's cell."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Positions
from hdreg.storage.filling import unfinite_columns
from hdreg.storage.interface import Storage
from hdreg.tables.missing import Gaps
from hdreg.tables.table import Table


def add_gaps_in(
    table: Table, gaps: Gaps, sources: Sequence[object], columns: Positions | None = None
) -> None:
    """Add to `gaps` the rows that lack an input of the atoms' `sources`, or one of the `columns`.

    Code is judged by its inputs, not by its value: columns, lags, and the caller's arrays. So the
    log of a negative number is an error later on, and not a missing value.
    """
    code = [source for source in sources if isinstance(source, Expression)]
    inputs = [*sources, *(source for one in code for source in one.inputs.values())]
    read = np.unique(table.positions([source for source in inputs if isinstance(source, str)]))
    if columns is None:
        columns = read
    elif len(read):
        columns = np.union1d(columns, read)
    gaps.add_columns(table, columns)
    add_gaps_beyond_columns(table, gaps, code)


def add_gaps_beyond_columns(table: Table, gaps: Gaps, code: Iterable[Expression]) -> None:
    """Add to `gaps` the rows that lack a lag, a fill or a caller's vector that the code reads."""
    for expression in code:
        for name, absent in expression.missing_beyond_columns(table):
            gaps.add_mask(name, absent)


def add_gaps_of(part: Storage, gaps: Gaps, name: str | Callable[[int], str]) -> None:
    """Add to `gaps` the rows in use in which a storage has NaN, and raise for infinity there.

    `name` is that of the whole storage, or gives that of the column at a position.
    """
    suspects = unfinite_columns(part)
    if not len(suspects):
        return
    used = np.flatnonzero(~gaps.unused)
    by_row, by_column = part.select(used, suspects).gaps()
    gaps.incomplete[used[by_row > 0]] = True
    if isinstance(name, str):
        found = [(name, np.count_nonzero(by_row), by_column[:, 1].max())]
    else:
        found = list(zip(map(name, suspects.tolist()), *by_column.T, strict=True))
    for label, missing, infinite in found:
        gaps.refuse_infinite(label, int(infinite))
        if missing:
            gaps.counts[label] = int(missing)


def with_gaps_plugged(table: Table, code: Iterable[Expression]) -> Table:
    """The table with some value in each gap of the columns whose values the `code` reads.

    A lag that is missing there has no earlier row at all, which is no gap to fill.
    """
    names = {name for one in code for name in one.value_columns}
    whole, frame = table.only(None), table.frame.copy(deep=False)
    for position in table.positions(sorted(names)).tolist():
        column = whole.column(position)
        if position < table.header.width and column.isna().any():
            frame.isetitem(position, _plugged(column).array)
    return Table(frame, row_index=table.row_index)


def _plugged(column: pd.Series) -> pd.Series:
    """The column with its own values in turn in its gaps, or with 1 if it has no value."""
    is_present = column.notna().to_numpy()
    if not is_present.any():
        return pd.Series(1.0, column.index)
    rows = np.arange(len(column))
    rows[~is_present] = np.resize(rows[is_present], np.count_nonzero(~is_present))
    return column.iloc[rows].set_axis(column.index)
