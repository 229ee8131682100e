"""Which cells have something to be compared with: an untreated past, and donors."""

from __future__ import annotations

import numpy as np

from hdreg.choices import (
    SynthMethodName,
)
from hdreg.errors import DataError, IdentificationError, OptionError, counted, warn
from hdreg.numerics.arrays import Array
from hdreg.synth.panel import Panel
from hdreg.synth.two_way import TwoWayFit

FEWEST_DONORS = 2  # for a synthetic control, as its error comes from predicting one by the others


def for_imputation(panel: Panel) -> tuple[Panel, TwoWayFit]:
    """The cells that the untreated ones can predict, and the fit that does so."""
    panel = _without_always_treated(panel)
    two_way = TwoWayFit(panel, ~panel.treated)
    if two_way.determined.all():
        return panel, two_way
    panel = _without(panel, ~two_way.determined, "no donors", "")
    return panel, TwoWayFit(panel, ~panel.treated)


def for_synthesis(panel: Panel, method: SynthMethodName) -> Panel:
    """Balanced, and without the last periods if they have too few donors."""
    _refuse_weights_and_clusters(panel, method)
    panel = _without_always_treated(panel)
    adoptions = np.sort(panel.by_unit(panel.adoption))
    lacking = panel.period >= adoptions[-FEWEST_DONORS:][0]
    way_out = " With one donor, use method='did'."
    panel = _without(panel, lacking, f"fewer than {FEWEST_DONORS} donors", way_out)
    _require_balance(panel, method)
    return panel


def _without_always_treated(panel: Panel) -> Panel:
    untreated_rows = np.bincount(panel.unit.codes, ~panel.treated)
    always = untreated_rows[panel.unit.codes] == 0
    if not always.any():
        return panel
    if always[panel.treated].all():
        raise IdentificationError(
            f"There are no untreated periods for {panel.name_units(always)}: {panel.treatment!r} "
            "is 1 from the first row on. It must mark the treated periods, not the treated units: "
            "multiply it by a dummy for the periods after adoption."
        )
    warn(f"Left out {panel.name_units(always)}, always treated and so without an untreated period.")
    return panel.only(~always, "of units that are always treated")


def _without(panel: Panel, lacking: Array, reason: str, way_out: str) -> Panel:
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
