"""Searches: for a minimum over many orders of magnitude, and for the largest few scores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import TIED


def minimize(losses: Callable[[Array], Array], grid: Array) -> float:
    """Take the best point of a positive, ascending grid, then refine between its neighbours.

    The grid comes first because these losses can have more than one dip.
    """
    from scipy.optimize import minimize_scalar

    on_grid = losses(grid)
    best = int(np.argmin(on_grid))
    bounds = np.log(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
    found = minimize_scalar(lambda x: losses(np.exp([x]))[0], bounds=bounds, method="bounded")
    return float(np.exp(found.x) if found.fun < on_grid[best] else grid[best])


def leading(scores: Array, count: int) -> Array:
    """The ascending positions of the largest positive scores, with all that tie for the last."""
    cut = np.partition(scores, -count)[-count] if count < len(scores) else 0.0
    return np.flatnonzero((scores >= cut * (1 - TIED)) & (scores > 0))
