"""The rows that a user adds to a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import OptionError, listing
from hdreg.report import cells
from hdreg.report.comparison.coefficients import ByTerm, Digits
from hdreg.report.comparison.terms import TableTerms


class OwnRows:
    """The user's `rows`, checked: the `statistics` of whole models, and those `by_term`."""

    def __init__(
        self,
        rows: Any,
        titles: list[str],
        terms: TableTerms,
        digits: Digits,
        yes_no: tuple[str, str],
    ) -> None:
        if not isinstance(rows, Mapping | None):
            raise OptionError(
                "rows takes a dict from a label to a value for each model, as in "
                "{'Mean of y': [1.2, 1.3]}."
            )
        self._digits, self._yes_no = digits, yes_no
        self.statistics: dict[str, list[str]] = {}
        self.by_term: dict[str, ByTerm] = {}
        for key, given in (rows or {}).items():
            label = str(key)
            values = _for_each_model(label, given, titles)
            if any(isinstance(value, Mapping | pd.Series) for value in values):
                self.by_term[label] = [_by_term(label, value, terms) for value in values]
            else:
                self.statistics[label] = [self._cell(label, value) for value in values]

    def _cell(self, label: str, value: Any) -> str:
        """One value of the row with this `label`, as a cell. A missing one is blank."""
        if isinstance(value, str):
            return value
        if not pd.api.types.is_scalar(value):
            raise OptionError(
                f"The row {label!r} takes numbers or text, not a {type(value).__name__}."
            )
        if pd.isna(value):
            return ""
        if isinstance(value, bool | np.bool_):
            return self._yes_no[0] if value else self._yes_no[1]
        if isinstance(value, Integral):
            return cells.count(int(value))
        return self._digits.numeral(float(value)) if isinstance(value, Real) else str(value)


def _for_each_model(label: str, given: Any, titles: list[str]) -> Sequence[Any]:
    """A row's value for each model: from a list in their order, or by their titles."""
    is_numbered = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
    if isinstance(given, Mapping | pd.Series) and not is_numbered:
        by_title = {str(title): value for title, value in given.items()}
        if strangers := [title for title in by_title if title not in titles]:
            raise OptionError(
                f"The row {label!r} has values for {listing(strangers, 3)}, and the models are "
                f"{listing(titles)}. Use those titles, or a list in their order."
            )
        return [by_title.get(title) for title in titles]
    values = list(given) if pd.api.types.is_list_like(given, allow_sets=False) else [given]
    if len(values) != len(titles):
        raise OptionError(
            f"The row {label!r} needs a value for each of the {len(titles)} models, and has "
            f"{len(values)}. None leaves a cell blank."
        )
    return values


def _by_term(label: str, given: Any, terms: TableTerms) -> dict[str, float]:
    """One model's numbers in a row that goes by coefficient, under the table's spellings."""
    if given is None:
        return {}
    try:
        numbers = {str(name): float(value) for name, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise OptionError(
            f"The row {label!r} goes by coefficient, so each model needs None, or numbers in a "
            "dict or a Series."
        ) from None
    spelled = {}
    for name, value in numbers.items():
        if (spelling := terms.spelling(name)) is None:
            raise terms.unknown(name)
        spelled[spelling] = value
    return spelled
