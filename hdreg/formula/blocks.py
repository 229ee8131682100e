"""Read the calls block(terms, penalty=None, name=None), and find the caller's matrices in them.

Only the caller's variables show whether `block` is a function of their own, and whether a name is a
matrix. So this follows the parser, which leaves such a call as Code. See docs/blocks.md.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from hdreg.errors import FormulaError
from hdreg.formula.callers import unpacked
from hdreg.formula.instruments import outline_of
from hdreg.formula.spelling import parse_code
from hdreg.formula.syntax import (
    BlockCall,
    Code,
    Marked,
    MatrixName,
    Name,
    Node,
    Operation,
    Side,
    Sum,
    parse_terms,
)
from hdreg.formula.terms import Terms
from hdreg.tables.containers import is_array, is_matrix, is_table
from hdreg.tables.header import Header

_CALL = re.compile(r"block\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)
_PARAMETERS = ("terms", "penalty", "name")
_LARGEST = 1e100  # of a penalty and its inverse; beyond that, squares overflow
_ARRAY_LIBRARIES = ("numpy", "dask")  # each has a block(), which `import *` brings in


@dataclass(frozen=True)
class TermBlock:
    """The terms that a block() names, with its penalty: None if that is to be learned."""

    name: str
    penalty: float | None
    terms: Terms


class BlockReader:
    """A rewriter of a tree, which makes BlockCall and MatrixName nodes of Code and Name ones.

    `matrices` collects the caller's matrices. Those whose names are `known` are in a fitted model
    already, and are not read again.
    """

    def __init__(self, header: Header, context: Mapping[str, Any], known: Collection[str]) -> None:
        self._header = header
        self._context = context
        self._known = known
        self._side = Side()
        self.matrices: dict[MatrixName, Any] = {}

    def read(self, side: Side) -> Side:
        """A new side, in which the blocks are read."""
        self._side.chained += side.chained
        self._side.root = self._rewritten(side.root, inside=None)
        return self._side

    def _rewritten(self, node: Node, inside: str | None) -> Node:
        """The node with its blocks read. `inside` names what it stands in, if no block may."""
        if isinstance(node, Sum):
            return Sum(tuple((added, self._rewritten(item, inside)) for added, item in node.items))
        if isinstance(node, Marked):
            around = "unpen()" if node.unpenalized else inside
            return Marked(node.unpenalized, self._rewritten(node.body, around))
        if isinstance(node, Operation):
            left, right = (self._rewritten(x, "an interaction") for x in (node.left, node.right))
            return Operation(node.symbol, left, right)
        if not isinstance(node, Name | Code) or node.text in self._header:
            return node
        if isinstance(node, Code) and (call := _CALL.fullmatch(node.text)) and self._is_ours:
            if inside:
                raise FormulaError(
                    f"{node.text} cannot stand inside {inside}. Add it as a term of the outer sum, "
                    "with any interaction inside it, as in block(D:(x1:x9))."
                )
            return self._call(node.text, call[1])
        if node.text in self._known:
            return MatrixName(node.text)
        return self._if_matrix(node, inside)

    @property
    def _is_ours(self) -> bool:
        """Whether block() is the formula's, as the caller has no such function of their own."""
        function = self._context.get("block")
        library = str(getattr(function, "__module__", "")).partition(".")[0]
        return not callable(function) or library in _ARRAY_LIBRARIES

    def _call(self, text: str, inside: str) -> BlockCall:
        """The node of the call `text`, from what stands between its parentheses."""
        arguments = _arguments(text, inside)
        terms = " ".join(arguments.get("terms", "").split())
        if not terms:
            raise FormulaError(f"{text} is empty. Give its terms, as in block(x1:x9), or a matrix.")
        name = self._value(text, arguments.get("name", "None"))
        if name is None:
            name = terms.strip("`") if terms.count("`") == 2 and terms[0] == terms[-1] else terms
        if not (isinstance(name, str) and name.strip()):
            raise FormulaError(f"In {text}, the name must be text in quotes; got {name!r}.")
        written = arguments.get("penalty", "None").strip()
        if written in self._header and written not in self._context:
            raise _unreadable(text)
        penalty = checked_penalty(name, self._value(text, written))
        body = parse_terms(f"({arguments['terms']})")  # so that no -1 in it removes the intercept
        self._side.chained += body.chained
        root = self._rewritten(body.root, inside="block()")
        return BlockCall(root, penalty, name)

    def _value(self, term: str, code: str) -> Any:
        """The value of some `code` in a `term`, computed from the caller's variables alone."""
        try:
            tree = ast.parse(code.strip(), mode="eval")
            names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            variables = {name: self._context[name] for name in names if name in self._context}
            return eval(code.strip(), {"np": np} | unpacked(variables))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise FormulaError(f"In {term}, {code.strip()} cannot be computed. {cause}") from error

    def _if_matrix(self, node: Name | Code, inside: str | None) -> Node:
        """A MatrixName if the node, which names no column, is the caller's matrix; else the node.

        Outside a block() only a bare name is tried, and raises FormulaError if it is a matrix.
        """
        if isinstance(node, Name) and inside != "block()":
            if is_matrix(self._context.get(node.text)):
                raise FormulaError(
                    f"The data has no column {node.text!r}. For your matrix of that name, add "
                    f"block({node.text}) as a term of its own. It takes no interaction or lag, so "
                    "compute any such matrix first."
                )
            return node
        if inside != "block()" or not self._is_callers(node):
            return node
        name = MatrixName(node.text)
        if name not in self.matrices:
            value = self._value("block()", node.text)
            if not (is_array(value) or is_table(value)):
                raise FormulaError(
                    f"In block(), {node.text} is neither a column of the data nor a matrix: it is "
                    f"of the type {type(value).__name__}."
                )
            self.matrices[name] = value
        return name

    def _is_callers(self, node: Name | Code) -> bool:
        """Whether a name or code reads a variable of the caller's, and no column of the data."""
        if isinstance(node, Name):
            return node.text.partition(".")[0] in self._context  # as in features.words
        if node.text.startswith(("lag(", "diff(")):  # its ranges are no Python
            return False
        tree, quoted, _ = parse_code(node.text)
        parts = list(ast.walk(tree))
        names = {part.id for part in parts if isinstance(part, ast.Name)}
        dotted = {ast.unparse(part) for part in parts if isinstance(part, ast.Attribute)}
        if quoted or "Q" in names or any(name in self._header for name in names | dotted):
            return False
        return any(name in self._context for name in names - {"np"})


def checked_penalty(name: str, penalty: Any) -> float | None:
    """The penalty of the block `name`: None, 0, or a positive number; or FormulaError."""
    if penalty is None:
        return None
    is_number = isinstance(penalty, Real) and not isinstance(penalty, bool)
    if not (is_number and (penalty == 0 or 1 / _LARGEST <= float(penalty) <= _LARGEST)):
        raise FormulaError(
            f"The block {name!r} has the penalty {penalty!r}. Give 0 or a number from 1e-100 to "
            "1e100, or leave it out to have it learned."
        )
    return float(penalty)


def _arguments(text: str, inside: str) -> dict[str, str]:
    """The text of each argument of the call `text`, by the name of its parameter."""
    outline = outline_of(inside.replace("[", "(").replace("]", ")"))
    commas = [-1, *(k for k, char in enumerate(outline) if char == ","), len(inside)]
    given = [inside[start + 1 : stop] for start, stop in pairwise(commas)]
    arguments: dict[str, str] = {}
    for position, argument in enumerate(filter(str.strip, given)):
        parameter = _PARAMETERS[min(position, len(_PARAMETERS) - 1)]
        if keyword := _KEYWORD.fullmatch(argument):
            parameter, argument = keyword.groups()
        if parameter in arguments or parameter not in _PARAMETERS:
            raise _unreadable(text)
        arguments[parameter] = argument
    return arguments


def _unreadable(text: str) -> FormulaError:
    """The error for a call of block() whose arguments are not terms, a penalty and a name."""
    return FormulaError(
        f"{text} cannot be read. Join the terms with +, and then give any penalty and name, as in "
        "block(age + C(region), penalty=2, name='people')."
    )
