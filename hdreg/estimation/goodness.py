"""How well a fit matches its response. Residuals carry the square roots of the weights."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares
from hdreg.numerics.rounding import EPS, is_rounding
from hdreg.ols.fit import Fit

_MARGIN = 10.0  # times the rounding error to expect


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
    of_the_data = EPS * column_lengths(fit.design.free.weigh(fit.y))
    of_the_solver = fit.design.rounding_error * column_lengths(fit.partialled)
    expected = np.hypot(of_the_data, of_the_solver)
    return bool(is_rounding(column_lengths(residuals), beside=expected, rule=_MARGIN))
