"""The cautions and notes on what a randomization test re-draws, and on its statistic."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.assignment import Assignment, adopting_units
from hdreg.checks.balance import biased_terms
from hdreg.checks.bootstrapping import can_bootstrap, why_no_bootstrap
from hdreg.checks.fit import confounding_cautions
from hdreg.checks.redrawing import Redrawing
from hdreg.checks.serial import serial_cautions
from hdreg.covariance.units import possible_units
from hdreg.design.interactions import interactions_with
from hdreg.errors import counted, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import Groups, nested_levels

_OF_THE_EFFECT = "effect(method='randomized').ritest()"
OF_AN_EFFECT = (
    "The statistic is a robust t statistic, so in large samples it also tests the average of "
    "effects that vary. Its adjustment for the controls is chosen without the assignment, and can "
    "differ from the effect's."
)


def ignores_time(est: Estimation) -> Caution:
    """The caution for a fit with a time and no clusters, which names its panel's unit if it can."""
    timeline = est.dependence.timeline
    assert timeline is not None
    units = possible_units(est.dependence.named_groupings, timeline.periods)
    way_out = "Use effect(); or name what was randomized, with cluster=."
    if len(units) == 1:
        way_out = f"Pass cluster={units[0].name!r}, which re-draws each unit's whole path."
    return Caution(
        "ignores_time",
        "ritest() ignores time: it re-draws the treatment as if the order of the periods did not "
        "matter. If the treatment persists and was not drawn in that way, the p-value is far too "
        f"small. {way_out}",
    )


def splitting_cautions(est: Estimation, position: int, drawn: Groups | None) -> Iterator[Caution]:
    """The caution, if re-drawing by the groups `drawn`, or by rows, parts related rows.

    It fires if that splits the units of a panel that adopt the treatment at `position` and keep
    it, or else a cluster of the fit. Rows of a fit without either get its check on their order.
    """
    splits = [way for way in est.dependence.clusters if _splits(drawn, way)]
    what = "single rows" if drawn is None else f"by {drawn.name!r}"
    clusters = est.dependence.clusters
    units = adopting_units(est, position, drawn or (clusters[0] if clusters else None))
    if units and not _splits(drawn, units):
        return
    if units:
        yield Caution(
            "ignores_clusters",
            f"The treatment stays on once a unit of {units.name!r} has it, but this re-draws "
            f"{what}. That rejects far too often. Pass cluster={units.name!r}, which re-draws each "
            "unit's whole path.",
        )
    elif splits and len(splits) == len(est.dependence.clusters):
        name = splits[0].name
        way_out = "If so, report it. Otherwise use the fit's wildboottest()."
        if why_no_bootstrap(est):
            way_out = "If so, report it. Otherwise report effect()."
        if Redrawing.of(est, position, splits[0]):
            way_out = f"Otherwise pass cluster={name!r}."
        yield Caution(
            "ignores_clusters",
            f"The fit is clustered by {name!r}, but this re-draws {what}. The p-value can be far "
            f"too small, unless the treatment was assigned just so, by lot. {way_out}",
        )
    elif drawn is None and not est.dependence.timeline:
        yield from serial_cautions(est, [position])


def atypical_cautions(est: Estimation, position: int, plan: Assignment) -> Iterator[Caution]:
    """The caution that the real assignment is unlike the `plan`'s, so that the test is too bold."""
    if not Redrawing(est, position, plan).is_atypical:
        return
    way_out = "Report the fit's own interval, or effect()."
    if est.dependence.clusters and can_bootstrap(est, est.design.row_weights(np.array([position]))):
        way_out = "Use the fit's wildboottest()."
    sign = "rests on far fewer clusters" if plan.paths else "has far less variation left"
    yield Caution(
        "not_randomized",
        f"Beside the other terms, the real assignment {sign} than the re-drawn ones. So it was "
        f"hardly drawn like them, and the test can reject far too often. {way_out}",
    )


def _splits(drawn: Groups | None, groups: Groups) -> bool:
    """Whether some of the `groups` has rows in several of those `drawn`; None stands for rows."""
    if drawn is None:
        return groups.count < len(groups.codes)
    return not nested_levels(groups.codes, drawn.codes).all()


def predicted_cautions(est: Estimation, position: int) -> Iterator[Caution]:
    """The fit's caution that the controls predict the treatment, with the effect's test named."""
    way_out = f"report effect(), or if it was randomized {_OF_THE_EFFECT}"
    return confounding_cautions(est, [position], way_out)


def notes_on_fit(est: Estimation, position: int) -> Iterator[str]:
    """The notes on a fit's coefficient as the statistic: on what was tuned, and on shrinkage."""
    if isinstance(est.options.ridge, str):
        yield "The ridge was tuned on the observed assignment, so the test is approximate."
    if est.sample.W.has_learned and position in biased_terms(est):
        yield "The penalties were learned on the observed assignment, so the test is approximate."
    if position in biased_terms(est):
        yield f"This tests the fit's coefficient. The effect to report has {_OF_THE_EFFECT}."


def notes_on_plan(
    est: Estimation, position: int, plan: Assignment, rebuilds: bool
) -> Iterator[str]:
    """The notes on the paths and the other arms, and on the columns that a draw `rebuilds`."""
    if paths := plan.paths:
        note = (
            f"Each unit of {paths.clusters.name!r} draws a whole path over {paths.periods.name!r}"
        )
        note += ", and the statistic is the clustered t." if rebuilds else "."
        if not paths.is_balanced:
            rule = "a date of adoption" if paths.is_adoption else "carried across a unit's gaps"
            note += f" The panel is unbalanced, so a path is {rule}."
        yield note
    if plan.arms:
        yield (
            f"The {counted(int(plan.held.sum()), 'row')} set apart by "
            f"{listing(est.sample.label(plan.arms))} were taken for other arms, and keep their "
            "assignment. The test compares the remaining rows."
        )
    if rebuilds and plan.redraw and (rebuilt := len(plan.redraw.positions) - 1):
        note = f"Each draw also rebuilds {counted(rebuilt, 'column')} made from the treatment."
        if interactions_with(est.sample, position).partners:
            note += (
                " The statistic is its own coefficient: the effect where the variables that it "
                "interacts with are 0, so centre them."
            )
        yield note
    if rebuilds and len(plan.followers):
        yield (
            f"The values of {listing(est.sample.label(plan.followers), 3)} follow from the path, "
            "and move with it. The hypothesis is that they have no effect either."
        )
