"""The plug-in lasso of Belloni, Chernozhukov and Hansen, with the choices of R's hdm.

It minimizes |y - W b|^2 / 2 + sum(penalty_j |b_j|), where

    penalty_j = 1.1 * z(1 - gamma / 2q) * sqrt(sum over rows or clusters g of (w_jg' e_g)^2)

for gamma = 0.1 / log(the number of rows or clusters). The residuals e come at first from the five
most correlated columns, at half the penalty, and then from least squares on the last selection.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import less_projection, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import ACCURACY, TIED
from hdreg.numerics.search import leading
from hdreg.progress import tracked

_PENALTY_FACTOR, _GAMMA = 1.1, 0.1
_STARTING_COLUMNS, _ROUNDS = 5, 15
_ADDED = 50  # the candidates that one pass over W adds
_NUDGE = 1e-12  # a ridge of this relative size gives dependent columns a solution
_LEAST_LOADING = 1e-6  # of a typical one. A dummy for rows that are fitted exactly would have 0
_MOST_STEPS = 100  # per column. Each step lowers the loss, so only rounding could cycle


def solve_lasso(gram: Array, products: Array, penalties: Array) -> Array:
    """The exact solution from X'X and X'y, by Osborne, Presnell and Turlach's active sets."""
    coefficients = np.zeros(len(products))
    signs = np.zeros(len(products))  # 0 outside the active set
    gram = gram + _NUDGE * np.diag(gram.diagonal())
    for _ in range(_MOST_STEPS * len(products)):
        gradient = products - gram @ coefficients
        violations = np.where(signs == 0, np.abs(gradient) / penalties, 0.0)
        worst = violations.argmax()
        if violations[worst] <= 1 + ACCURACY:
            break
        signs[worst] = np.sign(gradient[worst])
        # Move towards the solution with these signs, and drop any coefficient that reaches zero.
        while signs.any():
            active = np.flatnonzero(signs)
            now = coefficients[active]
            right = (products - signs * penalties)[active]
            target = np.linalg.solve(gram[np.ix_(active, active)], right)
            crossing = np.flatnonzero(target * signs[active] < 0)
            if len(crossing) == 0:
                coefficients[active] = target
                break
            steps = now[crossing] / (now - target)[crossing]
            coefficients[active] = now + steps.min() * (target - now)
            dropped = active[crossing[steps.argmin()]]
            coefficients[dropped] = 0.0
            signs[dropped] = 0.0
    return coefficients


def lasso_support(
    controls: PartialledControls, left: Array, penalties: Array, start: Array
) -> Array:
    """The columns whose product with the lasso's residual reaches their penalty.

    That set is unique even where the coefficients are not, as among copies of a column. Only the
    candidates are held in memory: those in `start`, and those that a pass finds in violation.
    """
    pool = start
    while True:
        X = controls.dense(pool)
        coefficients = solve_lasso(mul(X.T, X), mul(X.T, left), penalties[pool])
        ratios = np.abs(controls.products(left - mul(X, coefficients))) / penalties
        support = np.union1d(pool[coefficients != 0], np.flatnonzero(ratios >= 1 - TIED))
        ratios[pool] = 0.0
        if ratios.max() <= 1 + TIED:
            return support
        violations = np.where(ratios > 1, ratios, 0.0)
        pool = np.union1d(pool, leading(violations, _ADDED))


@dataclass(frozen=True)
class PostLasso:
    selected: Array  # ascending positions among the columns
    residual: Array  # weighted, of least squares on them and the free terms


def _refit(controls: PartialledControls, left: Array, selected: Array) -> PostLasso:
    return PostLasso(selected, less_projection(left, span(controls.dense(selected))))


def plug_in_lasso(
    controls: PartialledControls, response: Array, clusters: Array | None = None
) -> PostLasso:
    """Select columns for a response in the user's units. The free terms are always kept."""
    left = controls.free.split(response)[0]
    if not controls.count or not left.any():
        return PostLasso(np.zeros(0, dtype=int), left)
    units = len(left) if clusters is None else clusters.max() + 1
    level = -_PENALTY_FACTOR * special.ndtri(_GAMMA / np.log(units) / (2 * controls.q))
    lengths = np.sqrt(np.where(controls.squares > 0, controls.squares, 1.0))
    least_loadings = _LEAST_LOADING * lengths * np.sqrt(np.mean(left**2))
    most_correlated = leading(np.abs(controls.products(left)) / lengths, _STARTING_COLUMNS)

    fit = _refit(controls, left, most_correlated)
    earlier: list[PostLasso] = []
    for round in tracked(range(_ROUNDS), "the lasso"):
        loadings = np.sqrt(controls.score_squares(fit.residual, clusters))
        penalties = level * np.maximum(loadings, least_loadings)
        if round == 0:
            penalties /= 2
        fit = _refit(controls, left, lasso_support(controls, left, penalties, fit.selected))
        if len(fit.selected) == 0:
            break
        for start, old in enumerate(earlier):
            if np.array_equal(old.selected, fit.selected):  # the rounds cycle, so the last is known
                cycle = earlier[start:]
                return cycle[(_ROUNDS - 1 - start) % len(cycle)]
        earlier.append(fit)
    return fit
