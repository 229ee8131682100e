"""Least squares with a ridge, for weights w on the simplex: not negative, and summing to one.

As w sums to one, columns @ w - target is M w, where the `misses` M (rows, count) are the columns
less the target. So both solvers minimize |M w|^2 + penalty |w|^2.
See docs/methods.md, "The other synthetic controls".
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.rounding import ACCURACY, INPUT, SOLVED, is_rounding

_LEAST_PENALTY = 1e-9  # of a typical column's squares: among equal fits, even weights win
_MOST_TYPICAL = 1e3  # times a near column's squares
_MOST_FOR_ACTIVE_SET = 150  # columns, as its time grows with their cube
_PENALTY_STEP = 30.0
_MOST_STEPS = 200
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-12


def simplex_weights(columns: Floats, target: Floats, penalty: float = 0.0) -> Floats:
    """The w (count,) on the simplex that minimizes |columns @ w - target|^2 + penalty |w|^2.

    `columns` is (rows, count) and `target` is (rows,). Among equal fits, the most even weights win.
    For that the penalty is raised to at least 1e-9 of the mean |column - target|^2. So that a huge
    column cannot raise it, that mean counts as at most 1,000 times the second nearest column's, of
    those that do not equal the target.
    """
    misses = columns - target[:, None]  # as w sums to one, the target is then zero
    count = misses.shape[1]
    lengths = column_lengths(misses)
    size = max(column_lengths(target), lengths.max())  # a centred constant is itself rounding
    apart = np.sort(lengths[~is_rounding(lengths, size, INPUT)])
    if len(apart) == 0:
        return np.full(count, 1 / count)
    near = apart[:2][-1]
    misses /= near
    least = _LEAST_PENALTY * min(float(np.mean(column_squares(misses))), _MOST_TYPICAL)
    penalty = max(penalty / near**2, least)
    if count <= _MOST_FOR_ACTIVE_SET:
        return by_active_set(misses, penalty)
    if penalty > least:
        return _penalized(misses, penalty)
    # So small a penalty is lost in the dual beside a large miss. It only breaks ties, though.
    best_miss, tied = _best_fits(misses)
    w = np.zeros(count)
    w[tied] = _penalized(misses[:, tied] - best_miss[:, None], penalty)
    return w


def _penalized(misses: Floats, penalty: float) -> Floats:
    """The w on the simplex that minimizes |M w|^2 + penalty |w|^2, by the cheaper exact solver."""
    rows, count = misses.shape
    if count > max(_MOST_FOR_ACTIVE_SET, rows):
        if (w := by_dual_newton(misses, penalty)) is not None:
            return w
        advice = "Take logarithms of outcomes that differ so much in size, or use method='ridge'."
        require_memory(32.0 * count**2, f"Weighting {count:,} donors or periods", advice)
    return by_active_set(misses, penalty)


def _best_fits(misses: Floats) -> tuple[Floats, Mask]:
    """The miss r = M w (rows,) that all the best fits share, and the columns that they may use.

    Those are the columns m with m'r = r'r, as any weight on one with more would worsen the fit.
    """
    w = by_active_set(misses, 0.0)
    best_miss = mul(misses, w)
    lengths = column_lengths(misses)
    if is_rounding(column_lengths(best_miss), w @ lengths):
        return np.zeros(len(misses)), np.ones(len(w), dtype=bool)
    worse_by = mul(misses.T, best_miss) - best_miss @ best_miss
    return best_miss, (w > 0) | is_rounding(worse_by, lengths * column_lengths(best_miss), SOLVED)


def by_active_set(misses: Floats, penalty: float) -> Floats:
    """The w on the simplex that minimizes L(w) = |M w|^2 + penalty |w|^2.

    Non-negative least squares minimizes L(u) + (sum u - 1)^2 over u >= 0. For u = s w this is
    s^2 L(w) + (s - 1)^2, so the best w is the same for every s, and u over its sum is exact. Under
    a penalty, the columns must be few.
    """
    from scipy.optimize import nnls

    count = misses.shape[1]
    ridge = [np.sqrt(penalty) * np.eye(count)] if penalty else []
    stacked = np.vstack([misses, *ridge, np.ones(count)])
    wanted = np.append(np.zeros(len(stacked) - 1), 1.0)
    u = nnls(stacked, wanted, maxiter=_MOST_STEPS * count)[0]
    return u / u.sum()


def by_dual_newton(misses: Floats, penalty: float) -> Floats | None:
    """The w on the simplex that minimizes |M w|^2 + penalty |w|^2, for many columns.

    Newton's method on the dual has an unknown for each row, not for each column. It is slow under
    a small penalty, so that falls in steps from a typical column's squares, each starting from the
    last solution. The minimum is within |r - M w|^2 of the result, for the dual's residual r. If
    that is more than rounding, as beside columns of wildly different sizes, the result is None.
    """
    residual: Floats = np.zeros(len(misses))
    typical = max(float(np.mean(column_squares(misses))), penalty)
    steps = int(np.ceil(np.log(typical / penalty) / np.log(_PENALTY_STEP)))
    for step in range(steps, -1, -1):
        residual, w = _Dual(misses, penalty * _PENALTY_STEP**step).minimize(residual)
    size = max(w @ column_lengths(misses), 1.0)  # a near column has the length 1
    return w if is_rounding(column_lengths(residual - mul(misses, w)), size, SOLVED) else None


class _Dual:
    """The dual of the problem on the simplex: a convex function f of the residual r (rows,).

        f(r) = |r|^2 / 2 + the maximum over the simplex of (-r'M w - penalty |w|^2 / 2)

    The best w is the projection of -M'r / penalty on the simplex. The gradient is r - M w, so at
    the minimum r = M w, and that w solves the original problem.
    """

    def __init__(self, misses: Floats, penalty: float) -> None:
        self._misses = misses
        self._penalty = penalty

    def _evaluate(self, residual: Floats) -> tuple[float, Floats]:
        """The value f(r) at this residual, and the w (count,) that attains its inner maximum."""
        pulls = -mul(self._misses.T, residual)
        w = _onto_simplex(pulls / self._penalty)
        inner = pulls @ w - self._penalty * (w @ w) / 2
        return float(residual @ residual / 2 + inner), w

    def minimize(self, residual: Floats) -> tuple[Floats, Floats]:
        """The residual that minimizes f, and its w, by Newton's method from this `residual`.

        f is quadratic while the same weights are positive, so a full step that keeps them is exact,
        and ends the search. So does one that moves no weight, as where repeated columns lie at the
        very edge of having any. Any other is halved until f falls enough. The search also ends
        after 200 steps.
        """
        value, w = self._evaluate(residual)
        for _ in range(_MOST_STEPS):
            before = w
            gradient = residual - mul(self._misses, w)
            step = self._newton_step(gradient, w > 0)
            length = 1.0
            new_value, w = self._evaluate(residual + step)
            if np.array_equal(w > 0, before > 0) or np.abs(w - before).sum() <= ACCURACY:
                return residual + step, w
            while new_value > value + _SUFFICIENT_DECREASE * length * (gradient @ step):
                length /= 2
                new_value, w = self._evaluate(residual + length * step)
                if length < _SHORTEST_STEP:  # only rounding is left to gain
                    return residual, w
            if new_value >= value:
                return residual, w
            residual, value = residual + length * step, new_value
        return residual, w

    def _newton_step(self, gradient: Floats, positive: Mask) -> Floats:
        """The step -H^-1 gradient, for the Hessian H = I + C C' / penalty.

        C holds the columns of M with a `positive` weight, less their mean. H is too ill-conditioned
        to form, so its triangular factor comes from a QR factorization of C' over the identity.
        """
        active = self._misses[:, positive]
        active -= active.mean(axis=1, keepdims=True)
        stacked = np.vstack([active.T / np.sqrt(self._penalty), np.eye(len(gradient))])
        triangle = scipy.linalg.qr(stacked, mode="r", check_finite=False)[0][: len(gradient)]
        return -scipy.linalg.cho_solve((triangle, False), gradient, check_finite=False)


def _onto_simplex(point: Floats) -> Floats:
    """The point of the simplex that is nearest to `point`, in Euclidean distance.

    It is max(point - threshold, 0), where the threshold makes that sum to one. This is the largest
    of (the sum of the j largest entries - 1) / j. An entry that is 1 or more below the top one gets
    no weight, and need not be sorted.
    """
    point = point - point.max()
    descending = -np.sort(-point[point > -1])
    thresholds = (np.cumsum(descending) - 1) / np.arange(1, len(descending) + 1)
    return np.maximum(point - thresholds.max(), 0.0)
