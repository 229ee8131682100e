"""Which of a few columns are independent. The solvers in linalg/ find the rank of the design."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, thin_qr, thin_svd
from hdreg.numerics.rounding import NEGLIGIBLE, SINGULAR, SPANNED, is_rounding, rank_tolerance


def unit_columns(columns: Array) -> Array:
    """Each at length one, so that rank does not depend on units. Columns of zeros stay so."""
    lengths = column_lengths(columns)
    return columns / np.where(lengths > 0, lengths, 1.0)


def constant_column(columns: Array) -> Array:
    """The position of the first column that is an intercept, as an array; empty if none is."""
    return np.flatnonzero((columns[0] == columns).all(axis=0) & (columns[0] != 0))[:1]


def orthonormal_basis(columns: Array, rule: float) -> Array:
    """For columns that had length one: the singular vectors whose values are not rounding."""
    frame, triangle = thin_qr(columns)
    basis, values, _ = thin_svd(triangle)
    return mul(frame, basis[:, ~is_rounding(values, beside=1.0, rule=rule)])


def orthogonal_complement(columns: Array, rule: float) -> Array:
    """An orthonormal basis of all that `orthonormal_basis` leaves out."""
    basis, values, _ = scipy.linalg.svd(columns, lapack_driver="gesvd")
    return basis[:, np.sum(~is_rounding(values, beside=1.0, rule=rule)) :]


def span(columns: Array, rule: float = SPANNED**0.5) -> Array:
    """An orthonormal basis of columns, in any units, that may repeat each other."""
    units = unit_columns(columns)
    if units.shape[1] == 1 and units.any():  # already one, and far cheaper than its SVD
        return units
    return orthonormal_basis(units, rule)


def independent_columns(columns: Array, lengths: Array, rule: float = 0.0) -> Array:
    """The ascending positions of as many columns as are independent, by a pivoted QR.

    `lengths` are those that the columns had before anything was removed from them.
    """
    if columns.shape[1] == 0:  # older SciPy has no QR of nothing
        return np.zeros(0, dtype=int)
    triangle = thin_qr(columns / np.where(lengths > 0, lengths, 1.0))[1]
    _, pivoted, order = scipy.linalg.qr(triangle, mode="economic", pivoting=True)
    rule = max(rule, 10 * rank_tolerance(*columns.shape))
    rank = np.sum(~is_rounding(np.abs(pivoted.diagonal()), beside=1.0, rule=rule))
    return np.sort(order[:rank])


def first_independent(columns: Array, lengths: Array, rule: float) -> tuple[Array, list[int]]:
    """Gram-Schmidt: an orthonormal basis, and the columns that add to those before them."""
    basis = np.zeros((len(columns), 0))
    kept: list[int] = []
    for at, column in enumerate(columns.T):
        if len(kept) == len(columns):
            break
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # again, to remove the rounding of the first time
        length = np.linalg.norm(rest)
        if not is_rounding(length, beside=lengths[at], rule=rule):
            basis = np.column_stack([basis, rest / length])
            kept.append(at)
    return basis, kept


def general_solution(columns: Array, targets: Array, rule: float) -> tuple[Array, Array]:
    """The shortest least-squares solution, and a basis of what may be added to it.

    The columns had length one, and are no more than their rows.
    """
    left, values, right = thin_svd(columns)
    rank = np.sum(~is_rounding(values, beside=1.0, rule=rule))
    solution = mul(right[:rank].T / values[:rank], mul(left[:, :rank].T, targets))
    return solution, right[rank:].T


def nonzero_eigenpairs(
    values: Array, vectors: Array, rule: float = NEGLIGIBLE
) -> tuple[Array, Array]:
    """The eigenvalues that are not rounding beside the largest, and their vectors."""
    kept = ~is_rounding(values, beside=values.max(initial=0.0), rule=rule)
    return (values, vectors) if kept.all() else (values[kept], vectors[:, kept])


def is_singular(covariance: Array) -> bool:
    """For a covariance that is scaled to variances near 1. One with a NaN counts as singular."""
    if not np.isfinite(covariance).all():
        return True
    return bool(is_rounding(np.linalg.eigvalsh(covariance)[0], beside=1.0, rule=SINGULAR))


def correlation(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)
