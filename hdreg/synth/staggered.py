"""Synthetic controls for any number of cohorts.

Between two adoptions the donors stay the same. Each cohort gets a synthetic control for each such
stretch of periods, from the units that are still untreated at its end.
See docs/methods.md, "Their variance".
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hdreg.errors import IdentificationError, listing
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Positions
from hdreg.progress import announced, tracked
from hdreg.synth.controls import Controls
from hdreg.synth.gaps import CellGaps, Predictor
from hdreg.synth.grid import Grid
from hdreg.synth.panel import Panel, Spans
from hdreg.synth.synthesis import Synthesizer
from hdreg.synth.synthetic_gaps import Block, SyntheticGaps
from hdreg.synth.two_way import TwoWayFit

_MOST_STRETCHES = 20  # beyond this, neighbours are joined, or the fits would be cohorts squared
_SHORTER = "Average over longer periods, or use method='sdid'."

# A block to fit: its cohort, the periods to predict from, and the periods to predict.
_Plan = tuple[int, Iterable[int], range]


class Staggered(Predictor):
    """The predictor that fits a `method` of synthetic control to each cohort and stretch.

    Cohorts and spans are given in periods. Stops, `earlier` and `later` are positions among the
    panel's periods. A stretch ends just before its stop, and has one synthesizer on its donors.
    """

    def __init__(self, panel: Panel, options: Options, method: type[Synthesizer]) -> None:
        self.panel = panel
        self.controls = _controls(panel, options)
        self._grid = grid = Grid(panel, self.controls)
        self._looks_ahead = method.looks_ahead
        self._shows_its_fit = method.shows_its_fit
        later_adoptions = np.searchsorted(panel.periods, panel.cohorts[1:])
        stops = np.unique(np.append(later_adoptions, len(panel.periods)))
        self._stops = _thinned(stops)
        work = sum(map(method.work_to_set_up, self._stops.tolist()))
        with announced(f"fitting the prior over {len(panel.periods):,} periods", work, _SHORTER):
            self._methods = {
                stop: method(grid.adjusted[: grid.donors_until(stop), :stop])
                for stop in self._stops.tolist()
            }
        self.after = self._gaps(plan for date in panel.cohorts for plan in self._stretches(date))

    def _stretches(self, cohort: int) -> Iterable[_Plan]:
        """The plans for a cohort's treated cells: each stretch, from the untreated periods."""
        start = adoption = int(np.searchsorted(self.panel.periods, cohort))
        for stop in self._stops[self._stops > adoption].tolist():
            yield cohort, range(adoption), range(start, stop)
            start = stop

    def before(self, spans: Spans) -> CellGaps:
        """The gaps of the cells in `spans`, predicted from the periods before each cohort's span.

        If there are none, or the method looks ahead, the untreated periods after the span serve
        too. They come in reverse, so that the last one is next to the span, as the ridge expects. A
        cohort is skipped if its span holds none of the panel's periods, or no period is left to
        predict from.
        """
        plans = []
        for cohort, span in spans.items():
            bounds = [span.start, span.stop, cohort]
            start, stop, adoption = np.searchsorted(self.panel.periods, bounds).tolist()
            earlier = [*range(start)]
            if self._looks_ahead or not earlier:
                earlier += range(adoption - 1, stop - 1, -1)
            if earlier and start < stop:
                plans.append((cohort, earlier, range(start, stop)))
        return self._gaps(plans)

    def in_sample(self) -> CellGaps | None:
        if not self._shows_its_fit:
            return None
        panel = self.panel
        adoptions = np.searchsorted(panel.periods, panel.cohorts).tolist()
        pairs = zip(panel.cohorts.tolist(), adoptions, strict=True)
        return self._gaps((cohort, range(count), range(count)) for cohort, count in pairs)

    def work_before(self, lead: int) -> float:
        periods = self.panel.periods
        work = 0.0
        for cohort in self.panel.cohorts[self.panel.cohorts + lead >= periods[0]].tolist():
            start, adoption = np.searchsorted(periods, [cohort + lead, cohort]).tolist()
            method = self._methods[self._stops[self._stops > adoption][0]]
            work += method.work_to_fit(adoption if self._looks_ahead else start)
        return work

    def _gaps(self, plans: Iterable[_Plan]) -> SyntheticGaps:
        """The gaps from fitting one block for each plan."""
        blocks = [self._block(*plan) for plan in tracked(plans, "synthetic controls")]
        return SyntheticGaps(self._grid, blocks, self.controls)

    def _block(self, cohort: int, earlier: Iterable[int], later: range) -> Block:
        """The synthetic control that predicts a cohort's `later` periods from the `earlier` ones.

        Its donors are those of the stretch that holds the last of the later periods. Before its
        adoption, a cohort has the donors of its first stretch.
        """
        adoption = int(np.searchsorted(self.panel.periods, cohort))
        last = max(later[-1], adoption)
        stop = self._stops[self._stops > last][0]
        members = self._grid.members(cohort)
        periods = np.array(earlier), np.array(later)
        fit = self._methods[stop].fit(self._grid.adjusted[members, :stop], *periods)
        return Block(cohort, members, *periods, fit)


def _thinned(stops: Positions) -> Positions:
    """At most 20 of the stretches' ascending stops: every k-th, counting back from the last.

    Dropping a stop joins its stretch to the next one.
    """
    stride = math.ceil(len(stops) / _MOST_STRETCHES)
    first = (len(stops) - 1) % stride
    return stops[first::stride]


def _controls(panel: Panel, options: Options) -> Controls | None:
    """The controls' fit to the untreated cells, or None if the panel has no controls.

    Raises `IdentificationError` if a single unit determines the coefficient of a free control.
    """
    if not len(panel.sample.labels):
        return None
    controls = Controls(panel, TwoWayFit(panel, ~panel.treated), options)
    if names := controls.of_one_cluster:
        raise IdentificationError(
            f"One unit alone determines the coefficient of {listing(names, 3)}, so its placebos "
            "would be too good. Leave that out, or use method='did'."
        )
    return controls
