"""Lags and differences of plain columns, in a form that serves many columns at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg.formula.expressions import Expression, Traits
from hdreg.numerics.arrays import Array
from hdreg.tables.table import Table
from hdreg.tables.values import require_numbers


class RowNumbers:
    """Stands for a column in lag(), whose result then says which row each value comes from."""

    text = "the row numbers"

    def on_every_row(self, table: Table) -> pd.Series:
        return pd.Series(np.arange(len(table.frame), dtype=float))


@dataclass(frozen=True, eq=False)
class Step:
    """One lag() or diff(), shared by all the columns that it applies to."""

    earlier_rows: Expression  # the lag of RowNumbers
    offset: int
    difference: bool

    def apply(self, block: Array, table: Table) -> Array:
        rows = self.earlier_rows.on_every_row(table).to_numpy(dtype=float)
        found = ~np.isnan(rows)
        earlier = np.full(block.shape, np.nan, order="F")
        earlier[found] = block[rows[found].astype(np.intp)]
        with np.errstate(invalid="ignore"):  # infinite values get an error of their own
            return block - earlier if self.difference else earlier


@dataclass(frozen=True)
class ShiftedColumn:
    """An input of code, like a column of the data."""

    text: str
    column: str
    steps: tuple[Step, ...]  # innermost first

    @property
    def columns(self) -> list[str]:
        keys = (name for step in self.steps for name in step.earlier_rows.columns)
        return [self.column, *keys]

    @property
    def reads_own_row(self) -> bool:
        return all(step.difference for step in self.steps)

    def on_every_row(self, table: Table) -> pd.Series:
        whole = table.only(None)
        values = whole.column(whole.positions([self.column])[0])
        block = require_numbers(self.column, values)[:, None]
        for step in self.steps:
            block = step.apply(block, whole)
        return pd.Series(block[:, 0])

    def as_code(self) -> Expression:
        by_row = any(step.earlier_rows.traits.lags_by_row for step in self.steps)
        traits = Traits(
            for_labels=False,
            for_logic=False,
            only_arithmetic=True,
            compares=False,
            elementwise=True,
            lags_by_row=by_row,
        )
        return Expression(self.text, "_column_0_", {"_column_0_": self}, {}, traits)


def shifted_in(code: Expression) -> ShiftedColumn | None:
    source = code.inputs.get("_column_0_")
    return source if isinstance(source, ShiftedColumn) else None
