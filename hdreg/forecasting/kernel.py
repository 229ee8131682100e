"""Forecasts from the Gram matrix K of the rows, for windows that are not much taller than wide.

K = W W', with the rows of y, T and W multiplied by the square roots of the weights. A ridge
forecast is the conditional mean of y under the covariance K + ridge I, with a flat prior on the
coefficients of T. Let z = E y be the residuals, on every row, of a fit of T on the first window.
Those coefficients drop out of z. With a Cholesky factor L,

    L L' = E (K + ridge I) E',    u = L^-1 z.

Then u holds each row's standardized innovation, given the rows before it. The forecast of z_t from
the first k rows is the sum of L[t, j] u[j] over j < k. So one factorization serves every expanding
window. See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from hdreg.forecasting.history import History, Window
from hdreg.forecasting.large_columns import coefficients_by_target, large_positions
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Positions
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
    history: History, windows: Sequence[Window], ridges: Floats, out: Floats
) -> None:
    """Write the forecasts of the windows' targets into `out` (n, len(ridges)).

    Expanding windows that are not standardized share one K and are solved together. Any other
    window is solved alone. The targets stay NaN if there are no controls, if this route cannot
    forecast them accurately, or if their window is too tall. It may have as many rows as T and W
    have columns. Under a ridge it may have twice as many, or four times if the windows are solved
    together.
    """
    together = not history.standardize and windows[-1].first == 0
    most_rows = history.width  # beyond this, only a ridge keeps the covariance regular
    if ridges.any():
        most_rows *= _TALLEST_TOGETHER if together else _TALLEST_ALONE
    windows = [window for window in windows if window.size <= most_rows]
    if not windows or not history.q:
        return
    large = large_positions(history, windows)
    if together:
        _forecast(history, _gram(history, _span(windows), large), large, windows, ridges, out)
        return
    for run in tracked(_runs(windows, history.standardize), "backtesting"):
        grams = _scaled_grams(history, run) if history.standardize else _band(history, run, large)
        for window, K in zip(run, grams, strict=True):
            _forecast(history, K, large, [window], ridges, out)


def _span(windows: Sequence[Window]) -> slice:
    """The rows from the start of the first window to the last target of the last one."""
    return slice(windows[0].first, windows[-1].targets.stop)


def _runs(windows: Sequence[Window], standardize: bool) -> Iterator[list[Window]]:
    """The windows, cut into runs of neighbours whose rows of W are read together.

    A run spans at most about twice the rows of one window, so that little of its shared Gram matrix
    is wasted. Standardized windows need a Gram matrix each, which limits their number too.
    """
    run: list[Window] = []
    for window in windows:
        window_rows = window.targets.stop - window.first
        too_long = bool(run) and window.targets.stop - run[0].first > 2 * window_rows + _BAND_MARGIN
        too_many = standardize and len(run) * window_rows**2 > BLOCK_CELLS
        if too_long or too_many:
            yield run
            run = []
        run.append(window)
    yield run


def _blocks(history: History, rows: slice) -> Iterator[tuple[slice, Floats]]:
    """Each run of W's columns in turn, with a copy of its values on these rows.

    It first raises if the square matrices of so many rows would not fit in memory.
    """
    count = rows.stop - rows.start
    what = f"Backtesting with {count:,} rows at a time"
    if count**2 > BLOCK_CELLS:
        require_memory(48.0 * count**2, what, "Use a shorter window.")
    for columns in tracked(block_slices(count, history.q), "reading the controls"):
        yield columns, history.controls(rows, columns)


def _weighted(history: History, lower: Floats, rows: slice) -> Floats:
    """The symmetric K of these rows, from the lower triangle of their unweighted Gram matrix.

    K[i, j] = root[i] root[j] w_i'w_j, for the rows w_i of W and the roots of the weights.
    """
    K = lower + lower.T
    np.fill_diagonal(K, lower.diagonal())
    if history.sample.weights is not None:
        K *= np.outer(history.root[rows], history.root[rows])
    return K


def _gram(history: History, rows: slice, large: Positions) -> Floats:
    """The weighted Gram matrix K = W W' of these rows, without the `large` columns.

    Beside an intercept, the first row is subtracted from all the rows. That changes no forecast,
    and keeps large means from cancelling digits.
    """
    lower = None
    for columns, block in _blocks(history, rows):
        block[:, large[(large >= columns.start) & (large < columns.stop)] - columns.start] = 0.0
        if history.constant is not None:
            block -= block[0].copy()
        lower = lower_gram(block, into=lower)
    assert lower is not None
    return _weighted(history, lower, rows)


def _within(window: Window, rows: slice) -> slice:
    """The rows from a window's start to its last target, counted from the start of `rows`."""
    return slice(window.first - rows.start, window.targets.stop - rows.start)


def _band(history: History, run: Sequence[Window], large: Positions) -> list[Floats]:
    """Each window's K, over its rows up to its last target, as a view of the run's one K."""
    rows = _span(run)
    K = _gram(history, rows, large)
    return [K[_within(window, rows), _within(window, rows)] for window in run]


def _scaled_grams(history: History, run: Sequence[Window]) -> list[Floats]:
    """Each window's K, over its rows up to its last target, for standardized controls.

    The columns are divided by their standard deviations within the window, so no two windows share
    a K. The block between the rows after the window is left at 0, as no forecast needs it.
    """
    rows = _span(run)
    spans = [_within(window, rows) for window in run]
    lowers = [np.zeros((span.stop - span.start,) * 2) for span in spans]
    for _, block in _blocks(history, rows):
        shifted = block if history.constant is None else block - block[0]
        for k, scales in enumerate(_inverse_deviations(block, run)):
            size = run[k].size
            scaled = shifted[spans[k]] * scales
            lowers[k][:size, :size] += lower_gram(scaled[:size])
            lowers[k][size:, :size] += mul(scaled[:size], scaled[size:].T).T
    return [_weighted(history, lowers[k], _span([window])) for k, window in enumerate(run)]


def _inverse_deviations(block: Floats, run: Sequence[Window]) -> Iterator[Floats]:
    """The inverse standard deviations (b,) of a block's columns, within each window in turn.

    `block` holds b columns of W, on the rows from the run's first on. The unweighted spread
    sum(w^2) - sum(w)^2 / size comes from running sums, which add the rows that enter the window and
    drop those that leave. A column in which that difference cancels is read again. One that is
    constant in the window gets 1.
    """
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
    history: History,
    K: Floats,
    large: Positions,
    windows: Sequence[Window],
    ridges: Floats,
    out: Floats,
) -> None:
    """Write into `out` the forecasts of windows that all begin on the same row.

    K is the weighted Gram matrix of the rows from that one to the last target, without the `large`
    columns. Nothing is written if those and T are nearly collinear in the first window. A forecast
    that would not be accurate is written as NaN.
    """
    rows = _span(windows)
    root = history.root[rows]
    outcomes = history.y[rows, None]
    if len(large):
        columns = history.selected_controls(rows, large)
        shift = 0.0 if history.constant is None else columns[0]
        outcomes = np.column_stack([outcomes, columns - shift])
    try:
        contrasts = _Contrasts(K, history.T[rows], outcomes, root, windows[0].size)
    except np.linalg.LinAlgError:
        return
    targets = np.concatenate([np.arange(w.targets.start, w.targets.stop) for w in windows])
    known = np.array([w.size for w in windows for _ in range(w.targets.start, w.targets.stop)])
    targets_in_K = targets - rows.start
    for column, ridge in enumerate(tracked(ridges, "backtesting")):
        most_rows = int(known[-1])
        if not ridge:  # the covariance of more rows than columns is singular
            most_rows = min(most_rows, history.width - len(large))
        out[targets, column] = (
            contrasts.forecasts(targets_in_K, known, most_rows, ridge) / root[targets_in_K]
        )


def _independent_qr(columns: Floats) -> tuple[Floats, Floats]:
    """The QR factorization of some columns. Raises LinAlgError if they are nearly dependent."""
    basis, triangle = np.linalg.qr(columns)
    too_many = len(triangle) < columns.shape[1]
    if too_many or np.abs(unit_columns(triangle).diagonal()).min() < SOLVED**0.5:
        raise np.linalg.LinAlgError
    return basis, triangle


class _Contrasts:
    """The outcome with the free terms partialled out, z = E y, and its covariance E K E'.

    Let T = U R be the QR of the weighted T on its `first` rows, with U padded by zeros on the later
    rows, and let A = T R^-1 on all the rows. Then A U'y is the prediction of every row by a fit of
    T on the first ones, and

        E = I - A U',    E T = 0.

    K (r, r) comes weighted. T (r, m) and y (r, 1 + l) do not, and are multiplied by `root` here.
    After the outcome, y has any large columns. Raises LinAlgError if those and the columns of T are
    nearly dependent in the first rows.
    """

    def __init__(self, K: Floats, T: Floats, y: Floats, root: Floats, first: int) -> None:
        # The largest diagonal entry so far sets the rounding error of each leading block.
        self._largest = np.maximum.accumulate(K.diagonal())
        self._K = K
        self._z = scale_rows(root, y)
        self._explained = np.zeros(y.shape)  # A U'y
        self._A = self._U = np.zeros((len(y), 0))
        T = scale_rows(root, T)
        if y.shape[1] > 1:
            _independent_qr(np.hstack([T[:first], self._z[:first, 1:]]))
        if T.shape[1]:
            self._partial_out(T, first)

    def _partial_out(self, T: Floats, first: int) -> None:
        """Replace z by E z and K by E K E' + level U U', for the weighted T.

        With H = K U - A (U'K U) / 2, E K E' = K - A H' - H A'. So one product of low rank makes the
        whole update. `level` is K's largest diagonal entry in the `first` rows, or 1 if that is 0.
        This also stores A, U and the prediction A U'y.
        """
        basis, triangle = _independent_qr(T[:first])
        A = self._A = mul(T, np.linalg.inv(triangle))
        U = self._U = np.vstack([basis, np.zeros((len(T) - first, T.shape[1]))])
        self._explained = mul(A, mul(basis.T, self._z[:first]))
        self._z = self._z - self._explained

        KU = mul(self._K[:, :first], basis)
        H = KU - mul(A, mul(basis.T, KU[:first])) / 2
        # z is zero along U, so any variance there keeps the matrix regular and changes nothing.
        level = self._largest[first - 1] or 1.0
        self._K = self._K + mul(np.hstack([-A, -H, level * U]), np.hstack([H, A, U]).T)
        self._largest = np.maximum(self._largest, np.maximum.accumulate(self._K.diagonal()))

    def _covariance(self, most_rows: int, ridge: float) -> Floats:
        """The first `most_rows` rows of the covariance E (K + ridge I) E' of z, with all columns.

        The stored K is already partialled. The ridge adds ridge E E', where E E' = I + (A - U) A' -
        A U'. K also holds the multiple of U U' that `_partial_out` adds, which changes no forecast.
        """
        matrix = np.array(self._K[:most_rows], order="F")
        np.fill_diagonal(matrix, matrix.diagonal() + ridge)
        A, U = self._A, self._U
        if ridge and A.size:
            matrix += mul(ridge * np.hstack([A - U, -A])[:most_rows], np.hstack([A, U]).T)
        return matrix

    def forecasts(
        self, targets: Positions, known: Integers, most_rows: int, ridge: float
    ) -> Floats:
        """The forecasts of the weighted y at the rows `targets`, each from its `known` first rows.

        `known` has an ascending count for each target. For the covariance C = L L' of z, the
        innovations are u = L^-1 z, and the loadings of the target t on them are l = L^-1 C[:, t]:

            forecast_t = (A U'y)_t + sum of l[j] u[j] over j < known_t.

        Each large column adds its coefficient times what the same sum misses of it. At most
        `most_rows` rows are factorized, and fewer if accuracy demands it. A target that needs more
        gets NaN.
        """
        if most_rows < known[0]:
            return np.full(len(targets), np.nan)
        covariance = self._covariance(most_rows, ridge)
        factor = self._accurate_factor(covariance[:, :most_rows], ridge)
        count = len(factor)
        if count < known[0]:
            return np.full(len(targets), np.nan)
        right_sides = np.column_stack([self._z[:count], covariance[:count, targets]])
        solved = blas.dtrsm(1.0, factor, right_sides, lower=1)
        innovations, loadings = np.hsplit(solved, [self._z.shape[1]])
        usable = np.minimum(known, count)
        loadings *= np.arange(count)[:, None] < usable
        expected = mul(loadings.T, innovations)
        forecasts = self._explained[targets, 0] + expected[:, 0]
        if innovations.shape[1] > 1:
            coefficients = coefficients_by_target(innovations[:, 0], innovations[:, 1:], usable)
            surprises = self._z[targets, 1:] - expected[:, 1:]
            forecasts += np.sum(coefficients * surprises, axis=1)
        return np.where(known <= count, forecasts, np.nan)

    def _accurate_factor(self, matrix: Floats, ridge: float) -> Floats:
        """The lower Cholesky factor L of the largest leading block that can be solved accurately.

        The relative error of solving with a block is about eps max(K_ii) tr((L L')^-1), and must
        not exceed ACCURACY. The trace is the sum of the squares of L^-1. It is at most about
        rows / ridge, so a large enough ridge spares that inverse. L may have no rows.
        """
        factor, failed_at = lapack.dpotrf(matrix, lower=1)
        if failed_at:
            definite = failed_at - 1  # the size of the leading block that is positive definite
            if definite == 0:
                return matrix[:0, :0]
            return self._accurate_factor(matrix[:definite, :definite], ridge)
        count = len(factor)
        rounding_error = EPS * self._largest[:count]
        if rounding_error[-1] * count <= ACCURACY * ridge:
            return factor
        with np.errstate(over="ignore", invalid="ignore"):
            traces = np.cumsum(row_squares(lapack.dtrtri(factor, lower=1)[0]))
            accurate = np.count_nonzero(rounding_error * traces <= ACCURACY)
        return factor[:accurate, :accurate]
