"""An effect's `ovb()`: its gap from the estimate without some groups of controls."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hdreg.analysis.decomposition import (
    Decomposition,
    Gap,
    GapInference,
    Reported,
    open_caution,
    without_an_error,
)
from hdreg.analysis.gelbach import Gelbach, ImbalanceSampling
from hdreg.covariance.estimates import Estimates
from hdreg.design.entangled import product_notes
from hdreg.design.term_groups import OTHER_CONTROLS, REMAINDER, TermGroups
from hdreg.errors import listing
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.report.column import covariance_rows, robust_name
from hdreg.treatment.omitted.contributions import MixedContributions
from hdreg.treatment.omitted.origin import EffectModel, Origin

_VARYING = "an average effect gives each arm its own coefficients, so a control has no one impact"


def decompose(origin: Origin, wanted: Any, context: Mapping[str, Any]) -> Decomposition:
    """The effect's gap from the short model, split among the `wanted` groups and the others."""
    origin.require_constant("ovb", _VARYING)
    model = EffectModel(origin)
    groups = model.groups(wanted, context)
    members = [model.own(positions) for positions in groups.members.values()]
    kept = np.delete(np.arange(len(model.sample.labels)), np.concatenate(members))
    short, position = model.least_squares(kept)
    sampling = ImbalanceSampling(short, position)
    if model.ordinary:
        long, columns = model.ordinary
        members = [np.flatnonzero(np.isin(columns, own)) for own in members]
        estimates = Gelbach(short, position, long).estimates([*members, np.concatenate(members)])
        unexplained = long.design.row_weights(np.array([model.position]))[0]
    else:
        model.require_room_for(groups)
        mixed = MixedContributions(model, members, sampling)
        estimates = mixed.estimates()
        unexplained = sampling.row_weights[0] - mixed.total_row_weights()
    of_remainder = _remainder_variance(model, sampling, unexplained)
    estimates.error[-1] = np.sqrt(estimates.error[-1] ** 2 + of_remainder)
    without = Reported.of(short.inference.estimates(np.array([position])))
    idle, undetermined = without_an_error(groups, estimates)
    gap = _gap(origin, groups, without.value, estimates, list(_notes(model, groups, idle)))
    return Decomposition(gap, _inference(model, gap, without, estimates, undetermined))


def _remainder_variance(
    model: EffectModel, sampling: ImbalanceSampling, unexplained: Floats
) -> float:
    """The variance of the remainder u'(y - tau D), for the row weights u that are `unexplained`.

    It matters where the effect weighs the rows otherwise than least squares does, as with clusters.
    Double selection has no remainder.
    """
    of_effect = model.origin.effect.row_weights
    if of_effect is None:
        return 0.0
    weights = model.sample.weights
    treatment = model.treatment if weights is None else model.treatment * np.sqrt(weights)
    slope = (unexplained @ treatment) / (of_effect @ treatment)
    return sampling.variance_of(unexplained - slope * of_effect)


def _gap(
    origin: Origin, groups: TermGroups, short: float, estimates: Estimates, notes: Sequence[str]
) -> Gap:
    """The table's estimates: the groups' contributions, and the remainder that closes the gap."""
    sample, long = origin.est.sample, origin.effect.distribution.estimate
    contributions = estimates.value[:-1]
    remainder = short - long - contributions.sum()
    if origin.method == "selection" and is_rounding(
        abs(remainder), abs(short) + abs(long), ACCURACY
    ):
        remainder = 0.0
    return Gap(
        treatment=origin.treatment,
        response=sample.response,
        short=float(short),
        long=long,
        names=[*groups.members, REMAINDER],
        contributions=np.append(contributions, remainder),
        groups=groups,
        row_count=origin.row_count,
        absorbed=[factor.name for factor in sample.absorbed],
        title=(
            f"Bias from omitting controls, in the effect of {origin.treatment} on "
            f"{sample.response} ({origin.method})"
        ),
        notes=notes,
        closing=1 + (OTHER_CONTROLS in groups.members),
    )


def _inference(
    model: EffectModel, gap: Gap, short: Reported, estimates: Estimates, undetermined: list[str]
) -> GapInference:
    """The errors of the table's rows and of the bias, with the effect's own cautions."""
    origin = model.origin
    effect = origin.effect.distribution
    cautions = list(origin.effect.cautions)
    if undetermined := list(dict.fromkeys([*undetermined, *gap.groups.entangled])):
        cautions.append(open_caution(undetermined))
    bias = Estimates(np.array([gap.short - gap.long]), estimates.error[-1:], estimates.df[-1:])
    return GapInference(
        errors=np.append(estimates.error[:-1], np.nan),
        degrees=np.append(estimates.df[:-1], np.nan),
        short=short,
        long=Reported(effect.estimate, effect.error, effect.pvalue()),
        bias=Reported.of(bias),
        statistics={
            "Method": f"decomposition ({origin.method})",
            "Observations (n)": f"{origin.row_count.used:,}",
            **covariance_rows(robust_name(model.dependence), model.dependence),
        },
        cautions=cautions,
    )


def _notes(model: EffectModel, groups: TermGroups, idle: Sequence[str]) -> Iterator[str]:
    """The notes on what the two estimates are, and on how the contributions were found."""
    origin = model.origin
    yield "short is least squares without these controls, and long is the effect."
    yield from model.notes_on(groups)
    if origin.method == "selection":
        yield "This is Gelbach's decomposition on the selected controls, taken as given."
    elif model.ordinary:
        yield (
            "The controls are few, so this is Gelbach's decomposition. The remainder is least "
            "squares on them all, less the effect."
        )
    else:
        yield (
            "The contributions come from a mixed model, and their coverage is known from "
            "simulations. The remainder is the chance imbalance in the noise."
        )
    if origin.method == "adaptive" and model.dependence.clustered:
        yield "The effect weighs the clusters otherwise than short does, which is in the remainder."
    yield from product_notes(origin.est.sample, groups.members)
    if origin.method == "randomized":
        yield "Under random assignment every contribution is chance, and is 0 in the population."
    if idle:
        reason = "was selected" if origin.method == "selection" else "varies beside the other terms"
        yield f"No control of {listing(idle, 3)} {reason}, which gives 0 and no error."
