"""What the plots of a fit show: the numbers that report/plots/ then draws."""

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

_MOST_FREE = 20  # unpenalized coefficients, unless more are named
_MOST_WITH_ERRORS, _MOST_OTHERWISE = 60, 30  # coefficients in a plot, unless `top` is more


def coefficients(est: Estimation, terms: Any, top: int, alpha: float, ax: Axes | None) -> Axes:
    """A plot of the coefficients of `terms`, with their intervals at the level 1 - `alpha`.

    Without `terms`, it has the unpenalized ones in view but for the intercept, and the `top`
    largest penalized ones. Of too many for one plot it keeps the largest, and the caption counts
    them.
    """
    require_level(alpha)
    require_count("top", top, 0)
    if terms is None:
        free = est.display.in_view[est.display.in_view != est.design.free.constant]
        positions = np.concatenate([free[:_MOST_FREE], est.display.largest_penalized(top)])
        if len(positions) == 0:  # only the intercept is there to show
            positions = est.display.in_view
        asked = len(est.sample.labels)
    else:
        positions = est.terms.positions(terms)
        asked = len(positions)
    all_have_errors = has_error(est.design, positions).all()
    most = max(top, _MOST_WITH_ERRORS if all_have_errors else _MOST_OTHERWISE)
    if len(positions) > most:
        largest_first = np.argsort(-np.abs(est.fit.params[positions]))
        positions = positions[largest_first[:most]]
    estimates = est.inference.estimates(positions)
    caption = "Coefficient"
    if not np.isnan(estimates.error).all():
        caption += f", with its {cells.percent(1 - alpha)} interval"
    if asked > len(positions) + 1:  # more than the intercept is left out
        caption += f" ({len(positions):,} of {asked:,})"
    lower, upper = estimates.interval(alpha)
    return plots.coefficients(
        est.sample.label(positions), estimates.value, lower, upper, caption, ax
    )


def loo(est: Estimation, ax: Axes | None) -> Axes:
    """A plot of the LOO residuals against the LOO predictions, which are y less those residuals.

    Both are in the response's units, without the weights. Singletons have neither.
    """
    rows = ~est.design.singletons
    residuals = (est.fit.loo / est.design.free.root)[rows]
    labels = est.sample.rows.index[rows]
    return plots.residuals(
        est.sample.y[rows] - residuals, residuals, labels, est.sample.response, ax
    )


def qq(est: Estimation, ax: Axes | None) -> Axes:
    """A Q-Q plot of the standardized LOO residuals against the normal distribution.

    LOO residuals differ in variance, so each is divided by its standard deviation under unit noise,
    and then all by their root mean square. The one of rank r among n, counted from 0, is set
    against the normal quantile at (r + 1/2) / n.
    """
    rows = ~est.design.singletons
    values = est.fit.loo[rows] / np.sqrt(est.fit.variance.loo.row_variances()[rows])
    values = values / (np.sqrt(np.mean(values**2)) or 1.0)
    ranks = np.argsort(np.argsort(values))
    expected = special.ndtri((ranks + 0.5) / len(values))
    return plots.quantiles(expected, values, est.sample.rows.index[rows], ax)


def influence(est: Estimation, treatment: Any, ax: Axes | None) -> Axes:
    """A plot of the change in the treatment's coefficient a'y when each row i is left out.

    The change is -a_i times the row's LOO residual. One that is undefined is drawn as 0.
    See docs/methods.md, "The estimator".
    """
    position = est.terms.treatment(treatment, penalized=True)
    shifts = np.nan_to_num(est.fit.loo_shift(np.array([position]))[:, 0])
    return plots.influence(shifts, est.sample.rows.index, est.sample.labels[position], ax)


def ridge_path(est: Estimation, term: Any, ax: Axes | None) -> Axes:
    """A plot against the ridge of the LOO RMSE, or of an unpenalized `term`'s coefficient.

    It marks the ridge with the least LOO error, and the fit's own unless that is 0 or "loo".
    """
    path = RidgePath(est.design, est.sample.y)
    if term is None:
        values = path.loo_rmse(path.grid)
        label = "LOO RMSE"
    else:
        position = est.terms.treatment(term)
        values = path.unpenalized(path.grid)[position]
        label = f"Coefficient of {est.sample.labels[position]}"
    marks = {"least LOO error": path.best()}
    if est.options.ridge not in ("loo", 0):
        marks["this fit"] = est.design.ridge
    return plots.path(path.grid, values, label, marks, ax)
