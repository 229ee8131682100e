"""Which of the data's columns give a computed response away: `ret` does I(ret - rate).

See docs/methods.md, "What a term reads".
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from hdreg.design.changes import chosen_rows, column_of, is_label, with_columns
from hdreg.design.reach import reads_recently
from hdreg.design.units import numbers_of
from hdreg.errors import DataError
from hdreg.formula.clock import Clock
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array, Floats
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers

_MINOR_SHARE = 1 / 4  # of a variance. A change in a stationary series never leaves less to one end


def outcome_columns(response: Expression, table: Table, clock: Clock) -> set[str]:
    """The names of the columns that together give the `response` away.

    That is its main column if it has one. Otherwise they are all that it reads in its own period,
    bar mere labels.
    """
    columns = response.value_columns
    with suppress(DataError):  # the code refuses other values
        columns = [name for name in columns if not is_label(name, response, table)] or columns
        current = [x for x in columns if reads_recently(response, x, table, clock.periods, 1)]
        if len(current) > 1 and (main := _main_columns(response, columns, table, clock)):
            current = [name for name in current if name in main] or current
        columns = current or columns
    return set(columns)


def _main_columns(code: Expression, columns: list[str], table: Table, clock: Clock) -> list[str]:
    """The `columns` that alone make most of what is new in the code's values from period to period.

    With the other numeric ones at their units' medians, the code must miss those changes by under a
    quarter of their variance.
    """
    units = _units(table, clock)
    fitted = chosen_rows(table)
    in_order = fitted[np.argsort(clock.periods[fitted], kind="stable")]
    numbers = {name: as_numbers(column_of(table, name)) for name in columns}
    medians = {
        name: values.where(values.isna(), values.groupby(units).transform("median"))
        for name, values in numbers.items()
        if values is not None
    }

    def variance_of_changes(values: Floats) -> float:
        return float(pd.Series(values[in_order]).groupby(units[in_order]).diff().var(ddof=0))

    def missed_by(name: str) -> Floats:
        held = {other: values for other, values in medians.items() if other != name}
        return actual - numbers_of(code, with_columns(table, held))

    actual = numbers_of(code, table)
    bound = _MINOR_SHARE * variance_of_changes(actual)
    with np.errstate(invalid="ignore"):  # a median may make the code infinite
        return [name for name in medians if variance_of_changes(missed_by(name)) < bound]


def _units(table: Table, clock: Clock) -> Array:
    """A code for the unit of each of the frame's rows. They share one if no unit is known."""
    if clock.unit:
        with suppress(DataError):
            return np.asarray(clock.unit.on_every_row(table))
    return np.zeros(len(table.frame))
