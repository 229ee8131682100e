"""Expand a formula's tree into its unpenalized and penalized terms.

A term is a tuple of integers: the position of a column, or a number past the last column that
stands for a piece of code or a multiplier. That keeps a hundred thousand plain columns cheap.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hdreg.errors import FormulaError, counted, listing, warn
from hdreg.formula.expressions import Expression
from hdreg.formula.header import Header
from hdreg.formula.syntax import (
    Code,
    Cols,
    Dot,
    Marked,
    Name,
    Node,
    Number,
    Operation,
    Side,
    Span,
    Sum,
    summands,
)
from hdreg.memory import require_memory

Term = tuple[int, ...]
Terms = dict[Term, Term]  # from the sorted atoms to the atoms as written
INTERCEPT: Term = ()

_BYTES_PER_TERM = 400  # its tuples, its place in a dict, and its name

# What a sum says of the intercept, weakest first: a later mention wins unless it is weaker.
PLAIN, PENALIZED, UNPENALIZED, REMOVED = range(4)


class Atoms:
    """Numbers the things that terms are products of."""

    def __init__(self, header: Header, others: Iterable[Expression | float] = ()) -> None:
        self.header, self.others = header, list(others)
        self._numbers = {_key(other): len(header) + at for at, other in enumerate(self.others)}

    def number(self, other: Expression | float) -> int:
        if _key(other) not in self._numbers:
            self._numbers[_key(other)] = len(self.header) + len(self.others)
            self.others.append(other)
        return self._numbers[_key(other)]

    def __getitem__(self, atom: int) -> str | Expression | float:
        columns = len(self.header)
        return self.header.names[atom] if atom < columns else self.others[atom - columns]

    def label(self, term: Term) -> str:
        return ":".join(str(_key(self[atom])) for atom in term) or "Intercept"

    def columns(self, atom: int) -> list[int]:
        """The positions of the data's columns that an atom reads."""
        found = self[atom]
        if isinstance(found, Expression):
            return [self.header.position(name) for name in found.columns]
        return [atom] if isinstance(found, str) else []


def _key(other: str | Expression | float) -> str | float:
    return other.text if isinstance(other, Expression) else other


@dataclass
class Selection:
    penalized: Terms = field(default_factory=dict)
    unpenalized: Terms = field(default_factory=dict)
    intercept: int | None = None

    def mention_intercept(self, how: int | None) -> None:
        current = self.intercept
        if how is not None and (current is None or current == REMOVED or how > current):
            self.intercept = how


def _singles(positions: Iterable[int]) -> Terms:
    terms = list(zip(positions))
    return dict(zip(terms, terms, strict=True))


class Expansion:
    """Reads one side of a formula against a header."""

    def __init__(
        self,
        side: Side,
        atoms: Atoms,
        context: Mapping[str, Any],
        *,
        response: Collection[int] = (),
        reserved: Collection[int] = (),
        bytes_per_column: int = 0,
        known: Collection[Term] = (),
    ) -> None:
        self._side, self._atoms, self._header, self._context = side, atoms, atoms.header, context
        self._response, self._reserved, self._known = response, reserved, known
        self._term_bytes = _BYTES_PER_TERM + bytes_per_column
        self._own = {node.text for node in summands(side.root) if isinstance(node, Name)}
        self._selected: dict[Span | Cols, list[int]] = {}
        self.readings: dict[str, str] = {}  # how each range, cols() and dot was understood
        self.swept: list[int] = []  # the columns that `.` brought in

    def run(self) -> Selection:
        for span, before, after in self._side.chained:
            if not {span.first, span.last} <= self._own and not self._in_known_term(span):
                raise FormulaError(
                    f"{before}{span.text}{after} is ambiguous. Write {before}({span.text}){after} "
                    f"for the range, or {before}({span.first}):({span.last}){after} for the "
                    "interaction."
                )
        selection = self._select(self._side.root)
        for key in selection.unpenalized:
            selection.penalized.pop(key, None)
        self._check_readings(selection)
        return selection

    def atom(self, node: Name | Code) -> int:
        if isinstance(node, Name) or node.text in self._header:  # a column may look like code
            return self._header.position(node.text)
        return self._atoms.number(Expression.compile(node.text, self._header, self._context))

    def _select(self, node: Node) -> Selection:
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Number) and node.value in (0, 1):
            return Selection(intercept=PLAIN if node.value else REMOVED)
        if isinstance(node, Marked):
            inside = self._unmarked(node.body)
            if inside.intercept == PLAIN:
                inside.intercept = UNPENALIZED if node.unpenalized else PENALIZED
            return Selection({}, inside.penalized, inside.intercept) if node.unpenalized else inside
        terms = self._terms(node)
        return Selection(terms, {}, None if terms.pop(INTERCEPT, None) is None else PLAIN)

    def _unmarked(self, node: Node) -> Selection:
        selection = self._select(node)
        if selection.unpenalized or selection.intercept in (PENALIZED, UNPENALIZED):
            raise FormulaError(
                "unpen() and pen() must be terms of the outer sum, not part of an interaction or "
                "of each other. Put the whole term inside, as in unpen(D + D:age)."
            )
        return selection

    def _sum(self, node: Sum) -> Selection:
        total, dotted = Selection(), False
        parts = [(added, item, self._select(item)) for added, item in node.items]
        for added, item, part in parts:
            if added:
                if self._is_range(item) and (dotted or self._adds_nothing(part, parts)):
                    raise _ambiguous(item, "adds nothing as a range")
                dotted = dotted or isinstance(item, Dot)
                total.penalized.update(_new(part.penalized, total.penalized))
                total.unpenalized.update(_new(part.unpenalized, total.unpenalized))
                total.mention_intercept(part.intercept)
                continue
            if self._is_range(item) and self._removes_interaction(item, part, total):
                raise _ambiguous(item, "could remove a range or an interaction")
            for key in part.penalized:
                # `unpen(x7) + x1:x200 - x7` means to free x7, not to drop it.
                if total.penalized.pop(key, None) is None and not dotted:
                    total.unpenalized.pop(key, None)
            for key in part.unpenalized:
                total.unpenalized.pop(key, None)
            if part.intercept is not None:
                total.intercept = PLAIN if part.intercept == REMOVED else REMOVED
        return total

    def _adds_nothing(self, part: Selection, parts: list[tuple[bool, Node, Selection]]) -> bool:
        missing = set(part.penalized) if len(parts) > 1 else {INTERCEPT}
        for added, item, other in parts:
            if other is part or isinstance(item, Operation | Dot):
                continue
            if added:
                missing.difference_update(other.penalized, other.unpenalized)
            elif not part.penalized.keys().isdisjoint(other.penalized):
                return False  # it may put back what was taken out
        return not missing

    def _removes_interaction(self, span: Any, part: Selection, total: Selection) -> bool:
        present = total.penalized.keys() | total.unpenalized.keys()
        return self._pair(span) in present and not part.penalized.keys() <= present

    def _pair(self, span: Span) -> Term:
        return tuple(sorted(map(self._header.position, (span.first, span.last))))

    def _in_known_term(self, span: Span) -> bool:
        return any(set(self._pair(span)) <= set(term) for term in self._known)

    def _is_range(self, node: Node) -> bool:
        if not isinstance(node, Span) or {node.first, node.last} <= self._own:
            return False
        return self._pair(node) not in self._known

    def _terms(self, node: Node) -> Terms:
        if isinstance(node, Name | Code):
            return _singles([self.atom(node)])
        if isinstance(node, Number) and node.value not in (0, 1):
            return _singles([self._atoms.number(node.value)])
        if isinstance(node, Dot):
            return _singles(self._dot)
        if isinstance(node, Span) and not self._is_range(node):
            self.readings[node.text] = "an interaction, as both ends are terms of their own"
            ends = (self._header.position(node.first), self._header.position(node.last))
            return {self._pair(node): ends}
        if isinstance(node, Span | Cols):
            return _singles(self._columns(node))
        if isinstance(node, Operation):
            return self._operate(node)
        selection = self._unmarked(node)
        one = {INTERCEPT: INTERCEPT} if selection.intercept == PLAIN else {}
        return one | selection.penalized

    def _columns(self, node: Span | Cols) -> list[int]:
        if node not in self._selected:
            if isinstance(node, Cols):
                positions, remark = self._header.cols(node), ""
            else:
                positions, remark = self._header.range(node)
                if len(positions) == 2:
                    raise _ambiguous(node, "has no column between its ends")
            for position in self._response:
                if position in positions:
                    positions.remove(position)
                    remark += f"; without the response {self._header.names[position]}"
            self._selected[node] = positions
            self.readings[node.text] = counted(len(positions), "column") + remark
        return self._selected[node]

    @cached_property
    def _dot(self) -> list[int]:
        """Every column that is not reserved, a term of its own, or inside such a term's code."""
        used, inside_code = {*self._response, *self._reserved}, []
        for node in summands(self._side.root):
            if isinstance(node, Name):
                used.add(self.atom(node))
            elif isinstance(node, Code):
                inside_code += self._atoms.columns(self.atom(node))
            elif isinstance(node, Span | Cols) and (isinstance(node, Cols) or self._is_range(node)):
                used.update(self._columns(node))
        left_out = [self._header.names[at] for at in dict.fromkeys(inside_code) if at not in used]
        used.update(inside_code)
        self.swept = [at for at in range(len(self._header)) if at not in used]
        remark = f"; without {listing(left_out)}, which a function uses" if left_out else ""
        self.readings["."] = counted(len(self.swept), "column") + remark
        return self.swept

    def _operate(self, node: Operation) -> Terms:
        left = self._terms(node.left)
        if node.symbol in ("**", "^"):
            return self._power(left, node.right)
        right = self._terms(node.right)
        if node.symbol == "in":
            left, right = right, left
        if node.symbol in ("/", "in"):
            parent = tuple(dict.fromkeys(atom for term in left.values() for atom in term))
            return left | _new(self._cross({parent: parent}, right), left)
        crossed = self._cross(left, right)
        if node.symbol == ":":
            return crossed
        both = left | _new(right, left)
        return both | _new(crossed, both)

    def _require_room(self, count: int) -> None:
        require_memory(
            float(min(count, 10**30)) * self._term_bytes,
            f"The formula expands to {count:,} terms, which",
            "Use fewer columns or a lower power, or build the columns yourself and pass them to "
            "HDOLS as a sparse matrix or a Dask array.",
        )

    def _cross(self, left: Terms, right: Terms) -> Terms:
        self._require_room(len(left) * len(right))
        return _products((a, b) for a in left.values() for b in right.values())

    def _power(self, base: Terms, exponent: Node) -> Terms:
        if not (isinstance(exponent, Number) and exponent.value >= 1 and exponent.value % 1 == 0):
            raise FormulaError("The power after ** must be a positive whole number.")
        terms, order = list(base.values()), min(int(exponent.value), len(base))
        self._require_room(sum(math.comb(len(terms), k) for k in range(1, min(order, 60) + 1)))
        result, layer = dict(base), list(enumerate(terms))
        for _ in range(order - 1):
            layer = [(k, a + terms[k]) for last, a in layer for k in range(last + 1, len(terms))]
            result |= _new(_products((term, ()) for _, term in layer), result)
        return result

    def _check_readings(self, selection: Selection) -> None:
        """Freeing both ends of a range turns it into one interaction, which is easy to miss."""
        for node in summands(self._side.root):
            if not isinstance(node, Span) or self._is_range(node) or self._known:
                continue
            pair = self._pair(node)
            freed = any((end,) in selection.unpenalized for end in pair)
            if freed and pair in selection.penalized:
                lost = _singles(self._header.range(node)[0]).keys() - selection.penalized.keys()
                if len(lost - selection.unpenalized.keys()) > 2:
                    warn(
                        f"{node.text} is read as an interaction, because both ends are terms of "
                        f"their own. Write cols({node.first}, {node.last}) for the range, or "
                        f"({node.first}):({node.last}) to silence this warning."
                    )


def _new(terms: Terms, seen: Terms) -> Terms:
    """The terms not seen yet, so that a term keeps the spelling of its first mention."""
    return {key: term for key, term in terms.items() if key not in seen} if seen else terms


def _products(pairs: Iterable[tuple[Term, Term]]) -> Terms:
    products: Terms = {}
    for a, b in pairs:
        term = tuple(dict.fromkeys(a + b))
        products.setdefault(tuple(sorted(term)), term)
    return products


def _ambiguous(span: Any, reason: str) -> FormulaError:
    first, last = span.first, span.last
    between = f"{first} + {last}" if "between" in reason else f"cols({first}, {last})"
    return FormulaError(
        f"{span.text} is ambiguous: it {reason}. Write {between} for the columns themselves, or "
        f"({first}):({last}) for their interaction, or {first}*{last} for both."
    )
