"""A formula read against a frame: its terms, what they learned, and their matrices."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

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
from hdreg.numerics.arrays import Array
from hdreg.storage.indicator_matrix import FreeMatrix, IndicatorMatrix, is_large
from hdreg.tables.missing import Gaps
from hdreg.tables.table import DENSE, OTHER, SPARSE, Table
from hdreg.tables.values import quoted, require_numbers

_LARGE_BLOCK = 2**16  # cells; smaller dense neighbours are joined, and the snapshot copies them


class ModelSpec:
    """Unpenalized and penalized terms. `learn` fixes their columns; `build` makes them."""

    def __init__(
        self,
        atoms: Atoms,
        unpenalized: Terms,
        penalized: Terms,
        response: int | None = None,
        readings: Mapping[str, str] | None = None,
        swept: Array | None = None,
        absorbed: Sequence[Term] = (),
    ) -> None:
        self.absorbed = list(absorbed)
        self.atoms, self.unpenalized, self.penalized = atoms, unpenalized, penalized
        self.response = response
        self.readings = dict(readings or {})
        self._swept = swept
        used = np.zeros(len(atoms.header) + len(atoms.others), dtype=bool)
        used[np.append(unpenalized.atoms, penalized.atoms)] = True
        self._columns = np.flatnonzero(used[: len(atoms.header)])
        others = (np.flatnonzero(used[len(atoms.header) :]) + len(atoms.header)).tolist()
        self._code = {a: code for a in others if isinstance(code := atoms[a], Expression)}
        self._shifted = ShiftedTerms(self._code)
        self.variables: dict[int, Variable] = {}
        self.free_pieces: list[Piece] = []
        self.pieces: list[Piece] = []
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
    ) -> list[ModelSpec]:
        """A spec for each response. `.` leaves alone the `reserved` columns, like the cluster."""
        atoms = Atoms(table.header, clock=clock)
        first = Expansion(Side(formula.responses), atoms, context)
        responses = _responses(formula.responses, first)
        for factor in itertools.chain(*formula.absorbed):
            refuse_varying_slopes(factor.text, table.header)
        effects = Terms.of(tuple(map(first.atom, effect)) for effect in formula.absorbed)
        written = (tuple(dict.fromkeys(map(first.atom, effect))) for effect in formula.absorbed)
        absorbed = list({tuple(sorted(term)): term for term in written}.values())
        behind = [atoms.columns(response) for response in responses]
        in_effects = (column for atom in effects.atoms.tolist() for column in atoms.columns(atom))
        expansion = Expansion(
            formula.side,
            atoms,
            context,
            # With I(y - y0) as the response, y0 may well be a control.
            response=[columns[0] for columns in behind if len(columns) == 1],
            reserved=[*reserved, *itertools.chain(*behind), *in_effects],
            bytes_per_column=0 if (table.kinds == SPARSE).any() else 8 * len(table),
            numeric=table.kinds == DENSE,
            outcomes=[*responses, *_rescaled_columns(responses, atoms)],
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
        _warn_of_lags_across_units(atoms, table)
        readings, swept = expansion.readings, expansion.swept
        spec = cls(atoms, free, penalized, responses[0], readings, swept, absorbed)
        return [spec, *map(spec.for_response, responses[1:])]

    def for_response(self, response: int | None) -> ModelSpec:
        """The same terms, with all that they have learned, for another response."""
        other = copy(self)
        other.response = response
        return other

    def without_free(self, positions: Array) -> ModelSpec:
        """The spec less these columns of T, which belong to terms with a factor."""
        other = copy(self)
        start = 0
        other.free_pieces = []
        for piece in self.free_pieces:
            own = positions[(positions >= start) & (positions < start + piece.width)] - start
            other.free_pieces.append(Thinned(piece, own) if len(own) else piece)
            start += piece.width
        for name in ("labels", "spans"):
            other.__dict__.pop(name, None)
        return other

    def _check(self, multipliers: set[int]) -> None:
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
        """Add the rows of a table, the fitted one or a new one, that lack an input."""
        columns = self._columns
        if table.header is not self.atoms.header:
            columns = table.positions([self.atoms.header.names[at] for at in columns])
        atoms = [atom for atom in self._code if atom not in self._shifted]
        self._find_gaps(table, gaps, [*atoms, *itertools.chain(*self.absorbed)], columns)
        self._shifted.find_gaps(table, gaps)
        if response:
            self.find_response_gaps(table, gaps)

    @property
    def _one_by_one(self) -> list[tuple[int, Variable]]:
        return [pair for pair in self.variables.items() if pair[0] not in self._shifted]

    @property
    def code(self) -> list[Expression]:
        """The code in the terms on the right of the ~."""
        return list(self._code.values())

    def find_response_gaps(self, table: Table, gaps: Gaps) -> None:
        atoms = [] if self.response is None else [self.response]
        self._find_gaps(table, gaps, atoms, np.zeros(0, np.intp))

    def _find_gaps(self, table: Table, gaps: Gaps, atoms: list[int], columns: Array) -> None:
        sources = [self.atoms[atom] for atom in atoms]
        code = [source for source in sources if isinstance(source, Expression)]
        inputs = [*sources, *(source for one in code for source in one.inputs.values())]
        read = table.positions([source for source in inputs if isinstance(source, str)])
        gaps.add_columns(table, np.union1d(columns, read) if len(read) else columns)
        for expression in code:
            for name, absent in expression.missing_beyond_columns(table):
                gaps.add_mask(name, absent)

    def unlearned(self) -> ModelSpec:
        """The same terms, ready to learn from other rows."""
        others = (o.unlearned() if isinstance(o, Expression) else o for o in self.atoms.others)
        atoms = Atoms(self.atoms.header, others, self.atoms.clock)
        return ModelSpec(
            atoms,
            self.unpenalized,
            self.penalized,
            self.response,
            self.readings,
            self._swept,
            self.absorbed,
        )

    def learn(self, table: Table, beside: ModelSpec | None = None) -> Values:
        """Fix levels, transforms and codings. `beside` is a model that these terms will join."""
        names = self.atoms.header.names
        swept = np.zeros(0) if self._swept is None else self._swept
        sources: dict[int, str | Expression] = dict(self._code)
        sources |= {
            at: names[at] for at in self._columns[table.kinds[self._columns] == OTHER].tolist()
        }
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

    def _warn_of_row_numbers(self, swept: Array) -> None:
        names = map(self.atoms.header.names.__getitem__, swept.tolist())
        unnamed = [name for name in names if name[:9] in ("Unnamed: ", "rownames", "")]
        if unnamed:
            warn(
                f"'.' takes in {listing(unnamed)}, which looks like saved row numbers. Remove it "
                f"with '. - {quoted(unnamed[0])}', or read the file with index_col=0."
            )

    def read_response(self, table: Table) -> tuple[str, Array]:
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
        """The positions in the frame of the columns behind the terms."""
        coded = (column for atom in self._code for column in self.atoms.columns(atom))
        return [*self._columns.tolist(), *coded]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of unpenalized and of penalized columns."""
        m, q = (sum(piece.width for piece in side) for side in (self.free_pieces, self.pieces))
        return m, q

    @property
    def unformed(self) -> int:
        """How many of the unpenalized columns belong to large factors."""
        return sum(piece.width for piece in itertools.compress(self.free_pieces, self._large))

    def size(self, table: Table) -> float:
        return sum(piece.size(table) for piece in self.pieces)

    @cached_property
    def labels(self) -> list[str]:
        pieces = self.free_pieces + self.pieces
        labels = list(itertools.chain.from_iterable(piece.labels() for piece in pieces))
        made = sum(piece.width for piece in pieces if not isinstance(piece, Plain))
        if made > (INTERCEPT in self.unpenalized) and len(set(labels)) < len(labels):
            twice = [label for label, count in Counter(labels).items() if count > 1]
            raise FormulaError(f"Two terms both give a column named {listing(twice)}. Keep one.")
        return labels

    def build(
        self, table: Table, values: Values | None = None
    ) -> tuple[FreeMatrix, list[Any], Any]:
        """T, the blocks of W, and where those that are plain columns stand in the frame."""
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
        """Each term's columns, by its sorted atoms, counting T's columns first."""
        spans, start = {}, 0
        for piece in self.free_pieces + self.pieces:
            for term, width in piece.term_widths():
                spans[tuple(sorted(term))] = range(start, start + width)
                start += width
        return spans

    def unpenalized_factors(self) -> Iterator[tuple[str, range]]:
        """The name and the columns of each unpenalized term with a factor."""
        start = 0
        for piece in self.free_pieces:
            span = range(start, start := start + piece.width)
            if piece.has_factor:
                yield self.atoms.label(next(piece.term_widths())[0]), span

    def reference_labels(self) -> list[str]:
        """What each factor's reference level is called in a term that codes all its levels."""
        labels = []
        for variable in self.variables.values():
            if len(variable.levels or ()) > 1:
                coded = np.diff(variable.coding(reduced=True).matrix.indptr)
                names = variable.coding(reduced=False).labels
                labels += [names[at] for at in np.flatnonzero(coded[: len(names)] == 0)]
        return labels

    def term_at(self, position: int) -> Term:
        """The term that an unpenalized column belongs to."""
        widths = (pair for piece in self.free_pieces for pair in piece.term_widths())
        return [term for term, width in widths for _ in range(width)][position]

    def built_from_the_same_data(self, position: int) -> Sequence[int]:
        """The other columns that would change if the data behind this one did."""
        own = next(term for term, span in self.spans.items() if position in span)
        behind = {column for atom in own for column in self.atoms.columns(atom)}
        linked = behind | {a for a in self._code if behind.intersection(self.atoms.columns(a))}
        shared = (span for term, span in self.spans.items() if not linked.isdisjoint(term))
        return [column for span in shared for column in span if column != position]

    @property
    def context(self) -> dict[str, Any]:
        """The caller's objects that the formula uses."""
        code = [other for other in self.atoms.others if isinstance(other, Expression)]
        code += [inner for one in code for inner in one.nested]
        return {name: value for one in code for name, value in one.context.items()}


def _responses(left: Node, expansion: Expansion) -> list[int]:
    """Columns and code joined by +, and ranges of columns."""
    items = left.items if isinstance(left, Sum) else ((True, left),)
    if not all(added and isinstance(item, Name | Code | Span | Cols) for added, item in items):
        raise FormulaError(
            "The left of ~ must be one response, or several joined by +. Write I(a - b) for a "
            "difference."
        )
    return expansion.run().penalized.singles.tolist()


def _rescaled_columns(responses: list[int], atoms: Atoms) -> Iterator[int]:
    """The y of np.log(y), which gives the response away. That of a lead of y does not."""
    for response in responses:
        code = atoms[response]
        if isinstance(code, Expression) and len(code.inputs) == 1:
            (source,) = code.inputs.values()
            yield from [atoms.header.position(source)] if isinstance(source, str) else []


def _warn_of_lags_across_units(atoms: Atoms, table: Table) -> None:
    index = table.row_index.labels
    if index.nlevels == 1:
        return
    for code in atoms.others:
        if isinstance(code, Expression) and code.traits.lags_by_row:
            names = index.names if None not in index.names else ("unit", "year")
            warn(
                f"{code.text} takes the row before, even where that is another unit's, and the "
                f"frame's index has {index.nlevels} levels. For a panel, say which is which, as "
                f"in lag(x, by={names[0]}, time={names[-1]})."
            )
            return


def _storage_kind(block: Any) -> str:
    if not isinstance(block, np.ndarray):
        return "sparse"
    # A read-only block is a view of the frame, which only the snapshot of a large one protects.
    large = block.size >= _LARGE_BLOCK and block.shape[1] >= 16
    return "large" if large or not block.flags.writeable else "small"
