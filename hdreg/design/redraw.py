"""The model's columns under another assignment of a treatment that stands in several terms."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdreg.design.pieces import Crossed, Piece, Plain, Products, Thinned, densify
from hdreg.design.sample import Source
from hdreg.design.variables import Variable
from hdreg.formula.expressions import Expression
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Array
from hdreg.tables.labels import number_labels
from hdreg.tables.table import Table


class Redraw:
    """Rebuilds every term that reads the data's column `assigned`, as the fit built it.

    An assignment is given by its donors: row i takes the treatment of the fitted row donors[i].
    """

    def __init__(self, source: Source, assigned: int) -> None:
        spec = source.spec
        self._atoms = atoms = spec.atoms
        code = range(len(atoms.header), len(atoms.header) + len(atoms.others))
        self._linked = {assigned, *(atom for atom in code if assigned in atoms.columns(atom))}
        terms = [term for term in spec.spans if not self._linked.isdisjoint(term)]
        self.positions = np.array([at for term in terms for at in spec.spans[term]])
        used = {atom for term in terms for atom in term}
        self._variables = {atom: v for atom, v in spec.variables.items() if atom in used}
        self._pieces = [own for p in spec.free_pieces + spec.pieces if (own := self._part(p))]
        whole = source.snapshot.table()
        read = sorted({column for atom in used for column in atoms.columns(atom)})
        columns = {atoms.header.names[at]: whole.only(None).column(at) for at in read}
        frame = pd.DataFrame(columns).set_axis(whole.row_index.labels)
        self._table = Table(frame, row_index=whole.row_index).only(whole.rows)
        self._name = atoms.header.names[assigned]
        self._values = {atom: v.recompute(self._table) for atom, v in self._variables.items()}

    def _part(self, piece: Piece) -> Piece | None:
        """The piece with just its terms that read the treatment."""
        terms: list[Term] = [t for t, _ in piece.term_widths() if not self._linked.isdisjoint(t)]
        if not terms:
            return None
        if isinstance(piece, Plain | Products):
            scalars = {atom for atom, variable in self._variables.items() if variable.is_scalar}
            return Products(terms, self._atoms, scalars, sparse=False)
        assert isinstance(piece, Crossed | Thinned)
        return piece

    @property
    def codes(self) -> Array:
        """A number for each distinct value of the treatment, on the fitted rows."""
        return number_labels(
            self._name, self._table.column(self._table.header.position(self._name))
        )[0]

    def columns(self, donors: Array) -> Array:
        """Rows x columns for each row of `donors`, with the columns in the order of `positions`."""
        count, n = donors.shape
        own = np.tile(np.arange(n), count)
        table = self._table
        # All the assignments are built at once, as one long table.
        stacked = {
            name: table.column(at).array.take(donors.ravel() if name == self._name else own)
            for at, name in enumerate(table.header.names[: table.header.width])
        }
        values = {}
        for atom, variable in self._variables.items():
            if atom not in self._linked:
                values[atom] = self._values[atom][own]
            elif _moves_with_its_row(variable):
                values[atom] = self._values[atom][donors.ravel()]
            else:
                values[atom] = np.concatenate([variable.recompute(self._under(d)) for d in donors])
        long = Table(pd.DataFrame(stacked))
        built = np.hstack([densify(piece.build(long, values)) for piece in self._pieces])
        return built.reshape(count, n, -1)

    def _under(self, donors: Array) -> Table:
        table = self._table
        order = np.arange(len(table.frame))
        fitted = order.copy() if table.rows is None else table.rows
        order[fitted] = fitted[donors]
        frame = table.frame.copy(deep=False)
        frame[self._name] = frame[self._name].array.take(order)
        return Table(frame, table.rows, table.row_index)


def _moves_with_its_row(variable: Variable) -> bool:
    code = variable.source
    if not isinstance(code, Expression):
        return True
    alone = len(code.columns) == 1 and all(isinstance(s, str) for s in code.inputs.values())
    return alone and code.traits.elementwise
