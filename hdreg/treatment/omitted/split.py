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
from hdreg.design.term_groups import OTHER_CONTROLS, REMAINDER, TermGroups
from hdreg.errors import listing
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
    if model.ordinary:
        long, columns = model.ordinary
        members = [np.flatnonzero(np.isin(columns, own)) for own in members]
        estimates = Gelbach(short, position, long).estimates([*members, np.concatenate(members)])
    else:
        model.require_room_for(groups)
        sampling = ImbalanceSampling(short, position)
        estimates = MixedContributions(model, members, sampling).estimates()
    without = Reported.of(short.inference.estimates(np.array([position])))
    idle, undetermined = without_an_error(groups, estimates)
    gap = _gap(origin, groups, without.value, estimates, list(_notes(model, groups, idle)))
    return Decomposition(gap, _inference(model, gap, without, estimates, undetermined))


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
    if undetermined:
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
    if origin.method == "randomized":
        yield "Under random assignment every contribution is chance, and is 0 in the population."
    if idle:
        reason = "was selected" if origin.method == "selection" else "varies beside the other terms"
        yield f"No control of {listing(idle, 3)} {reason}, which gives 0 and no error."
