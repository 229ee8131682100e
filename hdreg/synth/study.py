"""The estimates of one method on one panel, each computed when it is first asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from hdreg.covariance.estimates import Estimates
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.rank import correlation
from hdreg.numerics.rounding import ACCURACY, INPUT, SOLVED, is_rounding
from hdreg.progress import foretell, tracked
from hdreg.synth.gaps import Average, CellGaps, Predictor
from hdreg.synth.panel import Panel
from hdreg.synth.rank import FEW_TREATED, PlaceboRank, RmspeRatio, placebo_rank, rmspe_ratio
from hdreg.synth.variance import Variance

_HELD_OUT = 1 / 3  # of a cohort's earlier periods, at most, in the pre-trend test


def estimates(averages: list[Average]) -> Estimates:
    """The averages' effects with their standard errors and degrees of freedom, for inference."""
    effects = np.array([average.effect for average in averages])
    variances, df = np.array([average.variance for average in averages]).T
    return Estimates(effects, np.sqrt(variances), df)


def all_cells(gaps: CellGaps) -> Mask:
    """The mask that chooses every entry of the gaps."""
    return np.ones(len(gaps.period), dtype=bool)


def _by_event_time(gaps: CellGaps) -> Iterator[tuple[int, CellGaps, Mask]]:
    """Each event time of the gaps in ascending order, with them and the mask of its entries."""
    for time in np.unique(gaps.event_time).tolist():
        yield time, gaps, gaps.event_time == time


def _movement(panel: Panel) -> float:
    """The standard deviation of the outcome about each unit's own mean."""
    units, y = panel.unit.codes, panel.sample.y
    unit_means = np.bincount(units, y) / np.bincount(units)
    return float(np.std(y - unit_means[units]))


class Study:
    """The averages of a predictor's gaps, and the checks on them.

    `after` holds the treated cells' gaps, and `mean` is the effect over all of them.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.panel = predictor.panel
        self.after = predictor.after
        self._size = np.abs(self.panel.sample.y).max()
        self._movement = _movement(self.panel)
        self._raw_mean = self.after.average(all_cells(self.after))
        self.mean = self._above_rounding(self._raw_mean)

    @property
    def is_exact(self) -> bool:
        """Whether the panel shows no noise at all, so that the mean has no standard error."""
        return self._is_exact(self._raw_mean)

    def _is_exact(self, average: Average) -> bool:
        """Whether an average's standard error is only rounding, beside the largest outcome."""
        return bool(is_rounding(np.sqrt(average.variance.value), self._size, INPUT))

    def _above_rounding(self, average: Average) -> Average:
        """The average with a standard error that is safely above rounding, or else NaN.

        An error of rounding alone would make any rounding in the effect look significant, so it
        becomes NaN. Any other is raised to 1e-9 of the outcome's standard deviation within units if
        it is less, as the solvers keep no more digits. A raised error has infinite degrees of
        freedom. See docs/methods.md, "Their variance".
        """
        if self._is_exact(average):
            return replace(average, variance=Variance(np.nan, np.nan))
        least = (ACCURACY * self._movement) ** 2  # as where factors explain a panel exactly
        if average.variance.value < least:
            return replace(average, variance=Variance(least, np.inf))
        return average

    def _average(self, gaps: CellGaps, chosen: Mask) -> Average:
        """The mean gap over the chosen cells, with its error guarded against rounding."""
        return self._above_rounding(gaps.average(chosen))

    def event_times(self) -> Iterator[tuple[int, CellGaps, Mask]]:
        """Each event time in ascending order, with the gaps that hold its cells, and their mask.

        An event time before adoption needs fits of its own, which hold out that one period of each
        cohort. It is skipped if none of its cells can be predicted.
        """
        panel = self.panel
        is_earlier = np.isin(panel.adoption, panel.cohorts) & ~panel.treated
        leads = np.unique((panel.period - panel.adoption)[is_earlier]).tolist()
        work = sum(map(self.predictor.work_before, leads))
        foretell(f"Holding out each of {len(leads):,} periods before adoption", work)
        for lead in tracked(leads, "periods before adoption"):
            spans = {date: range(date + lead, date + lead + 1) for date in panel.cohorts.tolist()}
            gaps = self.predictor.before(spans)
            if len(gaps.period):
                yield lead, gaps, all_cells(gaps)
        yield from _by_event_time(self.after)

    @cached_property
    def by_time(self) -> dict[int, Average]:
        """The mean gap at each event time: the periods since adoption, negative before it."""
        return {time: self._average(gaps, chosen) for time, gaps, chosen in self.event_times()}

    @cached_property
    def covariance(self) -> Floats:
        """The covariance (times, times) of `by_time`, with NaN for a time that has no error.

        The correlations are those of the means' noise, and the variances are their own.
        See docs/methods.md, "Event times together".
        """
        averages = list(self.by_time.values())
        errors = estimates(averages).error
        known = np.flatnonzero(~np.isnan(errors))
        noises = [averages[place].noise for place in known]
        products = np.zeros((len(known), len(known)))
        for row, noise in enumerate(tracked(noises, "covariances")):
            products[row, : row + 1] = [noise.covariance(other) for other in noises[: row + 1]]
        products += np.tril(products, -1).T
        covariance = np.full((len(errors), len(errors)), np.nan)
        scales = np.outer(errors[known], errors[known])
        covariance[np.ix_(known, known)] = correlation(products) * scales
        return covariance

    @cached_property
    def rmspe_ratio(self) -> RmspeRatio | None:
        """The ratio of the gaps after adoption to those before; None if none can be found before.

        Those before are the fit's own where papers report them, and otherwise held out.
        """
        fitted = self.predictor.in_sample()
        times = (
            chain(_by_event_time(fitted), _by_event_time(self.after))
            if fitted
            else self.event_times()
        )
        has_placebos = self.treated_clusters <= FEW_TREATED and not self.is_exact
        effects, is_after, placebos = [], [], []
        for time, gaps, chosen in times:
            effects.append(gaps.average(chosen).effect)
            is_after.append(time >= 0)
            if has_placebos:
                placebos.append(gaps.placebos(chosen))
        if all(is_after):
            return None
        return rmspe_ratio(np.array(effects), np.array(is_after), placebos, SOLVED * self._movement)

    @cached_property
    def by_cohort(self) -> dict[int, Average]:
        """The mean effect over each cohort's treated cells, by its period of adoption."""
        cohorts = self.panel.cohorts.tolist()
        return {date: self._average(self.after, self.after.cohort == date) for date in cohorts}

    @cached_property
    def backdated(self) -> Average | None:
        """The pre-trend test's estimate: the mean gap when each adoption is moved back.

        It averages over the periods from the false adoption until the real one, where the effect
        should be 0. Those are the last third of a cohort's earlier periods, rounded down, but no
        more than it has treated ones, and at least one. None if no cohort has two earlier periods,
        or if none of those cells can be predicted.
        """
        periods = self.panel.periods
        spans = {}
        for date in self.panel.cohorts.tolist():
            earlier = periods[periods < date]
            if len(earlier) > 1:
                treated_periods = len(periods) - len(earlier)
                most = min(int(_HELD_OUT * len(earlier)), treated_periods)
                held_out = max(most, 1)
                spans[date] = range(earlier[-held_out], date)
        if not spans:
            return None
        gaps = self.predictor.before(spans)
        if not len(gaps.period):
            return None
        return self._average(gaps, all_cells(gaps))

    @cached_property
    def treated_clusters(self) -> int:
        """The number of clusters that have a treated cell."""
        return len(np.unique(self.panel.cluster.codes[self.panel.treated]))

    @cached_property
    def rank(self) -> PlaceboRank | None:
        """The mean effect's rank among its placebos.

        None with over ten treated clusters, without noise, or if the donors that can stand in for
        them all are fewer than two for each.
        """
        if self.treated_clusters > FEW_TREATED or self.is_exact:
            return None
        return placebo_rank(self.mean.effect, self.after.placebos(all_cells(self.after)))
