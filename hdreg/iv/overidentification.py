"""Sargan's and Hansen's tests that the instruments agree with each other.

2SLS makes its residuals e orthogonal to p combinations of the K instruments. For a basis B of the
other K - p, the statistic is e'B V^-1 B'e, where V is the covariance of B'e. It is chi-square.
See docs/methods.md, "2SLS".
"""

from __future__ import annotations

import numpy as np

from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.corrections import Correction
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.two_way import FlooredTwoWay
from hdreg.covariance.unadjusted import unadjusted
from hdreg.covariance.wald import wald_test
from hdreg.errors import IdentificationError
from hdreg.estimation.estimation import Estimation
from hdreg.iv.model import IVModel
from hdreg.iv.two_stage_fit import TwoStageFit
from hdreg.numerics.blas import less_projection
from hdreg.numerics.rank import orthonormal_basis, span
from hdreg.numerics.rounding import TINY, is_rounding
from hdreg.report import cells
from hdreg.report.result import Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

_LEAST_UNCORRECTED = 0.8  # the share of the noise that residuals must show to be used as they are


class Overidentification(Result):
    """Sargan's or Hansen's test after 2SLS, as `overidentification()` returns it.

    Many controls shrink the residuals, and so would inflate the statistic. If the visible share of
    V is under 0.8, the statistic is multiplied by it. For Sargan's test that share is the residual
    degrees of freedom over the number of rows that are not singletons. A caution fires if the check
    on errors finds too few rows or clusters behind the K - p moments.
    """

    def __init__(self, model: IVModel, fit: TwoStageFit) -> None:
        second = fit.second
        _require_testable(model, fit)
        # Row weights span what the controls leave of the fitted D, and of the instruments.
        of_fitted = span(second.design.row_weights(model.positions).T)
        beyond_fitted = less_projection(span(fit.first.row_weights.T), of_fitted)
        moments = orthonormal_basis(beyond_fitted, rule=0.5).T  # B'. Singular values are 1 or 0

        share = min(second.trust.visible_shares(moments, _covariance(second, 1.0), shared_noise=0))
        if not second.robust:
            share = second.design.df_resid / _informative_rows(second)
        corrected = share < _LEAST_UNCORRECTED
        factor = 1 / max(share, TINY) if corrected else 1.0
        covariance = _covariance(second, factor)
        test = wald_test(covariance, moments, moments @ second.fit.resid)
        if test is None or is_rounding(share, beside=1.0):
            raise IdentificationError(
                f"The {len(moments):,} overidentifying restrictions are too many for the clusters "
                "or rows behind their covariance. Use fewer instruments."
            )
        self._test = test
        self._name = "Hansen" if second.robust else "Sargan"
        doubt = second.trust.judge_reference(moments, np.inf)
        self._row_count = RowCount.of(model.sample.rows)
        self._raised = [doubt_caution(doubt, "this test", second.dependence)] if doubt else []
        self._notes = []
        if corrected:
            self._notes.append(
                f"The controls take {1 - share:.0%} of the noise out of the residuals, so the "
                f"usual statistic is multiplied by {share:.3g}."
            )

    @property
    def statistic(self) -> float:
        """The chi-square statistic: Sargan's under the nonrobust covariance, else Hansen's J."""
        return self._test.f * self._test.rank

    @property
    def pvalue(self) -> float:
        """The p-value of `statistic`, from the chi-square distribution on `df`."""
        return self._test.pvalue

    @property
    def df(self) -> int:
        """The degrees of freedom: the independent instruments less the endogenous columns."""
        return self._test.rank

    def summary(self) -> Summary:
        """A summary with the statistic, its degrees of freedom and its p-value.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        row = [cells.number(self.statistic), cells.count(self.df), cells.number(self.pvalue, 4)]
        table = TextTable([row], ["chi2", "df", "p-value"], align="rrr")
        meaning = (
            "A small p-value says that the instruments give different effects: some are invalid, "
            "or the effect varies. A large one does not show that they are valid."
        )
        title = f"{self._name}'s test of overidentification"
        return self._summary(title, [table], [*self._notes, meaning])


def _require_testable(model: IVModel, fit: TwoStageFit) -> None:
    """Raise unless there are spare instruments, and ordinary residuals to test them with."""
    if fit.first.count == len(model.names):
        raise IdentificationError(
            "The model is exactly identified, with one instrument for each endogenous column, so "
            "there is no overidentifying restriction to test."
        )
    if not fit.first.estimable:
        raise IdentificationError(
            "The test of overidentification is built on residuals, and so needs controls that "
            "leave some, and no ridge. Use anderson_rubin(), which is empty if the instruments "
            "contradict each other."
        )


def _informative_rows(second: Estimation) -> int:
    """The number of rows that are not singletons."""
    return int(np.sum(~second.design.singletons))


def _covariance(second: Estimation, factor: float) -> Covariance:
    """The covariance of the moments B'e, times `factor`, from the structural residuals e.

    Sargan's has the noise variance e'e / n, where n counts no singletons, and Hansen's sums the
    squared scores by row or cluster. Neither has a small-sample correction, and the reference is
    chi-square.
    """
    residuals = second.fit.resid
    if not second.robust:
        return Homoskedastic(factor * (residuals @ residuals) / _informative_rows(second), np.inf)
    correction = Correction(factor)
    return unadjusted(residuals, second.dependence, correction, second.design.N, FlooredTwoWay)
