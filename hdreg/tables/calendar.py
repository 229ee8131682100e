"""From a column of times to periods 0, 1, 2, ..., in which a gap stays a gap.

`dates.py` and `notations.py` read each time as a date or a number. `spacing.py` then finds how long
a period is, unless `frequency.py` has that from the user. See docs/time.md, "Naming the time".
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.offsets import QuarterEnd

from hdreg.errors import DataError, OptionError, listing, warn
from hdreg.numerics.arrays import Array, Floats, Integers
from hdreg.tables import notations
from hdreg.tables.dates import Dates, are_durations, typed
from hdreg.tables.frequency import Frequency, calendar_unit, named_spacing
from hdreg.tables.labels import number_labels
from hdreg.tables.notations import Notation
from hdreg.tables.spacing import Spacing, are_evenly_spaced, spacing_of_dates, spacing_of_numbers
from hdreg.tables.ticks import Months, Weeks

# Absent periods are many from this share on, which a missing day in each week reaches.
_MANY_ABSENT, _FEWEST_ABSENT = 1 / 8, 3


@dataclass(frozen=True)
class Calendar:
    """The rule that turns times into periods, learned from the times of the data.

    The years 1960, 1965 and 1975 have a step of 5, and so are the periods 0, 1 and 3.
    """

    name: str  # of the time, for messages
    notation: Notation | None  # takes numbers or text to dates; None if there is no need
    dates: Dates | None  # the distinct times, whose clock new ones are read by; None for numbers
    spacing: Spacing
    labels: pd.Series  # each period that occurs, with its first time as the user wrote it

    @classmethod
    def learn(cls, name: str, times: pd.Series, freq: Frequency | None = None) -> Calendar:
        """The calendar of these times, which has a value for each row. Missing ones are ignored.

        The period is as long as `freq` says, or else as the times show.
        """
        as_written = pd.Series(number_labels(name, times)[1])
        values = typed(name, as_written)
        are_seconds = are_durations(as_written)
        notation = None if are_seconds else _notation(name, values, freq)
        read = _read(values, notation)
        if freq is not None:
            spacing = named_spacing(name, read, freq, are_seconds)
        elif isinstance(read, Dates):
            spacing = spacing_of_dates(read)
        else:
            spacing = spacing_of_numbers(name, read, are_seconds)
        dates = read if isinstance(read, Dates) else None
        periods = spacing.unrounded(read).round().astype(np.int64)
        order = np.lexsort((read.universal if isinstance(read, Dates) else read, periods))
        labels = as_written.set_axis(periods).iloc[order]
        return cls(name, notation, dates, spacing, labels[~labels.index.duplicated()])

    def warn_of_absent_periods(self) -> None:
        """Warn if many periods have no row, as a period is then likely meant to be longer."""
        count = int(self.labels.index[-1]) + 1
        absent = count - len(self.labels)
        if absent < max(_MANY_ABSENT * count, _FEWEST_ABSENT):
            return
        named = "a step, such as freq=1" if self.dates is None else "one such as freq='QS' or 'MS'"
        warn(
            f"The time {self.name!r} is read in steps of {self.length}, which leaves {absent:,} of "
            f"its {count:,} periods without a row. Lags, horizons and event times count those too. "
            f"If each time follows the one before, pass freq='consecutive'. To correct or confirm "
            f"the length of a period, name {named}."
        )

    def periods(self, times: pd.Series) -> Floats:
        """The period (n,) of each time, as a whole float, or NaN where the time is missing.

        New rows are read as the fitted ones were, and may lie before or after them. A date counts
        as the tick that it lies in, so in monthly data any day of March is March. DataError is
        raised for a time between two periods, as February is if they are January, April, ...; for a
        weekend among weekdays; and for a date among plain numbers, or the reverse.
        """
        codes, distinct = number_labels(self.name, times)
        periods = self._unrounded(pd.Series(distinct))
        unread = ~self.spacing.are_whole(periods)
        if unread.any():
            raise DataError(
                f"The time {self.name!r} holds {listing(distinct[unread].astype(str), 3)}, which "
                f"is not a period like the fitted ones, such as {self.label(0)!r}."
            )
        return np.append(periods.round(), np.nan)[codes]  # a missing time has the code -1

    def period_from(self, option: str, time: Any) -> int:
        """The first period at or after `time`, which the user gave for the option named `option`.

        A date counts as the tick that it lies in, so in monthly data 15 March gives March, not
        April. A year is its first day. The period may be a gap. Raises OptionError if the time
        cannot be read, or if the period is not within the calendar's first and last.
        """
        try:
            unrounded = self._unrounded(pd.Series([self._completed(time)]))[0]
        except (DataError, TypeError):
            unrounded = np.nan
        period = np.ceil(unrounded - self.spacing.slack)
        if not 0 <= period <= self.labels.index[-1]:
            raise OptionError(
                f"{option} must be a time of {self.name!r}, from {self.label(0)} to "
                f"{self.label(self.labels.index[-1])}; got {time!r}."
            )
        return int(period)

    def _completed(self, time: Any) -> Any:
        """The first day of a year or quarter such as 2012 or "2012Q1"; any other time as it is.

        The year is fiscal if the fitted times are pandas Periods of such years.
        """
        year_and_quarter = re.fullmatch(r"(?i)(\d{4})(?:[- ]?Q([1-4]))?", str(time))
        if self.dates is None or not year_and_quarter:
            return time
        year, quarter = year_and_quarter.groups()
        fitted = self.labels.iloc[0]
        unit = calendar_unit(fitted.freq) if isinstance(fitted, pd.Period) else None
        last_month = (unit.first - 2) % 12 + 1 if isinstance(unit, Months) else 12
        return pd.Period(f"{year}Q{quarter or 1}", QuarterEnd(startingMonth=last_month)).start_time

    def _unrounded(self, times: pd.Series) -> Floats:
        """The period (n,) of each time, with a fraction if it lies between two.

        All are NaN for times of another kind, such as dates for a calendar of plain numbers.
        """
        unread = np.full(len(times), np.nan)
        if len(times) == 0:
            return unread
        values = typed(self.name, times)
        if self.dates is None:
            is_other_kind = are_durations(times) != are_durations(self.labels)
            if isinstance(values, Dates) or values.dtype == object or is_other_kind:
                return unread
            return self.spacing.unrounded(values.to_numpy())
        dates = self._as_dates(values)
        if dates is None or not dates.are_all_read:
            return unread
        return self.spacing.unrounded(dates.on_clock_of(self.dates))

    def _as_dates(self, values: Dates | pd.Series) -> Dates | None:
        """The dates that new values stand for, or None if they are numbers that are no dates.

        The calendar's own notation is tried first, so that a new 01/02/2012 is read as the fitted
        dates were. Failing that, any notation serves that reads all the values clearly.
        """
        if isinstance(values, Dates):
            return values
        fitted = typed(self.name, self.labels[:1])
        if self.notation and isinstance(fitted, pd.Series) and fitted.dtype == values.dtype:
            dates = self.notation(values)
            if dates.are_all_read:
                return dates
        if values.dtype == object:
            return notations.of_text(self.name, values)(values)
        notation = notations.of_numbers(self.name, values)
        return notation(values) if notation else None

    def label(self, period: int) -> str:
        """The time of a period as text, in the way the user wrote it. The period must occur."""
        time = self.labels.loc[period]
        if isinstance(time, float):
            return f"{time:.10g}"
        return str(time).removesuffix(" 00:00:00")

    def axis(self, periods: Integers) -> Array:
        """The times of these periods as local dates or as numbers, for the axis of a plot."""
        read = _read(typed(self.name, self.labels.loc[periods]), self.notation)
        return read.local if isinstance(read, Dates) else read

    @property
    def length(self) -> str:
        """The length of one period in words, such as "3 months", or "5" for plain numbers."""
        return self.spacing.unit.words(self.spacing.step)


def _read(values: Dates | pd.Series, notation: Notation | None) -> Dates | Array:
    """The result of `typed` as dates, or as plain numbers if it has no notation."""
    if isinstance(values, Dates):
        return values
    return notation(values) if notation else values.to_numpy()


def _notation(name: str, values: Dates | pd.Series, freq: Frequency | None) -> Notation | None:
    """The notation that takes the result of `typed` to dates.

    It is None for dates, and for numbers that simply count time. Numbers do so under a step as
    `freq`, and if they are evenly spaced but would not be as dates.
    """
    if isinstance(values, Dates):
        return None
    if values.dtype == object:
        return notations.of_text(name, values)
    if isinstance(freq, float):
        return None
    if freq is not None and not isinstance(freq, str):
        unit = calendar_unit(freq)
        if isinstance(unit, Months):
            return notations.of_numbered_months(values, unit.size)
        if isinstance(unit, Weeks):
            return notations.of_numbered_weeks(values)
    if freq != "consecutive" and not are_evenly_spaced(values.to_numpy()):
        return notations.of_numbers(name, values)
    with suppress(DataError):
        notation = notations.of_numbers(name, values)
        if notation and (freq or _has_no_gap(notation(values))):
            return notation
    return None


def _has_no_gap(dates: Dates) -> bool:
    """Whether the dates are consecutive periods."""
    return bool((spacing_of_dates(dates).steps(dates) == 1).all())
