"""A formula read against a frame: its terms, what they learned, and their matrices."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hdreg.design.pieces import Piece, Plain, Thinned, Values, densify, stack
from hdreg.design.planner import Planner
from hdreg.design.shifted_terms import ShiftedTerms
from hdreg.design.variables import Variable
from hdreg.errors import DataError, FormulaError, listing, warn
from hdreg.formula.clock import Clock
from hdreg.formula.elsewhere import refuse_varying_slopes
from hdreg.formula.expansion import PENALIZED, REMOVED, Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.syntax import Code, Cols, Formula, Name, Node, Side, Span, Sum
from hdreg.formula.terms import INTERCEPT, ONE, Atoms, Term, Terms
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix, is_large
from hdreg.tables.missing import Gaps
from hdreg.tables.table import DENSE, OTHER, SPARSE, Table
from hdreg.tables.values import quoted, require_numbers

_LARGE_BLOCK = 2**16  # cells; smaller dense neighbours are joined, and the snapshot copies them


class ModelSpec:
    """A model's free, penalized and absorbed terms, and what they have learned from the data.

    `parse` reads the terms from a formula. `learn` fixes their columns on the fitted rows, and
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
    ) -> None:
        """Hold the terms, before they have learned anything.

        `response` is the response's atom. `readings` says how each range, cols() and `.` was
        understood, for the summary. `swept` are the columns that `.` brought in, which get more
        checks, as the user did not name them.
        """
        self.absorbed = list(absorbed)
        self.atoms, self.unpenalized, self.penalized = atoms, unpenalized, penalized
        self.response = response
        self.readings = dict(readings or {})
        self._swept = swept
        self.lagged: list[int] = []  # the atoms that ranges of lags brought in
        used = np.zeros(len(atoms.header) + len(atoms.others), dtype=bool)
        used[np.append(unpenalized.atoms, penalized.atoms)] = True
        width = len(atoms.header)
        self._columns = np.flatnonzero(used[:width])  # the data's columns that terms use directly
        others = (np.flatnonzero(used[width:]) + width).tolist()  # code and constant multipliers
        self._code = {a: code for a in others if isinstance(code := atoms[a], Expression)}
        self._shifted = ShiftedTerms(self._code)
        self.variables: dict[int, Variable] = {}
        self.free_pieces: list[Piece] = []  # they build T
        self.pieces: list[Piece] = []  # they build W
        self._large: list[bool] = []  # which of the free pieces are factors too large to form
        self._check(set(others) - set(self._code))

    @classmethod
    def parse(
        cls,
        formula: Formula,
        table: Table,
        context: Mapping[str, Any],
        reserved: Collection[int],
        clock: Clock | None,
        repeats: Collection[str] = (),
    ) -> list[ModelSpec]:
        """A spec for each response of the formula, all with the same terms on the right.

        `context` has the caller's variables, and `clock` the time for lags. `.` leaves alone the
        `reserved` columns, such as the cluster, and those behind the responses and the absorbed
        effects. The intercept is free unless it is removed, penalized, or spanned by those effects.
        Ranges and cols() leave out the column of a response that reads just one. Ranges of lags
        leave out the responses, and the terms that are named as their `repeats`. A response that is
        also a term on the right raises FormulaError.
        """
        atoms = Atoms(table.header, clock=clock, rows=len(table))
        left_side = Expansion(Side(formula.responses), atoms, context)
        responses = _responses(formula.responses, left_side)
        for factor in itertools.chain(*formula.absorbed):
            refuse_varying_slopes(factor.text, table.header)
        effects = Terms.of(tuple(map(left_side.atom, effect)) for effect in formula.absorbed)
        written = (tuple(dict.fromkeys(map(left_side.atom, effect))) for effect in formula.absorbed)
        absorbed = list({tuple(sorted(term)): term for term in written}.values())  # a:b is b:a
        response_columns = [atoms.columns(response) for response in responses]
        in_effects = (column for atom in effects.atoms.tolist() for column in atoms.columns(atom))
        expansion = Expansion(
            formula.side,
            atoms,
            context,
            # With I(y - y0) as the response, y0 may well be a control.
            response=[columns[0] for columns in response_columns if len(columns) == 1],
            reserved=[*reserved, *itertools.chain(*response_columns), *in_effects],
            bytes_per_column=0 if (table.kinds == SPARSE).any() else 8 * len(table),
            numeric=table.kinds == DENSE,
            outcomes={
                *(atoms.label((atom,)) for atom in responses),
                *_rescaled_columns(responses, atoms),
                *repeats,
            },
        )
        chosen = expansion.run()
        for term in zip(responses):
            if term in chosen.penalized or term in chosen.unpenalized or term in effects:
                raise FormulaError(
                    f"The response {atoms.label(term)!r} is also on the right of ~. Remove it."
                )
        free, penalized = chosen.unpenalized, chosen.penalized
        if chosen.intercept == PENALIZED:
            penalized |= ONE
        elif chosen.intercept != REMOVED and not absorbed:
            free |= ONE
        if not (free or penalized or absorbed):
            raise FormulaError("The formula has no terms and no intercept: nothing is left to fit.")
        readings, swept = expansion.readings, expansion.swept
        spec = cls(atoms, free, penalized, responses[0], readings, swept, absorbed)
        spec.lagged = expansion.lagged
        return [spec, *map(spec.for_response, responses[1:])]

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

        The table may be the fitted one or a new one. With `response`, its inputs count too.
        """
        columns = self._columns
        if table.header is not self.atoms.header:
            columns = table.positions([self.atoms.header.names[position] for position in columns])
        atoms = [atom for atom in self._code if atom not in self._shifted]
        self._find_gaps(table, gaps, [*atoms, *itertools.chain(*self.absorbed)], columns)
        self._shifted.find_gaps(table, gaps)
        if response:
            self.find_response_gaps(table, gaps)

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
        atoms = [] if self.response is None else [self.response]
        self._find_gaps(table, gaps, atoms, np.zeros(0, np.intp))

    def _find_gaps(self, table: Table, gaps: Gaps, atoms: list[int], columns: Positions) -> None:
        """Add to `gaps` the rows that lack one of these `columns`, or an input of these `atoms`.

        Code is judged by its inputs, not by its value: columns, lags, and the caller's arrays. So
        the log of a negative number is an error later on, and not a missing value.
        """
        sources = [self.atoms[atom] for atom in atoms]
        code = [source for source in sources if isinstance(source, Expression)]
        inputs = [*sources, *(source for one in code for source in one.inputs.values())]
        read = table.positions([source for source in inputs if isinstance(source, str)])
        if len(read):
            columns = np.union1d(columns, read)
        gaps.add_columns(table, columns)
        for expression in code:
            for name, absent in expression.missing_beyond_columns(table):
                gaps.add_mask(name, absent)

    def unlearned(self) -> ModelSpec:
        """A copy with the same terms that has learned nothing, ready to learn from other rows."""
        others = (o.unlearned() if isinstance(o, Expression) else o for o in self.atoms.others)
        return ModelSpec(
            self.atoms.with_others(others),
            self.unpenalized,
            self.penalized,
            self.response,
            self.readings,
            self._swept,
            self.absorbed,
        )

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
        self.variables = {atom: Variable(source) for atom, source in sources.items()}
        values = {a: variable.learn(table, a in swept) for a, variable in self._one_by_one}
        values |= self._shifted.values(table)
        if len(swept):
            self._warn_of_row_numbers(self._columns[np.isin(self._columns, swept)])
        known = (beside.variables if beside else {}) | self.variables
        planner = Planner(self.atoms, known, table.kinds)
        absorbs = bool((beside or self).absorbed)
        if absorbs:  # the effects span the constant, so factors leave out a level
            planner.plan(ONE, full_rank=True)
        if beside:
            planner.plan(beside.unpenalized, full_rank=True)
        self.free_pieces = planner.plan(self.unpenalized, full_rank=True)
        self.pieces = planner.plan(self.penalized, full_rank=False)
        self._large = [
            piece.sparse and not absorbs and is_large(len(table), piece.width)
            for piece in self.free_pieces
        ]
        return values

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
        return [*self._columns.tolist(), *coded]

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

    def build(
        self, table: Table, values: Values | None = None
    ) -> tuple[FreeMatrix, list[Any], list[tuple[Positions, Array]]]:
        """T, the blocks of W, and the large plain blocks among them with their frame positions.

        All are on the table's rows. `values` are those that `learn` returned. Without them the rows
        are new, and are coded as the fitted ones were. Neighbouring blocks are joined if they are
        sparse, or small and dense. A snapshot shares the large plain ones, in place of a copy.
        """
        if values is None:
            values = {atom: variable.apply(table) for atom, variable in self._one_by_one}
            values |= self._shifted.values(table)
        n = len(table)
        free = [piece.build(table, values) for piece in self.free_pieces]
        free = [x if large else densify(x) for x, large in zip(free, self._large, strict=True)]
        T = IndicatorMatrix.join(free, n) if any(self._large) else stack(free, n)
        built = [(piece, piece.build(table, values)) for piece in self.pieces]
        blocks, plain = [], []
        for kind, group in itertools.groupby(built, lambda pair: _storage_kind(pair[1])):
            run = list(group)
            if kind != "large":
                blocks.append(stack([block for _, block in run], n))
                continue
            blocks += [block for _, block in run]
            plain += [(piece.positions, block) for piece, block in run if isinstance(piece, Plain)]
        return T, blocks, plain

    @cached_property
    def spans(self) -> dict[Term, range]:
        """The positions in the model of each term's columns, keyed by the term's sorted atoms.

        T's columns are counted first, and then W's.
        """
        return {tuple(sorted(term)): span for term, span in self.written_spans()}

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
        """The term that the column at this position in T belongs to."""
        widths = (pair for piece in self.free_pieces for pair in piece.term_widths())
        return [term for term, width in widths for _ in range(width)][position]

    def span_of(self, term: Term) -> range:
        """The positions of a term's columns, with its atoms in any order; none if it has none."""
        return self.spans.get(tuple(sorted(term)), range(0))

    def term_of(self, position: int) -> Term:
        """The term, with its atoms sorted, of the free or penalized column at this position."""
        return next(term for term, span in self.spans.items() if position in span)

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


def _responses(left: Node, expansion: Expansion) -> list[int]:
    """The atoms of the responses on the left of the ~.

    They may be columns, code and ranges of columns, joined by +. Anything else is refused.
    """
    items = left.items if isinstance(left, Sum) else ((True, left),)
    if not all(added and isinstance(item, Name | Code | Span | Cols) for added, item in items):
        raise FormulaError(
            "The left of ~ must be one response, or several joined by +. Write I(a - b) for a "
            "difference."
        )
    return expansion.run().penalized.singles.tolist()


def _rescaled_columns(responses: list[int], atoms: Atoms) -> Iterator[str]:
    """The name of each column that a response is a function of alone, as np.log(y) is of y.

    As a control, such a column would give the response away. The y of a lead of y would not, and is
    not among them.
    """
    for response in responses:
        code = atoms[response]
        if isinstance(code, Expression) and len(code.own_columns) == len(code.inputs):
            first, *others = dict.fromkeys(code.own_columns)
            if not others:
                yield first


def _storage_kind(block: Any) -> Literal["sparse", "small", "large"]:
    """The kind of a block of W. Neighbours of one kind are joined, unless they are "large".

    A dense block is large if it is a view of the frame, or has `_LARGE_BLOCK` cells or more in at
    least 16 columns.
    """
    if not isinstance(block, np.ndarray):
        return "sparse"
    # A read-only block is a view of the frame, which only the snapshot of a large one protects.
    if not block.flags.writeable:
        return "large"
    if block.size >= _LARGE_BLOCK and block.shape[1] >= 16:
        return "large"
    return "small"
