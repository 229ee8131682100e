"""The joint test of several estimates."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array


def wald_test(
    covariance: Covariance, weights: Array, distance: Array
) -> tuple[float, int, float, float]:
    """F, its two degrees of freedom and its p-value, for estimates `distance` from the null.

    F includes the reference's small-sample factor, so that the other three follow from it.
    """
    rank = len(weights)
    matrix = covariance.matrix(weights)
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))  # two-way variances can be negative
    usable = (scale > 0).all() and np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > 1e-13
    df, factor = covariance.joint_reference(weights) if usable else (0.0, 0.0)
    if df <= 0:
        raise IdentificationError(
            f"These {rank} constraints cannot be tested jointly: their estimated covariance is "
            "singular, or rests on too few clusters or rows. Test fewer at a time."
        )
    standard = distance / scale
    f = factor * float(standard @ np.linalg.solve(matrix / np.outer(scale, scale), standard)) / rank
    return f, rank, df, float(special.fdtrc(rank, df, f))
