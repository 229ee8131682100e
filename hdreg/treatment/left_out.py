"""The errors of a ridge regression that predicts each row or cluster from the others.

Pi is the residual maker of the free terms. A ridge fits the share f_j of a variable's coordinate
along each of the orthonormal, partialled `vectors` U (n, r), so its residual maker is

    R = Pi - U diag(f) U'

Without the rows g of a group, which is a row or a cluster, its errors on them are R_gg^+ (R y)_g.
So no refit is needed. The matrix L scales those errors by Pi_gg, so that L = Pi if f = 0:

    (L y)_g = Pi_gg R_gg^+ (R y)_g

See docs/methods.md, "The randomized effect".
"""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import groups_by_size
from hdreg.numerics.rounding import SPANNED, is_rounding


def left_out(
    design: Factorization,
    vectors: Floats,
    fitted_shares: Floats,
    partialled: Floats,
    clusters: Integers | None,
) -> Floats:
    """The leave-out errors L y (ridges, n, v) of the `partialled` variables y (n, v), by ridge.

    `fitted_shares` (ridges, r) has a row f for each ridge: the shares that it fits of the
    orthonormal `vectors` U (n, r). With R = Pi - U diag(f) U', a group's rows of L y are
    Pi_gg R_gg^+ (R y)_g. The groups are the `clusters`, or single rows if that is None.
    See docs/methods.md, "The randomized effect".
    """
    along = mul(vectors.T, partialled)
    residuals = np.stack(
        [partialled - mul(vectors, shares[:, None] * along) for shares in fitted_shares]
    )
    return _inflated(design, vectors, fitted_shares, residuals, clusters)


def left_out_row_weights(
    design: Factorization,
    vectors: Floats,
    fitted_shares: Floats,
    contrast: Floats,
    clusters: Integers | None,
) -> Floats:
    """The row weights L'c (n,) of the statistic c'L y, for the `contrast` c (n,).

    There is one ridge, which fits the `fitted_shares` (r,) of the `vectors`. L applies R and then
    inflates each group. So L' applies the transposed inflation, and then the symmetric R.
    """
    stack = contrast[None, :, None].copy()  # one ridge and one variable; it may be overwritten
    stack = _inflated(design, vectors, fitted_shares[None], stack, clusters, transposed=True)
    inflated = stack.ravel()
    return design.free.project(inflated) - mul(vectors, fitted_shares * mul(vectors.T, inflated))


def _inflated(
    design: Factorization,
    vectors: Floats,
    fitted_shares: Floats,
    residuals: Floats,
    clusters: Integers | None,
    transposed: bool = False,
) -> Floats:
    """The `residuals` (ridges, n, v), with each group's rows multiplied by Pi_gg R_gg^+.

    That turns in-sample residuals into leave-out errors. `transposed` takes the factor's transpose,
    which is the same for single rows. A row that is fitted exactly gets 0. With `clusters`, the
    residuals are overwritten.
    """
    if clusters is not None:
        for rows in groups_by_size(clusters, lambda size: design.m + design.rank + size):
            _inflate_clusters(design, vectors, fitted_shares, rows, residuals, transposed)
        return residuals
    Pi_diagonal = design.beyond_free.diagonal
    R_diagonals = Pi_diagonal - mul(vectors**2, fitted_shares.T).T
    defined = ~is_rounding(Pi_diagonal, beside=1.0, rule=SPANNED) & (R_diagonals > 0)
    factors = np.divide(Pi_diagonal, R_diagonals, out=np.zeros(R_diagonals.shape), where=defined)
    return residuals * factors[:, :, None]


def _inflate_clusters(
    design: Factorization,
    vectors: Floats,
    fitted_shares: Floats,
    rows: Positions,
    residuals: Floats,
    transposed: bool,
) -> None:
    """Multiply some clusters' `residuals` (ridges, n, v) in place by Pi_gg R_gg^+ or its transpose.

    The clusters have one size, and `rows` (clusters, size) holds their rows. Write Pi_gg = B B',
    and let H = B^+ U_g diag(f) U_g' B^+' be the ridge's leverage. Then R_gg = B (I - H) B', and the
    factor is B (I - H)^-1 B^+. Only its change to the residuals is computed, which lies in a small
    basis for each cluster.
    """
    basis = design.N.local_basis(rows)  # outside it, neither regression fits anything
    values, eigenvectors = np.linalg.eigh(design.beyond_free.blocks(rows, basis))
    if basis is not None:
        eigenvectors = basis @ eigenvectors
    positive = ~is_rounding(values, beside=1.0, rule=SPANNED)[:, None, :]
    roots = np.sqrt(np.maximum(values, SPANNED))[:, None, :]
    B = eigenvectors * roots
    B_inverse = (eigenvectors * (positive / roots)).swapaxes(1, 2)
    local_vectors = B_inverse @ vectors[rows]
    if transposed:
        B, B_inverse = B_inverse.swapaxes(1, 2), B.swapaxes(1, 2)
    identity = np.eye(values.shape[1])
    for shares, of_one_ridge in zip(fitted_shares, residuals, strict=True):
        H = (local_vectors * shares) @ local_vectors.swapaxes(1, 2)
        in_sample = B_inverse @ of_one_ridge[rows]
        out_of_sample = np.linalg.solve(identity - H, in_sample)
        of_one_ridge[rows] += B @ (out_of_sample - in_sample)
