"""Least squares with a ridge, for weights that are not negative and sum to one."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul

_LEAST_PENALTY = 1e-9  # of a typical column's squares: among equal fits, the most even weights win
_MOST_FOR_ACTIVE_SET = 150  # columns, as its time grows with their cube
_PENALTY_STEP = 30.0
_MOST_STEPS = 200
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-12


def simplex_weights(columns: Array, target: Array, penalty: float = 0.0) -> Array:
    """The w that minimizes |columns @ w - target|^2 + penalty |w|^2."""
    misses = columns - target[:, None]  # as the weights sum to one, the target is then zero
    count = misses.shape[1]
    typical = float(np.mean(column_squares(misses)))
    if typical == 0:
        return np.full(count, 1 / count)
    misses /= np.sqrt(typical)
    penalty = max(penalty / typical, _LEAST_PENALTY)
    if count <= max(_MOST_FOR_ACTIVE_SET, len(misses)):
        return by_active_set(misses, penalty)
    return by_dual_newton(misses, penalty)


def by_active_set(misses: Array, penalty: float) -> Array:
    """The loss is homogeneous, so a soft constraint on the sum changes only the weights' scale."""
    from scipy.optimize import nnls

    count = misses.shape[1]
    stacked = np.vstack([misses, np.sqrt(penalty) * np.eye(count), np.ones(count)])
    wanted = np.append(np.zeros(len(stacked) - 1), 1.0)
    weights = nnls(stacked, wanted, maxiter=_MOST_STEPS * count)[0]
    return weights / weights.sum()


def by_dual_newton(misses: Array, penalty: float) -> Array:
    """For many columns. A small penalty is reached in steps, each starting from the last."""
    residual = np.zeros(len(misses))
    steps = max(int(np.ceil(-np.log(penalty) / np.log(_PENALTY_STEP))), 0)
    for step in range(steps, -1, -1):
        residual, weights = _Dual(misses, penalty * _PENALTY_STEP**step).minimize(residual)
    return weights


class _Dual:
    """In the residual r = misses @ w. Given r, w is the projection of -misses'r / penalty."""

    def __init__(self, misses: Array, penalty: float) -> None:
        self._misses = misses
        self._penalty = penalty

    def _at(self, residual: Array) -> tuple[float, Array]:
        pulls = -mul(self._misses.T, residual)
        weights = _onto_simplex(pulls / self._penalty)
        inner = pulls @ weights - self._penalty * (weights @ weights) / 2
        return float(residual @ residual / 2 + inner), weights

    def minimize(self, residual: Array) -> tuple[Array, Array]:
        """It is quadratic while the same weights are positive, so a step that keeps them ends."""
        value, weights = self._at(residual)
        for _ in range(_MOST_STEPS):
            positive = weights > 0
            gradient = residual - mul(self._misses, weights)
            active = self._misses[:, positive]
            active -= active.mean(axis=1, keepdims=True)
            hessian = np.eye(len(residual)) + mul(active, active.T) / self._penalty
            step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), gradient)
            length = 1.0
            new_value, weights = self._at(residual + step)
            if np.array_equal(weights > 0, positive):
                return residual + step, weights
            while new_value > value + _SUFFICIENT_DECREASE * length * (gradient @ step):
                length /= 2
                new_value, weights = self._at(residual + length * step)
                if length < _SHORTEST_STEP:  # only rounding is left to gain
                    return residual, weights
            residual, value = residual + length * step, new_value
        raise IdentificationError("The donors' weights did not converge. Use method='ridge'.")


def _onto_simplex(point: Array) -> Array:
    point = point - point.max()
    descending = -np.sort(-point[point > -1])
    thresholds = (np.cumsum(descending) - 1) / np.arange(1, len(descending) + 1)
    return np.maximum(point - thresholds.max(), 0.0)
