"""The cautions for forecasts that use what was not yet known.

`design/reach.py` finds which rows each term reads. A fit on arrays has no terms to try.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.design.reach import reads_later_rows
from hdreg.design.sample import Sample, Source
from hdreg.errors import counted, listing


def look_ahead_cautions(sample: Sample, horizon: int) -> Iterator[Caution]:
    """The cautions on a backtest of the sample at this `horizon`.

    They fire if gaps were filled; if a term's value depends on later rows, as under scale(); if a
    term reads outcomes that the horizon says are not yet known; and if the response lies further
    ahead than that.
    """
    if sample.rows.filled:
        yield Caution(
            "look_ahead",
            "Later rows enter the forecasts through the means that fill the gaps, as those are "
            "taken once, from all rows. Fill each gap from earlier periods, as x.ffill() does.",
        )
    source = sample.source
    if source is None:
        return
    lead = source.response_reach.ahead
    later = _reading_later_rows(source)
    if terms := [*later, *([sample.response] if np.isinf(lead) else [])]:
        yield Caution(
            "look_ahead",
            f"Later rows enter the forecasts through {listing(terms, 3)}, as the formula is "
            "computed once, from all rows. Use only a row's own period and earlier ones. In place "
            "of scale(), use standardize=True, which each window learns for itself.",
        )
    if terms := [term for term in source.reading_the_outcome(horizon) if term not in later]:
        yield Caution(
            "look_ahead",
            f"The forecasts use outcomes that were not yet known, through {listing(terms, 3)}. "
            f"Under horizon={horizon}, an outcome is known {counted(horizon, 'period')} after its "
            f"own, so use its lags from {horizon} on.",
        )
    if horizon < lead < np.inf:
        yield Caution(
            "short_horizon",
            f"The response is {lead:.0f} periods ahead, but the horizon is {horizon}, so the "
            f"forecasts use outcomes that were not yet known. Fit with horizon={lead:.0f}.",
        )


def _reading_later_rows(source: Source) -> list[str]:
    """The text of each piece of code, in the terms or after the |, that reads later rows."""
    suspects = [code for code in source.spec.code if code.may_read_other_rows]
    if not suspects:
        return []
    table = source.table_for(suspects)
    return [code.text for code in suspects if reads_later_rows(code, table, source.periods)]
