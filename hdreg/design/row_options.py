"""The options of a fit that have a value for each row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.timeline import Timeline
from hdreg.design import arguments
from hdreg.design.times import read_clock
from hdreg.errors import OptionError, require_count
from hdreg.formula.clock import Clock
from hdreg.tables.calendar import Calendar
from hdreg.tables.rows import RowIndex, Rows
from hdreg.tables.table import Table


@dataclass(frozen=True)
class RowOptions:
    """The clusters, weights and time as the user gave them: names of columns, or values."""

    cluster: Any = None
    weights: Any = None
    time: Any = None
    horizon: int = 1

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon, 1)
        if self.horizon != 1 and self.time is None:
            raise OptionError("horizon counts periods, and so needs time=, such as time='month'.")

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
        clock = read_clock(self.time, self.horizon, rows, table)
        named = [name for name in names if name is not None]
        return RowValues(ways, weights, clock, int(self.horizon), named)


@dataclass(frozen=True)
class RowValues:
    """The clusters, weights and periods of every original row, before any row is dropped."""

    ways: list[pd.Series]  # the labels of each way of clustering
    weights: pd.Series | None
    clock: Clock | None
    horizon: int  # the periods until a row's outcome is known
    names: list[str]  # of the columns that they may have come from, which `.` leaves out

    @property
    def calendar(self) -> Calendar | None:
        """The calendar that names the periods, or None without a time."""
        return self.clock.calendar if self.clock else None

    def dependence(self, rows: Rows) -> Dependence:
        """The clusters and the timeline of the fitted rows.

        Their times are not yet a way of clustering, as that depends on the type of covariance.
        """
        clusters = tuple(arguments.groups("cluster", way, rows) for way in self.ways)
        if self.clock is None:
            return Dependence(clusters)
        periods = self.clock.periods[rows.kept]
        return Dependence(clusters, Timeline(self.clock.text, periods, self.horizon))
