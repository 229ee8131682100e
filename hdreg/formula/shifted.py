"""Lags and differences of plain columns, in a form that serves many columns at once.

Which row is the earlier one depends on the units and times, and not on the column. So the row
numbers are lagged once, and the result indexes a whole block of columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg.formula.expressions import Expression, Traits
from hdreg.numerics.arrays import Floats
from hdreg.tables.table import Table
from hdreg.tables.values import require_numbers


class RowNumbers:
    """An input of code whose values are the rows' positions 0, 1, 2, ...

    It stands for a column in lag(), whose result then says which row each value comes from.
    """

    text = "the row numbers"

    def on_every_row(self, table: Table) -> pd.Series:
        """The position of each of the frame's rows, as a float, so that its lag can be NaN."""
        return pd.Series(np.arange(len(table.frame), dtype=float))


@dataclass(frozen=True, eq=False)
class Step:
    """One lag() or diff(), shared by all the columns that it applies to."""

    earlier_rows: Expression  # the lag of RowNumbers
    offset: int  # in periods; negative for a lead
    difference: bool  # diff(), and not lag()

    def apply(self, block: Floats, table: Table) -> Floats:
        """The lag or difference (n, k) of the columns `block` (n, k), on all n rows of the frame.

        With s(i) the row that lies `offset` periods before row i in its unit, the lag is
        block[s(i)], and the difference block[i] - block[s(i)]. Both are NaN where there is no such
        row.
        """
        rows = self.earlier_rows.on_every_row(table).to_numpy(dtype=float)
        has_earlier = ~np.isnan(rows)
        earlier = np.full(block.shape, np.nan, order="F")
        earlier[has_earlier] = block[rows[has_earlier].astype(np.intp)]
        with np.errstate(invalid="ignore"):  # infinite values get an error of their own
            return block - earlier if self.difference else earlier


@dataclass(frozen=True)
class ShiftedColumn:
    """A numeric column after some lags and differences, such as lag(diff(x7), 2), as an Input."""

    text: str  # the term as one would write it
    identity: str  # as an Expression's
    column: str  # the name of the column that is shifted
    steps: tuple[Step, ...]  # innermost first

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it reads: the shifted one, then those in by= and time=."""
        keys = (name for step in self.steps for name in step.earlier_rows.columns)
        return [self.column, *keys]

    @property
    def value_columns(self) -> list[str]:
        """The name of the shifted column, in a list."""
        return [self.column]

    @property
    def units_named(self) -> list[tuple[str, ...]]:
        """The columns in each step's by=."""
        return [unit for step in self.steps for unit in step.earlier_rows.units_named]

    @property
    def reads_own_row(self) -> bool:
        """Whether every step is a difference, so that a row's result involves its own value."""
        return all(step.difference for step in self.steps)

    def on_every_row(self, table: Table) -> pd.Series:
        """The shifted values on all the frame's rows, with NaN where an earlier row is lacking."""
        whole = table.only(None)
        values = whole.column(whole.positions([self.column])[0])
        block = require_numbers(self.column, values)[:, None]
        for step in self.steps:
            block = step.apply(block, whole)
        return pd.Series(block[:, 0])

    def as_code(self) -> Expression:
        """An Expression that just returns this input, so that it can be an atom like other code."""
        of_steps = [step.earlier_rows.traits for step in self.steps]
        traits = Traits(
            for_labels=False,
            for_logic=False,
            only_arithmetic=True,
            compares=False,
            elementwise=True,
            lags_by_row=any(traits.lags_by_row for traits in of_steps),
            lacks_time=any(traits.lacks_time for traits in of_steps),
        )
        return Expression(self.text, "_column_0_", {"_column_0_": self}, {}, traits, self.identity)


def shifted_in(code: Expression) -> ShiftedColumn | None:
    """The ShiftedColumn that `as_code` made this code from, or None for any other code."""
    source = code.inputs.get("_column_0_")
    return source if isinstance(source, ShiftedColumn) else None
