"""REML for y ~ N(T tau, slope K + noise I), in the eigenbasis of M M'."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.search import minimize
from hdreg.ols.fit import Fit


def reml(values: Array, squares: Array, df: int = 0, rss: float = 0.0) -> tuple[float, float]:
    """(slope, noise) for squared coordinates with variances slope * values + noise.

    `df` more coordinates have the eigenvalue 0 and the total `rss`.
    """
    count = len(values) + df
    if len(values) == 0 or not squares.sum() + rss > 0:
        return 0.0, rss / count

    def noise(ratios: Array) -> Array:
        return (squares @ (1 / (1 + np.outer(values, ratios))) + rss) / count

    def deviance(ratios: Array) -> Array:
        return count * np.log(noise(ratios)) + np.log1p(np.outer(values, ratios)).sum(axis=0)

    ratio = minimize(deviance, np.geomspace(1e-8 / values.max(), 1e8 / values.min(), 80))
    level = float(noise(np.array([ratio]))[0])
    return ratio * level, level


def reml_noise(fit: Fit) -> float:
    """The noise variance, or NaN where equal eigenvalues leave it inseparable from the signal."""
    design = fit.design
    values, vectors = design.spectrum()
    if not design.df_resid and np.ptp(values) <= 1e-6 * values.max():
        return np.nan
    rss = float(column_squares(fit.null))
    slope, noise = reml(values, mul(vectors.T, fit.left) ** 2, design.df_resid, rss)
    at_boundary = not design.df_resid and noise <= 1e-6 * slope * values.min()
    return 0.0 if at_boundary else noise
