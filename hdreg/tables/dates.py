"""A column of times as dates, numbers or text, whatever type held it.

Dates keep two readings, as each can be the even one. Midnights are a day apart by the local clock,
also when it changes for the summer. Hours are an hour apart only in universal time.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta, tzinfo

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import EXACT_INTEGERS
from hdreg.tables.values import as_numbers


@dataclass(frozen=True)
class Dates:
    """Dates, perhaps with a time of day, as the local clock shows them and in universal time."""

    local: Array  # (n,) of datetime64, with NaT for what could not be read
    offsets: Array | None = None  # (n,) of timedelta64: local less universal time, if it is known
    zone: tzinfo | None = None  # that all the offsets come from, if there is one

    @classmethod
    def of(cls, dates: pd.Series | pd.DatetimeIndex) -> Dates:
        """The dates of a pandas column, with its zone if it has one."""
        index = pd.DatetimeIndex(dates)
        local = index.tz_localize(None).to_numpy()
        if index.tz is None:
            return cls(local)
        return cls(local, local - index.tz_convert(None).to_numpy(), index.tz)

    @property
    def universal(self) -> Array:
        """The dates (n,) in universal time; the local ones if they have no offsets."""
        return self.local if self.offsets is None else self.local - self.offsets

    @property
    def are_all_read(self) -> bool:
        """Whether none is NaT."""
        return not np.isnat(self.local).any()

    @property
    def days(self) -> Array:
        """The local day (n,) of each, without its time."""
        return self.local.astype("datetime64[D]")

    @property
    def share_time_of_day(self) -> bool:
        """Whether the local clock shows the same time at all of them, such as midnight."""
        return len(np.unique(self.local - self.days)) == 1

    def on_clock_of(self, fitted: Dates) -> Dates:
        """These dates as the clock of the `fitted` ones shows them.

        Dates without a zone are taken to be in that clock's. Where it has only offsets, as text
        does, they get the offset of the next fitted date. If it has none, only local times count.
        """
        if fitted.offsets is None:
            return Dates(self.local)
        if self.offsets is None:
            if fitted.zone is None:
                order = np.argsort(fitted.local, kind="stable")
                following = np.searchsorted(fitted.local[order], self.local)
                return Dates(self.local, fitted.offsets[order].take(following, mode="clip"))
            in_summer = np.ones(len(self.local), dtype=bool)  # the first of an hour that repeats
            local = pd.DatetimeIndex(self.local)
            return Dates.of(local.tz_localize(fitted.zone, in_summer, "shift_forward"))
        if fitted.zone is None:
            return self
        return Dates.of(pd.DatetimeIndex(self.universal, tz="UTC").tz_convert(fitted.zone))


def are_durations(times: pd.Series) -> bool:
    """Whether the column holds lengths of time, in any type."""
    if times.dtype == object:
        return all(isinstance(time, timedelta | np.timedelta64) for time in times)
    return bool(times.dtype.kind == "m")


def typed(name: str, times: pd.Series) -> Dates | pd.Series:
    """The times as `Dates`, or as a Series of numbers, or of stripped text with the type object.

    A duration becomes seconds, a pandas Period its start, and text that is all numbers becomes
    those. None may be missing, and an infinite number raises DataError.
    """
    if are_durations(times):
        return pd.Series(pd.TimedeltaIndex(times.tolist()) / pd.Timedelta(seconds=1))
    if isinstance(times.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return Dates.of(times)
    if as_numbers(times) is not None:
        return _numbers(name, times)
    values = times.tolist()
    if all(isinstance(value, pd.Period | date | np.datetime64) for value in values):
        starts = [x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in values]
        return _of_timestamps(starts)
    texts = pd.Series([str(value).strip() for value in values], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce")
    are_numbers = numbers.dtype != object and np.isfinite(numbers).all()
    return _numbers(name, numbers) if are_numbers else texts


def _numbers(name: str, times: pd.Series) -> pd.Series:
    """The numbers in float64, or in int64 if they are whole and a float would round them."""
    numbers = pd.Series(times.to_numpy(dtype=float))
    if np.isinf(numbers).any():
        raise DataError(f"The time {name!r} is infinite in some rows. Correct them.")
    is_whole = pd.api.types.infer_dtype(times) == "integer"
    if not is_whole or numbers.abs().max() < EXACT_INTEGERS:
        return numbers
    first, last = int(times.min()), int(times.max())
    if max(-first, last, last - first) >= 2**63:
        raise DataError(f"The time {name!r} is too large to count exactly. Subtract its start.")
    return pd.Series(times.to_numpy(dtype=np.int64))


def _of_timestamps(stamps: list[pd.Timestamp]) -> Dates:
    """The dates of single timestamps, whose zones may differ. If some have none, none counts."""
    if len({str(stamp.tz) for stamp in stamps}) == 1:
        return Dates.of(pd.DatetimeIndex(stamps))
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps]).to_numpy()
    offsets = pd.TimedeltaIndex([stamp.utcoffset() for stamp in stamps])
    return Dates(local, None if offsets.hasnans else offsets.to_numpy())
