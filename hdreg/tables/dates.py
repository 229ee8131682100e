"""The ways in which people write dates, as numbers or as text.

Each way is a `Notation`. A column is read in a notation only if that reads every one of its values.
See docs/time.md, "Naming the time".
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Floats, Integers

# Takes a column to dates, with NaT for what is not written in that way.
Notation = Callable[[pd.Series], pd.Series]

_FIRST_YEAR, _LAST_YEAR = 1000, 2999
_FLOAT32_SLACK = 0.05  # of the last digit: Stata stores 2012.01 as 2012.0100098
_WEEKS = 53  # the most in a year
_TEXT_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%m/%Y"),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %Y", "%b-%Y", "%Y %b"),
    *("%d %B %Y", "%B %d, %Y", "%B %Y"),
)


def _first_days(years: Floats | Integers, parts: Floats | Integers, per_year: int) -> pd.Series:
    """The first day of each month or quarter, or NaT where the year or the part is out of range.

    `parts` counts from 1, and `per_year` is 12 for months or 4 for quarters.
    """
    valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR) & (parts >= 1) & (parts <= per_year)
    months_since_1970 = 12 * (years - 1970) + (parts - 1) * (12 // per_year)
    months = np.where(valid, months_since_1970, 0).astype(np.int64)
    return pd.Series(months.astype("datetime64[M]").astype("datetime64[s]")).where(valid)


def _year_and_part(numbers: pd.Series, base: int, per_year: int, decimal: bool) -> pd.Series:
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


def _yyyymmdd(numbers: pd.Series) -> pd.Series:
    """The dates of numbers such as 20120331, and NaT for others."""
    return _formatted(_digits(numbers, 8), "%Y%m%d")


def _yyyyww(numbers: pd.Series) -> pd.Series:
    """The Monday of each ISO week written as 201252, and NaT for other numbers."""
    return _formatted(_digits(numbers, 6) + "1", "%G%V%u")


def _formatted(texts: pd.Series, pattern: str) -> pd.Series:
    """The dates of texts in the format `pattern` of `pandas.to_datetime`, and NaT for others."""
    return pd.to_datetime(texts, format=pattern, errors="coerce")


def _iso(texts: pd.Series) -> pd.Series:
    """The dates of ISO 8601 texts such as 2012-03-31 or 2012-03, and NaT for others.

    The offsets of time zones are left out, so that every row keeps its own local date.
    """
    local = texts.str.replace(r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    return _formatted(local, "ISO8601")


def _lettered(texts: pd.Series, letter: str, per_year: int) -> pd.Series:
    """The first days of quarters or months written as 2012Q1 or 2012m3, and NaT for other texts.

    `letter` is "q" with 4 parts per year, or "m" with 12. Its case does not matter.
    """
    pattern = rf"(?i)^(\d{{4}})[-: ]?{letter}(\d\d?)$"
    year_and_part = texts.str.extract(pattern).astype(float).fillna(0)
    years, parts = year_and_part.to_numpy(dtype=np.int64).T
    return _first_days(years, parts, per_year)


def _iso_week(texts: pd.Series) -> pd.Series:
    """The Monday of each ISO week written as 2012-W05, and NaT for other texts."""
    return _formatted(texts + "-1", "%G-W%V-%u")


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


def notation_of_numbers(name: str, numbers: pd.Series) -> Notation | None:
    """The notation in which all these distinct numbers are dates, or None if they just count time.

    Months, quarters and days are tried first. Numbers such as 201213 are weeks only if they span a
    new year and reach week 52. If they span one and stop short of that, they may as well be months
    with a mistake, and DataError is raised. `name` is the time's, for the message.
    """
    for notation in _OF_NUMBERS:
        if notation(numbers).notna().all():
            return notation
    years, parts = np.divmod(numbers, 100)
    jumps_at_new_year = years.nunique() > 1 and parts.between(1, _WEEKS).all()
    if not (jumps_at_new_year and years.between(_FIRST_YEAR, _LAST_YEAR).all()):
        return None
    if parts.max() >= _WEEKS - 1 and _yyyyww(numbers).notna().all():
        return _yyyyww
    raise DataError(
        f"The time {name!r} looks like a year and a month, as in 201203, but it also holds "
        f"{numbers[parts.idxmax()]:.0f}. Correct that, or count the periods from 0."
    )


def notation_of_text(name: str, texts: pd.Series) -> Notation:
    """The one notation that reads all these distinct texts as dates.

    Raises DataError if there is none, or if two give different dates. So 01/02/2012 is refused,
    unless another text, such as 13/02/2012, shows which number is the day.
    """
    for notation in _YEAR_FIRST:
        if notation(texts).notna().all():
            return notation
    readings = {pattern: _formatted(texts, pattern) for pattern in _TEXT_FORMATS}
    possible = [pattern for pattern, dates in readings.items() if dates.notna().all()]
    if not possible:
        unread = [dates.isna() for dates in readings.values()]
        unread += [notation(texts).isna() for notation in _YEAR_FIRST]
        unread_by_best = min(unread, key=np.sum).to_numpy()
        raise DataError(
            f"The time {name!r} holds text that is no date, or not a clear one: "
            f"{listing(texts[unread_by_best], 3)}. Write dates as 2012-03-31, "
            "2012-03 or 2012Q1, or convert them with pandas.to_datetime(..., format=...)."
        )
    first, last = possible[0], possible[-1]
    differ = readings[first] != readings[last]
    if differ.any():
        raise DataError(
            f"The time {name!r} is ambiguous: in {texts[differ].iloc[0]!r}, the day or the month "
            f"may come first. Convert it with pandas.to_datetime(..., format={first!r}), or "
            f"format={last!r}."
        )
    return partial(_formatted, pattern=first)
