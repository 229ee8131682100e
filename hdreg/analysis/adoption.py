"""Whether a fit has two-way effects beside a treatment that units adopt at different dates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.errors import DataError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.blas import Array
from hdreg.storage.indicator_matrix import times
from hdreg.tables.calendar import Calendar

_MOST_TRIED = 5  # of the columns, and of the factors
_MOST_DATES = 10_000  # text with more levels is not read as a time


def staggered_notes(est: Estimation) -> Iterator[str]:
    sample = est.sample
    if sample.source is None:
        return
    spans = [span for _, span in sample.source.spec.unpenalized_factors() if len(span) > 1]
    if len(sample.absorbed) + len(spans) < 2:
        return
    for at in _candidates(est, spans):
        values = sample.columns(np.array([at]))[:, 0]
        if not np.isin(values, (0, 1)).all():
            continue
        pairs = permutations(_factors(sample, spans)[:_MOST_TRIED], 2)
        if any(is_staggered(values == 1, units, periods) for units, periods in pairs):
            yield (
                f"Units adopt {sample.labels[at]!r} at different dates, so two-way effects also "
                "compare new adopters with earlier ones. That assumes one effect for all units and "
                "periods; if effects grow or differ, even the sign can be wrong. hdsynth() "
                "compares with untreated cells alone."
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
        factors.append(pd.factorize(times(sample.T, numbers), sort=True)[0])
    return factors


def _in_time_order(factor: Absorbed) -> Array:
    """Levels are sorted, but text such as "2001m10" then stands before "2001m2"."""
    levels = factor.levels
    if len(levels) <= _MOST_DATES and levels.inferred_type == "string":
        with suppress(DataError):
            periods = Calendar.learn(factor.name, pd.Series(levels)).periods(pd.Series(levels))
            return pd.factorize(periods, sort=True)[0][factor.codes]
    return factor.codes


def is_staggered(treated: Array, units: Array, periods: Array) -> bool:
    """No unit switches off, and one that adopts is still untreated when another is treated."""
    never = periods.max() + 1
    first_treated = np.full(units.max() + 1, never)
    last_untreated = np.full(units.max() + 1, -1)
    np.minimum.at(first_treated, units[treated], periods[treated])
    np.maximum.at(last_untreated, units[~treated], periods[~treated])
    adopts = (first_treated < never) & (last_untreated >= 0)
    if not adopts.any() or (last_untreated >= first_treated).any():
        return False
    return bool(last_untreated[adopts].max() >= first_treated[adopts].min())
