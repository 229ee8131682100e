"""The warnings for a lag that has no time, and so takes the row before.

See docs/time.md, "Lags and differences".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from hdreg.design.spec import ModelSpec
from hdreg.design.units import NamedGrouping, labels_of, named_in
from hdreg.errors import DataError, warn
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Integers
from hdreg.numerics.groups import renumbered
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_together
from hdreg.tables.table import Table


def warn_of_row_order(
    specs: Sequence[ModelSpec], table: Table, clusters: Sequence[pd.Series]
) -> None:
    """Warn once if a lag goes by the order of the rows, and the fit shows that to be wrong."""
    code = (other for spec in specs for other in spec.atoms.others if isinstance(other, Expression))
    untimed = [one for one in code if one.traits.lacks_time]
    if not untimed:
        return
    unitless = next((one for one in untimed if one.traits.lags_by_row), None)
    message = None
    if unitless:
        message = _across_units(unitless, specs[0], table, clusters)
    if message is None:
        message = _against_time(unitless or untimed[0], specs[0], table, clusters)
    if message:
        warn(message)


def _across_units(
    lag: Expression, spec: ModelSpec, table: Table, clusters: Sequence[pd.Series]
) -> str | None:
    """The warning for a lag without a unit, if the fit names groups of rows; or None.

    Those are the levels of a multi-level index, absorbed effects and clusters.
    """
    index = table.row_index.labels
    unit, time = "unit", "year"
    if index.nlevels > 1:
        sign = f"the frame's index has {index.nlevels} levels"
        if None not in index.names:
            unit, time = index.names[0], index.names[-1]
    elif groups := [*(way.name for way in clusters), *map(spec.atoms.label, spec.absorbed)]:
        sign = f"the fit has groups of {groups[0]!r}"
    else:
        return None
    return (
        f"{lag.text} takes the row before, even where that is another unit's, and {sign}. Pass "
        f"time= to the fit; or say which is which, as in lag(x, by={unit}, time={time})."
    )


def _against_time(
    lag: Expression, spec: ModelSpec, table: Table, clusters: Sequence[pd.Series]
) -> str | None:
    """The warning for a lag whose row before is not the period before; or None.

    A possible time reads as one, and has at most one row in each of the lag's units. There is no
    warning if the rows follow any of them. A period that a unit skips counts only if units share
    their periods.
    """
    units: Integers = np.zeros(len(table.frame), dtype=np.intp)
    if lag.units_named:
        try:
            units = NamedGrouping("by", "by", lag.units_named[0]).on(table).codes
        except DataError:  # the term itself reports that
            return None
    elif not lag.traits.lags_by_row:  # its units are computed
        return None
    against = []
    for name, places in _possible_times(spec, table, clusters, in_panel=bool(lag.units_named)):
        cells = number_together([units, places])
        known = np.flatnonzero(cells >= 0)
        if len(known) == 0 or cells.max() + 1 < len(known):
            continue
        steps = pd.Series(places[known]).groupby(units[known]).diff().dropna()
        is_shared = 2 * (places.max() + 1) <= len(known)
        if (steps == 1).all() or ((steps > 0).all() and not is_shared):
            return None
        against.append(name)
    if not against:
        return None
    return (
        f"{lag.text} takes the row before, which is not always the period before in {against[0]}. "
        "Pass time= to the fit."
    )


def _possible_times(
    spec: ModelSpec, table: Table, clusters: Sequence[pd.Series], in_panel: bool
) -> Iterator[tuple[str, Integers]]:
    """Each time that the fit may name, with every row's place (n,) among its periods, or -1.

    An index of dates is one. In a panel, so are the named levels of a multi-level index, the
    clusters and each variable of an effect, if they read as times.
    """
    index = table.row_index.labels
    candidates = []
    for k, name in enumerate(index.names):
        level = index.get_level_values(k)
        has_dates = level.dtype.kind == "M" or level.inferred_type in ("date", "datetime", "period")
        if has_dates or (in_panel and name is not None and index.nlevels > 1):
            candidates.append(("the index" if name is None else repr(name), pd.Series(level)))
    if in_panel:
        candidates += [(repr(way.name), way) for way in clusters]
        for named in named_in(spec, table):
            for part in named.parts if named.role == "effect" else ():
                with suppress(DataError):
                    candidates.append((repr(getattr(part, "text", part)), labels_of(part, table)))
    for name, labels in candidates:
        known = labels.notna().to_numpy()
        with suppress(DataError):
            times = labels[known]
            places = np.full(len(labels), -1)
            places[known] = renumbered(Calendar.learn(name, times).periods(times))
            yield name, places
