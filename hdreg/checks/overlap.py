"""Whether outcomes overlap with the controls, or over more periods than the errors allow for.

A response that reads h periods ahead shares its noise with the h - 1 rows on either side.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.design.reach import reads_recently
from hdreg.design.sample import Sample, Source
from hdreg.errors import counted, listing
from hdreg.estimation.options import Options
from hdreg.formula.expressions import Expression


def overlap_cautions(sample: Sample, dependence: Dependence, options: Options) -> Iterator[Caution]:
    """The cautions on the rows that the response reads, in a fit with a formula and a time."""
    if dependence.timeline is None or sample.source is None:
        return
    if terms := sample.source.reading_the_outcome(age=1):
        yield Caution(
            "control_from_outcome",
            f"{listing(terms, 3)} reads the outcome in its own period or later, and so takes a "
            "part of any effect out of the estimate. Use its lags from 1 on.",
        )
    yield from _short_horizon(sample.source, dependence, options)


def _short_horizon(source: Source, dependence: Dependence, options: Options) -> Iterator[Caution]:
    """The caution that the response reaches beyond the horizon, where that changes the fit.

    A lead does so if it asks for more than HAC's default lags, or for other blocks of periods, or
    if a backtest chose the ridge. A long difference, such as diff(p, 12), matters to HAC alone.
    """
    timeline = dependence.timeline
    assert timeline is not None
    reach = source.response_reach
    lead, back = (int(far) if np.isfinite(far) else 0 for far in (reach.ahead, reach.back))
    default_lags = dependence.maxlags if options.maxlags is None else None
    if lead > timeline.horizon:
        if options.ridge == "backtest":
            harm = "the ridge was chosen with outcomes that were not yet known"
        elif dependence.maxlags is not None:
            too_few = default_lags is not None and default_lags < lead - 1
            harm = f"HAC's {counted(dependence.maxlags, 'lag')} are too few" if too_few else ""
        else:
            longer = replace(timeline, horizon=lead).block_count < timeline.block_count
            harm = "the blocks of periods are too short" if dependence.blocks and longer else ""
        if harm:
            yield Caution(
                "short_horizon",
                f"The response is {lead} periods ahead, but the horizon is {timeline.horizon}, so "
                f"{harm}. Fit with horizon={lead}.",
            )
            return
    if default_lags is not None and default_lags < back - 1 and _reads_own_period(source):
        yield Caution(
            "short_horizon",
            f"The response reads {back} periods back, so neighbouring outcomes overlap beyond "
            f"HAC's {counted(default_lags, 'lag')}. Pass maxlags={back - 1} or more.",
        )


def _reads_own_period(source: Source) -> bool:
    """Whether the response reads its own period too, as a difference does and a plain lag not."""
    code = source.spec.atoms[source.spec.response or 0]
    assert isinstance(code, Expression)
    table = source.table_for([code])
    return any(reads_recently(code, name, table, source.periods, 1) for name in code.value_columns)
