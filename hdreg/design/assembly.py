"""From the built pieces of the penalized terms to the parts of W."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from hdreg.design.pieces import Piece, Plain, WholeVariable, stack
from hdreg.numerics.arrays import Array, Positions
from hdreg.storage.provenance import PenaltyBlock, Provenance, WholeMatrix
from hdreg.storage.raw_controls import RawControls, store

_MANY_CELLS = 2**16  # smaller dense neighbours are joined, and the snapshot copies them


class Built(NamedTuple):
    """A piece with its block, and its columns: a NumPy array, a sparse matrix or a Storage."""

    piece: Piece
    block: PenaltyBlock
    columns: Any

    @property
    def kind(self) -> Literal["matrix", "sparse", "small", "large"]:
        """The kind of its columns. Dense ones are large if they are a view of the frame, or many.

        Many are `_MANY_CELLS` cells or more in at least 16 columns.
        """
        columns = self.columns
        if isinstance(self.piece, WholeVariable):
            return "matrix"
        if not isinstance(columns, np.ndarray):
            return "sparse"
        if _is_view(columns) or (columns.size >= _MANY_CELLS and columns.shape[1] >= 16):
            return "large"
        return "small"


class Assembly:
    """The penalized columns of n rows, with neighbours in a block joined if sparse, or small.

    `controls` is W. `values` has its parts as they were built, but for any matrices. `plain` pairs
    the large ones that are columns of the frame with their positions there: a snapshot shares
    those in place of a copy. Each of `checks` raises if a view of the frame has changed.
    """

    def __init__(self, n: int, built: Sequence[Built]) -> None:
        self.values: list[Any] = []
        self.plain: list[tuple[Positions, Array]] = []
        self.checks: list[Callable[[], None]] = []
        parts, provenance = [], []
        for piece, block, columns in _joined(n, built):
            if isinstance(piece, WholeVariable):
                parts.append(columns)
                provenance.append(Provenance(block, WholeMatrix(piece.name, columns)))
                continue
            parts.append(store(columns, borrowed=_is_view(columns)))
            provenance.append(Provenance(block))
            self.values.append(columns)
            self.checks.append(parts[-1].require_unchanged)
        for one in built:
            if isinstance(one.piece, Plain) and one.kind == "large":
                self.plain.append((one.piece.positions, one.columns))
        self.controls = RawControls(n, parts, provenance)


def _joined(n: int, built: Sequence[Built]) -> list[Built]:
    """The built pieces, with each run of sparse or of small ones in a block as its first."""
    runs = []
    for (kind, _), group in itertools.groupby(built, lambda one: (one.kind, one.block)):
        run = list(group)
        if kind in ("sparse", "small"):
            run = [run[0]._replace(columns=stack([one.columns for one in run], n))]
        runs += run
    return runs


def _is_view(columns: Any) -> bool:
    """Whether some columns are a view of the user's frame. pandas hands those out read-only."""
    return isinstance(columns, np.ndarray) and not columns.flags.writeable
