"""How well a fit matches its response. Residuals carry the square roots of the weights."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, column_squares
from hdreg.numerics.rounding import EPS, is_rounding
from hdreg.ols.fit import Fit

_MARGIN = 10.0  # times the rounding error to expect


def r_squared(fit: Fit, residuals: Floats) -> float:
    """The R2 of some `residuals` (n,), ordinary or leave-one-out: 1 - sum w e^2 / sum w (y - c)^2.

    The residuals are sqrt(w) e, for the weights w. c is the weighted mean of y if the model spans a
    constant, and otherwise 0, as in statsmodels. Rows whose residual is NaN are left out of every
    sum. The result is NaN if the denominator is 0, as for a constant response.
    """
    rows = ~np.isnan(residuals)
    y = fit.y[rows]
    weights = fit.design.free.root[rows] ** 2
    if fit.design.spans_constant:
        y = y - y[0]  # so that a constant gives exactly 0
        y = y - np.average(y, weights=weights)
    total = np.sum(weights * y**2)
    return float(1 - column_squares(residuals[rows]) / total) if total > 0 else np.nan


def loo_rmse(fit: Fit) -> float:
    """The root of the weighted mean of the squared LOO residuals e: sqrt(sum w e^2 / sum w).

    Singletons have no LOO residual, and are left out of both sums.
    """
    rows = ~fit.design.singletons
    weighted_squares = np.sum(fit.loo[rows] ** 2)
    total_weight = np.sum(fit.design.free.root[rows] ** 2)
    return float(np.sqrt(weighted_squares / total_weight))


def shows_no_noise(fit: Fit, residuals: Floats) -> bool:
    """Whether these residuals of the fit are too small to be told from zero.

    They are if their length is at most ten times the rounding error to expect. That joins two
    independent parts: eps |y| from storing y, and the solver's relative error times the length of
    the partialled y.
    """
    of_the_data = EPS * column_lengths(fit.design.free.weigh(fit.y))
    of_the_solver = fit.design.rounding_error * column_lengths(fit.partialled)
    rounding_error = np.hypot(of_the_data, of_the_solver)
    return bool(is_rounding(column_lengths(residuals), beside=rounding_error, rule=_MARGIN))
