"""The fit's time, as lag() and diff() take it when they are given none."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from hdreg.errors import DataError
from hdreg.formula.expressions import Input
from hdreg.numerics.arrays import Array
from hdreg.tables.calendar import Calendar
from hdreg.tables.rows import RowIndex
from hdreg.tables.table import Table


@dataclass(frozen=True)
class Clock:
    """The fit's time= as an input of code: the period of each row, fitted or new.

    New data has its times in the same `column`, or else in its index.
    See docs/time.md, "Lags and differences".
    """

    calendar: Calendar
    rows: RowIndex  # of the fitted frame
    periods: Array  # on those rows; in hdsynth(), NaN for a row without a time
    column: str | None = None  # the column that holds the times, if one does
    is_index: bool = False  # the frame's index holds them
    unit: Input | None = None  # in a panel, what a lag that names no unit stays within

    @property
    def text(self) -> str:
        """The name of the time, for messages."""
        return self.calendar.name

    def on_every_row(self, table: Table) -> pd.Series:
        """The period of each row of the table's frame. New times are read by the fit's calendar."""
        if table.row_index is self.rows:
            return pd.Series(self.periods)
        if self.column is not None:
            times = table.only(None).column(table.positions([self.column])[0])
        elif self.is_index:
            times = pd.Series(table.row_index.labels)
        else:
            raise DataError(
                "The formula's lags need the time of each new row, but time= was given as values. "
                "Make it a column of the data, and fit with its name."
            )
        return pd.Series(self.calendar.periods(times))
