"""Python code in a formula, such as np.log(x) or C(site): what it reads, and its values."""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import keyword
import pickle
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError, FormulaError, HdregError, suggestion
from hdreg.formula import _formulaic
from hdreg.tables.header import Header
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, refuse_numbers_as_text

# These look at neighbouring rows or at the gaps themselves, so they run before rows are dropped.
_WHOLE_COLUMN = {
    *("lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "cumsum", "cumprod"),
    *("fillna", "ffill", "bfill", "interpolate", "nan_to_num"),
    *("isna", "notna", "isnull", "notnull", "isnan"),
}
_WINDOWS = {"rolling", "expanding", "ewm"}


def callers_names() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class _Packed:
    """One of the caller's objects in a pickle. It is loaded only if code has to run again."""

    module: str | None
    pickled: bytes | None

    @classmethod
    def of(cls, value: Any) -> _Packed:
        if isinstance(value, _Packed):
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


@dataclass
class Expression:
    text: str
    code: str  # with aliases for the columns, so that no column's name can act as code
    inputs: dict[str, str | Expression]  # an alias's column, or code to run on all the rows
    context: dict[str, Any]
    for_labels: bool  # C() or hashed(): integers and text are meant as they are
    for_logic: bool  # ~, & or |: booleans must stay booleans
    only_arithmetic: bool
    state: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def compile(text: str, header: Header, context: Mapping[str, Any]) -> Expression:
        quoted: dict[str, str] = {}

        def unquote(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            quoted[alias := f"_quoted_{len(quoted)}_"] = match[2]
            return f" {alias} "

        def as_written(name: str) -> str:
            return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

        try:
            tree = ast.parse(_formulaic.QUOTED.sub(unquote, text).strip(), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise FormulaError(f"{text} is not valid Python: {error}.") from None
        label = re.sub(
            r"_quoted_\d+_", lambda m: as_written(quoted.get(m[0], m[0])), ast.unparse(tree)
        )
        return _Binder(label, header, context, quoted).bind(tree)

    @property
    def columns(self) -> list[str]:
        nested = ([s] if isinstance(s, str) else s.columns for s in self.inputs.values())
        return list(dict.fromkeys(name for names in nested for name in names))

    def __getstate__(self) -> dict[str, Any]:
        packed = {name: _Packed.of(value) for name, value in self.context.items()}
        return {**self.__dict__, "context": packed}

    def read(self, table: Table) -> dict[str, pd.Series]:
        """The code's inputs on the table's rows."""
        inputs = {}
        for alias, source in self.inputs.items():
            if isinstance(source, str):
                inputs[alias] = self._convert(source, table.column(table.positions([source])[0]))
            else:
                whole = source.on_every_row(table)
                kept = whole if table.rows is None else whole.iloc[table.rows]
                inputs[alias] = kept.reset_index(drop=True)
        return inputs

    def on_every_row(self, table: Table) -> pd.Series:
        values = self.run(self.read(table.only(None)))
        if np.shape(values) != (len(table.frame),):
            raise DataError(f"In {self.text}, a lag or fill must give one value for each row.")
        return pd.Series(values)

    def _convert(self, name: str, values: pd.Series) -> pd.Series:
        numbers = as_numbers(values)
        if numbers is None:
            if self.only_arithmetic:
                refuse_numbers_as_text(name, values)
            return values.copy()
        kind = pd.api.types.infer_dtype(values)
        if not numbers.isna().any():
            if kind == "boolean" and (self.for_logic or self.for_labels):
                return numbers.astype(bool)
            if kind == "integer" and self.for_labels:
                return values.astype(np.int64)
        return numbers.copy()

    def run(self, inputs: dict[str, pd.Series]) -> Any:
        names = {k: v.load(k) if isinstance(v, _Packed) else v for k, v in self.context.items()}
        try:
            with np.errstate(all="ignore"):  # the result is checked, with a better message
                return _formulaic.evaluate(self.code, names | inputs, self.state)
        except (HdregError, MemoryError):
            raise
        except Exception as error:
            for alias, source in self.inputs.items():
                if isinstance(source, str) and as_numbers(inputs[alias]) is None:
                    refuse_numbers_as_text(source, inputs[alias])
            cause = f"{type(error).__name__}: {error}"
            raise DataError(f"The term {self.text} cannot be computed. {cause}") from error


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


class _Binder(ast.NodeTransformer):
    """Decides for each name whether it is a column, a transform or one of the caller's objects."""

    def __init__(
        self, label: str, header: Header, context: Mapping[str, Any], quoted: dict[str, str]
    ) -> None:
        self._label, self._header, self._outer, self._quoted = label, header, context, quoted
        self._inputs: dict[str, str | Expression] = {}
        self._context: dict[str, Any] = {}
        self._bound: set[str] = set()
        self._hoist = True
        self._has_method = False

    def bind(self, tree: ast.expr, hoist: bool = True) -> Expression:
        self._hoist = hoist
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        for_labels = any(_called(node) in ("C", "hashed") for node in nodes)
        logic = ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
        for_logic = any(isinstance(node, logic) for node in nodes)
        has_text = any(isinstance(node, ast.Constant) and type(node.value) is str for node in nodes)
        code = ast.unparse(self.visit(tree))
        if not self._inputs:
            names = [name for name in self._context if name != "np"]
            hint = suggestion(names[-1], self._header.names) if names else ""
            raise FormulaError(f"The term {self._label} uses no column of the data.{hint}")
        foreign = self._has_method or any(
            callable(value) or (isinstance(value, ModuleType) and value is not np)
            for value in self._context.values()
        )
        arithmetic = not (for_labels or has_text or foreign)
        return Expression(
            self._label, code, self._inputs, self._context, for_labels, for_logic, arithmetic
        )

    def _input(self, source: str | Expression) -> ast.Name:
        if isinstance(source, str):
            self._header.position(source)
        alias = f"_column_{len(self._inputs)}_"
        self._inputs[alias] = source
        return ast.Name(alias, ast.Load())

    def _column_named(self, name: str) -> str | None:
        if name in self._quoted:
            return self._quoted[name]
        if name in self._header:
            return name
        if name.isascii():
            return None
        # Python normalizes identifiers, so that the micro sign arrives as the Greek mu.
        same = (c for c in self._header.names if unicodedata.normalize("NFKC", c) == name)
        return next(same, None)

    def _outside(self, node: ast.Name, called: bool) -> ast.Name:
        name = node.id
        value = self._outer.get(name)
        if name in self._outer and (not called or callable(value) or isinstance(value, _Packed)):
            mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
            self._context[name] = copy.deepcopy(value) if mutable else value
        elif name not in _formulaic.TRANSFORMS and not hasattr(builtins, name):
            if not called:
                raise self._header.unknown(name)
            hint = suggestion(name, ["unpen", "pen", "cols", *_formulaic.TRANSFORMS])
            if name in ("unpen", "pen", "cols"):
                hint = f" {name}() belongs to the formula, and cannot stand inside a function."
            raise FormulaError(f"In {self._label}, the function {name!r} is not defined.{hint}")
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        column = self._column_named(node.id)
        return self._outside(node, called=False) if column is None else self._input(column)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (column := self._column_named(ast.unparse(node))) is not None:
            return self._input(column)
        return self._attribute(node)

    def _attribute(self, node: ast.Attribute) -> ast.Attribute:
        base = node.value
        if isinstance(base, ast.Name) and base.id in ("np", "contr"):
            return node
        before = len(self._inputs)
        node.value = self.visit(base)
        self._has_method |= len(self._inputs) > before
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, function = _called(node), node.func
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._input(str(node.args[0].value))
        windowed = isinstance(function, ast.Attribute) and _called(function.value) in _WINDOWS
        if self._hoist and (name in _WHOLE_COLUMN or windowed):
            inner = _Binder(self._label, self._header, self._outer, self._quoted)
            return self._input(inner.bind(node, hoist=False))
        if isinstance(function, ast.Name):
            self._outside(function, called=True)
        elif isinstance(function, ast.Attribute):
            self._attribute(function)
        else:
            node.func = self.visit(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node
