"""The estimates of one method on one panel, each computed when it is first asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hdreg.covariance.estimates import Estimates
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY, INPUT, is_rounding
from hdreg.progress import tracked
from hdreg.synth.gaps import Average, CellGaps, Predictor
from hdreg.synth.panel import Panel
from hdreg.synth.rank import FEW_TREATED, PlaceboRank, placebo_rank
from hdreg.synth.variance import Variance

_HELD_OUT = 1 / 3  # of a cohort's earlier periods, at most, in the pre-trend test


def estimates(averages: list[Average]) -> Estimates:
    effects = np.array([average.effect for average in averages])
    variances, df = np.array([average.variance for average in averages]).T
    return Estimates(effects, np.sqrt(variances), df)


def everything(gaps: CellGaps) -> Array:
    return np.ones(len(gaps.period), dtype=bool)


def _movement(panel: Panel) -> float:
    """The standard deviation of the outcome within units."""
    units, y = panel.unit.codes, panel.sample.y
    return float(np.std(y - (np.bincount(units, y) / np.bincount(units))[units]))


class Study:
    """Averages of a predictor's gaps, and the checks on them."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.panel = predictor.panel
        self.after = predictor.after
        self._size = np.abs(self.panel.sample.y).max()
        self._movement = _movement(self.panel)
        self._raw_mean = self.after.average(everything(self.after))
        self.mean = self._above_rounding(self._raw_mean)

    @property
    def is_exact(self) -> bool:
        """Whether the panel shows no noise at all."""
        return self._is_exact(self._raw_mean)

    def _is_exact(self, average: Average) -> bool:
        return bool(is_rounding(np.sqrt(average.variance.value), self._size, INPUT))

    def _above_rounding(self, average: Average) -> Average:
        """An error of rounding alone would make any rounding in the effect look significant."""
        if self._is_exact(average):
            return replace(average, variance=Variance(np.nan, np.nan))
        least = (ACCURACY * self._movement) ** 2  # as where factors explain a panel exactly
        if average.variance.value < least:
            return replace(average, variance=Variance(least, np.inf))
        return average

    def _average(self, gaps: CellGaps, chosen: Array) -> Average:
        return self._above_rounding(gaps.average(chosen))

    def event_times(self) -> Iterator[tuple[int, CellGaps, Array]]:
        """Each with its gaps and their mask. An earlier one needs fits of its own."""
        panel = self.panel
        is_earlier = np.isin(panel.adoption, panel.cohorts) & ~panel.treated
        leads = np.unique((panel.period - panel.adoption)[is_earlier]).tolist()
        for lead in tracked(leads, "periods before adoption"):
            spans = {date: range(date + lead, date + lead + 1) for date in panel.cohorts.tolist()}
            gaps = self.predictor.before(spans)
            if len(gaps.period):
                yield lead, gaps, everything(gaps)
        for lag in np.unique(self.after.event_time).tolist():
            yield lag, self.after, self.after.event_time == lag

    @cached_property
    def by_time(self) -> dict[int, Average]:
        return {time: self._average(gaps, chosen) for time, gaps, chosen in self.event_times()}

    @cached_property
    def by_cohort(self) -> dict[int, Average]:
        cohorts = self.panel.cohorts.tolist()
        return {date: self._average(self.after, self.after.cohort == date) for date in cohorts}

    @cached_property
    def backdated(self) -> Average | None:
        """The mean effect of an adoption that is moved back, over the periods until the real one.

        None if no cohort has two earlier periods.
        """
        periods = self.panel.periods
        spans = {}
        for date in self.panel.cohorts.tolist():
            earlier = periods[periods < date]
            count = max(min(int(_HELD_OUT * len(earlier)), len(periods) - len(earlier)), 1)
            if len(earlier) > 1:
                spans[date] = range(earlier[-count], date)
        gaps = self.predictor.before(spans) if spans else None
        return self._average(gaps, everything(gaps)) if gaps and len(gaps.period) else None

    @cached_property
    def treated_clusters(self) -> int:
        return len(np.unique(self.panel.cluster.codes[self.panel.treated]))

    @cached_property
    def rank(self) -> PlaceboRank | None:
        if self.treated_clusters > FEW_TREATED or self.is_exact:
            return None
        return placebo_rank(self.mean.effect, self.after.placebos(everything(self.after)))
