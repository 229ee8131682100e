"""Which cells have something to be compared with: an untreated past, and donors."""

from __future__ import annotations

import numpy as np

from hdreg.choices import SynthMethodName
from hdreg.errors import DataError, IdentificationError, OptionError, counted, warn
from hdreg.numerics.arrays import Mask
from hdreg.synth.panel import Panel
from hdreg.synth.two_way import TwoWayFit

FEWEST_DONORS = 2  # for a synthetic control, as its error comes from predicting one by the others


def for_imputation(panel: Panel) -> tuple[Panel, TwoWayFit]:
    """The panel on the cells that unit and period effects can predict, and those effects' fit.

    The fit is to the untreated cells. Units that are always treated are left out with a warning,
    and so are treated cells whose prediction that fit does not determine.
    """
    panel = _without_always_treated(panel)
    two_way = TwoWayFit(panel, ~panel.treated)
    if two_way.determined.all():
        return panel, two_way
    panel = _without(panel, ~two_way.determined, "no donors", "")
    return panel, TwoWayFit(panel, ~panel.treated)


def for_synthesis(panel: Panel, method: SynthMethodName) -> Panel:
    """The balanced panel that a synthetic control needs, with two donors for every treated cell.

    Units that are always treated are left out with a warning, and so are the last periods if under
    two units are untreated in them. Weights, clusters of units and missing cells are refused.
    """
    _refuse_weights_and_clusters(panel, method)
    panel = _without_always_treated(panel)
    adoptions = np.sort(panel.by_unit(panel.adoption))
    last_to_adopt = adoptions[-FEWEST_DONORS:]
    lacking = panel.period >= last_to_adopt[0]  # once one of them adopts, too few are untreated
    way_out = " With one donor, use method='did'."
    panel = _without(panel, lacking, f"fewer than {FEWEST_DONORS} donors", way_out)
    _require_balance(panel, method)
    return panel


def _without_always_treated(panel: Panel) -> Panel:
    """The panel without the units that have no untreated row, of which it warns.

    It raises if every treated unit is of that kind.
    """
    untreated_rows = np.bincount(panel.unit.codes, ~panel.treated)
    always = untreated_rows[panel.unit.codes] == 0
    if not always.any():
        return panel
    if always[panel.treated].all():
        raise IdentificationError(
            f"There are no untreated periods for {panel.name_units(always)}: {panel.treatment!r} "
            "is 1 from the first complete row on. It must mark the treated periods, not the "
            "treated units: multiply it by a dummy for the periods after adoption."
        )
    warn(
        f"Left out {panel.name_units(always)}, without an untreated period: always treated, or "
        "with no complete row before adoption."
    )
    return panel.only(~always, "of units with no untreated period")


def _without(panel: Panel, lacking: Mask, reason: str, way_out: str) -> Panel:
    """The panel without the rows that are `lacking` donors, with a warning if any is treated.

    If none is treated, all the rows stay. If every treated cell lacks donors, this raises. `reason`
    names the lack, such as "no donors", and `way_out` ends the error's message.
    """
    lost = lacking & panel.treated
    if not lost.any():
        return panel
    first = panel.calendar.label(panel.period[lost].min())
    if lacking[panel.treated].all():
        raise IdentificationError(
            f"There are {reason} for {panel.name_units(lost)} from {first} on. A donor is a unit "
            f"that is not yet treated: add some.{way_out}"
        )
    warn(
        f"Left out {counted(int(lost.sum()), 'treated cell')} of {panel.name_units(lost)}, from "
        f"{first} on, which have {reason}: units that are not yet treated."
    )
    return panel.only(~lacking, f"with {reason}")


def _refuse_weights_and_clusters(panel: Panel, method: SynthMethodName) -> None:
    """Raise if the panel has weights or clusters of units, which only "did" can take."""
    if panel.sample.weights is not None:
        raise OptionError(
            f"method={method!r} takes no weights, as it chooses the weights of donors and periods "
            "itself. Use method='did'."
        )
    if panel.cluster is not panel.unit:
        raise OptionError(
            f"method={method!r} takes no clusters of units, as its placebos treat one unit at a "
            f"time. Use method='did', or average the units within each {panel.cluster.name!r}."
        )


def _require_balance(panel: Panel, method: SynthMethodName) -> None:
    """Raise unless every unit has a row in each of the panel's periods."""
    units = panel.unit.codes
    incomplete = np.bincount(units)[units] < len(panel.periods)
    if incomplete.any():
        example = units[incomplete].min()
        absent = np.setdiff1d(panel.periods, panel.period[units == example])
        raise DataError(
            f"method={method!r} needs every unit in every period, but there are missing cells for "
            f"{panel.name_units(incomplete)}, as in {panel.calendar.label(absent[0])}. Drop those "
            "units or periods, or use method='did'."
        )
