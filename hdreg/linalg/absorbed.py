"""Absorbed effects: the span of several factors' indicators, which are never formed densely.

The largest factor's normalized indicators F are an orthonormal basis already. With Z the other
factors' indicators and Z~ = Z - F F'Z, the projection on all of them is

    F F' + Z~ S^- Z~',    S = Z~'Z~,

and only S, whose order is the number of the other factors' levels, is ever factorized.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from hdreg.errors import IdentificationError, SizeError
from hdreg.linalg.squares import Product, ThinFactor, dense, matmul, product
from hdreg.memory import require_memory
from hdreg.numerics.blas import Array, column_squares, mirror, mul, probe, scale_rows, thin_qr
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import nested_levels
from hdreg.numerics.rounding import EPS, SOLVED, SPANNED, is_rounding

MOST_LEVELS = 10_000  # of all factors but the largest: the time grows with the cube of this
_LONG = 10_000  # rows
_FEW_LEVELS = 32  # up to this many, the other factors' basis is faster as a dense matrix
_MOSTLY_REMOVED = 1e-4  # a column that keeps less of its squared length is projected again
_SECOND_PASS, _THIRD_PASS = 1e-14, 1e-10  # each pass multiplies the error by `noise`


def indicators(codes: Sequence[Array], counts: Sequence[int], values: Array) -> Any:
    """Rows x the factors' levels side by side, holding each row's value at each of its levels."""
    starts = np.cumsum([0, *counts])
    columns = np.column_stack([level + start for level, start in zip(codes, starts, strict=False)])
    pointers = np.arange(len(values) + 1) * len(codes)
    entries = (np.repeat(values, len(codes)), columns.ravel(), pointers)
    return sp.csr_matrix(entries, shape=(len(values), starts[-1]))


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
        self._require_room()
        self.indicators = indicators(self.factors, self.counts, self.root)
        self._transposed = self.indicators.T
        self._totals = np.bincount(self._first, self.root**2)
        self._means = sp.csr_matrix((len(self._own), 0))
        self._inverse = np.zeros((0, 0))
        self.solved = np.zeros(self._starts[-1], dtype=bool)  # the other levels are set to 0
        self.solved[self._own], self.noise = True, EPS
        if self._others:
            self._factorize(weights is not None)
        self.rank = int(self.solved.sum())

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

    def _require_room(self) -> None:
        count = len(self._rest)
        if count > MOST_LEVELS:
            raise SizeError(
                f"The fixed effects other than the largest have {count:,} levels together, and "
                f"the limit is {MOST_LEVELS:,}: exact leverages need a matrix of that order. "
                "Use coarser levels, or absorb the factors' interaction, which is a single factor."
            )
        what = f"Absorbing {count:,} levels beside the largest factor"
        require_memory(24.0 * count**2, what, "Use coarser levels.")

    def _schur(self, weights: Array) -> tuple[Array, Any]:
        """S, and the weighted means of Z within the levels of the largest factor."""
        codes, counts = zip(*((self.factors[k], self.counts[k]) for k in self._others), strict=True)
        Z = indicators(codes, counts, np.ones(self.n))
        sums = indicators([self._first], [len(self._own)], weights).T.tocsr() @ Z
        means = sp.diags(1 / np.bincount(self._first, weights), format="csr") @ sums
        if means.nnz > 0.1 * np.prod(means.shape):
            schur = -mul(sums.toarray().T, means.toarray())
        else:
            schur = -(sums.T @ means).toarray(order="F")
        if len(codes) > 1:
            schur += (Z.T @ indicators(codes, counts, weights)).toarray()
        # A factor's indicators sum to a constant, which gives the diagonal without cancellation.
        np.fill_diagonal(schur, 0.0)
        for start, count in zip(np.cumsum([0, *counts]), counts, strict=False):
            block = schur[start : start + count, start : start + count]
            np.fill_diagonal(block, -block.sum(axis=0))
        return schur, means

    def _unpinned(self) -> Array:
        """All levels but each factor's first in every set that the largest factor connects."""
        from scipy.sparse.csgraph import connected_components

        masks = []
        for k in self._others:
            count = self.counts[k]
            example = np.zeros(len(self._own), dtype=np.intp)
            example[self._first] = self.factors[k]
            links = (np.ones(self.n), (example[self._first], self.factors[k]))
            sets = connected_components(sp.csr_matrix(links, (count, count)), directed=False)[1]
            masks.append(np.ones(count, dtype=bool))
            masks[-1][np.unique(sets, return_index=True)[1]] = False
        return np.flatnonzero(np.concatenate(masks))

    def _factorize(self, weighted: bool) -> None:
        schur, self._means = self._schur(self.root**2)
        kept = self._unpinned()
        if len(self._others) > 1:  # a graph no longer tells the rank; weights do not change it
            plain = (self._schur(np.ones(self.n))[0] if weighted else schur)[np.ix_(kept, kept)]
            sizes = np.concatenate([np.bincount(self.factors[k]) for k in self._others])[kept]
            plain /= np.sqrt(sizes)
            plain /= np.sqrt(sizes)[:, None]
            _, pivots, rank, _ = lapack.dpstrf(plain.T, tol=SPANNED, overwrite_a=True)
            kept = np.sort(kept[pivots[:rank] - 1])
        own = schur.diagonal()[kept]
        schur = schur[np.ix_(kept, kept)]
        factor, failed = lapack.dpotrf(schur.T, lower=1, overwrite_a=True)
        inverse = factor if failed else mirror(lapack.dpotri(factor, lower=1, overwrite_c=True)[0])
        self.noise = EPS * float(np.max(own * inverse.diagonal()))
        if failed or self.noise > SOLVED:
            raise IdentificationError(
                "The fixed effects are connected only by rows of next to no weight, so they "
                "cannot be told apart accurately. Drop those rows, or trim the weights."
            )
        self._rest, self._means, self._inverse = self._rest[kept], self._means[:, kept], inverse.T
        self.solved[self._rest] = True

    @cached_property
    def _fast_means(self) -> Any:
        crowded = self._means.nnz > 0.1 * np.prod(self._means.shape)
        return self._means.toarray() if crowded else self._means

    def solve(self, sums: Array) -> Array:
        """A solution of the normal equations, with these sums by level on the right."""
        own = slice(self._own[0], self._own[-1] + 1)
        means = self._fast_means
        solution = np.zeros(sums.shape)
        rest = mul(self._inverse, sums[self._rest] - matmul(means.T, sums[own]))
        solution[self._rest] = rest
        solution[own] = scale_rows(1 / self._totals, sums[own]) - matmul(means, rest)
        return solution

    def fitted(self, vectors: Array) -> Array:
        """The projection on the effects, in one pass."""
        return self.indicators @ self.solve(self._transposed @ vectors)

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
        if cancelled.any() or self.noise > _SECOND_PASS:
            self._subtract_fitted(left)
        if self.noise > _THIRD_PASS:
            self._subtract_fitted(left)
        return left

    def _subtract_fitted(self, vectors: Array) -> None:
        if vectors.ndim == 1 or not vectors.flags.f_contiguous or self.n < _LONG:
            vectors -= self.fitted(vectors)
            return
        # Sparse products read rows, and would copy a whole matrix that is stored by column.
        sums = np.array([self._transposed @ column for column in vectors.T])
        values = self.solve(sums.reshape(-1, len(self.solved)).T)
        for column, own in zip(vectors.T, values.T, strict=True):
            column -= self.indicators @ own

    def determines(self, combinations: Any) -> Array:
        """Which rows of a sparse matrix over the levels have one value in every solution."""
        values = probe(len(self.solved), 1)[:, 0]
        null = values - self.coefficients(self.indicators @ values)
        return is_rounding(np.abs(combinations @ null), beside=1.0, rule=SOLVED)

    @cached_property
    def first_basis(self) -> Any:
        values = self.root / np.sqrt(self._totals)[self._first]
        return indicators([self._first], [len(self._own)], values)

    @cached_property
    def _demeaned(self) -> ThinFactor:
        """Z~, as the indicators times a sparse matrix."""
        mix = sp.vstack([-self._means, sp.identity(len(self._rest))], format="csr")
        return ThinFactor(self.indicators[:, np.append(self._own, self._rest)], mix)

    def other_basis(self) -> Array:
        """An orthonormal basis of Z~, as a dense matrix."""
        what = f"A dense basis of {len(self._rest):,} fixed effects on {self.n:,} rows"
        require_memory(32.0 * self.n * len(self._rest), what, "Use fewer rows or coarser levels.")
        return thin_qr(self._demeaned.dot(np.eye(len(self._rest))))[0]

    def basis(self) -> Array:
        """An orthonormal basis of everything, for designs that hold n x n matrices anyway."""
        return np.hstack([dense(self.first_basis), self.other_basis()])

    def _other_leverages(self) -> Array:
        """(z - mean)' S^- (z - mean) for each row, at a cost of levels times levels."""
        Z, means = self.indicators[:, self._rest], self._means
        inverse = self._inverse
        row = np.repeat(np.arange(self.n), np.diff(Z.indptr))
        cross = np.zeros(Z.nnz)
        shared = np.zeros(len(self._own))
        order = np.argsort(self._first[row], kind="stable")
        levels = self._first[row[order]]
        for some in block_slices(len(inverse), len(self._own)):
            image = means[some] @ inverse
            shared[some] = np.asarray(means[some].multiply(image).sum(axis=1)).ravel()
            entries = order[slice(*np.searchsorted(levels, [some.start, some.stop]))]
            cross[entries] = image[self._first[row[entries]] - some.start, Z.indices[entries]]
        own = inverse[Z.indices, Z.indices]
        for gap in range(1, len(self._others)):
            pairs = np.flatnonzero(row[gap:] == row[:-gap])
            own[pairs] += 2 * inverse[Z.indices[pairs], Z.indices[pairs + gap]]
        return self.root**2 * (np.bincount(row, own - 2 * cross, self.n) + shared[self._first])

    @cached_property
    def projection(self) -> tuple[Product, ...]:
        """The projection on the effects, as F F' and then the other factors' part, if any."""
        first = product(self.first_basis)
        if len(self._rest) == 0:
            return (first,)
        if len(self._rest) <= _FEW_LEVELS:
            return first, product(np.ascontiguousarray(self.other_basis()))
        side = self._demeaned
        return first, Product(side, side, 1.0, self._inverse, self._other_leverages())

    def split_by(self, clusters: Array) -> tuple[Any, Any]:
        """The columns of F that lie within one cluster, and those that cross clusters."""
        nested = nested_levels(self._first, clusters)
        return self.first_basis[:, nested], self.first_basis[:, ~nested]
