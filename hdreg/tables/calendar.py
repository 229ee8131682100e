"""From a column of times to periods 0, 1, 2, ..., in which a gap stays a gap.

A time is first read as a date or a number, and then counted in ticks: months, weeks, weekdays, days
or microseconds for dates, and a fixed size for numbers. Then

    period = (ticks - origin) / step,

where `origin` is the earliest time, and `step` is the greatest common divisor of the distances
from it. See docs/time.md, "Naming the time".
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd

from hdreg.errors import DataError, OptionError, counted, listing
from hdreg.numerics.arrays import Array, Floats, Integers
from hdreg.tables.dates import Notation, notation_of_numbers, notation_of_text
from hdreg.tables.labels import number_labels
from hdreg.tables.values import as_numbers

DateUnit = Literal["month", "week", "weekday", "day", "microsecond"]

_UNITS: tuple[DateUnit, ...] = ("month", "week", "weekday", "day")  # longest first
_FRACTIONS = (1 / 4, 1 / 12, 1 / 52)  # of a year
_SLACK = 0.1  # of a tick, as a file may hold February as 2012.08


@dataclass(frozen=True)
class Calendar:
    """The rule that turns times into periods, learned from the times of the data.

    The years 1960, 1965 and 1975 have a step of 5, and so are the periods 0, 1 and 3.
    """

    name: str  # of the time, for messages
    notation: Notation | None  # takes numbers or text to dates; None if there is no need
    unit: DateUnit | float  # a tick: for dates its name, and for numbers its size
    origin: float  # the first time, in ticks
    step: int  # the ticks in a period
    labels: pd.Series  # each period that occurs, with its time as the user wrote it

    @classmethod
    def learn(cls, name: str, times: pd.Series) -> Calendar:
        """The calendar with the longest period that puts every time a whole count from the first.

        So 0, 5 and 15 have a period of 5, but 0, 2 and 5 one of 1. Dates are first cut to the
        longest unit that keeps them apart, such as their month. `times` has a value for each row,
        and none may be missing.
        """
        _, distinct = number_labels(name, times)
        as_written = pd.Series(distinct)
        values = _typed(name, as_written)
        notation = _notation(name, values)
        if notation:
            values = notation(values)
        unit = (
            _unit_of_dates(values) if values.dtype.kind == "M" else _unit_of_numbers(name, values)
        )
        ticks = _ticks(values, unit)
        origin = ticks.min()
        elapsed = np.round(ticks - origin).astype(np.int64)
        step = int(np.gcd.reduce(elapsed)) or 1  # a single time has no step
        labels = as_written.set_axis(elapsed // step).sort_index()
        return cls(name, notation, unit, origin, step, labels[~labels.index.duplicated()])

    def periods(self, times: pd.Series) -> Floats:
        """The period (n,) of each time, as a whole float, or NaN where the time is missing.

        New rows are read as the fitted ones were, and may lie before or after them. A date counts
        as the tick that it lies in, so in monthly data any day of March is March. DataError is
        raised for a time more than a tenth of a tick from a period, as February is if the periods
        are January, April, ...; for a weekend among weekdays; and for a date among plain numbers,
        or the reverse.
        """
        codes, distinct = number_labels(self.name, times)
        periods = self._fractional_periods(pd.Series(distinct))
        ticks_off = np.abs(periods - periods.round()) * self.step
        unread = ~(ticks_off <= _SLACK)  # true for NaN too
        if unread.any():
            raise DataError(
                f"The time {self.name!r} holds {listing(distinct[unread].astype(str), 3)}, which "
                f"is not a period like the fitted ones, such as {self.label(0)!r}."
            )
        return np.append(periods.round(), np.nan)[codes]  # a missing time has the code -1

    def period_from(self, option: str, time: Any) -> int:
        """The first period at or after `time`, which the user gave for the option named `option`.

        A date counts as the tick that it lies in, so in monthly data 15 March gives March, not
        April. The period may be a gap. Raises OptionError if the time cannot be read, as a Saturday
        cannot among weekdays, or if the period is not within the calendar's first and last.
        """
        try:
            fractional = self._fractional_periods(pd.Series([time]))[0]
        except (DataError, TypeError):
            fractional = np.nan
        period = np.ceil(fractional - _SLACK / self.step)
        if not 0 <= period <= self.labels.index[-1]:
            raise OptionError(
                f"{option} must be a time of {self.name!r}, from {self.label(0)} to "
                f"{self.label(self.labels.index[-1])}; got {time!r}."
            )
        return int(period)

    def _fractional_periods(self, times: pd.Series) -> Floats:
        """The unrounded period (ticks - origin) / step of each time.

        All are NaN for times of another kind, such as dates for a calendar of plain numbers. So is
        a weekend, if the ticks are weekdays.
        """
        values = _typed(self.name, times)
        counts_dates = isinstance(self.unit, str)
        if counts_dates and values.dtype.kind != "M":
            values = self._as_dates(values)
        are_dates = values.dtype.kind == "M"
        if are_dates != counts_dates or values.dtype == object:
            return np.full(len(times), np.nan)
        ticks = np.where(values.isna(), np.nan, _ticks(values, self.unit))
        return (ticks - self.origin) / self.step

    def _as_dates(self, values: pd.Series) -> pd.Series:
        """The dates that new numbers or texts stand for, or the numbers if they are no dates.

        The calendar's own notation is tried first, so that a new 01/02/2012 is read as the fitted
        dates were. Failing that, any notation serves that reads all the values clearly.
        """
        fitted_type = _typed(self.name, self.labels[:1]).dtype
        if self.notation and values.dtype == fitted_type:
            dates = self.notation(values)
            if dates.notna().all():
                return dates
        notation = _notation(self.name, values)
        return notation(values) if notation else values

    def label(self, period: int) -> str:
        """The time of a period as text, in the way the user wrote it. The period must occur."""
        time = self.labels.loc[period]
        if isinstance(time, float):
            return f"{time:.10g}"
        return str(time).removesuffix(" 00:00:00")

    def axis(self, periods: Integers) -> Array:
        """The times of these periods as dates or numbers, for the axis of a plot."""
        values = _typed(self.name, self.labels.loc[periods])
        return np.asarray(self.notation(values) if self.notation else values)

    @property
    def length(self) -> str:
        """The length of one period in words, such as "3 months", or "5" for plain numbers."""
        if not isinstance(self.unit, str):
            return f"{self.step * self.unit:.4g}"
        if self.unit == "microsecond":
            return f"{self.step / 1e6:g} seconds"
        return counted(self.step, self.unit)

    @property
    def is_sparse(self) -> bool:
        """Whether half or more of the periods have no row, as for monthly data counted in days."""
        return bool(2 * len(self.labels) <= self.labels.index[-1] + 1)


def _typed(name: str, times: pd.Series) -> pd.Series:
    """The times in one of three types: datetime64, float64, or stripped text of the type object.

    A duration becomes seconds, a pandas Period its start, and text that is all numbers becomes
    floats. Dates from several time zones keep their local times. The index is reset. An infinite
    number raises DataError.
    """
    times = times.reset_index(drop=True)
    if times.dtype.kind == "m":
        return pd.Series(pd.to_timedelta(times).dt.total_seconds())
    if (numbers := as_numbers(times)) is not None:
        if np.isinf(numbers).any():
            raise DataError(f"The time {name!r} is infinite in some rows. Correct them.")
        return numbers
    if isinstance(times.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return times
    values = times.tolist()
    if all(isinstance(value, pd.Period | date | np.datetime64) for value in values):
        starts = [x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in values]
        time_zones = {str(start.tz) for start in starts}
        if len(time_zones) > 1:
            starts = [start.tz_localize(None) for start in starts]
        return pd.Series(pd.DatetimeIndex(starts))
    texts = pd.Series([str(value).strip() for value in values], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers.astype(float) if np.isfinite(numbers).all() else texts


def _notation(name: str, values: pd.Series) -> Notation | None:
    """The notation that takes the result of `_typed` to dates.

    It is None if the values are dates already, or are numbers that simply count time.
    """
    if values.dtype.kind == "M":
        return None
    if values.dtype == object:
        return notation_of_text(name, values)
    return notation_of_numbers(name, values)


def _ticks(values: pd.Series, unit: DateUnit | float) -> Floats:
    """Each time as a count of ticks: numbers divided by `unit`, and dates counted from 1970.

    A date counts as the month, week or day that it lies in, by its local time. In weekdays, Monday
    follows Friday, and a weekend is NaN.
    """
    if not isinstance(unit, str):
        return values.to_numpy(dtype=float) / unit
    if unit == "microsecond":  # in universal time, as a local hour can repeat
        return values.to_numpy(dtype="datetime64[us]").astype(float)
    dates = values.dt.tz_localize(None).to_numpy()
    if unit == "month":
        return dates.astype("datetime64[M]").astype(float)
    days = dates.astype("datetime64[D]").astype(np.int64)
    weeks, weekday = np.divmod(days + 3, 7)  # 1970 began on a Thursday, and a week on a Monday
    if unit == "weekday":
        return np.where(weekday < 5, 5.0 * weeks + weekday, np.nan)
    if unit == "week":
        return 1.0 * weeks
    return 1.0 * days


def _unit_of_dates(dates: pd.Series) -> DateUnit:
    """The longest unit in which no two distinct dates share a tick.

    So month ends count as months, and days without any weekend as weekdays.
    """
    for unit in _UNITS:
        ticks = _ticks(dates, unit)
        if not np.isnan(ticks).any() and len(np.unique(ticks)) == dates.nunique():
            return unit
    return "microsecond"


def _unit_of_numbers(name: str, numbers: pd.Series) -> float:
    """The size of a tick for times that are plain numbers; 1 if they are whole or all equal.

    Otherwise it is the first of 1/4, 1/12, 1/52 and the smallest step that puts each distinct time
    on a tick of its own, within `_SLACK`. So 2012.0, 2012.08 and 2012.17 have ticks of 1/12. If
    none of them does, DataError is raised.
    """
    ordered = np.unique(numbers)
    if len(ordered) == 1 or not (ordered % 1).any():
        return 1.0
    smallest_step = float(np.diff(ordered).min())
    for unit in (*_FRACTIONS, smallest_step):
        ticks = (ordered - ordered[0]) / unit
        nearest = ticks.round()
        if np.abs(ticks - nearest).max() <= _SLACK and np.diff(nearest).all():
            return unit
    raise DataError(
        f"The time {name!r} does not move in equal steps: it holds {listing(ordered, 4)}. Give "
        "whole numbers, dates, or years with a fraction such as 2012.25."
    )
