"""A long panel in which some units adopt a treatment, and keep it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.paths import NEVER
from hdreg.design.sample import Sample
from hdreg.errors import counted, listing
from hdreg.numerics.arrays import Array, Floats, Integers, Mask, Positions
from hdreg.numerics.groups import renumbered
from hdreg.report.row_count import RowCount
from hdreg.tables.calendar import Calendar

Spans = Mapping[int, range]  # for some cohorts, by their adoption, a run of periods


@dataclass(frozen=True)
class Panel:
    """A long panel of n rows, with each unit's period of adoption.

    A cell is a unit in a period, and has at most one row. A cohort is the units that adopt in one
    period, and is named by that period.
    """

    sample: Sample  # the outcome, the weights and the controls, without the treatment
    treatment: str  # its name
    unit: Absorbed
    cluster: Absorbed  # the units themselves, unless the user named groups of them
    calendar: Calendar
    period: Integers  # (n,): of each row
    adoption: Integers  # (n,): the first treated period of each row's unit, or NEVER
    from_outcome: tuple[str, ...]  # the terms that are computed from the outcome, as its lags are
    row_count: RowCount

    @property
    def treated(self) -> Mask:
        """A mask (n,) of the rows from their unit's adoption on."""
        return self.period >= self.adoption

    @cached_property
    def periods(self) -> Integers:
        """The periods that have a row, in ascending order."""
        return np.sort(pd.unique(self.period))

    @cached_property
    def position(self) -> Positions:
        """The position (n,) of each row's period among `periods`."""
        return renumbered(self.period)

    @cached_property
    def cohorts(self) -> Integers:
        """The period of adoption of each cohort that has a treated row, in ascending order."""
        return np.unique(self.adoption[self.treated])

    @property
    def adopts(self) -> Mask:
        """A mask (units,) of those that adopt, also if none of their treated rows is left."""
        return self.by_unit(self.adoption) < NEVER

    @property
    def cohort_sizes(self) -> Integers:
        """The number of units with a treated row, in each of the `cohorts`."""
        units = pd.unique(self.unit.codes[self.treated])
        _, counts = np.unique(self.by_unit(self.adoption)[units], return_counts=True)
        return counts

    @property
    def weights(self) -> Floats:
        """The user's weights (n,), or ones if there are none."""
        if self.sample.weights is None:
            return np.ones(len(self.period))
        return self.sample.weights

    def by_unit(self, values: Array) -> Array:
        """Each unit's value (units,), from `values` (n,) that are constant within units."""
        of_units = np.empty(len(self.unit.levels), dtype=values.dtype)
        of_units[self.unit.codes] = values
        return of_units

    def clusters_by_period(self, rows: Mask) -> Integers:
        """The number of clusters with a row in the mask `rows` (n,), for each of the `periods`."""
        width = len(self.periods)
        if self.cluster is self.unit:  # a cell has at most one row
            return np.bincount(self.position[rows], minlength=width)
        pairs = self.cluster.codes * width + self.position  # a code for each cluster and period
        present = pd.unique(pairs[rows])
        return np.bincount(present % width, minlength=width)

    def within(self, spans: Spans) -> Mask:
        """A mask (n,) of the rows whose period lies in their own cohort's span, if it has one."""
        dates, cohort = np.unique(self.by_unit(self.adoption), return_inverse=True)
        cohort_spans = [spans.get(date, range(0)) for date in dates.tolist()]
        start = np.array([span.start for span in cohort_spans])[cohort]
        stop = np.array([span.stop for span in cohort_spans])[cohort]
        return (start[self.unit.codes] <= self.period) & (self.period < stop[self.unit.codes])

    def name_units(self, rows: Mask) -> str:
        """A phrase for the units in the mask `rows`, such as "2 units ('Ohio', 'Utah')"."""
        labels = self.unit.levels[np.unique(self.unit.codes[rows])]
        return f"{counted(len(labels), 'unit')} ({listing(labels, 4)})"

    def only(self, rows: Mask, reason: str) -> Panel:
        """The panel on a mask (n,) of rows. `reason` is what a summary says of the others."""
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
        lost_units = {
            unit.name: len(self.unit.levels) - len(unit.levels),
            self.calendar.name: len(self.periods) - len(np.unique(self.period[kept])),
        }
        return replace(
            self,
            sample=fewer,
            row_count=self.row_count.less(len(rows) - len(kept), reason, lost_units),
            unit=unit,
            cluster=unit if self.cluster is self.unit else _on_rows(self.cluster, kept),
            period=self.period[kept],
            adoption=self.adoption[kept],
        )


def _on_rows(factor: Absorbed, rows: Positions) -> Absorbed:
    """The factor on these rows, with the levels that remain numbered from 0 in their old order."""
    codes, present = pd.factorize(factor.codes[rows], sort=True)
    return Absorbed(factor.name, codes, factor.levels[present])
