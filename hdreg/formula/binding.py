"""Decide for each name in a term's code whether it is a column, a transform or the caller's.

The caller is the user's code that called hdols(); its variables are the `context`. Binding rewrites
the term so that it can run again on new rows:

- A column becomes an alias, such as _column_0_. It wins over a variable of the same name.
- What involves only the caller's objects is computed once, and a copy is kept.
- A call that needs the whole column, such as lag(), becomes a nested expression with an alias.
- A part that may reorder or relabel the rows is wrapped in a helper of `placement.py`.

See docs/formulas.md, "Computed terms".
"""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, Literal

import numpy as np

from hdreg.errors import DataError, FormulaError, suggestion
from hdreg.formula._formulaic import TRANSFORMS
from hdreg.formula.callers import (
    EASILY_HIDDEN,
    Outside,
    Packed,
    frozen_copy,
    may_give_a_column,
    unpacked,
)
from hdreg.formula.calls import (
    LOOKUP_ATTRIBUTES,
    LOOKUP_CALLS,
    LOOKUP_KEYWORDS,
    called_name,
    is_numpy_by_row,
    needs_whole_column,
    root_name,
)
from hdreg.formula.clock import Clock
from hdreg.formula.elsewhere import way_to_write
from hdreg.formula.expressions import Expression, Input, LagKeys, Traits
from hdreg.formula.identity import carets_as_list, identity_of
from hdreg.formula.spelling import parse_code
from hdreg.tables.containers import is_array, is_matrix
from hdreg.tables.header import Header

_FUNCTIONS = (*TRANSFORMS, "diff")

# How an array of the caller's is used: beside a column, as a lookup table, or who knows how.
_Role = Literal["paired", "lookup", "unknown"]


def compile_code(
    text: str,
    header: Header,
    context: Mapping[str, Any],
    known: Iterable[object] = (),
    clock: Clock | None = None,
) -> Expression:
    """The Expression for a term's Python code, with each name bound to its meaning.

    np.log(x) becomes the code np.log(_column_0_), whose one input is the column x. `context` has
    the caller's variables, and `clock` the fit's time, which lags follow. If the same code is among
    the `known` expressions, that one is returned, with what it captured and learned then.
    """
    tree, quoted, label = parse_code(text)
    for other in known:
        if isinstance(other, Expression) and other.text == label:
            return other
    return _Binder(label, header, context, quoted, clock).bind(tree)


def _wrapped(helper: str, node: ast.expr) -> ast.Call:
    """The tree of the call helper(node), where `helper` is a key of `Placement.helpers`."""
    return ast.Call(ast.Name(helper, ast.Load()), [node], [])


def _targets_in(node: ast.AST) -> set[str]:
    """The names that the code assigns to, as a comprehension does."""
    names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
    return {name.id for name in names if type(name.ctx) is ast.Store}


def _parameters(function: ast.Lambda) -> set[str]:
    """The names of a lambda's own parameters."""
    return {part.arg for part in ast.iter_child_nodes(function.args) if isinstance(part, ast.arg)}


def _free_names(node: ast.AST) -> set[str]:
    """The names that the code reads from around it, which a lambda's parameters are not."""
    if isinstance(node, ast.Name):
        return {node.id}
    if isinstance(node, ast.Lambda):
        return _free_names(node.args) | (_free_names(node.body) - _parameters(node))
    return {name for part in ast.iter_child_nodes(node) for name in _free_names(part)}


class _Binder(ast.NodeTransformer):
    """A rewriter of one term's syntax tree, which collects its inputs and traits on the way.

    Each `visit_` method returns the node that takes the place of the one it is given. `label` is
    the term's standard spelling, and `quoted` has the names that stood in backticks, by their
    aliases.
    """

    def __init__(
        self,
        label: str,
        header: Header,
        context: Mapping[str, Any],
        quoted: dict[str, str],
        clock: Clock | None,
    ) -> None:
        self._label = label
        self._header = header
        self._callers = context
        self._quoted = quoted
        self._clock = clock
        self._inputs: dict[str, str | Input] = {}  # by alias
        self._captured: dict[str, Any] = {}  # copies of the caller's objects that the code uses
        self._lag_keys = LagKeys()
        self._local_names: set[str] = set()
        self._outermost = True
        self._has_method = False  # the code takes a method or attribute of an input, as x.mean()
        self._elementwise = True  # until some part may look at other rows

    def bind(self, tree: ast.expr, outermost: bool = True) -> Expression:
        """The Expression for this tree, which is rewritten in place.

        In the `outermost` code of a term, calls that need the whole column are split off as nested
        expressions. Those are bound with `outermost=False`, and are not split further.
        """
        self._outermost = outermost
        # The traits of the text are read first, as rewriting changes the nodes.
        identity = identity_of(tree, self._quoted, self._header, self._callers, self._clock)
        nodes = list(ast.walk(tree))
        self._local_names = _targets_in(tree)
        lag_keywords = [
            {keyword.arg for keyword in node.keywords}
            for node in nodes
            if isinstance(node, ast.Call) and self._is_shift(node.func)
        ]
        makes_factor = any(called_name(node) in ("C", "hashed") for node in nodes)
        reads_units = not outermost and any("by" in keywords for keywords in lag_keywords)
        for_labels = makes_factor or reads_units
        has_bare_lag = any(not keywords & {"by", "time"} for keywords in lag_keywords)
        has_untimed_lag = any("time" not in keywords for keywords in lag_keywords)
        logic = ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
        for_logic = any(isinstance(node, logic) for node in nodes)
        compares = any(isinstance(node, ast.Compare | ast.Mod | ast.FloorDiv) for node in nodes)
        has_text = any(isinstance(node, ast.Constant) and type(node.value) is str for node in nodes)

        code = ast.unparse(self._bind_operand(tree, "paired"))
        if outermost:
            self._require_a_column(nodes)
        runs_foreign_code = self._has_method or any(
            callable(value) or (isinstance(value, ModuleType) and value is not np)
            for value in self._captured.values()
        )
        traits = Traits(
            for_labels=for_labels,
            for_logic=for_logic,
            only_arithmetic=not (for_labels or has_text or runs_foreign_code),
            compares=compares,
            elementwise=self._elementwise and not (self._has_method or self._local_names),
            lags_by_row=has_bare_lag and not self._clock,
            lacks_time=has_untimed_lag and not self._clock,
        )
        return Expression(
            self._label, code, self._inputs, self._captured, traits, identity, self._lag_keys
        )

    def _require_a_column(self, nodes: list[ast.AST]) -> None:
        """Raise FormulaError unless the bound code reads a column, itself or through a lag."""
        for source in self._inputs.values():
            if isinstance(source, str) or getattr(source, "columns", None):
                return
        names = [n.id for n in nodes if isinstance(n, ast.Name) and n.id not in _FUNCTIONS]
        hint = suggestion(names[-1], self._header.names) if names else ""
        if any(is_matrix(self._callers.get(name)) for name in names):
            hint = " Compute a matrix M first, and add block(M), or block(M, penalty=0) to free it."
        raise FormulaError(f"The term {self._label} uses no column of the data.{hint}")

    def _is_shift(self, function: ast.expr) -> bool:
        """Whether this is the formula's lag() or diff(). A diff() of the caller's is not."""
        name = getattr(function, "id", None)
        return name == "lag" or (name == "diff" and not callable(self._callers.get(name)))

    def _add_input(self, source: str | Input) -> ast.Name:
        """The node of a new alias by which the code reads `source`: a column's name or an Input."""
        if isinstance(source, str):
            self._header.position(source)  # raises if there is no such column
        alias = f"_column_{len(self._inputs)}_"
        self._inputs[alias] = source
        return ast.Name(alias, ast.Load())

    def _column_named(self, name: str) -> str | None:
        """The name of the column that a name in the code stands for, or None if there is none."""
        if name in self._quoted:
            return self._quoted[name]
        if name in self._header:
            return name
        if name.isascii():
            return None
        # Python normalizes identifiers, so that the micro sign arrives as the Greek mu.
        for column in self._header.names:
            if unicodedata.normalize("NFKC", column) == name:
                return column
        return None

    def _capture(self, node: ast.Name, called: bool) -> ast.Name:
        """The node, unchanged, after copying the caller's object of that name if there is one.

        A name that is `called` is the caller's only if their object can be called, so a variable
        named scale leaves scale() alone. A name that is neither the caller's, a transform nor a
        builtin raises FormulaError.
        """
        name = node.id
        value = self._callers.get(name)
        if called and name in EASILY_HIDDEN and not may_give_a_column(value):
            return node
        usable = not called or callable(value) or isinstance(value, Packed)
        if name in self._callers and usable:
            self._captured[name] = frozen_copy(value)
        elif name not in _FUNCTIONS and not hasattr(builtins, name):
            if called:
                raise self._undefined_function(name)
            raise self._header.unknown(name)
        return node

    def _undefined_function(self, name: str) -> FormulaError:
        """The error that the code calls an unknown function, with the best hint."""
        markers = ("unpen", "pen", "cols", "block")
        if name in markers:
            hint = f" {name}() belongs to the formula, and cannot stand inside a function."
        else:
            hint = way_to_write(f"{name}(") or suggestion(name, [*markers, *_FUNCTIONS])
        return FormulaError(f"In {self._label}, the function {name!r} is not defined.{hint}")

    def _outside_names(self, node: ast.AST) -> set[str]:
        """The caller's names in a part of the code that can be computed without the data.

        np counts as such a name, so np.log(m) gives np and m. The set is empty if the part also
        reads a column, a transform, a local name or an unknown one, or cannot stand alone.
        """
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice | ast.Lambda):
            return set()
        parts = list(ast.walk(node))
        functions = {id(part.func) for part in parts if isinstance(part, ast.Call)}
        names = set()
        for part in parts:
            if (
                isinstance(part, ast.Attribute)
                and self._column_named(ast.unparse(part)) is not None
            ):
                return set()  # a column with a dot in its name
            if not isinstance(part, ast.Name):
                continue
            name = part.id
            called = id(part) in functions
            is_column = not called and self._column_named(name) is not None
            if is_column or name in self._local_names:
                return set()
            is_callers = name in self._callers and not (called and name in TRANSFORMS)
            if is_callers or name == "np":
                names.add(name)
            elif not hasattr(builtins, name):
                return set()
        return names

    def _bind_operand(self, node: ast.expr, role: _Role) -> ast.expr:
        """The bound form of an operand. One that does not involve the data is computed now.

        If its value is an array, it becomes an input that is matched to the data's rows, as m does
        in I(x - m). Any other value is kept as a constant, and so is an array whose `role` is
        "lookup", such as the codes in x.isin(codes).
        """
        names = self._outside_names(node)
        if not names or isinstance(node, ast.Tuple):
            return self.visit(node)
        text = ast.unparse(node)
        try:
            variables = {name: self._callers[name] for name in names if name in self._callers}
            value = frozen_copy(eval(text, {"np": np} | unpacked(variables)))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise DataError(f"The term {self._label} cannot be computed. {cause}") from error
        # A variable named C or I gets an alias, so that it does not hide C() or I().
        keeps_name = isinstance(node, ast.Name) and text not in EASILY_HIDDEN
        if keeps_name:
            self._captured[text] = value
        if is_array(value) and role != "lookup":
            paired = role == "paired"
            self._elementwise &= paired
            return self._add_input(Outside(text, value, paired))
        alias = text if keeps_name else f"_fixed_{len(self._captured)}_"
        self._captured[alias] = value
        return ast.Name(alias, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """The bound name: a local one wins over a column, and a column over the caller's."""
        if node.id in self._local_names:
            return node
        column = self._column_named(node.id)
        if column is None:
            return self._capture(node, called=False)
        return self._add_input(column)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """The bound lambda, with the names that it reads as defaults, which eval() would hide.

        Its parameters are local to its body, so x.apply(lambda x: x**2) still reads the column x.
        """
        self._elementwise = False
        self.generic_visit(node.args)
        around = self._local_names
        self._local_names = around | _parameters(node)
        node.body = self.visit(node.body)
        self._local_names = around
        for name in sorted(_free_names(node.body) - _parameters(node) - _targets_in(node)):
            node.args.kwonlyargs.append(ast.arg(name))
            node.args.kw_defaults.append(ast.Name(name, ast.Load()))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """The bound arithmetic, whose operands are paired row by row, except around @.

        x ^ 2 raises FormulaError, as a power was meant. x ^ 1 passes: it flips a dummy.
        """
        constant = getattr(node.right, "value", None)
        if isinstance(node.op, ast.BitXor) and type(constant) in (int, float) and constant != 1:
            raise FormulaError(
                f"In {self._label}, ^ is Python's exclusive or. Write ** for a power."
            )
        role: _Role = "paired"
        if isinstance(node.op, ast.MatMult):
            role = "lookup"
            self._elementwise = False
        node.left = self._bind_operand(node.left, role)
        node.right = self._bind_operand(node.right, role)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """The bound comparison, whose sides are paired row by row, except what follows `in`."""
        role: _Role = "lookup" if isinstance(node.ops[0], ast.In | ast.NotIn) else "paired"
        node.left = self._bind_operand(node.left, "paired")
        node.comparators = [self._bind_operand(other, role) for other in node.comparators]
        return node

    def _visit_sequence(self, node: ast.List | ast.Tuple) -> ast.AST:
        """The list or tuple with each item bound."""
        node.elts = [self._bind_operand(item, "unknown") for item in node.elts]
        return node

    visit_List = visit_Tuple = _visit_sequence

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """The bound form of a[b], which is never taken for elementwise.

        A look-up in the caller's object, as in prices.loc[product], comes back labelled by its
        keys. So it is wrapped, to take the rows' labels by position.
        """
        self._elementwise = False
        is_lookup = root_name(node.value) != "np" and self._outside_names(node.value)
        # The indexer of .loc[] is no container, so the frame before it is what is kept.
        node.value = self.visit(node.value)
        node.slice = self._bind_operand(node.slice, "unknown")
        return _wrapped("_by_position_", node) if is_lookup else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """The bound form of a.b: the column of that name if there is one, as for Sepal.Length."""
        if (column := self._column_named(ast.unparse(node))) is not None:
            return self._add_input(column)
        return self._bind_owner(node)

    def _bind_owner(self, node: ast.Attribute) -> ast.Attribute:
        """The attribute a.b with its owner a bound in place. The owners np and contr stay."""
        owner = node.value
        if isinstance(owner, ast.Name) and owner.id in ("np", "contr"):
            return node
        inputs_before = len(self._inputs)
        role: _Role = "lookup" if node.attr in LOOKUP_ATTRIBUTES else "unknown"
        node.value = self._bind_operand(owner, role)
        self._has_method |= len(self._inputs) > inputs_before
        return node

    def _bind_lag_key(self, node: ast.expr) -> ast.expr:
        """The bound value of a lag's by= or time=.

        by=unit and by="unit" are the same column, and a list holds several.
        """
        if isinstance(node, ast.List | ast.Tuple):
            return ast.List(list(map(self._bind_lag_key, node.elts)), ast.Load())
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return self._add_input(node.value)
        return _wrapped("_in_order_", self._bind_operand(node, "paired"))

    def _follows_clock(self, call: ast.Call) -> bool:
        """Whether a lag counts in the fit's periods: it names no time, or the fit's own column."""
        if self._clock is None:
            return False
        time = next((keyword.value for keyword in call.keywords if keyword.arg == "time"), None)
        if time is None:
            return True
        name = (
            time.value if isinstance(time, ast.Constant) else self._column_named(ast.unparse(time))
        )
        return name is not None and name == self._clock.column

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """The bound call, or an alias if it is Q("name") or needs the whole column.

        The code stays elementwise only through functions that are known to be so: NumPy's ufuncs
        and their like, contrasts, and the transforms other than lag() and diff(). A transform such
        as scale() counts, because it remembers what it learned.
        """
        name = called_name(node)
        function = node.func
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._add_input(str(node.args[0].value))
        if self._outermost and needs_whole_column(node):
            inner = _Binder(self._label, self._header, self._callers, self._quoted, self._clock)
            return self._add_input(inner.bind(node, outermost=False))

        from_outside = self._bind_function(node)
        is_transform = isinstance(function, ast.Name) and name in _FUNCTIONS and not from_outside
        is_shift = is_transform and self._is_shift(function)
        by_row = is_numpy_by_row(function) or (name == "abs" and not from_outside)
        is_contrast = root_name(function) == "contr"
        self._elementwise &= by_row or (is_transform and not is_shift) or is_contrast
        takes_table = name in LOOKUP_CALLS
        self._bind_arguments(node, by_row, is_transform, takes_table)
        self._bind_keywords(node, is_shift, takes_table)
        may_make_up_labels = (from_outside and root_name(function) != "np") or name == "reset_index"
        if may_make_up_labels:
            node.func = _wrapped("_labelling_", node.func)
        return node

    def _bind_function(self, call: ast.Call) -> bool:
        """Bind a call's function in place, and return whether it is the caller's or NumPy's."""
        function = call.func
        if isinstance(function, ast.Name):
            self._capture(function, called=True)
            name = function.id
            return name in self._captured and self._captured[name] is not TRANSFORMS.get(name)
        if isinstance(function, ast.Attribute):
            from_outside = bool(self._outside_names(function.value))
            self._bind_owner(function)
            return from_outside
        call.func = self.visit(function)
        return False

    def _bind_arguments(
        self, call: ast.Call, by_row: bool, is_transform: bool, takes_table: bool
    ) -> None:
        """Bind the positional arguments of a call in place, each in its role.

        A function that works `by_row` pairs all its arguments with the rows. A transform pairs its
        first, and the others are look-up tables. So are all those of a function that `takes_table`.
        """
        for k, argument in enumerate(call.args):
            paired = by_row or (is_transform and k == 0)
            role: _Role
            if takes_table or (is_transform and k > 0):
                role = "lookup"
            elif paired:
                role = "paired"
            else:
                role = "unknown"
            # An inner call may reorder the rows, and these functions would drop their labels.
            needs_order = (
                paired
                and not isinstance(argument, ast.Starred)
                and any(isinstance(part, ast.Call) for part in ast.walk(argument))
            )
            bound = self._bind_operand(argument, role)
            call.args[k] = _wrapped("_in_order_", bound) if needs_order else bound

    def _bind_keywords(self, call: ast.Call, is_shift: bool, takes_table: bool) -> None:
        """Bind the keywords of a call in place.

        A lag that follows the clock gets it as time=, and in a panel gets the unit if it names
        none.
        """
        clock = self._clock if is_shift and self._follows_clock(call) else None
        if clock:
            call.keywords = [keyword for keyword in call.keywords if keyword.arg != "time"]
        for keyword in call.keywords:
            if is_shift and keyword.arg in ("by", "time"):
                self._bind_lag_keyword(keyword)
            elif takes_table or keyword.arg in LOOKUP_KEYWORDS:
                keyword.value = self._bind_operand(keyword.value, "lookup")
            else:
                keyword.value = self._bind_operand(keyword.value, "unknown")
        if clock and clock.unit and all(keyword.arg != "by" for keyword in call.keywords):
            call.keywords.append(ast.keyword("by", self._add_input(clock.unit)))
        if clock:
            call.keywords.append(ast.keyword("time", self._add_input(clock)))

    def _bind_lag_keyword(self, keyword: ast.keyword) -> None:
        """Bind a lag's by= or time= in place, and record which inputs serve only as that."""
        keyword.value = carets_as_list(keyword.value)
        is_plain = not any(isinstance(part, ast.Call | ast.BinOp) for part in ast.walk(keyword))
        before = set(self._inputs)
        keyword.value = self._bind_lag_key(keyword.value)
        added = {alias: source for alias, source in self._inputs.items() if alias not in before}
        self._lag_keys.aliases.update(added)
        columns = tuple(source for source in added.values() if isinstance(source, str))
        if keyword.arg == "by" and is_plain and 0 < len(columns) == len(added):
            self._lag_keys.units.append(columns)
