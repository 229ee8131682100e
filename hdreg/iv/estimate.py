"""What every method of `hdiv` reports, and the steps that several methods share.

There are n rows, and p endogenous columns D with the coefficients tau.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.covariance.interface import Covariance
from hdreg.covariance.trust import Doubt, Flaw, TrustCheck
from hdreg.iv.sets import RobustTest
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.rounding import PROJECTED, is_rounding


class Unidentified(Exception):
    """The signal that the instruments do not move the endogenous columns, given the controls.

    `methods.fit_by` words it as an error for the user.
    """


def require_variation(after: Floats, before: Floats, rule: float = PROJECTED) -> None:
    """Raise `Unidentified` if only rounding remains of some endogenous column.

    `before` and `after` (n, p) hold the columns before and after a step such as removing the
    controls. A column is lost if its length falls to `rule` times what it was.
    """
    if is_rounding(column_lengths(after), column_lengths(before), rule).any():
        raise Unidentified


@dataclass(frozen=True)
class Strength:
    """The strength of the first stage: how far the instruments move each endogenous column."""

    measure: str  # the statistic's name, such as "effective F"
    statistics: Floats  # (p,); NaN where the strength is unknown
    threshold: float  # the instruments count as weak below it


@dataclass(frozen=True)
class IVEstimate:
    """A method's estimate of the endogenous columns' coefficients, with its inference."""

    values: Floats  # tau (p,)
    covariance: Floats  # (p, p)
    df: float  # of the t reference. NaN for 2SLS, whose second fit has them for each coefficient
    strength: Strength
    test: RobustTest | None  # None with several endogenous columns
    doubts: Sequence[Doubt | None] = ()  # about each one's error, unless a fit's check finds them


@dataclass(frozen=True)
class Errors:
    """The covariance of some estimates, and what the check on it found."""

    matrix: Floats  # (p, p), already widened
    df: float  # of the t reference, for all the estimates
    doubts: list[Doubt | None]  # about each estimate's error
    widening: Floats  # (p,): the factor on each variance that the check asked for

    @classmethod
    def checked(
        cls,
        matrix: Floats,
        df: float,
        row_weights: Floats,
        covariance: Covariance,
        trust: TrustCheck,
    ) -> Errors:
        """The covariance `matrix` (p, p) with its doubts, widened where it is overconfident.

        The check reads the estimates' `row_weights` (p, n), and the `covariance` that the matrix
        came from. Under clusters these errors equal no other package's, so they are corrected where
        a test would reject too often: the variance is divided by its visible share if that is below
        1, and the least effective number of clusters among those estimates caps the one `df` of
        all. The correlations stay as they are, and a corrected error loses its doubt of
        overconfidence. See docs/methods.md, "The check on errors".
        """
        doubts = [trust.judge(row[None], covariance) for row in row_weights]
        widening = np.ones(len(row_weights))
        if trust.dependence.clustered:
            for position, row in enumerate(row_weights):
                reference = trust.calibration(row[None], covariance)
                if not reference:
                    continue
                effective_clusters, visible_share = reference
                df = min(df, effective_clusters)
                widening[position] = max(1 / visible_share, 1.0)
                doubt = doubts[position]
                if doubt and doubt.flaw == Flaw.OVERCONFIDENT:  # the widening has cured it
                    doubts[position] = None
        return cls(matrix * np.sqrt(np.outer(widening, widening)), df, doubts, widening)


def given_the_others(products: Floats) -> Floats:
    """The matrix C (p, p) for which column j of D C is D_j less its IV fit on the other columns.

    `products` (p, p) is D'A D for the method's matrix A. C is its inverse, with each column scaled
    so that C_jj = 1. Then D'A D C is diagonal, which is the normal equations of each such fit.
    Sanderson and Windmeijer (2016) measure the instruments' strength for D_j on column j of D C.
    See docs/methods.md, "2SLS".
    """
    inverse = np.linalg.inv(products)
    return inverse / inverse.diagonal()
