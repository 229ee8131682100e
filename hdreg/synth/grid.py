"""A balanced panel as a matrix of units x periods."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.synth.controls import Controls
from hdreg.synth.panel import Panel, latest_first


class Grid:
    """The last adopters come first, so that the donors of any period are the first few units."""

    def __init__(self, panel: Panel, controls: Controls | None) -> None:
        adoption = panel.by_unit(panel.adoption)
        order = latest_first(adoption)
        self.labels = panel.unit.levels[order]
        self.periods = panel.periods
        self._adoption = adoption[order]
        self._cells = np.argsort(order)[panel.unit.codes], panel.position
        self.observed = self.adjusted = self._matrix(panel.sample.y)
        if controls:
            self.adjusted = self._matrix(panel.sample.y - controls.without_overfit)

    def _matrix(self, values: Array) -> Array:
        matrix = np.empty((len(self.labels), len(self.periods)))
        matrix[self._cells] = values
        return matrix

    def on_rows(self, matrix: Array) -> Array:
        """In the order of the panel's rows."""
        return matrix[self._cells]

    def donors_until(self, stop: int) -> int:
        """How many units are untreated in all of the first `stop` periods."""
        return int(np.sum(self._adoption > self.periods[stop - 1]))

    def members(self, cohort: int) -> slice:
        return slice(int(np.sum(self._adoption > cohort)), int(np.sum(self._adoption >= cohort)))
