"""ridge="backtest": the ridge with the least forecast error in the later half of the known periods.

The choice from the first k periods uses nothing beyond them, not even for its candidates. So a
backtest's ridge for a period is the one that a fit would have chosen then.
"""

from __future__ import annotations

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.forecasting.forecasts import forecasts
from hdreg.forecasting.history import History, Window
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import row_squares, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums

# The candidates are 0 and the powers of sqrt(10) between these multiples of the controls' squares.
_LEAST, _MOST = 1e-5, 1e2

NO_FORECAST = (
    "No row can be forecast from earlier periods. Either the windows have too few rows for the "
    "unpenalized terms, or a term is new in every period, as the periods' own effects are. Leave "
    "out such effects, or use a longer window or a later start."
)


class Tuning:
    """Of the choices from `fewest` periods on, among forecasts from windows of this `length`."""

    def __init__(self, history: History, fewest: int, length: int | None) -> None:
        timeline = history.timeline
        self._totals = np.append(0.0, np.cumsum(np.bincount(timeline.codes, _squares(history))))
        self.ridges = _candidates(self._totals[fewest:])
        windows = history.windows(timeline.distinct[fewest // 2], length)
        self.forecasts = forecasts(history, windows, self.ridges)
        errors = scale_rows(history.root, history.y[:, None] - self.forecasts)
        self._losses = group_sums(timeline.codes) @ np.nan_to_num(errors) ** 2
        self._losses = np.vstack([np.zeros(len(self.ridges)), np.cumsum(self._losses, axis=0)])

    def choice(self, periods: int) -> int:
        """A position in `ridges`. Until an error is known, it is that of the largest allowed."""
        total = self._totals[periods]
        allowed = (self.ridges >= _LEAST * total) & (self.ridges <= _MOST * total)
        losses = self._losses[periods] - self._losses[periods // 2]
        return int(np.argmin(np.where(allowed | (self.ridges == 0), losses, np.inf)))


def best_ridge(history: History) -> float:
    """From all the periods, and an expanding window."""
    if history.q == 0:
        return 0.0
    periods = len(history.timeline.distinct)
    tuning = Tuning(history, periods, None)
    if np.isnan(tuning.forecasts).all():
        raise IdentificationError(f"ridge='backtest' has no error to go by. {NO_FORECAST}")
    return float(tuning.ridges[tuning.choice(periods)])


def tuned_forecasts(
    history: History, windows: list[Window], length: int | None
) -> tuple[Array, Array]:
    """Each row's forecast, and the ridge behind it."""
    known = [int(history.timeline.codes[w.stop - 1]) + 1 if w.stop else 0 for w in windows]
    tuning = Tuning(history, known[0], length)
    found, ridges = np.full((2, len(history.y)), np.nan)
    for window, periods in zip(windows, known, strict=True):
        at = tuning.choice(periods)
        found[window.targets] = tuning.forecasts[window.targets, at]
        ridges[window.targets] = tuning.ridges[at]
    return found, ridges


def _squares(history: History) -> Array:
    """Each row's part in the trace of K. Beside an intercept, about the first period's mean."""
    weights = history.root**2
    if history.standardize:
        return history.q * weights
    centred = bool(history.factors) or history.constant is not None
    first = history.timeline.codes == 0
    squares = np.zeros(len(weights))
    for columns in block_slices(len(weights), history.q):
        block = history.controls(slice(None), columns)
        squares += row_squares(block - block[first].mean(axis=0) if centred else block)
    return weights * squares


def _candidates(totals: Array) -> Array:
    """All that any of these totals allows, largest first."""
    totals = totals[totals > 0]
    if len(totals) == 0:
        return np.zeros(1)
    top = np.floor(2 * np.log10(_MOST * totals.max()))
    bottom = np.ceil(2 * np.log10(_LEAST * totals.min()))
    return np.append(10 ** (np.arange(top, bottom - 1, -1) / 2), 0.0)
