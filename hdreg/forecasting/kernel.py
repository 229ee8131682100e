"""Forecasts from the Gram matrix K of the rows, for windows that are not much taller than wide.

Let z = E y be what a fit of T on the first window leaves of every row, and

    L L' = E (K + ridge I) E',    u = L^-1 z.

Then u holds each row's news, given the rows before it. The forecast of z_t from the first k rows is
the sum of L[t, j] u[j] over j < k. So one factorization serves every expanding window.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from hdreg.forecasting.history import History, Window
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import lower_gram, mul, row_squares, scale_rows
from hdreg.numerics.blocks import BLOCK_CELLS, block_slices
from hdreg.numerics.rank import unit_columns
from hdreg.numerics.rounding import ACCURACY, EPS, SOLVED
from hdreg.progress import tracked
from hdreg.storage.interface import block_moments

_TALLEST_ALONE, _TALLEST_TOGETHER = 2, 4  # times the columns; beyond, triangles cost less
_CANCELLED = 1e-4  # of a column's squares: a smaller spread has lost more than four digits
_BAND_MARGIN = 48  # rows: short windows share one product, as BLAS is slow on tiny ones


def forecast_by_kernel(
    history: History, windows: Sequence[Window], ridges: Array, found: Array
) -> None:
    """Fill the targets' rows of `found`, a column per ridge, where that can be done accurately."""
    together = not history.standardize and windows[-1].first == 0
    tallest = _TALLEST_TOGETHER if together else _TALLEST_ALONE
    most = history.width * (tallest if ridges.any() else 1)
    windows = [window for window in windows if window.size <= most]
    if not windows or not history.q:
        return
    if together:
        _forecast(history, _gram(history, _span(windows)), windows, ridges, found)
        return
    for run in tracked(_runs(windows, history.standardize), "backtesting"):
        grams = _scaled_grams(history, run) if history.standardize else _band(history, run)
        for window, K in zip(run, grams, strict=True):
            _forecast(history, K, [window], ridges, found)


def _span(windows: Sequence[Window]) -> slice:
    return slice(windows[0].first, windows[-1].targets.stop)


def _runs(windows: Sequence[Window], scaled: bool) -> Iterator[list[Window]]:
    """Neighbouring windows, whose rows are read together."""
    run: list[Window] = []
    for window in windows:
        own = window.targets.stop - window.first
        too_long = bool(run) and window.targets.stop - run[0].first > 2 * own + _BAND_MARGIN
        too_many = scaled and len(run) * own**2 > BLOCK_CELLS
        if too_long or too_many:
            yield run
            run = []
        run.append(window)
    yield run


def _blocks(history: History, rows: slice) -> Iterator[Array]:
    count = rows.stop - rows.start
    what = f"Backtesting with {count:,} rows at a time"
    if count**2 > BLOCK_CELLS:
        require_memory(48.0 * count**2, what, "Use a shorter window.")
    for columns in tracked(block_slices(count, history.q), "reading the controls"):
        yield history.controls(rows, columns)


def _weighted(history: History, lower: Array, rows: slice) -> Array:
    K = lower + lower.T
    np.fill_diagonal(K, lower.diagonal())
    if history.sample.weights is not None:
        K *= np.outer(history.root[rows], history.root[rows])
    return K


def _gram(history: History, rows: slice) -> Array:
    lower = None
    for block in _blocks(history, rows):
        if history.constant is not None:
            block -= block[0].copy()
        lower = lower_gram(block, into=lower)
    assert lower is not None
    return _weighted(history, lower, rows)


def _within(window: Window, rows: slice) -> slice:
    return slice(window.first - rows.start, window.targets.stop - rows.start)


def _band(history: History, run: Sequence[Window]) -> list[Array]:
    """Each window's K, from its first row to its targets."""
    rows = _span(run)
    K = _gram(history, rows)
    return [K[_within(window, rows), _within(window, rows)] for window in run]


def _scaled_grams(history: History, run: Sequence[Window]) -> list[Array]:
    """The same, with each window's own scaling, and 0 between the rows after it."""
    rows = _span(run)
    spans = [_within(window, rows) for window in run]
    lowers = [np.zeros((span.stop - span.start,) * 2) for span in spans]
    for block in _blocks(history, rows):
        shifted = block if history.constant is None else block - block[0]
        for at, scales in enumerate(_inverse_deviations(block, run)):
            size = run[at].size
            scaled = shifted[spans[at]] * scales
            lowers[at][:size, :size] += lower_gram(scaled[:size])
            lowers[at][size:, :size] += mul(scaled[:size], scaled[size:].T).T
    return [_weighted(history, lowers[at], _span([window])) for at, window in enumerate(run)]


def _inverse_deviations(block: Array, run: Sequence[Window]) -> Iterator[Array]:
    """For each window, from running sums. A column in which those cancel is read again."""
    sums, squares_added, squares_dropped = np.zeros((3, block.shape[1]))
    first = stop = 0
    for window in run:
        for row in block[stop : window.stop - run[0].first]:
            sums += row
            squares_added += row**2
        for row in block[first : window.first - run[0].first]:
            sums -= row
            squares_dropped += row**2
        first, stop = window.first - run[0].first, window.stop - run[0].first
        spreads = squares_added - squares_dropped - sums**2 / window.size
        cancelled = np.flatnonzero(spreads <= _CANCELLED * squares_added)
        spreads[cancelled] = 1.0
        scales = np.sqrt((window.size - 1) / spreads)
        if len(cancelled):
            moments = block_moments(block[first:stop, cancelled])
            scales[cancelled] = inverse_deviations(moments, window.size)
        yield scales


def _forecast(
    history: History, K: Array, windows: Sequence[Window], ridges: Array, found: Array
) -> None:
    """For windows that begin on the same row, as K does."""
    rows = _span(windows)
    root = history.root[rows]
    try:
        contrasts = _Contrasts(K, history.T[rows], history.y[rows], root, windows[0].size)
    except np.linalg.LinAlgError:
        return
    targets = np.concatenate([np.arange(w.targets.start, w.targets.stop) for w in windows])
    known = np.array([w.size for w in windows for _ in range(w.targets.start, w.targets.stop)])
    own = targets - rows.start
    for at, ridge in enumerate(tracked(ridges, "backtesting")):
        most = int(known[-1] if ridge else min(known[-1], history.width))
        found[targets, at] = contrasts.forecasts(own, known, most, ridge) / root[own]


class _Contrasts:
    """z = y - A U'y, for the orthonormal basis U of T's `first` rows, and A = T R^-1 on all rows.

    Raises LinAlgError if T's columns are nearly dependent in those rows.
    """

    def __init__(self, K: Array, T: Array, y: Array, root: Array, first: int) -> None:
        self._largest = np.maximum.accumulate(K.diagonal())  # it sets the rounding of each block
        self._K = K
        self._z = root * y
        self._explained = np.zeros(len(y))
        self._A = self._U = np.zeros((len(y), 0))
        if T.shape[1]:
            self._remove(scale_rows(root, T), first)

    def _remove(self, T: Array, first: int) -> None:
        basis, triangle = np.linalg.qr(T[:first])
        if np.abs(unit_columns(triangle).diagonal()).min() < SOLVED**0.5:
            raise np.linalg.LinAlgError
        A = self._A = mul(T, np.linalg.inv(triangle))
        U = self._U = np.vstack([basis, np.zeros((len(T) - first, T.shape[1]))])
        self._explained = mul(A, mul(basis.T, self._z[:first]))
        self._z = self._z - self._explained

        image = mul(self._K[:, :first], basis)
        half = image - mul(A, mul(basis.T, image[:first])) / 2
        # z is zero along U, so any variance there keeps the matrix regular and changes nothing.
        level = self._largest[first - 1] or 1.0
        self._K = self._K + mul(np.hstack([-A, -half, level * U]), np.hstack([half, A, U]).T)
        self._largest = np.maximum(self._largest, np.maximum.accumulate(self._K.diagonal()))

    def _covariance(self, most: int, ridge: float) -> Array:
        """The first rows of E (K + ridge I) E'."""
        matrix = np.array(self._K[:most], order="F")
        np.fill_diagonal(matrix, matrix.diagonal() + ridge)
        A, U = self._A, self._U
        if ridge and A.size:
            matrix += mul(ridge * np.hstack([A - U, -A])[:most], np.hstack([A, U]).T)
        return matrix

    def forecasts(self, targets: Array, known: Array, most: int, ridge: float) -> Array:
        """Of y at the targets, each from its `known` first rows; NaN beyond the `most` rows."""
        if most < known[0]:
            return np.full(len(targets), np.nan)
        matrix = self._covariance(most, ridge)
        factor = self._accurate_factor(matrix[:, :most], ridge)
        count = len(factor)
        if count < known[0]:
            return np.full(len(targets), np.nan)
        right = np.column_stack([self._z[:count], matrix[:count, targets]])
        solved = blas.dtrsm(1.0, factor, right, lower=1)
        news, loadings = solved[:, 0], solved[:, 1:]
        sums = np.cumsum(scale_rows(news, loadings), axis=0)
        expected = sums[np.minimum(known, count) - 1, np.arange(len(targets))]
        return np.where(known <= count, self._explained[targets] + expected, np.nan)

    def _accurate_factor(self, matrix: Array, ridge: float) -> Array:
        """L for as many leading rows as keep the error, eps K_ii tr (L L')^-1, within bounds."""
        factor, failed_at = lapack.dpotrf(matrix, lower=1)
        if failed_at:
            fewer = failed_at - 1
            return self._accurate_factor(matrix[:fewer, :fewer], ridge) if fewer else matrix[:0, :0]
        count = len(factor)
        rounding = EPS * self._largest[:count]
        if rounding[-1] * count <= ACCURACY * ridge:
            return factor
        with np.errstate(over="ignore", invalid="ignore"):
            traces = np.cumsum(row_squares(lapack.dtrtri(factor, lower=1)[0]))
            accurate = np.count_nonzero(rounding * traces <= ACCURACY)
        return factor[:accurate, :accurate]
