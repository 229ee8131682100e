"""A model's lags and differences of plain columns, read a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hdreg.design.pieces import Values, densify, read_numbers
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import Step, shifted_in
from hdreg.numerics.arrays import Array
from hdreg.tables.missing import Gaps
from hdreg.tables.table import Table


class ShiftedTerms:
    """Those among some code, by their atoms. Run one by one, they would give the same values."""

    def __init__(self, code: Mapping[int, Expression]) -> None:
        self._shifted = {atom: found for atom, one in code.items() if (found := shifted_in(one))}

    def __contains__(self, atom: int) -> bool:
        return atom in self._shifted

    def _blocks(self, table: Table) -> Iterator[tuple[list[int], Array]]:
        """For the columns that have the same steps: their atoms, and their values on every row."""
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
        for atoms, block in self._blocks(table):
            names = [self._shifted[atom].text for atom in atoms]
            gaps.add_block(block, names.__getitem__)

    def values(self, table: Table) -> Values:
        values: Values = {}
        for atoms, block in self._blocks(table):
            rows = block if table.rows is None else np.asfortranarray(block[table.rows])
            values |= {atom: rows[:, k : k + 1] for k, atom in enumerate(atoms)}
        return values
