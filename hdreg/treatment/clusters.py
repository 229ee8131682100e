"""The controls' directions when the noise is shared within clusters.

With Z the clusters' indicators and Pi the residual maker of the free terms, a random effect of
relative variance kappa gives the noise the precision Pi - Pi Z (I / kappa + Z'Pi Z)^-1 Z'Pi.
Only products with Pi are needed, so the free terms are never transformed, nor even formed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from hdreg.analysis.reml import Coordinates, MixedModel
from hdreg.linalg.free_columns import FreeColumns
from hdreg.memory import require_memory
from hdreg.numerics.blas import (
    Array,
    column_squares,
    eigen,
    mul,
    probe,
    row_squares,
    thin_qr,
    thin_svd,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import SPANNED
from hdreg.treatment.directions import Directions

_KAPPAS = (0.25, 1.0, 4.0, 16.0, 64.0)


class Clusters:
    """Z here is weighted, and its columns have length one."""

    def __init__(self, free: FreeColumns, codes: Array) -> None:
        self.free, self.codes = free, codes
        self.totals = np.bincount(codes, free.root**2)
        self.count = len(self.totals)
        self.sums = group_sums(codes, free.root / np.sqrt(self.totals)[codes])  # Z'

    def _explained(self, vectors: Array) -> Array:
        """Z'(I - Pi) Z @ vectors"""
        runs = (vectors[:, some] for some in block_slices(self.free.n, vectors.shape[1]))
        products = (run - self.sums @ self.free.project(self.sums.T @ run) for run in runs)
        return np.hstack([np.zeros((self.count, 0)), *products])

    @cached_property
    def are_free(self) -> bool:
        """Whether the free terms hold an effect for every cluster."""
        left = self.free.project(self.sums.T @ probe(self.count, 1))
        return bool(column_squares(left)[0] <= 1e-16 * self.count)

    @cached_property
    def overlap(self) -> tuple[Array, Array]:
        """The positive eigenvalues of Z'(I - Pi) Z, which has a low rank, and their vectors."""
        width = min(self.free.rank + 4, self.count)
        what = f"Relating {self.count:,} clusters to {self.free.rank:,} free columns"
        require_memory(48.0 * self.count * width, what, "Use fewer, larger clusters.")
        basis = np.eye(width)
        if width < self.count:
            basis = thin_qr(self._explained(probe(self.count, width)))[0]
        values, vectors = scipy.linalg.eigh(mul(basis.T, self._explained(basis)))
        return values[values > SPANNED], mul(basis, vectors[:, values > SPANNED])

    def row_scores(self, scores: Array, influence: Array, residuals: Array) -> Array:
        """Share out the scores of the clusters' means among their rows.

        A mean hides the shocks that its rows share with other clusters. So each row also gets its
        residual's deviation from the mean, times the weight that the estimate puts on the row.
        """
        deviations = residuals - self.sums.T @ (self.sums @ residuals)
        row_weights = self.sums.T @ (influence / np.sqrt(np.bincount(self.codes)))
        shares = self.free.root**2 / self.totals[self.codes]
        return shares * scores[self.codes] + row_weights * deviations

    def hold_constant(self, variable: Array) -> bool:
        """Whether a variable, in the user's units, is the same throughout each cluster."""
        one_each = np.empty(self.count)
        one_each[self.codes] = variable
        return bool(np.abs(variable - one_each[self.codes]).max() <= 1e-10 * np.ptp(variable))


@dataclass(frozen=True)
class _Means:
    """Takes rows to cluster means, less the means of the free terms."""

    clusters: Clusters
    scale: Array
    basis: Array

    def project(self, means: Array) -> Array:
        return means - mul(self.basis, mul(self.basis.T, means))

    def __call__(self, left: Array) -> Array:
        return self.project(self.scale[:, None] * (self.clusters.sums @ left))


def between(plain: Directions, clusters: Clusters) -> Directions:
    """One unit per cluster, which weighs the mean of its rows' weights."""
    scale = np.bincount(clusters.codes) ** -0.5
    means = _Means(clusters, scale, thin_qr(scale[:, None] * clusters.overlap[1])[0])
    vectors, lengths, _ = thin_svd(means(plain.vectors) * np.sqrt(plain.values))
    real = lengths**2 > 1e-20 * plain.values.max(initial=0.0)
    values, vectors = nonzero_eigenpairs(lengths[real] ** 2, vectors[:, real])
    duals = clusters.sums.T @ (scale[:, None] * vectors)
    count, slack = clusters.count - means.basis.shape[1], 1 - row_squares(means.basis)
    return Directions(values, vectors, duals, count, slack, None, means)


class _RandomEffect:
    """The precision of the noise at one kappa."""

    def __init__(self, clusters: Clusters, kappa: float) -> None:
        self._clusters = clusters
        variances = kappa * clusters.totals * clusters.free.n / clusters.totals.sum()
        self._shrink = (variances / (1 + variances))[:, None]
        overlap = clusters.overlap[1] * np.sqrt(clusters.overlap[0])
        self._update = self._shrink * overlap
        self._inner = np.eye(overlap.shape[1]) - mul(overlap.T, self._update)
        self.log_determinant = np.log1p(variances).sum() + np.linalg.slogdet(self._inner)[1]

    def solve(self, sums: Array) -> Array:
        """(I / kappa + Z'Pi Z)^-1 @ sums, by Woodbury's identity."""
        inside = np.linalg.solve(self._inner, mul(self._update.T, sums))
        return self._shrink * sums + mul(self._update, inside)

    def __call__(self, left: Array) -> Array:
        sums, free = self._clusters.sums, self._clusters.free
        return left - free.project(sums.T @ self.solve(sums @ left))


def _rotation(plain: Directions, sums: Array, effect: _RandomEffect) -> tuple[Array, Array]:
    """The eigenvalues under this precision, and their vectors in the plain coordinates."""
    if len(plain.values) == 0:
        return plain.values, np.zeros((0, 0))
    root = scipy.linalg.cholesky(np.eye(len(plain.values)) - mul(sums.T, effect.solve(sums)))
    spectrum = eigen(mul(root * plain.values, root.T), overwrite=True)
    values, vectors = nonzero_eigenpairs(*spectrum)
    return values, scipy.linalg.solve_triangular(root, vectors)


def _deviance(data: Coordinates, effect: _RandomEffect | None) -> float:
    determinant = effect.log_determinant if effect else 0.0
    return MixedModel(data).deviance + data.rows.shape[1] * determinant


def within(plain: Directions, clusters: Clusters, left: Array) -> Directions:
    """The directions under the one kappa that makes all the variables in `left` most likely."""
    plain = replace(plain, groups=clusters.codes)
    if clusters.are_free or clusters.count == len(left):
        return plain
    sums, best, least = clusters.sums @ plain.vectors, None, _deviance(plain.split(left)[0], None)
    for kappa in _KAPPAS:
        effect = _RandomEffect(clusters, kappa)
        (values, rotation), white = _rotation(plain, sums, effect), effect(left)
        along = mul(rotation.T, mul(plain.vectors.T, white))
        rest = (mul(left.T, white) - mul(along.T, along)) * (plain.count > len(values))
        deviance = _deviance(Coordinates.of(values, along, rest, plain.count), effect)
        if deviance >= least:
            break
        best, least = (effect, values, rotation), deviance
    if best is None:
        return plain
    effect, values, rotation = best
    vectors = mul(plain.vectors, rotation)
    return replace(plain, values=values, vectors=vectors, duals=effect(vectors), precision=effect)
