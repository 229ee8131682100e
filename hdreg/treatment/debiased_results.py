"""The debiased treatment effect."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdreg.checks.coefficients import coefficient_doubt
from hdreg.checks.interacted import where_it_holds
from hdreg.covariance.cautions import doubt_cautions
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.submodel import is_estimable
from hdreg.report import cells
from hdreg.report.column import Column, covariance_rows
from hdreg.report.result import Interval, Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts
from hdreg.treatment.debiased import Debiased, debias
from hdreg.treatment.setting import AT_ZERO, CONSTANT, Setting


class DebiasedEffect(Result):
    """An estimate that allows the penalized controls to drive the treatment."""

    def __init__(self, est: Estimation, treatment: Any) -> None:
        at = est.terms.treatment(treatment)
        self._treatment = est.sample.labels[at]
        self._plain = float(est.fit.tau[at])
        self._had_ridge = bool(est.design.ridge)
        if self._had_ridge:
            est = replace(est, fit=est.fit.under(0.0))
        self._is_ols = is_estimable(est.design, at)
        self._setting = Setting.of(est, est.dependence)
        if self._is_ols:
            self._setting = replace(
                self._setting, clusters=covariance_rows(est.cov_type, est.dependence)
            )
            own = est.inference.estimates(np.array([at]))
            numbers = own.value.item(), own.error.item(), own.df.item()
            self._result = Debiased(*numbers, np.inf, doubt=coefficient_doubt(est, at))
        elif est.dependence.timeline:
            raise IdentificationError(
                "In a wide fit, debiased() assumes independent rows, and these are in time order. "
                "Use effect()."
            )
        elif est.dependence.clustered:
            raise IdentificationError(
                "In a wide fit, debiased() assumes independent rows, and this fit has clusters. "
                "Use effect(), or average the data to one row per cluster."
            )
        else:
            self._result = debias(est.fit, at)
        interacted = list(where_it_holds(est.sample, at))
        self._estimand = AT_ZERO if interacted else CONSTANT
        doubts = {self._treatment: self._result.doubt}
        on_the_error = doubt_cautions(doubts, est.dependence, treatments=[self._treatment])
        self._cautions = [*interacted, *on_the_error]

    def _column(self) -> Column:
        numbers = self.estimate, self.std_error, self.pvalue
        column = self._setting.column(self._treatment, "debiased", numbers, self._estimand)
        if not self.identified:
            column.cautions = ["This design cannot identify the debiased effect."]
        elif self._result.widening > 1:
            column.cautions = ["Identification is weak, so the stars ask for a larger t statistic."]
        column.cautions = [*column.cautions, *self._cautions]
        return column

    @property
    def identified(self) -> bool:
        """False when the design cannot separate the effect from confounding."""
        return self._result.identified

    @property
    def estimate(self) -> float:
        """NaN when the effect is not identified."""
        return self._result.estimate

    @property
    def std_error(self) -> float:
        """Before any widening for weak identification."""
        return self._result.error

    @property
    def strength(self) -> float:
        """The t statistic for variation in the treatment that the controls do not explain."""
        return self._result.strength

    @property
    def _test(self) -> Estimates:
        result = self._result
        widened = result.error * result.widening
        return Estimates(np.array(result.estimate), np.array(widened), np.array(result.df))

    @property
    def pvalue(self) -> float:
        """The `alpha` at which `conf_int` just reaches zero."""
        return float(self._test.p) if self.identified else 1.0

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """Widened when `strength` is below 1.96, and unbounded when not identified.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Interval
            The named tuple (lower, upper).
        """
        require_level(alpha)
        bounds = self._test.interval(alpha) if self.identified else (-np.inf, np.inf)
        return Interval(*map(float, bounds))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimate and its interval, or why there is none.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        title = f"Debiased effect of {self._treatment}"
        lower, upper = self.conf_int(alpha)
        if not self.identified:
            statement = (
                "This design cannot identify the debiased effect, so there is no estimate and the "
                "interval is unbounded. The method compares strong and weak directions of the "
                "controls, and here they are nearly all equally strong."
            )
            return Summary(title, [statement], ["Use more rows, or conf_int(bias_bound=...)."])
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("Std err", cells.number(self.std_error)),
            (
                f"{cells.percent(1 - alpha)} interval",
                f"{cells.number(lower, 5)} to {cells.number(upper, 5)}",
            ),
            ("p-value", cells.probability(self.pvalue)),
            ("Estimand", self._estimand),
            ("The fit's estimate", cells.number(self._plain)),
            ("Degrees of freedom", cells.degrees(self._result.df)),
            *([] if self._is_ols else [("Strength", cells.fixed(self.strength, 2))]),
        ]
        return Summary(title, [facts(pairs)], list(self._notes()), self._cautions)

    def _notes(self) -> list[str]:
        notes = ["The fit's ridge is not used here."] if self._had_ridge else []
        if self._is_ols:
            return ["The controls are balanced exactly, so this is plain OLS.", *notes]
        if self._result.widening > 1:
            notes.append(
                "Identification is weak: little of the treatment is clearly apart from the "
                f"controls. The interval is widened {self._result.widening:.2f} times for that, "
                "and can still miss if the controls nearly determine the treatment."
            )
        return [
            "This method is supported by simulation, not by a theorem. It assumes that confounding "
            "favours no direction of the controls, and fails if it lies in their weakest ones.",
            *notes,
        ]
