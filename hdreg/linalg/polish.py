"""Iterative refinement in doubled precision, for small designs with a unique solution.

`numpy.longdouble` is plain float64 on Windows and Apple silicon. So the precision comes from the
error-free transformations of Knuth and Dekker: each returns a rounded result and what was lost.
"""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul
from hdreg.storage.indicator_matrix import FreeMatrix

_MOST_CELLS = 10**5  # doubled precision has no BLAS
_SPLITTER = 2.0**27 + 1  # cuts a float into halves whose products are exact


def is_worth_polishing(design: Factorization) -> bool:
    """Whether the design is small and plain: full column rank, no ridge, no absorbed effects.

    It must also have residual degrees of freedom. Large factors in T count as absorbed.
    """
    if design.regime != "classical" or design.ridge or design.free.effects:
        return False
    return design.n * (design.q + design.m) <= _MOST_CELLS


def polished(design: Factorization, y: Floats, T: FreeMatrix, params: Floats) -> Floats:
    """The coefficients (m + q,) after one Newton step from `params` towards least squares.

    The step is (X'X)^-1 X'(y - X params) for X = [T, W], with the weights. `y` and `T` are
    unweighted, and `params` is in the user's units. The gradient is computed in doubled precision,
    and (X'X)^-1 is C C' for the coefficients' row weights C. QR alone leaves an error that grows
    with the residual times the squared condition number.
    """
    X = np.hstack([np.asarray(T), design.controls.columns.dense()])
    gradient = _least_squares_gradient(X, y, design.free.root**2, params)
    row_weights = design.row_weights(np.arange(len(params)))
    return params + mul(row_weights, mul(row_weights.T, gradient))


def _least_squares_gradient(X: Floats, y: Floats, weights: Floats, params: Floats) -> Floats:
    """The vector X' diag(weights) (y - X params), computed in twice the working precision.

    Near the least-squares solution it is nearly all cancellation, so float64 would give only
    rounding.
    """
    rough, lost = _combine_rows(np.vstack([y, X.T]), np.append(1.0, -params))
    residual, lost_of_residual = _sum(rough, lost)
    weighted, lost_of_weighted = _product(residual, weights)
    gradient, lost_of_gradient = _combine_rows(X, weighted)
    return gradient + (lost_of_gradient + (lost_of_weighted + lost_of_residual * weights) @ X)


def _sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded sum a + b, and what the rounding lost. The two add up to it exactly (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: Floats) -> tuple[Floats, Floats]:
    """The high and low parts of a, of at most 26 bits each, which add up to it exactly."""
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded product a * b, and what the rounding lost. They add up to it exactly (Dekker)."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _combine_rows(rows: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
    """The rounded product multipliers @ rows (k,), and what the rounding lost, for rows (n, k).

    The terms are summed in pairs. The rounding errors of all products and sums are added up apart.
    """
    terms, errors = _product(rows, multipliers[:, None])
    lost = errors.sum(axis=0)
    while len(terms) > 1:
        half = len(terms) // 2
        paired, errors = _sum(terms[:half], terms[half : 2 * half])
        terms = np.concatenate([paired, terms[2 * half :]])
        lost = lost + errors.sum(axis=0)
    return terms[0], lost
