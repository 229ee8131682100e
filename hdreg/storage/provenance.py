"""What is known of a run of W's columns beyond their values: their block, matrix and gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from hdreg.numerics.arrays import Positions
from hdreg.storage.interface import Storage


@dataclass(frozen=True)
class PenaltyBlock:
    """Controls that share a weight on the norm. See docs/methods.md, "A penalty for each block"."""

    name: str
    penalty: float | None = None  # None until it is learned
    learned: bool = False


OTHER_CONTROLS, REMAINDER = "other controls", "remainder"  # rows of ovb(), and no block's name
NO_BLOCK = PenaltyBlock(OTHER_CONTROLS, 1.0)


@dataclass(frozen=True)
class WholeMatrix:
    """A matrix that is one variable. All its columns set the one scale of any few of them."""

    name: str
    columns: Storage


@dataclass(frozen=True)
class Provenance:
    """The block and the matrix that a part (n, k) of W belongs to, and where it was filled."""

    block: PenaltyBlock = NO_BLOCK
    matrix: WholeMatrix | None = None
    gaps: Any = None  # sparse (n, k) with compressed columns, True at each filled cell; or None

    def on_rows(self, rows: Positions, before: Storage, after: Storage) -> Provenance:
        """The provenance of a part on these `rows`, which take it from `before` to `after`."""
        matrix = self.matrix
        if matrix:
            is_whole = matrix.columns is before
            matrix = replace(matrix, columns=after if is_whole else matrix.columns.select(rows))
        return Provenance(self.block, matrix, None if self.gaps is None else self.gaps[rows])

    def of_columns(self, columns: Positions) -> Provenance:
        """The provenance of the part's columns at these positions."""
        return self if self.gaps is None else replace(self, gaps=self.gaps[:, columns])
