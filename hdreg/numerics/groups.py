"""Groups of rows, such as clusters and factors, given by their codes 0, 1, ..."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.numerics.arrays import Array, DenseOrSparse, Floats, Integers, Mask, Positions
from hdreg.numerics.blas import column_squares
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import is_rounding

_CELLS_PER_ROW = 8  # up to this many, a dense table is the faster one


@dataclass(frozen=True)
class Groups:
    """A named way to group the fitted rows, such as clusters or strata."""

    name: str
    codes: Integers  # (n,) each row's group: 0, 1, ...

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def renumbered(codes: Array) -> Integers:
    """Each row's code (n,) once the codes that occur are numbered 0, 1, ... in ascending order.

    It closes the gaps in the codes of rows that lack some of the groups.
    """
    if codes.dtype.kind == "i" and len(codes) and 0 <= codes.min() <= codes.max() < 4 * len(codes):
        return (np.cumsum(np.bincount(codes) > 0, dtype=np.intp) - 1)[codes]  # no sorting
    return np.unique(codes, return_inverse=True)[1]


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """The type of a sparse matrix's indices up to `largest`. SciPy would copy any other."""
    return np.int32 if largest < 2**31 - 1 else np.int64


def group_sums(codes: Integers | None, multipliers: Floats | None = None) -> Any:
    """The sparse matrix S (groups, n) for which S @ v sums multipliers * v within each group.

    Without codes each row is a group, and the result is None. The matrix has compressed columns, so
    a product reads the rows in their order, which is fast however the groups are shuffled.
    """
    if codes is None:
        return None
    if multipliers is None:
        multipliers = np.ones(len(codes))
    narrow = index_type(max(len(codes), int(codes.max(initial=0))))
    one_in_each_column = np.arange(len(codes) + 1, dtype=narrow)
    return sp.csc_matrix((multipliers, codes.astype(narrow), one_in_each_column))


def crosstab(
    rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int] | None = None
) -> DenseOrSparse:
    """The table whose entry (a, b) sums the `values` of the observations in cell (a, b).

    `rows` and `columns` hold each observation's codes of two factors. The table is dense, unless it
    has over _CELLS_PER_ROW cells for each observation. By default its `shape` reaches the largest
    codes.
    """
    height, width = shape or (int(rows.max()) + 1, int(columns.max()) + 1)
    if height * width > _CELLS_PER_ROW * len(values):
        return sp.csr_matrix((values, (rows, columns)), shape=(height, width))
    cells = np.multiply(rows, width, dtype=np.intp)
    cells += columns
    return np.bincount(cells, values, height * width).reshape(height, width)


def sum_by(codes: Integers | None, values: Floats) -> Array:
    """The sum of a vector's values within each group. Without codes, each row is a group."""
    if codes is None:
        return values
    return np.bincount(codes, values)


def effective_size(shares: Floats) -> float:
    """Kish's effective sample size (sum |a|)^2 / sum a^2, for the signed `shares` a of a sum.

    They may be row weights or clusters' variances, in any units. It is k if k of them are equal in
    size and the others are 0, and NaN if all are 0.
    """
    return float(np.abs(shares).sum() ** 2 / column_squares(shares))


def is_binary(values: Array) -> bool:
    """Whether every value is 0 or 1."""
    return bool(np.isin(values, (0, 1)).all())


def is_constant_within(values: Floats, codes: Integers) -> bool:
    """Whether the values are constant within each group, up to rounding beside their range."""
    one_each = np.empty(codes.max() + 1)
    one_each[codes] = values
    return bool(is_rounding(np.abs(values - one_each[codes]).max(), beside=np.ptp(values)))


def rows_of_groups(codes: Integers, chosen: Integers) -> list[Positions]:
    """The ascending positions of the rows of each `chosen` group."""
    order = np.argsort(codes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    return [order[starts[group] : starts[group + 1]] for group in chosen]


def groups_by_size(
    codes: Integers, width: Callable[[int], int], without: Sequence[int] = ()
) -> Iterator[Positions]:
    """Batches (groups, size) of groups of equal size, each row holding one group's positions.

    Equal sizes let a caller work on a whole batch as a stack of matrices. A batch is small enough
    to hold a (size, width(size)) matrix for each of its groups. The groups in `without` are
    skipped.
    """
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    sizes[list(without)] = 0
    for size in np.unique(sizes[sizes > 0]).tolist():
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from (rows[batch] for batch in block_slices(size * width(size), len(rows)))


def intersection(first: Integers, second: Integers) -> Integers | None:
    """Each row's code among the pairs of clusters, one from each of two ways, that occur.

    It is None if every row is alone in its pair.
    """
    pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
    cells, codes = np.unique(pairs, return_inverse=True)
    if len(cells) == len(first):
        return None
    return codes


def nested_levels(codes: Integers, outer: Integers) -> Mask:
    """Whether each level of the factor `codes` lies within a single level of the factor `outer`.

    A level does if all its rows agree in `outer` with one example among them.
    """
    example = np.zeros(codes.max() + 1, dtype=outer.dtype)
    example[codes] = outer
    strays = example[codes] != outer
    return np.bincount(codes[strays], minlength=len(example)) == 0


def singleton_rows(factors: Sequence[Integers]) -> Mask:
    """Whether each row is alone in a level of a factor, or becomes so as such rows are dropped."""
    alone = np.zeros(len(factors[0]), dtype=bool)
    while True:
        before = alone.sum()
        for codes in factors:
            alone |= (np.bincount(codes, ~alone) == 1)[codes]
        if alone.sum() == before:
            return alone
