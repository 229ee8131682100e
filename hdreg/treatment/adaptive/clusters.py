"""Step 1: the controls' directions when the noise is shared within clusters.

If the treatment is constant within clusters, each is replaced by its means. Otherwise each gets a
random effect, whose variance is kappa times that of a row's own noise, unless the free terms
already give each a fixed one.

Z (n, G) holds the G clusters' weighted indicators, each at length one, and Pi is the residual maker
of the free terms. Only products with Pi are needed, so the free terms are never transformed, nor
even formed. See docs/methods.md, "The adaptive effect".
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hdreg.linalg.free_columns import FreeColumns
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import eigen, less_projection, mul, probe, row_squares, thin_qr, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums, is_constant_within
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions
from hdreg.treatment.reml import Coordinates, MixedModel

_KAPPAS = (0.25, 1.0, 4.0, 16.0, 64.0)
_SPARE_PROBES = 4  # beyond a matrix's rank, so that random vectors are sure to find its range


class ClusterIndicators:
    """The clusters' indicators Z (n, G), weighted and at length one, so that Z'Z = I."""

    def __init__(self, free: FreeColumns, codes: Integers) -> None:
        self.free = free
        self.codes = codes
        self.total_weights = np.bincount(codes, free.root**2)  # (G,)
        self.count = len(self.total_weights)
        entries = free.root / np.sqrt(self.total_weights)[codes]
        self.transposed = group_sums(codes, entries)  # Z', sparse

    @cached_property
    def overlap(self) -> tuple[Floats, Floats]:
        """The positive eigenvalues (p,) of Z'(I - Pi) Z, and their vectors (G, p).

        That matrix is the overlap of the clusters with the free terms, and its vectors span the
        free terms' sums by cluster. Its rank p is at most theirs, so a few more random vectors than
        that find its range, and it is decomposed only there.
        """
        width = min(self.free.rank + _SPARE_PROBES, self.count)
        what = f"Relating {self.count:,} clusters to {self.free.rank:,} unpenalized columns"
        require_memory(48.0 * self.count * width, what, "Use fewer, larger clusters.")
        basis = np.eye(width)
        if width < self.count:
            basis = thin_qr(self._times_overlap(probe(self.count, width)))[0]
        values, vectors = scipy.linalg.eigh(mul(basis.T, self._times_overlap(basis)))
        positive = ~is_rounding(values, beside=1.0, rule=SPANNED)
        return values[positive], mul(basis, vectors[:, positive])

    def _times_overlap(self, vectors: Floats) -> Floats:
        """The product Z'(I - Pi) Z X = X - Z'Pi Z X, for the `vectors` X (G, columns).

        Z X has n rows, so it is formed a block of columns at a time.
        """
        products = [np.zeros((self.count, 0))]
        for block in block_slices(self.free.n, vectors.shape[1]):
            partialled = self.free.project(self.transposed.T @ vectors[:, block])
            products.append(vectors[:, block] - self.transposed @ partialled)
        return np.hstack(products)


class ClusterMeans:
    """The map from n weighted rows to G units, one for each cluster, with the free terms removed.

    A unit is the cluster's weighted mean, and its weight is the mean of its rows' weights. So the
    averaging matrix is M = diag(cluster sizes)^(-1/2) Z'.
    """

    def __init__(self, indicators: ClusterIndicators) -> None:
        self._indicators = indicators
        scale = np.bincount(indicators.codes) ** -0.5
        self._averaging = sp.diags(scale) @ indicators.transposed
        _, free_sums = indicators.overlap
        self._free_basis = thin_qr(scale[:, None] * free_sums)[0]  # of the free terms' means

    def __call__(self, partialled: Floats) -> Floats:
        """The cluster means (G, v) of some columns (n, v), less their fit on the free terms' means.

        Like rows, the means carry the square roots of their weights.
        """
        return less_projection(self._averaging @ partialled, self._free_basis)

    def directions(self, by_row: Directions) -> Directions:
        """The directions of the controls' cluster means, with the clusters as independent units.

        The directions `by_row`, U with the eigenvalues s, give U sqrt(s) the same Gram matrix W W'
        as the controls. So the SVD of its means gives the new directions, and W is not read.
        """
        vectors, singular_values, _ = thin_svd(self(by_row.vectors) * np.sqrt(by_row.values))
        largest_by_row = np.sqrt(by_row.values.max(initial=0.0))
        survives = ~is_rounding(singular_values, beside=largest_by_row)
        values, vectors = nonzero_eigenpairs(singular_values[survives] ** 2, vectors[:, survives])
        return Directions(
            values,
            vectors,
            duals=self._averaging.T @ vectors,
            count=self._indicators.count - self._free_basis.shape[1],
            free_leverages=row_squares(self._free_basis),
            to_units=self,
        )

    def row_weights(self, unit_weights: Floats) -> Floats:
        """The row weights M'u (n,) of an estimate that puts `unit_weights` u (G,) on the means."""
        return self._averaging.T @ unit_weights

    def row_scores(self, scores: Floats, row_weights: Floats, residuals: Floats) -> Floats:
        """A score for each row (n,), from the clusters' `scores` (G,), as a second way needs.

        A row takes its weight's share of its cluster's score. But a mean hides the shocks that its
        rows share with other clusters. So the row also gets its entry of the estimate's
        `row_weights` (n,), times the deviation of its entry of `residuals` (n,) from the cluster's
        weighted mean. Those additions sum to 0 in each cluster.
        See docs/methods.md, "The adaptive effect".
        """
        Z, codes = self._indicators, self._indicators.codes
        shares = Z.free.root**2 / Z.total_weights[codes]
        deviations = residuals - Z.transposed.T @ (Z.transposed @ residuals)
        return shares * scores[codes] + row_weights * deviations


class _RandomEffect:
    """The precision S of the partialled noise under a random effect for each cluster, at one kappa.

    The noise has the covariance Omega = I + Z A Z'. As Z's columns have length one, the diagonal A
    is kappa times each cluster's total weight over the mean weight of a row. Then

        S = Pi - Pi Z (A^-1 + Z'Pi Z)^-1 Z'Pi

    Z'Pi Z = I - O O' for the narrow root O (G, p) of the overlap. So with the diagonal
    B = (A^-1 + I)^-1, Woodbury's identity needs only a p x p solve:

        (A^-1 + Z'Pi Z)^-1 = B + B O (I - O'B O)^-1 O'B

    `log_determinant` is that of Omega within the range of Pi: log |I + A| + log |I - O'B O|.
    """

    def __init__(self, indicators: ClusterIndicators, kappa: float) -> None:
        self._indicators = indicators
        mean_weight = indicators.total_weights.sum() / indicators.free.n
        variances = kappa * indicators.total_weights / mean_weight  # A
        values, vectors = indicators.overlap
        overlap = vectors * np.sqrt(values)  # O
        self._shrinkage = (variances / (1 + variances))[:, None]  # B
        self._update = self._shrinkage * overlap  # B O
        self._inner = np.eye(len(values)) - mul(overlap.T, self._update)  # I - O'B O
        self.log_determinant = np.log1p(variances).sum() + np.linalg.slogdet(self._inner)[1]

    def solve(self, sums: Floats) -> Floats:
        """The product (A^-1 + Z'Pi Z)^-1 @ sums (G, v), by Woodbury's identity.

        For `sums` Z'x of partialled columns x, these are the clusters' predicted random effects.
        """
        inner_solution = np.linalg.solve(self._inner, mul(self._update.T, sums))
        return self._shrinkage * sums + mul(self._update, inner_solution)

    def __call__(self, partialled: Floats) -> Floats:
        """The product S x (n, v): partialled columns x, less their predicted random effects."""
        Z = self._indicators
        effects = self.solve(Z.transposed @ partialled)
        return partialled - Z.free.project(Z.transposed.T @ effects)

    def spectrum(self, values: Floats, cluster_sums: Floats) -> tuple[Floats, Floats]:
        """The controls' eigenvalues under this precision, and a matrix C for their vectors.

        The directions by row have the eigenvalues `values` (r,) and the vectors U (n, r), and
        `cluster_sums` is Z'U (G, r). With the Cholesky factorization U'S U = R'R, the new
        eigenvalues are those of R diag(values) R'. For its eigenvectors E, C = R^-1 E. The new
        directions are U C, which are orthonormal under S.
        """
        if len(values) == 0:
            return values, np.zeros((0, 0))
        precision = np.eye(len(values)) - mul(cluster_sums.T, self.solve(cluster_sums))
        R = scipy.linalg.cholesky(precision)
        values, vectors = nonzero_eigenpairs(*eigen(mul(R * values, R.T), overwrite=True))
        return values, scipy.linalg.solve_triangular(R, vectors)


def allowing_for_clusters(model: ControlModel, treatment: Floats, partialled: Floats) -> Directions:
    """The controls' directions, with an allowance for the noise that clusters share.

    If the `treatment` is constant within clusters, they are those of the cluster means, and their
    `to_units` is the `ClusterMeans`. Otherwise each cluster gets the random effect that suits the
    `partialled` variables (n, v), unless the free terms already hold a fixed one, or
    `_outcomes_overlap`.
    """
    if model.clusters is None:
        return model.directions
    indicators = ClusterIndicators(model.design.free, model.clusters)
    if is_constant_within(treatment, model.clusters):
        return ClusterMeans(indicators).directions(model.directions)
    by_row = replace(model.directions, clusters=model.clusters)
    if model.has_cluster_effects or _outcomes_overlap(model):
        return by_row
    return with_random_effect(by_row, indicators, partialled)


def _outcomes_overlap(model: ControlModel) -> bool:
    """Whether the clusters are blocks of periods, and the horizon is over one period.

    A row's noise then holds the treatment's later shocks. A block's effect would set the row
    against those later rows, and so bias the estimate.
    """
    timeline, blocks = model.dependence.timeline, model.dependence.blocks
    return bool(timeline and timeline.horizon > 1 and model.dependence.ways[0] is blocks)


def means_of(directions: Directions) -> ClusterMeans | None:
    """The map to the cluster means that are the units of these `directions`; None for rows."""
    return directions.to_units if isinstance(directions.to_units, ClusterMeans) else None


def with_random_effect(
    by_row: Directions, indicators: ClusterIndicators, partialled: Floats
) -> Directions:
    """The controls' directions under the clusters' random effect that best fits the variables.

    One kappa serves all the `partialled` variables (n, v). It rises from 0 through 0.25, 1, 4, 16
    and 64 while their total REML deviance falls, where each variable's deviance gains the noise's
    log determinant. At kappa = 0 the result is `by_row`, the directions for independent rows.
    See docs/methods.md, "The adaptive effect".
    """
    cluster_sums = indicators.transposed @ by_row.vectors
    least_deviance = MixedModel(by_row.split(partialled)[0]).deviance
    best = None
    for kappa in _KAPPAS:
        precision = _RandomEffect(indicators, kappa)
        values, rotation = precision.spectrum(by_row.values, cluster_sums)
        S_variables = precision(partialled)
        along = mul(rotation.T, mul(by_row.vectors.T, S_variables))
        unreached_products = mul(partialled.T, S_variables) - mul(along.T, along)
        if by_row.count == len(values):  # the controls reach every direction
            unreached_products[:] = 0.0
        data = Coordinates.of(values, along, unreached_products, by_row.count)
        deviance = MixedModel(data).deviance + partialled.shape[1] * precision.log_determinant
        if deviance >= least_deviance:
            break
        least_deviance = deviance
        best = (precision, values, rotation)
    if best is None:
        return by_row
    precision, values, rotation = best
    vectors = mul(by_row.vectors, rotation)
    return replace(
        by_row, values=values, vectors=vectors, duals=precision(vectors), precision=precision
    )
