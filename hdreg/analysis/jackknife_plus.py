"""Jackknife+ intervals for new rows (Barber, Candes, Ramdas and Tibshirani 2021).

A row that is predicted by c'y is predicted by c'y - c_i loo_i without the fitted row i. Its bounds
are order statistics of those predictions, less and plus |loo_i|. Below, c_i loo_i is a `shift`, and
|loo_i| in the units of y is a `miss`. See docs/methods.md, "Prediction and REML".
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
from hdreg.numerics.arrays import Floats, Positions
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
    """The rank k = floor(alpha (rows + 1)), from the largest, of the value that bounds an interval.

    `rows` counts the LOO values or forecast errors. Zero means too few for a finite interval.
    """
    return whole_part(alpha * (rows + 1))


def jackknife_plus(fit: Fit, new: NewRows, alpha: float) -> Floats:
    """The distances (2, new rows) from each prediction down to its lower and up to its upper bound.

    The intervals have the nominal level 1 - alpha, and are infinite if alpha (count + 1) < 1 for
    the count of LOO residuals. Singletons have none. Only the complete new rows are covered, and
    the ridge and the columns' scales stay fixed as rows are left out.

    The shortcut of `_Screened` gives the same bounds. It is taken if `_width` is below both the
    number of new rows and n / 4, T is dense, and the memory allows.
    """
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
    for block in tracked(block_slices(max(design.n, design.q // 4), count), "predicting"):
        W = new.W.select_rows(np.arange(block.start, block.stop)).local()
        levels = None if new.levels is None else new.levels[block]
        row_weights = _row_weights(fit, compressed(new.T[block]), W, levels)
        distances[:, block] = _distances(row_weights[:, rows] * loo, misses, k)
    return distances


def _distances(shifts: Floats, misses: Floats, k: int) -> list[Floats]:
    """The distances down to the lower bounds and up to the upper ones, each (new rows,).

    They are the k-th largest of miss + shift and of miss - shift over the fitted rows. `shifts` is
    (new rows, fitted rows), and `misses` is (fitted rows,).
    """
    return [np.partition(misses + sign * shifts, -k, axis=1)[:, -k] for sign in (1, -1)]


def _row_weights(fit: Fit, T: Any, W: Any, levels: Any) -> Floats:
    """The row weights c (new rows, n) of the predictions c'y for some new rows.

    T and W hold their free and penalized columns, dense or sparse. `levels` holds their sparse
    indicators of the absorbed effects, or is None. A prediction is linear in the coefficients, so c
    is the sum of the three kinds' row weights.
    """
    design = fit.design
    scaled = sp.diags(design.controls.scale) @ W.T if design.q else np.zeros((0, T.shape[0]))
    row_weights = design.free_weights(T)
    row_weights += design.penalized_weights(scaled).T
    if levels is not None:
        row_weights += design.effect_weights(levels, np.asarray(fit.T))
    return row_weights


def _width(fit: Fit) -> int:
    """The number of the design's columns and absorbed levels, without the largest factor's."""
    free = fit.design.free
    largest_factor = max(free.effects.counts) if free.effects else 0
    return fit.design.q + free.rank - largest_factor


class _Screened:
    """Jackknife+ for many new rows of a tall fit, which reads only the fitted rows that can matter.

    Leaving out a row of such a fit hardly moves a prediction, so only the fitted rows whose miss is
    near the order statistic can change places. A new row is the mean of its level of the largest
    factor plus a deviation, so c is that mean's row weights plus `basis` (n, width) times a few
    `coordinates`. Cauchy and Schwarz's inequality bounds the second part. Without absorbed effects,
    the first part is zero and the deviation is the row itself.
    """

    def __init__(self, fit: Fit, new: NewRows) -> None:
        design, width = fit.design, _width(fit)
        require_memory(24.0 * width * (design.n + len(new.T)), "Screening the fitted rows", "")
        deviations = np.hstack([np.asarray(new.T), new.W.dense()])
        units, levels = np.eye(width), None
        in_level_mean = np.zeros(design.n)  # each row's row weight in the mean of its level
        fitted_level = np.zeros(design.n, np.intp)
        self._new_level = np.zeros(len(new.T), np.intp)
        if effects := design.free.effects:
            largest = effects.levels(effects.largest)
            others = np.setdiff1d(np.flatnonzero(effects.solved), largest)
            levels = sp.identity(len(effects.solved), format="csr")[others]
            levels = sp.csr_matrix(units[:, design.m + design.q :]) @ levels
            fitted_level = effects.factors[effects.largest]
            self._new_level = new.levels[:, largest].indices
            in_level_mean = effects.first_leverages / effects.root
            averaging = group_sums(fitted_level, effects.first_leverages)
            dummies = sp.diags(1 / effects.root) @ effects.indicators[:, others]
            means = [averaging @ fit.T, averaging @ design.controls.columns.dense()]
            means.append((averaging @ dummies).toarray())
            deviations = np.hstack([deviations, new.levels[:, others].toarray()])
            deviations -= np.hstack(means)[self._new_level]
        # Row weights are linear in the deviation, so those of the unit deviations span them all.
        T, W = units[:, : design.m], units[:, design.m : design.m + design.q]
        basis, triangle = thin_qr(_row_weights(fit, T, W, levels).T, overwrite=True)
        self._coordinates = mul(deviations, triangle.T)
        rows = np.flatnonzero(~design.singletons)
        self._shifts = scale_rows(fit.loo[rows], basis[rows])  # per unit of each coordinate
        self._shift_lengths = np.sqrt(row_squares(self._shifts))
        # These move only new rows of the same level.
        self._level_shifts = (in_level_mean * fit.loo)[rows]
        self._fitted_level = fitted_level[rows]
        self._misses = np.abs(fit.loo / design.free.root)[rows]
        self._level_count = int(fitted_level.max()) + 1

    def distances(self, k: int) -> Floats:
        """The distances (2, new rows) to the lower and upper bounds, for the k-th largest values.

        Fitted rows that are surely above the k-th largest are not read, and lower its rank instead.
        """
        distances = np.empty((2, len(self._coordinates)))
        for batch in tracked(self._batches(), "predicting"):
            near, surely_above = self._near(batch, k)
            shifts, misses = self._shifts[near].T, self._misses[near]
            for block in block_slices(len(near), len(batch)):
                chosen = batch[block]
                same_level = np.equal.outer(self._new_level[chosen], self._fitted_level[near])
                moved = (
                    mul(self._coordinates[chosen], shifts) + same_level * self._level_shifts[near]
                )
                distances[:, chosen] = _distances(moved, misses, k - surely_above)
        return distances

    def _batches(self) -> Iterator[Positions]:
        """The positions of the new rows, in batches that each span few levels.

        Far-out rows go in batches of their own, as they would loosen the others' bound.
        """
        squares = row_squares(self._coordinates)
        far_out = squares > 100 * np.median(squares)
        for rows in (np.flatnonzero(~far_out), np.flatnonzero(far_out)):
            rows = rows[np.argsort(self._new_level[rows], kind="stable")]
            yield from (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))

    def _near(self, batch: Positions, k: int) -> tuple[Positions, int]:
        """The fitted rows that may hold the k-th largest value, and how many lie surely above it.

        For every new row of the `batch`, a fitted row's miss +- shift lies within `slack` of its
        miss. It is ruled out if that whole range is above, or below, all that the k-th largest
        value can be. The positions count only the rows that are not singletons.
        """
        in_batch = np.zeros(self._level_count, dtype=bool)
        in_batch[self._new_level[batch]] = True
        slack = self._shift_lengths * np.sqrt(row_squares(self._coordinates[batch]).max())
        slack += np.abs(self._level_shifts) * in_batch[self._fitted_level]
        slack += ACCURACY * self._misses
        low, high = self._misses - slack, self._misses + slack
        above = low > np.partition(high, -k)[-k]
        below = high < np.partition(low, -k)[-k]
        return np.flatnonzero(~(above | below)), int(above.sum())
