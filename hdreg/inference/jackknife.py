"""Jackknife+ prediction intervals (Barber, Candes, Ramdas and Tibshirani 2021), without refits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.inference.fit import Fit
from hdreg.linalg.blas import Array
from hdreg.linalg.indicator_matrix import FreeMatrix, IndicatorMatrix


def order_statistic(rows: int, alpha: float) -> int:
    """Which LOO value bounds the interval. Zero means too few rows for a finite one."""
    return math.floor(alpha * (rows + 1) + 1e-9)


def jackknife_plus(
    fit: Fit, T: FreeMatrix, W: Any, mean: Array, alpha: float, levels: Any = None
) -> tuple[Array, Array]:
    """Bounds for new rows. One predicted by c'y is predicted by c'y - c_i loo_i without row i.

    `levels` holds the rows' sparse indicators of the absorbed effects.
    """
    design, rows = fit.design, ~fit.design.singletons
    k = order_statistic(int(rows.sum()), alpha)
    if k == 0:
        return np.full(len(T), -np.inf), np.full(len(T), np.inf)
    scaled = sp.diags(design.controls.scale) @ W.T if design.q else np.zeros((0, len(T)))
    weights = design.free_weights(T.sparse if isinstance(T, IndicatorMatrix) else T)
    weights += design.penalized_weights(scaled).T
    if levels is not None:
        weights += design.effect_weights(levels, np.asarray(fit.T))
    predictions = mean[:, None] - weights[:, rows] * fit.loo[rows]
    misses = np.abs(fit.loo / design.free.root)[rows]
    lower = np.partition(predictions - misses, k - 1, axis=1)[:, k - 1]
    upper = np.partition(predictions + misses, -k, axis=1)[:, -k]
    return lower, upper
