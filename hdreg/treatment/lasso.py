"""The plug-in lasso of Belloni, Chernozhukov and Hansen, with the choices of R's hdm.

For a partialled response y and partialled controls W (n, q), it minimizes
|y - W b|^2 / 2 + sum(penalty_j |b_j|), where

    penalty_j = 1.1 * z(1 - gamma / 2q) * loading_j
    loading_j = sqrt(sum over rows or clusters g of (w_jg' e_g)^2)

for the normal quantile z, and gamma = 0.1 / log(the number of rows or clusters). The residuals e
come at first from the five most correlated columns, at half the penalty, and then from least
squares on the last selection. See docs/methods.md, "Double selection".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Floats, Integers, Positions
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


def solve_lasso(gram: Floats, products: Floats, penalties: Floats) -> Floats:
    """The coefficients b (p,) that minimize |y - X b|^2 / 2 + sum(penalties_j |b_j|), exactly.

    `gram` is X'X (p, p), and `products` is X'y (p,). At the minimum, x_j'(y - X b) equals
    sign(b_j) penalties_j for the active columns, and is no larger in size for the others. Osborne,
    Presnell and Turlach's method activates the column that breaks this most, and repeats.
    """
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
            current = coefficients[active]
            right_side = (products - signs * penalties)[active]
            target = np.linalg.solve(gram[np.ix_(active, active)], right_side)
            crossing = np.flatnonzero(target * signs[active] < 0)
            if len(crossing) == 0:
                coefficients[active] = target
                break
            steps = current[crossing] / (current - target)[crossing]
            coefficients[active] = current + steps.min() * (target - current)
            dropped = active[crossing[steps.argmin()]]
            coefficients[dropped] = 0.0
            signs[dropped] = 0.0
    return coefficients


def lasso_support(
    controls: PartialledControls, partialled: Floats, penalties: Floats, start: Positions
) -> Positions:
    """The ascending positions of the controls that the lasso selects for a `partialled` response.

    They are those whose product with the lasso's residual reaches their entry of `penalties` (q,).
    That set is unique even where the coefficients are not, as among copies of a column.

    Only a pool of candidates is held in memory, which begins as `start`. The lasso is solved on the
    pool, and a pass over W adds the controls that exceed their penalty most, until none does.
    """
    pool = start
    while True:
        X = controls.dense(pool)
        coefficients = solve_lasso(mul(X.T, X), mul(X.T, partialled), penalties[pool])
        residual = partialled - mul(X, coefficients)
        ratios = np.abs(controls.products(residual)) / penalties
        support = np.union1d(pool[coefficients != 0], np.flatnonzero(ratios >= 1 - TIED))
        ratios[pool] = 0.0
        if ratios.max() <= 1 + TIED:
            return support
        violations = np.where(ratios > 1, ratios, 0.0)
        pool = np.union1d(pool, leading(violations, _ADDED))


@dataclass(frozen=True)
class PostLasso:
    """A selection of controls, and the residual of least squares on them and the free terms."""

    selected: Positions  # in W, ascending
    residual: Floats  # (n,), weighted


def _refit(controls: PartialledControls, partialled: Floats, selected: Positions) -> PostLasso:
    """The least-squares fit of a `partialled` response (n,) on the `selected` controls."""
    return PostLasso(selected, less_projection(partialled, span(controls.dense(selected))))


def plug_in_lasso(
    controls: PartialledControls, response: Floats, clusters: Integers | None = None
) -> PostLasso:
    """The controls that the plug-in lasso selects for a `response`, and the residual on them.

    The response (n,) is unweighted, in the user's units. The free terms are always kept. Each of 15
    rounds sets the penalties from the last residual, summing its scores by the `clusters` if there
    are any, and then selects and refits. A round that selects nothing is the last.
    See docs/methods.md, "Double selection".
    """
    partialled = controls.free.split(response)[0]
    if not controls.count or not partialled.any():
        return PostLasso(np.zeros(0, dtype=int), partialled)
    units = len(partialled) if clusters is None else clusters.max() + 1
    gamma = _GAMMA / np.log(units)
    penalty_level = -_PENALTY_FACTOR * special.ndtri(gamma / (2 * controls.q))
    lengths = np.sqrt(np.where(controls.squares > 0, controls.squares, 1.0))
    least_loadings = _LEAST_LOADING * lengths * np.sqrt(np.mean(partialled**2))
    most_correlated = leading(np.abs(controls.products(partialled)) / lengths, _STARTING_COLUMNS)

    fit = _refit(controls, partialled, most_correlated)
    earlier: list[PostLasso] = []
    for round_number in tracked(range(_ROUNDS), "the lasso"):
        loadings = np.sqrt(controls.score_squares(fit.residual, clusters))
        penalties = penalty_level * np.maximum(loadings, least_loadings)
        if round_number == 0:
            penalties /= 2
        selected = lasso_support(controls, partialled, penalties, fit.selected)
        fit = _refit(controls, partialled, selected)
        if len(fit.selected) == 0:
            break
        for start, old in enumerate(earlier):
            if np.array_equal(old.selected, fit.selected):  # the rounds cycle, so the last is known
                cycle = earlier[start:]
                rounds_after_start = _ROUNDS - 1 - start
                return cycle[rounds_after_start % len(cycle)]
        earlier.append(fit)
    return fit
