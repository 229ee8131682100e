"""Choose what the plots of a fit show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from hdreg.covariance.coefficients import has_error
from hdreg.errors import require_count, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.ridge_path import RidgePath
from hdreg.report import cells, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(est: Estimation, terms: Any, top: int, alpha: float, ax: Axes | None) -> Axes:
    require_level(alpha)
    require_count("top", top, 0)
    if terms is None:
        free = est.display.in_view[est.display.in_view != est.design.free.constant]
        positions = np.concatenate([free[:20], est.display.largest_penalized(top)])
        positions = positions if len(positions) else est.display.in_view
    else:
        positions = est.terms.positions(terms)
    asked = len(est.sample.labels) if terms is None else len(positions)
    if len(positions) > (most := max(top, 60 if has_error(est.design, positions).all() else 30)):
        positions = positions[np.argsort(-np.abs(est.fit.params[positions]))[:most]]
    estimates = est.inference.estimates(positions)
    caption = "Coefficient"
    if not np.isnan(estimates.error).all():
        caption += f", with its {cells.percent(1 - alpha)} interval"
    if asked > len(positions) + 1:
        caption += f" ({len(positions):,} of {asked:,})"
    lower, upper = estimates.interval(alpha)
    return plots.coefficients(
        est.sample.label(positions), estimates.value, lower, upper, caption, ax
    )


def loo(est: Estimation, ax: Axes | None) -> Axes:
    rows = ~est.design.singletons
    residuals = (est.fit.loo / est.design.free.root)[rows]
    labels = est.sample.rows.index[rows]
    return plots.residuals(
        est.sample.y[rows] - residuals, residuals, labels, est.sample.response, ax
    )


def qq(est: Estimation, ax: Axes | None) -> Axes:
    """LOO residuals differ in variance, so each is divided by its own before they are compared."""
    rows = ~est.design.singletons
    values = est.fit.loo[rows] / np.sqrt(est.fit.variance.loo.row_variances()[rows])
    values = values / (np.sqrt(np.mean(values**2)) or 1.0)
    expected = special.ndtri((np.argsort(np.argsort(values)) + 0.5) / len(values))
    return plots.quantiles(expected, values, est.sample.rows.index[rows], ax)


def influence(est: Estimation, treatment: Any, ax: Axes | None) -> Axes:
    at = est.terms.treatment(treatment, penalized=True)
    shifts = np.nan_to_num(est.fit.loo_shift(np.array([at]))[:, 0])
    return plots.influence(shifts, est.sample.rows.index, est.sample.labels[at], ax)


def ridge_path(est: Estimation, term: Any, ax: Axes | None) -> Axes:
    path = RidgePath(est.design, est.sample.y)
    if term is None:
        values = path.loo_rmse(path.grid)
        label = "LOO RMSE"
    else:
        at = est.terms.treatment(term)
        values = path.unpenalized(path.grid)[at]
        label = f"Coefficient of {est.sample.labels[at]}"
    marks = {"least LOO error": path.best()}
    if est.options.ridge not in ("loo", 0):
        marks["this fit"] = est.design.ridge
    return plots.path(path.grid, values, label, marks, ax)
