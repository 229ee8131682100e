"""Forecasts for tall windows, from the triangle R of [T W y] = Q R, updated as rows arrive."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hdreg.forecasting.history import History, Window
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul, right_inverse, scale_rows, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SINGLE, rank_tolerance
from hdreg.progress import tracked

_LAPACK_BLOCK = 16


@dataclass(frozen=True)
class _Reduced:
    """Some rows of [T W y], less `shift`. Only the triangle and `weight` carry the weights."""

    shift: Array
    triangle: Array
    count: int = 0
    weight: float = 0.0
    mean: Array | float = 0.0  # these two are kept only where the columns are standardized
    spread: Array | float = 0.0

    def plus(self, history: History, rows: Array) -> _Reduced:
        reduced = self
        for some in block_slices(len(self.shift), len(rows)):
            reduced = reduced._plus_block(history, rows[some])
        return reduced

    def _plus_block(self, history: History, rows: Array) -> _Reduced:
        block = _variables(history, rows) - self.shift
        root = history.root[rows]
        count = self.count + len(rows)
        mean, spread = self.mean, self.spread
        if history.standardize:  # Chan, Golub and LeVeque's update
            own_mean = block.mean(axis=0)
            move = own_mean - mean
            spread = spread + column_squares(block - own_mean)
            spread += move**2 * (self.count * len(rows) / count)
            mean = mean + move * (len(rows) / count)
        triangle = _stacked(self.triangle, scale_rows(root, block))
        return _Reduced(self.shift, triangle, count, self.weight + root @ root, mean, spread)

    def scales(self) -> Array:
        mean = self.mean + self.shift
        squares = self.spread + self.count * mean**2
        return inverse_deviations(np.column_stack([mean, self.spread, squares]), self.count)

    def lengths(self) -> Array:
        """About those of the columns before the shift, which their rounding is relative to."""
        squares = column_squares(self.triangle) + self.weight * self.shift**2
        return np.sqrt(np.where(squares > 0, squares, 1.0))


def _variables(history: History, rows: Array | slice) -> Array:
    return np.concatenate([history.T[rows], history.controls(rows), history.y[rows, None]], axis=1)


def _stacked(triangle: Array, rows: Array, triangular: int = 0) -> Array:
    """The triangle of both together. The last `triangular` rows may have that form too."""
    return lapack.dtpqrt(triangular, min(len(triangle), _LAPACK_BLOCK), triangle, rows)[0]


def forecast_by_triangles(
    history: History, windows: Sequence[Window], ridges: Array, found: Array
) -> None:
    """Fill what is missing in the targets' rows of `found`, unless T is nearly collinear."""
    reductions = zip(windows, _reductions(history, windows), strict=True)
    for window, reduced in tracked(reductions, "backtesting", len(windows)):
        missing = np.isnan(found[window.targets.start])
        coefficients = _coefficients(history, reduced, ridges[missing])
        if coefficients is not None:
            regressors = (_variables(history, window.targets) - reduced.shift)[:, :-1]
            found[window.targets, missing] = mul(regressors, coefficients) + reduced.shift[-1]


def _no_rows(history: History, first: int) -> _Reduced:
    shift = _variables(history, slice(first, first + 1))[0]
    shift[slice(None) if history.constant is None else history.constant] = 0.0
    return _Reduced(shift, np.zeros((len(shift), len(shift)), order="F"))


def _reductions(history: History, windows: Sequence[Window]) -> Iterator[_Reduced]:
    """Removing rows from a triangle is unstable, so rolling windows add to a shared core."""
    core = _no_rows(history, 0)
    first = stop = 0  # the core's rows
    for window in windows:
        if window.first > first:
            margin = 0 if window.first == windows[-1].first else math.isqrt(window.size)
            first = stop = min(window.first + margin, window.stop)
            core = _no_rows(history, window.first)
        core = core.plus(history, np.arange(stop, window.stop))
        stop = window.stop
        yield core.plus(history, np.arange(window.first, first))


def _coefficients(history: History, reduced: _Reduced, ridges: Array) -> Array | None:
    """A column per ridge."""
    m, R = history.T.shape[1], reduced.triangle
    lengths = reduced.lengths()
    of_free = _stable_inverse(R[:m, :m], lengths[:m])
    if of_free is None:
        return None
    penalized = np.zeros((history.q, len(ridges)))
    if history.q:
        scales = reduced.scales()[m:] if history.standardize else np.ones(history.q + 1)
        scales[-1] = 1.0  # that of y
        left = R[m:, m:] * scales
        for at, ridge in enumerate(ridges):
            if ridge:
                penalized[:, at] = _with_ridge(left, ridge)
            else:
                penalized[:, at] = _least_norm(left, (lengths[m:] * scales)[:-1], reduced.count)
        penalized = scale_rows(scales[:-1], penalized)
    free = mul(of_free, R[:m, -1:] - mul(R[:m, m:-1], penalized))
    return np.concatenate([free, penalized])


def _stable_inverse(triangle: Array, lengths: Array) -> Array | None:
    """None if the columns, at length one, are nearly dependent."""
    if len(triangle) == 0:
        return triangle
    inverse, singular = lapack.dtrtri(triangle / lengths)
    if singular or not np.abs(inverse).max() * SINGLE < 1:
        return None
    return scale_rows(1 / lengths, inverse)


def _with_ridge(left: Array, ridge: float) -> Array:
    """`left` is the triangle of what T leaves of W and y. A ridge is q further rows."""
    q = len(left) - 1
    R = _stacked(left, math.sqrt(ridge) * np.eye(q, q + 1, order="F"), triangular=q)
    return blas.dtrsv(R[:q, :q], R[:q, q])


def _least_norm(left: Array, lengths: Array, rows: int) -> Array:
    """As in the fit: the rank is that of columns at length one, and the norm is in their units."""
    M, z = left[:-1, :-1], left[:-1, -1]
    if (inverse := _stable_inverse(M, lengths)) is not None:
        return mul(inverse, z)
    vectors, values, _ = thin_svd(M / lengths)
    basis = vectors[:, values > rank_tolerance(rows, len(M))]
    half, right = right_inverse(mul(basis.T, M))
    return mul(right, mul(half.T, mul(basis.T, z)))
