"""The joint test of several estimates, which does not depend on how they are written.

Two ways of clustering offer three covariances: each way's own, and V_1 + V_2 - V_12. CR2 and CR3
take the least of the three Wald statistics (MacKinnon, Nielsen and Webb 2024). CR1 takes the last,
as usual. That one counts only if it is positive definite, and else the other two decide.
See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.covariance.interface import ByWay, Covariance
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import thin_qr
from hdreg.numerics.rank import is_singular


@dataclass(frozen=True)
class WaldTest:
    """The result of a joint test: a statistic `f` that is referred to F(rank, df)."""

    f: float  # the Wald statistic over the rank, times the reference's small-sample factor
    rank: int  # the number of hypotheses
    df: float  # of the denominator; infinite for a chi-square reference

    @property
    def pvalue(self) -> float:
        return f_pvalue(self.rank, self.df, self.f)


def f_pvalue(rank: int, df: float, f: float) -> float:
    """The probability that F(rank, df) exceeds f. With infinite df, F is chi-square over rank."""
    if df == np.inf:
        return float(special.chdtrc(rank, rank * f))
    return float(special.fdtrc(rank, df, f))


def f_quantile(rank: int, df: float, alpha: float) -> float:
    """The 1 - alpha quantile of F(rank, df): the critical value of a test at the level alpha."""
    if df == np.inf:
        return float(special.chdtri(rank, alpha)) / rank
    return float(special.fdtri(rank, df, 1 - alpha))


def is_positive_definite(matrix: Floats) -> bool:
    """Whether a covariance is positive definite, beyond rounding.

    Its least eigenvalue is judged beside its mean variance. So the estimates must be on one scale,
    as those with orthonormal row weights are.
    """
    mean_variance = np.trace(matrix) / len(matrix)
    return bool(mean_variance > 0) and not is_singular(matrix / mean_variance)


def usable_matrices(matrices: ByWay) -> list[Floats]:
    """The covariance matrices whose Wald statistics count; an empty list if the test is undefined.

    The combined matrix counts alone if it is positive definite and not floored. Otherwise both
    ways' own must be positive definite, and they count, with the combined one if it is so too.
    """
    combined = [matrices.combined] if is_positive_definite(matrices.combined) else []
    if combined and not matrices.floored:
        return combined
    if all(map(is_positive_definite, matrices.ways)):
        return [*combined, *matrices.ways]
    return []


def least_wald(matrices: Sequence[Floats], distance: Floats) -> float:
    """The smallest Wald statistic d'V^-1 d over the `matrices` V, for the `distance` d (k,)."""
    return min(float(distance @ np.linalg.solve(matrix, distance)) for matrix in matrices)


def wald_test(covariance: Covariance, row_weights: Floats, distance: Floats) -> WaldTest | None:
    """The F test that k estimates have their null values, or None if it is undefined.

    `row_weights` (k, n) has independent rows, and `distance` (k,) holds the estimates less their
    null values. The row weights are first made orthonormal, which leaves the statistic as it is and
    puts the covariance on one scale. The statistic is the least among the `usable_matrices`, of
    which one way of clustering has just one. The test is undefined if there is none, as for a
    covariance that is singular or holds NaN, or if the reference's degrees of freedom are not
    positive.
    """
    basis, triangle = thin_qr(row_weights.T)
    row_weights = basis.T
    distance = np.linalg.solve(triangle.T, distance)
    matrices = usable_matrices(covariance.by_way(lambda way: way.matrix(row_weights)))
    if not matrices:
        return None
    df, factor = covariance.joint_reference(row_weights)
    if not df > 0:
        return None
    rank = len(row_weights)
    return WaldTest(factor * least_wald(matrices, distance) / rank, rank, df)
