"""Step 1: the controls' directions when the noise is shared within clusters.

With Z the clusters' indicators and Pi the residual maker of the free terms, a random effect of
relative variance kappa gives the noise the precision Pi - Pi Z (I / kappa + Z'Pi Z)^-1 Z'Pi.
Only products with Pi are needed, so the free terms are never transformed, nor even formed.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hdreg.linalg.free_columns import FreeColumns
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import eigen, less_projection, mul, probe, row_squares, thin_qr, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import nonzero_eigenpairs
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.treatment.directions import Directions
from hdreg.treatment.reml import Coordinates, MixedModel

_KAPPAS = (0.25, 1.0, 4.0, 16.0, 64.0)
_SPARE_PROBES = 4  # beyond a matrix's rank, so that random vectors are sure to find its range


class ClusterIndicators:
    """Z, weighted and with columns of length one."""

    def __init__(self, free: FreeColumns, codes: Array) -> None:
        self.free = free
        self.codes = codes
        self.total_weights = np.bincount(codes, free.root**2)
        self.count = len(self.total_weights)
        self.transposed = group_sums(codes, free.root / np.sqrt(self.total_weights)[codes])

    @cached_property
    def overlap(self) -> tuple[Array, Array]:
        """The positive eigenvalues of Z'(I - Pi) Z, and their vectors.

        The vectors span the free terms' cluster means. There are few, so random probes find them.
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

    def _times_overlap(self, vectors: Array) -> Array:
        products = [np.zeros((self.count, 0))]
        for some in block_slices(self.free.n, vectors.shape[1]):
            left = self.free.project(self.transposed.T @ vectors[:, some])
            products.append(vectors[:, some] - self.transposed @ left)
        return np.hstack(products)


class ClusterMeans:
    """Takes weighted rows to one unit per cluster, less the means of the free terms.

    A unit is the cluster's weighted mean, and has the mean of its rows' weights.
    """

    def __init__(self, indicators: ClusterIndicators) -> None:
        self._indicators = indicators
        scale = np.bincount(indicators.codes) ** -0.5
        self._averaging = sp.diags(scale) @ indicators.transposed
        self._free_basis = thin_qr(scale[:, None] * indicators.overlap[1])[0]

    def __call__(self, left: Array) -> Array:
        return less_projection(self._averaging @ left, self._free_basis)

    def directions(self, by_row: Directions) -> Directions:
        """Those of the controls' means."""
        vectors, lengths, _ = thin_svd(self(by_row.vectors) * np.sqrt(by_row.values))
        real = ~is_rounding(lengths, beside=np.sqrt(by_row.values.max(initial=0.0)))
        values, vectors = nonzero_eigenpairs(lengths[real] ** 2, vectors[:, real])
        return Directions(
            values,
            vectors,
            duals=self._averaging.T @ vectors,
            count=self._indicators.count - self._free_basis.shape[1],
            free_leverages=row_squares(self._free_basis),
            to_units=self,
        )

    def row_weights(self, unit_weights: Array) -> Array:
        """The weights on the rows of an estimate that has these on the units."""
        return self._averaging.T @ unit_weights

    def row_scores(self, scores: Array, row_weights: Array, residuals: Array) -> Array:
        """Share out the units' scores among their rows.

        A mean hides the shocks that its rows share with other clusters. So each row also gets its
        residual's deviation from the mean, times the weight that the estimate puts on the row.
        """
        Z, codes = self._indicators, self._indicators.codes
        shares = Z.free.root**2 / Z.total_weights[codes]
        deviations = residuals - Z.transposed.T @ (Z.transposed @ residuals)
        return shares * scores[codes] + row_weights * deviations


class _RandomEffect:
    """The precision of the noise at one kappa, as a function.

    Z'Pi Z = I - O O' for the narrow overlap O. So with the diagonal B = (I / kappa + I)^-1,
    Woodbury's identity gives (I / kappa + Z'Pi Z)^-1 = B + B O (I - O'B O)^-1 O'B.
    """

    def __init__(self, indicators: ClusterIndicators, kappa: float) -> None:
        self._indicators = indicators
        mean_weight = indicators.total_weights.sum() / indicators.free.n
        variances = kappa * indicators.total_weights / mean_weight  # as Z's columns have length one
        values, vectors = indicators.overlap
        overlap = vectors * np.sqrt(values)
        self._shrinkage = (variances / (1 + variances))[:, None]
        self._update = self._shrinkage * overlap
        self._inner = np.eye(len(values)) - mul(overlap.T, self._update)
        self.log_determinant = np.log1p(variances).sum() + np.linalg.slogdet(self._inner)[1]

    def solve(self, sums: Array) -> Array:
        """(I / kappa + Z'Pi Z)^-1 @ sums"""
        inside = np.linalg.solve(self._inner, mul(self._update.T, sums))
        return self._shrinkage * sums + mul(self._update, inside)

    def __call__(self, left: Array) -> Array:
        Z = self._indicators
        return left - Z.free.project(Z.transposed.T @ self.solve(Z.transposed @ left))

    def spectrum(self, values: Array, cluster_sums: Array) -> tuple[Array, Array]:
        """The eigenvalues under this precision, and their vectors in the coordinates by row.

        `values` and U are the directions by row, and `cluster_sums` is Z'U. With R'R the precision
        in those coordinates, the new eigenvalues are those of R diag(values) R'.
        """
        if len(values) == 0:
            return values, np.zeros((0, 0))
        precision = np.eye(len(values)) - mul(cluster_sums.T, self.solve(cluster_sums))
        root = scipy.linalg.cholesky(precision)
        values, vectors = nonzero_eigenpairs(*eigen(mul(root * values, root.T), overwrite=True))
        return values, scipy.linalg.solve_triangular(root, vectors)


def with_random_effect(
    by_row: Directions, indicators: ClusterIndicators, left: Array
) -> Directions:
    """The directions under the one kappa that makes all the variables in `left` most likely."""
    cluster_sums = indicators.transposed @ by_row.vectors
    least = MixedModel(by_row.split(left)[0]).deviance
    best = None
    for kappa in _KAPPAS:
        precision = _RandomEffect(indicators, kappa)
        values, rotation = precision.spectrum(by_row.values, cluster_sums)
        weighted = precision(left)
        along = mul(rotation.T, mul(by_row.vectors.T, weighted))
        rest_products = mul(left.T, weighted) - mul(along.T, along)
        if by_row.count == len(values):  # the controls reach every direction
            rest_products[:] = 0.0
        data = Coordinates.of(values, along, rest_products, by_row.count)
        deviance = MixedModel(data).deviance + left.shape[1] * precision.log_determinant
        if deviance >= least:
            break
        least = deviance
        best = (precision, values, rotation)
    if best is None:
        return by_row
    precision, values, rotation = best
    vectors = mul(by_row.vectors, rotation)
    return replace(
        by_row, values=values, vectors=vectors, duals=precision(vectors), precision=precision
    )
