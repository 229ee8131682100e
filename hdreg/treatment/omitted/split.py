"""An effect's `ovb()`: its gap from the estimate without some groups of controls."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from hdreg.analysis.decomposition import (
    Decomposition,
    Gap,
    GapInference,
    open_caution,
    without_an_error,
)
from hdreg.analysis.gelbach import Gelbach, ImbalanceSampling
from hdreg.caution import Caution
from hdreg.checks.coefficients import coefficient_doubt
from hdreg.checks.gaps import understated_cautions
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.two_way import floored
from hdreg.design.term_groups import TermGroups
from hdreg.errors import listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_squares
from hdreg.numerics.rounding import is_rounding
from hdreg.report import cells
from hdreg.report.column import Coefficient, covariance_rows, robust_name
from hdreg.storage.provenance import OTHER_CONTROLS, REMAINDER
from hdreg.treatment.omitted.contributions import MixedContributions
from hdreg.treatment.omitted.origin import EffectModel, Origin

_VARYING = "an average effect gives each arm its own coefficients, so a control has no one impact"


def decompose(origin: Origin, wanted: Any, context: Mapping[str, Any]) -> Decomposition:
    """The effect's gap from the short model, split among the `wanted` groups and the others."""
    origin.require_constant("ovb", _VARYING)
    model = EffectModel(origin)
    return decomposition_of(model, model.groups(wanted, context))


def decomposition_of(model: EffectModel, groups: TermGroups) -> Decomposition:
    """The gap of a constant effect from its `model` without the `groups`, split among those."""
    origin = model.origin
    members = [model.own(positions) for positions in groups.members.values()]
    kept = np.delete(np.arange(len(model.sample.labels)), np.concatenate(members))
    short, position = model.least_squares(kept)
    if model.ordinary:
        found = _by_least_squares(model, members, short, position)
    else:
        model.require_room_for(groups)
        found = _by_mixed_model(model, groups, members, short, position)
    without = Coefficient(short.inference.estimates(np.array([position])))
    idle, undetermined = without_an_error(groups, found.estimates)
    notes = list(_notes(model, groups, found.notes, idle))
    gap = _gap(origin, groups, without.value, found.estimates, notes)
    cautions = list(origin.effect.cautions)
    if origin.method != "randomized":
        cautions += understated_cautions(model.sample, np.concatenate(members), "a contribution")
    if undetermined := list(dict.fromkeys([*undetermined, *groups.entangled])):
        cautions.append(open_caution(undetermined))
    if not origin.effect.doubt and (doubt := coefficient_doubt(short, position)):
        cautions.append(doubt_caution(doubt, f"the bias in {origin.treatment!r}", short.dependence))
    return Decomposition(gap, _inference(model, gap, without, found, cautions))


class _Contributions(NamedTuple):
    """What one route finds."""

    estimates: Estimates  # of the groups, and last of their total
    of_remainder: float  # the remainder's variance
    notes: list[str]  # on the route


def _by_least_squares(
    model: EffectModel, members: list[Positions], short: Estimation, position: int
) -> _Contributions:
    """Gelbach's contributions, on all the controls or on the selected ones."""
    assert model.ordinary is not None
    long, columns = model.ordinary
    members = [np.flatnonzero(np.isin(columns, own)) for own in members]
    estimates = Gelbach(short, position, long).estimates([*members, np.concatenate(members)])
    if model.origin.method == "selection":
        note = "This is Gelbach's decomposition on the selected controls, taken as given."
        return _Contributions(estimates, 0.0, [note])
    note = (
        "The controls are few, so this is Gelbach's decomposition. The remainder is least squares "
        "on them all, less the effect."
    )
    unexplained = long.design.row_weights(np.array([model.position]))[0]
    return _Contributions(estimates, _remainder_variance(model, long, unexplained), [note])


def _by_mixed_model(
    model: EffectModel,
    groups: TermGroups,
    members: list[Positions],
    short: Estimation,
    position: int,
) -> _Contributions:
    """The contributions as the mixed model predicts them."""
    sampling = ImbalanceSampling(short, position)
    mixed = MixedContributions(model, members, sampling)
    notes = [
        "The contributions come from a mixed model, and their coverage is known from simulations. "
        "The remainder is the chance imbalance in the noise."
    ]
    if model.origin.method == "adaptive" and (
        large := list(compress(groups.members, mixed.shrunken))
    ):
        notes.append(f"The groups that are too large to be freed whole are {listing(large, 4)}.")
    unexplained = sampling.row_weights[0] - mixed.total_row_weights()
    return _Contributions(mixed.estimates(), _remainder_variance(model, short, unexplained), notes)


def _remainder_variance(model: EffectModel, est: Estimation, unexplained: Floats) -> float:
    """The variance of the remainder u'(y - tau D), for the row weights u that are `unexplained`.

    It is by the residuals of `est`. It matters where the effect weighs the rows otherwise than
    least squares does, as with clusters.
    """
    of_effect = model.origin.effect.row_weights
    assert of_effect is not None
    treatment = est.design.free.weigh(model.treatment)
    slope = (unexplained @ treatment) / (of_effect @ treatment)
    row_weights = (unexplained - slope * of_effect)[None]
    scores = (one.scores_for(row_weights, est.fit, exact_rows=False) for one in est.covariance.sums)
    return floored(list(map(column_squares, scores))).item()


def _gap(
    origin: Origin, groups: TermGroups, short: float, estimates: Estimates, notes: Sequence[str]
) -> Gap:
    """The table's estimates: the groups' contributions, and the remainder that closes the gap."""
    sample, long = origin.est.sample, origin.effect.distribution.estimate
    contributions = estimates.value[:-1]
    remainder = short - long - contributions.sum()
    if is_rounding(abs(remainder), beside=abs(short) + abs(long)):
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
            f"{origin.question.outcome} ({origin.method_in_words})"
        ),
        notes=notes,
        closing=1 + (OTHER_CONTROLS in groups.members),
    )


def _inference(
    model: EffectModel, gap: Gap, short: Coefficient, found: _Contributions, cautions: list[Caution]
) -> GapInference:
    """The errors of the table's rows, and of the bias with the remainder and what gaps hide."""
    origin, estimates = model.origin, found.estimates
    error = np.sqrt(estimates.error[-1:] ** 2 + found.of_remainder + origin.effect.gap_variance)
    bias = Estimates(np.array([gap.short - gap.long]), error, estimates.df[-1:])
    return GapInference(
        errors=np.append(estimates.error[:-1], np.nan),
        degrees=np.append(estimates.df[:-1], np.nan),
        short=short,
        long=Coefficient(origin.effect.estimates),
        bias=Coefficient(bias),
        statistics={
            "Method": f"decomposition ({origin.method_in_words})",
            "Observations (n)": cells.count(origin.row_count.used),
            **covariance_rows(robust_name(model.dependence), model.dependence),
        },
        cautions=cautions,
    )


def _notes(
    model: EffectModel, groups: TermGroups, on_route: Sequence[str], idle: Sequence[str]
) -> Iterator[str]:
    """The notes on what the two estimates are, and on how the contributions were found."""
    origin = model.origin
    yield "short is least squares without any control in this table, and long is the effect."
    yield from model.notes_on(groups)
    yield from on_route
    if origin.effect.posterior and model.dependence.clustered:
        yield "The effect can weigh the clusters otherwise than short, which is in the remainder."
    if origin.method == "randomized":
        yield "Under random assignment every contribution is chance, and is 0 in the population."
    if idle:
        reason = "was selected" if origin.method == "selection" else "varies beside the other terms"
        yield f"No control of {listing(idle, 3)} {reason}, which gives 0 and no error."
