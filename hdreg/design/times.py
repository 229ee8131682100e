"""The arguments time= and freq=."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.arguments import column_name, is_name
from hdreg.errors import DataError, OptionError, counted, listing
from hdreg.formula.clock import Clock
from hdreg.tables.calendar import Calendar
from hdreg.tables.frequency import checked_frequency
from hdreg.tables.rows import RowIndex
from hdreg.tables.table import Table


def read_clock(time: Any, freq: Any, rows: RowIndex, table: Table | None) -> Clock | None:
    """The Clock with the period of every original row, or None without a time or without rows.

    `time` is a column's name or its values, and none may be missing. The Clock also records whether
    the times are a column or the index, which is where new data must have them.
    """
    if time is None or len(rows) == 0:
        return None
    name = column_name(time) or "time"
    times = _values(time, rows, table)
    if (absent := times.isna().to_numpy()).any():
        raise DataError(
            f"The time {name!r} is missing in {counted(int(absent.sum()), 'row')} "
            f"({listing(rows.labels[absent], 3)}), which cannot be put in order. Fill it, or drop "
            "those rows."
        )
    calendar = read_calendar(name, times, freq)
    column = None
    if table is not None and is_column(times, name, table):
        column = name
    is_index = rows.labels.nlevels == 1 and _are_equal(times, pd.Series(rows.labels))
    return Clock(calendar, rows, calendar.periods(times).astype(np.int64), column, is_index)


def read_calendar(name: str, times: pd.Series, freq: Any) -> Calendar:
    """The calendar of these times under the user's `freq`.

    Without one, it warns if the reading leaves many periods absent.
    """
    if freq is not None:
        return Calendar.learn(name, times, checked_frequency(freq))
    calendar = Calendar.learn(name, times)
    calendar.warn_of_absent_periods()
    return calendar


def _values(time: Any, rows: RowIndex, table: Table | None) -> pd.Series:
    """The time of every original row, from the values given or from the column that they name."""
    if not is_name(time):
        return rows.column(time, "time")
    if table is None:
        raise OptionError(f"A model fitted on arrays has no column {time!r}. Pass time as values.")
    if str(time) not in table.header and isinstance(rows.labels, pd.DatetimeIndex | pd.PeriodIndex):
        raise OptionError(f"{table.header.unknown(str(time))} For its index, pass time=df.index.")
    return table.column(table.positions([str(time)])[0])


def is_column(values: pd.Series, name: str, table: Table) -> bool:
    """Whether the values are the table's column of this name, with its very values.

    The name does not settle it: values that were made from a column keep its name, as
    df.date.dt.year does.
    """
    return name in table.header and _are_equal(values, table.column(table.header.position(name)))


def _are_equal(first: pd.Series, second: pd.Series) -> bool:
    """Whether two Series have the same type and values in order, whatever their indexes."""
    return bool(first.array.equals(second.array))
