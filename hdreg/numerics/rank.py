"""Which of a few columns are independent. The solvers in linalg/ find the rank of the design.

`columns` is a matrix (n, k). A `rule` is a tolerance from rounding.py: with the columns at length
one, a singular value or a residual's length of at most `rule` counts as zero.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.numerics.blas import column_lengths, mul, thin_qr, thin_svd
from hdreg.numerics.rounding import NEGLIGIBLE, SINGULAR, SPANNED, is_rounding, rank_tolerance


def unit_columns(columns: Floats) -> Floats:
    """The columns scaled to length one, so that their rank does not depend on units.

    Columns of zeros stay so.
    """
    lengths = column_lengths(columns)
    return columns / np.where(lengths > 0, lengths, 1.0)


def constant_column(columns: Floats) -> Positions:
    """The position of the first constant, nonzero column, as an array that is empty if none is."""
    candidates = np.flatnonzero((columns[0] == columns[-1]) & (columns[0] != 0))
    for place, position in enumerate(candidates):
        if (columns[:, position] == columns[0, position]).all():
            return candidates[place : place + 1]
    return candidates[:0]


def orthonormal_basis(columns: Floats, rule: float) -> Floats:
    """An orthonormal basis (n, rank) of the columns' span, without directions of mere rounding.

    It holds the left singular vectors whose values exceed `rule`. So the columns should have had
    length one, before anything was partialled out of them.
    """
    frame, triangle = thin_qr(columns)
    basis, values, _ = thin_svd(triangle)
    return mul(frame, basis[:, ~is_rounding(values, beside=1.0, rule=rule)])


def orthogonal_complement(columns: Floats, rule: float) -> Floats:
    """An orthonormal basis (n, n - rank) of the vectors that are orthogonal to the columns.

    The rank is the number of singular values above `rule`, as in `orthonormal_basis`.
    """
    basis, values, _ = scipy.linalg.svd(columns, lapack_driver="gesvd")
    rank = np.sum(~is_rounding(values, beside=1.0, rule=rule))
    return basis[:, rank:]


def span(columns: Floats, rule: float = SPANNED**0.5) -> Array:
    """An orthonormal basis (n, rank) of columns that are in any units, and may be collinear."""
    units = unit_columns(columns)
    if units.shape[1] == 1 and units.any():  # already one, and far cheaper than its SVD
        return units
    return orthonormal_basis(units, rule)


def independent_columns(columns: Floats, lengths: Floats, rule: float = 0.0) -> Positions:
    """The ascending positions of a largest set of independent columns, by a pivoted QR.

    `lengths` are those that the columns had before anything was partialled out of them, as their
    rounding is relative to those. `rule` is at least ten times the `rank_tolerance` of this shape.
    Of collinear columns, pivoting keeps those with the longest residuals, not the first.
    """
    if columns.shape[1] == 0:  # older SciPy has no QR of nothing
        return np.zeros(0, dtype=int)
    triangle = thin_qr(columns / np.where(lengths > 0, lengths, 1.0))[1]
    _, pivoted, order = scipy.linalg.qr(triangle, mode="economic", pivoting=True)
    rule = max(rule, 10 * rank_tolerance(*columns.shape))
    rank = np.sum(~is_rounding(np.abs(pivoted.diagonal()), beside=1.0, rule=rule))
    return np.sort(order[:rank])


def first_independent(columns: Floats, lengths: Floats, rule: float) -> tuple[Floats, list[int]]:
    """An orthonormal basis (n, rank), and the positions of the columns that add to earlier ones.

    This is Gram-Schmidt in the given order, so of two collinear columns the first is kept. Column j
    is kept if its residual on the earlier ones is longer than rule * lengths[j].
    """
    basis = np.zeros((len(columns), 0))
    kept: list[int] = []
    for position, column in enumerate(columns.T):
        if len(kept) == len(columns):
            break
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)  # again, to remove the rounding of the first time
        length = np.linalg.norm(residual)
        if not is_rounding(length, beside=lengths[position], rule=rule):
            basis = np.column_stack([basis, residual / length])
            kept.append(position)
    return basis, kept


def general_solution(columns: Floats, targets: Floats, rule: float) -> tuple[Floats, Floats]:
    """The shortest least-squares solution X of columns @ X = targets, and the null space.

    The null space is an orthonormal basis (k, k - rank) of what may be added to any column of X.
    Both come from the SVD, with values of at most `rule` taken as zero. The columns should have had
    length one, and k must not exceed n.
    """
    left, values, right = thin_svd(columns)
    rank = np.sum(~is_rounding(values, beside=1.0, rule=rule))
    solution = mul(right[:rank].T / values[:rank], mul(left[:, :rank].T, targets))
    return solution, right[rank:].T


def nonzero_eigenpairs(
    values: Floats, vectors: Floats, rule: float = NEGLIGIBLE
) -> tuple[Array, Array]:
    """The eigenvalues that are not rounding beside the largest, and their vectors.

    Just those above `rule` times the largest are kept, so no negative one is.
    """
    kept = ~is_rounding(values, beside=values.max(initial=0.0), rule=rule)
    if kept.all():  # spares a copy
        return values, vectors
    return values[kept], vectors[:, kept]


def is_singular(covariance: Floats) -> bool:
    """Whether the least eigenvalue of a covariance matrix is only rounding.

    The matrix must be scaled to variances near 1. One with a NaN or an infinity counts as singular.
    """
    if not np.isfinite(covariance).all():
        return True
    return bool(is_rounding(np.linalg.eigvalsh(covariance)[0], beside=1.0, rule=SINGULAR))


def correlation(covariance: Floats) -> Floats:
    """The correlation matrix of a covariance matrix."""
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)
