"""What each block of controls offers for freeing: its leading directions, or all of it.

See docs/methods.md, "A penalty for each block".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hdreg.errors import counted
from hdreg.linalg.block_shares import block_kernel
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import lower_gram, mul
from hdreg.numerics.rounding import NEGLIGIBLE, SPANNED, TIED, is_rounding

MOST_FREED = 1 / 3  # as a share of the directions
_LEADING = (1, 3)
_LARGEST_WHOLE = 500  # directions; testing more at every step would take most of the time


class Offer(NamedTuple):
    """So many `leading` principal directions of the block of this `name`; None for them all."""

    name: str
    leading: int | None

    def in_words(self) -> str:
        """The offer as a summary names it."""
        if self.leading is None:
            return f"all of {self.name}"
        return f"{counted(self.leading, 'direction')} of {self.name}"


@dataclass(frozen=True)
class BlockDirections:
    """A block's principal directions, the strongest first: all that may be freed."""

    name: str
    positions: Positions  # of its columns in W
    vectors: Floats  # (n, d), orthonormal and partialled
    offers: tuple[Offer, ...]

    @classmethod
    def of(cls, design: Factorization, name: str, positions: Positions) -> BlockDirections:
        """The directions of the design's columns at these `positions`.

        The block offers its leading one and three, unless the next is as strong, which would leave
        them open. It offers them all if they are at most a third of the design's directions, and at
        most 500.
        """
        room = min(int(MOST_FREED * (design.n - design.free.rank)), _LARGEST_WHOLE)
        values, vectors, rank = _leading(design, positions, room)
        distinct = [
            k for k in _LEADING if k < len(values) and values[k] < values[k - 1] * (1 - TIED)
        ]
        offers = [Offer(name, count) for count in distinct]
        if 0 < rank <= room:
            return cls(name, positions, vectors, (*offers, Offer(name, None)))
        return cls(name, positions, vectors[:, : max(_LEADING)].copy(), tuple(offers))


def _leading(design: Factorization, positions: Positions, room: int) -> tuple[Floats, Floats, int]:
    """The result of `_largest` for a block's Gram matrix, with vectors (n, d) over the rows.

    They come from the smaller of its two cross products.
    """
    if len(positions) > design.n:
        return _largest(block_kernel(design.controls.select(positions)), room)
    columns = design.controls.split(positions)[0]
    values, vectors, rank = _largest(lower_gram(columns.T), room)
    return values, mul(columns, vectors / np.sqrt(values)), rank


def _largest(lower: Floats, room: int) -> tuple[Floats, Floats, int]:
    """The positive eigenvalues of a symmetric matrix, descending, with their vectors and its rank.

    If the rank exceeds `room`, only the four largest are found.
    """
    rank = lapack.dpstrf(lower, tol=SPANNED * lower.diagonal().max(), lower=1)[2]
    count = max(rank if rank <= room else min(rank, max(_LEADING) + 1), 1)
    wanted = len(lower) - count, len(lower) - 1
    values, vectors = scipy.linalg.eigh(lower, subset_by_index=wanted, check_finite=False)
    positive = np.flatnonzero(~is_rounding(values, beside=values[-1], rule=NEGLIGIBLE))[::-1]
    return values[positive], vectors[:, positive], rank
