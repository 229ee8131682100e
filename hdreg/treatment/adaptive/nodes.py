"""A few eigenvalues that stand for thousands, in sums of smooth functions of them."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from hdreg.numerics.arrays import Array

_PANEL, _NODES = 2.5, 11  # Chebyshev nodes per stretch of log s: the sums keep 5 to 8 digits
_LEAST_HALF_WIDTH = 0.001  # of a stretch, in log s, as its values may all be equal


def interpolation(values: Array) -> tuple[Array, Array]:
    """(nodes, L) such that f(values) = f(nodes) @ L, for f smooth in log s. The first node is 0."""
    positive = np.flatnonzero(values > 0)
    logs = np.log(values[positive])
    panels = (logs.max(initial=-np.inf) - logs) // _PANEL
    nodes = [np.zeros(1)]
    blocks = [1.0 * (values == 0)[None, :]]
    for panel in np.unique(panels):
        points, weights = _on_one_panel(logs[panels == panel])
        block = np.zeros((len(points), len(values)))
        block[:, positive[panels == panel]] = weights
        nodes.append(np.exp(points))
        blocks.append(block)
    return np.concatenate(nodes), np.vstack(blocks)


def _on_one_panel(logs: Array) -> tuple[Array, Array]:
    if len(logs) <= _NODES:
        return logs, np.eye(len(logs))
    middle = (logs.max() + logs.min()) / 2
    half_width = max(np.ptp(logs) / 2, _LEAST_HALF_WIDTH)
    points = chebyshev.chebpts1(_NODES)
    at_points = chebyshev.chebvander(points, _NODES - 1)
    at_logs = chebyshev.chebvander((logs - middle) / half_width, _NODES - 1)
    return middle + half_width * points, np.linalg.solve(at_points.T, at_logs.T)
