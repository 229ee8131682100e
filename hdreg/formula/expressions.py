"""Python code in a formula, such as np.log(x) or C(site): what it reads, and its values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from hdreg.errors import DataError, FormulaError, HdregError, counted, warn
from hdreg.formula import _formulaic
from hdreg.formula._formulaic import Categories
from hdreg.formula.callers import EASILY_HIDDEN, Outside, Packed, unpacked
from hdreg.formula.lags import diff, lag
from hdreg.formula.placement import Placement, with_positions
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import EXACT_INTEGERS
from hdreg.tables.rows import RowMismatch
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, refuse_numbers_as_text

Computed: TypeAlias = pd.Series | dict[Any, pd.Series] | Categories

_HAS_RUN = "__has_run__"  # a key in the state, beside those of the transforms


class Input(Protocol):
    """What code reads that is not a column: a lag, the fit's time, or the caller's array."""

    @property
    def text(self) -> str: ...

    def on_every_row(self, table: Table) -> Any: ...


@dataclass(frozen=True)
class Inputs:
    """What code reads on some rows, by alias."""

    index: pd.Index
    by_row: dict[str, Any]  # Series, frames or arrays, in the order of the index
    others: dict[str, Any]  # the caller's arrays that are not a value per row

    def only(self, rows: Array) -> Inputs:
        taken = {alias: _take(values, rows) for alias, values in self.by_row.items()}
        return Inputs(self.index[rows], taken, self.others)


def _take(values: Any, rows: Array | None) -> Any:
    if rows is None:
        return values
    return (
        values[rows] if isinstance(values, np.ndarray) else values.iloc[rows].reset_index(drop=True)
    )


@dataclass(frozen=True)
class Traits:
    """What the text of some code shows."""

    for_labels: bool  # C() or hashed(): integers and text are meant as they are
    for_logic: bool  # ~, & or |: booleans must stay booleans
    only_arithmetic: bool  # text can only be a mistake
    compares: bool  # ==, % or //: the last digit of an integer counts
    elementwise: bool  # each row's value depends on that row alone, beyond doubt
    lags_by_row: bool = False  # lag() without by=, which runs across the units of a panel


@dataclass
class Expression:
    text: str
    code: str  # with aliases for the columns, so that no column's name can act as code
    inputs: dict[str, str | Input]  # an Expression here runs on all the rows
    context: dict[str, Any]
    traits: Traits
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def nested(self) -> Iterator[Expression]:
        return (source for source in self.inputs.values() if isinstance(source, Expression))

    @property
    def columns(self) -> list[str]:
        found: list[str] = []
        for source in self.inputs.values():
            found += [source] if isinstance(source, str) else getattr(source, "columns", [])
        return list(dict.fromkeys(found))

    @property
    def has_learned(self) -> bool:
        """Whether a transform, such as scale(), has kept something of the rows that it saw."""
        return any(kept for key, kept in self.state.items() if not key.startswith("__"))

    def __getstate__(self) -> dict[str, Any]:
        packed = {name: Packed.of(value) for name, value in self.context.items()}
        return {**self.__dict__, "context": packed}

    def unlearned(self) -> Expression:
        """A copy in which transforms such as scale() have seen no rows yet."""
        inputs = {
            a: s.unlearned() if isinstance(s, Expression) else s for a, s in self.inputs.items()
        }
        return replace(self, inputs=inputs, state={})

    def missing_beyond_columns(self, table: Table) -> Iterator[tuple[str, Array]]:
        """Per lag, fill or variable of the caller's: its name, and the rows that lack it."""
        for source in self.inputs.values():
            if not isinstance(source, str) and np.ndim(values := source.on_every_row(table)) == 1:
                yield source.text, np.asarray(pd.isna(values))

    def read(self, table: Table) -> Inputs:
        by_row, others = {}, {}
        for alias, source in self.inputs.items():
            if isinstance(source, str):
                by_row[alias] = self._convert(source, table.column(table.positions([source])[0]))
            elif (whole := source.on_every_row(table)) is not None:
                by_row[alias] = _take(whole, table.rows)
            elif isinstance(source, Outside):
                others[alias] = source.value
        return Inputs(table.index, by_row, others)

    def on_every_row(self, table: Table) -> pd.Series:
        values = self.compute(self.read(table.only(None)))[0]
        if not isinstance(values, pd.Series):
            raise DataError(f"In {self.text}, a lag or fill must give one value for each row.")
        return values

    def _convert(self, name: str, values: pd.Series) -> pd.Series:
        numbers = as_numbers(values)
        traits = self.traits
        if numbers is None:
            if traits.only_arithmetic:
                refuse_numbers_as_text(name, values)
            return values.copy()
        if values.dtype == np.float32 and self.code.startswith(("C(_column_0_)", "C(_column_0_,")):
            return values.copy()  # so that the check on labels knows their precision
        kind = pd.api.types.infer_dtype(values)
        exact = traits.compares or not traits.only_arithmetic
        if exact and kind in ("integer", "decimal") and numbers.abs().max() >= EXACT_INTEGERS:
            # Python's own numbers: they neither merge identifiers nor overflow.
            objects = pd.Series(values.to_numpy(dtype=object, na_value=np.nan))
            if kind == "decimal":
                whole = [v if v != v or v != int(v) else int(v) for v in objects]
                objects = pd.Series(whole, dtype=object)
            if traits.for_labels or (objects != numbers.astype(object))[numbers.notna()].any():
                return objects
        if not numbers.isna().any():
            if kind == "boolean" and (traits.for_logic or traits.for_labels):
                return numbers.astype(bool)
            if kind == "integer" and traits.for_labels:
                return values.astype(np.int64)
        return numbers.copy()

    def compute(self, inputs: Inputs) -> tuple[Computed, Any]:
        """The values, row by row, and the key of the column that an intercept would replace."""
        hiding = [name for name in EASILY_HIDDEN if callable(self.context.get(name))]
        if not hiding or _HAS_RUN in self.state:
            return self._on_the_index(inputs)
        note = (
            f"In {self.text}, {hiding[0]} is your own variable of that name, which hides the "
            f"formula's {hiding[0]}(). Rename yours."
        )
        try:
            computed = self._on_the_index(inputs)
        except DataError as error:
            raise FormulaError(f"{note} {error}") from error
        warn(note)
        return computed

    def _on_the_index(self, inputs: Inputs) -> tuple[Computed, Any]:
        if self.traits.elementwise:  # labels could change nothing, and MultiIndex work is slow
            return self._compute(inputs, pd.RangeIndex(len(inputs.index)))
        try:
            return self._compute(inputs, inputs.index)
        except DataError:
            if not inputs.index.is_unique:  # code that reorders rows needs to tell them apart
                with suppress(DataError):
                    return self._compute(inputs, with_positions(inputs.index))
            raise

    def _compute(self, inputs: Inputs, index: pd.Index) -> tuple[Computed, Any]:
        rows = Placement(self.text, index)
        value, spare = _formulaic.unwrap(self._run(inputs, rows), self.state)
        if isinstance(value, dict):
            return {key: rows.column(column) for key, column in value.items()}, spare
        if isinstance(value, Categories):
            return replace(value, data=rows.column(value.data)), None
        return rows.column(value), None

    def _run(self, inputs: Inputs, rows: Placement) -> Any:
        # The first run is on the whole data, and later ones may be on a few rows.
        first = _HAS_RUN not in self.state
        self.state[_HAS_RUN] = True
        names: dict[str, Any] = {
            "lag": partial(lag, _check=first),
            "diff": partial(diff, _check=first),
        }
        names |= unpacked(self.context) | rows.helpers | inputs.others
        names |= {alias: rows.label(values) for alias, values in inputs.by_row.items()}
        try:
            with np.errstate(all="ignore"):  # the result is checked, with a better message
                return _formulaic.evaluate(self.code, names, self.state)
        except (HdregError, MemoryError):
            raise
        except Exception as error:
            for alias, source in self.inputs.items():
                if isinstance(source, str) and as_numbers(inputs.by_row[alias]) is None:
                    refuse_numbers_as_text(source, inputs.by_row[alias])
                if isinstance(source, Outside) and source.paired and alias in inputs.others:
                    raise RowMismatch(
                        f"In {self.text}, {source.text} has {counted(len(source.value), 'row')}, "
                        "and not one for each row of the data. Make it a column of the data."
                    ) from error
            cause = f"{type(error).__name__}: {error}"
            raise DataError(f"The term {self.text} cannot be computed. {cause}") from error
