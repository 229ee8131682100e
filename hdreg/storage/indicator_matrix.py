"""T when it holds a factor too large to form: some dense columns, and codes for the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul


@dataclass(frozen=True)
class Indicators:
    """Columns of 0 and 1 with at most one 1 in a row, which is in column `codes` (-1: none)."""

    codes: Array
    positions: Array  # of those columns in T

    @classmethod
    def read(cls, block: Any, start: int) -> Indicators | None:
        """None unless the sparse block is of that kind."""
        block = sp.csr_matrix(block)
        counts = np.diff(block.indptr)
        if (block.data != 1).any() or (counts > 1).any():
            return None
        codes = np.full(block.shape[0], -1)
        codes[counts > 0] = block.indices
        return cls(codes, np.arange(start, start + block.shape[1]))


@dataclass(frozen=True)
class IndicatorMatrix:
    """Has `shape`, `T[:, columns]` and `np.asarray(T)` as the dense matrix would."""

    formed: Array
    formed_at: Array
    factors: tuple[Indicators, ...]

    @classmethod
    def join(cls, blocks: Sequence[Any], n: int) -> IndicatorMatrix | Array:
        """Blocks side by side. Sparse blocks of indicators stay as codes."""
        formed = [np.zeros((n, 0))]
        formed_at = [np.zeros(0, np.intp)]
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
        return cls(whole, np.concatenate(formed_at), tuple(factors)) if factors else whole

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.formed), len(self.formed_at) + sum(len(f.positions) for f in self.factors)

    def __len__(self) -> int:
        return len(self.formed)

    @cached_property
    def sparse(self) -> Any:
        n, width = self.formed.shape
        rows = [np.repeat(np.arange(n), width)]
        columns = [np.tile(self.formed_at, n)]
        for factor in self.factors:
            rows.append(np.flatnonzero(factor.codes >= 0))
            columns.append(factor.positions[factor.codes[rows[-1]]])
        values = np.append(self.formed.ravel(), np.ones(sum(map(len, rows[1:]))))
        return sp.csr_matrix((values, (np.concatenate(rows), np.concatenate(columns))), self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(_dense(self.sparse), dtype=dtype)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if not (isinstance(rows, slice) and rows == slice(None)):
            factors = tuple(replace(f, codes=f.codes[rows]) for f in self.factors)
            return IndicatorMatrix(self.formed[rows], self.formed_at, factors)[:, columns]
        wanted = np.arange(self.shape[1])[columns]
        if np.ndim(wanted) == 0:
            return np.asarray(self[:, [wanted]])[:, 0]
        if len(np.unique(wanted)) < len(wanted):
            return _dense(self.sparse[:, wanted])
        place = np.full(self.shape[1], -1)
        place[wanted] = np.arange(len(wanted))
        kept = place[self.formed_at] >= 0
        factors = ()
        for factor in self.factors:
            if (stays := place[factor.positions] >= 0).any():
                codes = np.append(np.where(stays, np.cumsum(stays) - 1, -1), -1)[factor.codes]
                factors += (Indicators(codes, place[factor.positions[stays]]),)
        chosen = IndicatorMatrix(self.formed[:, kept], place[self.formed_at[kept]], factors)
        if any(is_large(len(self), len(factor.positions)) for factor in factors):
            return chosen
        return np.asarray(chosen) if factors else chosen.formed[:, np.argsort(chosen.formed_at)]


FreeMatrix = Array | IndicatorMatrix

LARGE_WORK = 5e8  # rows times levels squared, from which forming a factor costs seconds


def is_large(rows: int, levels: int) -> bool:
    return float(rows) * levels**2 >= LARGE_WORK


def _dense(block: Any) -> Array:
    if not sp.issparse(block):
        return np.asarray(block, dtype=np.float64)
    require_memory(
        8.0 * block.shape[0] * block.shape[1],
        f"A dense matrix of {block.shape[0]:,} rows and {block.shape[1]:,} unpenalized columns",
        "Absorb large factors after | instead, as in 'y ~ unpen(D) + x | unit'.",
    )
    return block.toarray(order="F")


def free_squares(T: FreeMatrix) -> Array:
    """Each column's sum of squares."""
    if not isinstance(T, IndicatorMatrix):
        return column_squares(T)
    squares = np.zeros(T.shape[1])
    squares[T.formed_at] = column_squares(T.formed)
    for factor in T.factors:
        counts = np.bincount(factor.codes + 1, None, len(factor.positions) + 1)
        squares[factor.positions] = counts[1:]
    return squares


def times(T: FreeMatrix, values: Array) -> Array:
    return T.sparse @ values if isinstance(T, IndicatorMatrix) else mul(T, values)


def transposed_times(T: FreeMatrix, vector: Array, sums_to_zero: bool) -> Array:
    """T' vector. If the vector sums to zero, dense columns are centred first, for accuracy."""
    if isinstance(T, IndicatorMatrix):
        return T.sparse.T @ vector
    return mul((T - T.mean(axis=0) if sums_to_zero else T).T, vector)


def compressed(T: FreeMatrix) -> Any:
    """T as a matrix to multiply with: sparse if it holds a large factor."""
    return T.sparse if isinstance(T, IndicatorMatrix) else T
