"""What a ridge regression on the other rows or clusters leaves of a variable."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import groups_by_size
from hdreg.numerics.rounding import SPANNED, is_rounding


def left_out(
    design: Factorization, vectors: Array, fitted: Array, left: Array, clusters: Array | None
) -> Array:
    """L @ left for each row of `fitted`, the shares of the orthonormal `vectors` that a fit keeps.

    With Pi the residual maker of the free terms and R = Pi - vectors diag(fitted) vectors', a
    group's rows of L are Pi_gg R_gg^+ R_g. So L is Pi when nothing is fitted.
    """
    along = mul(vectors.T, left)
    residuals = np.stack([left - mul(vectors, shares[:, None] * along) for shares in fitted])
    return _inflated(design, vectors, fitted, residuals, clusters)


def left_out_weights(
    design: Factorization, vectors: Array, fitted: Array, contrast: Array, clusters: Array | None
) -> Array:
    """L' contrast for one row of `fitted`: the row weights of contrast' L y."""
    stack = contrast[None, :, None].copy()
    inflated = _inflated(design, vectors, fitted[None], stack, clusters, transposed=True).ravel()
    return design.free.project(inflated) - mul(vectors, fitted * mul(vectors.T, inflated))


def _inflated(
    design: Factorization,
    vectors: Array,
    fitted: Array,
    residuals: Array,
    clusters: Array | None,
    transposed: bool = False,
) -> Array:
    """Each group's rows of the residuals times Pi_gg R_gg^+, or its transpose. Overwrites them."""
    if clusters is not None:
        for rows in groups_by_size(clusters, lambda size: design.m + design.rank + size):
            _inflate_clusters(design, vectors, fitted, rows, residuals, transposed)
        return residuals
    Pi_diagonal = design.beyond_free.diagonal
    R_diagonals = Pi_diagonal - mul(vectors**2, fitted.T).T
    defined = ~is_rounding(Pi_diagonal, beside=1.0, rule=SPANNED) & (R_diagonals > 0)
    factors = np.divide(Pi_diagonal, R_diagonals, out=np.zeros(R_diagonals.shape), where=defined)
    return residuals * factors[:, :, None]


def _inflate_clusters(
    design: Factorization,
    vectors: Array,
    fitted: Array,
    rows: Array,
    residuals: Array,
    transposed: bool,
) -> None:
    """The same in place, for clusters of one size at these `rows`.

    With Pi_gg = B B' and H = B^+ (Pi - R)_gg B^+', the factor is B (I - H)^-1 B^+.
    """
    basis = design.N.local_basis(rows)  # outside it, neither regression fits anything
    values, eigenvectors = np.linalg.eigh(design.beyond_free.blocks(rows, basis))
    if basis is not None:
        eigenvectors = basis @ eigenvectors
    positive = ~is_rounding(values, beside=1.0, rule=SPANNED)[:, None, :]
    roots = np.sqrt(np.maximum(values, SPANNED))[:, None, :]
    root = eigenvectors * roots
    inverse_root = (eigenvectors * (positive / roots)).swapaxes(1, 2)
    local_vectors = inverse_root @ vectors[rows]
    if transposed:
        root, inverse_root = inverse_root.swapaxes(1, 2), root.swapaxes(1, 2)
    identity = np.eye(values.shape[1])
    for shares, of_one_ridge in zip(fitted, residuals, strict=True):
        leverage = (local_vectors * shares) @ local_vectors.swapaxes(1, 2)
        in_sample = inverse_root @ of_one_ridge[rows]
        out_of_sample = np.linalg.solve(identity - leverage, in_sample)
        of_one_ridge[rows] += root @ (out_of_sample - in_sample)
