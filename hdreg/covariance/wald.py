"""The joint test of several estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array
from hdreg.numerics.rank import correlation, is_singular


def wald_test(
    covariance: Covariance, weights: Array, distance: Array
) -> tuple[float, int, float, float]:
    """F, its two degrees of freedom and its p-value, for estimates `distance` from the null.

    F = c d'V^-1 d / rank. It includes the reference's small-sample factor c, so that the other
    three follow from it.
    """
    rank = len(weights)
    matrix = covariance.matrix(weights)
    df, factor = 0.0, 0.0
    all_positive = (matrix.diagonal() > 0).all()  # two-way variances can be negative
    if all_positive and not is_singular(correlation(matrix)):
        df, factor = covariance.joint_reference(weights)
    if df <= 0:
        raise IdentificationError(
            f"These {rank} constraints cannot be tested jointly: their estimated covariance is "
            "singular, or rests on too few clusters or rows. Test fewer at a time."
        )
    t = distance / np.sqrt(matrix.diagonal())
    wald = float(t @ np.linalg.solve(correlation(matrix), t))
    f = factor * wald / rank
    return f, rank, df, float(special.fdtrc(rank, df, f))
