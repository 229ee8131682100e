"""The methods of `hdiv`'s results that concern its equations: residuals, predictions and tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.hypotheses import FTest, TTest
from hdreg.analysis.testable import FitCoefficients, Testable
from hdreg.caution import Caution
from hdreg.choices import IVMethod
from hdreg.covariance.interface import Covariance, KnownMatrix
from hdreg.errors import OptionError
from hdreg.iv.cautions import first_stage_cautions, iv_cautions
from hdreg.iv.equations import OutcomeEquation, first_stage_fits
from hdreg.iv.methods import IVFit
from hdreg.iv.model import IVModel
from hdreg.iv.overidentification import Overidentification
from hdreg.numerics.arrays import Floats, Positions
from hdreg.report.row_count import RowCount
from hdreg.results.outcomes import Outcomes
from hdreg.results.results import HDOLSResults


@dataclass(frozen=True)
class _EndogenousCoefficients:
    """The endogenous coefficients of the jackknife or the lasso, as the t and F tests take them."""

    labels: Sequence[str]
    params: Floats  # (p,)
    covariance: Covariance  # a known matrix, in which the p estimates take the place of rows
    row_count: RowCount
    raised: Sequence[Caution]  # on the estimates, and so on any test of them

    def with_errors(self) -> Positions:
        return np.arange(len(self.labels))

    def row_weights(self, positions: Positions) -> Floats:
        """The rows (k, p) of the identity, which pick these coefficients from the known matrix."""
        return np.eye(len(self.labels))[positions]

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """The cautions on the estimates, which hold for every test of them."""
        return list(self.raised)


@dataclass(frozen=True, kw_only=True)
class _SecondStage(FitCoefficients):
    """The coefficients of 2SLS. A test of an endogenous one has the first stage's cautions too."""

    endogenous: Positions
    on_first_stage: Sequence[Caution]

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """A fit's cautions on a test, and the first stage's if it involves an endogenous column."""
        cautions = super().cautions(positions, row_weights, subject)
        if np.isin(positions, self.endogenous).any():
            cautions += self.on_first_stage
        return cautions


class EquationMethods:
    """The part of `hdiv`'s results that gives residuals, predictions, first stages and tests.

    The "adaptive" method has none of these but `first_stages`.
    """

    _model: IVModel
    _fit: IVFit
    _method: IVMethod

    @cached_property
    def _equation(self) -> OutcomeEquation:
        return OutcomeEquation.of(self._model, self._fit)

    @property
    def resid(self) -> pd.Series:
        """The structural residuals: y less its fit with the actual endogenous columns."""
        return self._equation.residuals

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values with the actual endogenous columns: y less `resid`."""
        return self._model.y - self.resid

    def predict(self, newdata: Any = None) -> pd.Series:
        """The predictions for new rows from their endogenous columns and controls.

        Without `newdata`, they are the fitted values.

        Parameters
        ----------
        newdata
            A frame with the formula's columns. It needs no instruments.

        Returns
        -------
        Series
            On the new rows' index, with NaN where an input is missing.
        """
        if newdata is None:
            return self.fittedvalues
        return self._equation.predict(newdata)

    @cached_property
    def _first_stages(self) -> dict[str, HDOLSResults]:
        return first_stage_fits(self._model, self._fit)

    @property
    def first_stages(self) -> Mapping[str, HDOLSResults]:
        """The `hdols` fit of each endogenous column on the controls and the free instruments."""
        return Outcomes(self._first_stages)

    @property
    def _testable(self) -> Testable:
        """The coefficients as the t and F tests take them; "adaptive" has none, and raises."""
        model, fit = self._model, self._fit
        if fit.two_stage:
            return _SecondStage(
                fit.two_stage.second,
                has_tests=False,
                endogenous=model.positions,
                on_first_stage=list(first_stage_cautions(model, fit, self._method)),
            )
        if self._method == "adaptive":
            raise OptionError(
                "method='adaptive' has no Wald tests. Its test of any effect is anderson_rubin(), "
                "and that of no effect is in pvalues."
            )
        estimate = fit.estimate
        covariance = KnownMatrix(estimate.covariance, estimate.df)
        row_count = RowCount.of(model.sample.rows)
        cautions = list(iv_cautions(model, fit, self._method, np.arange(len(model.names))))
        return _EndogenousCoefficients(
            model.names, estimate.values, covariance, row_count, cautions
        )

    def t_test(self, r_matrix: Any) -> TTest:
        """A t test of each hypothesis on its own. With weak instruments, use `anderson_rubin`.

        Parameters
        ----------
        r_matrix
            As for `hdols`, about the coefficients in `params`.

        Returns
        -------
        TTest
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`.
        """
        return TTest(self._testable, r_matrix)

    def f_test(self, r_matrix: Any) -> FTest:
        """The joint F test of the hypotheses.

        Parameters
        ----------
        r_matrix
            As for `t_test`.

        Returns
        -------
        FTest
            With `fvalue`, `pvalue`, `df_num` and `df_denom`.
        """
        return FTest(self._testable, r_matrix)

    def overidentification(self) -> Overidentification:
        """The test that the instruments of "2sls" agree: Sargan's, or for robust errors Hansen's.

        Returns
        -------
        Overidentification
            With a `statistic`, `pvalue` and `df`.

        Examples
        --------
        >>> from hdreg import hdiv, simulate
        >>> df = simulate.covariates(n=200, q=4, seed=0)
        >>> df = df.assign(D=df.x1 + df.x2 + df.x3, y=df.x1 + df.x2 + 2 * df.x3 + df.x4)
        >>> hdiv("y ~ [D ~ x1 + x2]", df).overidentification().df
        1
        """
        if self._fit.two_stage is None:
            raise OptionError(
                f"The test of overidentification is for method='2sls', not {self._method!r}. See "
                "anderson_rubin(), which is empty if the instruments contradict each other."
            )
        return Overidentification(self._model, self._fit.two_stage)
