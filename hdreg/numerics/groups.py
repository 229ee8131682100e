"""Groups of rows, such as clusters and factors, given by their codes 0, 1, ..."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import is_rounding

_CELLS_PER_ROW = 8  # up to this many, a dense table is the faster one


@dataclass(frozen=True)
class Groups:
    """A named way to group the fitted rows, such as clusters or strata."""

    name: str
    codes: Array  # 0, 1, ... for each row

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def renumbered(codes: Array) -> Array:
    """The codes 0, 1, ... in the same order, for rows that lack some of the groups."""
    if codes.dtype.kind == "i" and len(codes) and 0 <= codes.min() <= codes.max() < 4 * len(codes):
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]  # no sorting
    return np.unique(codes, return_inverse=True)[1]


def group_sums(codes: Array | None, weights: Array | None = None) -> Any:
    """The sparse matrix that sums each group's rows, times weights; None for one row a group.

    Its compressed columns read the rows in their order, which is fast however they are shuffled.
    """
    if codes is None:
        return None
    weights = np.ones(len(codes)) if weights is None else weights
    one_in_each_column = np.arange(len(codes) + 1)
    return sp.csc_matrix((weights, codes, one_in_each_column))


def crosstab(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int] | None = None
) -> Any:
    """The sums of values in the cells of two factors: dense, unless most cells would be empty."""
    height, width = shape or (int(rows.max()) + 1, int(columns.max()) + 1)
    if height * width > _CELLS_PER_ROW * len(values):
        return sp.csr_matrix((values, (rows, columns)), shape=(height, width))
    cells = rows.astype(np.intp, copy=False) * width + columns
    return np.bincount(cells, values, height * width).reshape(height, width)


def sum_by(codes: Array | None, values: Array) -> Array:
    """A vector's sums within groups. Without codes, each row is a group."""
    return values if codes is None else np.bincount(codes, values)


def effective_size(weights: Array) -> float:
    """Kish's effective sample size of a set of signed weights: (sum |a|)^2 / sum a^2."""
    return float(np.abs(weights).sum() ** 2 / column_squares(weights))


def is_binary(values: Array) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def is_constant_within(values: Array, codes: Array) -> bool:
    one_each = np.empty(codes.max() + 1)
    one_each[codes] = values
    return bool(is_rounding(np.abs(values - one_each[codes]).max(), beside=np.ptp(values)))


def rows_of_groups(codes: Array, chosen: Array) -> list[Array]:
    order = np.argsort(codes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    return [order[starts[group] : starts[group + 1]] for group in chosen]


def groups_by_size(
    codes: Array, width: Callable[[int], int], without: Sequence[int] = ()
) -> Iterator[Array]:
    """Groups of one size, a row of positions each, in batches that hold `width(size)` columns."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    sizes[list(without)] = 0
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from (rows[some] for some in block_slices(size * width(size), len(rows)))


def intersection(first: Array, second: Array) -> Array | None:
    """Codes of the cells that two ways of clustering share; None if each row is its own."""
    cells, codes = np.unique(first * (np.int64(second.max()) + 1) + second, return_inverse=True)
    return None if len(cells) == len(first) else codes


def nested_levels(codes: Array, outer: Array) -> Array:
    """Which levels of one factor lie within a single level of another."""
    example = np.zeros(codes.max() + 1, dtype=outer.dtype)
    example[codes] = outer
    return np.bincount(codes[example[codes] != outer], minlength=len(example)) == 0


def singleton_rows(factors: Sequence[Array]) -> Array:
    """Rows that are alone in a level, or become so once such rows are set aside."""
    alone = np.zeros(len(factors[0]), dtype=bool)
    while True:
        before = alone.sum()
        for codes in factors:
            alone |= (np.bincount(codes, ~alone) == 1)[codes]
        if alone.sum() == before:
            return alone
