"""The cautions on an estimate of an effect, where `name` is always the treatment's.

The adaptive effect and the average effects have further ones, in their own packages.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.coefficients import NO_NOISE
from hdreg.checks.fit import CHECK_THE_OUTCOME
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt
from hdreg.errors import listing
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import is_rounding
from hdreg.report import cells
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.selection import DoubleSelection

_LEVEL = 0.01
_LITTLE_LEFT = 0.02  # of the treatment's variation
_MOST_NAMED = 3  # controls
_MANY_SELECTED = 0.2  # as a share of the rows


def error_cautions(
    effect: Distribution,
    doubt: Doubt | None,
    dependence: Dependence,
    name: str,
    way_out: str | None,
) -> Iterator[Caution]:
    """The one caution, if any, on what is most wrong with an effect's standard error.

    It fires if the error is only rounding beside the estimate, if the check on errors has a
    `doubt`, or if the error is NaN. A doubt that the fit hides the noise explains a vanishing error
    better, and so is preferred. `way_out` is the advice on the doubt.
    """
    explained_by_doubt = doubt and doubt.hides_noise
    if is_rounding(effect.error, beside=effect.estimate) and not explained_by_doubt:
        yield Caution(
            "no_noise",
            "The outcome is fitted exactly, or is constant, or one row or cluster holds all "
            f"the variation in {name!r}, so the interval means nothing. {CHECK_THE_OUTCOME}",
        )
    elif doubt:
        yield doubt_caution(doubt, repr(name), dependence, way_out)
    elif np.isnan(effect.error):
        yield NO_NOISE


def way_out_if_determined(model: ControlModel, treatment: Floats) -> str:
    """The advice for a `treatment` (n,) that the controls nearly determine. It names them."""
    controls = model.controls
    products = controls.products(model.design.free.split(treatment)[0])
    closeness = np.abs(products) / np.sqrt(np.where(controls.squares > 0, controls.squares, np.inf))
    order = np.argsort(-closeness, kind="stable")[:_MOST_NAMED]
    closest = order[closeness[order] >= closeness.max() / 2]
    return (
        f"It is closest to {listing(model.sample.control_labels(closest))}. Leave out any control "
        "that cannot affect the outcome; if all can, report the interval as approximate."
    )


def selection_cautions(
    selection: DoubleSelection, model: ControlModel, treatment: Floats, name: str
) -> Iterator[Caution]:
    """The cautions on a double selection for the `treatment` (n,).

    One fires if the selected controls leave under 2% of the partialled treatment's squares, and one
    if they number over a fifth of the rows.
    """
    n = model.design.n
    if selection.unexplained < _LITTLE_LEFT:
        yield Caution(
            "nearly_determined",
            f"The selected controls nearly determine {name!r}: they leave "
            f"{selection.unexplained:.2%} of its variation, so any control that was missed can "
            f"bias the estimate. {way_out_if_determined(model, treatment)}",
        )
    if len(selection.selected) > _MANY_SELECTED * n:
        yield Caution(
            "many_selected",
            f"The lasso chose {len(selection.selected):,} controls for {n:,} rows, "
            "which is not the few that this method assumes. Use method='adaptive'.",
        )


def varying_cautions(gain: StudentT | None) -> Iterator[Caution]:
    """The caution that the effect varies with the chance of treatment, if there is a `gain`.

    `gain` is the slope from `chance.gain_with_chance`, which is None unless significant at 1%.
    See docs/methods.md, "The chance of treatment".
    """
    if gain:
        yield Caution(
            "effect_varies",
            f"The effect {'rises' if gain.estimate > 0 else 'falls'} with the chance of treatment "
            f"({cells.p_is(gain.pvalue())}), so this constant effect is neither the average over "
            "all rows nor that over the treated. For those, use estimand='ate' or 'att'.",
        )


def randomized_cautions(confounding_pvalue: float, name: str) -> Iterator[Caution]:
    """The caution that the treatment seems not randomized, if the controls predict it at 1%."""
    if confounding_pvalue <= _LEVEL:
        yield Caution(
            "not_randomized",
            f"The controls predict {name!r} ({cells.p_is(confounding_pvalue)}), which random "
            "assignment seldom allows. If it was assigned within strata that the model lacks, put "
            "them in unpen(). Otherwise use method='adaptive', which allows for the imbalance.",
        )
