"""Decide what one column holds: numbers, the levels of a factor, or a mistake.

Throughout, `name` is the column's name, for messages. See docs/input.md, "Columns".
"""

from __future__ import annotations

import re
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, counted, listing, warn
from hdreg.numerics.arrays import Array

# A number as people write it, such as 1,5 or 12% or ($1,200).
_NUMBER = re.compile(
    r"[-+−–(]?\s*(?:[$€£¥₹]|USD|EUR|GBP|CHF)?\s*[-+−–]?[.,]?\d[\d.,'’_\s]*(?:[eEdD][-+]?\d+)?"
    r"\s*(?:[%$€£¥₹]|USD|EUR|GBP|CHF)?[-)]?|[-+]?(?:inf|Inf|Infinity)"
)
# A date such as 2012-03-31, 31/03/12, 31mar2012 or March 31, 2012, perhaps with a time of day.
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})(?:[T ]\d\d?:.*)?"
)
# What files hold in the place of a missing value, in lower case.
NO_VALUE = {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a"}
_MANY_ALONE = 20  # values that occur once. Fewer are plausible as the labels of a small sample
_MANY_NUMBERS = 10  # fewer numbers beside words are plausible labels, as in 0, 1, 2, "3 or more"


class NumbersAsText(DataError):
    """The error that a text column holds mostly numbers. `column` is its name."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def is_number_type(dtype: Any) -> bool:
    """Whether this NumPy, nullable or Arrow type holds numbers or booleans."""
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biuf"
    try:
        return bool(pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_bool_dtype(dtype))
    except NotImplementedError:  # an Arrow type that pandas does not know
        return False


def as_numbers(values: pd.Series) -> pd.Series | None:
    """The column in float64 if every value is a real number or missing, and None otherwise.

    Booleans and Decimals count as numbers. Text such as "12" does not, nor does a categorical.
    Missing values become NaN, and the index becomes 0, ..., n - 1.
    """
    if values.dtype == object:
        kinds = set(map(type, values.dropna()))
        if not all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
            return None
        values = values.where(values.notna(), np.nan)
    elif not is_number_type(values.dtype):
        return None
    return pd.Series(values.to_numpy(dtype=np.float64, na_value=np.nan))


def _text_counts(values: pd.Series) -> pd.Series:
    """How often each distinct value occurs, indexed by its text."""
    counts = values.dropna().astype(str).value_counts(sort=False)
    return pd.Series(counts.to_numpy(), index=list(counts.index))


def _is_date(values: pd.Series) -> bool:
    """Whether the column holds dates, durations or periods, by its type or its first value."""
    present = values.dropna()
    return values.dtype.kind in "mM" or (
        len(present) > 0 and isinstance(present.iloc[0], date | timedelta | pd.Period)
    )


def refuse_numbers_as_text(name: str, values: pd.Series) -> None:
    """Raise NumbersAsText if at least half of a text column's values look like numbers.

    As a factor it would silently fit another model. Marks for a missing value, such as "n/a", are
    not counted. The message quotes a value that pandas cannot convert, such as "1,5", if there is
    one. Categoricals and dates pass.
    """
    if isinstance(values.dtype, pd.CategoricalDtype) or _is_date(values):
        return
    counts = _text_counts(values)
    present = [text for text in counts.index if text.strip().casefold() not in NO_VALUE]
    numeric = [
        text
        for text in present
        if _NUMBER.fullmatch(text.strip()) and not _DATE.fullmatch(text.strip())
    ]
    if not numeric or 2 * counts[numeric].sum() < counts[present].sum():
        return
    unconvertible = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
    example = unconvertible[0] if len(unconvertible) else counts.index[0]
    raise NumbersAsText(
        f"Column {name!r} holds numbers as text, such as {example!r}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal=, thousands= or na_values=. "
        f"If the values are labels, write C({quoted(name)}).",
        name,
    )


def _warn_of_partly_labelled_numbers(name: str, values: pd.Series) -> None:
    """Warn if a categorical's levels are numbers beside words, such as 18, 19, ..., "refused".

    pandas reads a Stata variable as categories as soon as one of its values has a label. If all the
    levels are text, the warning needs ten numbers or more, and no fewer numbers than words.
    """
    levels = values.cat.categories
    if levels.dtype.kind != "O":
        return
    words = levels[pd.to_numeric(levels.astype(object), errors="coerce").isna()].tolist()
    all_text = all(isinstance(level, str) for level in levels)
    numbers = len(levels) - len(words)
    suspect_from = max(_MANY_NUMBERS, len(words)) if all_text else 1
    if words and numbers >= suspect_from:
        warn(
            f"Column {name!r} is categorical, with {counted(numbers, 'number')} and the label "
            f"{listing(words, 3)} as its levels, and is fitted as a factor. For a number, convert "
            "it, or read a Stata file with convert_categoricals=False. For a factor, write "
            f"C({quoted(name)})."
        )


def _way_out(name: str) -> str:
    """The sentence that tells the user what to do with a column of dates."""
    return f"Convert it to a number, write C({quoted(name)}), or leave it out."


def _refuse_unusable_values(name: str, values: pd.Series) -> None:
    """Raise DataError for what is neither real numbers nor labels.

    That is complex numbers, dates, or numbers written as text.
    """
    if values.dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real or imaginary part.")
    if _is_date(values):
        raise DataError(f"Column {name!r} holds dates or times. {_way_out(name)}")
    refuse_numbers_as_text(name, values)


def require_factor(name: str, values: pd.Series, swept: bool) -> None:
    """Raise DataError unless this non-numeric column may become a factor without the user's C().

    Complex numbers, dates and numbers as text may not. `swept` says that `.` brought the column in,
    so the user never named it. Then dates as text are refused too, and labels that differ in every
    row, if there are more than two. A categorical whose levels are numbers beside words may get a
    warning, and so does text that mostly differs from row to row.
    """
    _refuse_unusable_values(name, values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        _warn_of_partly_labelled_numbers(name, values)
    counts = _text_counts(values)
    if swept:
        _refuse_dates_and_identifiers(name, counts)
    alone = int((counts == 1).sum())
    is_text = not isinstance(values.dtype, pd.CategoricalDtype)
    if not (is_text and alone >= max(_MANY_ALONE, len(values) / 2)):
        return
    if str(counts.index[0]).startswith("["):
        warn(
            f"Column {name!r} looks like lists that were turned into text, and each becomes a "
            "dummy of its own. A CSV file does that, and so does Dask unless its setting "
            "'dataframe.convert-string' is False. Parse them, or use Parquet."
        )
    else:
        warn(
            f"Column {name!r} looks like free text or an identifier: {alone:,} of its "
            f"{len(values):,} values occur once, and each becomes a dummy of its own. Turn it into "
            f"numbers or a few labels, or leave it out. For that factor, write C({quoted(name)})."
        )


def _refuse_dates_and_identifiers(name: str, counts: pd.Series) -> None:
    """Raise DataError for text that '.' should not take in, given the `counts` of its values."""
    if all(_DATE.fullmatch(text.strip()) for text in counts.index):
        raise DataError(
            f"Column {name!r} holds dates, such as {counts.index[0]!r}. {_way_out(name)}"
        )
    if counts.max() == 1 and len(counts) > 2:
        raise DataError(
            f"Column {name!r} is text that differs in every row, like an identifier, and '.' "
            f"would make it a factor. Remove it with '. - {quoted(name)}', or name it on purpose."
        )


def require_numbers(name: str, values: pd.Series) -> Array:
    """The column's values (n,) in float64, with NaN where they are missing.

    If it holds anything but real numbers, DataError is raised with an example.
    """
    if (numbers := as_numbers(values)) is not None:
        return numbers.to_numpy()
    if values.isna().all():
        return np.full(len(values), np.nan)
    _refuse_unusable_values(name, values)
    present = values.dropna().tolist()
    texts = [value for value in present if isinstance(value, str)]
    words = (text for text in texts if not _NUMBER.fullmatch(text.strip()))
    example = next(words, (texts or present)[0])
    raise DataError(
        f"{name!r} must hold numbers, but has the {values.dtype} value {example!r}. Convert it."
    )


def quoted(name: str) -> str:
    """A column's name as a formula needs it: bare if it can be, or else in backticks."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
