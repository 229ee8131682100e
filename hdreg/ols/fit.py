"""One response on a factorized design."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.polish import is_worth_polishing, polished
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, scale_rows
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.ols.response import Response
from hdreg.ols.variance import NoiseVariance
from hdreg.storage.indicator_matrix import FreeMatrix, free_product


def coefficients(response: Response) -> Floats:
    """All coefficients in the user's units, T's first: (m + q,), or a column per response.

    beta = W'P y and tau = T^+ (y - W beta). Without a ridge, that is the least-squares solution
    with the smallest |beta|. See docs/methods.md, "The estimator".
    """
    design = response.design
    penalized = scale_rows(design.controls.scale, design.penalized(response.partialled))
    return np.concatenate([response.unpenalized, penalized])


class Fit(Response):
    """The fit of one response y (n,): its coefficients, residuals and noise variance.

    `y` and the free columns `T` (n, m) are unweighted. Residuals carry the square roots of the
    weights, as everything in the design does. `variance` depends on the design alone, so several
    fits can share one. See docs/methods.md, "The estimator".
    """

    def __init__(
        self, design: Factorization, y: Floats, T: FreeMatrix, variance: NoiseVariance | None = None
    ) -> None:
        super().__init__(design, y)
        self.T = T
        self.variance = variance or NoiseVariance(design)
        self._sigma2: dict[str, float] = {}

    @cached_property
    def tau(self) -> Floats:
        """The unpenalized coefficients (m,) alone, which need no pass over W.

        Where `params` is refined in doubled precision, they are taken from it instead, so that the
        two agree exactly.
        """
        if is_worth_polishing(self.design):
            return self.params[: self.design.m]
        return self.unpenalized

    @cached_property
    def params(self) -> Floats:
        """All coefficients (m + q,), T's first, refined in doubled precision if that is cheap.

        That is done for a small design of full column rank, without a ridge or absorbed effects.
        """
        params = self._solve()
        if is_worth_polishing(self.design):
            return polished(self.design, self.y, self.T, params)
        return params

    def _solve(self) -> Floats:
        """The coefficients before any polishing, which a subclass may find in a batch."""
        return coefficients(self)

    def under(self, ridge: float) -> Fit:
        """The fit of the same response under another ridge."""
        return Fit(self.design.under(ridge), self.y, self.T)

    @cached_property
    def effects(self) -> Floats:
        """A value for each level of the absorbed effects; those that the data leave open are 0.

        They are the weighted least-squares fit of the levels' indicators to y - T tau - W beta.
        """
        design = self.design
        assert design.free.absorbed is not None
        tau, beta = np.split(self.params, [design.m])
        remainder = self.y - free_product(self.T, tau) - design.controls.columns.dot(beta)
        return design.free.absorbed.coefficients(design.free.weigh(remainder))

    @cached_property
    def loo(self) -> Floats:
        """The leave-one-out residuals (n,), with NaN for rows that the free terms fit exactly."""
        return np.where(self.design.singletons, np.nan, self.variance.loo(self))

    def loo_shift(self, positions: Positions) -> Floats:
        """The change (n, k) in each of the k coefficients at `positions` when each row is left out.

        Proposition 1: a coefficient a'y moves by -a_i loo_i without row i, if the ridge and the
        columns' scales stay fixed. The entry is NaN if the coefficient is undefined without that
        row. See docs/methods.md, "The estimator".
        """
        row_weights = self.design.row_weights(positions).T
        shift = -scale_rows(self.loo, row_weights)
        # Leaving out a singleton leaves alone the coefficients that put no weight on it.
        lone = np.flatnonzero(self.design.singletons)
        untouched = is_rounding(np.abs(row_weights[lone]), column_lengths(row_weights), ACCURACY)
        shift[lone] = np.where(untouched, 0.0, np.nan)
        return shift

    def sigma2(self, name: str) -> float:
        """The estimate of the noise variance that is named "full", "partial", "W" or "Wc"."""
        if name not in self._sigma2:
            self._sigma2[name] = float(self.variance.estimate(name, self))
        return self._sigma2[name]
