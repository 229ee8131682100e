"""The caller's variables that a formula uses: kept as they were, and matched to the data's rows."""

from __future__ import annotations

import copy
import importlib
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import FormulaError
from hdreg.numerics.arrays import Array
from hdreg.tables.containers import as_column, has_own_index, is_array, is_table
from hdreg.tables.rows import RowIndex, RowMismatch
from hdreg.tables.table import Table

EASILY_HIDDEN = ("C", "I")  # the formula's own functions whose names callers use too
_OTHER_FORMULAS = ("formulaic", "patsy", "sympy")


def callers_names() -> Mapping[str, Any]:
    """The local and global variables of whoever called the function that calls this.

    Called in hdols(), it gives the user's variables. Locals win over globals.
    """
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def may_give_a_column(function: Any) -> bool:
    """Whether the caller's C or I may be a function of their own that computes a column.

    If not, the formula's C() or I() is used. That is so for patsy's, formulaic's and sympy's, and
    for a class that is no array, such as the kernel that scikit-learn's users import as C. Any
    other value gives True, even one that cannot be called.
    """
    if isinstance(function, type):
        return hasattr(function, "__array__")
    return not str(getattr(function, "__module__", "")).startswith(_OTHER_FORMULAS)


def frozen_copy(value: Any) -> Any:
    """A deep copy of an array, table, list, dict or set, and any other value itself.

    Later changes to the caller's data then do not reach the model.
    """
    return copy.deepcopy(value) if is_array(value) or isinstance(value, dict | set) else value


@dataclass(frozen=True)
class Packed:
    """One of the caller's objects, as it is stored in a pickled model.

    It is loaded only if code has to run again. So a model whose formula calls a lambda can be
    pickled and read, and fails only when that lambda is needed.
    """

    module: str | None  # the name to import, if the object is a module
    pickled: bytes | None  # any other object; None if it could not be pickled

    @classmethod
    def of(cls, value: Any) -> Packed:
        """The packed form of any value. It is empty if the value cannot be pickled."""
        if isinstance(value, Packed):
            return value
        if isinstance(value, ModuleType):
            return cls(value.__name__, None)
        try:
            return cls(None, pickle.dumps(value))
        except (pickle.PicklingError, AttributeError, TypeError):
            return cls(None, None)

    def load(self, name: str) -> Any:
        """The object again, or FormulaError if it is lost. `name` is its name in the formula."""
        try:
            if self.module:
                return importlib.import_module(self.module)
            return pickle.loads(self.pickled or b"")
        except (pickle.UnpicklingError, AttributeError, EOFError, ImportError) as error:
            raise FormulaError(
                f"The formula uses {name!r}, which did not survive pickling. Define it in a "
                "module that this process can import, or fit the model again here."
            ) from error


def unpacked(context: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables by name, with each `Packed` one loaded."""
    return {
        name: value.load(name) if isinstance(value, Packed) else value
        for name, value in context.items()
    }


@dataclass(frozen=True)
class Outside:
    """An array from outside the data, such as m in I(a - m).

    If it is `paired` with a column, as by arithmetic, it must have a value for each row. As the
    argument of some function it may be anything, and counts as a column only if it fits as one.
    """

    text: str  # as the formula writes it
    value: Any  # a copy, made at the fit
    paired: bool

    def on_every_row(self, table: Table) -> pd.Series | pd.DataFrame | Array | None:
        """The array's values in the order of the frame's rows, or None if it has none per row.

        A pandas object is matched by label, and anything else by position. Another length than the
        frame's gives None, but a `paired` pandas object may be longer. Labels that cannot be
        matched raise RowMismatch if it is `paired`, and else give None. In new data, a column of
        the same name takes its place.
        """
        value, rows = self.value, table.row_index
        if self.text in table.header:  # only new data can have it: a column of the fit's would win
            return table.only(None).column(table.positions([self.text])[0])
        labelled = isinstance(value, pd.Series | pd.DataFrame) and has_own_index(value)
        if len(value) != len(rows) and not (labelled and self.paired):
            return None
        if not labelled:
            is_plain_numpy = isinstance(value, np.ndarray) and not np.ma.isMA(value)
            if is_plain_numpy or is_table(value):
                return np.asarray(value)
            column = as_column(value)
            return np.asarray(value) if column is None else column
        try:
            order = rows.locate(RowIndex(value.index), f"the variable {self.text}")
        except RowMismatch:
            if self.paired:
                raise
            return None
        if order is not None:
            value = value.iloc[order]
        ordered = value.reset_index(drop=True)
        return as_column(ordered) if ordered.ndim == 1 else ordered
