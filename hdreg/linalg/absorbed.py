"""Absorbed effects: the span of several factors' indicators, which are never formed densely.

Let D (n, levels) hold all the indicators, times the square roots of the weights. The largest
factor's normalized indicators F are an orthonormal basis already. With Z the other factors'
indicators and Z~ = Z - F F'Z, the projection on all of them is

    F F' + Z~ S^-1 Z~',    S = Z~'Z~,

and only S, whose order is the number of the other factors' levels, is ever solved with. Z keeps
just the levels that are not redundant. In names, *first* means the largest factor.
See docs/methods.md, "Absorbed effects".
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky

from hdreg.linalg.independent_levels import independent_levels
from hdreg.linalg.schur import Schur
from hdreg.linalg.squares import Product, ThinFactor, dense, matmul, product, row_products
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, DenseOrSparse, Floats, Integers, Mask, Positions
from hdreg.numerics.blas import (
    column_lengths,
    column_squares,
    probe,
    row_squares,
    scale_rows,
    thin_qr,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import index_type, nested_levels
from hdreg.numerics.rounding import EPS, INPUT, SOLVED, is_rounding
from hdreg.progress import tracked

_LONG = 10_000  # rows, from which a matrix that is stored by column is not copied
_FEW_LEVELS = 32  # up to this many, the other factors' basis is faster as a dense matrix
_MOSTLY_REMOVED = 1e-4  # a column that keeps less of its squared length is projected again
_SECOND_PASS, _THIRD_PASS = 1e-14, 1e-10  # each pass multiplies the error by `rounding_error`


def indicators(codes: Sequence[Integers], counts: Sequence[int], values: Floats) -> sp.csr_matrix:
    """The factors' indicators side by side, sparse (n, levels), with row i times values[i].

    `codes` holds each factor's codes (n,), and `counts` its number of levels.
    """
    starts = np.cumsum([0, *counts])
    stored = len(values) * len(codes)
    narrow = index_type(max(stored, starts[-1]))
    columns = np.empty((len(values), len(codes)), dtype=narrow)
    for column, levels, start in zip(columns.T, codes, starts, strict=False):
        np.add(levels, start, out=column, casting="unsafe")
    pointers = np.arange(0, stored + 1, len(codes), dtype=narrow)
    entries = (np.repeat(values, len(codes)), columns.ravel(), pointers)
    return sp.csr_matrix(entries, shape=(len(values), starts[-1]))


def indicators_among(
    fitted: Sequence[Integers], others: Sequence[Integers]
) -> tuple[sp.csr_matrix, Mask]:
    """Other rows' sparse indicators of the fitted rows' levels, and which rows have no new level.

    `fitted` and `others` each hold every factor's codes, in one numbering. The result has a row for
    each other row, and a column for each level that a fitted row has. A level that they lack adds
    only a 0.
    """
    positions, counts = [], []
    is_known = np.empty((len(others[0]), len(others)), dtype=bool)
    seen = np.ones(len(others[0]), dtype=bool)
    for known, codes, has_level in zip(fitted, others, is_known.T, strict=True):
        present = np.bincount(known, minlength=codes.max(initial=0) + 1) > 0
        places = np.maximum(np.cumsum(present) - 1, 0)
        positions.append(places.astype(index_type(len(places)))[codes])
        counts.append(int(present.sum()))
        has_level[:] = present[codes]
        seen &= has_level
    matrix = indicators(positions, counts, np.ones(len(seen)))
    matrix.data[~is_known.ravel()] = 0.0
    return matrix, seen


class AbsorbedEffects:
    """The weighted least-squares projection on the indicators of one or more factors.

    `factors` holds each factor's codes 0, 1, ..., every one of them in use. Vectors carry the
    square roots of the weights. Levels are numbered factor after factor. `solved` marks a largest
    independent set of them, of size `rank`, and the others are given the value 0.
    """

    def __init__(self, factors: Sequence[Integers], weights: Floats | None = None) -> None:
        self.factors: list[Array] = list(factors)
        self.n = len(factors[0])
        self.counts = [int(codes.max()) + 1 for codes in factors]
        self.root = np.ones(self.n) if weights is None else np.sqrt(weights)
        self._starts = np.cumsum([0, *self.counts])
        self.largest, self._others = self._needed()
        self._largest_codes = self.factors[self.largest]
        self._largest_levels = self.levels(self.largest)
        no_levels = self._largest_levels[:0]
        self._other_levels = np.concatenate([no_levels, *map(self.levels, self._others)])
        self.indicators = indicators(self.factors, self.counts, self.root)
        self._transposed = self.indicators.T
        self._totals = np.bincount(self._largest_codes, self.root**2)  # each level's weight
        self._schur: Schur | None = None
        if others := [self.factors[k] for k in self._others]:
            kept = independent_levels(self._largest_codes, others)
            self._other_levels = self._other_levels[kept]
            self._schur = Schur(self._largest_codes, others, self.root**2, kept)
            if not self.is_large:
                self._schur.inverse()  # which finds the rounding_error, and refuses too much of it
        self.solved = np.zeros(self._starts[-1], dtype=bool)  # the other levels are set to 0
        self.solved[self._largest_levels] = self.solved[self._other_levels] = True
        self.rank = int(self.solved.sum())

    @property
    def rounding_error(self) -> float:
        """The relative rounding error of projecting on the effects once.

        For a large S it may rise later, when S is first inverted.
        """
        return self._schur.rounding_error if self._schur else EPS

    @property
    def is_large(self) -> bool:
        """Whether S has over `schur.LARGE_FROM` levels, so that leverages cost many fits."""
        return self._schur is not None and self._schur.is_large

    @property
    def allows_leverages(self) -> bool:
        """Whether S is small enough to be inverted, as leverages need."""
        return self._schur is None or self._schur.is_invertible

    @property
    def connected_sets(self) -> int:
        """The number of sets of levels that no row links to each other, for two crossed factors.

        Each set makes one level redundant. For any other factors it is not counted, and is given as
        1.
        """
        if len(self.counts) == 2 and self._others:
            return sum(self.counts) - self.rank
        return 1

    def levels(self, factor: int) -> Positions:
        """The positions of one factor's levels among all the levels."""
        return np.arange(self._starts[factor], self._starts[factor + 1])

    def _needed(self) -> tuple[int, list[int]]:
        """The index of the factor with the most levels, and those of the others that are needed.

        A factor is not needed if a finer one is nested in it, and so already spans its indicators.
        """
        kept: list[int] = []
        largest_first = np.argsort(-np.array(self.counts), kind="stable").tolist()
        for factor in largest_first:
            codes = self.factors[factor]
            if not any(nested_levels(self.factors[finer], codes).all() for finer in kept):
                kept.append(factor)
        return kept[0], kept[1:]

    def solve(self, sums: Floats, tolerance: Floats | None = None) -> Floats:
        """A solution b of the normal equations D'D b = sums, with a row for each level.

        The largest factor's block of D'D is diagonal, so it is eliminated, which leaves a system in
        S. `tolerance` is the error that each column's fitted values may keep, if that is solved by
        iterating. The levels that are not `solved` get 0.
        """
        largest = slice(self._largest_levels[0], self._largest_levels[-1] + 1)
        solution = np.zeros(sums.shape)
        solution[largest] = scale_rows(1 / self._totals, sums[largest])
        if schur := self._schur:
            demeaned_sums = sums[self._other_levels] - matmul(schur.means.T, sums[largest])
            of_others = schur.solve(demeaned_sums, tolerance)
            solution[self._other_levels] = of_others
            solution[largest] -= matmul(schur.means, of_others)
        return solution

    def _tolerance(self, vectors: Floats) -> Floats | None:
        """The error to allow in each column's fitted values, or None if nothing is iterated.

        Iterating stops at the rounding of the vectors, so at once if they hold no effects.
        """
        if not self.is_large:
            return None
        return INPUT * column_lengths(vectors)

    def fitted(self, vectors: Floats) -> Floats:
        """The projection D (D'D)^- D' @ vectors on the effects, in one pass and not refined."""
        return self.indicators @ self.solve(self._transposed @ vectors, self._tolerance(vectors))

    def row_weights(self, combinations: Floats) -> Floats:
        """The row weights D (D'D)^- C (n, k) of the combinations C (levels, k) of the effects.

        They are those of a fit on the effects alone, with 0 for the levels that are not `solved`.
        """
        return self.indicators @ self.solve(combinations)

    def coefficients(self, vector: Floats) -> Floats:
        """The least-squares value of each level, for a weighted vector or each column of a matrix.

        They are refined once on the residual, as the normal equations square the condition.
        """
        values = self.solve(self.indicators.T @ vector)
        return values + self.solve(self.indicators.T @ (vector - self.indicators @ values))

    def remove(self, vectors: Floats, overwrite: bool = False) -> Floats:
        """The residuals of a weighted vector or matrix on the effects, in place if `overwrite`.

        A further pass removes the rounding of the one before, where most of a column has cancelled
        or S is ill-conditioned.
        """
        before = column_squares(vectors)
        partialled = vectors if overwrite else vectors.copy(order="K")
        self._subtract_fitted(partialled)
        cancelled = column_squares(partialled) < _MOSTLY_REMOVED * before
        if cancelled.any() or self.rounding_error > _SECOND_PASS:
            self._subtract_fitted(partialled)
        if self.rounding_error > _THIRD_PASS:
            self._subtract_fitted(partialled)
        return partialled

    def _subtract_fitted(self, vectors: Floats) -> None:
        """Subtract from the vectors their projection on the effects, in place and in one pass."""
        if vectors.ndim == 1 or not vectors.flags.f_contiguous or self.n < _LONG:
            vectors -= self.fitted(vectors)
            return
        # Sparse products read rows, and would copy a whole matrix that is stored by column.
        sums = np.array([self._transposed @ column for column in vectors.T])
        values = self.solve(sums.reshape(-1, len(self.solved)).T, self._tolerance(vectors))
        for column, by_level in zip(vectors.T, values.T, strict=True):
            column -= self.indicators @ by_level

    def determines(self, combinations: sp.spmatrix) -> Mask:
        """Whether each row of the sparse `combinations` (k, levels) of the effects is estimable.

        It is if it has one value in every solution, and so is orthogonal to the null space of D.
        Random values less their own refit are a random vector in that space, which tests all of it
        at once.
        """
        values = probe(len(self.solved), 1)[:, 0]
        null = values - self.coefficients(self.indicators @ values)
        return is_rounding(np.abs(combinations @ null), beside=1.0, rule=SOLVED)

    @cached_property
    def first_basis(self) -> sp.csr_matrix:
        """The largest factor's orthonormal indicators F, sparse (n, its levels)."""
        entries = np.sqrt(self.first_leverages)
        return indicators([self._largest_codes], [len(self._largest_levels)], entries)

    def _by_level(self, values: DenseOrSparse) -> DenseOrSparse:
        """The coefficients b (levels, k) with D b = Z~ @ values, sparse if they can be.

        As Z~ is Z less its means, b holds `values` at Z's levels and -means @ values at the largest
        factor's.
        """
        assert self._schur is not None
        spread = sp.identity(len(self.solved), format="csc")
        of_largest = -matmul(self._schur.means, values)
        of_others = spread[:, self._other_levels] @ values
        if sp.issparse(of_largest):
            return (of_others + spread[:, self._largest_levels] @ of_largest).tocsr()
        by_level = np.ascontiguousarray(dense(of_others))
        by_level[self._largest_levels] = of_largest
        return by_level

    def _demeaned_times(self, values: Floats) -> Floats:
        """The product Z~ @ values (n, k), without forming Z~."""
        return self.indicators @ self._by_level(values)

    def other_basis(self) -> Floats:
        """A dense orthonormal basis of Z~, with n rows.

        It is Z~ L for L L' = S^-1, or comes from a QR of Z~ if S is too ill-conditioned for that.
        """
        count = len(self._other_levels)
        what = f"A dense basis of {count:,} fixed effects on {self.n:,} rows"
        copies = 2 if self.rounding_error > _SECOND_PASS else 1  # a QR makes another
        cells = count * (copies * self.n + 2 * len(self.solved) + 2 * count)
        require_memory(8.0 * cells, what, "Use fewer rows or coarser levels.")
        if self._schur is None:
            return np.zeros((self.n, 0))
        if self.rounding_error > _SECOND_PASS:
            return thin_qr(self._demeaned_times(np.eye(count)))[0]
        return self._demeaned_times(cholesky(self._schur.inverse(), lower=True))

    def basis(self) -> Floats:
        """A dense orthonormal basis (n, rank) of the effects, for designs that are wide anyway."""
        return np.hstack([dense(self.first_basis), self.other_basis()])

    @cached_property
    def alone(self) -> Mask:
        """Whether each row has a level of the largest factor to itself."""
        return (np.bincount(self._largest_codes) == 1)[self._largest_codes]

    @cached_property
    def first_leverages(self) -> Floats:
        """Each row's leverage (n,) on the largest factor: its share of its level's total weight."""
        return self.root**2 / self._totals[self._largest_codes]

    @cached_property
    def other_leverages(self) -> Floats:
        """Each row's leverage (n,) on the other factors: the diagonal of Z~ S^-1 Z~'.

        For a row of weight w, with the indicators z and their mean u within its level of the
        largest factor, that is w (z - u)'S^-1 (z - u). It is summed as z'S^-1 z + u'S^-1 u - 2
        u'S^-1 z, since z has one entry for each factor and a level's rows share u.
        """
        if self._schur is None:
            return np.zeros(self.n)
        if len(self._other_levels) <= _FEW_LEVELS and self.rounding_error > _SECOND_PASS:
            return row_squares(self.other_basis())  # which does not square the condition
        means, inverse = self._schur.means, self._schur.inverse()
        slots = np.full(len(self.solved), -1)  # each level's row in S; -1 if it has none
        slots[self._other_levels] = np.arange(len(self._other_levels))
        columns = [slots[self._starts[k] + self.factors[k]] for k in self._others]
        total = np.zeros(self.n)
        for a, b in itertools.product(columns, repeat=2):  # z'S^-1 z
            total += inverse[a, b] * (np.minimum(a, b) >= 0)
        # The terms in the means go by runs of the largest factor's levels, to bound the memory.
        runs = list(block_slices(len(inverse), len(self._largest_levels)))
        run_of_row = (self._largest_codes // runs[0].stop).astype(np.min_scalar_type(len(runs)))
        order = np.argsort(run_of_row, kind="stable")
        rows_by_run = np.split(order, np.cumsum(np.bincount(run_of_row))[:-1])
        for run, rows in tracked(zip(runs, rows_by_run, strict=True), "finding the leverages"):
            image = matmul(means[run], inverse)
            levels = self._largest_codes[rows] - run.start
            total[rows] += row_products(means[run], image)[levels]
            for slot in columns:
                total[rows] -= 2 * image[levels, slot[rows]] * (slot[rows] >= 0)
        return self.root**2 * total

    @cached_property
    def projection(self) -> tuple[Product, ...]:
        """The terms F F' and Z~ S^-1 Z~' of the projection on the effects, in factors.

        The second is left out if there are no other factors.
        """
        first = product(self.first_basis)
        if self._schur is None:
            return (first,)
        if len(self._other_levels) <= _FEW_LEVELS:
            return first, product(np.ascontiguousarray(self.other_basis()))
        inverse = self._schur.inverse()
        side = ThinFactor(self.indicators, self._by_level(sp.identity(len(inverse), format="csr")))
        return first, Product(side, side, 1.0, inverse, self.other_leverages)

    def split_by(self, clusters: Integers) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """The columns of F whose levels lie within one cluster, and those that cross clusters."""
        nested = nested_levels(self._largest_codes, clusters)
        if nested.all():
            return self.first_basis, sp.csr_matrix((self.n, 0))
        return self.first_basis[:, nested], self.first_basis[:, ~nested]
