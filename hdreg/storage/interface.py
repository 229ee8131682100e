"""What every storage offers: its columns a block at a time, in float64, and never changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.blocks import block_slices

# A task maps a block, and the matching rows of some per-column arrays, to two results: one that
# is summed over the blocks and one with a row per column. Either may be None. The first
# may also be a function that adds itself `into` the total, to spare a large array per block.
Task = Callable[..., tuple[Any, Any]]
MEAN, SPREAD, SQUARES = range(3)


def block_moments(block: Array) -> Array:
    """A row per column: its mean, its centred sum of squares and its raw sum of squares."""
    n = len(block)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = mul(block.T, np.ones(n)) / n
        squares = column_squares(block)
        spread = squares - n * mean**2
        cancelled = np.flatnonzero(spread < 0.01 * squares)
        for some in block_slices(n, len(cancelled)):
            centred = block[:, cancelled[some]] - block[0, cancelled[some]]
            spread[cancelled[some]] = column_squares(centred - centred.mean(axis=0))
    return np.column_stack([mean, spread, squares])


def _copy_task(block: Array) -> tuple[None, Array]:
    return None, block.T


def moments_task(block: Array) -> tuple[None, Array]:
    return None, block_moments(block)


def _dot_task(block: Array, vectors: Any, shift: Array | None = None) -> tuple[Array, None]:
    block = block if shift is None else block - shift
    return (vectors.T @ block.T).T if sp.issparse(vectors) else mul(block, vectors), None


def _rdot_task(vectors: Array, block: Array, shift: Array | None = None) -> tuple[None, Array]:
    return None, mul((block if shift is None else block - shift).T, vectors)


def _unless_zero(shift: Array) -> list[Array]:
    """Millions of zeros are not worth sending to a cluster."""
    return [shift] if shift.any() else []


def _gaps_task(block: Array) -> tuple[Array, Array]:
    missing = np.isnan(block)
    return missing.sum(axis=1), np.column_stack([missing.sum(axis=0), np.isinf(block).sum(axis=0)])


def combine(results: Iterator[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Sum the first halves of tasks' results and stack the second halves."""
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


def compose(outer: Array | None, inner: Array | None) -> Array | None:
    """One selection of positions after another. None selects everything."""
    return outer if inner is None else inner if outer is None else outer[inner]


class Storage(ABC):
    """An n x k run of columns."""

    shape: tuple[int, int]
    lazy = False  # whether each pass recomputes the data, so that passes must be few

    @abstractmethod
    def scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        """Run a task on every block and combine the results."""

    def light_scan(self, task: Task, *per_column: Any) -> tuple[Any, Any]:
        """`scan` for a task of little arithmetic, which is fastest on blocks that fit the cache."""
        return self.scan(task, *per_column)

    @abstractmethod
    def select(self, rows: Array | None = None, columns: Array | None = None) -> Storage:
        """The given rows and columns, by ascending position."""

    @abstractmethod
    def triangle(self, transform: Callable[[Array], Array], size: int) -> Array:
        """R from the QR of the stacked transforms of the blocks, each k x `size`."""

    @abstractmethod
    def matrix(self) -> Any:
        """The columns in the form they were given."""

    def require_unchanged(self) -> None:
        """Raise DataError if columns that are read in place have changed."""
        return

    def raw_gram(self, scale: Array | None) -> Array | None:
        """The lower triangle of W diag(scale)^2 W', where there is a shortcut past the blocks."""
        return None

    @cached_property
    def moments(self) -> Array:
        return self.light_scan(moments_task)[1]

    def copy(self, into: Array) -> None:
        into[:] = self.scan(_copy_task)[1].T

    def gaps(self) -> tuple[Array, Array]:
        """NaN counts per row, and per column the counts of NaN and of infinities."""
        return self.scan(_gaps_task)

    def dot(self, vectors: Any, shift: Array) -> Array:
        """(W - shift) @ vectors, for dense or sparse vectors."""
        return self.scan(_dot_task, vectors, *_unless_zero(shift))[0]

    def rdot(self, vectors: Array, shift: Array) -> Array:
        """(W - shift).T @ vectors"""
        scan = self.light_scan if vectors.size <= 8 * len(vectors) else self.scan
        return scan(partial(_rdot_task, vectors), *_unless_zero(shift))[1]
