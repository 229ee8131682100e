"""lag() and diff(), in time and within the units of a panel."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, FormulaError, listing, warn
from hdreg.formula._formulaic import TRANSFORMS, Categories
from hdreg.numerics.arrays import Array
from hdreg.tables.labels import check_labels, number_labels, number_together
from hdreg.tables.values import as_numbers


def lag(
    data: Any,
    offset: int = 1,
    *,
    k: int | None = None,
    by: Any = None,
    time: Any = None,
    _check: bool = False,
) -> Any:
    """The value `offset` (or `k`) periods earlier in the same unit; a negative one gives a lead.

    With `time`, it is missing across a gap. Without, the rows are taken in the order they stand.
    `_check` looks at the labels and the step of time, which only the whole data can show.
    """
    offset = offset if k is None else k
    if isinstance(data, Categories | dict) or np.ndim(data) != 1:
        raise FormulaError(
            "lag() takes one column, not a factor's coding or several columns. Put it innermost, "
            "as in C(lag(g, 1, by=unit, time=year))."
        )
    if by is None and time is None:
        return TRANSFORMS["lag"](data, offset)
    if not isinstance(offset, Integral):
        raise FormulaError(f"lag() needs a whole number of periods; got {offset!r}.")
    values = data if isinstance(data, pd.Series) else pd.Series(np.asarray(data))
    keys = [] if by is None else by if isinstance(by, list | tuple) else [by]
    codes = [_unit_codes(_column("by", key, len(values)), _check) for key in keys]
    units = number_together([np.zeros(len(values), dtype=np.intp), *codes])
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy(dtype=float)
    else:
        periods = _periods(_column("time", time, len(values)))
        if _check:
            _check_step(np.unique(periods[~np.isnan(periods)]), int(offset))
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


def diff(data: Any, offset: int = 1, **how: Any) -> Any:
    """The change since `offset` periods earlier. It takes the keywords of `lag`."""
    return data - lag(data, offset, **how)


def _column(option: str, values: Any, n: int) -> pd.Series:
    if np.shape(values) != (n,):
        raise FormulaError(f"In lag(), {option}= must be a column of the data.")
    return pd.Series(values)


def _unit_codes(labels: pd.Series, check: bool) -> Array:
    codes, present = number_labels("by", labels)
    if check:
        check_labels("column in lag()'s by=", present)
    return codes


def _check_step(periods: Array, offset: int) -> None:
    """A lag counts in units of time, which is a trap where the distinct `periods` do not."""
    steps = np.diff(periods).astype(np.int64)
    if offset == 0 or len(steps) == 0:
        return
    if per_year := _periods_in_a_year(periods):
        scale = 100 if per_year == 12 else 10
        if offset % scale:
            warn(
                "In lag(), time= looks like a year with its month or quarter, such as "
                f"{periods[0]:.0f}, and jumps at each new year, where the lag is lost. Count the "
                f"periods, as in time=t // {scale} * {per_year} + t % {scale}; or pass "
                "time= to the fit instead."
            )
    elif offset % (step := int(np.gcd.reduce(steps))):
        raise DataError(
            f"In lag(), time= steps by {step}, so no row lies {abs(offset)} before another. A lag "
            f"counts in units of time: write {offset * step} for {offset}, or time=t // {step}."
        )
    elif abs(offset) < (usual := float(np.median(steps))):
        warn(
            f"In lag(), time= mostly steps by {usual:g} or more, so most periods have no lag of "
            f"{offset}. For the wave before, number the waves: time=t.rank(method='dense')."
        )


def _periods_in_a_year(periods: Array) -> int:
    """12 for times like 201912, 4 for those like 20194, and else 0. They must pass a new year."""
    for scale, count in ((100, 12), (10, 4)):
        years, within = np.divmod(periods, scale)
        plausible = (years >= 1000) & (years < 3000) & (within >= 1) & (within <= count)
        if plausible.all() and years[-1] > years[0] and np.ptp(within):
            return count
    return 0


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
            "is, as in time=date.dt.to_period('M'); or pass time= to the fit instead."
        )
    return numbers.to_numpy(dtype=float)
