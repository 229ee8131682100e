"""What every method of `hdiv` reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.covariance.interface import Covariance
from hdreg.covariance.trust import Doubt, Flaw, TrustCheck
from hdreg.iv.sets import RobustTest
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths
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
    doubts: Sequence[Doubt | None] = ()  # about each one's error, unless a fit's check finds them


@dataclass(frozen=True)
class Errors:
    """The covariance of some estimates, and what the check on it found."""

    matrix: Array
    df: float
    doubts: list[Doubt | None]
    widening: Array  # the factor on each variance that the check asked for

    @classmethod
    def checked(
        cls, matrix: Array, df: float, weights: Array, covariance: Covariance, trust: TrustCheck
    ) -> Errors:
        """Under clusters these errors equal no other package's, so overconfidence is corrected."""
        doubts = [trust.judge(row[None], covariance) for row in weights]
        widening = np.ones(len(weights))
        for at, row in enumerate(weights if trust.dependence.clustered else ()):
            if reference := trust.calibration(row[None], covariance):
                df = min(df, reference[0])
                widening[at] = max(1 / reference[1], 1.0)
                if (doubt := doubts[at]) and doubt.flaw == Flaw.OVERCONFIDENT:
                    doubts[at] = None
        return cls(matrix * np.sqrt(np.outer(widening, widening)), df, doubts, widening)


def given_the_others(products: Array) -> Array:
    """A column for each endogenous one: the combination that is it less its IV fit on the others.

    `products` is D'A D for the method's matrix A. Sanderson and Windmeijer (2016) measure each
    column's strength by this combination's.
    """
    inverse = np.linalg.inv(products)
    return inverse / inverse.diagonal()
