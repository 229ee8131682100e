"""In a fit with a `time`, an effect is estimated with the treatment's lag among the free terms.

What is left of the treatment is then nearly white, and so are the scores, however persistent the
outcome is (Montiel Olea and Plagborg-Moller 2021). The estimand is that of a local projection.
See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdreg.covariance.timeline import FEWEST_BLOCKS, Timeline
from hdreg.covariance.units import the_unit
from hdreg.design.absorbed import Absorbed
from hdreg.design.built_from import factor_columns
from hdreg.design.sample import Sample
from hdreg.design.subsets import on_rows
from hdreg.design.units import numbers_of
from hdreg.errors import DataError, FormulaError, IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.formula.expansion import Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.syntax import Code, Side
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.groups import Groups, is_constant_within
from hdreg.tables.values import quoted
from hdreg.treatment.treated import TreatedSample, are_independent, with_free

_MOST_LEVELS = 20  # a factor with more is no set of arms
_FEWEST_CHANGES = 10  # beside its lag, a treatment is identified by its changes alone


@dataclass(frozen=True)
class _Lag:
    """The treatment's value in the period before each row's."""

    values: Floats  # (n,); NaN where the period before has no row
    is_own: bool = True  # False if it is that period's mean, as no unit is known
    unit: str | None = None  # the name of the unit that it stays within, in a panel


def with_own_lag(est: Estimation, position: int) -> TreatedSample:
    """The sample for the effect of the fit's column at `position`, with its lag held fixed.

    The lag and the treatment become the last two free columns, after the lags of a factor's other
    levels, and rows without a lag are dropped. The fit's own sample is kept if it has no time, or
    if its free terms span those lags already. It is also kept, with a note, in these cases:

    - over half of the rows that are not singletons lack a lag, even among the dropped rows;
    - the rows with a lag make under four blocks of periods, or the free terms cannot be fitted on
      them;
    - the treatment `_seldom_changes`, unless a period's mean stands in for the lag;
    - the lag and the other free terms span the treatment;
    - a period's mean stands in for the lag, and the periods' effects span it.
    """
    as_fitted = TreatedSample.of(est, position)
    timeline = est.dependence.timeline
    if timeline is None:
        return as_fitted
    name, treatment = as_fitted.name, as_fitted.treatment
    lag = _lag(est, timeline, treatment)
    if _is_usually_absent(est, lag):  # as where every other outcome is missing
        values = _from_all_rows(est.sample, position)
        lag = lag if values is None else _Lag(values, unit=lag.unit)
    rows = np.flatnonzero(~np.isnan(lag.values))

    def without(reason: str) -> TreatedSample:
        """The fit's own sample, with a note that gives this reason for not using the lag."""
        note = (
            f"The lag of {name!r} is not held fixed, as {reason}. The blocks alone allow for time, "
            "which may not be enough for a persistent outcome."
        )
        return replace(as_fitted, notes=(note,))

    too_few = "too few rows have one in the period before"
    if _is_usually_absent(est, lag) or timeline.only(rows).block_count < FEWEST_BLOCKS:
        return without(too_few)
    if lag.is_own and _seldom_changes(treatment[rows], lag.values[rows]):
        return without("the treatment seldom changes, or never changes back")
    others = as_fitted.sample.without_free([as_fitted.position])
    try:
        others = on_rows(others, others.factorize_free().free, rows)
        free = others.factorize_free().free
    except IdentificationError:
        return without(too_few)
    own_lag = lag.values[rows]
    lags = {f"lag({name})": own_lag, **dict(_lags_of_other_levels(est, timeline, position, rows))}
    written = _written_as(others, lags.values())
    added = {name: treatment[rows]}
    if are_independent(others, free, own_lag[:, None]):
        added = {f"lag({name})": own_lag} | added
        if not are_independent(others, free, np.column_stack(list(added.values()))):
            return without("it determines the treatment")
    for label, values in list(lags.items())[1:]:
        if are_independent(others, free, np.column_stack([values, *added.values()])):
            added = {label: values} | added
    if len(added) == 1:  # the free terms hold every lag already
        if lag.is_own:
            return replace(as_fitted, lags=written)
        return without("the fit names no unit to take it within")

    sample = with_free(others, added)
    what = f"The lag of {name!r}" if lag.is_own else f"The mean of {name!r} in the period before"
    if lag.unit:
        what += f" within {lag.unit!r}"
    note = (
        f"{what} is held fixed, so this is the effect of a change in one period, as in a local "
        "projection."
    )
    factors: list[Absorbed | Groups] = [*est.sample.absorbed, *est.dependence.clusters]
    lost_units = {x.name: len(np.setdiff1d(x.codes, x.codes[rows])) for x in factors}
    row_count = as_fitted.row_count.less(
        len(treatment) - len(rows), "without the treatment's lag", lost_units
    )
    dependence, held = as_fitted.dependence.only(rows), (*written, *list(added)[:-1])
    return TreatedSample(sample, sample.m - 1, dependence, row_count, (note,), held)


def _written_as(sample: Sample, lags: Iterable[Floats]) -> tuple[str, ...]:
    """The names of the sample's free columns that equal one of these `lags` (n,)."""
    T = np.asarray(sample.T)
    positions = [j for lag in lags for j in np.flatnonzero((lag == T.T).all(axis=1)).tolist()]
    return tuple(sample.label(positions))


def _lags_of_other_levels(
    est: Estimation, timeline: Timeline, position: int, rows: Positions
) -> Iterator[tuple[str, Floats]]:
    """The name and the lag, on these `rows`, of each other column of the treatment's factor.

    They are held fixed too, or else the effect would depend on the reference level.
    """
    span = factor_columns(est.sample, position)
    if len(span) > _MOST_LEVELS:
        return
    for other in span:
        if other == position:
            continue
        values = _lag(est, timeline, est.sample.columns(np.array([other]))[:, 0]).values[rows]
        if not np.isnan(values).any():
            yield f"lag({est.sample.labels[other]})", values


def _is_usually_absent(est: Estimation, lag: _Lag) -> bool:
    """Whether over half of the rows that are not singletons lack a lag."""
    return bool(np.mean(np.isnan(lag.values[~est.design.singletons])) > 0.5)


def _from_all_rows(sample: Sample, position: int) -> Floats | None:
    """The treatment's lag (n,) as lag() would give it, which also reads the dropped rows.

    It is None without a formula, and for a treatment that lag() cannot take, such as a level.
    """
    source = sample.source
    if source is None:
        return None
    spec, name = source.spec, sample.labels[position]
    if name != spec.atoms.label(spec.term_at(position)):
        return None
    atoms = spec.atoms.with_others(spec.atoms.others)
    text = quoted(name) if name in atoms.header else name
    with suppress(DataError, FormulaError):
        code = atoms[Expansion(Side(), atoms, spec.context).atom(Code(f"lag({text})"))]
        assert isinstance(code, Expression)
        return numbers_of(code, source.table_for([code]))[sample.rows.kept]
    return None


def _seldom_changes(treatment: Floats, lag: Floats) -> bool:
    """Whether the treatment differs from its lag in under ten rows, or switches only one way.

    The second is a policy with two values that stays on. Beside its lag, only the effect in its
    first period would be left.
    """
    changes = (treatment - lag)[treatment != lag]
    if len(changes) < _FEWEST_CHANGES:
        return True
    all_one_way = np.ptp(np.sign(changes)) == 0
    return len(np.unique(treatment)) == 2 and all_one_way


def _lag(est: Estimation, timeline: Timeline, treatment: Floats) -> _Lag:
    """The treatment's value in the period before each row's.

    If each period has one treatment, that is its lag. Otherwise the lag is taken within the panel's
    unit. If the fit names none, it is the mean of the period before, over the rows that are not
    singletons.
    """
    before = timeline.periods - 1
    if not timeline.shares_periods or is_constant_within(treatment, timeline.codes):
        by_period = pd.Series(treatment).groupby(timeline.periods).first()
        return _Lag(by_period.reindex(before).to_numpy())
    if unit := the_unit(est.dependence.named_groupings, timeline.periods):
        earlier = unit.earlier_rows(timeline.periods)
        assert earlier is not None
        return _Lag(np.where(earlier < 0, np.nan, treatment[earlier]), unit=unit.name)
    means = pd.Series(treatment).mask(est.design.singletons).groupby(timeline.periods).mean()
    return _Lag(means.reindex(before).to_numpy(), is_own=False)
