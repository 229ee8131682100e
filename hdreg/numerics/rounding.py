"""When a number is only rounding: the package's tolerances, each with its reason.

A quantity that is zero in exact arithmetic comes out as a small multiple of what it was computed
from. How small depends on the computation, so each rule is named after one. A factorization also
estimates its own error, as `rounding_error` and `zero`, and those serve as rules too.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

EPS = float(np.finfo(np.float64).eps)

# Rules for a length, beside the length that it was computed from.
INPUT = 1e-13  # data that passed through text keeps 15 digits, and a few operations cost two more
PROJECTED = 1e-10  # a projection on many columns, or a change of basis, costs up to three more
SOLVED = 1e-7  # solving with cross products squares the condition, which leaves half the digits
SINGLE = 2.4e-7  # values that were stored as float32, as Stata does, keep only this much

# Rules for a sum of squares or an eigenvalue, beside the one that it was computed from.
SPANNED = 1e-9  # a column's squares less the fitted ones. Below this, it repeats other columns
NEGLIGIBLE = 1e-11  # an eigenvalue of the controls' Gram matrix, beside the largest
SINGULAR = 1e-13  # an eigenvalue of a covariance. Below this, its inverse has no three good digits
CANCELLED = 1e-15  # the least that a difference can be trusted to: a floor for its logarithm

ACCURACY = 1e-9  # the relative error that the solvers keep to, so statistics this close are equal
TIED = 1e-8  # scores that are built on such statistics are equal when this close

TINY = 1e-300  # a floor for a divisor that may be exactly 0


def is_rounding(size: Any, beside: Any, rule: float = PROJECTED) -> Any:
    """Whether only rounding is left: `size` is at most `rule` times what it is judged `beside`.

    Either may be an array. NaN is never rounding.
    """
    return size <= rule * abs(beside)


def rank_tolerance(rows: int, columns: int) -> float:
    """The singular value below which a matrix with columns of length one holds only rounding.

    It is eps sqrt(columns) max(100, 4 sqrt(rows)). Such a matrix has a norm of at most
    sqrt(columns), and the rounding of a sum grows with the root of its terms. The floor of 100 also
    covers data that passed through text with 15 significant digits.
    """
    return EPS * columns**0.5 * max(100.0, 4 * rows**0.5)


def whole_part(number: float) -> int:
    """The floor of a product such as 0.29 * 100, which rounding may leave just under 29."""
    return math.floor(number + ACCURACY)
