"""Choose the route for each window. A route declines what it cannot do accurately."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.forecasting.history import History, Window
from hdreg.forecasting.kernel import forecast_by_kernel
from hdreg.forecasting.refits import Refit
from hdreg.forecasting.triangle import forecast_by_triangles
from hdreg.numerics.arrays import Array
from hdreg.progress import tracked


def forecasts(history: History, windows: Sequence[Window], ridges: Array) -> Array:
    """A row for each row of the history, and a column per ridge.

    It is NaN for a row that is no target, or whose free terms its window cannot estimate.
    """
    found = np.full((len(history.y), len(ridges)), np.nan)
    for present, alike in _by_free_columns(history, windows):
        fewer = replace(history, T=history.T[:, present])
        usable = [window for window in alike if window.size > present.sum()]
        if usable:
            _fill(fewer, usable, ridges, found)
        targets = slice(alike[0].targets.start, alike[-1].targets.stop)
        found[targets][history.T[targets][:, ~present].any(axis=1)] = np.nan
    return found


def _by_free_columns(
    history: History, windows: Sequence[Window]
) -> Iterator[tuple[Array, list[Window]]]:
    """Runs of windows with the same free columns that are not 0, as a dummy is before its time."""
    counts = np.cumsum(np.vstack([np.zeros(history.T.shape[1], int), history.T != 0]), axis=0)
    present = counts[[w.stop for w in windows]] > counts[[w.first for w in windows]]
    changes = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(windows)]):
        yield present[start], list(windows[start:stop])


def _fill(history: History, windows: list[Window], ridges: Array, found: Array) -> None:
    def unfinished() -> list[Window]:
        missing = np.isnan(found[[window.targets.start for window in windows]])
        return [windows[at] for at in np.flatnonzero(missing.any(axis=1))]

    if not history.factors:
        forecast_by_kernel(history, windows, ridges, found)
        tall = [window for window in unfinished() if window.size > history.width]
        forecast_by_triangles(history, tall, ridges, found)
    for window in tracked(unfinished(), "backtesting"):
        missing = np.isnan(found[window.targets.start])
        with suppress(IdentificationError):
            found[window.targets, missing] = Refit(history, window).forecasts(ridges[missing])
