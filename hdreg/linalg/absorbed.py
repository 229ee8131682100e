"""Absorbed effects: the span of several factors' indicators, which are never formed densely.

The largest factor's normalized indicators F are an orthonormal basis already. With Z the other
factors' indicators and Z~ = Z - F F'Z, the projection on all of them is

    F F' + Z~ S^- Z~',    S = Z~'Z~,

and only S, whose order is the number of the other factors' levels, is ever solved with.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky

from hdreg.linalg.independent_levels import independent_levels
from hdreg.linalg.schur import Schur
from hdreg.linalg.squares import Product, ThinFactor, dense, matmul, product, row_products
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import (
    column_lengths,
    column_squares,
    probe,
    row_squares,
    scale_rows,
    thin_qr,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import nested_levels
from hdreg.numerics.rounding import EPS, INPUT, SOLVED, is_rounding
from hdreg.progress import tracked

_LONG = 10_000  # rows
_FEW_LEVELS = 32  # up to this many, the other factors' basis is faster as a dense matrix
_MOSTLY_REMOVED = 1e-4  # a column that keeps less of its squared length is projected again
_SECOND_PASS, _THIRD_PASS = 1e-14, 1e-10  # each pass multiplies the error by `rounding_error`


def indicators(codes: Sequence[Array], counts: Sequence[int], values: Array) -> Any:
    """Rows x the factors' levels side by side, holding each row's value at each of its levels."""
    starts = np.cumsum([0, *counts])
    columns = np.column_stack([level + start for level, start in zip(codes, starts, strict=False)])
    pointers = np.arange(len(values) + 1) * len(codes)
    entries = (np.repeat(values, len(codes)), columns.ravel(), pointers)
    return sp.csr_matrix(entries, shape=(len(values), starts[-1]))


def indicators_among(fitted: Sequence[Array], others: Sequence[Array]) -> tuple[Any, Array]:
    """Other rows' indicators of the levels that the fitted rows have, and which rows have all.

    Both hold each factor's codes. A level that the fitted rows lack gets no entry.
    """
    blocks = []
    seen = np.ones(len(others[0]), dtype=bool)
    for known, codes in zip(fitted, others, strict=True):
        present = np.bincount(known, minlength=codes.max(initial=0) + 1) > 0
        positions = np.maximum(np.cumsum(present) - 1, 0)[codes]
        blocks.append(indicators([positions], [int(present.sum())], 1.0 * present[codes]))
        seen &= present[codes]
    return sp.hstack(blocks, format="csr"), seen


class AbsorbedEffects:
    """`factors` holds each factor's codes 0, 1, ..., every one of them in use.

    Vectors carry the square roots of the weights. Levels are numbered factor after factor.
    """

    def __init__(self, factors: Sequence[Array], weights: Array | None = None) -> None:
        self.factors = list(factors)
        self.n = len(factors[0])
        self.counts = [int(codes.max()) + 1 for codes in factors]
        self.root = np.ones(self.n) if weights is None else np.sqrt(weights)
        self._starts = np.cumsum([0, *self.counts])
        self.largest, self._others = self._needed()
        self._first, self._own = self.factors[self.largest], self.levels(self.largest)
        self._rest = np.concatenate([self._own[:0], *map(self.levels, self._others)])
        self.indicators = indicators(self.factors, self.counts, self.root)
        self._transposed = self.indicators.T
        self._totals = np.bincount(self._first, self.root**2)
        self._schur: Schur | None = None
        if others := [self.factors[k] for k in self._others]:
            kept = independent_levels(self._first, others)
            self._rest = self._rest[kept]
            self._schur = Schur(self._first, others, self.root**2, kept)
            if not self.is_large:
                self._schur.inverse()  # which finds the rounding_error, and refuses too much of it
        self.solved = np.zeros(self._starts[-1], dtype=bool)  # the other levels are set to 0
        self.solved[self._own] = self.solved[self._rest] = True
        self.rank = int(self.solved.sum())

    @property
    def rounding_error(self) -> float:
        """The relative error of one pass."""
        return self._schur.rounding_error if self._schur else EPS

    @property
    def is_large(self) -> bool:
        """Whether the other factors have so many levels that leverages cost many fits."""
        return self._schur is not None and self._schur.is_large

    @property
    def allows_leverages(self) -> bool:
        return self._schur is None or self._schur.is_invertible

    @property
    def connected_sets(self) -> int:
        """With two factors, how many sets of levels no row links. With more it is not counted."""
        two = len(self.counts) == 2 and self._others
        return sum(self.counts) - self.rank if two else 1

    def levels(self, factor: int) -> Array:
        return np.arange(self._starts[factor], self._starts[factor + 1])

    def _needed(self) -> tuple[int, list[int]]:
        """The largest factor, and the others but for those that a finer one already spans."""
        kept: list[int] = []
        for at in np.argsort(-np.array(self.counts), kind="stable").tolist():
            if not any(nested_levels(self.factors[k], self.factors[at]).all() for k in kept):
                kept.append(at)
        return kept[0], kept[1:]

    def solve(self, sums: Array, tolerance: Array | None = None) -> Array:
        """A solution of the normal equations, with these sums by level on the right."""
        own = slice(self._own[0], self._own[-1] + 1)
        solution = np.zeros(sums.shape)
        solution[own] = scale_rows(1 / self._totals, sums[own])
        if schur := self._schur:
            rest = schur.solve(sums[self._rest] - matmul(schur.means.T, sums[own]), tolerance)
            solution[self._rest] = rest
            solution[own] -= matmul(schur.means, rest)
        return solution

    def _tolerance(self, vectors: Array) -> Array | None:
        """Iterating stops at the rounding of the vectors, so at once if they hold no effects."""
        return INPUT * column_lengths(vectors) if self.is_large else None

    def fitted(self, vectors: Array) -> Array:
        """The projection on the effects, in one pass."""
        return self.indicators @ self.solve(self._transposed @ vectors, self._tolerance(vectors))

    def row_weights(self, combinations: Array) -> Array:
        """Those behind each column's combination of the levels' values."""
        return self.indicators @ self.solve(combinations)

    def coefficients(self, vector: Array) -> Array:
        """A value per level, refined once, as the normal equations square the condition."""
        values = self.solve(self.indicators.T @ vector)
        return values + self.solve(self.indicators.T @ (vector - self.indicators @ values))

    def remove(self, vectors: Array, overwrite: bool = False) -> Array:
        """What the effects leave. A further pass removes the rounding of the one before."""
        before = column_squares(vectors)
        left = vectors if overwrite else vectors.copy(order="K")
        self._subtract_fitted(left)
        cancelled = column_squares(left) < _MOSTLY_REMOVED * before
        if cancelled.any() or self.rounding_error > _SECOND_PASS:
            self._subtract_fitted(left)
        if self.rounding_error > _THIRD_PASS:
            self._subtract_fitted(left)
        return left

    def _subtract_fitted(self, vectors: Array) -> None:
        if vectors.ndim == 1 or not vectors.flags.f_contiguous or self.n < _LONG:
            vectors -= self.fitted(vectors)
            return
        # Sparse products read rows, and would copy a whole matrix that is stored by column.
        sums = np.array([self._transposed @ column for column in vectors.T])
        values = self.solve(sums.reshape(-1, len(self.solved)).T, self._tolerance(vectors))
        for column, own in zip(vectors.T, values.T, strict=True):
            column -= self.indicators @ own

    def determines(self, combinations: Any) -> Array:
        """Which rows of a sparse matrix over the levels have one value in every solution."""
        values = probe(len(self.solved), 1)[:, 0]
        null = values - self.coefficients(self.indicators @ values)
        return is_rounding(np.abs(combinations @ null), beside=1.0, rule=SOLVED)

    @cached_property
    def first_basis(self) -> Any:
        return indicators([self._first], [len(self._own)], np.sqrt(self.first_leverages))

    def _by_level(self, values: Any) -> Any:
        """The coefficients of all the indicators that give Z~ @ values. Sparse, if it can be."""
        assert self._schur is not None
        spread = sp.identity(len(self.solved), format="csc")
        of_largest = -matmul(self._schur.means, values)
        of_others = spread[:, self._rest] @ values
        if sp.issparse(of_largest):
            return (of_others + spread[:, self._own] @ of_largest).tocsr()
        by_level = np.ascontiguousarray(dense(of_others))
        by_level[self._own] = of_largest
        return by_level

    def _demeaned_times(self, values: Array) -> Array:
        return self.indicators @ self._by_level(values)

    def other_basis(self) -> Array:
        """An orthonormal basis of Z~, as a dense matrix."""
        count = len(self._rest)
        what = f"A dense basis of {count:,} fixed effects on {self.n:,} rows"
        require_memory(32.0 * self.n * count, what, "Use fewer rows or coarser levels.")
        if self._schur is None:
            return np.zeros((self.n, 0))
        if self.rounding_error > _SECOND_PASS:
            return thin_qr(self._demeaned_times(np.eye(count)))[0]
        return self._demeaned_times(cholesky(self._schur.inverse(), lower=True))

    def basis(self) -> Array:
        """An orthonormal basis of everything, for designs that hold n x n matrices anyway."""
        return np.hstack([dense(self.first_basis), self.other_basis()])

    @cached_property
    def alone(self) -> Array:
        """The rows that have a level of the largest factor to themselves."""
        return (np.bincount(self._first) == 1)[self._first]

    @cached_property
    def first_leverages(self) -> Array:
        return self.root**2 / self._totals[self._first]

    @cached_property
    def other_leverages(self) -> Array:
        """(z - mean)' S^- (z - mean) for each row, at a cost of levels times levels."""
        if self._schur is None:
            return np.zeros(self.n)
        if len(self._rest) <= _FEW_LEVELS and self.rounding_error > _SECOND_PASS:
            return row_squares(self.other_basis())  # which does not square the condition
        means, inverse = self._schur.means, self._schur.inverse()
        slots = np.full(len(self.solved), -1)
        slots[self._rest] = np.arange(len(self._rest))
        columns = [slots[self._starts[k] + self.factors[k]] for k in self._others]
        total = np.zeros(self.n)
        for a, b in itertools.product(columns, repeat=2):
            total += inverse[a, b] * (np.minimum(a, b) >= 0)
        runs = list(block_slices(len(inverse), len(self._own)))
        run_of_row = (self._first // runs[0].stop).astype(np.min_scalar_type(len(runs)))
        order = np.argsort(run_of_row, kind="stable")
        rows_by_run = np.split(order, np.cumsum(np.bincount(run_of_row))[:-1])
        for some, rows in tracked(zip(runs, rows_by_run, strict=True), "finding the leverages"):
            image = matmul(means[some], inverse)
            levels = self._first[rows] - some.start
            total[rows] += row_products(means[some], image)[levels]
            for slot in columns:
                total[rows] -= 2 * image[levels, slot[rows]] * (slot[rows] >= 0)
        return self.root**2 * total

    @cached_property
    def projection(self) -> tuple[Product, ...]:
        """The projection on the effects, as F F' and then the other factors' part, if any."""
        first = product(self.first_basis)
        if self._schur is None:
            return (first,)
        if len(self._rest) <= _FEW_LEVELS:
            return first, product(np.ascontiguousarray(self.other_basis()))
        inverse = self._schur.inverse()
        side = ThinFactor(self.indicators, self._by_level(sp.identity(len(inverse), format="csr")))
        return first, Product(side, side, 1.0, inverse, self.other_leverages)

    def split_by(self, clusters: Array) -> tuple[Any, Any]:
        """The columns of F that lie within one cluster, and those that cross clusters."""
        nested = nested_levels(self._first, clusters)
        if nested.all():
            return self.first_basis, sp.csr_matrix((self.n, 0))
        return self.first_basis[:, nested], self.first_basis[:, ~nested]
