"""Searches: for a minimum over many orders of magnitude, and for the largest few scores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.rounding import TIED


def minimize(losses: Callable[[Floats], Floats], grid: Floats) -> float:
    """The point of least loss within the range of a positive, ascending grid.

    `losses` maps an array of points to their losses. The best point of the grid is refined between
    its neighbours, on a log scale. The grid comes first because these losses can have more than one
    dip.
    """
    from scipy.optimize import minimize_scalar

    on_grid = losses(grid)
    best = int(np.argmin(on_grid))
    neighbours = [max(best - 1, 0), min(best + 1, len(grid) - 1)]
    bounds = np.log(grid[neighbours])
    refined = minimize_scalar(lambda x: losses(np.exp([x]))[0], bounds=bounds, method="bounded")
    if refined.fun < on_grid[best]:
        return float(np.exp(refined.x))
    return float(grid[best])


def leading(scores: Floats, count: int) -> Positions:
    """The ascending positions of the `count` largest scores, and of all that tie with the last.

    A score ties if it is within a relative TIED. Only positive scores are taken, so there may be
    fewer.
    """
    cut = np.partition(scores, -count)[-count] if count < len(scores) else 0.0
    return np.flatnonzero((scores >= cut * (1 - TIED)) & (scores > 0))
