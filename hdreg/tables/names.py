"""The one rule for names: anything whose columns are labelled goes by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hdreg.numerics.arrays import Array
from hdreg.tables.containers import is_table, row_as_frame
from hdreg.tables.rows import counts_positions
from hdreg.tables.table import Table


def named_table(given: Any) -> Table | None:
    """A table, or a Series as one row, unless its names are just pandas' 0, 1, 2, ..."""
    if isinstance(given, pd.Series):
        given = row_as_frame(given)
    if not (is_table(given) or isinstance(given, dict)):
        return None
    table = Table.read(given)
    return None if counts_positions(table.frame.columns) else table


def find_named(given: Any, names: Sequence[str], made_up: bool) -> tuple[Table, Array] | None:
    """A table with the positions of the fitted columns in it, or None to go by position.

    Where the fit `made_up` its names, as for plain arrays, a table need not have them.
    """
    if isinstance(given, pd.Series):  # a column, unless it is labelled as a row of the fitted ones
        if not 0 < len(names) <= len(given) or not set(names) <= set(map(str, given.index)):
            return None
        given = row_as_frame(given)
    if not (is_table(given) or isinstance(given, dict)):
        return None
    table = Table.read(given)
    if made_up and not (len(names) <= len(table.header) and all(n in table.header for n in names)):
        return None
    return table, table.positions(list(names))
