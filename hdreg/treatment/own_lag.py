"""In time, an effect is estimated with the treatment's own lag among the free terms.

What is left of the treatment is then nearly white, and so are the scores, however persistent the
outcome is (Montiel Olea and Plagborg-Moller 2021). The estimand is that of a local projection.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.timeline import FEWEST_BLOCKS, Timeline
from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.design.subsets import on_rows
from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.groups import Groups, is_constant_within
from hdreg.numerics.rank import first_independent
from hdreg.numerics.rounding import SINGLE
from hdreg.report.row_count import RowCount

_FEWEST_CHANGES = 10  # beside its lag, a treatment is identified by its changes alone


@dataclass(frozen=True)
class TreatedSample:
    """What the estimators of an effect work on. The treatment is the free column at `position`."""

    sample: Sample
    position: int
    dependence: Dependence
    row_count: RowCount
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Lag:
    values: Array  # NaN where the period before has no row
    is_own: bool = True  # or else it is that period's mean, as no unit is known


def with_own_lag(est: Estimation, position: int) -> TreatedSample:
    """The fit's own sample if it has no time, or if the lag cannot serve."""
    row_count = RowCount.of(est.sample.rows)
    as_fitted = TreatedSample(est.sample, position, est.dependence.in_blocks(), row_count)
    timeline = est.dependence.timeline
    if timeline is None:
        return as_fitted
    name = est.sample.labels[position]
    treatment = np.asarray(est.sample.T[:, position])
    lag = _lag(est, timeline, treatment)
    rows = np.flatnonzero(~np.isnan(lag.values))

    def without(reason: str) -> TreatedSample:
        note = (
            f"The lag of {name!r} is not held fixed, as {reason}. The blocks alone allow for time, "
            "which may not be enough for a persistent outcome."
        )
        return replace(as_fitted, notes=(note,))

    usually_absent = np.mean(np.isnan(lag.values[~est.design.singletons])) > 0.5
    if usually_absent or timeline.only(rows).block_count < FEWEST_BLOCKS:
        return without("too few rows have one in the period before")
    if lag.is_own and _seldom_changes(treatment[rows], lag.values[rows]):
        return without("the treatment seldom changes, or never changes back")
    others = est.sample.without_free([position])
    try:
        others = on_rows(others, _free_columns(others), rows)
        free = _free_columns(others)
    except IdentificationError:
        return without("too few rows have one in the period before")
    pair = np.column_stack([lag.values, treatment])[rows]
    lengths = column_lengths(free.weigh(pair))
    independent = first_independent(free.split(pair)[0], lengths, SINGLE)[1]
    if 0 not in independent:  # the free terms already hold it
        return as_fitted
    if 1 not in independent:
        return without("it determines the treatment")

    labels = [*others.labels[: others.m], f"lag({name})", name, *others.labels[others.m :]]
    sample = replace(others, T=np.column_stack([others.T, pair]), labels=labels)
    what = f"The lag of {name!r}" if lag.is_own else f"The mean of {name!r} in the period before"
    note = (
        f"{what} is held fixed, so this is the effect of a change in one period, as in a local "
        "projection."
    )
    factors: list[Absorbed | Groups] = [*est.sample.absorbed, *est.dependence.clusters]
    lost_units = {x.name: len(np.setdiff1d(x.codes, x.codes[rows])) for x in factors}
    row_count = row_count.less(
        len(treatment) - len(rows), "without the treatment's lag", lost_units
    )
    return TreatedSample(sample, sample.m - 1, as_fitted.dependence.only(rows), row_count, (note,))


def _free_columns(sample: Sample) -> FreeColumns:
    return sample.only(np.arange(sample.m)).factorize(standardize=False).free


def _seldom_changes(treatment: Array, lag: Array) -> bool:
    """A policy that stays on counts too: its lag would leave only its first period's effect."""
    changes = (treatment - lag)[treatment != lag]
    if len(changes) < _FEWEST_CHANGES:
        return True
    return len(np.unique(treatment)) == 2 and np.ptp(np.sign(changes)) == 0


def _lag(est: Estimation, timeline: Timeline, treatment: Array) -> _Lag:
    """Within each unit if the rows of a period differ, and the model or the index names a unit."""
    common = not timeline.shares_periods or is_constant_within(treatment, timeline.codes)
    if not common:
        lags = (_within(units, timeline, treatment) for units in _possible_units(est))
        found = [lag for lag in lags if lag is not None and not np.isnan(lag).all()]
        if found:
            return _Lag(min(found, key=lambda lag: np.isnan(lag).sum()))
    counted_rows = pd.Series(treatment).mask(est.design.singletons & (not common))
    by_period = counted_rows.groupby(timeline.periods)
    values = by_period.first() if common else by_period.mean()
    return _Lag(values.reindex(timeline.periods - 1).to_numpy(), is_own=common)


def _within(units: Array, timeline: Timeline, treatment: Array) -> Array | None:
    """None unless each of these units has at most one row in a period."""
    cells = pd.MultiIndex.from_arrays([units, timeline.periods])
    if not cells.is_unique:
        return None
    before = pd.MultiIndex.from_arrays([units, timeline.periods - 1])
    return pd.Series(treatment, cells).reindex(before).to_numpy()


def _possible_units(est: Estimation) -> Iterator[Array]:
    sample, effects = est.sample, est.design.free.effects
    yield from (way.codes for way in est.dependence.clusters)
    yield from effects.factors if effects else ()
    for _, span in sample.source.spec.unpenalized_factors() if sample.source else ():
        if isinstance(sample.T, np.ndarray):
            yield np.unique(sample.T[:, span], axis=0, return_inverse=True)[1].ravel()
    if isinstance(index := sample.rows.index, pd.MultiIndex):
        yield from map(np.asarray, index.codes)
