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
    """The cautions on the rows that the response reads, in a fit with a formula."""
    if sample.spec and (lost := [name for name in sample.spec.spared if name != sample.response]):
        yield Caution(
            "lost_controls",
            f"A range of lags leaves out {listing(lost, 3)}, as the formula has that among its "
            "responses. A fit of this response alone would control for it. To keep it, move that "
            "other response to a formula of its own.",
        )
    if dependence.timeline is None or sample.source is None:
        return
    if terms := sample.source.reading_own_outcome:
        yield Caution(
            "control_from_outcome",
            f"{listing(terms, 3)} reads the outcome in its own period or later, and so takes a "
            "part of any effect out of the estimate. Use its lags from 1 on.",
        )
    reach = sample.source.response_reach
    lead, back = (int(far) if np.isfinite(far) else 0 for far in (reach.ahead, reach.back))
    default_lags = dependence.maxlags if options.maxlags is None else None
    if harm := _harm_of_lead(lead, dependence, options):
        yield Caution(
            "short_horizon",
            f"The response is {lead} periods ahead, but the horizon is "
            f"{dependence.timeline.horizon}, so {harm}. Fit with horizon={lead}.",
        )
    elif default_lags is not None and default_lags < back - 1 and _reads_own_period(sample.source):
        yield Caution(
            "short_horizon",
            f"The response reads {back} periods back, so neighbouring outcomes overlap beyond "
            f"HAC's {counted(default_lags, 'lag')}. Pass maxlags={back - 1} or more.",
        )


def _harm_of_lead(lead: int, dependence: Dependence, options: Options) -> str | None:
    """What goes wrong, in words, if the response leads by more than the horizon; or None.

    It is None too if the right horizon would change nothing, as where the user chose HAC's lags.
    """
    timeline = dependence.timeline
    if timeline is None or lead <= timeline.horizon:
        return None
    if options.ridge == "backtest":
        return "the ridge was chosen with outcomes that were not yet known"
    if dependence.maxlags is not None:
        too_few = options.maxlags is None and dependence.maxlags < lead - 1
        return f"HAC's {counted(dependence.maxlags, 'lag')} are too few" if too_few else None
    if timeline.block_length:
        too_short = timeline.block_length < lead
    else:
        too_short = replace(timeline, horizon=lead).block_count < timeline.block_count
    return "the blocks of periods are too short" if dependence.blocks and too_short else None


def _reads_own_period(source: Source) -> bool:
    """Whether the response reads its own period too, as a difference does and a plain lag not."""
    code = source.spec.atoms[source.spec.response or 0]
    assert isinstance(code, Expression)
    table = source.table_for([code])
    return any(reads_recently(code, name, table, source.periods, 1) for name in code.value_columns)
