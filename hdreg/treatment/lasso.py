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
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import TIED
from hdreg.progress import tracked

_SLACK, _GAMMA, _FIRST, _ROUNDS = 1.1, 0.1, 5, 15
_ADDED = 50  # the candidates that one pass over W adds
_NUDGE = 1e-12  # a ridge of this relative size gives dependent columns a solution


def solve_lasso(gram: Array, products: Array, penalties: Array) -> Array:
    """The exact solution from X'X and X'y, by Osborne, Presnell and Turlach's active sets."""
    coefficients, signs = np.zeros(len(products)), np.zeros(len(products))
    gram = gram + _NUDGE * np.diag(gram.diagonal())
    for _ in range(100 * len(products)):  # each round lowers the loss, so only rounding could cycle
        gradient = products - gram @ coefficients
        excess = np.where(signs == 0, np.abs(gradient) / penalties, 0.0)
        if excess.max() <= 1 + TIED / 10:
            break
        signs[excess.argmax()] = np.sign(gradient[excess.argmax()])
        while len(active := np.flatnonzero(signs)):
            right = (products - signs * penalties)[active]
            target, now = np.linalg.solve(gram[np.ix_(active, active)], right), coefficients[active]
            crossing = np.flatnonzero(target * signs[active] < 0)
            if len(crossing) == 0:
                coefficients[active] = target
                break
            steps = now[crossing] / (now - target)[crossing]
            coefficients[active] = now + steps.min() * (target - now)
            dropped = active[crossing[steps.argmin()]]
            coefficients[dropped] = signs[dropped] = 0.0
    return coefficients


def lasso_support(
    columns: PartialledControls, left: Array, penalties: Array, start: Array
) -> Array:
    """The columns whose correlation with the lasso's residual reaches their penalty.

    That set is unique even where the coefficients are not, as among copies of a column. Only the
    candidates are held in memory: those in `start`, and those that a pass finds in violation.
    """
    pool = start
    while True:
        X = columns.dense(pool)
        coefficients = solve_lasso(mul(X.T, X), mul(X.T, left), penalties[pool])
        excess = np.abs(columns.products(left - mul(X, coefficients))) / penalties
        support = np.union1d(pool[coefficients != 0], np.flatnonzero(excess >= 1 - TIED))
        excess[pool] = 0.0
        if excess.max() <= 1 + TIED:
            return support
        pool = np.union1d(pool, leading(excess * (excess > 1), _ADDED))


@dataclass(frozen=True)
class PostLasso:
    selected: Array  # ascending positions among the columns
    residual: Array  # weighted, of least squares on them and the free terms


def _refit(columns: PartialledControls, left: Array, selected: Array) -> PostLasso:
    basis = span(columns.dense(selected))
    return PostLasso(selected, left - mul(basis, mul(basis.T, left)))


def plug_in_lasso(
    columns: PartialledControls, response: Array, clusters: Array | None = None
) -> PostLasso:
    """Select columns for a response in the user's units. The free terms are always kept."""
    left = columns.free.split(response)[0]
    if not columns.count or not left.any():
        return PostLasso(np.zeros(0, dtype=int), left)
    units = len(left) if clusters is None else clusters.max() + 1
    level = -_SLACK * special.ndtri(_GAMMA / np.log(units) / (2 * columns.q))
    lengths = np.sqrt(np.where(columns.squares > 0, columns.squares, 1.0))
    first = leading(np.abs(columns.products(left)) / lengths, _FIRST)
    fit = _refit(columns, left, first)
    seen: list[PostLasso] = []
    # A dummy for rows that are fitted exactly has a loading of 0, and rounding must not decide.
    least = 1e-6 * lengths * np.sqrt(column_squares(left) / len(left))
    for round in tracked(range(_ROUNDS), "the lasso"):
        loadings = np.maximum(np.sqrt(columns.score_squares(fit.residual, clusters)), least)
        penalties = level * loadings / (1 if round else 2)
        fit = _refit(columns, left, lasso_support(columns, left, penalties, fit.selected))
        earlier = [k for k, old in enumerate(seen) if np.array_equal(old.selected, fit.selected)]
        if earlier:  # from here the rounds repeat, so the last one is known
            return seen[earlier[0] + (_ROUNDS - 1 - earlier[0]) % (round - earlier[0])]
        if len(fit.selected) == 0:
            break
        seen.append(fit)
    return fit


def leading(scores: Array, count: int) -> Array:
    """The ascending positions of the largest positive scores, with all that tie for the last."""
    cut = np.partition(scores, -count)[-count] if count < len(scores) else 0.0
    return np.flatnonzero((scores >= cut * (1 - TIED)) & (scores > 0))
