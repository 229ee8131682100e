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
from hdreg.numerics.arrays import Array
from hdreg.progress import tracked


def forecasts_under(
    history: History, windows: list[Window], length: int | None, ridge: float | str
) -> tuple[Array, Array]:
    """Each row's forecast, or NaN, and the ridge behind it."""
    if ridge == "backtest":
        return tuned_forecasts(history, windows, length)
    if ridge == "loo":
        return _by_loo(history, windows)
    return forecasts(history, windows, np.array([ridge]))[:, 0], np.full(len(history.y), ridge)


def _by_loo(history: History, windows: list[Window]) -> tuple[Array, Array]:
    found, ridges = np.full((2, len(history.y)), np.nan)
    for window in tracked(windows, "backtesting"):
        with suppress(IdentificationError):
            refit = Refit(history, window)
            ridge = RidgePath(refit.design, refit.y).best()
            found[window.targets] = refit.forecasts(np.array([ridge]))[:, 0]
            ridges[window.targets] = ridge
    return found, ridges
