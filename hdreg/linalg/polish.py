"""Iterative refinement in doubled precision, for small designs with a unique solution."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul
from hdreg.numerics.compensated import least_squares_gradient
from hdreg.storage.indicator_matrix import FreeMatrix

_MOST_CELLS = 10**5  # doubled precision has no BLAS


def is_worth_polishing(design: Factorization) -> bool:
    """Whether the design is small and plain: full column rank, no ridge, no absorbed effects."""
    if design.regime != "classical" or design.ridge or design.free.effects:
        return False
    return design.n * (design.q + design.m) <= _MOST_CELLS


def polished(design: Factorization, y: Floats, T: FreeMatrix, params: Floats) -> Floats:
    """The coefficients (m + q,) after one Newton step from `params` towards least squares.

    The step is (X'X)^-1 X'(y - X params) for X = [T, W], with the weights. The gradient is computed
    in doubled precision, and (X'X)^-1 is C C' for the coefficients' row weights C. QR alone leaves
    an error that grows with the residual times the squared condition number.
    """
    X = np.hstack([np.asarray(T), design.controls.columns.dense()])
    gradient = least_squares_gradient(X, y, design.free.root**2, params)
    row_weights = design.row_weights(np.arange(len(params)))
    return params + mul(row_weights, mul(row_weights.T, gradient))
