"""HC2, HC3, CR2 and CR3: sum over groups g of (a_g' S_g (R y)_g)^2, with rows as groups for HC.

Within a group, each direction is one of three kinds. Those with an ordinary residual use
N + ridge P. Those that the design fits exactly use P, which is the limit of a vanishing ridge.
Those that T alone fits, such as the group's own fixed effect, say nothing about the noise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from hdreg.errors import IdentificationError
from hdreg.inference.forms import Scores
from hdreg.linalg.blas import Array, column_squares, mul, row_squares, thin_svd
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL, Symmetric, inner
from hdreg.linalg.storage import block_slices

_WORST_CONDITION = 1e13


@dataclass(frozen=True)
class _Batch:
    """Groups of one size, stacked. Their adjusted residuals are on_null N y + on_range P y."""

    rows: Array
    basis: Array | None
    on_null: Array
    on_range: Array
    blind: Array  # projects on the directions that T alone fits

    def pull_back(self, matrices: Array, weights: Array) -> Array:
        """matrices' @ weights within each group."""
        local = weights[self.rows]
        if self.basis is not None:
            return self.basis @ (_transpose(matrices) @ (_transpose(self.basis) @ local))
        return matrices * local if self.rows.shape[1] == 1 else _transpose(matrices) @ local


def _transpose(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _rebuild(vectors: Array, values: Array) -> Array:
    return (vectors * values[:, None, :]) @ _transpose(vectors)


def _rows_by_group_size(codes: Array, width: int) -> Iterator[Array]:
    """Batches small enough to hold `width` numbers for each of their rows."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from (rows[some] for some in block_slices(size * width, len(rows)))


def _split(maker: Symmetric, rows: Array, basis: Array | None, zero: float) -> tuple[Array, Array]:
    """The blocks of a residual maker, and the projections on their null spaces."""
    if rows.shape[1] == 1 and basis is None:
        values, vectors = maker.diagonal[rows], np.ones((len(rows), 1, 1))
    else:
        values, vectors = np.linalg.eigh(maker.blocks(rows, basis))
        group, which = np.nonzero((values < NEARLY_NULL) & (values != 0))
        local = vectors[group, :, which]
        directions = np.zeros((len(maker.diagonal), len(group)))
        directions[rows[group], np.arange(len(group))[:, None]] = (
            local if basis is None else np.einsum("gsk,gk->gs", basis[group], local)
        )
        values[group, which] = column_squares(maker.dot(directions))
    null = values <= zero**2
    return _rebuild(vectors, np.where(null, 0.0, values)), _rebuild(vectors, 1.0 * null)


def _batch(design: Factorization, rows: Array, jackknife: bool) -> _Batch:
    basis, ridge = design.N.local_basis(rows), design.ridge
    null_block, exact = _split(design.N, rows, basis, design.zero)
    ordinary = np.eye(exact.shape[1]) - exact
    blind, by_range = np.zeros_like(exact), np.zeros_like(exact)
    if exact.any():
        blind = _split(design.beyond_free, rows, basis, 1e-12)[1]
        exact = exact - blind
        exact[np.einsum("gii->g", exact) < 0.5] = 0.0
    if not (ridge or exact.any()):
        adjust = _adjustment(null_block, blind, jackknife)
        return _Batch(rows, basis, adjust @ ordinary, by_range, blind)
    range_block = design.P.blocks(rows, basis)
    size = np.einsum("gij,gij->g", exact, range_block)
    balance = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
    # The same ridge for both kinds, unless it is so small that the limit is more accurate.
    weight = np.maximum(ridge, 1e-4 * balance) if ridge else balance
    by_range = ridge * ordinary + weight[:, None, None] * exact
    if jackknife:
        adjust = _adjustment(null_block + by_range @ range_block, blind, jackknife)
        return _Batch(rows, basis, adjust @ ordinary, adjust @ by_range, blind)

    def root(g: int) -> Array:
        spread = np.zeros((design.n, exact.shape[1]))
        spread[rows[g]] = np.eye(rows.shape[1]) if basis is None else basis[g]
        ranged = design.P.dot(mul(spread, by_range[g]))
        return ranged + design.N.dot(mul(spread, ordinary[g])) if ridge else ranged

    squared = by_range @ design.P.squared.blocks(rows, basis) @ by_range
    if ridge:
        adjust = _adjustment(null_block + squared, blind, jackknife, root)
        return _Batch(rows, basis, adjust @ ordinary, adjust @ by_range, blind)
    # Without a ridge the two kinds do not interact, and apart neither spoils the other's digits.
    on_null = _adjustment(null_block, blind + exact, jackknife) @ ordinary
    on_range = exact @ _adjustment(squared, blind + ordinary, jackknife, root) @ by_range
    return _Batch(rows, basis, on_null, on_range, blind)


def _adjustment(
    system: Array, unused: Array, jackknife: bool, root: Callable[[int], Array] | None = None
) -> Array:
    """The inverse of each block for the jackknife, and its inverse square root otherwise.

    A block is zero on the directions that `unused` projects on. `root(g)` is an F with F'F equal
    to block g: it has only the square root of the block's condition number.
    """
    level = np.abs(system).max(axis=(1, 2), keepdims=True)
    system = system + unused * np.where(level > 0, level, 1.0)
    if system.shape[1] == 1:
        return 1 / system if jackknife else system**-0.5
    left, values, right = np.linalg.svd(system, hermitian=not jackknife)
    doubtful = values[:, -1] * _WORST_CONDITION <= values[:, 0]
    values = values if jackknife else np.sqrt(values)
    if root is not None:
        for g in np.flatnonzero(doubtful).tolist():
            _, values[g], right[g] = thin_svd(np.vstack([root(g), values[g, 0] * unused[g]]))
            left[g], doubtful[g] = right[g].T, values[g, -1] * _WORST_CONDITION <= values[g, 0]
    if doubtful.any():
        way_out = "a small ridge" if jackknife else "cov_type='CR3' or a small ridge"
        raise IdentificationError(
            "A cluster's rows are too close to dependent for an accurate cluster-robust "
            f"variance. Look for rows that nearly repeat, or use {way_out}."
        )
    return (_transpose(right) / values[:, None, :]) @ _transpose(left)


class Sandwich:
    """`jackknife` selects HC3 and CR3; `codes` numbers the clusters, and None means rows."""

    def __init__(
        self, design: Factorization, left: Array, jackknife: bool, codes: Array | None
    ) -> None:
        self._design, n = design, design.n
        self._null_y, self._range_y = design.N.dot(left), design.P.dot(left)
        self._groups = None if codes is None else sp.csr_matrix((np.ones(n), (codes, np.arange(n))))
        every_group = _rows_by_group_size(
            np.arange(n) if codes is None else codes, design.m + design.rank
        )
        self._batches = [_batch(design, rows, jackknife) for rows in every_group]

    def _score_weights(self, weights: Array) -> tuple[Array, Array, Array]:
        """A column per estimate of its weights on N y and P y, and whether it has a variance."""
        columns = weights.T
        on_null, on_range = np.zeros(columns.shape, order="F"), np.zeros(columns.shape, order="F")
        unseen = np.zeros(len(weights))
        for batch in self._batches:
            on_null[batch.rows] = batch.pull_back(batch.on_null, columns)
            if batch.on_range.any():
                on_range[batch.rows] = batch.pull_back(batch.on_range, columns)
            if batch.blind.any():
                unseen += (batch.pull_back(batch.blind, columns) ** 2).sum(axis=(0, 1))
        # Rounding must not bring P, which is costly to square, into an estimate that needs none.
        on_range[:, self._is_negligible(on_range, on_null)] = 0.0
        return on_null, on_range, unseen <= 1e-14 * row_squares(weights)

    def _is_negligible(self, on_range: Array, on_null: Array) -> Array:
        ranged = self._design.P.diagonal**2 @ on_range**2 if on_range.any() else 0.0
        return ranged <= 1e-26 * (self._design.N.diagonal @ on_null**2)

    def _scores(self, weights: Array) -> Array:
        on_null, on_range, defined = self._score_weights(weights)
        scores = on_null * self._null_y[:, None] + on_range * self._range_y[:, None]
        scores = scores if self._groups is None else self._groups @ scores
        return np.where(defined, scores, np.nan)

    def _forms(self, weights: Array) -> list[Scores | None]:
        on_null, on_range, defined = self._score_weights(weights)
        N, P = self._design.N, self._design.P
        return [
            Scores(N, P, on_null[:, k], on_range[:, k], self._groups) if defined[k] else None
            for k in range(len(weights))
        ]

    def matrix(self, weights: Array) -> Array:
        scores = self._scores(weights)
        return mul(scores.T, scores)

    def variances(self, weights: Array) -> Array:
        return column_squares(self._scores(weights))

    def degrees_of_freedom(self, weights: Array) -> Array:
        """Bell and McCaffrey's: Satterthwaite's rule under equal, independent errors."""
        forms = self._forms(weights)
        return np.array([form.degrees_of_freedom() if form else np.nan for form in forms])

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        """Pustejovsky and Tipton's approximate Hotelling test: match a Wishart's total variance."""
        rank = len(weights)
        forms = [form for form in self._forms(weights) if form]
        mean = np.array([[a.covariance(b).trace() for b in forms] for a in forms])
        whitened = solve_triangular(cholesky(mean, lower=True), weights, lower=True)
        forms = [form for form in self._forms(whitened) if form]
        own = [form.covariance(form) for form in forms]
        total = 0.0
        for s in range(rank):
            for t in range(s + 1):
                cross = forms[s].covariance(forms[t])
                total += (1 + (s != t)) * (inner(cross, cross.T) + inner(own[s], own[t]))
        eta = rank * (rank + 1) / total
        return eta - rank + 1, (eta - rank + 1) / eta
