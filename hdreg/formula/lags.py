"""lag() within the units of a panel."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, FormulaError, listing
from hdreg.formula._formulaic import TRANSFORMS
from hdreg.tables import Array
from hdreg.tables.labels import number_labels, number_together
from hdreg.tables.values import as_numbers


def lag(
    data: Any, offset: int = 1, *, k: int | None = None, by: Any = None, time: Any = None
) -> Any:
    """The value `offset` (or `k`) periods earlier in the same unit; a negative one gives a lead.

    With `time`, it is missing across a gap. Without, the rows are taken in the order they stand.
    """
    offset = offset if k is None else k
    if by is None and time is None:
        return TRANSFORMS["lag"](data, offset)
    if not isinstance(offset, Integral):
        raise FormulaError(f"lag() needs a whole number of periods; got {offset!r}.")
    values = data if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
    keys = [] if by is None else by if isinstance(by, list | tuple) else [by]
    codes = [number_labels("by", _column("by", key, len(values)))[0] for key in keys]
    units = number_together([np.zeros(len(values), dtype=np.intp), *codes])
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy(dtype=float)
    else:
        periods = _periods(_column("time", time, len(values)))
    rows = np.flatnonzero((units >= 0) & ~np.isnan(periods))
    cells = pd.MultiIndex.from_arrays([units[rows], periods[rows]])
    if not cells.is_unique:
        twice = rows[cells.duplicated(keep=False)]
        raise DataError(
            "lag() needs one row per unit and period, but the rows "
            f"{listing(values.index[twice], 4)} share theirs. "
            + ("Drop the repeats." if keys else "Name the unit with by=.")
        )
    found = cells.get_indexer(pd.MultiIndex.from_arrays([units[rows], periods[rows] - offset]))
    source = np.full(len(values), -1)
    source[rows] = np.where(found < 0, -1, rows[found])
    lagged = values.reset_index(drop=True).reindex(source).set_axis(values.index)
    return lagged if isinstance(data, pd.Series) else lagged.to_numpy()


def _column(option: str, values: Any, n: int) -> pd.Series:
    if np.shape(values) != (n,):
        raise FormulaError(f"In lag(), {option}= must be a column of the data.")
    return pd.Series(values)


def _periods(time: pd.Series) -> Array:
    """Whole numbers that count the periods, with NaN where the time is missing."""
    if isinstance(time.dtype, pd.CategoricalDtype):
        time = pd.Series(time.cat.categories).reindex(time.cat.codes)
    if isinstance(time.dtype, pd.PeriodDtype):
        steps = time.array.asi8 // time.dtype.freq.n
        return np.where(time.isna(), np.nan, steps)
    numbers = None if time.dtype.kind in "Mm" else as_numbers(time)
    if numbers is None or (numbers.dropna() % 1 != 0).any():
        raise DataError(
            f"In lag(), time= must count periods in whole numbers, but it holds "
            f"{listing(time.dropna().astype(str).unique(), 3)}. For dates, say how long a period "
            "is, as in time=date.dt.to_period('M')."
        )
    return numbers.to_numpy(dtype=float)
