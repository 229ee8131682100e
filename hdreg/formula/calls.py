"""What is known of a call in a term from its name: which rows it needs, and what it looks up."""

from __future__ import annotations

import ast

import numpy as np

# These look at neighbouring rows or at the gaps themselves, so they run before rows are dropped.
_WHOLE_COLUMN = {
    *("lag", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "cumsum", "cumprod"),
    *("fillna", "ffill", "bfill", "interpolate", "nan_to_num"),
    *("isna", "notna", "isnull", "notnull", "isnan"),
}
_WINDOWS = {"rolling", "expanding", "ewm"}

# What these take is a table to look values up in, whatever its length.
LOOKUP_CALLS = {
    *("map", "isin", "replace", "interp", "searchsorted", "digitize", "polyval", "cut", "qcut"),
    *("reindex", "take", "get"),
}
LOOKUP_KEYWORDS = {"knots", "levels", "bins", "labels", "categories", "contrasts"}
LOOKUP_ATTRIBUTES = {"loc", "iloc", "values", "reindex", "take", "get", "searchsorted"}
_NUMPY_BY_ROW = {"where", "clip", "round"}  # beside the ufuncs


def called_name(node: ast.AST) -> str | None:
    """The name of the function that a node calls, such as "log" for np.log(x); None if no call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def root_name(node: ast.AST) -> str | None:
    """The name that a chain of attributes starts from, such as "np" for np.linalg.norm, or None."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else None


def is_numpy_by_row(function: ast.AST) -> bool:
    """Whether this is a NumPy function that works entry by entry, such as np.log or np.where."""
    if not (isinstance(function, ast.Attribute) and getattr(function.value, "id", None) == "np"):
        return False
    member = getattr(np, function.attr, None)
    # A ufunc with a signature, such as np.matmul, works on whole axes.
    return function.attr in _NUMPY_BY_ROW or (isinstance(member, np.ufunc) and not member.signature)


def needs_whole_column(call: ast.Call) -> bool:
    """Whether a call must see the rows before any is dropped, as x.rolling(3).mean() must.

    So must one that is given a lambda with such a call in it.
    """
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    in_lambdas = (x for one in arguments if isinstance(one, ast.Lambda) for x in ast.walk(one))
    if any(called_name(node) in _WHOLE_COLUMN for node in in_lambdas):
        return True
    function = call.func
    on_a_window = isinstance(function, ast.Attribute) and called_name(function.value) in _WINDOWS
    return on_a_window or called_name(call) in _WHOLE_COLUMN
