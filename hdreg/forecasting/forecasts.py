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
from hdreg.numerics.arrays import Floats, Mask
from hdreg.progress import tracked


def forecasts(history: History, windows: Sequence[Window], ridges: Floats) -> Floats:
    """The forecasts (n, len(ridges)) of each window's targets from a fit to that window.

    The rows are those of the history, in time order. A free column that is 0 throughout a window is
    left out of its fit. A row is NaN if it is no target, or if its window cannot estimate its free
    terms: the window has no more rows than the free columns that it keeps, or the row is not 0 in a
    column that was left out, or the window does not determine the row's absorbed effects or what
    its collinear free columns add.
    """
    predicted = np.full((len(history.y), len(ridges)), np.nan)
    for present, alike in _by_free_columns(history, windows):
        narrowed = replace(history, T=history.T[:, present])
        usable = [window for window in alike if window.size > present.sum()]
        if usable:
            _fill(narrowed, usable, ridges, predicted)
        targets = slice(alike[0].targets.start, alike[-1].targets.stop)
        needs_absent_column = history.T[targets][:, ~present].any(axis=1)
        predicted[targets][needs_absent_column] = np.nan
    return predicted


def _by_free_columns(
    history: History, windows: Sequence[Window]
) -> Iterator[tuple[Mask, list[Window]]]:
    """Runs of consecutive windows in which the same free columns are present, with their mask.

    The mask is (m,). A column is present if it is not 0 in some row of the window. A dummy for an
    event is absent from the windows before that event.
    """
    no_rows = np.zeros(history.T.shape[1], int)
    counts = np.cumsum(np.vstack([no_rows, history.T != 0]), axis=0)  # row i: nonzeros before i
    present = counts[[w.stop for w in windows]] > counts[[w.first for w in windows]]
    changes = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(windows)]):
        yield present[start], list(windows[start:stop])


def _fill(history: History, windows: list[Window], ridges: Floats, out: Floats) -> None:
    """Write the forecasts of these windows into `out` (n, len(ridges)), which starts as NaN.

    The routes are tried from the cheapest on: the kernel, triangles for tall windows, then refits.
    Each takes what the others have left as NaN. Only refits can handle absorbed effects and blocks.
    """

    def unfinished() -> list[Window]:
        """The windows whose first target still lacks a forecast for some ridge."""
        missing = np.isnan(out[[window.targets.start for window in windows]])
        return [windows[position] for position in np.flatnonzero(missing.any(axis=1))]

    if not (history.factors or history.has_blocks):
        forecast_by_kernel(history, windows, ridges, out)
        tall = [window for window in unfinished() if window.size > history.width]
        forecast_by_triangles(history, tall, ridges, out)
    for window in tracked(unfinished(), "backtesting"):
        missing = np.isnan(out[window.targets.start])
        with suppress(IdentificationError):
            out[window.targets, missing] = Refit(history, window).forecasts(ridges[missing])
