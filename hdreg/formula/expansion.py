"""Expand a formula's tree into its unpenalized and penalized terms.

The nodes are those of `syntax.py`, and the terms and atoms those of `terms.py`. A span such as
x1:x9 is read as a range of columns or as an interaction, and is refused where both are plausible.
See docs/formulas.md, "Range or interaction?".
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from hdreg.errors import FormulaError, counted, listing, warn
from hdreg.formula.binding import compile_code
from hdreg.formula.blocks import BlockReader, TermBlock
from hdreg.formula.lag_ranges import LagRanges
from hdreg.formula.operations import Operations
from hdreg.formula.ranges import cols, numbered_range
from hdreg.formula.syntax import (
    BlockCall,
    Code,
    Cols,
    Dot,
    Marked,
    MatrixName,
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
from hdreg.numerics.arrays import Mask, Positions

# What a sum says of the intercept, weakest first: 1, pen(1), unpen(1), and 0 or -1.
PLAIN, PENALIZED, UNPENALIZED, REMOVED = range(4)


@dataclass
class Selection:
    """The terms that a part of a formula selects, and what it says of the intercept."""

    penalized: Terms = field(default_factory=Terms)
    unpenalized: Terms = field(default_factory=Terms)
    intercept: int | None = None  # PLAIN, PENALIZED, UNPENALIZED or REMOVED; None if unmentioned

    def mention_intercept(self, how: int | None) -> None:
        """Record what the next summand says of the intercept; `how` is None if it says nothing.

        The stronger mention wins, so pen(1) + 1 stays penalized, and 1 + 0 has no intercept. But
        any later mention undoes a removal, so 0 + 1 has one.
        """
        current = self.intercept
        if how is not None and (current is None or current == REMOVED or how > current):
            self.intercept = how


class Expansion:
    """The reading of one side of a formula against the data's column names.

    `run` gives the terms. After it, `readings` and `swept` say how the text was understood,
    `blocks` has the terms of each block(), and `matrices` the caller's matrices by their atoms.
    """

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
        numeric: Mask | None = None,
        outcomes: Collection[str] = (),
        named: Mapping[str, Terms] | None = None,
    ) -> None:
        """Prepare to read `side`, numbering new code in `atoms`, with the caller's `context`.

        response: the positions of the columns that ranges, cols() and `.` leave out.
        reserved: the positions of further columns that `.` leaves out, such as the cluster.
        bytes_per_column: the memory that a term's values will take, to refuse too many terms.
        known: a fitted model's interactions, as sorted atoms. x1:x3 then names one of them.
        numeric: which columns hold dense numbers, whose lags can be computed as a block.
        outcomes: the names of what a range of lags leaves out, such as y in lag(y, 0:3).
        named: the terms of a fitted model's blocks and matrices, by their names.
        """
        self._named = named or {}
        reader = BlockReader(atoms.header, context, self._named)
        self._side = side = reader.read(side)
        self.matrices = {atoms.number(name): value for name, value in reader.matrices.items()}
        self.blocks: list[TermBlock] = []
        self._atoms = atoms
        self._header = atoms.header
        self._context = context
        self._response = response
        self._reserved = reserved
        self._known = known
        self._outcomes = outcomes
        self._reuses_code = bool(atoms.others)  # as when terms are named after the fit
        self._operations = Operations(atoms, self._terms, bytes_per_column)
        self._summand_names = {node.text for node in summands(side.root) if isinstance(node, Name)}
        self._lag_ranges = LagRanges(
            atoms,
            context,
            self.atom,
            lambda position: numeric is not None and bool(numeric[position]),
            self._operations.require_room,
        )
        self._lags: dict[str, list[int]] = {}  # the atoms of each range of lags, by its text
        self._selected: dict[Span | Cols, Positions] = {}  # the columns of each range and cols()
        self.readings: dict[str, str] = {}  # how each range, cols() and dot was understood
        self.spared: set[str] = set()  # the `outcomes` that a range of lags left out
        self.swept = np.zeros(0, np.intp)  # the columns that `.` brought in

    def run(self) -> Selection:
        """The side's unpenalized and penalized terms. A term written as both is unpenalized.

        A span inside a longer chain, as in D:x1:x200, raises FormulaError unless it is plainly an
        interaction.
        """
        for span, before, after in self._side.chained:
            if not (self._ends_are_terms(span) or self._in_known_term(span)):
                raise FormulaError(
                    f"{before}{span.text}{after} is ambiguous. Write {before}({span.text}){after} "
                    f"for the range, or {before}({span.first}):({span.last}){after} for the "
                    "interaction."
                )
        selection = self._select(self._side.root)
        selection.penalized -= selection.unpenalized
        self._warn_of_lost_ranges(selection)
        return selection

    @property
    def lagged(self) -> list[int]:
        """The atoms that the ranges of lags stand for."""
        return [atom for atoms in self._lags.values() for atom in atoms]

    def atom(self, node: Name | Code) -> int:
        """The atom for a column's name or a piece of code. New code is compiled and numbered.

        If `atoms` came with code, as after a fit, code of the same spelling is reused. Its names
        are then not bound again, so the caller's variables may have changed or gone since.
        """
        if isinstance(node, Name) or node.text in self._header:  # a column may look like code
            return self._header.position(node.text)
        known = self._atoms.others if self._reuses_code else ()
        code = compile_code(node.text, self._header, self._context, known, self._atoms.clock)
        return self._atoms.number(code)

    def _atoms_of(self, node: Name | Code) -> list[int]:
        """The atoms that a name or code stands for: one, or many for lag(x1:x115, 0:3).

        A range of lags leaves out the `outcomes`, and its count goes into `readings`.
        """
        if node.text not in self._lags:
            if isinstance(node, Name) or not self._lag_ranges.is_range(node.text):
                return [self.atom(node)]
            atoms = self._lag_ranges.atoms(node.text)
            kept = [atom for atom in atoms if self._atoms.label((atom,)) not in self._outcomes]
            self.spared |= {self._atoms.label((atom,)) for atom in set(atoms) - set(kept)}
            aside = "; without the response" if len(kept) < len(atoms) else ""
            self.readings[node.text] = counted(len(kept), "column") + aside
            self._lags[node.text] = kept
        return self._lags[node.text]

    def _select(self, node: Node) -> Selection:
        """The selection of a node that stands in a sum, where unpen(), pen(), 0 and 1 may stand.

        Terms count as penalized until an unpen() around them frees them.
        """
        if isinstance(node, Sum):
            return self._sum(node)
        if isinstance(node, Number) and node.value in (0, 1):
            return Selection(intercept=PLAIN if node.value else REMOVED)
        if isinstance(node, BlockCall):
            return self._block(node)
        if isinstance(node, Marked):
            inside = self._unmarked(node.body)
            if inside.intercept == PLAIN:
                inside.intercept = UNPENALIZED if node.unpenalized else PENALIZED
            if node.unpenalized:
                return Selection(unpenalized=inside.penalized, intercept=inside.intercept)
            return inside
        terms = self._terms(node)
        if INTERCEPT in terms:
            return Selection(terms - ONE, intercept=PLAIN)
        return Selection(terms)

    def _block(self, node: BlockCall) -> Selection:
        """The selection of a block(), whose terms join `blocks`. A penalty of 0 frees them."""
        if fitted := self._named.get(f"block({node.name})"):
            return Selection(fitted)
        inside = self._unmarked(node.body)
        if node.penalty == 0:
            return Selection(unpenalized=inside.penalized, intercept=inside.intercept)
        self.blocks.append(TermBlock(node.name, node.penalty, inside.penalized))
        return inside

    def _unmarked(self, node: Node) -> Selection:
        """The selection of a node that stands inside an interaction, unpen() or pen().

        All its terms are in `penalized`. A node that itself frees a term, or has pen(1), raises
        FormulaError.
        """
        selection = self._select(node)
        if selection.unpenalized or selection.intercept in (PENALIZED, UNPENALIZED):
            raise FormulaError(
                "unpen() and pen() must be terms of the outer sum, not part of an interaction or "
                "of each other. Put the whole term inside, as in unpen(D + D:age)."
            )
        return selection

    def _sum(self, node: Sum) -> Selection:
        """The selection of a sum, whose items are added and removed from left to right.

        An added range that brings nothing new, or that follows a `.`, raises FormulaError: it may
        have been meant as an interaction.
        """
        total = Selection()
        after_dot = False
        parts = [(added, item, self._select(item)) for added, item in node.items]
        # A run of added items is joined in one union, as one union each would take quadratic time.
        for added, group in itertools.groupby(parts, lambda part: part[0]):
            run = [(item, part) for _, item, part in group]
            if not added:
                for item, part in run:
                    self._subtract(total, item, part, after_dot)
                continue
            for item, part in run:
                if self._is_range(item) and (after_dot or self._adds_nothing(part, parts)):
                    raise _ambiguous(item, "adds nothing as a range")
                after_dot = after_dot or isinstance(item, Dot)
                total.mention_intercept(part.intercept)
            total.penalized = Terms.union([total.penalized, *(p.penalized for _, p in run)])
            total.unpenalized = Terms.union([total.unpenalized, *(p.unpenalized for _, p in run)])
        return total

    def _subtract(self, total: Selection, item: Node, part: Selection, after_dot: bool) -> None:
        """Remove `part`, the selection of the subtracted `item`, from `total` in place.

        A subtracted term that is both free and penalized loses only its penalized mention. One that
        is only free is removed, unless the minus comes `after_dot`. Subtracting unpen(x) always
        removes the free mention. Subtracting 1 removes the intercept, and subtracting 0 puts it
        back.

        FormulaError is raised for a term that was crossed with 1, and for a range that is present
        as an interaction while some of its columns are absent. A name that removes nothing is noted
        in `readings`, and such a lag gets a warning, unless it comes `after_dot`.

        See docs/formulas.md, "What is penalized".
        """
        absent = part.penalized - total.penalized - total.unpenalized
        if self._is_range(item) and absent:
            present = total.penalized | total.unpenalized
            if self._interaction(item) in present:
                raise _ambiguous(item, "could remove a range or an interaction")
        not_times_one = part.penalized - self._operations.times_one
        also_times_one = part.penalized - not_times_one
        if also_times_one:
            name = self._atoms.label(next(iter(also_times_one)))
            raise FormulaError(
                f"Removing {name} is ambiguous: the formula also has it multiplied by 1, which R "
                "takes for the same term, and formulaic does not. Leave out the 1."
            )
        removes_nothing = not after_dot and absent and not (part.penalized - absent)
        if removes_nothing and isinstance(item, Name):
            name = self._atoms.label(next(iter(part.penalized)))
            self.readings[f"- {name}"] = "nothing; it is not a term, and I(a - b) is a difference"
        if removes_nothing and isinstance(item, Code) and item.text.startswith(("lag(", "diff(")):
            warn(f"'- {item.text}' removes nothing. Write the term as the coefficients name it.")
        # `unpen(x7) + x1:x200 - x7` and `unpen(D) + . - D` mean to free a term, not to drop it.
        if not after_dot:
            total.unpenalized -= part.penalized - total.penalized
        total.penalized -= part.penalized
        total.unpenalized -= part.unpenalized
        if part.intercept is not None:
            total.intercept = PLAIN if part.intercept == REMOVED else REMOVED

    def _adds_nothing(self, part: Selection, parts: list[tuple[bool, Node, Selection]]) -> bool:
        """Whether the sum's other items already have every column of a range, as in x1:x9 + x3:x7.

        `part` is the range's selection. `parts` has each item of the sum: whether it is added, its
        node and its selection. Terms from an operation or a `.` do not count. It is False if the
        sum also subtracts one of the range's columns.
        """
        beside = []
        for added, item, other in parts:
            if not added:
                overlaps = len(part.penalized - other.penalized) < len(part.penalized)
                if overlaps:
                    return False  # it may put back what was taken out
            elif other is not part and not isinstance(item, Operation | Dot):
                beside += [other.penalized, other.unpenalized]
        return not part.penalized - Terms.union(beside)

    def _interaction(self, span: Span) -> Term:
        """The term first:last that a span would be as an interaction, with its atoms sorted."""
        return tuple(sorted(map(self._header.position, (span.first, span.last))))

    def _in_known_term(self, span: Span) -> bool:
        """Whether both ends of a span are factors of one interaction in the fitted model."""
        return any(set(self._interaction(span)) <= set(term) for term in self._known)

    def _ends_are_terms(self, span: Span) -> bool:
        """Whether both ends of a span are also terms of their own, as in x1 + x3 + x1:x3."""
        return {span.first, span.last} <= self._summand_names

    def _is_range(self, node: Node) -> TypeGuard[Span]:
        """Whether a node is a span that is read as a range of columns.

        A span is an interaction instead if both its ends are terms of their own, or if the fitted
        model has that interaction.
        """
        if not isinstance(node, Span) or self._ends_are_terms(node):
            return False
        return self._interaction(node) not in self._known

    def _terms(self, node: Node) -> Terms:
        """The terms of a node as one set, for use as an operand. The intercept may be among them.

        A number other than 0 and 1 is an atom too, which scales what it is crossed with.
        """
        if isinstance(node, Name | MatrixName) and node.text in self._named:
            return self._named[node.text]
        if isinstance(node, MatrixName):
            return Terms([self._atoms.number(node)])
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
            return Terms(self._selected_columns(node))
        if isinstance(node, Operation):
            return self._operations.of(node)
        selection = self._unmarked(node)
        if selection.intercept == PLAIN:
            return ONE | selection.penalized
        return selection.penalized

    def _selected_columns(self, node: Span | Cols) -> Positions:
        """The positions of the columns that a range or cols() selects, without the response.

        Their count goes into `readings`. A range of just two columns, as x1:x2, raises
        FormulaError.
        """
        if node not in self._selected:
            if isinstance(node, Cols):
                positions = np.array(cols(self._header, node))
                aside = ""
            else:
                positions, aside = numbered_range(self._header, node)
                if len(positions) == 2:
                    raise _ambiguous(node, "has no column between its ends", adjacent=True)
            for position in self._response:
                if position in positions:
                    positions = positions[positions != position]
                    aside += f"; without the response {self._header.names[position]}"
            self._selected[node] = positions
            self.readings[node.text] = counted(len(positions), "column") + aside
        return self._selected[node]

    @cached_property
    def _dot(self) -> Positions:
        """The positions of the columns that `.` stands for, which are also kept in `swept`.

        They are all the columns but the response, the reserved ones, and those that an added name,
        range, cols() or piece of code reads. A column that only enters an interaction is still
        taken, and a level of the index never is. Their count goes into `readings`.
        """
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
            elif isinstance(node, Cols) or self._is_range(node):
                unused[self._selected_columns(node)] = False
        only_in_code = (position for position in dict.fromkeys(inside_code) if unused[position])
        left_out = [self._header.names[position] for position in only_in_code]
        unused[inside_code] = False
        self.swept = np.flatnonzero(unused)
        aside = f"; without {listing(left_out)}, which a function uses" if left_out else ""
        self.readings["."] = counted(len(self.swept), "column") + aside
        return self.swept

    def _warn_of_lost_ranges(self, selection: Selection) -> None:
        """Warn where a span that was probably meant as a range is read as an interaction.

        In unpen(x1 + x200) + x1:x200, freeing the ends turns the range into one interaction, which
        is easy to miss. The warning needs a free end, a penalized interaction, and more than two
        columns of the range that are not in the model. There is none if `known` has interactions of
        a fitted model.
        """
        for node in summands(self._side.root):
            if not isinstance(node, Span) or self._is_range(node) or self._known:
                continue
            interaction = self._interaction(node)
            has_free_end = any((end,) in selection.unpenalized for end in interaction)
            if not (has_free_end and interaction in selection.penalized):
                continue
            in_range, _ = numbered_range(self._header, node)
            lost = Terms(in_range) - selection.penalized - selection.unpenalized
            if len(lost) > 2:
                warn(
                    f"{node.text} is read as an interaction, because both ends are terms of "
                    f"their own. Write cols({node.first}, {node.last}) for the range, or "
                    f"({node.first}):({node.last}) to silence this warning."
                )


def _ambiguous(span: Span, reason: str, adjacent: bool = False) -> FormulaError:
    """The error that a span may be a range or an interaction, with a clear spelling of each.

    `reason` continues "it ...". If the ends are `adjacent`, the range is spelled as their sum.
    """
    first, last = span.first, span.last
    as_range = f"{first} + {last}" if adjacent else f"cols({first}, {last})"
    return FormulaError(
        f"{span.text} is ambiguous: it {reason}. Write {as_range} for the columns themselves, or "
        f"({first}):({last}) for their interaction, or {first}*{last} for both."
    )
