"""T when it holds a factor too large to form: some dense columns, and codes for the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats, Integers, Positions
from hdreg.numerics.blas import column_squares, mul


@dataclass(frozen=True)
class Indicators:
    """A factor's columns of 0 and 1, with at most one 1 in a row, held as a code for each row."""

    codes: Integers  # (n,): which of the factor's columns has the row's 1, or -1 if none has
    positions: Positions  # where the factor's columns stand in T

    @classmethod
    def read(cls, block: Any, start: int) -> Indicators | None:
        """The codes of a sparse block of indicators, or None if the block is not one.

        It is one if every stored entry is 1 and no row has two. `start` is the position in T of its
        first column.
        """
        block = sp.csr_matrix(block)
        counts = np.diff(block.indptr)
        if (block.data != 1).any() or (counts > 1).any():
            return None
        codes = np.full(block.shape[0], -1)
        codes[counts > 0] = block.indices
        return cls(codes, np.arange(start, start + block.shape[1]))


@dataclass(frozen=True)
class IndicatorMatrix:
    """The free columns T (n, m), with the indicators of large factors held as codes.

    It has `shape`, `T[rows, columns]` and `np.asarray(T)` as the dense matrix would.
    """

    formed: Floats  # the columns that are held dense, with n rows
    formed_at: Positions  # where those stand in T
    factors: tuple[Indicators, ...]

    @classmethod
    def join(cls, blocks: Sequence[Any], n: int) -> IndicatorMatrix | Floats:
        """The blocks, each of n rows, side by side as one T.

        Sparse blocks of indicators stay as codes, as do the factors of a block that is an
        IndicatorMatrix. If there are neither, the result is a dense array.
        """
        formed: list[Floats] = [np.zeros((n, 0))]
        formed_at: list[Positions] = [np.zeros(0, np.intp)]
        factors = []
        start = 0
        for block in blocks:
            if isinstance(block, IndicatorMatrix):
                formed.append(block.formed)
                formed_at.append(start + block.formed_at)
                factors += [replace(f, positions=start + f.positions) for f in block.factors]
            elif sp.issparse(block) and (factor := Indicators.read(block, start)):
                factors.append(factor)
            else:
                formed.append(_dense(block))
                formed_at.append(np.arange(start, start + block.shape[1]))
            start += block.shape[1]
        whole = np.hstack(formed)
        if not factors:
            return whole
        return cls(whole, np.concatenate(formed_at), tuple(factors))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.formed), len(self.formed_at) + sum(len(f.positions) for f in self.factors)

    def __len__(self) -> int:
        return len(self.formed)

    @cached_property
    def sparse(self) -> Any:
        """All of T as a sparse matrix (n, m) with compressed rows."""
        n, width = self.formed.shape
        rows = [np.repeat(np.arange(n), width)]
        columns = [np.tile(self.formed_at, n)]
        for factor in self.factors:
            rows.append(np.flatnonzero(factor.codes >= 0))
            columns.append(factor.positions[factor.codes[rows[-1]]])
        count_of_ones = sum(map(len, rows[1:]))
        values = np.append(self.formed.ravel(), np.ones(count_of_ones))
        return sp.csr_matrix((values, (np.concatenate(rows), np.concatenate(columns))), self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(_dense(self.sparse), dtype=dtype)

    def __getitem__(self, key: Any) -> Any:
        """T[rows] or T[rows, columns]: a dense array, unless a large factor remains in it.

        A column that is asked for twice makes it dense too. `rows` cannot be a single number.
        """
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        all_rows = isinstance(rows, slice) and rows == slice(None)
        if not all_rows:
            factors = tuple(replace(f, codes=f.codes[rows]) for f in self.factors)
            return IndicatorMatrix(self.formed[rows], self.formed_at, factors)[:, columns]
        wanted = np.arange(self.shape[1])[columns]
        if np.ndim(wanted) == 0:
            return np.asarray(self[:, [wanted]])[:, 0]
        if len(np.unique(wanted)) < len(wanted):  # codes cannot hold a column twice
            return _dense(self.sparse[:, wanted])
        chosen = self._only(wanted)
        if any(is_large(len(self), len(factor.positions)) for factor in chosen.factors):
            return chosen
        if chosen.factors:
            return np.asarray(chosen)
        return chosen.formed[:, np.argsort(chosen.formed_at)]

    def _only(self, columns: Positions) -> IndicatorMatrix:
        """The matrix of these distinct columns, in this order, with its factors still as codes."""
        new_position = np.full(self.shape[1], -1)
        new_position[columns] = np.arange(len(columns))
        factors = []
        for factor in self.factors:
            stays = new_position[factor.positions] >= 0
            if stays.any():
                new_code = np.where(stays, np.cumsum(stays) - 1, -1)
                codes = np.append(new_code, -1)[factor.codes]  # the code -1 reads the appended -1
                factors.append(Indicators(codes, new_position[factor.positions[stays]]))
        kept = new_position[self.formed_at] >= 0
        formed_at = new_position[self.formed_at[kept]]
        return IndicatorMatrix(self.formed[:, kept], formed_at, tuple(factors))


FreeMatrix = Floats | IndicatorMatrix

LARGE_WORK = 5e8  # rows times levels squared, from which forming a factor costs seconds


def is_large(rows: int, levels: int) -> bool:
    """Whether a factor is better held as codes, as the QR of its columns would take seconds."""
    return float(rows) * levels**2 >= LARGE_WORK


def _dense(block: Any) -> Floats:
    """A block of free columns as a dense array. A sparse one must first fit the memory limit."""
    if not sp.issparse(block):
        return np.asarray(block, dtype=np.float64)
    require_memory(
        8.0 * block.shape[0] * block.shape[1],
        f"A dense matrix of {block.shape[0]:,} rows and {block.shape[1]:,} unpenalized columns",
        "Absorb large factors after | instead, as in 'y ~ unpen(D) + x | unit'.",
    )
    return block.toarray(order="F")


def free_squares(T: FreeMatrix) -> Floats:
    """The sum of squares of each column of T, (m,). That of an indicator is its count of ones."""
    if not isinstance(T, IndicatorMatrix):
        return column_squares(T)
    squares = np.zeros(T.shape[1])
    squares[T.formed_at] = column_squares(T.formed)
    for factor in T.factors:
        # The first count is of the rows with the code -1.
        counts = np.bincount(factor.codes + 1, minlength=len(factor.positions) + 1)
        squares[factor.positions] = counts[1:]
    return squares


def free_product(T: FreeMatrix, values: Floats) -> Floats:
    """The product T @ values, for values (m,) or (m, r), without forming a large factor."""
    return T.sparse @ values if isinstance(T, IndicatorMatrix) else mul(T, values)


def transposed_times(T: FreeMatrix, vector: Floats, sums_to_zero: bool) -> Floats:
    """The product T' vector, (m,), for a vector (n,).

    If the caller knows that the vector `sums_to_zero`, centring T changes nothing in exact
    arithmetic. A dense T is then centred first, so that large means cancel no digits.
    """
    if isinstance(T, IndicatorMatrix):
        return T.sparse.T @ vector
    if sums_to_zero:
        T = T - T.mean(axis=0)
    return mul(T.T, vector)


def compressed(T: FreeMatrix) -> Any:
    """T as a matrix to multiply with: sparse if it holds a large factor."""
    return T.sparse if isinstance(T, IndicatorMatrix) else T
