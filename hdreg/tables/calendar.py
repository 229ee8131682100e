"""From a column of times to periods 0, 1, 2, ..., in which a gap stays a gap."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, OptionError, counted, listing
from hdreg.numerics.arrays import Array
from hdreg.tables.dates import Notation, notation_of_numbers, notation_of_text
from hdreg.tables.labels import number_labels
from hdreg.tables.values import as_numbers

_UNITS = ("month", "week", "weekday", "day")  # longest first
_FRACTIONS = (1 / 4, 1 / 12, 1 / 52)  # of a year
_SLACK = 0.1  # of a period, as a file may hold February as 2012.08


@dataclass(frozen=True)
class Calendar:
    """A time is read as a date or a number, counted in ticks, and those in periods."""

    name: str
    notation: Notation | None  # takes numbers or text to dates
    unit: str | float  # a tick: for dates its name, and for numbers its size
    origin: float  # the first time, in ticks
    step: int  # the ticks in a period
    labels: pd.Series  # each period that occurs, with its time as the user wrote it

    @classmethod
    def learn(cls, name: str, times: pd.Series) -> Calendar:
        """A period is the longest that keeps the distinct times apart. None may be missing."""
        given = pd.Series(number_labels(name, times)[1])
        values = _typed(name, given)
        notation = _notation(name, values)
        values = notation(values) if notation else values
        unit = _unit_of_dates(values) if values.dtype.kind == "M" else _unit_of(name, values)
        ticks = _ticks(values, unit)
        origin = ticks.min()
        counts = np.round(ticks - origin).astype(np.int64)
        step = int(np.gcd.reduce(counts)) or 1
        labels = given.set_axis(counts // step).sort_index()
        return cls(name, notation, unit, origin, step, labels[~labels.index.duplicated()])

    def periods(self, times: pd.Series) -> Array:
        """As floats, with NaN for a missing time. New rows are read as the fitted ones were."""
        codes, distinct = number_labels(self.name, times)
        found = self._positions(pd.Series(distinct))
        if (unread := ~(np.abs(found - found.round()) * self.step <= _SLACK)).any():
            raise DataError(
                f"The time {self.name!r} holds {listing(distinct[unread].astype(str), 3)}, which "
                f"is not a period like the fitted ones, such as {self.label(0)!r}."
            )
        return np.append(found.round(), np.nan)[codes]

    def period_from(self, option: str, time: Any) -> int:
        """The first period at or after a time, which must lie among the known ones."""
        try:
            position = self._positions(pd.Series([time]))[0]
        except (DataError, TypeError):
            position = np.nan
        period = np.ceil(position - _SLACK / self.step)
        if not 0 <= period <= self.labels.index[-1]:
            raise OptionError(
                f"{option} must be a time of {self.name!r}, from {self.label(0)} to "
                f"{self.label(self.labels.index[-1])}; got {time!r}."
            )
        return int(period)

    def _positions(self, times: pd.Series) -> Array:
        """In periods, perhaps between two. NaN for a time of another kind."""
        values = _typed(self.name, times)
        of_dates = isinstance(self.unit, str)
        if of_dates and values.dtype.kind != "M":
            values = self._as_dates(values)
        if (values.dtype.kind == "M") != of_dates or values.dtype == object:
            return np.full(len(times), np.nan)
        ticks = np.where(values.isna(), np.nan, _ticks(values, self.unit))
        return (ticks - self.origin) / self.step

    def _as_dates(self, values: pd.Series) -> pd.Series:
        """In the calendar's own notation if they are of its kind, and else in any clear one."""
        alike = values.dtype == _typed(self.name, self.labels[:1]).dtype
        if self.notation and alike and (dates := self.notation(values)).notna().all():
            return dates
        notation = _notation(self.name, values)
        return notation(values) if notation else values

    def label(self, period: int) -> str:
        time = self.labels.loc[period]
        if isinstance(time, float):
            return f"{time:.10g}"
        return str(time).removesuffix(" 00:00:00")

    def axis(self, periods: Array) -> Array:
        """These periods as dates or numbers, for a plot."""
        values = _typed(self.name, self.labels.loc[periods])
        return np.asarray(self.notation(values) if self.notation else values)

    @property
    def length(self) -> str:
        """Of a period, in words."""
        if not isinstance(self.unit, str):
            return f"{self.step * self.unit:.4g}"
        if self.unit == "microsecond":
            return f"{self.step / 1e6:g} seconds"
        return counted(self.step, self.unit)

    @property
    def is_sparse(self) -> bool:
        """Whether most periods have no row, as when monthly data counts its time in days."""
        return bool(2 * len(self.labels) <= self.labels.index[-1] + 1)


def _typed(name: str, times: pd.Series) -> pd.Series:
    """As dates, as floats, or as text of the type object."""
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
        if len({str(start.tz) for start in starts}) > 1:
            starts = [start.tz_localize(None) for start in starts]
        return pd.Series(pd.DatetimeIndex(starts))
    texts = pd.Series([str(value).strip() for value in values], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers.astype(float) if np.isfinite(numbers).all() else texts


def _notation(name: str, values: pd.Series) -> Notation | None:
    if values.dtype.kind == "M":
        return None
    if values.dtype == object:
        return notation_of_text(name, values)
    return notation_of_numbers(name, values)


def _ticks(values: pd.Series, unit: str | float) -> Array:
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
    return 1.0 * (weeks if unit == "week" else days)


def _unit_of_dates(dates: pd.Series) -> str:
    """So month ends are months, and days without any weekend are weekdays."""
    for unit in _UNITS:
        ticks = _ticks(dates, unit)
        if not np.isnan(ticks).any() and len(np.unique(ticks)) == dates.nunique():
            return unit
    return "microsecond"


def _unit_of(name: str, numbers: pd.Series) -> float:
    ordered = np.unique(numbers)
    if len(ordered) == 1 or not (ordered % 1).any():
        return 1.0
    for unit in (*_FRACTIONS, float(np.diff(ordered).min())):
        counts = (ordered - ordered[0]) / unit
        if np.abs(counts - counts.round()).max() <= _SLACK and np.diff(counts.round()).all():
            return unit
    raise DataError(
        f"The time {name!r} does not move in equal steps: it holds {listing(ordered, 4)}. Give "
        "whole numbers, dates, or years with a fraction such as 2012.25."
    )
