"""Whether a fit has two-way effects beside a treatment that units adopt at different dates."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.units import possible_units
from hdreg.design.factors import absorbed_factors, factor_of
from hdreg.design.paths import NEVER, adopted_rows, adoptions, last_untreated
from hdreg.design.sample import Sample
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Integers, Mask
from hdreg.numerics.groups import Groups, is_constant_within, nested_levels
from hdreg.tables.labels import number_together

_MOST_TRIED = 5  # of the columns, and of the factors


def staggered_cautions(est: Estimation, treatment: int | None = None) -> Iterator[Caution]:
    """The caution for two-way effects beside a column with two values that units adopt in turn.

    It needs a formula with two factors that are absorbed, or free with two or more dummies. The
    fit's time and unit say which is which. Without them, every ordered pair of the first five is
    tried. It fires once, for the first such candidate that is staggered under some pair. The
    position of a `treatment` makes that column the only candidate.
    """
    sample = est.sample
    if sample.source is None:
        return
    spans = [span for _, span in sample.source.spec.unpenalized_factors() if len(span) > 1]
    if len(sample.absorbed) + len(spans) < 2:
        return
    two_valued = {}
    candidates = _candidates(est, spans) if treatment is None else [treatment]
    for position in candidates:
        values = sample.columns(np.array([position]))[:, 0]
        if np.isin(values, (values.min(), values.max())).all():
            two_valued[position] = values
    if not two_valued:
        return
    pairs = _units_and_periods(_factors(sample, spans), est.dependence)
    for position, values in two_valued.items():
        if found := _staggered_adoption(values, pairs):
            treated, units, periods = found
            is_dummy = np.array_equal(values, treated)
            yield _staggered_caution(est, position, units, periods, is_dummy)
            return


def _staggered_adoption(
    values: Floats, pairs: list[tuple[Groups, Groups]]
) -> tuple[Mask, Groups, Groups] | None:
    """The treated rows, units and periods of the first pair under which adoption is staggered.

    A treatment that moves towards zero, as 1 - D does, counts under the first pair alone: with the
    factors swapped, units that are sorted by their dates would look like one.
    """
    _, farther_from_zero = sorted((values.min(), values.max()), key=abs)
    for rank, (units, periods) in enumerate(pairs):
        treated = adopted_rows(values, units.codes, periods.codes)
        if treated is None or (rank > 0 and values[treated][0] != farther_from_zero):
            continue
        # If a period's rows all share a treatment, none is compared with an earlier adopter.
        is_mixed = not is_constant_within(1.0 * treated, periods.codes)
        if is_mixed and _dates_differ(treated, units.codes, periods.codes):
            return treated, units, periods
    return None


def _staggered_caution(
    est: Estimation, position: int, units: Groups, periods: Groups, is_dummy: bool
) -> Caution:
    """The caution on the column at `position`, with what `hdsynth` needs of this panel.

    The column `is_dummy` if it is 0 before adoption and 1 after, as `hdsynth` takes it.
    """
    sample = est.sample
    formula = _formula_for_hdsynth(est, position, units, periods) if is_dummy else None
    call = "hdsynth() with method='did', and a treatment that is 0 until adoption and then 1"
    if formula:
        call = f"hdsynth({formula!r}, data, method='did')"
    way_out = f"Use {call}, which compares with untreated cells alone."
    if len(np.unique(number_together([units.codes, periods.codes]))) < len(sample.y):
        way_out += f" First average the data by {units.name!r} and {periods.name!r}."
    is_coarser = any(way.count < units.count for way in est.dependence.clusters[:1])
    kept = {
        "weights=": sample.weights is not None,
        "cluster=": is_coarser and not est.dependence.two_way,
        "controls, after the treatment in unpen()": sample.W.q > 0
        or len(est.display.treatments) > 1,
    }
    if any(kept.values()):
        way_out += f" Give it the same {' and '.join(name for name in kept if kept[name])}."
    return Caution(
        "staggered_adoption",
        f"Units adopt {sample.labels[position]!r} at different dates, so two-way effects also "
        "compare new adopters with earlier ones. That assumes one effect for all units and "
        f"periods; if effects grow or differ, even the sign can be wrong. {way_out}",
    )


def _formula_for_hdsynth(
    est: Estimation, position: int, units: Groups, periods: Groups
) -> str | None:
    """The formula of `hdsynth` for the column at `position`; None if it cannot simply be quoted.

    It cannot if other columns are made from the same data, as in an event study, or if a name is no
    plain one.
    """
    spec = est.sample.spec
    assert spec is not None
    term = spec.term_of(position)
    names = [*spec.atoms.column_names(term), units.name, periods.name]
    if spec.built_from_the_same_data(position) or not all(map(str.isidentifier, names)):
        return None
    response = est.sample.response
    if response in spec.atoms.header and not response.isidentifier():
        response = f"`{response}`"
    return f"{response} ~ {spec.atoms.label(term)} | {units.name} + {periods.name}"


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
    factors: list[Groups], dependence: Dependence
) -> list[tuple[Groups, Groups]]:
    """The pairs of factors that may be the units and the periods, each with its effects."""
    timeline = dependence.timeline
    if timeline and any(nested_levels(factor.codes, timeline.codes).all() for factor in factors):
        units = possible_units(dependence.named_groupings, timeline.periods)
        within = [
            factor
            for factor in factors
            if not units or any(nested_levels(unit.codes, factor.codes).all() for unit in units)
        ]
        periods = Groups(timeline.name, timeline.codes)
        return [(factor, periods) for factor in within[:_MOST_TRIED] or factors[:_MOST_TRIED]]
    # Labels can make either look like the unit, so clusters are the time only if written second.
    clusters = dependence.clusters
    pairs = list(permutations(factors[:_MOST_TRIED], 2))
    if len(clusters) == 1 and nested_levels(clusters[0].codes, factors[0].codes).all():
        return [(units, periods) for units, periods in pairs if periods is not factors[0]]
    return pairs


def _factors(sample: Sample, spans: list[range]) -> list[Groups]:
    """Each absorbed factor, and each free one with dummies at a span, with any times in order."""
    spec = sample.spec
    assert spec is not None
    free = (factor_of(sample, spec.term_at(span[0])) for span in spans)
    return [*absorbed_factors(sample), *(factor for factor in free if factor)]


def _dates_differ(treated: Mask, units: Integers, periods: Integers) -> bool:
    """Whether the units that adopt a treatment do so at different dates.

    An adopter is a unit that is seen both untreated and treated. The dates differ if one adopter is
    still seen untreated once another is treated, so that a missing row alone does not make them
    differ. The arguments have an entry for each row.
    """
    first_treated = adoptions(treated, units, periods)
    last = last_untreated(treated, units, periods)
    adopts = (first_treated < NEVER) & (last >= 0)
    return bool(last[adopts].max() >= first_treated[adopts].min())
