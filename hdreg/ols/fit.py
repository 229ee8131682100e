"""One response on a factorized design."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.polish import is_worth_polishing, polished
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, scale_rows
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.ols.response import Response
from hdreg.ols.variance import NoiseVariance
from hdreg.storage.indicator_matrix import FreeMatrix, times


def coefficients(response: Response) -> Array:
    """All coefficients in the user's units, T's first, for a response or a column per response.

    beta = W'P y and tau = T^+ (y - W beta): the least-squares solution with the smallest |beta|.
    """
    design = response.design
    penalized = scale_rows(design.controls.scale, design.penalized(response.partialled))
    return np.concatenate([response.unpenalized, penalized])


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

    @cached_property
    def tau(self) -> Array:
        """The unpenalized coefficients alone, which need no pass over W."""
        if is_worth_polishing(self.design):
            return self.params[: self.design.m]
        return self.unpenalized

    @cached_property
    def params(self) -> Array:
        params = self._solve()
        if is_worth_polishing(self.design):
            return polished(self.design, self.y, self.T, params)
        return params

    def _solve(self) -> Array:
        return coefficients(self)

    def under(self, ridge: float) -> Fit:
        return Fit(self.design.under(ridge), self.y, self.T)

    @cached_property
    def effects(self) -> Array:
        """A value for each level of the absorbed effects; those that the data leave open are 0."""
        design = self.design
        assert design.free.absorbed is not None
        tau, beta = np.split(self.params, [design.m])
        rest = self.y - times(self.T, tau) - design.controls.columns.dot(beta)
        return design.free.absorbed.coefficients(design.free.weigh(rest))

    @cached_property
    def loo(self) -> Array:
        return np.where(self.design.singletons, np.nan, self.variance.loo(self))

    def loo_shift(self, positions: Array) -> Array:
        """Rows x coefficients: how far each coefficient moves when the row is left out.

        Proposition 1: a coefficient a'y moves by -a_i loo_i without row i.
        """
        weights = self.design.row_weights(positions).T
        shift = -scale_rows(self.loo, weights)
        # Leaving out a singleton leaves alone the coefficients that put no weight on it.
        lone = np.flatnonzero(self.design.singletons)
        untouched = is_rounding(np.abs(weights[lone]), column_lengths(weights), ACCURACY)
        shift[lone] = np.where(untouched, 0.0, np.nan)
        return shift

    def sigma2(self, name: str) -> float:
        if name not in self._sigma2:
            self._sigma2[name] = float(self.variance.estimate(name, self))
        return self._sigma2[name]
