"""The forecasts of a backtest, with the ridge chosen in each window as the fit chose its own."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.forecasting.forecasts import forecasts
from hdreg.forecasting.history import History, Window
from hdreg.forecasting.refits import Refit
from hdreg.forecasting.tuning import tuned_forecasts
from hdreg.linalg.ridge_path import RidgePath
from hdreg.numerics.arrays import Floats
from hdreg.progress import tracked


def forecasts_under(
    history: History, windows: list[Window], length: int | None, ridge: float | str
) -> tuple[Floats, Floats]:
    """Each row's forecast (n,), or NaN if it has none, and the ridge behind it (n,).

    `ridge` is a number for all the windows, or the rule by which each chooses its own: "backtest"
    or "loo". `length` is the number of periods in a window, or None for expanding ones.
    """
    if ridge == "backtest":
        return tuned_forecasts(history, windows, length)
    if ridge == "loo":
        return _by_loo(history, windows)
    predicted = forecasts(history, windows, np.array([ridge]))[:, 0]
    return predicted, np.full(len(history.y), ridge)


def _by_loo(history: History, windows: list[Window]) -> tuple[Floats, Floats]:
    """Each row's forecast (n,) and ridge (n,), where each window minimizes its own LOO error.

    Every window is refitted. Both are NaN for the targets of one that cannot be.
    """
    predicted, ridges = np.full((2, len(history.y)), np.nan)
    for window in tracked(windows, "backtesting"):
        with suppress(IdentificationError):
            refit = Refit(history, window)
            ridge = RidgePath(refit.design, refit.y).best()
            predicted[window.targets] = refit.forecasts(np.array([ridge]))[:, 0]
            ridges[window.targets] = ridge
    return predicted, ridges
