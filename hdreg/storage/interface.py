"""What every storage offers: its columns a block at a time, in float64, and never changed.

Here W (n, k) is the columns of one storage, and a block (n, b) is a run of b of them. A scan is one
pass over W that runs a task on each block, so that W is never converted as a whole.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.blocks import block_slices

# A task maps a block, and the matching rows of some per-column arrays, to two results: one that
# is summed over the blocks and one with a row per column. Either may be None. The first
# may also be a function that adds itself `into` the total, to spare a large array per block.
Task = Callable[..., tuple[Any, Any]]
MEAN, SPREAD, SQUARES = range(3)  # the columns of `block_moments`


def block_moments(block: Floats) -> Floats:
    """The moments (b, 3) of a block's columns: mean, spread, and raw sum of squares.

    The spread is the centred sum of squares, sum(w^2) - n mean^2. Where that difference cancels
    more than two digits, it is computed again from the centred column. The first row is subtracted
    before centring, so that a constant column has a spread of exactly 0.
    """
    n = len(block)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = mul(block.T, np.ones(n)) / n
        squares = column_squares(block)
        spread = squares - n * mean**2
        cancelled = np.flatnonzero(spread < 0.01 * squares)
        for run in block_slices(n, len(cancelled)):
            centred = block[:, cancelled[run]] - block[0, cancelled[run]]
            spread[cancelled[run]] = column_squares(centred - centred.mean(axis=0))
    return np.column_stack([mean, spread, squares])


def _copy_task(block: Floats) -> tuple[None, Floats]:
    """No summand, and the block itself with a row for each column, (b, n)."""
    return None, block.T


def moments_task(block: Floats) -> tuple[None, Floats]:
    """No summand, and the `block_moments` (b, 3) of the block."""
    return None, block_moments(block)


def _dot_task(block: Floats, vectors: Any, shift: Floats | None = None) -> tuple[Floats, None]:
    """The block's summand (block - shift) @ vectors of `Storage.dot`, and nothing to stack."""
    if shift is not None:
        block = block - shift
    if sp.issparse(vectors):
        return (vectors.T @ block.T).T, None
    return mul(block, vectors), None


def _rdot_task(vectors: Floats, block: Floats, shift: Floats | None = None) -> tuple[None, Floats]:
    """No summand, and the block's rows (block - shift)' vectors of `Storage.rdot`."""
    if shift is not None:
        block = block - shift
    return None, mul(block.T, vectors)


def _unless_zero(shift: Floats) -> list[Floats]:
    """The shift as a list of per-column arguments for a scan, which is empty if it is all 0.

    Millions of zeros are not worth sending to a cluster.
    """
    return [shift] if shift.any() else []


def _gaps_task(block: Floats) -> tuple[Integers, Integers]:
    """The block's counts of NaN by row (n,), and of NaN and of infinities by column (b, 2)."""
    missing = np.isnan(block)
    return missing.sum(axis=1), np.column_stack([missing.sum(axis=0), np.isinf(block).sum(axis=0)])


def combine(results: Iterator[tuple[Any, Any]]) -> tuple[Any, Any]:
    """The sum of the tasks' first results, and their second results stacked in order.

    Either is None if no task gave one. The sum is built in place, in the first summand.
    """
    total, rows = None, []
    for summand, row in results:
        if callable(summand):
            total = summand(into=total)
        elif total is None:
            total = summand
        elif summand is not None:
            total += summand
        if row is not None:
            rows.append(row)
    return total, np.concatenate(rows) if rows else None


def compose(outer: Positions | None, inner: Positions | None) -> Positions | None:
    """The positions that remain if `inner` selects among those that `outer` has selected.

    None stands for selecting everything, in the arguments and in the result.
    """
    if inner is None:
        return outer
    if outer is None:
        return inner
    return outer[inner]


class Storage(ABC):
    """A run of penalized columns W (n, k), which is read a block at a time."""

    shape: tuple[int, int]
    lazy = False  # whether each pass recomputes the data, so that passes must be few

    @abstractmethod
    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        """The results of task(block, *per_column) on all the blocks: one summed, and one stacked.

        Each array in `per_column` has a row for each column of W, and the task gets the rows that
        belong to its block. See `Task` and `combine`.
        """

    def light_scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        """The result of `scan`, on blocks that fit the cache: faster for a task of little work."""
        return self.scan(task, *per_column)

    @abstractmethod
    def select(self, rows: Positions | None = None, columns: Positions | None = None) -> Storage:
        """A storage of the rows and columns at these ascending positions. None takes them all."""

    @abstractmethod
    def triangle(self, transform: Callable[[Floats], Floats], size: int) -> Floats:
        """The upper triangle R (size, size) of the QR of all the transformed blocks, stacked.

        `transform` maps a block (n, b) to a row for each of its columns, (b, size). For the stack X
        (k, size) of those, R'R = X'X. X itself is never held whole.
        """

    @abstractmethod
    def matrix(self) -> Any:
        """The columns as one matrix of the kind that was given: NumPy, sparse or Dask."""

    def require_unchanged(self) -> None:
        """Raise DataError if columns that are read in place have changed.

        By default it does nothing: sparse columns are a copy, and Dask's are checked in each pass.
        """
        return

    def raw_gram(self, scale: Floats | None) -> Floats | None:
        """The lower triangle (n, n) of W diag(scale)^2 W', or None if there is no shortcut to it.

        The columns are raw: neither weighted nor partialled. A `scale` (k,) of None means ones.
        After None, the caller sums the Gram matrix over the partialled blocks itself.
        """
        return None

    @cached_property
    def moments(self) -> Floats:
        """The mean, spread and sum of squares of each column, (k, 3). See `block_moments`."""
        return self.light_scan(moments_task)[1]

    def copy(self, into: Floats) -> None:
        """Write the columns into the array `into` (n, k)."""
        into[:] = self.scan(_copy_task)[1].T

    def gaps(self) -> tuple[Integers, Integers]:
        """The counts of NaN by row (n,), and of NaN and of infinities by column (k, 2)."""
        return self.scan(_gaps_task)

    def dot(self, vectors: Any, shift: Floats) -> Floats:
        """The product (W - shift) @ vectors, of shape (n,) or (n, r).

        `vectors` is (k,) or (k, r), dense or sparse. `shift` (k,) is subtracted from each row
        before multiplying, so that a large mean cancels no digits of the product.
        """
        return self.scan(_dot_task, vectors, *_unless_zero(shift))[0]

    def rdot(self, vectors: Floats, shift: Floats) -> Floats:
        """The product (W - shift)' vectors, (k,) or (k, r), for vectors (n,) or (n, r).

        `shift` (k,) is subtracted from each row of W, as in `dot`.
        """
        few_vectors = vectors.size <= 8 * len(vectors)
        scan = self.light_scan if few_vectors else self.scan
        return scan(partial(_rdot_task, vectors), *_unless_zero(shift))[1]
