"""Sums of squared residual combinations: the shape of every LOO and robust variance here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.inference.response import Response
from hdreg.inference.working_model import SamplingNoise
from hdreg.linalg.blas import Array, scale_rows
from hdreg.linalg.operators import Symmetric
from hdreg.linalg.squares import Square, add, inner
from hdreg.linalg.storage import block_slices


def group_sums(codes: Array | None) -> Any:
    """The sparse matrix that sums the rows of each group; None for one row a group."""
    if codes is None:
        return None
    return sp.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def groups_by_size(codes: Array, width: Callable[[int], int]) -> Iterator[Array]:
    """Groups of one size, a row of positions each, in batches that hold `width(size)` columns."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from (rows[some] for some in block_slices(size * width(size), len(rows)))


@dataclass(frozen=True)
class Scores:
    """One score per group of rows: the group's sum of on_null * (N y) + on_range * (P y).

    Their sum of squares is a quadratic form y'By. Under equal error variances its Satterthwaite
    degrees of freedom are (tr B)^2 / tr B^2.
    """

    N: Symmetric
    P: Symmetric
    on_null: Array
    on_range: Array
    groups: Any = None  # a sparse matrix that sums rows; None for one row a group
    noise: SamplingNoise | None = None  # None for equal variances

    def __call__(self, response: Response) -> Array:
        total = np.zeros(response.y.shape)
        if self.on_null.any():
            total += scale_rows(self.on_null, response.null)
        if self.on_range.any():
            free, ranged = response.design.free, response.ranged
            if self.P is not response.design.P:  # that of a model which penalizes T too
                ranged = self.P.dot(free.beyond_absorbed(free.weigh(response.y)))
            total += scale_rows(self.on_range, ranged)
        return total if self.groups is None else self.groups @ total

    def row_variances(self) -> Array:
        """The variance of each row's own score under unit noise."""
        variances = self.on_null**2 * self.N.diagonal
        if len(rows := np.flatnonzero(self.on_range)):
            variances[rows] += self.on_range[rows] ** 2 * self.P.squared_diagonal_at(rows)
        return variances

    def covariance(self, other: Scores) -> Square:
        """Between these scores and the other's. With equal variances, N P = 0 leaves two terms."""
        noise, groups, parts = self.noise, self.groups, []
        has_range = self.on_range.any() or other.on_range.any()
        if has_range:
            ranged = noise.ranged if noise else self.P.squared
            parts.append(ranged.grouped(self.on_range, other.on_range, groups))
        if not has_range or self.on_null.any() or other.on_null.any():
            null = noise.null if noise else self.N
            parts.append(null.grouped(self.on_null, other.on_null, groups))
        if noise and len(parts) == 2:
            parts.append(noise.mixed.grouped(self.on_null, other.on_range, groups))
            parts.append(noise.mixed.T.grouped(self.on_range, other.on_null, groups))
        return reduce(add, parts)

    def degrees_of_freedom(self) -> float:
        covariance = self.covariance(self)
        return covariance.trace() ** 2 / inner(covariance, covariance)
