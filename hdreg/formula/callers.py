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
from hdreg.tables.containers import as_column, has_own_index, is_array, is_table
from hdreg.tables.rows import RowIndex, RowMismatch
from hdreg.tables.table import Table

EASILY_HIDDEN = ("C", "I")  # the formula's own functions whose names callers use too
_OTHER_FORMULAS = ("formulaic", "patsy", "sympy")


def callers_names() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def may_give_a_column(function: Any) -> bool:
    """Not patsy's C, nor a class such as the kernel that scikit-learn's users import as C."""
    if isinstance(function, type):
        return hasattr(function, "__array__")
    return not str(getattr(function, "__module__", "")).startswith(_OTHER_FORMULAS)


def frozen(value: Any) -> Any:
    """A copy that later changes do not reach, for the containers of data."""
    return copy.deepcopy(value) if is_array(value) or isinstance(value, dict | set) else value


@dataclass(frozen=True)
class Packed:
    """One of the caller's objects in a pickle. It is loaded only if code has to run again."""

    module: str | None
    pickled: bytes | None

    @classmethod
    def of(cls, value: Any) -> Packed:
        if isinstance(value, Packed):
            return value
        if isinstance(value, ModuleType):
            return cls(value.__name__, None)
        try:
            return cls(None, pickle.dumps(value))
        except (pickle.PicklingError, AttributeError, TypeError):
            return cls(None, None)

    def load(self, name: str) -> Any:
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
    return {k: v.load(k) if isinstance(v, Packed) else v for k, v in context.items()}


@dataclass(frozen=True)
class Outside:
    """An array from outside the data, such as m in I(a - m).

    If it is `paired` with a column, as by arithmetic, it must have a value for each row. As the
    argument of some function it may be anything, and counts as a column only if it fits as one.
    """

    text: str
    value: Any
    paired: bool

    def on_every_row(self, table: Table) -> Any:
        """Its values in the order of the frame's rows, or None if it is not a value per row."""
        value, rows = self.value, table.row_index
        if self.text in table.header:  # only new data can have it: a column of the fit's would win
            return table.only(None).column(table.positions([self.text])[0])
        labelled = isinstance(value, pd.Series | pd.DataFrame) and has_own_index(value)
        if len(value) != len(rows) and not (labelled and self.paired):
            return None
        if not labelled:
            native = isinstance(value, np.ndarray) and not np.ma.isMA(value)
            column = None if native or is_table(value) else as_column(value)
            return np.asarray(value) if column is None else column
        try:
            order = rows.locate(RowIndex(value.index), f"the variable {self.text}")
        except RowMismatch:
            if self.paired:
                raise
            return None
        ordered = (value if order is None else value.iloc[order]).reset_index(drop=True)
        return as_column(ordered) if ordered.ndim == 1 else ordered
