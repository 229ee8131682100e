"""A balanced panel as a matrix of units x periods."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.synth.controls import Controls
from hdreg.synth.order import latest_first
from hdreg.synth.panel import Panel


class Grid:
    """A balanced panel's outcomes as matrices (units, periods).

    `observed` is the outcome, and `adjusted` is the outcome less the controls' part. With many
    controls, each unit's part uses the coefficients from the other units. The last adopters come
    first, so that the donors of any period are the first few units, and each cohort is a run of
    rows. `labels` names the units in that order.
    """

    def __init__(self, panel: Panel, controls: Controls | None) -> None:
        adoption = panel.by_unit(panel.adoption)
        y = panel.sample.y
        observed = adjusted = _matrix(panel, y)
        if controls:
            adjusted = _matrix(panel, y - controls.without_overfit)
        levels = adjusted.mean(axis=1) - adjusted.mean()
        residuals = adjusted - adjusted.mean(axis=0) - levels[:, None]
        order = latest_first(adoption, residuals, np.abs(levels))
        self.labels = panel.unit.levels[order]
        self.periods = panel.periods
        self.observed, self.adjusted = observed[order], adjusted[order]
        self._adoption = adoption[order]
        place_of_unit = np.argsort(order)
        self._cells = place_of_unit[panel.unit.codes], panel.position  # of each of the panel's rows

    def on_rows(self, matrix: Floats) -> Floats:
        """The entries (n,) of a matrix (units, periods), in the order of the panel's rows."""
        return matrix[self._cells]

    def donors_until(self, stop: int) -> int:
        """How many units are untreated in all of the first `stop` periods."""
        return int(np.sum(self._adoption > self.periods[stop - 1]))

    def members(self, cohort: int) -> slice:
        """The grid's rows of the units that adopt in the period `cohort`."""
        start = int(np.sum(self._adoption > cohort))
        stop = int(np.sum(self._adoption >= cohort))
        return slice(start, stop)


def _matrix(panel: Panel, values: Floats) -> Floats:
    """The values (n,) of the panel's rows, laid out as (units, periods)."""
    matrix = np.empty((len(panel.unit.levels), len(panel.periods)))
    matrix[panel.unit.codes, panel.position] = values
    return matrix
