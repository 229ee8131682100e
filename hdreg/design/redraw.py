"""The model's columns under another assignment of a treatment that stands in several terms."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.design.pieces import Crossed, Piece, Plain, Products, Thinned, densify
from hdreg.design.sample import Source
from hdreg.design.variables import Variable
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.tables.labels import number_labels
from hdreg.tables.table import Table


class Redraw:
    """A builder of the columns that read the treatment, under other assignments of it.

    `assigned` is the treatment's position among the data's columns. Every free or penalized term
    that reads it, also through a lag, is rebuilt with the levels and transforms of the fit.
    Absorbed effects are not. `positions` says where those terms' columns stand in the model. An
    assignment is given by its donors: row i takes the treatment of the fitted row donors[i].
    """

    def __init__(self, source: Source, assigned: int) -> None:
        spec = source.spec
        self._atoms = atoms = spec.atoms
        code = range(len(atoms.header), len(atoms.header) + len(atoms.others))
        # The atoms that read the treatment.
        self._linked = {assigned, *(atom for atom in code if assigned in atoms.columns(atom))}
        terms = [term for term in spec.spans if not self._linked.isdisjoint(term)]
        self.positions = np.array([position for term in terms for position in spec.spans[term]])
        used = {atom for term in terms for atom in term}
        self._variables = {atom: v for atom, v in spec.variables.items() if atom in used}
        parts = map(self._part, spec.free_pieces + spec.pieces)
        self._pieces = [part for part in parts if part is not None]
        whole = source.snapshot.table()
        read = sorted({column for atom in used for column in atoms.columns(atom)})
        every_row = whole.only(None)
        columns = {atoms.header.names[position]: every_row.column(position) for position in read}
        frame = pd.DataFrame(columns).set_axis(whole.row_index.labels)
        self._table = Table(frame, row_index=whole.row_index).only(whole.rows)
        self._name = atoms.header.names[assigned]
        self._values = {atom: v.recompute(self._table) for atom, v in self._variables.items()}

    def _part(self, piece: Piece) -> Piece | None:
        """The piece with just its terms that read the treatment, or None if it has none."""
        terms: list[Term] = [t for t, _ in piece.term_widths() if not self._linked.isdisjoint(t)]
        if not terms:
            return None
        if isinstance(piece, Plain | Products):
            scalars = {atom for atom, variable in self._variables.items() if variable.is_scalar}
            return Products(terms, self._atoms, scalars, sparse=False)
        assert isinstance(piece, Crossed | Thinned)
        return piece

    @cached_property
    def codes(self) -> Array:
        """The treatment of each fitted row (n,), as a code for each of its distinct values."""
        treatment = self._table.column(self._table.header.position(self._name))
        return number_labels(self._name, treatment)[0]

    def with_codes(self, codes: Array) -> Floats:
        """The rebuilt columns (count, n, len(positions)) for rows with these `codes` (count, n)."""
        row_with_code = np.unique(self.codes, return_index=True)[1]
        return self.columns(row_with_code[codes])

    def columns(self, donors: Positions) -> Floats:
        """The rebuilt columns (count, n, len(positions)) for the assignments `donors` (count, n).

        A variable that does not read the treatment keeps its values. One that is a function of the
        row's treatment alone takes the donor's. Any other is computed anew for each assignment.
        """
        count, n = donors.shape
        own_rows = np.tile(np.arange(n), count)
        table = self._table
        # All the assignments are built at once, as one long table.
        stacked = {}
        for position, name in enumerate(table.header.names[: table.header.width]):
            rows = donors.ravel() if name == self._name else own_rows
            stacked[name] = table.column(position).array.take(rows)
        values = {}
        for atom, variable in self._variables.items():
            if atom not in self._linked:
                values[atom] = self._values[atom][own_rows]
            elif _moves_with_its_row(variable):
                values[atom] = self._values[atom][donors.ravel()]
            else:
                values[atom] = np.concatenate([variable.recompute(self._under(d)) for d in donors])
        long = Table(pd.DataFrame(stacked))
        built = np.hstack([densify(piece.build(long, values)) for piece in self._pieces])
        return built.reshape(count, n, -1)

    def _under(self, donors: Positions) -> Table:
        """The table under one assignment, `donors` (n,). Only the fitted rows are changed."""
        table = self._table
        order = np.arange(len(table.frame))
        fitted = order.copy() if table.rows is None else table.rows
        order[fitted] = fitted[donors]
        frame = table.frame.copy(deep=False)
        frame[self._name] = frame[self._name].array.take(order)
        return Table(frame, table.rows, table.row_index)


def _moves_with_its_row(variable: Variable) -> bool:
    """Whether a variable's value is a function of one column's value in the same row alone.

    Reassigning that column then only moves the variable's values, so they need not be computed
    again.
    """
    code = variable.source
    if not isinstance(code, Expression):
        return True
    alone = len(code.columns) == 1 and all(isinstance(s, str) for s in code.inputs.values())
    return alone and code.traits.elementwise
