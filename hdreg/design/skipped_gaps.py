"""The warning for code such as a group's mean, which spreads one row's gap over other rows.

Those rows then rest on a missing value, but have no gap that an effect could allow for.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from hdreg.design.gap_search import with_gaps_plugged
from hdreg.errors import DataError, listing, warn
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Floats, Mask
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers

_ALIKE = 0.99  # a correlation; centring or scaling by the whole column leaves it at 1


def warn_of_skipped_gaps(code: Expression, table: Table, values: Floats, filled: Mask) -> None:
    """Warn if the code's `values` (n,) would change with what is missing in other rows.

    They are compared with those after the gaps are plugged, on the rows that have the code's
    columns and are not marked as `filled`.
    """
    if all(one.traits.elementwise for one in (code, *code.nested)):
        return
    names = [name for name in code.value_columns if name in table.header]
    positions = table.positions(names).tolist()
    gaps = {name: table.column(at).isna() for name, at in zip(names, positions, strict=True)}
    gapped = [name for name in names if gaps[name].any()]
    compared = ~np.any([filled, *(gaps[name] for name in gapped)], axis=0)
    if not gapped or (other := _if_plugged(code, table)) is None:
        return
    both = pd.DataFrame({"skipped": values, "plugged": other})[compared]
    if both.corr().iloc[0, 1] < _ALIKE:
        warn(
            f"{code.text} skips the gaps in {listing(gapped)}, so its values in other rows are off "
            "too, and no result allows for that. Make it a column, with NaN wherever an input of "
            "it is missing."
        )


def _if_plugged(code: Expression, table: Table) -> Floats | None:
    """The code's numbers (n,) with a value in each gap of its columns; None if it then has none."""
    trial, plugged = code.for_trial(), with_gaps_plugged(table, [code]).only(table.rows)
    with suppress(DataError):
        raw = trial.compute(trial.read(plugged))[0]
        if isinstance(raw, pd.Series) and (numbers := as_numbers(raw)) is not None:
            return numbers.to_numpy()
    return None
