"""Responses that are leads of one series, as in a local projection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation


def at_own_horizon(est: Estimation) -> Estimation:
    """The fit with the periods by which its response leads as its horizon, if they are more."""
    timeline, source = est.dependence.timeline, est.sample.source
    if timeline is None or source is None:
        return est
    ahead = source.response_reach.ahead
    if not timeline.horizon < ahead < np.inf:
        return est
    timeline = replace(timeline, horizon=int(ahead)).with_block_length(timeline.block_length)
    try:
        timeline.blocks()
    except IdentificationError as error:
        raise IdentificationError(f"For {est.sample.response!r}: {error}") from None
    dependence = replace(est.dependence, timeline=timeline)
    return replace(est, dependence=est.options.in_time(dependence))


def leads_of(fits: Sequence[Estimation]) -> list[int] | None:
    """The periods by which each response leads, if they are different leads of the same columns.

    A lag counts as a negative lead, as for the placebos before a treatment.
    """
    sources = [est.sample.source for est in fits if est.sample.source and est.dependence.timeline]
    if len(sources) < max(len(fits), 2):
        return None
    columns = {x.spec.atoms.value_columns((x.spec.response or 0,)) for x in sources}
    leads = [source.response_lead for source in sources]
    if len(columns) > 1 or len(set(leads)) < len(leads) or not np.isfinite(leads).all():
        return None
    return [int(lead) for lead in leads]


def in_order_of_leads(fits: list[Estimation]) -> list[Estimation]:
    """The fits with the shortest lead first, if they are leads of one series; else as they are."""
    leads = leads_of(fits)
    return fits if leads is None else [fits[k] for k in np.argsort(leads)]
