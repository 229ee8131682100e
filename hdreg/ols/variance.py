"""The four estimates of the noise variance, each a quadratic form y'By / tr B.

At mean mu such an estimate has bias mu'B mu / tr B, which is the estimate computed on mu.
See docs/methods.md, "The four variance estimates".
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdreg.errors import SizeError
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_squares
from hdreg.ols.loo import fully_penalized_loo_scores, loo_scores
from hdreg.ols.response import Response
from hdreg.ols.scores import Scores

LOO_ESTIMATES = ("full", "partial")
ESTIMATES = (*LOO_ESTIMATES, "W", "Wc")


class NoiseVariance:
    """The four estimators of the noise variance on one design, for any response.

    A `name` is one of ESTIMATES. An estimate is a number, or has an entry for each response.
    """

    def __init__(self, design: Factorization) -> None:
        self.design = design

    @cached_property
    def loo(self) -> Scores:
        """The map from y to the fit's leave-one-out residuals."""
        return loo_scores(self.design)

    @cached_property
    def _full_loo(self) -> Scores:
        """The map from y to the leave-one-out residuals of the model that penalizes T too."""
        return fully_penalized_loo_scores(self.design)

    def _loo_form(self, name: str) -> Scores:
        """The map to the leave-one-out residuals behind the estimate "partial" or "full"."""
        if name == "partial":
            return self.loo
        return self._full_loo

    def estimate(self, name: str, y: Response) -> Floats:
        """The named estimate y'By / tr B of the noise variance."""
        if name == "W":
            return self.from_free_fit(y)
        if name == "Wc":
            return self.from_penalized_fit(y)
        return self.from_loo(name, y)

    def from_loo(self, name: str, y: Response) -> Floats:
        """The estimate |L y|^2 / tr L'L of Theorem 2, where L y holds the leave-one-out residuals.

        The denominator is the numerator's expectation under unit noise. "partial" takes the
        residuals from the fit, and "full" from the model that penalizes T too. The result is NaN if
        that model would form a large factor's columns, and they do not fit in memory.
        """
        try:
            form = self._loo_form(name)
        except SizeError:
            if not self.design.forms_indicators:
                raise
            return np.full(y.y.shape[1:], np.nan)
        return column_squares(form(y)) / form.row_variances().sum()

    def from_free_fit(self, y: Response) -> Floats:
        """The estimate "W" of Theorem 3: y'P_T y / rank T, where P_T projects on the free terms.

        Those include any absorbed effects. Without free terms it is NaN.
        """
        free = self.design.free
        rank = free.rank or np.nan
        if free.effects:  # the coordinates cover T alone
            return column_squares(free.weigh(y.y) - y.partialled) / rank
        return column_squares(y.coordinates) / rank

    def from_penalized_fit(self, y: Response) -> Floats:
        """The estimate "Wc" of Theorem 3: y'P y / tr P, which without a ridge is |beta|^2 / tr P.

        Where the fit has residual degrees of freedom, N + ridge P takes the place of P. Without a
        ridge, that gives the usual RSS / df. The paper misprints the trace.
        See docs/methods.md, "Errors in the paper".
        """
        design = self.design
        total = column_squares(y.null) if design.df_resid else 0.0
        if multiple := self._wc_multiple_of_P:
            total = total + multiple * design.P.quadratic(y.partialled)
        return np.maximum(total, 0.0) / self._wc_trace

    @property
    def _wc_multiple_of_P(self) -> float:
        """The c in Wc's matrix B = N + c P: the ridge, or 1 if the design interpolates (N = 0)."""
        return self.design.ridge if self.design.df_resid else 1.0

    @property
    def _wc_trace(self) -> float:
        """The trace of Wc's matrix B = N + c P, which is df_resid + c tr P."""
        multiple = self._wc_multiple_of_P
        if not multiple:  # P's diagonal would cost a pass over a tall design
            return self.design.df_resid
        return self.design.df_resid + multiple * self.design.P.diagonal.sum()

    def degrees_of_freedom(self, name: str) -> float:
        """Satterthwaite's degrees of freedom (tr B)^2 / tr B^2 of the named estimate.

        If B is a projection, that is its rank. Wc has B = N + c P, and N P = 0 gives
        tr B^2 = df_resid + c^2 tr P^2.
        """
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
        """Whether the design has more columns than rows, and yet residual degrees of freedom.

        Absorbed effects count as columns. This happens when rows repeat, and without a ridge Wc
        then sees only the rows that are not fitted exactly.
        """
        design = self.design
        return design.q + design.free.rank > design.n and design.df_resid > 0

    @cached_property
    def default(self) -> str:
        """The name of the estimate to use unless one is asked for, which never depends on y.

        It is "Wc", unless the design `rests_on_few_rows` and "partial" has more degrees of freedom.
        """
        if self.rests_on_few_rows:
            return max(("Wc", "partial"), key=lambda name: round(self.degrees_of_freedom(name), 6))
        return "Wc"
