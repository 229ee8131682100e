"""Products in twice the working precision, from float64 alone.

`numpy.longdouble` is plain float64 on Windows and Apple silicon. These are the error-free
transformations of Knuth and Dekker: each returns a rounded result and what the rounding lost.
"""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Array

_SPLITTER = 2.0**27 + 1  # cuts a float into halves whose products are exact


def _sum(a: Array, b: Array) -> tuple[Array, Array]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _combine_rows(rows: Array, multipliers: Array) -> tuple[Array, Array]:
    """multipliers @ rows, summed in pairs."""
    terms, errors = _product(rows, multipliers[:, None])
    lost = errors.sum(axis=0)
    while len(terms) > 1:
        half = len(terms) // 2
        paired, errors = _sum(terms[:half], terms[half : 2 * half])
        terms = np.concatenate([paired, terms[2 * half :]])
        lost = lost + errors.sum(axis=0)
    return terms[0], lost


def least_squares_gradient(X: Array, y: Array, weights: Array, params: Array) -> Array:
    """X' diag(weights) (y - X params), which is nearly all cancellation near the solution."""
    residual, low = _sum(*_combine_rows(np.vstack([y, X.T]), np.append(1.0, -params)))
    weighted, lost = _product(residual, weights)
    gradient, rest = _combine_rows(X, weighted)
    return gradient + (rest + (lost + low * weights) @ X)
