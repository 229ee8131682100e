"""Responses that are leads of a series, as in a local projection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdreg.design.reach import reach_of, reads_recently
from hdreg.design.sample import Source
from hdreg.design.units import numbers_of
from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array


class Lead(NamedTuple):
    """A response as a lead: of which columns, and by how many periods. A lag's are negative."""

    series: str
    periods: int


def at_own_horizon(est: Estimation) -> Estimation:
    """The fit with the periods by which its response leads as its horizon, if they are more.

    A `block_length` that is shorter than that grows to it.
    """
    timeline, source = est.dependence.timeline, est.sample.source
    if timeline is None or source is None:
        return est
    if not timeline.horizon < source.response_reach.ahead < np.inf:
        return est
    horizon = int(source.response_reach.ahead)
    length = timeline.block_length and max(timeline.block_length, horizon)
    timeline = replace(timeline, horizon=horizon, block_length=length)
    try:
        timeline.blocks()
    except IdentificationError as error:
        raise IdentificationError(
            f"For {est.sample.response!r}: {error} Without time=, put the treatment's lag in "
            "unpen() yourself. Or ask for shorter horizons."
        ) from None
    dependence = replace(est.dependence, timeline=timeline)
    return replace(est, dependence=est.options.in_time(dependence))


def leads_of(fits: Sequence[Estimation]) -> dict[str, Lead]:
    """Each response as a lead, by its name; or nothing, unless some series has several.

    No two may be the same lead, as y and log(y) are.
    """
    leads = {}
    for est in fits:
        if est.sample.source is None or (lead := _lead(est.sample.source)) is None:
            return {}
        leads[est.sample.response] = lead
    series = {lead.series for lead in leads.values()}
    return leads if len(series) < len(leads) == len(set(leads.values())) else {}


def in_order(fits: Sequence[Estimation], leads: dict[str, Lead]) -> list[Estimation]:
    """The fits by series, and then with the shortest lead first; without `leads`, as they are."""
    series = list(dict.fromkeys(lead.series for lead in leads.values()))
    places = {name: (series.index(lead.series), lead.periods) for name, lead in leads.items()}
    return sorted(fits, key=lambda est: places.get(est.sample.response, (0, 0)))


def _lead(source: Source) -> Lead | None:
    """The latest period that the response reads, counted from its own; None if that is unknown."""
    atoms, response = source.spec.atoms, source.spec.response or 0
    series, code = ", ".join(sorted(atoms.value_columns((response,)))), atoms[response]
    if not (isinstance(code, Expression) and code.may_read_other_rows):
        return Lead(series, 0)
    periods = source.periods if atoms.clock else _own_periods(code, source)
    if periods is None:
        return None
    table = source.table_for([code])
    reach = source.response_reach if atoms.clock else reach_of(code, table, periods)
    if np.isinf(reach.ahead) or (np.isinf(reach.back) and not reach.ahead):
        return None
    if reach.ahead:
        return Lead(series, int(reach.ahead))
    for back in range(int(reach.back)):
        if any(reads_recently(code, x, table, periods, back + 1) for x in code.value_columns):
            return Lead(series, -back)
    return Lead(series, -int(reach.back))


def _own_periods(code: Expression, source: Source) -> Array | None:
    """The period of every row by the time= of the code's own lags, if they name one column."""
    units = {name for unit in code.units_named for name in unit}
    times = set(code.columns) - set(code.value_columns) - units
    if len(times) != 1:
        return None
    periods = numbers_of(times.pop(), source.table_for([code]))
    return None if np.isnan(periods).any() else periods
