"""The four estimates of the noise variance, each a quadratic form y'By / tr B.

At mean mu such an estimate has bias mu'B mu / tr B, which is the estimate computed on mu.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.errors import SizeError
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares
from hdreg.ols.loo import fully_penalized_loo_scores, loo_scores
from hdreg.ols.response import Response
from hdreg.ols.scores import Scores

LOO_ESTIMATES = ("full", "partial")
ESTIMATES = (*LOO_ESTIMATES, "W", "Wc")


class NoiseVariance:
    def __init__(self, design: Factorization) -> None:
        self.design = design

    @cached_property
    def loo(self) -> Scores:
        return loo_scores(self.design)

    @cached_property
    def _full_loo(self) -> Scores:
        return fully_penalized_loo_scores(self.design)

    def _loo_form(self, name: str) -> Scores:
        return self.loo if name == "partial" else self._full_loo

    def estimate(self, name: str, y: Response) -> Array:
        if name == "W":
            return self.from_free_fit(y)
        return self.from_penalized_fit(y) if name == "Wc" else self.from_loo(name, y)

    def from_loo(self, name: str, y: Response) -> Array:
        """Theorem 2: |L y|^2 / tr L'L, where L y holds the leave-one-out residuals.

        "partial" takes them from the fit, and "full" from the model that penalizes T too.
        """
        try:
            form = self._loo_form(name)
        except SizeError:
            if not self.design.forms_indicators:
                raise
            return np.full(y.y.shape[1:], np.nan)
        return column_squares(form(y)) / form.row_variances().sum()

    def from_free_fit(self, y: Response) -> Array:
        """Theorem 3's "W": y'P_T y / rank T, where P_T projects on the unpenalized columns."""
        free = self.design.free
        fitted = free.weigh(y.y) - y.partialled if free.effects else y.coordinates
        return column_squares(fitted) / (free.rank or np.nan)

    def from_penalized_fit(self, y: Response) -> Array:
        """Theorem 3's "Wc": y'P y / tr P, which is |beta|^2 / tr P. The paper misprints the trace.

        Where the fit has residuals, N + ridge P takes the place of P: the usual RSS / df.
        """
        design = self.design
        total = column_squares(y.null) if design.df_resid else 0.0
        if multiple := self._wc_multiple_of_P:
            total = total + multiple * design.P.quadratic(y.partialled)
        return np.maximum(total, 0.0) / self._wc_trace

    @property
    def _wc_multiple_of_P(self) -> float:
        """Wc has B = N + ridge P. An interpolating design has no N, and B = P."""
        return self.design.ridge if self.design.df_resid else 1.0

    @property
    def _wc_trace(self) -> float:
        multiple = self._wc_multiple_of_P
        if not multiple:  # P's diagonal would cost a pass over a tall design
            return self.design.df_resid
        return self.design.df_resid + multiple * self.design.P.diagonal.sum()

    def degrees_of_freedom(self, name: str) -> float:
        """Satterthwaite's (tr B)^2 / tr B^2."""
        design = self.design
        if name == "W":
            return float(design.free.rank)
        if name != "Wc":
            return self._loo_form(name).degrees_of_freedom()
        multiple = self._wc_multiple_of_P
        if not multiple:
            return float(design.df_resid)
        squares = design.df_resid + multiple**2 * design.P.squared_diagonal.sum()
        return float(self._wc_trace**2 / squares)

    @property
    def rests_on_few_rows(self) -> bool:
        """Whether Wc sees only the rows that a wide design happens not to fit."""
        design = self.design
        return design.q + design.free.rank > design.n and design.df_resid > 0

    @cached_property
    def default(self) -> str:
        """Wc, unless it rests on few rows and `partial` has more degrees of freedom."""
        if self.rests_on_few_rows:
            return max(("Wc", "partial"), key=lambda name: round(self.degrees_of_freedom(name), 6))
        return "Wc"
