"""What all the spellings of a term share, so that lag(x), lag(x, 1) and lag(x, k=1) are one."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from numbers import Integral
from typing import Any

from hdreg.formula.clock import Clock
from hdreg.formula.spelling import spelled
from hdreg.tables.header import Header


def identity_of(
    tree: ast.expr,
    quoted: Mapping[str, str],
    header: Header,
    context: Mapping[str, Any],
    clock: Clock | None,
) -> str:
    """The standard spelling of some code, with every lag() and diff() written in one way.

    Its offset is then a number in the second place, by="unit" is by=unit, and a time= that is the
    fit's own is left out. `tree` and `quoted` are from `parse_code`, and `context` has the caller's
    variables.
    """

    def is_shift(node: ast.AST) -> bool:
        name = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
        return name in ("lag", "diff") and not callable(context.get(name))

    if not any(map(is_shift, ast.walk(tree))):
        return spelled(tree, quoted)
    tree = deepcopy(tree)
    for call in list(filter(is_shift, ast.walk(tree))):
        assert isinstance(call, ast.Call)
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        if not call.args or None in keywords:
            continue
        named = [keywords.pop(name) for name in ("k", "offset") if name in keywords]
        offsets = [*call.args[1:], *named] or [ast.Constant(1)]
        call.args[1:] = [_as_number(offset, header, context) for offset in offsets]
        keys = {str(name): _as_name(value) for name, value in keywords.items()}
        if clock and "time" in keys and spelled(keys["time"], quoted).strip("`") == clock.column:
            del keys["time"]
        call.keywords = [ast.keyword(name, keys[name]) for name in sorted(keys)]
    return spelled(tree, quoted)


def _as_number(offset: ast.expr, header: Header, context: Mapping[str, Any]) -> ast.expr:
    """An offset such as -h as the whole number that it is, or unchanged if it is none."""
    names = [node.id for node in ast.walk(offset) if isinstance(node, ast.Name)]
    if not any(name in header for name in names):
        with suppress(Exception):  # the term itself reports that
            value = eval(ast.unparse(offset), {}, context)
            if isinstance(value, Integral):
                return ast.Constant(int(value))
    return offset


def _as_name(key: ast.expr) -> ast.expr:
    """The value of by= or time= with "unit", and a list of just that, written as unit."""
    key = carets_as_list(key)
    if isinstance(key, ast.List | ast.Tuple):
        names = list(map(_as_name, key.elts))
        return names[0] if len(names) == 1 else ast.List(names, ast.Load())
    if isinstance(key, ast.Constant) and isinstance(key.value, str) and key.value.isidentifier():
        return ast.Name(key.value, ast.Load())
    return key


def carets_as_list(key: ast.expr) -> ast.expr:
    """A lag's by= with a^b written as the list [a, b]: it means what cluster="a^b" does."""
    if isinstance(key, ast.BinOp) and isinstance(key.op, ast.BitXor):
        parts = [key.left, key.right]
    elif isinstance(key, ast.List | ast.Tuple):
        parts = key.elts
    else:
        return key
    lists = map(carets_as_list, parts)
    items = [item for x in lists for item in (x.elts if isinstance(x, ast.List) else [x])]
    return ast.List(items, ast.Load())
