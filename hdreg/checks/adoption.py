"""Whether a fit has two-way effects beside a treatment that units adopt at different dates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.errors import DataError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import is_binary, renumbered
from hdreg.storage.indicator_matrix import times
from hdreg.tables.calendar import Calendar

NEVER = 2**62  # the adoption of a unit that is never treated: later than any period

_MOST_TRIED = 5  # of the columns, and of the factors
_MOST_DATES = 10_000  # text with more levels is not read as a time


def staggered_cautions(est: Estimation) -> Iterator[Caution]:
    """The caution for two-way effects beside a column of 0 and 1 that units adopt in turn."""
    sample = est.sample
    if sample.source is None:
        return
    spans = [span for _, span in sample.source.spec.unpenalized_factors() if len(span) > 1]
    if len(sample.absorbed) + len(spans) < 2:
        return
    columns = {at: sample.columns(np.array([at]))[:, 0] for at in _candidates(est, spans)}
    binary = {at: values == 1 for at, values in columns.items() if is_binary(values)}
    if not binary:
        return
    pairs = list(permutations(_factors(sample, spans)[:_MOST_TRIED], 2))
    for at, treated in binary.items():
        if any(is_staggered(treated, units, periods) for units, periods in pairs):
            yield Caution(
                "staggered_adoption",
                f"Units adopt {sample.labels[at]!r} at different dates, so two-way effects also "
                "compare new adopters with earlier ones. That assumes one effect for all units and "
                "periods; if effects grow or differ, even the sign can be wrong. hdsynth() "
                "compares with untreated cells alone.",
            )
            return


def _candidates(est: Estimation, spans: list[range]) -> list[int]:
    """The free columns outside factors. If there are none, a treatment is among the others."""
    free = [at for at in est.display.treatments if not any(at in span for span in spans)]
    return list((free or range(est.sample.m, len(est.sample.labels)))[:_MOST_TRIED])


def _factors(sample: Sample, spans: list[range]) -> list[Array]:
    """Each as codes, which rise with the time if it is one."""
    factors = [_in_time_order(factor) for factor in sample.absorbed]
    for span in spans:
        numbers = np.zeros(sample.m)
        numbers[span] = np.arange(1, len(span) + 1)
        factors.append(renumbered(times(sample.T, numbers)))
    return factors


def _in_time_order(factor: Absorbed) -> Array:
    """Levels are sorted, but text such as "2001m10" then stands before "2001m2"."""
    levels = factor.levels
    if len(levels) <= _MOST_DATES and levels.inferred_type == "string":
        with suppress(DataError):
            periods = Calendar.learn(factor.name, pd.Series(levels)).periods(pd.Series(levels))
            return renumbered(periods)[factor.codes]
    return factor.codes


def adoptions(treated: Array, units: Array, periods: Array) -> Array:
    """Each unit's first treated period."""
    first = np.full(units.max() + 1, NEVER)
    rows = np.flatnonzero(treated)
    np.minimum.at(first, units[rows], periods[rows])
    return first


def is_staggered(treated: Array, units: Array, periods: Array) -> bool:
    """No unit switches off, and one that adopts is still untreated when another is treated."""
    first_treated = adoptions(treated, units, periods)
    last_untreated = np.full(units.max() + 1, -1)
    np.maximum.at(last_untreated, units, np.where(treated, -1, periods))
    adopts = (first_treated < NEVER) & (last_untreated >= 0)
    if not adopts.any() or (last_untreated >= first_treated).any():
        return False
    return bool(last_untreated[adopts].max() >= first_treated[adopts].min())
