"""The formula as a tree: formulaic's grammar, with unpen(), pen(), cols() and ranges marked."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from hdreg.errors import FormulaError
from hdreg.formula import _formulaic
from hdreg.formula.instruments import has_instruments

_NUMBERED = re.compile(r"(.*?)([0-9]+)")
_SPECIAL = re.compile(r"(unpen|pen|cols)\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Dot:
    pass


@dataclass(frozen=True)
class Cols:
    text: str
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class Span:
    """`first:last` in the shape of a range. The rest of the formula decides whether it is one."""

    first: str
    last: str

    @property
    def text(self) -> str:
        return f"{self.first}:{self.last}"


@dataclass(frozen=True)
class Marked:
    unpenalized: bool
    body: Node


@dataclass(frozen=True)
class Sum:
    """Flat, so that ten thousand terms need no recursion. True marks a term that is added."""

    items: tuple[tuple[bool, Node], ...]


@dataclass(frozen=True)
class Operation:
    symbol: str
    left: Node
    right: Node


Node = Name | Code | Number | Dot | Cols | Span | Marked | Sum | Operation


@dataclass
class Side:
    """One side of a formula, and the range shapes that stand inside a longer chain."""

    root: Node = field(default_factory=lambda: Sum(()))
    chained: list[tuple[Span, str, str]] = field(default_factory=list)  # with the text around


@dataclass(frozen=True)
class Formula:
    responses: Node
    side: Side
    absorbed: list[tuple[Name | Code, ...]]  # each effect after `|`, as the factors it crosses
    right: str  # the text from the ~ on


def numbered(name: str) -> tuple[str, int] | None:
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[2])) if match else None


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    if has_instruments(text):
        raise FormulaError(
            "The formula has instruments, as [D ~ z] or | D ~ z, and hdols() takes none. Pass it "
            "to hdiv()."
        )
    parser = _Parser()
    tree = parser.tree(text)
    symbol, sides = _formulaic.branch(tree) if tree and not _formulaic.kind(tree) else ("", ())
    if symbol != "~" or len(sides) != 2:
        raise FormulaError(f"{text[:200]!r} needs a response, a ~ and terms, as in 'y ~ x1:x200'.")
    terms, *after_bars = _parts(sides[1])
    if len(after_bars) > 1:
        raise FormulaError("A formula has one |. Join the fixed effects with +: '| unit + year'.")
    parser.side.root = parser.convert(terms)
    absorbed = [effect for part in after_bars for effect in _effects(parser.convert(part))]
    tokens = _formulaic.tokens(text)
    tilde = next(t for t in tokens if _formulaic.kind(t) == "operator" and "~" in t.token)
    right = text[text.index("~", tilde.source_start) :]
    return Formula(parser.convert(sides[0]), parser.side, absorbed, right)


def _parts(tree: Any) -> list[Any]:
    """What stands between the bars."""
    symbol, arguments = ("", ()) if _formulaic.kind(tree) else _formulaic.branch(tree)
    return [part for side in arguments for part in _parts(side)] if symbol == "|" else [tree]


def _effects(node: Node) -> list[tuple[Name | Code, ...]]:
    if isinstance(node, Name | Code):
        return [(node,)]
    if isinstance(node, Span):
        return [(Name(node.first), Name(node.last))]
    if isinstance(node, Number) and node.value == 0:  # fixest's way to say that there are none
        return []
    if isinstance(node, Sum) and all(added for added, _ in node.items):
        return [effect for _, item in node.items for effect in _effects(item)]
    if isinstance(node, Operation) and node.symbol in (":", "^"):
        return [left + right for left in _effects(node.left) for right in _effects(node.right)]
    raise FormulaError(
        "After | stand the fixed effects: columns joined by +, and their interactions as "
        "state:year or state^year. Every other term goes before the |."
    )


def parse_terms(text: str) -> Side:
    parser = _Parser()
    parser.side.root = parser.parse(text)
    return parser.side


def summands(node: Node) -> Iterator[Node]:
    """What is added as a term of its own, inside or outside unpen()."""
    if isinstance(node, Sum):
        for added, item in node.items:
            if added:
                yield from summands(item)
    elif isinstance(node, Marked):
        yield from summands(node.body)
    else:
        yield node


class _Parser:
    def __init__(self) -> None:
        self.side = Side()
        self._spans: dict[int, tuple[Any, Span]] = {}  # by the identity of the first token

    def parse(self, text: str) -> Node:
        tree = self.tree(text)
        if tree is None:
            raise FormulaError("No terms were given: the text, or an unpen() or pen(), is empty.")
        return self.convert(tree)

    def tree(self, text: str) -> Any:
        tokens = _formulaic.tokens(text)
        for at in range(1, len(tokens) - 1):
            if tokens[at].token == ":":
                self._note_span(tokens, at)
        tree = _formulaic.tree(tokens, text)
        _refuse_unclear_intercepts(
            [t.token if _formulaic.kind(t) != "name" else "x" for t in tokens]
        )
        return tree

    def _note_span(self, tokens: list[Any], at: int) -> None:
        """Only the tokens still show whether the names beside a colon were bare."""
        ends = tokens[at - 1], tokens[at + 1]
        if any(_formulaic.kind(end) != "name" or _formulaic.is_quoted(end) for end in ends):
            return
        first, last = (numbered(end.token) for end in ends)
        if not (first and last and first[0] == last[0] and first[1] < last[1]):
            return
        span = Span(ends[0].token, ends[1].token)
        before, after = "", ""
        if at >= 3 and tokens[at - 2].token == ":":
            before = ("(...)" if tokens[at - 3].token == ")" else tokens[at - 3].token) + ":"
        if at + 3 < len(tokens) and tokens[at + 2].token in (":", "**", "^"):
            after = tokens[at + 2].token + tokens[at + 3].token.replace("(", "(...)", 1)
        if before or after:
            self.side.chained.append((span, before, after))
        else:
            self._spans[id(ends[0])] = (ends[0], span)

    def convert(self, node: Any) -> Node:
        if kind := _formulaic.kind(node):
            return self._leaf(kind, node.token)
        symbol, arguments = _formulaic.branch(node)
        if symbol in ("+", "-"):
            return self._sum(node)
        if symbol == ".":
            return Dot()
        if symbol in ("~", "|"):
            raise FormulaError(
                f"{symbol!r} cannot stand here. A formula has one ~, and at most one | before the "
                "fixed effects, as in 'y ~ unpen(D) + x | unit + year'."
            )
        if symbol == ":" and id(arguments[0]) in self._spans:
            return self._spans[id(arguments[0])][1]
        return Operation(symbol, self.convert(arguments[0]), self.convert(arguments[1]))

    def _sum(self, node: Any) -> Sum:
        items: list[tuple[bool, Node]] = []
        while node is not None:
            symbol, arguments = ("", ()) if _formulaic.kind(node) else _formulaic.branch(node)
            if symbol not in ("+", "-"):
                items.append((True, self.convert(node)))
                break
            items.append((symbol == "+", self.convert(arguments[-1])))
            node = arguments[0] if len(arguments) == 2 else None
        return Sum(tuple(reversed(items)))

    def _leaf(self, kind: str, text: str) -> Node:
        if kind == "name":
            return Name(text)
        if kind == "value":
            try:
                return Number(float(text))
            except ValueError:
                raise FormulaError(
                    f"{text} is not a term. Quote a column's name with backticks: `like this`."
                ) from None
        special = _SPECIAL.fullmatch(text)
        if special is None:
            return Code(text)
        if special[1] == "cols":
            return Cols(text, _cols_arguments(text, special[2]))
        return Marked(special[1] == "unpen", self.parse(special[2]))


def _refuse_unclear_intercepts(tokens: list[str]) -> None:
    """R and formulaic disagree on (a - 1) as a summand, and on 0 as a factor."""
    padded, groups = ["", *tokens, ""], []
    removals: set[int] = set()

    def is_operand(first: int, last: int) -> bool:
        before = padded[first - 1]
        after = padded[last + 1]
        return any(side.startswith((*":*/^", "in")) for side in (before, after))

    for at, token in enumerate(padded):
        if token == "(":
            groups.append(at)
        elif token == ")" and groups:
            if (start := groups.pop()) in removals and not is_operand(start, at):
                raise FormulaError(
                    "A 0 or -1 in parentheses is ambiguous: R removes the intercept, and formulaic "
                    "does not. Write it outside them, as in y ~ 0 + (a + b)."
                )
        elif token == "0" and is_operand(at, at) and padded[at - 1] not in ("**", "^"):
            raise FormulaError("0 removes the intercept, and cannot be part of an interaction.")
        elif token == "0":
            removals.update(groups[-1:])
        elif token == "1":  # the minus may stand before any group around it
            inner = zip(groups, [*groups[1:], at], strict=False)
            removals.update(group for group, start in inner if padded[start - 1].count("-") % 2)


def _cols_arguments(text: str, inside: str) -> tuple[str, ...]:
    item = r"""\s*(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s,`"']+)\s*"""
    match = re.fullmatch(f"{item}(?:,{item})?", inside)
    if match is None:
        raise FormulaError(f'{text} cannot be read. Write cols(first, last) or cols("pattern*").')
    return tuple(
        ast.literal_eval(part) if part[0] in "\"'" else part.strip("`")
        for part in match.groups()
        if part
    )
