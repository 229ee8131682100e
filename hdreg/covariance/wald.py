"""The joint test of several estimates, which does not depend on how they are written.

Two ways of clustering offer three covariances: each way's own, and V_1 + V_2 - V_12. CR2 and CR3
take the least of the three Wald statistics (MacKinnon, Nielsen and Webb 2024). CR1 takes the last,
as Stata does. That one counts only if it is positive definite, and else the other two decide.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.covariance.interface import ByWay, Covariance
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import thin_qr
from hdreg.numerics.rank import is_singular


@dataclass(frozen=True)
class WaldTest:
    """F includes the reference's small-sample factor, so that the p-value follows from it."""

    f: float
    rank: int
    df: float

    @property
    def pvalue(self) -> float:
        return f_pvalue(self.rank, self.df, self.f)


def f_pvalue(rank: int, df: float, f: float) -> float:
    return float(special.chdtrc(rank, rank * f) if df == np.inf else special.fdtrc(rank, df, f))


def f_quantile(rank: int, df: float, alpha: float) -> float:
    """The critical value of a test at the level alpha."""
    if df == np.inf:
        return float(special.chdtri(rank, alpha)) / rank
    return float(special.fdtri(rank, df, 1 - alpha))


def is_positive_definite(matrix: Array) -> bool:
    """For the covariance of estimates that have orthonormal weights."""
    mean_variance = np.trace(matrix) / len(matrix)
    return bool(mean_variance > 0) and not is_singular(matrix / mean_variance)


def usable_matrices(matrices: ByWay) -> list[Array]:
    """Those whose Wald statistics count. None, if the test is undefined."""
    combined = [matrices.combined] if is_positive_definite(matrices.combined) else []
    if combined and not matrices.floored:
        return combined
    if all(map(is_positive_definite, matrices.ways)):
        return [*combined, *matrices.ways]
    return []


def least_wald(matrices: Sequence[Array], distance: Array) -> float:
    return min(float(distance @ np.linalg.solve(matrix, distance)) for matrix in matrices)


def wald_test(covariance: Covariance, weights: Array, distance: Array) -> WaldTest | None:
    """For estimates at this `distance` from the null. None if their covariance is singular."""
    basis, triangle = thin_qr(weights.T)
    weights = basis.T
    distance = np.linalg.solve(triangle.T, distance)
    matrices = usable_matrices(covariance.by_way(lambda way: way.matrix(weights)))
    if not matrices:
        return None
    df, factor = covariance.joint_reference(weights)
    if not df > 0:
        return None
    rank = len(weights)
    return WaldTest(factor * least_wald(matrices, distance) / rank, rank, df)
