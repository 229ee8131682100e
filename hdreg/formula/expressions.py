"""Python code in a formula, such as np.log(x) or C(site): what it reads, and its values.

`binding.py` makes an `Expression`. Its `read` takes the inputs from a table, and its `compute` runs
the code on them, at the fit and again on new rows. See docs/formulas.md, "Computed terms".
"""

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
from hdreg.numerics.arrays import Mask, Positions
from hdreg.tables.containers import EXACT_INTEGERS
from hdreg.tables.rows import RowMismatch
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, refuse_numbers_as_text

# The values of code: one column, several by their keys as from poly(), or a factor from C().
Computed: TypeAlias = pd.Series | dict[Any, pd.Series] | Categories

_HAS_RUN = "__has_run__"  # a key in the state, beside those of the transforms


class Input(Protocol):
    """An input of code that is not a column: a lag, the fit's time, or the caller's array."""

    @property
    def text(self) -> str:
        """Its name in messages."""

    def on_every_row(self, table: Table) -> Any:
        """Its values on all the frame's rows, dropped ones too; None if it has none per row."""


@dataclass(frozen=True)
class Inputs:
    """The values that code reads on some rows, by their aliases in the code."""

    index: pd.Index  # the labels of the rows
    by_row: dict[str, Any]  # Series, frames or arrays, in the order of the index
    others: dict[str, Any]  # the caller's arrays that are not a value per row

    def only(self, rows: Positions) -> Inputs:
        """These inputs on just the rows at these positions."""
        taken = {alias: _take(values, rows) for alias, values in self.by_row.items()}
        return Inputs(self.index[rows], taken, self.others)


def _take(values: Any, rows: Positions | None) -> Any:
    """The rows of an array, Series or frame at these positions, or all of it for None."""
    if rows is None:
        return values
    if isinstance(values, np.ndarray):
        return values[rows]
    return values.iloc[rows].reset_index(drop=True)


def _python_numbers(values: pd.Series, are_decimals: bool) -> pd.Series:
    """The column as Python's own numbers, which neither merge identifiers nor overflow.

    Whole Decimals become ints, and missing values NaN.
    """
    objects = pd.Series(values.to_numpy(dtype=object, na_value=np.nan))
    if not are_decimals:
        return objects
    # Only NaN differs from itself.
    numbers = [int(value) if value == value and value == int(value) else value for value in objects]
    return pd.Series(numbers, dtype=object)


@dataclass(frozen=True)
class Traits:
    """The facts about some code that its text shows, which decide how it is fed and checked."""

    for_labels: bool  # C(), hashed() or a lag's by=: integers and text are meant as they are
    for_logic: bool  # ~, & or |: booleans must stay booleans
    only_arithmetic: bool  # no labels, strings or foreign functions: text can only be a mistake
    compares: bool  # ==, % or //: the last digit of an integer counts
    elementwise: bool  # each row's value is certain to depend on that row's inputs alone
    lags_by_row: bool = False  # a lag with no by= and no time, which runs across a panel's units
    lacks_time: bool = False  # a lag with no time, which goes by the order of the rows


@dataclass
class LagKeys:
    """The inputs of some code that only say which row its lags take: those in by= and time=."""

    aliases: set[str] = field(default_factory=set)
    units: list[tuple[str, ...]] = field(default_factory=list)  # the columns of each plain by=


@dataclass
class Expression:
    """One piece of Python code in a formula, with its names bound, ready to run on any rows."""

    text: str  # the standard spelling, which labels the term
    code: str  # with aliases for the columns, so that no column's name can act as code
    inputs: dict[str, str | Input]  # by alias: a column's name, or an Input such as a lag
    context: dict[str, Any]  # the caller's objects that the code uses, as they were at the fit
    traits: Traits
    identity: str  # what all the spellings of the term share, such as lag(x) and lag(x, k=1)
    lag_keys: LagKeys = field(default_factory=LagKeys)
    state: dict[str, Any] = field(default_factory=dict)  # what transforms such as scale() learned

    @property
    def nested(self) -> Iterator[Expression]:
        """The inputs that are code themselves, such as lags and fills, and run on all the rows."""
        return (source for source in self.inputs.values() if isinstance(source, Expression))

    @property
    def columns(self) -> list[str]:
        """The names of the data's columns that the code reads, also through lags, each once."""
        names: list[str] = []
        for source in self.inputs.values():
            if isinstance(source, str):
                names.append(source)
            else:
                names += getattr(source, "columns", [])
        return list(dict.fromkeys(names))

    @property
    def value_aliases(self) -> list[str]:
        """The aliases of the columns that the code itself reads, other than in by= and time=."""
        columns = (alias for alias, source in self.inputs.items() if isinstance(source, str))
        return [alias for alias in columns if alias not in self.lag_keys.aliases]

    @property
    def own_columns(self) -> list[str]:
        """The names of the columns behind `value_aliases`, without those in nested code."""
        return [str(self.inputs[alias]) for alias in self.value_aliases]

    @property
    def value_columns(self) -> list[str]:
        """The names of the columns whose values enter the result, also through lags, each once."""
        names = self.own_columns
        for source in self.inputs.values():
            names += getattr(source, "value_columns", [])
        return list(dict.fromkeys(names))

    @property
    def units_named(self) -> list[tuple[str, ...]]:
        """The columns in each by= of the code's lags, where those are plain columns."""
        units = list(self.lag_keys.units)
        for source in self.inputs.values():
            units += getattr(source, "units_named", [])
        return units

    @property
    def may_read_other_rows(self) -> bool:
        """Whether the code has a lag or fill, has learned, or is not known to go row by row."""
        has_lag = any(hasattr(source, "value_columns") for source in self.inputs.values())
        return has_lag or self.has_learned or not self.traits.elementwise

    @property
    def reads_beyond_columns(self) -> bool:
        """Whether any input is no column of the data, but a lag, a fill or the caller's array."""
        return not all(isinstance(source, str) for source in self.inputs.values())

    @property
    def has_learned(self) -> bool:
        """Whether a transform, such as scale(), has kept something of the rows that it saw.

        Transforms inside the `nested` code, as in lag(scale(x)), are not looked at.
        """
        return any(kept for key, kept in self.state.items() if not key.startswith("__"))

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, with the caller's objects packed, as some may not be picklable."""
        packed = {name: Packed.of(value) for name, value in self.context.items()}
        return {**self.__dict__, "context": packed}

    def unlearned(self) -> Expression:
        """A copy in which transforms such as scale() have seen no rows yet."""
        inputs = {
            alias: source.unlearned() if isinstance(source, Expression) else source
            for alias, source in self.inputs.items()
        }
        return replace(self, inputs=inputs, state={})

    def for_trial(self) -> Expression:
        """An `unlearned` copy for runs beside the fit's own, which repeat none of its warnings."""
        inputs = {
            alias: source.for_trial() if isinstance(source, Expression) else source
            for alias, source in self.inputs.items()
        }
        return replace(self, inputs=inputs, state={_HAS_RUN: True})

    def missing_beyond_columns(self, table: Table) -> Iterator[tuple[str, Mask]]:
        """The name of each input that is not a column, with a mask of the rows where it is missing.

        Those are lags, fills and the caller's vectors. The masks cover all the frame's rows, so the
        first row is marked for lag(x).
        """
        for source in self.inputs.values():
            if isinstance(source, str):
                continue
            values = source.on_every_row(table)
            if np.ndim(values) == 1:
                yield source.text, np.asarray(pd.isna(values))

    def read(self, table: Table) -> Inputs:
        """The values of the code's inputs on the table's chosen rows.

        A lag or a fill is computed on all the frame's rows first, and then cut to the chosen ones.
        """
        by_row, others = {}, {}
        for alias, source in self.inputs.items():
            if isinstance(source, str):
                column = table.column(table.positions([source])[0])
                by_row[alias] = self._convert(source, column)
                continue
            whole = source.on_every_row(table)
            if whole is not None:
                by_row[alias] = _take(whole, table.rows)
            elif isinstance(source, Outside):
                others[alias] = source.value
        return Inputs(table.index, by_row, others)

    def on_every_row(self, table: Table) -> pd.Series:
        """The code's one column of values on all the frame's rows, as an input of other code."""
        values, _ = self.compute(self.read(table.only(None)))
        if not isinstance(values, pd.Series):
            raise DataError(f"In {self.text}, a lag or fill must give one value for each row.")
        return values

    def _convert(self, name: str, values: pd.Series) -> pd.Series:
        """A copy of the column `name`, in the type that this code should see.

        Numbers become float64, so that the result does not depend on how they were stored, and
        small integers cannot overflow. But if no value is missing, integers stay integers as
        labels, and booleans stay booleans as labels or in logic. Whole numbers beyond 2**53 stay
        exact where their last digit may matter. A float32 column that is the first argument of C()
        keeps its type, and so does a column that is not numeric. Numbers stored as text raise
        NumbersAsText if the code is only arithmetic.
        """
        numbers = as_numbers(values)
        traits = self.traits
        if numbers is None:
            if traits.only_arithmetic:
                refuse_numbers_as_text(name, values)
            return values.copy()
        if values.dtype == np.float32 and self.code.startswith(("C(_column_0_)", "C(_column_0_,")):
            return values.copy()  # so that the check on labels knows their precision
        kind = pd.api.types.infer_dtype(values)
        last_digit_matters = traits.compares or not traits.only_arithmetic
        stored_exactly = kind in ("integer", "decimal")
        if last_digit_matters and stored_exactly and numbers.abs().max() >= EXACT_INTEGERS:
            exact = _python_numbers(values, are_decimals=kind == "decimal")
            if traits.for_labels:
                return exact
            changed_by_float = (exact != numbers.astype(object))[numbers.notna()]
            if changed_by_float.any():
                return exact
        if not numbers.isna().any():
            if kind == "boolean" and (traits.for_logic or traits.for_labels):
                return numbers.astype(bool)
            if kind == "integer" and traits.for_labels:
                return values.astype(np.int64)
        return numbers.copy()

    def compute(self, inputs: Inputs) -> tuple[Computed, Any]:
        """The code's values on these inputs, and the key of the spare column, or None.

        The values are in the order of the inputs' rows. The spare column is the one to drop beside
        an intercept, where the columns span the constant. On the first run, transforms such as
        scale() learn from these rows, and a function of the caller's that hides C() or I() gets a
        warning.
        """
        hiding = [name for name in EASILY_HIDDEN if callable(self.context.get(name))]
        if not hiding or _HAS_RUN in self.state:
            return self._compute_with_labels(inputs)
        note = (
            f"In {self.text}, {hiding[0]} is your own variable of that name, which hides the "
            f"formula's {hiding[0]}(). Rename yours."
        )
        try:
            computed = self._compute_with_labels(inputs)
        except DataError as error:
            raise FormulaError(f"{note} {error}") from error
        warn(note)
        return computed

    def _compute_with_labels(self, inputs: Inputs) -> tuple[Computed, Any]:
        """The result of `compute`, with the rows labelled as the code needs them.

        Code that may read other rows sees the data's index, so that groupby(level=0) works. If it
        fails on an index with repeated labels, it is tried again with the positions as a further
        level.
        """
        if self.traits.elementwise:  # labels could change nothing, and MultiIndex work is slow
            return self._compute_on_index(inputs, pd.RangeIndex(len(inputs.index)))
        try:
            return self._compute_on_index(inputs, inputs.index)
        except DataError:
            if not inputs.index.is_unique:  # code that reorders rows needs to tell them apart
                with suppress(DataError):
                    return self._compute_on_index(inputs, with_positions(inputs.index))
            raise

    def _compute_on_index(self, inputs: Inputs, index: pd.Index) -> tuple[Computed, Any]:
        """The result of `compute`, from one run with the inputs labelled by `index`.

        Each column of the result is put back in the order of the rows.
        """
        placement = Placement(self.text, index)
        value, spare = _formulaic.unwrap(self._run(inputs, placement), self.state)
        if isinstance(value, dict):
            return {key: placement.column(column) for key, column in value.items()}, spare
        if isinstance(value, Categories):
            return replace(value, data=placement.column(value.data)), None
        return placement.column(value), None

    def _run(self, inputs: Inputs, placement: Placement) -> Any:
        """The raw value of the code, run on copies of the inputs that carry the placement's labels.

        A failure becomes a DataError. Its message names a likely cause if there is one: numbers
        stored as text, or an array of the caller's that has the wrong length.
        """
        # The first run is on the whole data, and later ones may be on a few rows.
        first = _HAS_RUN not in self.state
        self.state[_HAS_RUN] = True
        names: dict[str, Any] = {
            "lag": partial(lag, _check=first),
            "diff": partial(diff, _check=first),
        }
        names |= unpacked(self.context) | placement.helpers | inputs.others
        names |= {alias: placement.label(values) for alias, values in inputs.by_row.items()}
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
