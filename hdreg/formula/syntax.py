"""The formula as a tree: formulaic's grammar, with unpen(), pen(), cols() and ranges marked.

formulaic's tree of tokens is converted to one of the `Node` classes here. No data is seen yet:
`expansion.py` gives the nodes their meaning. See docs/formulas.md, "Many columns".
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from hdreg.errors import FormulaError
from hdreg.formula import _formulaic
from hdreg.formula.instruments import has_instruments

_NUMBERED = re.compile(r"(.*?)([0-9]+)")
_SPECIAL = re.compile(r"(unpen|pen|cols)\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Name:
    """A column's name, without any backticks."""

    text: str


@dataclass(frozen=True)
class Code:
    """A piece of Python code, such as np.log(x) or C(site)."""

    text: str


@dataclass(frozen=True)
class Number:
    """A number: 1 for the intercept, 0 for none, or else a power or a multiplier."""

    value: float


@dataclass(frozen=True)
class Dot:
    """The `.` that stands for every column not otherwise used."""


@dataclass(frozen=True)
class Cols:
    """A call cols(first, last) or cols("pattern*")."""

    text: str
    arguments: tuple[str, ...]  # the two names or the one pattern, without quotes


@dataclass(frozen=True)
class Span:
    """Two bare names with one stem and ascending numbers around a colon, such as x1:x200.

    That is the shape of a range. The rest of the formula decides whether it is one, or an
    interaction.
    """

    first: str
    last: str

    @property
    def text(self) -> str:
        return f"{self.first}:{self.last}"


@dataclass(frozen=True)
class Marked:
    """A call unpen(body) if `unpenalized`, and otherwise pen(body)."""

    unpenalized: bool
    body: Node


@dataclass(frozen=True)
class BlockCall:
    """A call block(body, penalty, name). It is Code until `blocks.py` has read it."""

    body: Node
    penalty: float | None  # None if it is to be learned
    name: str  # the user's, or else the body's text


@dataclass(frozen=True)
class MatrixName:
    """The name, or the code, of a matrix of the caller's that stands in a block()."""

    text: str


@dataclass(frozen=True)
class Sum:
    """Items joined by + and -, each with True if it is added and False if it is removed.

    It is flat, so that ten thousand terms need no recursion.
    """

    items: tuple[tuple[bool, Node], ...]


@dataclass(frozen=True)
class Operation:
    """Two nodes joined by one of the operators :, *, /, **, ^ and %in%, whose symbol is "in"."""

    symbol: str
    left: Node
    right: Node


Node = Name | Code | Number | Dot | Cols | Span | Marked | BlockCall | MatrixName | Sum | Operation


@dataclass
class Side:
    """The tree of one side of a formula, and the spans that stand inside a longer chain."""

    root: Node = field(default_factory=lambda: Sum(()))
    # Each with the text before and after it: "D:" and "" for the x1:x9 of D:x1:x9.
    chained: list[tuple[Span, str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class Formula:
    """A parsed formula `responses ~ side | absorbed`."""

    responses: Node
    side: Side
    absorbed: list[tuple[Name | Code, ...]]  # each effect after `|`, as the factors it crosses
    right: str  # the text from the ~ on


def _operator_and_operands(tree: Any) -> tuple[str, Sequence[Any]]:
    """The top operator of formulaic's tree and its operands, or "" and none for a single token."""
    if _formulaic.kind(tree):
        return "", ()
    return _formulaic.branch(tree)


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the final number of a name, as ("g", 7) for g007, or None if it ends in none."""
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[2])) if match else None


def parse_formula(text: str) -> Formula:
    """The parts of a formula `responses ~ terms | fixed effects`, as trees.

    Raises FormulaError if the text cannot be read, lacks a side, or has instruments.
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    if has_instruments(text):
        raise FormulaError(
            "The formula has instruments, as [D ~ z] or | D ~ z, and hdols() takes none. Pass it "
            "to hdiv()."
        )
    parser = _Parser()
    tree = parser.tree(text)
    symbol, sides = _operator_and_operands(tree) if tree else ("", ())
    if symbol != "~" or len(sides) != 2:
        raise FormulaError(f"{text[:200]!r} needs a response, a ~ and terms, as in 'y ~ x1:x200'.")
    terms, *after_bars = _between_bars(sides[1])
    if len(after_bars) > 1:
        raise FormulaError("A formula has one |. Join the fixed effects with +: '| unit + year'.")
    parser.side.root = parser.convert(terms)
    absorbed = [effect for part in after_bars for effect in _effects(parser.convert(part))]
    tokens = _formulaic.tokens(text)
    tilde = next(t for t in tokens if _formulaic.kind(t) == "operator" and "~" in t.token)
    right = text[text.index("~", tilde.source_start) :]
    return Formula(parser.convert(sides[0]), parser.side, absorbed, right)


def _between_bars(tree: Any) -> list[Any]:
    """The parts of formulaic's tree that | separates, in order; the tree alone if it has no |."""
    symbol, operands = _operator_and_operands(tree)
    if symbol != "|":
        return [tree]
    return [part for operand in operands for part in _between_bars(operand)]


def _effects(node: Node) -> list[tuple[Name | Code, ...]]:
    """The fixed effects that the node after | lists, each as the factors that it crosses.

    unit + state^year gives (unit,) and (state, year). A span is an interaction here, never a range.
    """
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
    """The tree of terms that stand without a response and a ~, such as "x1:x9 + C(site)"."""
    parser = _Parser()
    parser.side.root = parser.parse(text)
    return parser.side


def summands(node: Node) -> Iterator[Node]:
    """The nodes that are added as terms of their own, also inside unpen(), pen() and block().

    For unpen(D + a) + a:b - c, they are D, a and a:b.
    """
    if isinstance(node, Sum):
        for added, item in node.items:
            if added:
                yield from summands(item)
    elif isinstance(node, Marked | BlockCall):
        yield from summands(node.body)
    else:
        yield node


class _Parser:
    """A converter from text, through formulaic's tree, to Nodes.

    `side` collects the chained spans on the way. Its root is for the caller to set.
    """

    def __init__(self) -> None:
        self.side = Side()
        # By the id of the first token, which is held too, so that no other object gets its id.
        self._spans: dict[int, tuple[Any, Span]] = {}

    def parse(self, text: str) -> Node:
        """The Node for a text of terms. Empty text raises FormulaError."""
        tree = self.tree(text)
        if tree is None:
            raise FormulaError("No terms were given: the text, or an unpen() or pen(), is empty.")
        return self.convert(tree)

    def tree(self, text: str) -> Any:
        """formulaic's tree of the text, or None if it is empty. Spans are noted for `convert`."""
        tokens = _formulaic.tokens(text)
        for position in range(1, len(tokens) - 1):
            if tokens[position].token == ":":
                self._note_span(tokens, position)
        tree = _formulaic.tree(tokens, text)
        # A column may be named `0` or `(`, so every name is replaced by a harmless one.
        symbols = ["x" if _formulaic.kind(token) == "name" else token.token for token in tokens]
        _refuse_unclear_intercepts(symbols)
        return tree

    def _note_span(self, tokens: list[Any], colon: int) -> None:
        """Record a Span if the names around the token at `colon` have the shape of a range.

        Only the tokens still show whether the names were bare, without parentheses or backticks. A
        span in a longer chain, as in D:x1:x9 or x1:x9**2, goes to `side.chained` instead.
        """
        ends = tokens[colon - 1], tokens[colon + 1]
        if any(_formulaic.kind(end) != "name" or _formulaic.is_quoted(end) for end in ends):
            return
        first, last = (numbered(end.token) for end in ends)
        if not (first and last):
            return
        (stem, low), (last_stem, high) = first, last
        if stem != last_stem or low >= high:
            return
        span = Span(ends[0].token, ends[1].token)
        before, after = "", ""
        if colon >= 3 and tokens[colon - 2].token == ":":
            operand = tokens[colon - 3].token
            before = "(...):" if operand == ")" else f"{operand}:"
        if colon + 3 < len(tokens) and tokens[colon + 2].token in (":", "**", "^"):
            operator, operand = tokens[colon + 2].token, tokens[colon + 3].token
            after = operator + operand.replace("(", "(...)", 1)
        if before or after:
            self.side.chained.append((span, before, after))
        else:
            self._spans[id(ends[0])] = (ends[0], span)

    def convert(self, node: Any) -> Node:
        """The Node for a part of formulaic's tree. A ~ or | inside it raises FormulaError."""
        if kind := _formulaic.kind(node):
            return self._leaf(kind, node.token)
        symbol, operands = _formulaic.branch(node)
        if symbol in ("+", "-"):
            return self._sum(node)
        if symbol == ".":
            return Dot()
        if symbol in ("~", "|"):
            raise FormulaError(
                f"{symbol!r} cannot stand here. A formula has one ~, and at most one | before the "
                "fixed effects, as in 'y ~ unpen(D) + x | unit + year'."
            )
        if symbol == ":" and id(operands[0]) in self._spans:
            _, span = self._spans[id(operands[0])]
            return span
        return Operation(symbol, self.convert(operands[0]), self.convert(operands[1]))

    def _sum(self, node: Any) -> Sum:
        """The flat Sum for a branch of + or -.

        formulaic nests a + b - c as (a + b) - c, so a loop takes the items off from the right.
        """
        items: list[tuple[bool, Node]] = []
        while node is not None:
            symbol, operands = _operator_and_operands(node)
            if symbol not in ("+", "-"):
                items.append((True, self.convert(node)))
                break
            items.append((symbol == "+", self.convert(operands[-1])))
            node = operands[0] if len(operands) == 2 else None  # a leading sign ends the sum
        return Sum(tuple(reversed(items)))

    def _leaf(self, kind: _formulaic.TokenKind, text: str) -> Node:
        """The Node for one token. formulaic takes unpen(), pen() and cols() for Python code."""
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
    """Raise FormulaError for the ways to remove the intercept on which R and formulaic disagree.

    They are a 0 or -1 in parentheses that are a summand, as in y ~ (a - 1) + b, and a 0 in an
    interaction. `tokens` has the text of each token. See docs/formulas.md, "What is penalized".
    """
    padded = ["", *tokens, ""]
    open_groups: list[int] = []  # the positions of the open parentheses, outermost first
    removing: set[int] = set()  # those of the groups that remove the intercept

    def is_operand(first: int, last: int) -> bool:
        """Whether the tokens from `first` to `last` stand beside :, *, /, **, ^ or %in%."""
        neighbours = padded[first - 1], padded[last + 1]
        return any(token.startswith((":", "*", "/", "^", "in")) for token in neighbours)

    for position, token in enumerate(padded):
        if token == "(":
            open_groups.append(position)
        elif token == ")" and open_groups:
            start = open_groups.pop()
            if start in removing and not is_operand(start, position):
                raise FormulaError(
                    "A 0 or -1 in parentheses is ambiguous: R removes the intercept, and formulaic "
                    "does not. Write it outside them, as in y ~ 0 + (a + b)."
                )
        elif token == "0":
            is_exponent = padded[position - 1] in ("**", "^")
            if is_operand(position, position) and not is_exponent:
                raise FormulaError("0 removes the intercept, and cannot be part of an interaction.")
            if open_groups:
                removing.add(open_groups[-1])
        elif token == "1":
            # The minus may stand before the 1, or before any group around it, as in (a - (1)).
            for group, inner in pairwise([*open_groups, position]):
                is_subtracted = padded[inner - 1].count("-") % 2
                if is_subtracted:
                    removing.add(group)


def _cols_arguments(text: str, inside: str) -> tuple[str, ...]:
    """The one or two arguments of cols(), without their quotes or backticks.

    `inside` is what stands between the parentheses, and `text` the whole call, for the message.
    """
    item = r"""\s*(`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^\s,`"']+)\s*"""
    match = re.fullmatch(f"{item}(?:,{item})?", inside)
    if match is None:
        raise FormulaError(f'{text} cannot be read. Write cols(first, last) or cols("pattern*").')
    return tuple(
        ast.literal_eval(part) if part[0] in "\"'" else part.strip("`")
        for part in match.groups()
        if part
    )
