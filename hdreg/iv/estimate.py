"""What every method of `hdiv` reports."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.iv.sets import RobustTest
from hdreg.numerics.blas import Array, column_lengths
from hdreg.numerics.rounding import PROJECTED, is_rounding


class Unidentified(Exception):
    """The instruments say nothing about the endogenous columns."""


def require_variation(left: Array, before: Array, rule: float = PROJECTED) -> None:
    """`left` is what the controls leave of the endogenous columns `before`."""
    if is_rounding(column_lengths(left), column_lengths(before), rule).any():
        raise Unidentified


@dataclass(frozen=True)
class Strength:
    """Of the first stage."""

    measure: str
    statistics: Array  # one for each endogenous column
    threshold: float  # the instruments count as weak below it


@dataclass(frozen=True)
class IVEstimate:
    """Of the endogenous columns' coefficients."""

    values: Array
    covariance: Array
    df: float
    strength: Strength
    test: RobustTest | None  # None with several endogenous columns


def given_the_others(products: Array) -> Array:
    """A column for each endogenous one: the combination that is it less its IV fit on the others.

    `products` is D'A D for the method's matrix A. Sanderson and Windmeijer (2016) measure each
    column's strength by this combination's.
    """
    inverse = np.linalg.inv(products)
    return inverse / inverse.diagonal()
