"""The cautions on a randomization test that re-draws more finely than the rows depend."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.resampling import Redrawing, why_no_bootstrap
from hdreg.checks.serial import serial_cautions
from hdreg.design.factors import single_factors
from hdreg.design.paths import adopted_rows
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import Groups, is_constant_within, nested_levels

_MOST_TRIED = 5  # factors
_LEAST_PERIODS = 3  # over two, a treatment that is never taken back is common by chance


def ignores_time(unit: str | None) -> Caution:
    """The caution for a fit with a time and no clusters, whose panel may have a known `unit`."""
    way_out = "Use effect(); or name what was randomized, with cluster=."
    if unit:
        way_out = f"Pass cluster={unit!r}, which re-draws each unit's whole path."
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
    if (units := _adopting_units(est, position)) and _splits(drawn, units):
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


def _splits(drawn: Groups | None, groups: Groups) -> bool:
    """Whether some of the `groups` has rows in several of those `drawn`; None stands for rows."""
    if drawn is None:
        return groups.count < len(groups.codes)
    return not nested_levels(groups.codes, drawn.codes).all()


def _adopting_units(est: Estimation, position: int) -> Groups | None:
    """The model's factor whose units adopt the treatment at `position` and keep it, or None.

    Another of its first five factors must serve as the time, with three periods or more. If the
    treated units have the first labels, either could pass for the unit. Then a cluster of the fit
    is taken, or else the one that is written first.
    """
    treatment = est.sample.columns(np.array([position]))[:, 0]
    factors = list(islice(single_factors(est.sample), _MOST_TRIED))
    for units, periods in product([*est.dependence.clusters, *factors], factors):
        crosses = not nested_levels(periods.codes, units.codes).all()
        if periods.count < _LEAST_PERIODS or not crosses:
            continue
        if is_constant_within(treatment, periods.codes):  # no unit could swap its path
            continue
        if adopted_rows(treatment, units.codes, periods.codes) is not None:
            return units
    return None
