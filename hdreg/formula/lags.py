"""lag() and diff(), in time and within the units of a panel.

See docs/time.md, "Lags and differences".
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, FormulaError, listing, warn
from hdreg.formula._formulaic import TRANSFORMS, Categories
from hdreg.numerics.arrays import Floats, Integers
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
    """Each row's value of `data` (n,) from `offset` periods earlier in the same unit, or NaN.

    A negative offset gives a lead, and `k` is another name for it. `by` is a column of units, or a
    list of columns whose combinations are the units. `time` is a column of whole periods, and the
    lag is missing across a gap in it. Without it, a unit's rows are taken in the order they stand.
    A row with a missing unit or time gets NaN, and two rows in the same unit and period raise
    DataError. `_check` asks for the checks on the labels and the step of time, which need the whole
    data.
    """
    if k is not None:
        offset = k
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
    keys = _as_list(by)
    codes = [_unit_codes(_column("by", key, len(values)), _check) for key in keys]
    units = number_together([np.zeros(len(values), dtype=np.intp), *codes])
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy(dtype=float)
    else:
        periods = _periods(_column("time", time, len(values)))
        if _check:
            _check_step(np.unique(periods[~np.isnan(periods)]), int(offset))

    rows = np.flatnonzero((units >= 0) & ~np.isnan(periods))  # those with a unit and a period
    # Each unit has a run of cell numbers, with a place for every period. A MultiIndex is slower.
    places, distinct = pd.factorize(periods[rows])
    first_cells = len(distinct) * units[rows].astype(np.int64)
    cells = pd.Index(first_cells + places)
    if not cells.is_unique:
        repeated = rows[cells.duplicated(keep=False)]
        way_out = "Drop the repeats." if keys else "Name the unit with by=."
        raise DataError(
            "lag() needs one row per unit and period, but the rows "
            f"{listing(values.index[repeated], 4)} share theirs. {way_out}"
        )
    earlier_places = pd.Index(distinct).get_indexer(distinct - offset)[places]
    earlier = cells.get_indexer(np.where(earlier_places < 0, -1, first_cells + earlier_places))
    source_rows = np.full(len(values), -1)  # reindex gives a missing value for -1
    source_rows[rows] = np.where(earlier < 0, -1, rows[earlier])
    lagged = values.reset_index(drop=True).reindex(source_rows).set_axis(values.index)
    return lagged if isinstance(data, pd.Series) else lagged.to_numpy()


def diff(data: Any, offset: int = 1, **keywords: Any) -> Any:
    """The change in `data` (n,) since `offset` periods earlier. It takes the keywords of `lag`."""
    return data - lag(data, offset, **keywords)


def _as_list(by: Any) -> list[Any]:
    """The columns in by= as a list, which is empty for None."""
    if by is None:
        return []
    if isinstance(by, list | tuple):
        return list(by)
    return [by]


def _column(option: str, values: Any, n: int) -> pd.Series:
    """The values of a lag's `option`, by= or time=, as a Series. They must have the shape (n,)."""
    if np.shape(values) != (n,):
        raise FormulaError(f"In lag(), {option}= must be a column of the data.")
    return pd.Series(values)


def _unit_codes(labels: pd.Series, check: bool) -> Integers:
    """A code (n,) for each row's unit, or -1 if it is missing. `check` warns of suspect labels."""
    codes, present = number_labels("by", labels)
    if check:
        check_labels("column in lag()'s by=", present)
    return codes


def _check_step(periods: Floats, offset: int) -> None:
    """Warn or raise if the steps between the times would leave a lag of `offset` missing.

    A lag counts in units of time, and `periods` are the distinct times in ascending order. Times
    such as 201912 get a warning, unless the lag is whole years. Otherwise an offset that is no
    multiple of the common step raises DataError, and one below the median step gets a warning.
    """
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
        return
    step = int(np.gcd.reduce(steps))
    if offset % step:
        raise DataError(
            f"In lag(), time= steps by {step}, so no row lies {abs(offset)} before another. A lag "
            f"counts in units of time: write {offset * step} for {offset}, or time=t // {step}. If "
            "the fit has a freq=, it is too short."
        )
    usual_step = float(np.median(steps))
    if abs(offset) < usual_step:
        warn(
            f"In lag(), time= mostly steps by {usual_step:g} or more, so most periods have no lag "
            f"of {offset}. For the wave before, number the waves: time=t.rank(method='dense')."
        )


def _periods_in_a_year(periods: Floats) -> int:
    """The periods in a year if the times encode them: 12 for 201912, 4 for 20194, and else 0.

    The times are ascending. They must span a new year, and not all have the same month or quarter.
    """
    for scale, count in ((100, 12), (10, 4)):
        years, within = np.divmod(periods, scale)
        plausible = (years >= 1000) & (years < 3000) & (within >= 1) & (within <= count)
        if plausible.all() and years[-1] > years[0] and np.ptp(within):
            return count
    return 0


def _periods(time: pd.Series) -> Floats:
    """The whole numbers (n,) that count the periods of a lag's own time=, with NaN where missing.

    Whole numbers stay as they are, and pandas Periods are counted in their frequency. Dates,
    fractions and text raise DataError, as they do not say how long a period is.
    """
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
