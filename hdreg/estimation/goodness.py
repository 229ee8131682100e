"""How well a fit matches its response. Residuals carry the square roots of the weights."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.blas import EPS, Array, column_squares
from hdreg.ols.fit import Fit


def r_squared(fit: Fit, residuals: Array) -> float:
    """1 - RSS / TSS over the rows that have a residual; NaN for a constant response."""
    rows = ~np.isnan(residuals)
    y = fit.y[rows]
    weights = fit.design.free.root[rows] ** 2
    if fit.design.spans_constant:
        y = y - y[0]  # so that a constant gives exactly 0
        y = y - np.average(y, weights=weights)
    total = np.sum(weights * y**2)
    return float(1 - column_squares(residuals[rows]) / total) if total > 0 else np.nan


def loo_rmse(fit: Fit) -> float:
    """The root of the weighted mean of the squared LOO residuals."""
    rows = ~fit.design.singletons
    return float(np.sqrt(np.sum(fit.loo[rows] ** 2) / np.sum(fit.design.free.root[rows] ** 2)))


def shows_no_noise(fit: Fit, residuals: Array) -> bool:
    """Whether these residuals of the fit are too small to be told from zero."""
    whole = column_squares(fit.design.free.weigh(fit.y))
    noise = fit.design.noise**2 * column_squares(fit.left)
    return bool(column_squares(residuals) <= 100 * (EPS**2 * whole + noise))
