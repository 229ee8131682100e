"""The ridge in each window of a backtest, chosen as the fit chose its own.

ridge="backtest" takes the one with the least forecast error in the later half of the known periods.
The choice from the first k periods uses nothing beyond them, not even for its candidates. So a
backtest's ridge for a period is the one that a fit would have chosen then. Only periods that have
rows are counted. S_k is the trace of the weighted K = W W' over the first k periods, which sets the
scale of a ridge. See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hdreg.choices import RidgeRule
from hdreg.errors import IdentificationError
from hdreg.forecasting.forecasts import forecasts
from hdreg.forecasting.history import History, Window
from hdreg.forecasting.refits import Refit
from hdreg.linalg.ridge_path import RidgePath
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import row_squares, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.progress import tracked

# The candidates are 0 and the powers of sqrt(10) between these multiples of the controls' squares.
_LEAST, _MOST = 1e-5, 1e2

NO_FORECAST = (
    "No row can be forecast from earlier periods. Either the windows have too few rows for the "
    "unpenalized terms, or a term is new in every period, as the periods' own effects are. Leave "
    "out such effects, or use a longer window or a later start."
)


class Tuning:
    """The forecasts under every candidate ridge, from which one is chosen at any point in time.

    It serves choices from `fewest` known periods or more. The windows hold `length` periods, or
    expand if that is None. `ridges` has the candidates, largest first, and `forecasts` is
    (n, len(ridges)). It is NaN in the first `fewest` // 2 periods, which no choice looks at.
    """

    def __init__(self, history: History, fewest: int, length: int | None) -> None:
        timeline = history.timeline
        squares_by_period = np.bincount(timeline.codes, _squares(history))
        self._totals = np.append(0.0, np.cumsum(squares_by_period))  # entry k is S_k
        self.ridges = _candidates(self._totals[fewest:])
        windows = history.windows(timeline.distinct[fewest // 2], length)
        self.forecasts = forecasts(history, windows, self.ridges)
        errors = scale_rows(history.root, history.y[:, None] - self.forecasts)
        losses_by_period = group_sums(timeline.codes) @ np.nan_to_num(errors) ** 2
        # Row k: each ridge's weighted squared errors in the first k periods.
        self._losses = np.vstack([np.zeros(len(self.ridges)), np.cumsum(losses_by_period, axis=0)])

    def choice(self, periods: int) -> int:
        """The position in `ridges` of the best ridge, once the first k = `periods` are known.

        It has the least weighted squared error over the later half of those periods, among 0 and
        the ridges from _LEAST S_k to _MOST S_k. A tie goes to the largest, which is thus the choice
        until any error is known. A row that a ridge cannot forecast adds nothing to that ridge's
        error.
        """
        total = self._totals[periods]
        allowed = (self.ridges >= _LEAST * total) & (self.ridges <= _MOST * total)
        losses = self._losses[periods] - self._losses[periods // 2]
        return int(np.argmin(np.where(allowed | (self.ridges == 0), losses, np.inf)))


def best_ridge(history: History) -> float:
    """The ridge with the least forecast error in the later half of all the periods.

    The forecasts are from expanding windows. Without controls the ridge is 0. Raises
    `IdentificationError` if no row of that half can be forecast.
    """
    if history.q == 0:
        return 0.0
    periods = len(history.timeline.distinct)
    tuning = Tuning(history, periods, None)
    if np.isnan(tuning.forecasts).all():
        raise IdentificationError(f"ridge='backtest' has no error to go by. {NO_FORECAST}")
    return float(tuning.ridges[tuning.choice(periods)])


def tuned_forecasts(
    history: History, windows: list[Window], length: int | None
) -> tuple[Floats, Floats]:
    """Each row's forecast (n,) and the ridge behind it (n,), with NaN for a row that is no target.

    Each window takes the ridge that did best in the periods known by its end. `length` is the
    number of periods in a window, or None for expanding ones. A target that cannot be forecast has
    NaN too, but still has its window's ridge.
    """
    known = [int(history.timeline.codes[w.stop - 1]) + 1 if w.stop else 0 for w in windows]
    tuning = Tuning(history, known[0], length)
    predicted, ridges = np.full((2, len(history.y)), np.nan)
    for window, periods in zip(windows, known, strict=True):
        chosen = tuning.choice(periods)
        predicted[window.targets] = tuning.forecasts[window.targets, chosen]
        ridges[window.targets] = tuning.ridges[chosen]
    return predicted, ridges


def _squares(history: History) -> Floats:
    """Each row's part (n,) in the trace of K: its weight times its sum of squared controls.

    Beside an intercept or absorbed effects, the controls are taken about their mean in the first
    period, which uses no later row. Standardized controls count as 1 each, so the sum is q.
    Each is divided by its block's penalty if that is fixed. A learned one has seen later rows.
    """
    weights = history.root**2
    variances = np.ones(history.q)
    for own, positions in history.sample.W.blocks.items():
        if own.penalty and not own.learned:
            variances[positions] = 1 / own.penalty
    if history.standardize:
        return variances.sum() * weights
    centred = bool(history.factors) or history.constant is not None
    in_first_period = history.timeline.codes == 0
    squares = np.zeros(len(weights))
    for columns in block_slices(len(weights), history.q):
        block = history.controls(slice(None), columns)
        if centred:
            block = block - block[in_first_period].mean(axis=0)
        squares += row_squares(block * np.sqrt(variances[columns]))
    return weights * squares


def _candidates(totals: Floats) -> Floats:
    """The candidate ridges, largest first, that any of the traces S_k in `totals` allows.

    They are the powers of sqrt(10) from _LEAST min(S_k) to _MOST max(S_k), and then 0. Traces of 0
    are ignored.
    """
    totals = totals[totals > 0]
    if len(totals) == 0:
        return np.zeros(1)
    top = np.floor(2 * np.log10(_MOST * totals.max()))
    bottom = np.ceil(2 * np.log10(_LEAST * totals.min()))
    return np.append(10 ** (np.arange(top, bottom - 1, -1) / 2), 0.0)


def forecasts_under(
    history: History, windows: list[Window], length: int | None, ridge: float | RidgeRule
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
