"""A long panel in which some units adopt a treatment, and keep it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.sample import Sample
from hdreg.errors import counted, listing
from hdreg.numerics.arrays import Array
from hdreg.report.row_count import RowCount
from hdreg.tables.calendar import Calendar

Spans = Mapping[int, range]  # for some cohorts, by their adoption, a run of periods


@dataclass(frozen=True)
class Panel:
    """A cell is a unit in a period, and has at most one row. A cohort adopts in one period."""

    sample: Sample  # the outcome, the weights and the controls, without the treatment
    treatment: str
    unit: Absorbed
    cluster: Absorbed  # the units themselves, unless the user named groups of them
    calendar: Calendar
    period: Array  # of each row
    adoption: Array  # for each row, the first treated period of its unit
    from_outcome: tuple[str, ...]  # the terms that are computed from the outcome, as its lags are
    row_count: RowCount

    @property
    def treated(self) -> Array:
        """Which rows are."""
        return self.period >= self.adoption

    @cached_property
    def periods(self) -> Array:
        """Those that have a row, in order."""
        return np.unique(self.period)

    @cached_property
    def position(self) -> Array:
        """Of each row's period among those."""
        return np.searchsorted(self.periods, self.period)

    @cached_property
    def cohorts(self) -> Array:
        """The adoption of each cohort that has a treated row, in order."""
        return np.unique(self.adoption[self.treated])

    @property
    def cohort_sizes(self) -> Array:
        """How many of each cohort's units have a treated row."""
        units = pd.unique(self.unit.codes[self.treated])
        return np.unique(self.by_unit(self.adoption)[units], return_counts=True)[1]

    @property
    def weights(self) -> Array:
        return np.ones(len(self.period)) if self.sample.weights is None else self.sample.weights

    def by_unit(self, values: Array) -> Array:
        """One for each unit, of values that are the same in all its rows."""
        own = np.empty(len(self.unit.levels), dtype=values.dtype)
        own[self.unit.codes] = values
        return own

    def clusters_by_period(self, rows: Array) -> Array:
        """How many have one of these rows, for each of the `periods`."""
        width = len(self.periods)
        cells = pd.unique((self.cluster.codes * width + self.position)[rows])
        return np.bincount(cells % width, minlength=width)

    def within(self, spans: Spans) -> Array:
        """Which rows lie in the span of their own cohort."""
        dates, cohort = np.unique(self.adoption, return_inverse=True)
        own = [spans.get(date, range(0)) for date in dates.tolist()]
        start = np.array([span.start for span in own])[cohort]
        stop = np.array([span.stop for span in own])[cohort]
        return (start <= self.period) & (self.period < stop)

    def name_units(self, rows: Array) -> str:
        """Such as "2 units ('Ohio', 'Utah')"."""
        labels = self.unit.levels[np.unique(self.unit.codes[rows])]
        return f"{counted(len(labels), 'unit')} ({listing(labels, 4)})"

    def only(self, rows: Array, reason: str) -> Panel:
        """The panel on a mask of rows. `reason` is what a summary says of the others."""
        kept = np.flatnonzero(rows)
        sample = self.sample
        fewer = replace(
            sample,
            y=sample.y[kept],
            T=sample.T[kept],
            W=sample.W.select_rows(kept),
            rows=replace(sample.rows, kept=sample.rows.kept[kept]),
            weights=None if sample.weights is None else sample.weights[kept],
        )
        unit = _on_rows(self.unit, kept)
        lost_units = {unit.name: len(self.unit.levels) - len(unit.levels)}
        return replace(
            self,
            sample=fewer,
            row_count=self.row_count.less(len(rows) - len(kept), reason, lost_units),
            unit=unit,
            cluster=_on_rows(self.cluster, kept),
            period=self.period[kept],
            adoption=self.adoption[kept],
        )


def _on_rows(factor: Absorbed, rows: Array) -> Absorbed:
    codes, present = pd.factorize(factor.codes[rows], sort=True)
    return Absorbed(factor.name, codes, factor.levels[present])


def latest_first(adoption: Array) -> Array:
    """An order of units, so that the first few of a cohort are a fair sample of it."""
    shuffled = np.random.default_rng(0).permutation(len(adoption))
    return shuffled[np.argsort(-adoption[shuffled], kind="stable")]
