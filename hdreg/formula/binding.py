"""Decide for each name in a term's code whether it is a column, a transform or the caller's."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from hdreg.errors import DataError, FormulaError, suggestion
from hdreg.formula._formulaic import TRANSFORMS
from hdreg.formula.callers import (
    EASILY_HIDDEN,
    Outside,
    Packed,
    frozen,
    may_give_a_column,
    unpacked,
)
from hdreg.formula.clock import Clock
from hdreg.formula.elsewhere import way_to_write
from hdreg.formula.expressions import Expression, Input, Traits
from hdreg.formula.spelling import parse_code
from hdreg.tables.containers import is_array
from hdreg.tables.header import Header

# These look at neighbouring rows or at the gaps themselves, so they run before rows are dropped.
_WHOLE_COLUMN = {
    *("lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "cumsum", "cumprod"),
    *("fillna", "ffill", "bfill", "interpolate", "nan_to_num"),
    *("isna", "notna", "isnull", "notnull", "isnan"),
}
_FUNCTIONS = (*TRANSFORMS, "diff")
_WINDOWS = {"rolling", "expanding", "ewm"}

# What these take is a table to look values up in, whatever its length.
_LOOKUP_CALLS = {
    *("map", "isin", "replace", "interp", "searchsorted", "digitize", "polyval", "cut", "qcut"),
    *("reindex", "take", "get"),
}
_LOOKUP_KEYWORDS = {"knots", "levels", "bins", "labels", "categories", "contrasts"}
_NUMPY_BY_ROW = {"where", "clip", "round"}  # beside the ufuncs

# How an array of the caller's is used: beside a column, as a lookup table, or who knows how.
_PAIRED, _LOOKUP, _UNKNOWN = range(3)


def compile_code(
    text: str,
    header: Header,
    context: Mapping[str, Any],
    known: Iterable[Any] = (),
    clock: Clock | None = None,
) -> Expression:
    """Code that is among the `known` expressions keeps what it captured then."""
    tree, quoted, label = parse_code(text)
    for other in known:
        if isinstance(other, Expression) and other.text == label:
            return other
    return _Binder(label, header, context, quoted, clock).bind(tree)


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _root(node: ast.AST) -> str | None:
    """The name that a chain of attributes starts from."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else None


def _wrapped(helper: str, node: Any) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), [node], [])


def _is_numpy_by_row(function: ast.AST) -> bool:
    if not (isinstance(function, ast.Attribute) and getattr(function.value, "id", None) == "np"):
        return False
    found = getattr(np, function.attr, None)
    return function.attr in _NUMPY_BY_ROW or (isinstance(found, np.ufunc) and not found.signature)


class _Binder(ast.NodeTransformer):
    def __init__(
        self,
        label: str,
        header: Header,
        context: Mapping[str, Any],
        quoted: dict[str, str],
        clock: Clock | None,
    ) -> None:
        self._label, self._header, self._outer, self._quoted = label, header, context, quoted
        self._clock = clock
        self._inputs: dict[str, str | Input] = {}
        self._context: dict[str, Any] = {}
        self._bound: set[str] = set()
        self._hoist, self._has_method, self._elementwise = True, False, True

    def bind(self, tree: ast.expr, hoist: bool = True) -> Expression:
        self._hoist = hoist
        nodes = list(ast.walk(tree))
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store
        }
        for_labels = any(_called(node) in ("C", "hashed") for node in nodes)
        lags = [
            {keyword.arg for keyword in node.keywords}
            for node in nodes
            if isinstance(node, ast.Call) and self._is_shift(node.func)
        ]
        for_labels |= not hoist and any("by" in keywords for keywords in lags)
        lags_by_row = not self._clock and any(not keywords & {"by", "time"} for keywords in lags)
        logic = ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
        for_logic = any(isinstance(node, logic) for node in nodes)
        compares = any(isinstance(node, ast.Compare | ast.Mod | ast.FloorDiv) for node in nodes)
        has_text = any(isinstance(node, ast.Constant) and type(node.value) is str for node in nodes)
        code = ast.unparse(self._use(tree, _PAIRED))
        if hoist and not any(
            getattr(s, "columns", isinstance(s, str)) for s in self._inputs.values()
        ):
            names = [n.id for n in nodes if isinstance(n, ast.Name) and n.id not in _FUNCTIONS]
            hint = suggestion(names[-1], self._header.names) if names else ""
            raise FormulaError(f"The term {self._label} uses no column of the data.{hint}")
        foreign = self._has_method or any(
            callable(value) or (isinstance(value, ModuleType) and value is not np)
            for value in self._context.values()
        )
        arithmetic = not (for_labels or has_text or foreign)
        elementwise = self._elementwise and not (self._has_method or self._bound)
        traits = Traits(for_labels, for_logic, arithmetic, compares, elementwise, lags_by_row)
        return Expression(self._label, code, self._inputs, self._context, traits)

    def _is_shift(self, function: ast.expr) -> bool:
        """Whether this is the formula's lag() or diff(). A diff() of the caller's is not."""
        name = getattr(function, "id", None)
        return name == "lag" or (name == "diff" and not callable(self._outer.get(name)))

    def _input(self, source: str | Input) -> ast.Name:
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

    def _capture(self, node: ast.Name, called: bool) -> ast.Name:
        name = node.id
        value = self._outer.get(name)
        if called and name in EASILY_HIDDEN and not may_give_a_column(value):
            return node
        if name in self._outer and (not called or callable(value) or isinstance(value, Packed)):
            self._context[name] = frozen(value)
        elif name not in _FUNCTIONS and not hasattr(builtins, name):
            if not called:
                raise self._header.unknown(name)
            hint = way_to_write(f"{name}(") or suggestion(
                name, ["unpen", "pen", "cols", *_FUNCTIONS]
            )
            if name in ("unpen", "pen", "cols"):
                hint = f" {name}() belongs to the formula, and cannot stand inside a function."
            raise FormulaError(f"In {self._label}, the function {name!r} is not defined.{hint}")
        return node

    def _outside_names(self, node: ast.AST) -> set[str]:
        """The names in code that reads the caller's objects and nothing else; otherwise none."""
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice | ast.Lambda):
            return set()
        nodes = list(ast.walk(node))
        functions = {id(one.func) for one in nodes if isinstance(one, ast.Call)}
        names = set()
        for one in nodes:
            if isinstance(one, ast.Attribute) and self._column_named(ast.unparse(one)) is not None:
                return set()
            if isinstance(one, ast.Name):
                name = one.id
                called = id(one) in functions
                ours = name in self._bound or (not called and self._column_named(name) is not None)
                given = name in self._outer and not (called and name in TRANSFORMS)
                if ours or not (given or name == "np" or hasattr(builtins, name)):
                    return set()
                names |= {name} if given or name == "np" else set()
        return names

    def _use(self, node: Any, role: int) -> Any:
        """Bind an operand. What does not involve the data is computed now, once and for all."""
        names = self._outside_names(node)
        if not names or isinstance(node, ast.Tuple):
            return self.visit(node)
        text = ast.unparse(node)
        try:
            scope = {"np": np} | unpacked({n: self._outer[n] for n in names if n in self._outer})
            value = frozen(eval(text, scope))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise DataError(f"The term {self._label} cannot be computed. {cause}") from error
        keeps_name = isinstance(node, ast.Name) and text not in EASILY_HIDDEN
        if keeps_name:
            self._context[text] = value
        if is_array(value) and role != _LOOKUP:
            self._elementwise &= role == _PAIRED
            return self._input(Outside(text, value, role == _PAIRED))
        alias = text if keeps_name else f"_fixed_{len(self._context)}_"
        self._context[alias] = value
        return ast.Name(alias, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        column = self._column_named(node.id)
        return self._capture(node, called=False) if column is None else self._input(column)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        right = getattr(node.right, "value", None)
        if isinstance(node.op, ast.BitXor) and type(right) in (int, float) and right != 1:
            raise FormulaError(
                f"In {self._label}, ^ is Python's exclusive or. Write ** for a power."
            )
        role = _LOOKUP if isinstance(node.op, ast.MatMult) else _PAIRED
        self._elementwise &= role == _PAIRED
        node.left = self._use(node.left, role)
        node.right = self._use(node.right, role)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        role = _LOOKUP if isinstance(node.ops[0], ast.In | ast.NotIn) else _PAIRED
        node.left = self._use(node.left, _PAIRED)
        node.comparators = [self._use(other, role) for other in node.comparators]
        return node

    def _visit_sequence(self, node: ast.List | ast.Tuple) -> ast.AST:
        node.elts = [self._use(item, _UNKNOWN) for item in node.elts]
        return node

    visit_List = visit_Tuple = _visit_sequence

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self._elementwise, lookup = (
            False,
            _root(node.value) != "np" and self._outside_names(node.value),
        )
        # The indexer of .loc[] is no container, so the frame before it is what is kept.
        node.value = self.visit(node.value)
        node.slice = self._use(node.slice, _UNKNOWN)
        return _wrapped("_by_position_", node) if lookup else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (column := self._column_named(ast.unparse(node))) is not None:
            return self._input(column)
        return self._attribute(node)

    def _attribute(self, node: ast.Attribute) -> ast.Attribute:
        base = node.value
        if isinstance(base, ast.Name) and base.id in ("np", "contr"):
            return node
        before = len(self._inputs)
        lookup = node.attr in ("loc", "iloc", "values", "reindex", "take", "get", "searchsorted")
        node.value = self._use(base, _LOOKUP if lookup else _UNKNOWN)
        self._has_method |= len(self._inputs) > before
        return node

    def _columns_by_name(self, node: ast.expr) -> Any:
        """by=unit and by="unit" are the same column, and a list holds several."""
        if isinstance(node, ast.List | ast.Tuple):
            return ast.List(list(map(self._columns_by_name, node.elts)), ast.Load())
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return self._input(node.value)
        return _wrapped("_in_order_", self._use(node, _PAIRED))

    def _follows_clock(self, call: ast.Call) -> bool:
        """Whether a lag names no time of its own, or else the fit's."""
        if self._clock is None:
            return False
        own = next((keyword.value for keyword in call.keywords if keyword.arg == "time"), None)
        if own is None:
            return True
        name = own.value if isinstance(own, ast.Constant) else self._column_named(ast.unparse(own))
        return name is not None and name == self._clock.column

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _called(node)
        function = node.func
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._input(str(node.args[0].value))
        windowed = isinstance(function, ast.Attribute) and _called(function.value) in _WINDOWS
        if self._hoist and (name in _WHOLE_COLUMN or windowed):
            inner = _Binder(self._label, self._header, self._outer, self._quoted, self._clock)
            return self._input(inner.bind(node, hoist=False))
        outside = isinstance(function, ast.Attribute) and bool(self._outside_names(function.value))
        if isinstance(function, ast.Name):
            self._capture(function, called=True)
            outside = name in self._context and self._context[name] is not TRANSFORMS.get(name)
        elif isinstance(function, ast.Attribute):
            self._attribute(function)
        else:
            node.func = self.visit(function)
        transform = isinstance(function, ast.Name) and name in _FUNCTIONS and not outside
        shift = transform and self._is_shift(function)
        by_row = _is_numpy_by_row(function) or (name == "abs" and not outside)
        self._elementwise &= by_row or (transform and not shift) or _root(function) == "contr"
        for at, argument in enumerate(node.args):
            role = _PAIRED if by_row or (transform and at == 0) else _UNKNOWN
            lookup = (transform and at > 0) or name in _LOOKUP_CALLS
            moved = role == _PAIRED and not isinstance(argument, ast.Starred)
            moved = moved and any(isinstance(part, ast.Call) for part in ast.walk(argument))
            argument = self._use(argument, _LOOKUP if lookup else role)
            # These functions drop the labels, so the rows must be in order before.
            node.args[at] = _wrapped("_in_order_", argument) if moved else argument
        follows_clock = shift and self._follows_clock(node)
        if follows_clock:
            node.keywords = [keyword for keyword in node.keywords if keyword.arg != "time"]
        for keyword in node.keywords:
            if shift and keyword.arg in ("by", "time"):
                keyword.value = self._columns_by_name(keyword.value)
                continue
            lookup = keyword.arg in _LOOKUP_KEYWORDS or name in _LOOKUP_CALLS
            keyword.value = self._use(keyword.value, _LOOKUP if lookup else _UNKNOWN)
        if follows_clock and self._clock:
            node.keywords.append(ast.keyword("time", self._input(self._clock)))
        if (outside and _root(function) != "np") or name == "reset_index":
            node.func = _wrapped("_labelling_", node.func)
        return node
