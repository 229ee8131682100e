"""Expand a formula's tree into its unpenalized and penalized terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.errors import FormulaError, counted, listing, warn
from hdreg.formula.binding import compile_code
from hdreg.formula.lag_ranges import LagRanges
from hdreg.formula.ranges import cols, numbered_range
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
from hdreg.formula.terms import INTERCEPT, ONE, Atoms, Term, Terms
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array

_BYTES_PER_TERM = 400  # its tuples, its place in a dict, and its name

# What a sum says of the intercept, weakest first: a later mention wins unless it is weaker.
PLAIN, PENALIZED, UNPENALIZED, REMOVED = range(4)


@dataclass
class Selection:
    penalized: Terms = field(default_factory=Terms)
    unpenalized: Terms = field(default_factory=Terms)
    intercept: int | None = None

    def mention_intercept(self, how: int | None) -> None:
        current = self.intercept
        if how is not None and (current is None or current == REMOVED or how > current):
            self.intercept = how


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
        numeric: Array | None = None,
        outcomes: Collection[int] = (),
    ) -> None:
        """`numeric` marks the plain columns. Lags of several leave out the atoms in `outcomes`."""
        self._side, self._atoms, self._header, self._context = side, atoms, atoms.header, context
        self._response, self._reserved, self._known = response, reserved, known
        self._after_fit = bool(atoms.others)
        self._term_bytes = _BYTES_PER_TERM + bytes_per_column
        self._own = {node.text for node in summands(side.root) if isinstance(node, Name)}
        self._times_one = Terms()
        self._outcomes = outcomes
        self._lag_ranges = LagRanges(
            atoms,
            context,
            self.atom,
            lambda at: numeric is not None and bool(numeric[at]),
            self._require_room,
        )
        self._lags: dict[str, list[int]] = {}
        self._selected: dict[Span | Cols, Array] = {}
        self.readings: dict[str, str] = {}  # how each range, cols() and dot was understood
        self.swept = np.zeros(0, np.intp)  # the columns that `.` brought in

    def run(self) -> Selection:
        for span, before, after in self._side.chained:
            if not {span.first, span.last} <= self._own and not self._in_known_term(span):
                raise FormulaError(
                    f"{before}{span.text}{after} is ambiguous. Write {before}({span.text}){after} "
                    f"for the range, or {before}({span.first}):({span.last}){after} for the "
                    "interaction."
                )
        selection = self._select(self._side.root)
        selection.penalized -= selection.unpenalized
        self._check_readings(selection)
        return selection

    def atom(self, node: Name | Code) -> int:
        if isinstance(node, Name) or node.text in self._header:  # a column may look like code
            return self._header.position(node.text)
        known = self._atoms.others if self._after_fit else ()
        code = compile_code(node.text, self._header, self._context, known, self._atoms.clock)
        return self._atoms.number(code)

    def _atoms_of(self, node: Name | Code) -> list[int]:
        """One, or many for lag(x1:x115, 0:3)."""
        if node.text not in self._lags:
            if isinstance(node, Name) or not self._lag_ranges.is_range(node.text):
                return [self.atom(node)]
            atoms = self._lag_ranges.atoms(node.text)
            kept = [atom for atom in atoms if atom not in self._outcomes]
            aside = "; without the response" if len(kept) < len(atoms) else ""
            self.readings[node.text] = counted(len(kept), "column") + aside
            self._lags[node.text] = kept
        return self._lags[node.text]

    def _select(self, node: Node) -> Selection:
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Number) and node.value in (0, 1):
            return Selection(intercept=PLAIN if node.value else REMOVED)
        if isinstance(node, Marked):
            inside = self._unmarked(node.body)
            if inside.intercept == PLAIN:
                inside.intercept = UNPENALIZED if node.unpenalized else PENALIZED
            return (
                Selection(Terms(), inside.penalized, inside.intercept)
                if node.unpenalized
                else inside
            )
        terms = self._terms(node)
        return Selection(terms - ONE, intercept=PLAIN) if INTERCEPT in terms else Selection(terms)

    def _unmarked(self, node: Node) -> Selection:
        selection = self._select(node)
        if selection.unpenalized or selection.intercept in (PENALIZED, UNPENALIZED):
            raise FormulaError(
                "unpen() and pen() must be terms of the outer sum, not part of an interaction or "
                "of each other. Put the whole term inside, as in unpen(D + D:age)."
            )
        return selection

    def _sum(self, node: Sum) -> Selection:
        total = Selection()
        dotted = False
        parts = [(added, item, self._select(item)) for added, item in node.items]
        for added, group in itertools.groupby(parts, lambda part: part[0]):
            run = [(item, part) for _, item, part in group]
            if not added:
                for item, part in run:
                    self._subtract(total, item, part, dotted)
                continue
            for item, part in run:
                if self._is_range(item) and (dotted or self._adds_nothing(part, parts)):
                    raise _ambiguous(item, "adds nothing as a range")
                dotted = dotted or isinstance(item, Dot)
                total.mention_intercept(part.intercept)
            total.penalized = Terms.union([total.penalized, *(p.penalized for _, p in run)])
            total.unpenalized = Terms.union([total.unpenalized, *(p.unpenalized for _, p in run)])
        return total

    def _subtract(self, total: Selection, item: Node, part: Selection, dotted: bool) -> None:
        if isinstance(item, Span) and self._is_range(item):
            present = total.penalized | total.unpenalized
            if self._pair(item) in present and part.penalized - present:
                raise _ambiguous(item, "could remove a range or an interaction")
        if len(shared := part.penalized - (part.penalized - self._times_one)):
            name = self._atoms.label(next(iter(shared)))
            raise FormulaError(
                f"Removing {name} is ambiguous: the formula also has it multiplied by 1, which R "
                "takes for the same term, and formulaic does not. Leave out the 1."
            )
        named = isinstance(item, Name) and not dotted
        if named and part.penalized - total.penalized - total.unpenalized:
            self.readings[f"- {self._atoms.label(next(iter(part.penalized)))}"] = (
                "nothing; it is not a term, and I(a - b) is a difference"
            )
        # `unpen(x7) + x1:x200 - x7` and `unpen(D) + . - D` mean to free a term, not to drop it.
        if not dotted:
            total.unpenalized -= part.penalized - total.penalized
        total.penalized -= part.penalized
        total.unpenalized -= part.unpenalized
        if part.intercept is not None:
            total.intercept = PLAIN if part.intercept == REMOVED else REMOVED

    def _adds_nothing(self, part: Selection, parts: list[tuple[bool, Node, Selection]]) -> bool:
        beside = []
        for added, item, other in parts:
            if not added and len(part.penalized - other.penalized) < len(part.penalized):
                return False  # it may put back what was taken out
            if added and other is not part and not isinstance(item, Operation | Dot):
                beside += [other.penalized, other.unpenalized]
        return not part.penalized - Terms.union(beside)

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
            return Terms(self._atoms_of(node))
        if isinstance(node, Number) and node.value not in (0, 1):
            return Terms([self._atoms.number(node.value)])
        if isinstance(node, Dot):
            return Terms(self._dot)
        if isinstance(node, Span) and not self._is_range(node):
            self.readings[node.text] = "an interaction, as both ends are terms of their own"
            return Terms.of([tuple(map(self._header.position, (node.first, node.last)))])
        if isinstance(node, Span | Cols):
            return Terms(self._columns(node))
        if isinstance(node, Operation):
            return self._operate(node)
        selection = self._unmarked(node)
        return ONE | selection.penalized if selection.intercept == PLAIN else selection.penalized

    def _columns(self, node: Span | Cols) -> Array:
        if node not in self._selected:
            if isinstance(node, Cols):
                positions = np.array(cols(self._header, node))
                aside = ""
            else:
                positions, aside = numbered_range(self._header, node)
                if len(positions) == 2:
                    raise _ambiguous(node, "has no column between its ends")
            for position in self._response:
                if position in positions:
                    positions = positions[positions != position]
                    aside += f"; without the response {self._header.names[position]}"
            self._selected[node] = positions
            self.readings[node.text] = counted(len(positions), "column") + aside
        return self._selected[node]

    @cached_property
    def _dot(self) -> Array:
        """Every column that is not reserved, a term of its own, or inside such a term's code."""
        unused = np.ones(len(self._header), dtype=bool)
        inside_code = []
        unused[[*self._response, *self._reserved]] = False
        unused[self._header.width :] = False  # the levels of the index
        for node in summands(self._side.root):
            if isinstance(node, Name):
                unused[self.atom(node)] = False
            elif isinstance(node, Code):
                for atom in self._atoms_of(node):
                    inside_code += self._atoms.columns(atom)
            elif isinstance(node, Span | Cols) and (isinstance(node, Cols) or self._is_range(node)):
                unused[self._columns(node)] = False
        left_out = [self._header.names[at] for at in dict.fromkeys(inside_code) if unused[at]]
        unused[inside_code] = False
        self.swept = np.flatnonzero(unused)
        aside = f"; without {listing(left_out)}, which a function uses" if left_out else ""
        self.readings["."] = counted(len(self.swept), "column") + aside
        return self.swept

    def _operate(self, node: Operation) -> Terms:
        left = self._terms(node.left)
        if node.symbol in ("**", "^"):
            powered = self._power(left, node.right)
            if isinstance(node.right, Number) and node.right.value > 1:
                self._warn_of_idle_power(
                    left, f"{node.symbol}{node.right.value:g}", node.right.value
                )
            return powered
        right = self._terms(node.right)
        if (
            node.symbol in (":", "*")
            and isinstance(node.left, Name | Code)
            and node.left == node.right
        ):
            self._warn_of_idle_power(left, node.symbol + node.left.text, 2)
        if node.symbol == "in":
            left, right = right, left
        if node.symbol in ("/", "in"):
            return left | self._cross(Terms.of([tuple(itertools.chain(*left))]), right)
        crossed = self._cross(left, right)
        return crossed if node.symbol == ":" else Terms.union([left, right, crossed])

    def _warn_of_idle_power(self, base: Terms, written: str, power: float) -> None:
        if len(base) == 1 and INTERCEPT not in base:
            name = self._atoms.label(next(iter(base)))
            base_text = name if ":" not in name else "(...)"
            warn(
                f"In a formula, {name}{written} is just {name}: a term crossed with itself adds "
                f"nothing. For its power, write I({base_text}**{power:g})."
            )

    def _require_room(self, count: int) -> None:
        require_memory(
            float(min(count, 10**30)) * self._term_bytes,
            f"The formula expands to {count:,} terms, which",
            "Use fewer columns or a lower power, or build the columns yourself and pass them to "
            "HDOLS as a sparse matrix or a Dask array.",
        )

    def _cross(self, left: Terms, right: Terms) -> Terms:
        self._require_room(len(left) * len(right))
        for one, other in ((left, right), (right, left)):
            if INTERCEPT in one:
                self._times_one |= other
        return Terms.of(a + b for a, b in itertools.product(left, right))

    def _power(self, base: Terms, exponent: Node) -> Terms:
        if not (isinstance(exponent, Number) and exponent.value >= 1 and exponent.value % 1 == 0):
            raise FormulaError("The power after ** must be a positive whole number.")
        terms = list(base)
        order = min(int(exponent.value), len(base))
        self._require_room(sum(math.comb(len(terms), k) for k in range(1, min(order, 60) + 1)))
        if INTERCEPT in base and exponent.value > 1:
            self._times_one |= base - ONE
        subsets = (itertools.combinations(terms, size) for size in range(1, order + 1))
        return Terms.of(sum(subset, ()) for subset in itertools.chain(*subsets))

    def _check_readings(self, selection: Selection) -> None:
        """Freeing both ends of a range turns it into one interaction, which is easy to miss."""
        for node in summands(self._side.root):
            if not isinstance(node, Span) or self._is_range(node) or self._known:
                continue
            pair = self._pair(node)
            freed = any((end,) in selection.unpenalized for end in pair)
            if freed and pair in selection.penalized:
                lost = Terms(numbered_range(self._header, node)[0]) - selection.penalized
                if len(lost - selection.unpenalized) > 2:
                    warn(
                        f"{node.text} is read as an interaction, because both ends are terms of "
                        f"their own. Write cols({node.first}, {node.last}) for the range, or "
                        f"({node.first}):({node.last}) to silence this warning."
                    )


def _ambiguous(span: Any, reason: str) -> FormulaError:
    first, last = span.first, span.last
    between = f"{first} + {last}" if "between" in reason else f"cols({first}, {last})"
    return FormulaError(
        f"{span.text} is ambiguous: it {reason}. Write {between} for the columns themselves, or "
        f"({first}):({last}) for their interaction, or {first}*{last} for both."
    )
