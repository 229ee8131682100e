"""The ways in which people write dates, as numbers or as text."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Array

# Takes a column to dates, with NaT for what is not written in that way.
Notation = Callable[[pd.Series], pd.Series]

_FIRST_YEAR, _LAST_YEAR = 1000, 2999
_FLOAT32_SLACK = 0.05  # of the last digit: Stata stores 2012.01 as 2012.0100098
_WEEKS = 53
_TEXT_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%m/%Y"),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %Y", "%b-%Y", "%Y %b"),
    *("%d %B %Y", "%B %d, %Y", "%B %Y"),
)


def _starts(years: Array, parts: Array, per_year: int) -> pd.Series:
    """The first day of each month or quarter."""
    valid = (years >= _FIRST_YEAR) & (years <= _LAST_YEAR) & (parts >= 1) & (parts <= per_year)
    months = np.where(valid, 12 * (years - 1970) + (parts - 1) * (12 // per_year), 0)
    months = months.astype(np.int64)
    return pd.Series(months.astype("datetime64[M]").astype("datetime64[s]")).where(valid)


def _year_and_part(numbers: pd.Series, base: int, per_year: int, decimal: bool) -> pd.Series:
    """201203 and 20121; or with a `decimal` point, 2012.03 and 2012.1."""
    digits = numbers.to_numpy(dtype=float) * (base if decimal else 1)
    whole = np.where(np.abs(digits - digits.round()) < _FLOAT32_SLACK, digits.round(), 0)
    return _starts(*np.divmod(whole, base), per_year)


def _digits(numbers: pd.Series, count: int) -> pd.Series:
    """As text, where they are whole and begin with a year."""
    years = numbers // 10 ** (count - 4)
    valid = (numbers % 1 == 0) & years.between(_FIRST_YEAR, _LAST_YEAR)
    return numbers.where(valid, 0).astype(np.int64).astype(str)


def _yyyymmdd(numbers: pd.Series) -> pd.Series:
    return _formatted(_digits(numbers, 8), "%Y%m%d")


def _yyyyww(numbers: pd.Series) -> pd.Series:
    return _formatted(_digits(numbers, 6) + "1", "%G%V%u")


def _formatted(texts: pd.Series, pattern: str) -> pd.Series:
    return pd.to_datetime(texts, format=pattern, errors="coerce")


def _iso(texts: pd.Series) -> pd.Series:
    """The offsets of time zones are left out, so that every row keeps its own date."""
    local = texts.str.replace(r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    return _formatted(local, "ISO8601")


def _lettered(texts: pd.Series, letter: str, per_year: int) -> pd.Series:
    """2012Q1 and 2012m3."""
    found = texts.str.extract(rf"(?i)^(\d{{4}})[-: ]?{letter}(\d\d?)$").astype(float).fillna(0)
    years, parts = found.to_numpy(dtype=np.int64).T
    return _starts(years, parts, per_year)


def _iso_week(texts: pd.Series) -> pd.Series:
    return _formatted(texts + "-1", "%G-W%V-%u")


_OF_NUMBERS: tuple[Notation, ...] = (
    partial(_year_and_part, base=100, per_year=12, decimal=False),
    partial(_year_and_part, base=10, per_year=4, decimal=False),
    partial(_year_and_part, base=100, per_year=12, decimal=True),
    partial(_year_and_part, base=10, per_year=4, decimal=True),
    _yyyymmdd,
)
_YEAR_FIRST: tuple[Notation, ...] = (
    _iso,
    partial(_lettered, letter="q", per_year=4),
    partial(_lettered, letter="m", per_year=12),
    _iso_week,
)


def notation_of_numbers(name: str, numbers: pd.Series) -> Notation | None:
    """None if these distinct numbers are no dates, and simply count time."""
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
    """The one way to read all of these distinct texts."""
    for notation in _YEAR_FIRST:
        if notation(texts).notna().all():
            return notation
    readings = {pattern: _formatted(texts, pattern) for pattern in _TEXT_FORMATS}
    possible = [pattern for pattern, dates in readings.items() if dates.notna().all()]
    if not possible:
        unread = [dates.isna() for dates in readings.values()]
        unread += [notation(texts).isna() for notation in _YEAR_FIRST]
        raise DataError(
            f"The time {name!r} holds text that is no date, or not a clear one: "
            f"{listing(texts[min(unread, key=np.sum).to_numpy()], 3)}. Write dates as 2012-03-31, "
            "2012-03 or 2012Q1, or convert them with pandas.to_datetime(..., format=...)."
        )
    first, last = possible[0], possible[-1]
    if (differ := readings[first] != readings[last]).any():
        raise DataError(
            f"The time {name!r} is ambiguous: in {texts[differ].iloc[0]!r}, the day or the month "
            f"may come first. Convert it with pandas.to_datetime(..., format={first!r}), or "
            f"format={last!r}."
        )
    return partial(_formatted, pattern=first)
