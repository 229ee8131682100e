"""One response on a factorized design."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import is_constant
from hdreg.numerics.blas import EPS, Array, column_squares, mul, scale_rows
from hdreg.numerics.compensated import least_squares_gradient
from hdreg.ols.response import Response
from hdreg.ols.variance import NoiseVariance
from hdreg.storage.indicator_matrix import FreeMatrix, times
from hdreg.storage.interface import SQUARES


def coefficients(response: Response) -> Array:
    """All coefficients in the user's units, T's first, for a response or a column per response.

    beta = W'P y and tau = T^+ (y - W beta): the least-squares solution with the smallest |beta|.
    """
    design = response.design
    penalized = scale_rows(design.controls.scale, design.penalized(response.left))
    return np.concatenate([response.unpenalized, penalized])


def _polished(design: Factorization, y: Array, T: FreeMatrix, params: Array) -> Array:
    """One step of iterative refinement in doubled precision, for a unique solution.

    QR alone leaves an error that grows with the residual times the squared condition number.
    """
    X = np.hstack([np.asarray(T), design.controls.columns.dense()])
    gradient = least_squares_gradient(X, y, design.free.root**2, params)
    weights = design.weights(np.arange(len(params)))
    return params + mul(weights, mul(weights.T, gradient))


class SharedWork:
    """Several responses of one design, which share a pass over W and the check for confounding."""

    def __init__(self, design: Factorization) -> None:
        self._design = design
        self.responses: list[Array] = []
        self.checks: dict[tuple[int, bytes], float] = {}

    @cached_property
    def params(self) -> Array:
        return coefficients(Response(self._design, np.column_stack(self.responses)))


class Fit(Response):
    """Residuals here carry the square roots of the weights, as everything in the design does."""

    def __init__(
        self, design: Factorization, y: Array, T: FreeMatrix, variance: NoiseVariance | None = None
    ) -> None:
        super().__init__(design, y)
        self.T = T
        # It belongs to the design alone, so several responses can share it.
        self.variance = variance or NoiseVariance(design)
        self._sigma2: dict[str, float] = {}
        self.shared: SharedWork | None = None

    def join(self, shared: SharedWork) -> None:
        self.shared, self._column = shared, len(shared.responses)
        shared.responses.append(self.y)

    @cached_property
    def tau(self) -> Array:
        if self._worth_polishing:
            return self.params[: self.design.m]
        return self.unpenalized

    @cached_property
    def params(self) -> Array:
        params = self.shared.params[:, self._column] if self.shared else coefficients(self)
        return _polished(self.design, self.y, self.T, params) if self._worth_polishing else params

    @property
    def _worth_polishing(self) -> bool:
        """Doubled precision has no BLAS, so only small designs get it."""
        design = self.design
        small = design.n * (design.q + design.m) <= 10**5
        small = small and not design.free.effects
        return small and design.regime == "classical" and not design.ridge

    def under(self, ridge: float) -> Fit:
        return Fit(self.design.under(ridge), self.y, self.T)

    @cached_property
    def effects(self) -> Array:
        """A value for each level of the absorbed effects; those that the data leave open are 0."""
        design, m = self.design, self.design.m
        assert design.free.absorbed is not None
        rest = (
            self.y - times(self.T, self.params[:m]) - design.controls.columns.dot(self.params[m:])
        )
        return design.free.absorbed.coefficients(design.free.weigh(rest))

    @cached_property
    def loo(self) -> Array:
        return np.where(self.design.singletons, np.nan, self.variance.loo(self))

    def loo_shift(self, positions: Array) -> Array:
        """Rows x coefficients: how far each coefficient moves when the row is left out.

        Proposition 1: a coefficient a'y moves by -a_i loo_i without row i.
        """
        weights = self.design.weights(positions).T
        shift = -scale_rows(self.loo, weights)
        # Leaving out a singleton leaves alone the coefficients that put no weight on it.
        lone = np.flatnonzero(self.design.singletons)
        untouched = np.abs(weights[lone]) <= 1e-9 * np.sqrt(column_squares(weights))
        shift[lone] = np.where(untouched, 0.0, np.nan)
        return shift

    def sigma2(self, name: str) -> float:
        if name not in self._sigma2:
            self._sigma2[name] = float(self.variance.estimate(name, self))
        return self._sigma2[name]

    def is_rounding(self, sum_of_squares: float) -> bool:
        """Whether a sum of squared residuals is too small to be told from zero."""
        whole = column_squares(self.design.free.weigh(self.y))
        noise = self.design.noise**2 * column_squares(self.left)
        return bool(sum_of_squares <= 100 * (EPS**2 * whole + noise))

    @cached_property
    def _has_constant(self) -> bool:
        """Whether the model holds a constant, if only as a sum of dummies, as statsmodels asks."""
        design, ones = self.design, self.design.free.root
        moments = design.controls.moments
        if design.free.has_constant or (is_constant(moments) & (moments[:, SQUARES] > 0)).any():
            return True
        maker = design.N if design.df_resid else design.beyond_free
        return bool(column_squares(maker.dot(ones)) <= design.zero**2 * column_squares(ones))

    def explained(self, residuals: Array) -> float:
        """1 - RSS / TSS over the rows that have a residual; NaN for a constant response."""
        rows = ~np.isnan(residuals)
        y, weights = self.y[rows], self.design.free.root[rows] ** 2
        if self._has_constant:
            y = y - y[0]
            y = y - np.average(y, weights=weights)
        total = np.sum(weights * y**2)
        return float(1 - column_squares(residuals[rows]) / total) if total > 0 else np.nan

    @property
    def loo_rmse(self) -> float:
        rows = ~self.design.singletons
        return float(
            np.sqrt(np.sum(self.loo[rows] ** 2) / np.sum(self.design.free.root[rows] ** 2))
        )
