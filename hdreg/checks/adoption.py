"""Whether a fit has two-way effects beside a treatment that units adopt at different dates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.units import possible_units
from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.errors import DataError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Integers, Mask
from hdreg.numerics.groups import is_binary, is_constant_within, nested_levels, renumbered
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_together

NEVER = 2**62  # the adoption of a unit that is never treated: later than any period

_MOST_TRIED = 5  # of the columns, and of the factors
_MOST_DATES = 10_000  # text with more levels is not read as a time


def staggered_cautions(est: Estimation, treatment: int | None = None) -> Iterator[Caution]:
    """The caution for two-way effects beside a column of 0 and 1 that units adopt in turn.

    It needs a formula with two factors that are absorbed, or free with two or more dummies. The
    fit's time and unit say which is which. Without them, every ordered pair of the first five is
    tried. It fires once, for the first binary candidate that `is_staggered` under some pair. The
    position of a `treatment` makes that column the only candidate.
    """
    sample = est.sample
    if sample.source is None:
        return
    spans = [span for _, span in sample.source.spec.unpenalized_factors() if len(span) > 1]
    if len(sample.absorbed) + len(spans) < 2:
        return
    binary = {}
    candidates = _candidates(est, spans) if treatment is None else [treatment]
    for position in candidates:
        values = sample.columns(np.array([position]))[:, 0]
        if is_binary(values):
            binary[position] = values == 1
    if not binary:
        return
    pairs = _units_and_periods(_factors(sample, spans), est.dependence)
    for position, treated in binary.items():
        # If a period's rows all share a treatment, none is compared with an earlier adopter.
        mixed = (pair for pair in pairs if not is_constant_within(1.0 * treated, pair[1]))
        if any(is_staggered(treated, units, periods) for units, periods in mixed):
            yield Caution(
                "staggered_adoption",
                f"Units adopt {sample.labels[position]!r} at different dates, so two-way effects "
                "also compare new adopters with earlier ones. That assumes one effect for all "
                "units and periods; if effects grow or differ, even the sign can be wrong. "
                "hdsynth() compares with untreated cells alone.",
            )
            return


def _candidates(est: Estimation, spans: list[range]) -> list[int]:
    """The positions of up to five columns that may be the treatment.

    They are the free treatments outside the factors' `spans`. If there are none, they are the first
    penalized columns, as a treatment must then be among those.
    """
    free = [
        position
        for position in est.display.treatments
        if not any(position in span for span in spans)
    ]
    if free:
        return free[:_MOST_TRIED]
    penalized = range(est.sample.m, len(est.sample.labels))
    return list(penalized[:_MOST_TRIED])


def _units_and_periods(
    factors: list[Integers], dependence: Dependence
) -> list[tuple[Integers, Integers]]:
    """The pairs of codes (n,) that may be the units and the periods, each with its effects."""
    timeline = dependence.timeline
    if timeline and any(nested_levels(codes, timeline.codes).all() for codes in factors):
        units = possible_units(dependence.named_groupings, timeline.periods)
        within = [
            codes
            for codes in factors
            if not units or any(nested_levels(unit.codes, codes).all() for unit in units)
        ]
        return [(codes, timeline.codes) for codes in within[:_MOST_TRIED] or factors[:_MOST_TRIED]]
    return list(permutations(factors[:_MOST_TRIED], 2))


def _factors(sample: Sample, spans: list[range]) -> list[Integers]:
    """The codes (n,) of each absorbed factor, and of each free one with dummies at a span.

    They are read from the labels, so that those of a time rise with it under any coding.
    """
    source = sample.source
    assert source is not None
    factors = [_in_time_order(factor) for factor in sample.absorbed]
    spec = source.spec
    for span in spans:
        term = spec.term_at(span[0])
        variables = [spec.variables[atom] for atom in term if atom in spec.variables]
        if len(variables) < len(term) or not all(variable.levels for variable in variables):
            continue  # slopes, such as the units' own trends
        table = source.snapshot.table(spec.atoms.column_names(term))
        codes = []
        for variable in variables:
            levels = pd.Index(variable.levels, tupleize_cols=False)
            codes.append(
                _in_time_order(Absorbed(variable.label, variable.recompute(table), levels))
            )
        factors.append(number_together(codes))
    return factors


def _in_time_order(factor: Absorbed) -> Integers:
    """The factor's codes (n,), renumbered in time order if its levels read as times.

    Levels stand in the order of their text, or of a categorical, where "2001m10" may precede
    "2001m2".
    """
    levels = factor.levels
    is_ordered = levels.inferred_type != "string" and levels.is_monotonic_increasing
    if len(levels) <= _MOST_DATES and levels.nlevels == 1 and not is_ordered:
        with suppress(DataError):
            times = pd.Series(levels)
            return renumbered(Calendar.learn(factor.name, times).periods(times))[factor.codes]
    return factor.codes


def adoptions(treated: Mask, units: Integers, periods: Integers) -> Integers:
    """Each unit's first treated period (units,), or NEVER for a unit that is never treated.

    The arguments have an entry for each row, and `units` numbers the units from 0.
    """
    first = np.full(units.max() + 1, NEVER)
    rows = np.flatnonzero(treated)
    np.minimum.at(first, units[rows], periods[rows])
    return first


def is_staggered(treated: Mask, units: Integers, periods: Integers) -> bool:
    """Whether units adopt the treatment at different dates, and none switches it off again.

    An adopter is a unit that is seen both untreated and treated. The dates differ if one adopter is
    still seen untreated once another is treated, so that a missing row alone does not make them
    differ. The arguments have an entry for each row.
    """
    first_treated = adoptions(treated, units, periods)
    last_untreated = np.full(units.max() + 1, -1)
    np.maximum.at(last_untreated, units, np.where(treated, -1, periods))
    adopts = (first_treated < NEVER) & (last_untreated >= 0)
    if not adopts.any() or (last_untreated >= first_treated).any():
        return False
    return bool(last_untreated[adopts].max() >= first_treated[adopts].min())
