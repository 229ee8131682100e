"""A backtest as a loop of refits by SVD, which shares no code with the package."""

import numpy as np

from tests.oracles import Problem


def refitted(y, W, T, t, start, window=None, horizon=1, weights=None, ridge=0.0, standardize=False):
    """A forecast for each row, or NaN before the start."""
    found = np.full(len(y), np.nan)
    for period in np.unique(t[t >= start]):
        known = t <= period - horizon
        if window:
            known &= t > period - horizon - window
        scale = np.ones(W.shape[1])
        if standardize:
            deviations = W[known].std(axis=0, ddof=1)
            scale = np.where(np.ptp(W[known], axis=0) > 0, deviations, 1.0)
        own = None if weights is None else weights[known]
        params = (
            Problem(y[known], W[known] / scale, T[known], own, ridge).coefficient_map() @ y[known]
        )
        found[t == period] = np.hstack([T, W / scale])[t == period] @ params
    return found


def arrays(data, free=("D",), intercept=True):
    T = np.column_stack([np.ones((len(data), int(intercept))), data[list(free)]])
    return data["y"].to_numpy(), data.filter(regex=r"^x\d").to_numpy(), T, data["t"].to_numpy()
