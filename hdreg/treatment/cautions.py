"""When an estimate of an effect deserves doubt. The adaptive effect has further checks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.coefficients import NO_NOISE
from hdreg.covariance.cautions import RITEST, doubt_caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt
from hdreg.numerics.rounding import is_rounding
from hdreg.report import cells
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.selection import DoubleSelection

_LEVEL = 0.01
_LITTLE_LEFT = 0.02  # of the treatment's variation
_MANY_SELECTED = 0.2  # as a share of the rows


def error_cautions(
    effect: Distribution, doubt: Doubt | None, dependence: Dependence, name: str
) -> Iterator[Caution]:
    """The worst that is wrong with the standard error, for any method."""
    if is_rounding(effect.error, beside=effect.estimate) and not (doubt and doubt.hides_noise):
        yield Caution(
            "no_noise",
            "The outcome is fitted exactly, or is constant, or one row or cluster holds all "
            f"the variation in {name!r}, so the interval means nothing.",
        )
    elif doubt:
        yield doubt_caution(doubt, repr(name), dependence, RITEST)
    elif np.isnan(effect.error):
        yield NO_NOISE


def selection_cautions(found: DoubleSelection, n: int, name: str) -> Iterator[Caution]:
    if found.unexplained < _LITTLE_LEFT:
        yield Caution(
            "nearly_determined",
            f"The selected controls nearly determine {name!r}: they leave "
            f"{found.unexplained:.2%} of its variation, so any control that was missed can "
            "bias the estimate. Remove controls that cannot affect the outcome.",
        )
    if len(found.selected) > _MANY_SELECTED * n:
        yield Caution(
            "many_selected",
            f"The lasso chose {len(found.selected):,} controls for {n:,} rows, "
            "which is not the few that this method assumes. Use method='adaptive'.",
        )


def varying_cautions(gain: StudentT | None) -> Iterator[Caution]:
    if gain:
        yield Caution(
            "effect_varies",
            f"The effect {'rises' if gain.estimate > 0 else 'falls'} with the chance of treatment "
            f"({cells.p_is(gain.pvalue())}), so this constant effect is neither the average over "
            "all rows nor that over the treated. For those, use estimand='ate' or 'att'.",
        )


def randomized_cautions(confounding_pvalue: float, name: str) -> Iterator[Caution]:
    if confounding_pvalue <= _LEVEL:
        yield Caution(
            "not_randomized",
            f"The controls predict {name!r} ({cells.p_is(confounding_pvalue)}), which random "
            "assignment seldom allows. If it was assigned within strata, put them in unpen(); if "
            "it was not randomized, use method='adaptive'.",
        )
