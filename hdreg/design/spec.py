"""A formula read against a frame: its terms, what they learned, and their matrices."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.design.assembly import Assembly, Built
from hdreg.design.filling import FilledVariable, gaps_of_terms, with_gaps_filled
from hdreg.design.gap_search import (
    add_gaps_beyond_columns,
    add_gaps_in,
    add_gaps_of,
    with_gaps_plugged,
)
from hdreg.design.layout import BlockLayout
from hdreg.design.pieces import Piece, Plain, Thinned, Values, WholeVariable, densify, stack
from hdreg.design.planner import Planner
from hdreg.design.shifted_terms import ShiftedTerms
from hdreg.design.variables import Variable
from hdreg.errors import DataError, FormulaError, listing, warn
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import INTERCEPT, ONE, Atoms, Term, Terms
from hdreg.numerics.arrays import Floats, Positions
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix, is_large
from hdreg.storage.provenance import PenaltyBlock
from hdreg.storage.raw_controls import RawControls
from hdreg.tables.missing import Gaps
from hdreg.tables.table import OTHER, Table
from hdreg.tables.values import quoted, require_numbers


def _in_order(term: Term) -> Term:
    """The term with its atoms sorted. Most have one atom, and need no sorting."""
    return term if len(term) < 2 else tuple(sorted(term))


class ModelSpec:
    """A model's free, penalized and absorbed terms, and what they have learned from the data.

    `parsing.py` reads the terms from a formula. `learn` fixes their columns on the fitted rows, and
    `build` makes those columns, on the fitted rows or on new ones. A term is a tuple of atoms,
    which `atoms` numbers: see `formula/terms.py`.
    """

    def __init__(
        self,
        atoms: Atoms,
        unpenalized: Terms,
        penalized: Terms,
        response: int | None = None,
        readings: Mapping[str, str] | None = None,
        swept: Positions | None = None,
        absorbed: Sequence[Term] = (),
        layout: BlockLayout | None = None,
        fills_gaps: bool = False,
    ) -> None:
        """Hold the terms, before they have learned anything.

        `response` is the response's atom. `readings` says how each range, cols() and `.` was
        understood, for the summary. `swept` are the columns that `.` brought in, which get more
        checks, as the user did not name them. `layout` has the blocks and the matrices. If it
        `fills_gaps`, those in the penalized terms drop no row.
        """
        self.layout = layout or BlockLayout()
        self.fills_gaps = fills_gaps
        self.absorbed = list(absorbed)
        self.atoms, self.unpenalized, self.penalized = atoms, unpenalized, penalized
        self.response = response
        self.readings = dict(readings or {})
        self._swept = swept
        self.lagged: list[int] = []  # the atoms that ranges of lags brought in
        self.spared: list[str] = []  # the names of the responses that they left out
        used = np.zeros(len(atoms.header) + len(atoms.others), dtype=bool)
        used[np.append(unpenalized.atoms, penalized.atoms)] = True
        used[list(self.layout.matrices)] = False
        width = len(atoms.header)
        self._columns = np.flatnonzero(used[:width])  # the data's columns that terms use directly
        others = (np.flatnonzero(used[width:]) + width).tolist()  # code and constant multipliers
        self._code = {a: code for a in others if isinstance(code := atoms[a], Expression)}
        # The atoms that a row must have under any policy, and the others that multiply something.
        self._required = {*unpenalized.atoms.tolist(), *itertools.chain(*self.absorbed)}
        self._multiplied = set(itertools.chain(*penalized.others)) - self._required
        filled_singly = self._multiplied if fills_gaps else set()
        self._shifted = ShiftedTerms(
            {a: x for a, x in self._code.items() if a not in filled_singly}
        )
        self.variables: dict[int, Variable] = {}
        self.free_pieces: list[Piece] = []  # they build T
        self.pieces: list[Piece] = []  # they build W
        self._blocks: list[PenaltyBlock] = []  # that of each of those pieces
        self._large: list[bool] = []  # which of the free pieces are factors too large to form
        self._check(set(others) - set(self._code))

    def for_response(self, response: int | None) -> ModelSpec:
        """A spec for another response, with these terms and all that they have learned."""
        other = copy(self)
        other.response = response
        return other

    def without_free(self, positions: Positions) -> ModelSpec:
        """A copy of the spec without the columns at these positions in T.

        They must belong to terms with a factor.
        """
        other = copy(self)
        start = 0
        other.free_pieces = []
        for piece in self.free_pieces:
            dropped = positions[(positions >= start) & (positions < start + piece.width)] - start
            other.free_pieces.append(Thinned(piece, dropped) if len(dropped) else piece)
            start += piece.width
        for name in ("labels", "spans"):  # cached for the old columns
            other.__dict__.pop(name, None)
        return other

    def _check(self, multipliers: set[int]) -> None:
        """Raise if a column's name is repeated or is "Intercept", or if a term is only a number.

        `multipliers` are the atoms that are constants, such as the 2 of 2:x.
        """
        header = self.atoms.header
        header.require_unique(self._columns)
        if "Intercept" in header and header.position("Intercept") in self._columns:
            raise DataError("The column 'Intercept' clashes with the model's intercept. Rename it.")
        if not multipliers:
            return
        for term in self.unpenalized | self.penalized:
            if term and multipliers.issuperset(term):
                number = f"{self.atoms[term[0]]:g}"
                hint = f" For the column, write `{number}`." if number in header else ""
                raise FormulaError(
                    f"The number {number} is not a term. Write {number}:x or I({number} * x) to "
                    f"scale a column.{hint}"
                )

    def find_gaps(self, table: Table, gaps: Gaps, response: bool) -> None:
        """Add to `gaps` the rows of a table that lack an input of the terms or the effects.

        The table may be the fitted one or a new one. With `response`, its inputs count too. Gaps
        that are to be filled do not count.
        """
        names, columns = self.atoms.header.names, self._columns
        if table.header is not self.atoms.header:
            columns = table.positions([names[position] for position in columns])
        singly = [atom for atom in self._code if atom not in self._shifted]
        sources = [self.atoms[atom] for atom in (*singly, *itertools.chain(*self.absorbed))]
        required = self._required - self.layout.matrices.keys()
        of_controls = gaps.apart() if self.fills_gaps else gaps
        add_gaps_in(table, of_controls, sources, columns)
        self._shifted.find_gaps(table, of_controls)
        for atom, matrix in self.layout.matrices.items():
            add_gaps_of(matrix.values, gaps if atom in self._required else of_controls, matrix.name)
        if self.fills_gaps:
            add_gaps_in(table, gaps, [self.atoms[atom] for atom in sorted(required)])
            self._find_absent_periods(table, gaps)
        elif gaps.counts:
            gaps.may_be_filled |= not self._fillable.isdisjoint(gaps.counts)
        if response:
            self.find_response_gaps(table, gaps)

    def _find_absent_periods(self, table: Table, gaps: Gaps) -> None:
        """Add to `gaps` the rows that would lack a lag even if no column had a gap."""
        code = {atom: one for atom, one in self._code.items() if one.reads_beyond_columns}
        if code:
            plugged = with_gaps_plugged(table, code.values())
            self._shifted.find_gaps(plugged, gaps)
            singly = (one for atom, one in code.items() if atom not in self._shifted)
            add_gaps_beyond_columns(plugged, gaps, singly)

    @property
    def _fillable(self) -> set[str]:
        """The names of the columns and the matrices that only penalized terms read."""
        matrices = self.layout.matrices
        names = {self.atoms.header.names[position] for position in self.columns_read}
        names |= {matrices[atom].name for atom in matrices.keys() - self._required}
        return names - self.atoms.column_names(tuple(self._required))

    @property
    def _one_by_one(self) -> list[tuple[int, Variable]]:
        """The variables that are computed singly, with their atoms: all but the shifted terms."""
        return [(atom, v) for atom, v in self.variables.items() if atom not in self._shifted]

    @property
    def code(self) -> list[Expression]:
        """The code on the right of the ~, in the terms and after the |."""
        in_effects = {atom: self.atoms[atom] for atom in itertools.chain(*self.absorbed)}
        return [x for x in (self._code | in_effects).values() if isinstance(x, Expression)]

    def uses_column(self, name: str) -> bool:
        """Whether this column of the data stands in a free or a penalized term as it is."""
        return self.atoms.header.position(name) in self._columns

    def find_response_gaps(self, table: Table, gaps: Gaps) -> None:
        """Add to `gaps` the rows of the table that lack an input of the response."""
        if self.response is not None:
            add_gaps_in(table, gaps, [self.atoms[self.response]])

    def with_matrices_in(self, table: Table) -> ModelSpec:
        """A spec of these terms, yet to learn, that takes the table's list columns as matrices."""
        free, penalized = self.unpenalized, self.penalized
        layout = self.layout.on(table, self.atoms, free, penalized)
        return ModelSpec(self.atoms, free, penalized, layout=layout, fills_gaps=self.fills_gaps)

    def with_layout(self, layout: BlockLayout) -> ModelSpec:
        """A spec that has learned what this one has, whose matrices are those of new rows."""
        other = copy(self)
        other.layout = layout
        return other

    def unlearned(self) -> ModelSpec:
        """A copy with the same terms that has learned nothing, ready to learn from other rows."""
        others = (o.unlearned() if isinstance(o, Expression) else o for o in self.atoms.others)
        spec = ModelSpec(
            self.atoms.with_others(others),
            self.unpenalized,
            self.penalized,
            self.response,
            self.readings,
            self._swept,
            self.absorbed,
            self.layout,
            self.fills_gaps,
        )
        spec.spared = self.spared
        return spec

    def learn(self, table: Table, beside: ModelSpec | None = None) -> Values:
        """The variables' values on the table's rows, from which the spec learns its columns.

        It fixes the factors' levels and codings, the transforms' state, and the pieces. Pass the
        values to `build`, which then need not compute them again. `beside` is a model that these
        terms will join, so that their free factors leave out what its free terms span.
        """
        names = self.atoms.header.names
        swept = np.zeros(0) if self._swept is None else self._swept
        sources: dict[int, str | Expression] = dict(self._code)
        not_numeric = self._columns[table.kinds[self._columns] == OTHER]
        sources |= {column: names[column] for column in not_numeric.tolist()}
        if self.fills_gaps:  # a product takes the mean of each of its factors, not its own
            multiplied = sorted(self._multiplied.intersection(self._columns.tolist()))
            sources |= {column: names[column] for column in multiplied}
        self.variables = {atom: self._variable(atom, source) for atom, source in sources.items()}
        values = {a: variable.learn(table, a in swept) for a, variable in self._one_by_one}
        values |= self._shifted.values(table) | self.layout.values(table.rows)
        if len(swept):
            self._warn_of_row_numbers(self._columns[np.isin(self._columns, swept)])
        known = (beside.variables if beside else {}) | self.variables
        planner = Planner(self.atoms, known, table.kinds)
        absorbs = bool((beside or self).absorbed)
        if absorbs:  # the effects span the constant, so factors leave out a level
            planner.plan(ONE, full_rank=True)
        if beside:
            beside.layout.plan(planner, beside.unpenalized, full_rank=True)
        self.free_pieces = self.layout.plan(planner, self.unpenalized, full_rank=True)
        self.pieces, self._blocks = [], []
        for block, terms in self.layout.split(self.penalized).items():
            pieces = self.layout.plan(planner, terms, full_rank=False)
            self.pieces += pieces
            self._blocks += [block] * len(pieces)
        self._large = [
            piece.sparse
            and not (absorbs or isinstance(piece, WholeVariable))
            and is_large(len(table), piece.width)
            for piece in self.free_pieces
        ]
        return values

    def _variable(self, atom: int, source: str | Expression) -> Variable:
        """A new variable for an atom, which fills its own gaps if those drop no row."""
        if self.fills_gaps and atom not in self._required:
            return FilledVariable(source)
        return Variable(source)

    def _warn_of_row_numbers(self, swept: Positions) -> None:
        """Warn if a column that `.` brought in has a name that saved row numbers get."""
        names = map(self.atoms.header.names.__getitem__, swept.tolist())
        unnamed = [name for name in names if name[:9] in ("Unnamed: ", "rownames", "")]
        if unnamed:
            warn(
                f"'.' takes in {listing(unnamed)}, which looks like saved row numbers. Remove it "
                f"with '. - {quoted(unnamed[0])}', or read the file with index_col=0."
            )

    def read_response(self, table: Table) -> tuple[str, Floats]:
        """The name of the response, and a copy of its values (n,) on the table's rows."""
        source = self.atoms[self.response or 0]
        if not isinstance(source, Expression):
            name = str(source)
            return name, require_numbers(name, table.column(self.response or 0)).copy()
        variable = Variable(source)
        values = variable.learn(table)
        if not variable.is_scalar:
            raise DataError(f"The response {source.text} must be a single column of numbers.")
        return source.text, values[:, 0]

    @property
    def columns_read(self) -> list[int]:
        """The positions in the frame of the columns that the free and the penalized terms read."""
        coded = (column for atom in self._code for column in self.atoms.columns(atom))
        listed = (column for atom in self.layout.matrices for column in self.atoms.columns(atom))
        return [*self._columns.tolist(), *coded, *listed]

    @property
    def columns_for_new_rows(self) -> Iterator[str]:
        """The names of the columns beyond the formula's text that lags in new rows may read."""
        clock = self.atoms.clock
        if clock and any(code.reads_beyond_columns for code in self.code):
            yield from self.atoms.header.names

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of unpenalized and of penalized columns."""
        m, q = (sum(piece.width for piece in side) for side in (self.free_pieces, self.pieces))
        return m, q

    @property
    def unformed(self) -> int:
        """The number of free columns that belong to large factors, and are held only as codes."""
        return sum(piece.width for piece in itertools.compress(self.free_pieces, self._large))

    def size(self, table: Table) -> float:
        """The approximate bytes that building the penalized columns on the table's rows takes."""
        return sum(piece.size(table) for piece in self.pieces)

    @cached_property
    def labels(self) -> list[str]:
        """The names of T's columns and then of W's. It raises if two are the same.

        The names of plain columns and of the intercept are known to differ, so the search is made
        only if there are others.
        """
        pieces = self.free_pieces + self.pieces
        labels = list(itertools.chain.from_iterable(piece.labels() for piece in pieces))
        made = sum(piece.width for piece in pieces if not isinstance(piece, Plain))
        may_clash = made > int(INTERCEPT in self.unpenalized)
        if may_clash and len(set(labels)) < len(labels):
            twice = [label for label, count in Counter(labels).items() if count > 1]
            raise FormulaError(f"Two terms both give a column named {listing(twice)}. Keep one.")
        return labels

    def build(self, table: Table, values: Values | None = None) -> tuple[FreeMatrix, Assembly]:
        """T and the assembly of W, on the table's rows. Plain columns may still have gaps.

        `values` are those that `learn` returned. Without them the rows are new, and are coded as
        the fitted ones were.
        """
        if values is None:
            values = {atom: variable.apply(table) for atom, variable in self._one_by_one}
            values |= self._shifted.values(table) | self.layout.values(table.rows)
        n = len(table)
        free = [piece.build(table, values) for piece in self.free_pieces]
        free = [x if large else densify(x) for x, large in zip(free, self._large, strict=True)]
        T = IndicatorMatrix.join(free, n) if any(self._large) else stack(free, n)
        built = [
            Built(piece, block, piece.build(table, values))
            for piece, block in zip(self.pieces, self._blocks, strict=True)
        ]
        return T, Assembly(n, built)

    def filled(self, W: RawControls) -> RawControls:
        """The fitted rows' W with its gaps filled and recorded, if the spec `fills_gaps`."""
        if not self.fills_gaps:
            return W
        m = self.shape[0]
        return with_gaps_filled(W, self.labels[m:], gaps_of_terms(self.pieces, self.variables))

    @cached_property
    def spans(self) -> dict[Term, range]:
        """The positions in the model of each term's columns, keyed by the term's sorted atoms.

        T's columns are counted first, and then W's.
        """
        return {_in_order(term): span for term, span in self.written_spans()}

    def written_spans(self) -> Iterator[tuple[Term, range]]:
        """Each term with its atoms as they were written, and the positions of its columns."""
        start = 0
        for piece in self.free_pieces + self.pieces:
            for term, width in piece.term_widths():
                yield term, range(start, start + width)
                start += width

    def unpenalized_factors(self) -> Iterator[tuple[str, range]]:
        """The name, and the positions in T, of each free term with a factor, in T's order.

        T has the intercept first, then the terms of one atom as they were written, then
        interactions from the shortest to the longest. A term's columns are consecutive, and x:C(g)
        counts as well as C(g). Callers use this to tell a factor's dummies from other regressors:
        to drop redundant levels, to find fixed effects inside unpen(), and to shorten a summary.
        """
        start = 0
        for piece in self.free_pieces:
            if piece.has_factor:
                term, _ = next(piece.term_widths())
                yield self.atoms.label(term), range(start, start + piece.width)
            start += piece.width

    def reference_labels(self) -> list[str]:
        """The label of each factor's reference level, as a term with all its levels spells it.

        A reference level is one whose row of the reduced coding is all 0. Some contrasts have none.
        """
        labels = []
        for variable in self.variables.values():
            if len(variable.levels or ()) > 1:
                entries_by_level = np.diff(variable.coding(reduced=True).matrix.indptr)
                names = variable.coding(reduced=False).labels
                references = np.flatnonzero(entries_by_level[: len(names)] == 0)
                labels += [names[level] for level in references]
        return labels

    def term_at(self, position: int) -> Term:
        """The term that the column at this position belongs to, as it is written if it is free."""
        widths = (pair for piece in self.free_pieces for pair in piece.term_widths())
        free = [term for term, width in widths for _ in range(width)]
        return free[position] if position < len(free) else self.term_of(position)

    def span_of(self, term: Term) -> range:
        """The positions of a term's columns, with its atoms in any order; none if it has none."""
        return self.spans.get(tuple(sorted(term)), range(0))

    def term_of(self, position: int) -> Term:
        """The term, with its atoms sorted, of the free or penalized column at this position."""
        spans = self.written_spans()  # a wide model's `spans` would cost as much as its fit
        return _in_order(next(term for term, span in spans if position in span))

    def built_from_the_same_data(self, position: int) -> Sequence[int]:
        """The positions of the other columns that read any of the data behind this one.

        Positions are in the model. Lags count too, as they change when their column does.
        """
        its_term = self.term_of(position)
        data_columns = {column for atom in its_term for column in self.atoms.columns(atom)}
        code = {atom for atom in self._code if data_columns.intersection(self.atoms.columns(atom))}
        linked = data_columns | code
        shared = (span for term, span in self.spans.items() if not linked.isdisjoint(term))
        return [column for span in shared for column in span if column != position]

    @property
    def context(self) -> dict[str, Any]:
        """The caller's objects that the formula uses."""
        code = [other for other in self.atoms.others if isinstance(other, Expression)]
        code += [inner for one in code for inner in one.nested]
        return {name: value for one in code for name, value in one.context.items()}
