"""The one rule for names: anything whose columns are labelled goes by name.

See docs/input.md, "Names".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hdreg.numerics.arrays import Positions
from hdreg.tables.containers import has_named_columns, row_as_frame
from hdreg.tables.rows import counts_positions
from hdreg.tables.table import Table


def named_table(given: Any) -> Table | None:
    """The input as a Table if its columns have names, or None if it must go by position.

    A Series is read as one row, with its index as the names. pandas' default 0, 1, 2, ... do not
    count as names.
    """
    if isinstance(given, pd.Series):
        given = row_as_frame(given)
    if not has_named_columns(given):
        return None
    table = Table.read(given)
    return None if counts_positions(table.frame.columns) else table


def find_named(given: Any, names: Sequence[str], made_up: bool) -> tuple[Table, Positions] | None:
    """New data as a Table, with the positions of the fitted `names` in it; None to go by position.

    An array goes by position. So does a Series, as one column, unless its index holds all the
    names, which makes it one row. A table that lacks a name is an error, unless the fit `made_up`
    its names, as it does for plain arrays. Then the table goes by position too.
    """
    if isinstance(given, pd.Series):
        is_row = 0 < len(names) <= len(given) and set(names) <= set(map(str, given.index))
        if not is_row:
            return None
        given = row_as_frame(given)
    if not has_named_columns(given):
        return None
    table = Table.read(given)
    if made_up:
        header = table.header
        has_names = len(names) <= len(header) and all(name in header for name in names)
        if not has_names:
            return None
    return table, table.positions(list(names))
