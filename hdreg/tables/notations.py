"""The ways in which people write dates, as numbers or as text.

Each way is a `Notation`. A column is read in a notation only if that reads every one of its values.
See docs/time.md, "Naming the time".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Floats, Integers
from hdreg.tables.dates import Dates

# Takes a column to dates, with NaT for what is not written in that way.
Notation = Callable[[pd.Series], Dates]

_FIRST_YEAR, _LAST_YEAR = 1000, 2999
_FLOAT32_SLACK = 0.05  # of the last digit: Stata stores 2012.01 as 2012.0100098
_WEEKS = 53  # the most in a year
_MONTH_SLACK = 0.1  # of a month, as a file may hold February as 2012.08
# The time of day, then an offset such as Z, +01, +0100 or -03:30.
_OFFSET = r"([T ]\d[\d:.]*) ?(?:Z|UTC|([+-])(\d\d?)(?::?(\d\d))?)$"
_TEXT_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%m/%Y"),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %Y", "%b-%Y", "%Y %b"),
    *("%d %B %Y", "%B %d, %Y", "%B %Y"),
)


def _first_days(years: Floats | Integers, parts: Floats | Integers, per_year: int) -> Dates:
    """The first day of each month or quarter, or NaT where the year or the part is out of range.

    `parts` counts from 1, and `per_year` is 12 for months or 4 for quarters.
    """
    valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR) & (parts >= 1) & (parts <= per_year)
    months_since_1970 = 12 * (years - 1970) + (parts - 1) * (12 // per_year)
    months = np.where(valid, months_since_1970, 0).astype(np.int64)
    first_days = months.astype("datetime64[M]").astype("datetime64[s]")
    return Dates(np.where(valid, first_days, np.datetime64("NaT")))


def _year_and_part(numbers: pd.Series, base: int, per_year: int, decimal: bool) -> Dates:
    """The dates of numbers written as year * base + month or quarter, and NaT for others.

    201203 is March 2012, with a base of 100 and 12 parts per year. 20121 is its first quarter, with
    10 and 4. With a `decimal` point, they are written 2012.03 and 2012.1.
    """
    digits = numbers.to_numpy(dtype=float) * (base if decimal else 1)
    is_whole = np.abs(digits - digits.round()) < _FLOAT32_SLACK
    whole = np.where(is_whole, digits.round(), 0)  # 0 is no date
    years, parts = np.divmod(whole, base)
    return _first_days(years, parts, per_year)


def _digits(numbers: pd.Series, count: int) -> pd.Series:
    """The numbers as text, if they are whole, have `count` digits and begin with a year.

    Any other number becomes "0", which is no date.
    """
    years = numbers // 10 ** (count - 4)
    valid = (numbers % 1 == 0) & years.between(_FIRST_YEAR, _LAST_YEAR)
    return numbers.where(valid, 0).astype(np.int64).astype(str)


def _yyyymmdd(numbers: pd.Series) -> Dates:
    """The dates of numbers such as 20120331, and NaT for others."""
    return _formatted(_digits(numbers, 8), "%Y%m%d")


def _yyyyww(numbers: pd.Series) -> Dates:
    """The Monday of each ISO week written as 201252, and NaT for other numbers."""
    return _formatted(_digits(numbers, 6) + "1", "%G%V%u")


def _formatted(texts: pd.Series, pattern: str) -> Dates:
    """The dates of texts in the format `pattern` of `pandas.to_datetime`, and NaT for others."""
    return Dates.of(pd.to_datetime(texts, format=pattern, errors="coerce"))


def _iso(texts: pd.Series) -> Dates:
    """The dates of ISO 8601 texts such as 2012-03 or 2012-03-31 09:00+01:00, and NaT for others.

    Their offsets from universal time are kept if all have one.
    """
    local = _formatted(texts.str.replace(_OFFSET, r"\1", regex=True), "ISO8601").local
    time_of_day, sign, hours, minutes = (part for _, part in texts.str.extract(_OFFSET).items())
    if time_of_day.isna().any():
        return Dates(local)
    ahead = 60 * hours.astype(float).fillna(0) + minutes.astype(float).fillna(0)
    offsets = np.where(sign == "-", -ahead, ahead).astype(np.int64)
    return Dates(local, offsets.astype("timedelta64[m]"))


def _years_with_fraction(numbers: pd.Series) -> Dates:
    """The months of numbers such as 2012 or 2012.25, and NaT for those that begin no month."""
    months = 12 * numbers.to_numpy(dtype=float)
    whole = np.where(np.abs(months - months.round()) <= _MONTH_SLACK, months.round(), 0)
    years, earlier_months = np.divmod(whole, 12)
    return _first_days(years, earlier_months + 1, 12)


def _lettered(texts: pd.Series, letter: str, per_year: int) -> Dates:
    """The first days of quarters or months written as 2012Q1 or 2012m3, and NaT for other texts.

    `letter` is "q" with 4 parts per year, or "m" with 12. Its case does not matter.
    """
    pattern = rf"(?i)^(\d{{4}})[-: ]?{letter}(\d\d?)$"
    year_and_part = texts.str.extract(pattern).astype(float).fillna(0)
    years, parts = year_and_part.to_numpy(dtype=np.int64).T
    return _first_days(years, parts, per_year)


def _iso_week(texts: pd.Series) -> Dates:
    """The Monday of each ISO week written as 2012-W05 or 2012 W05, and NaT for other texts."""
    return _formatted(texts.str.replace(" W", "-W") + "-1", "%G-W%V-%u")


_OF_NUMBERS: tuple[Notation, ...] = (
    partial(_year_and_part, base=100, per_year=12, decimal=False),
    partial(_year_and_part, base=10, per_year=4, decimal=False),
    partial(_year_and_part, base=100, per_year=12, decimal=True),
    partial(_year_and_part, base=10, per_year=4, decimal=True),
    _yyyymmdd,
)
# Text that begins with the year cannot confuse the day with the month.
_YEAR_FIRST: tuple[Notation, ...] = (
    _iso,
    partial(_lettered, letter="q", per_year=4),
    partial(_lettered, letter="m", per_year=12),
    _iso_week,
)


def _first_that_reads(numbers: pd.Series, candidates: Iterable[Notation]) -> Notation | None:
    """The first notation that gives each of the distinct numbers a date of its own, or None."""
    for notation in candidates:
        dates = notation(numbers)
        if dates.are_all_read and len(np.unique(dates.local)) == numbers.nunique():
            return notation
    return None


def of_numbers(name: str, numbers: pd.Series) -> Notation | None:
    """The notation in which all these distinct numbers are dates, or None if they just count time.

    Months, quarters and days are tried first. Numbers such as 201213 are weeks only if they span a
    new year and reach week 52. If they span one and stop short of that, they may as well be months
    with a mistake, and DataError is raised. `name` is the time's, for the message.
    """
    if notation := _first_that_reads(numbers, _OF_NUMBERS):
        return notation
    years, parts = np.divmod(numbers, 100)
    jumps_at_new_year = years.nunique() > 1 and parts.between(1, _WEEKS).all()
    if not (jumps_at_new_year and years.between(_FIRST_YEAR, _LAST_YEAR).all()):
        return None
    if parts.max() >= _WEEKS - 1 and _yyyyww(numbers).are_all_read:
        return _yyyyww
    raise DataError(
        f"The time {name!r} looks like a year and a month, as in 201203, but it also holds "
        f"{numbers[parts.idxmax()]:.0f}. Correct that; or pass freq='W' for weeks, or freq=1 for "
        "a plain count."
    )


def of_numbered_months(numbers: pd.Series, months_in_period: int) -> Notation | None:
    """The notation of numbers that the user has called months, quarters or years, or None.

    Beyond the usual ones, it may be years as in 2012 or 2012.25, and for quarters 201204.
    """
    padded_quarters = [
        partial(_year_and_part, base=100, per_year=4, decimal=decimal) for decimal in (False, True)
    ]
    preferred = padded_quarters if months_in_period == 3 else []
    return _first_that_reads(numbers, [*preferred, *_OF_NUMBERS, _years_with_fraction])


def of_numbered_weeks(numbers: pd.Series) -> Notation | None:
    """The notation of numbers that the user has called weeks: 201205 or 20120130; or None."""
    return _first_that_reads(numbers, [_yyyyww, _yyyymmdd])


def of_text(name: str, texts: pd.Series) -> Notation:
    """The one notation that reads all these distinct texts as dates.

    Raises DataError if there is none, or if two give different dates. So 01/02/2012 is refused,
    unless another text, such as 13/02/2012, shows which number is the day.
    """
    for notation in _YEAR_FIRST:
        if notation(texts).are_all_read:
            return notation
    readings = {pattern: _formatted(texts, pattern) for pattern in _TEXT_FORMATS}
    possible = [pattern for pattern, dates in readings.items() if dates.are_all_read]
    if not possible:
        tried = [*readings.values(), *(notation(texts) for notation in _YEAR_FIRST)]
        unread_by_best = min((np.isnat(dates.local) for dates in tried), key=np.sum)
        raise DataError(
            f"The time {name!r} holds text that is no date, or not a clear one: "
            f"{listing(texts[unread_by_best], 3)}. Write dates as 2012-03-31, "
            "2012-03 or 2012Q1, or convert them with pandas.to_datetime(..., format=...)."
        )
    first, last = possible[0], possible[-1]
    differ = readings[first].local != readings[last].local
    if differ.any():
        raise DataError(
            f"The time {name!r} is ambiguous: in {texts[differ].iloc[0]!r}, the day or the month "
            f"may come first. Convert it with pandas.to_datetime(..., format={first!r}), or "
            f"format={last!r}."
        )
    return partial(_formatted, pattern=first)
