"""Which of a model's terms share a penalty, and which of them are whole matrices."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hdreg.design.matrices import MatrixVariable
from hdreg.design.pieces import Piece, Values, WholeVariable
from hdreg.design.planner import Planner
from hdreg.errors import FormulaError, listing
from hdreg.formula.blocks import TermBlock
from hdreg.formula.expansion import Expansion
from hdreg.formula.terms import Atoms, Terms
from hdreg.numerics.arrays import Positions
from hdreg.storage.provenance import NO_BLOCK, OTHER_CONTROLS, REMAINDER, PenaltyBlock
from hdreg.storage.raw_controls import RawControls
from hdreg.tables.list_columns import holds_lists
from hdreg.tables.rows import RowIndex
from hdreg.tables.table import OTHER, Table


@dataclass(frozen=True)
class BlockLayout:
    """A model's blocks in the order of the formula, and its matrices by their atoms.

    After `on`, each block has just the penalized terms that belong to it. See docs/blocks.md.
    """

    blocks: tuple[TermBlock, ...] = ()
    matrices: Mapping[int, MatrixVariable] = field(default_factory=dict)

    @classmethod
    def of(cls, expansion: Expansion, atoms: Atoms, rows: RowIndex) -> BlockLayout:
        """The blocks as they were written, and the caller's matrices on the data's `rows`."""
        matrices = {
            atom: MatrixVariable.of_callers(atoms.label((atom,)), given, rows)
            for atom, given in expansion.matrices.items()
        }
        return cls(tuple(expansion.blocks), matrices)

    def beside(self, other: BlockLayout) -> BlockLayout:
        """These blocks and matrices, and after them those of `other`."""
        return BlockLayout(self.blocks + other.blocks, {**self.matrices, **other.matrices})

    def apart_from(self, model: BlockLayout) -> BlockLayout:
        """These blocks, to be added to a `model`; or FormulaError if a name is in both."""
        require_distinct_blocks([block.name for block in self.blocks + model.blocks])
        return self

    def on(self, table: Table, atoms: Atoms, free: Terms, penalized: Terms) -> BlockLayout:
        """The layout of a model with these terms, in which the table's list columns are matrices.

        A term belongs to the first block that names it. A penalized list column in none is a block
        of its own. An empty block, a repeated name, and a matrix in an interaction raise
        FormulaError.
        """
        terms = free | penalized
        used = terms.atoms
        columns = used[used < len(table.header)]
        not_numeric = sorted(set(columns[table.kinds[columns] == OTHER].tolist()))
        listed = [atom for atom in not_numeric if holds_lists(table.column(atom))]
        matrices = {atom: matrix for atom, matrix in self.matrices.items() if atom in used}
        matrices |= {atom: MatrixVariable.of_column(table, atom) for atom in listed}
        _require_usable(matrices, terms, atoms)

        blocks, remaining = [], penalized
        for block in self.blocks:
            own = block.terms & remaining
            if not own:
                raise FormulaError(
                    f"The block {block.name!r} is empty: its terms are all unpenalized, removed, "
                    "or in an earlier block. Leave it out."
                )
            blocks.append(replace(block, terms=own))
            remaining -= own
        alone = (atom for atom in listed if (atom,) in remaining)
        blocks += [TermBlock(matrices[atom].name, None, Terms([atom])) for atom in alone]
        require_distinct_blocks([block.name for block in blocks])
        return BlockLayout(tuple(blocks), matrices)

    def split(self, penalized: Terms) -> dict[PenaltyBlock, Terms]:
        """The `penalized` terms by their block, in the order of W: first those in none."""
        if not self.blocks:
            return {NO_BLOCK: penalized}
        by_block = {PenaltyBlock(x.name, x.penalty): x.terms for x in self.blocks}
        others = penalized - Terms.union(list(by_block.values()))
        return {NO_BLOCK: others} | by_block if others else by_block

    def plan(self, planner: Planner, terms: Terms, full_rank: bool) -> list[Piece]:
        """The pieces of some terms, as `Planner.plan` gives them, with any matrices last."""
        whole = [atom for atom in self.matrices if (atom,) in terms]
        pieces = planner.plan(terms - Terms(whole) if whole else terms, full_rank)
        for atom in whole:
            matrix = self.matrices[atom]
            sparse = RawControls(matrix.values.shape[0], [matrix.values]).sparse
            pieces.append(WholeVariable(atom, matrix.name, matrix.labels, sparse))
        return pieces

    def values(self, rows: Positions | None) -> Values:
        """Each matrix by its atom, on the frame's rows at these positions; on all for None."""
        return {atom: matrix.on_rows(rows) for atom, matrix in self.matrices.items()}


def _require_usable(matrices: Mapping[int, MatrixVariable], terms: Terms, atoms: Atoms) -> None:
    """Raise FormulaError if one of the matrices has no columns, or stands in an interaction."""
    for matrix in matrices.values():
        if not matrix.values.shape[1]:
            raise FormulaError(f"The matrix {matrix.name!r} is empty: it has no columns.")
    for term, atom in itertools.product(terms.others.values(), matrices):
        if atom in term:
            raise FormulaError(
                f"{atoms.label(term)} has the matrix {matrices[atom].name!r} in an interaction. "
                "Multiply it yourself, and add the product M as block(M)."
            )


def require_distinct_blocks(names: list[str]) -> None:
    """Raise FormulaError if two blocks have one name, or one has that of a row of ovb()."""
    counts = Counter([*names, OTHER_CONTROLS, REMAINDER])
    if twice := [name for name, count in counts.items() if count > 1]:
        raise FormulaError(f"The name {listing(twice)} is taken. Give the block another name=.")
