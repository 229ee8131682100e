"""Forecasts for tall windows, from the triangle R of [T W y] = Q R, updated as rows arrive.

The rows are multiplied by the square roots of the weights. T has m columns, W has q, and p = m + q
+ 1. R (p, p) has the same cross products as the rows, so it gives the same fit:

    R = [R_TT  R_TW  r_Ty]
        [0     M     z   ]
        [0     0     rho ]

Its lower right part, from M on, is the triangle of W and y with T partialled out.
See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hdreg.forecasting.history import History, Window
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_squares, mul, right_inverse, scale_rows, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SINGLE, rank_tolerance
from hdreg.progress import tracked

_LAPACK_BLOCK = 16


@dataclass(frozen=True)
class _Reduced:
    """A set of rows of [T W y] - shift, reduced to their triangle and their moments."""

    shift: Floats  # (p,): taken from each row, so that large means cancel no digits
    triangle: Floats  # (p, p): R of the shifted and weighted rows
    count: int = 0  # of the rows
    total_weight: Floats | float = 0.0  # one number
    # These two are not weighted, and are kept only where the columns are standardized.
    mean: Floats | float = 0.0  # (p,): of the shifted columns
    spread: Floats | float = 0.0  # (p,): the sums of squares about that mean

    def plus(self, history: History, rows: Positions) -> _Reduced:
        """The reduction of the present rows and these further ones, added a block at a time."""
        reduced = self
        for run in block_slices(len(self.shift), len(rows)):
            reduced = reduced._plus_block(history, rows[run])
        return reduced

    def _plus_block(self, history: History, rows: Positions) -> _Reduced:
        """The reduction of the present rows and one block of further ones.

        For a present rows and b new ones, whose mean is higher by d, the mean moves by d b / (a +
        b). The spread gains that of the block, and d^2 a b / (a + b).
        """
        block = _variables(history, rows) - self.shift
        root = history.root[rows]
        count = self.count + len(rows)
        mean, spread = self.mean, self.spread
        if history.standardize:  # Chan, Golub and LeVeque's update
            block_mean = block.mean(axis=0)
            move = block_mean - mean
            spread = spread + column_squares(block - block_mean)
            spread += move**2 * (self.count * len(rows) / count)
            mean = mean + move * (len(rows) / count)
        triangle = _stacked(self.triangle, scale_rows(root, block))
        total_weight = self.total_weight + root @ root
        return _Reduced(self.shift, triangle, count, total_weight, mean, spread)

    def scales(self) -> Floats:
        """One over each column's standard deviation in these rows, (p,); 1 for a constant one."""
        mean = self.mean + self.shift
        squares = self.spread + self.count * mean**2
        return inverse_deviations(np.column_stack([mean, self.spread, squares]), self.count)

    def lengths(self) -> Floats:
        """The approximate weighted length of each column before the shift, (p,); 1 for zeros.

        It is sqrt(|shifted column|^2 + total_weight shift^2), without the cross term. A column's
        rounding error is relative to this length, so rank is judged beside it.
        """
        squares = column_squares(self.triangle) + self.total_weight * self.shift**2
        return np.sqrt(np.where(squares > 0, squares, 1.0))


def _variables(history: History, rows: Positions | slice) -> Floats:
    """These rows of [T W y] as a dense array of p columns, neither weighted nor shifted."""
    return np.concatenate([history.T[rows], history.controls(rows), history.y[rows, None]], axis=1)


def _stacked(triangle: Floats, rows: Floats, triangular: int = 0) -> Floats:
    """The triangle R of the QR of `triangle` with `rows` under it.

    If the last `triangular` of the rows are upper triangular too, LAPACK skips their zeros.
    """
    return lapack.dtpqrt(triangular, min(len(triangle), _LAPACK_BLOCK), triangle, rows)[0]


def forecast_by_triangles(
    history: History, windows: Sequence[Window], ridges: Floats, out: Floats
) -> None:
    """Write forecasts of the windows' targets into `out` (n, len(ridges)), where it is still NaN.

    The fit is of shifted variables, so a forecast is (x - shift_x)' coefficients + shift_y for a
    target's row x of [T W]. A window in which T is nearly collinear is skipped.
    """
    reductions = zip(windows, _reductions(history, windows), strict=True)
    for window, reduced in tracked(reductions, "backtesting", len(windows)):
        missing = np.isnan(out[window.targets.start])
        coefficients = _coefficients(history, reduced, ridges[missing])
        if coefficients is not None:
            regressors = (_variables(history, window.targets) - reduced.shift)[:, :-1]
            out[window.targets, missing] = mul(regressors, coefficients) + reduced.shift[-1]


def _no_rows(history: History, first: int) -> _Reduced:
    """An empty reduction, whose shift is the row `first` of [T W y].

    Only an intercept makes up for a shift. So the intercept itself is not shifted, and without one
    no column is.
    """
    shift = _variables(history, slice(first, first + 1))[0]
    if history.constant is None:
        shift[:] = 0.0
    else:
        shift[history.constant] = 0.0
    return _Reduced(shift, np.zeros((len(shift), len(shift)), order="F"))


def _reductions(history: History, windows: Sequence[Window]) -> Iterator[_Reduced]:
    """The reduction of each window's rows, in turn.

    Removing rows from a triangle is unstable, so rows are only ever added. A core grows with the
    end of the windows, and for expanding ones that is all. For rolling ones the core starts about
    sqrt(size) rows late, and each window adds its own earlier rows to a copy. The core is built
    anew once the windows have moved past its start. Its first row is the shift, as every window
    that it serves has that row: a column that is constant in one must come out as exactly 0.
    """
    core = _no_rows(history, 0)
    first = stop = 0  # the core's rows
    for window in windows:
        if window.first > first:
            margin = 0 if window.first == windows[-1].first else math.isqrt(window.size)
            first = stop = min(window.first + margin, window.stop - 1)
            core = _no_rows(history, first)
        core = core.plus(history, np.arange(stop, window.stop))
        stop = window.stop
        yield core.plus(history, np.arange(window.first, first))


def _coefficients(history: History, reduced: _Reduced, ridges: Floats) -> Floats | None:
    """The coefficients [tau; beta] (m + q, len(ridges)), or None if T is nearly collinear.

    With S the diagonal of the controls' scales, which is I unless they are standardized,

        beta = S argmin_b |z - M S b|^2 + ridge |b|^2,    tau = R_TT^-1 (r_Ty - R_TW beta).

    At a ridge of 0, b is the shortest minimizer. The intercept is that of the shifted variables.
    """
    m, R = history.T.shape[1], reduced.triangle
    lengths = reduced.lengths()
    free_inverse = _stable_inverse(R[:m, :m], lengths[:m])
    if free_inverse is None:
        return None
    penalized = np.zeros((history.q, len(ridges)))
    if history.q:
        scales = reduced.scales()[m:] if history.standardize else np.ones(history.q + 1)
        scales[-1] = 1.0  # that of y
        partialled = R[m:, m:] * scales
        for column, ridge in enumerate(ridges):
            if ridge:
                penalized[:, column] = _with_ridge(partialled, ridge)
            else:
                penalized[:, column] = _least_norm(
                    partialled, (lengths[m:] * scales)[:-1], reduced.count
                )
        penalized = scale_rows(scales[:-1], penalized)
    free = mul(free_inverse, R[:m, -1:] - mul(R[:m, m:-1], penalized))
    return np.concatenate([free, penalized])


def _stable_inverse(triangle: Floats, lengths: Floats) -> Floats | None:
    """The inverse of an upper triangle, or None if its columns are nearly dependent.

    That is judged with the columns divided by their `lengths`, so that units do not matter: no
    entry of that inverse may reach 1 / SINGLE.
    """
    if len(triangle) == 0:
        return triangle
    inverse, singular = lapack.dtrtri(triangle / lengths)
    if singular or not np.abs(inverse).max() * SINGLE < 1:
        return None
    return scale_rows(1 / lengths, inverse)


def _with_ridge(partialled: Floats, ridge: float) -> Floats:
    """The ridge coefficients (M'M + ridge I)^-1 M'z, (q,).

    `partialled` (q + 1, q + 1) is the triangle [M z; 0 rho]. The ridge enters as q further rows
    [sqrt(ridge) I, 0], so that M'M is never formed.
    """
    q = len(partialled) - 1
    R = _stacked(partialled, math.sqrt(ridge) * np.eye(q, q + 1, order="F"), triangular=q)
    return blas.dtrsv(R[:q, :q], R[:q, q])


def _least_norm(partialled: Floats, lengths: Floats, rows: int) -> Floats:
    """The shortest least-squares coefficients pinv(M) z, (q,).

    `partialled` (q + 1, q + 1) is the triangle [M z; 0 rho] of a window of so many `rows`. As in
    the fit, the rank is decided with the columns divided by their `lengths` (q,), while the norm is
    in the columns' own units. For a basis B of the directions that are kept, the result is
    pinv(B'M) B'z.
    """
    M, z = partialled[:-1, :-1], partialled[:-1, -1]
    if (inverse := _stable_inverse(M, lengths)) is not None:
        return mul(inverse, z)
    vectors, values, _ = thin_svd(M / lengths)
    basis = vectors[:, values > rank_tolerance(rows, len(M))]
    half, right = right_inverse(mul(basis.T, M))
    return mul(right, mul(half.T, mul(basis.T, z)))
