"""Decide what one column holds: numbers, the levels of a factor, or a mistake."""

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

_NUMBER = re.compile(
    r"[-+−–(]?\s*(?:[$€£¥₹]|USD|EUR|GBP|CHF)?\s*[-+−–]?[.,]?\d[\d.,'’_\s]*(?:[eEdD][-+]?\d+)?"
    r"\s*(?:[%$€£¥₹]|USD|EUR|GBP|CHF)?[-)]?|[-+]?(?:inf|Inf|Infinity)"
)
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})(?:[T ]\d\d?:.*)?"
)
NO_VALUE = {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "null", "#n/a"}
_MANY_NUMBERS = 10  # fewer numbers beside words are plausible labels, as in 0, 1, 2, "3 or more"


class NumbersAsText(DataError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def is_number_type(dtype: Any) -> bool:
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biuf"
    try:
        return bool(pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_bool_dtype(dtype))
    except NotImplementedError:  # an Arrow type that pandas does not know
        return False


def as_numbers(values: pd.Series) -> pd.Series | None:
    """The column in float64 if every value is a real number, and None otherwise."""
    if values.dtype == object:
        kinds = set(map(type, values.dropna()))
        if not all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
            return None
        values = values.where(values.notna(), np.nan)
    elif not is_number_type(values.dtype):
        return None
    return pd.Series(values.to_numpy(dtype=np.float64, na_value=np.nan))


def _texts(values: pd.Series) -> pd.Series:
    """How often each distinct value occurs, indexed by its text."""
    counts = values.dropna().astype(str).value_counts(sort=False)
    return pd.Series(counts.to_numpy(), index=list(counts.index))


def _is_date(values: pd.Series) -> bool:
    present = values.dropna()
    return values.dtype.kind in "mM" or (
        len(present) > 0 and isinstance(present.iloc[0], date | timedelta | pd.Period)
    )


def refuse_numbers_as_text(name: str, values: pd.Series) -> None:
    """Raise if a text column is mostly numbers: as a factor it would silently fit another model."""
    if isinstance(values.dtype, pd.CategoricalDtype) or _is_date(values):
        return
    counts = _texts(values)
    said = [text for text in counts.index if text.strip().casefold() not in NO_VALUE]
    numeric = [t for t in said if _NUMBER.fullmatch(t.strip()) and not _DATE.fullmatch(t.strip())]
    if not numeric or 2 * counts[numeric].sum() < counts[said].sum():
        return
    odd = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
    sample = (odd if len(odd) else counts.index)[0]
    raise NumbersAsText(
        f"Column {name!r} holds numbers as text, such as {sample!r}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal=, thousands= or na_values=. "
        f"If the values are labels, write C({quoted(name)}).",
        name,
    )


def _warn_of_partly_labelled_numbers(name: str, values: pd.Series) -> None:
    """pandas reads a Stata variable as categories as soon as one of its values has a label."""
    levels = values.cat.categories
    if levels.dtype.kind != "O":
        return
    words = levels[pd.to_numeric(levels.astype(object), errors="coerce").isna()].tolist()
    texts = all(isinstance(level, str) for level in levels)
    numbers = len(levels) - len(words)
    if words and numbers >= (max(_MANY_NUMBERS, len(words)) if texts else 1):
        warn(
            f"Column {name!r} is categorical, with {counted(numbers, 'number')} and the label "
            f"{listing(words, 3)} as its levels, and is fitted as a factor. For a number, convert "
            "it, or read a Stata file with convert_categoricals=False. For a factor, write "
            f"C({quoted(name)})."
        )


def _way_out(name: str) -> str:
    return f"Convert it to a number, write C({quoted(name)}), or leave it out."


def _refuse_other_values(name: str, values: pd.Series) -> None:
    if values.dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real or imaginary part.")
    if _is_date(values):
        raise DataError(f"Column {name!r} holds dates or times. {_way_out(name)}")
    refuse_numbers_as_text(name, values)


def require_factor(name: str, values: pd.Series, swept: bool) -> None:
    """Check a column that is not numeric before it becomes a factor without the user's C()."""
    _refuse_other_values(name, values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        _warn_of_partly_labelled_numbers(name, values)
    if not swept:
        return
    counts = _texts(values)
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
    """The values in float64, or an error that shows one that is not a number."""
    if (numbers := as_numbers(values)) is not None:
        return numbers.to_numpy()
    if values.isna().all():
        return np.full(len(values), np.nan)
    _refuse_other_values(name, values)
    present = values.dropna().tolist()
    texts = [value for value in present if isinstance(value, str)]
    sample = next((t for t in texts if not _NUMBER.fullmatch(t.strip())), (texts or present)[0])
    raise DataError(
        f"{name!r} must hold numbers, but has the {values.dtype} value {sample!r}. Convert it."
    )


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
