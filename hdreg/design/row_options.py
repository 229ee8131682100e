"""The options of a fit that have a value for each row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.timeline import Timeline
from hdreg.design import arguments
from hdreg.design.times import is_column, read_clock
from hdreg.design.units import NamedGrouping, PanelUnit
from hdreg.errors import OptionError, require_count
from hdreg.formula.clock import Clock
from hdreg.numerics.groups import Groups
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_labels
from hdreg.tables.rows import RowIndex, Rows
from hdreg.tables.table import Table


@dataclass(frozen=True)
class RowOptions:
    """The clusters, weights and time as the user gave them: names of columns, or values."""

    cluster: Any = None
    weights: Any = None
    time: Any = None
    horizon: int = 1
    freq: Any = None
    block_length: int | None = None

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon, 0)
        if self.time is None:
            if self.horizon != 1:
                raise OptionError(
                    "horizon counts periods, and so needs time=, such as time='month'."
                )
            if self.freq is not None:
                raise OptionError("freq is the length of a period, and so needs time=.")
            if self.block_length is not None:
                raise OptionError("block_length counts periods, and so needs time=.")

    def read(self, rows: RowIndex, table: Table | None) -> RowValues:
        """The options' values on every original row. `table` is None for a fit on arrays."""
        given = arguments.cluster_ways(self.cluster, table)
        ways = [arguments.read("cluster", way, rows, table) for way in given]
        names = [*map(arguments.column_name, [*given, self.weights, self.time])]
        for way in given:
            if isinstance(way, str) and table is not None:
                names += arguments.crossed_names(way, table)
        weights = None
        if self.weights is not None:
            weights = arguments.read("weights", self.weights, rows, table)
        clock = read_clock(self.time, self.freq, rows, table)
        unit = None
        if clock and len(clock.calendar.labels) < len(rows):
            unit = PanelUnit(rows, clock.periods)
            clock = replace(clock, unit=unit)
            for way, labels in zip(given, ways, strict=True):
                name = str(labels.name)
                named_way = NamedGrouping(name, "cluster", _columns_behind(way, labels, table))
                unit.add(named_way, number_labels(name, labels)[0])
        named = [name for name in names if name is not None]
        horizon = max(int(self.horizon), 1)  # no outcome helps to forecast itself
        return RowValues(ways, weights, clock, unit, horizon, named, self.block_length)


def _columns_behind(way: Any, labels: pd.Series, table: Table | None) -> tuple[str, ...]:
    """The columns that new rows would have a way of clustering in; none if it is just values."""
    if table is None:
        return ()
    if arguments.is_name(way):
        return tuple(arguments.crossed_names(str(way), table))
    return (str(labels.name),) if is_column(labels, str(labels.name), table) else ()


@dataclass(frozen=True)
class RowValues:
    """The clusters, weights and periods of every original row, before any row is dropped."""

    ways: list[pd.Series]  # the labels of each way of clustering
    weights: pd.Series | None
    clock: Clock | None
    unit: PanelUnit | None  # if rows share periods
    horizon: int  # the periods until a row's outcome is known
    names: list[str]  # of the columns that they may have come from, which `.` leaves out
    block_length: int | None = None

    @property
    def calendar(self) -> Calendar | None:
        """The calendar that names the periods, or None without a time."""
        return self.clock.calendar if self.clock else None

    @property
    def clusters(self) -> list[Groups]:
        """Each way of clustering on every original row, with -1 where its label is missing."""
        return [Groups(str(way.name), number_labels(str(way.name), way)[0]) for way in self.ways]

    def dependence(self, rows: Rows) -> Dependence:
        """The clusters and the timeline of the fitted rows.

        Their times are not yet a way of clustering, as that depends on the type of covariance.
        """
        clusters = tuple(arguments.groups("cluster", way, rows) for way in self.ways)
        if self.clock is None:
            return Dependence(clusters)
        periods = self.clock.periods[rows.kept].astype(np.int64)
        # The dependence has its own clusters, which may be replaced after the fit.
        named = self.unit.groupings if self.unit else []
        groupings = tuple(one.only(rows.kept) for one in named if one.role != "cluster")
        timeline = Timeline(self.clock.text, periods, self.horizon, groupings)
        return Dependence(clusters, timeline.with_block_length(self.block_length))
