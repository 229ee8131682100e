"""Jackknife+ intervals for new rows (Barber, Candes, Ramdas and Tibshirani 2021).

A row that is predicted by c'y is predicted by c'y - c_i loo_i without the fitted row i. Its bounds
are order statistics of those predictions, less and plus |loo_i|.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.design.new_rows import NewRows
from hdreg.errors import SizeError
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, row_squares, scale_rows, thin_qr
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import ACCURACY, whole_part
from hdreg.ols.fit import Fit
from hdreg.progress import foretell, tracked
from hdreg.storage.indicator_matrix import IndicatorMatrix, compressed

_BATCH = 512  # new rows that share one search for the fitted rows that can matter
_CELL_WORK = 2000  # operations in the time that one fitted row takes for one new row


def order_statistic(rows: int, alpha: float) -> int:
    """Which LOO value or error bounds the interval. Zero means too few rows for a finite one."""
    return whole_part(alpha * (rows + 1))


def jackknife_plus(fit: Fit, new: NewRows, alpha: float) -> Array:
    """How far the lower and the upper bounds lie from the predictions, as two rows."""
    design, count = fit.design, len(new.T)
    k = order_statistic(int(np.sum(~design.singletons)), alpha)
    if k == 0:
        return np.full((2, count), np.inf)
    with suppress(SizeError):
        if not isinstance(fit.T, IndicatorMatrix) and _width(fit) < min(count, design.n / 4):
            return _Screened(fit, new).distances(k)
    work = float(count) * design.n * (_CELL_WORK + 2 * design.q)
    foretell(f"Finding intervals for {count:,} rows", work, "predict() alone is fast.")
    distances = np.empty((2, count))
    rows = ~design.singletons
    loo, misses = fit.loo[rows], np.abs(fit.loo / design.free.root)[rows]
    for some in tracked(block_slices(max(design.n, design.q // 4), count), "predicting"):
        W = new.W.select_rows(np.arange(some.start, some.stop)).local()
        levels = None if new.levels is None else new.levels[some]
        weights = _row_weights(fit, compressed(new.T[some]), W, levels)
        distances[:, some] = _distances(weights[:, rows] * loo, misses, k)
    return distances


def _distances(shifts: Array, misses: Array, k: int) -> list[Array]:
    """`shifts` has c_i loo_i for each new row."""
    return [np.partition(misses + sign * shifts, -k, axis=1)[:, -k] for sign in (1, -1)]


def _row_weights(fit: Fit, T: Any, W: Any, levels: Any) -> Array:
    """A row c for each new row. `levels` holds their sparse indicators of the absorbed effects."""
    design = fit.design
    scaled = sp.diags(design.controls.scale) @ W.T if design.q else np.zeros((0, T.shape[0]))
    weights = design.free_weights(T)
    weights += design.penalized_weights(scaled).T
    if levels is not None:
        weights += design.effect_weights(levels, np.asarray(fit.T))
    return weights


def _width(fit: Fit) -> int:
    """The columns, and the levels beside those of the largest absorbed factor."""
    free = fit.design.free
    return fit.design.q + free.rank - (max(free.effects.counts) if free.effects else 0)


class _Screened:
    """For many new rows of a tall fit, where leaving out a row hardly moves a prediction.

    Then only the fitted rows whose |loo_i| is near the order statistic can change places. A new row
    is the mean of its level of the largest factor plus a deviation, so c is that mean's weights
    plus `basis` times a few `coordinates`. Cauchy and Schwarz's inequality bounds the second part.
    """

    def __init__(self, fit: Fit, new: NewRows) -> None:
        design, width = fit.design, _width(fit)
        require_memory(24.0 * width * (design.n + len(new.T)), "Screening the fitted rows", "")
        deviations = np.hstack([np.asarray(new.T), new.W.dense()])
        units, levels = np.eye(width), None
        own = np.zeros(design.n)  # each row's weight in the mean of its level
        fitted_level, self._new_level = np.zeros(design.n, np.intp), np.zeros(len(new.T), np.intp)
        if effects := design.free.effects:
            largest = effects.levels(effects.largest)
            others = np.setdiff1d(np.flatnonzero(effects.solved), largest)
            levels = sp.identity(len(effects.solved), format="csr")[others]
            levels = sp.csr_matrix(units[:, design.m + design.q :]) @ levels
            fitted_level = effects.factors[effects.largest]
            self._new_level = new.levels[:, largest].indices
            own = effects.first_leverages / effects.root
            averaging = group_sums(fitted_level, effects.first_leverages)
            dummies = sp.diags(1 / effects.root) @ effects.indicators[:, others]
            means = [averaging @ fit.T, averaging @ design.controls.columns.dense()]
            means.append((averaging @ dummies).toarray())
            deviations = np.hstack([deviations, new.levels[:, others].toarray()])
            deviations -= np.hstack(means)[self._new_level]
        T, W = units[:, : design.m], units[:, design.m : design.m + design.q]
        basis, triangle = thin_qr(_row_weights(fit, T, W, levels).T, overwrite=True)
        self._coordinates = mul(deviations, triangle.T)
        rows = np.flatnonzero(~design.singletons)
        self._shifts = scale_rows(fit.loo[rows], basis[rows])  # per unit of each coordinate
        self._shift_lengths = np.sqrt(row_squares(self._shifts))
        self._own_shifts, self._fitted_level = (own * fit.loo)[rows], fitted_level[rows]
        self._misses = np.abs(fit.loo / design.free.root)[rows]
        self._level_count = int(fitted_level.max()) + 1

    def distances(self, k: int) -> Array:
        distances = np.empty((2, len(self._coordinates)))
        for batch in tracked(self._batches(), "predicting"):
            near, beyond = self._near(batch, k)
            shifts, misses = self._shifts[near].T, self._misses[near]
            for some in block_slices(len(near), len(batch)):
                chosen = batch[some]
                same_level = np.equal.outer(self._new_level[chosen], self._fitted_level[near])
                moved = mul(self._coordinates[chosen], shifts) + same_level * self._own_shifts[near]
                distances[:, chosen] = _distances(moved, misses, k - beyond)
        return distances

    def _batches(self) -> Iterator[Array]:
        """Of new rows in few levels. Far-out rows go together, as they loosen a batch's bound."""
        squares = row_squares(self._coordinates)
        far_out = squares > 100 * np.median(squares)
        for rows in (np.flatnonzero(~far_out), np.flatnonzero(far_out)):
            rows = rows[np.argsort(self._new_level[rows], kind="stable")]
            yield from (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))

    def _near(self, batch: Array, k: int) -> tuple[Array, int]:
        """The fitted rows that may hold the k-th largest value, and how many lie surely above."""
        in_batch = np.zeros(self._level_count, dtype=bool)
        in_batch[self._new_level[batch]] = True
        slack = self._shift_lengths * np.sqrt(row_squares(self._coordinates[batch]).max())
        slack += np.abs(self._own_shifts) * in_batch[self._fitted_level]
        slack += ACCURACY * self._misses
        low, high = self._misses - slack, self._misses + slack
        above = low > np.partition(high, -k)[-k]
        below = high < np.partition(low, -k)[-k]
        return np.flatnonzero(~(above | below)), int(above.sum())
