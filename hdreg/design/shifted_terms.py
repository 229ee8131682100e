"""A model's lags and differences of plain columns, read a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hdreg.design.pieces import Values, densify, read_numbers
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import Step, shifted_in
from hdreg.numerics.arrays import Floats
from hdreg.tables.missing import Gaps
from hdreg.tables.table import Table


class ShiftedTerms:
    """The terms among some code that are just lags or differences of plain columns.

    `code` maps atoms to their code, and `atom in terms` tells whether one is such a term. Columns
    with the same steps are shifted as one block, which gives the same values as running the code of
    each.
    """

    def __init__(self, code: Mapping[int, Expression]) -> None:
        candidates = {atom: shifted_in(expression) for atom, expression in code.items()}
        self._shifted = {atom: shifted for atom, shifted in candidates.items() if shifted}

    def __contains__(self, atom: int) -> bool:
        return atom in self._shifted

    def _blocks(self, table: Table) -> Iterator[tuple[list[int], Floats]]:
        """The atoms and the block of values of each set of terms that have the same steps.

        The block has a column for each atom and every row of the frame, as a lag may read a row
        that is not fitted.
        """
        alike: dict[tuple[Step, ...], list[int]] = {}
        for atom, shifted in self._shifted.items():
            alike.setdefault(shifted.steps, []).append(atom)
        for steps, atoms in alike.items():
            whole = table.only(None)
            positions = whole.positions([self._shifted[atom].column for atom in atoms])
            block = densify(read_numbers(whole, positions))
            for step in steps:
                block = step.apply(block, whole)
            yield atoms, block

    def find_gaps(self, table: Table, gaps: Gaps) -> None:
        """Add to `gaps` the rows in which a term is missing, such as those before the first lag."""
        for atoms, block in self._blocks(table):
            names = [self._shifted[atom].text for atom in atoms]
            gaps.add_block(block, names.__getitem__)

    def values(self, table: Table) -> Values:
        """Each term's values (n, 1) on the table's rows, by its atom."""
        values: Values = {}
        for atoms, block in self._blocks(table):
            on_rows = block if table.rows is None else np.asfortranarray(block[table.rows])
            values |= {atom: on_rows[:, k : k + 1] for k, atom in enumerate(atoms)}
        return values
