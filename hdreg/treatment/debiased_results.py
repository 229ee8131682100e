"""The result of `debiased()`, whose mathematics is in `debiased.py`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.checks.adoption import staggered_cautions
from hdreg.checks.coefficients import coefficient_doubt
from hdreg.checks.gaps import gap_cautions
from hdreg.checks.interacted import curve_cautions, interaction_cautions
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.estimates import Estimates
from hdreg.design.built_from import functions_of
from hdreg.errors import IdentificationError, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.submodel import is_estimable
from hdreg.report import cells
from hdreg.report.column import Column, covariance_rows
from hdreg.report.frames import estimate_facts
from hdreg.report.result import Estimated, Interval, OwnTests
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts
from hdreg.treatment.debiased import Debiased, debias
from hdreg.treatment.setting import AT_ZERO, CONSTANT, Setting
from hdreg.treatment.ways_out import way_out_for_fit


class DebiasedEffect(Estimated):
    """An estimate of the effect that allows the penalized controls to drive the treatment.

    It ignores any ridge and learned penalties. If the fit then balances the controls exactly, it is
    the fit's own OLS coefficient. Otherwise the rows must be independent. See docs/methods.md, "The
    debiased effect".
    """

    def __init__(self, est: Estimation, treatment: Any) -> None:
        position = est.terms.treatment(treatment)
        self._treatment = est.sample.labels[position]
        self._plain = float(est.fit.tau[position])
        self._had_ridge = bool(est.design.ridge)
        if self._had_ridge:
            est = replace(est, fit=est.fit.under(0.0))
        self._had_learned = est.sample.W.has_learned
        if self._had_learned:  # they would favour the outcome's controls over the treatment's
            even = est.sample.evenly_penalized()
            est = replace(est, sample=even, fit=est.refit(even))
        self._is_ols = is_estimable(est.design, position)
        self._row_count = RowCount.of(est.sample.rows)
        self._setting = Setting.of(est, est.dependence, self._row_count.used)
        if self._is_ols:
            self._setting = replace(
                self._setting, clusters=covariance_rows(est.cov_type, est.dependence)
            )
            estimates = est.inference.estimates(np.array([position]))
            numbers = estimates.value.item(), estimates.error.item(), estimates.df.item()
            self._result = Debiased(
                *numbers, strength=np.inf, doubt=coefficient_doubt(est, position)
            )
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
            self._result = debias(est.fit, position)
        interacted = [
            *interaction_cautions(est.sample, position),
            *curve_cautions(est.sample, position, functions_of(est.sample, position)),
        ]
        self._estimand = AT_ZERO if interacted else CONSTANT
        on_the_error = []
        if doubt := self._result.doubt:
            way_out = way_out_for_fit(est, position, doubt) if self._is_ols else "Use effect()."
            on_the_error.append(
                doubt_caution(doubt, repr(self._treatment), est.dependence, way_out)
            )
        on_gaps = gap_cautions(est.sample, est.dependence, [position])
        self._raised = [*interacted, *staggered_cautions(est, position), *on_gaps, *on_the_error]

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment])

    @property
    def _estimates(self) -> Estimates:
        """The estimate for `tidy()`, with a df of NaN unless its test is a plain t test."""
        is_t_test = self.identified and self._result.widening == 1
        df = self._result.df if is_t_test else np.nan
        return OwnTests.single(self, self.estimate, self.std_error, df)

    def _checks(self) -> Iterator[Caution]:
        """The cautions on the debiased effect, worst first.

        One fires if it is not identified, or else if its `strength` is below 1.96. Those for a
        treatment in interactions, for staggered adoption and from the check on errors follow.
        """
        if not self.identified:
            yield Caution(
                "unidentified",
                "This design cannot identify the debiased effect: the method compares strong and "
                "weak directions of the controls, and here they are nearly all equally strong. Use "
                "effect(), or the fit's conf_int(bias_bound=...).",
            )
        elif self._result.widening > 1:
            yield Caution(
                "weak_identification",
                "Identification is weak: little of the treatment is clearly apart from the "
                f"controls. The test and the interval are widened {self._result.widening:.2f} "
                "times for that, and can still miss if the controls nearly determine the "
                "treatment. Use effect().",
            )
        yield from self._raised

    def _column(self) -> Column:
        return self._setting.column(
            self._treatment, "debiased", self._estimates, self._estimand, self.cautions
        )

    @property
    def endog_names(self) -> str:
        """The response's name, under statsmodels' name for it."""
        return self._setting.response

    @property
    def identified(self) -> bool:
        """Whether the design can separate the effect from confounding."""
        return self._result.identified

    @property
    def estimate(self) -> float:
        """The estimate of the effect, or NaN if it is not identified."""
        return self._result.estimate

    @property
    def std_error(self) -> float:
        """The standard error, before any widening for weak identification; inf if unidentified."""
        return self._result.error

    @property
    def strength(self) -> float:
        """The t statistic for variation in the treatment that the controls do not explain.

        It is infinite where the estimate is the fit's own OLS coefficient.
        """
        return self._result.strength

    @property
    def _test(self) -> Estimates:
        """The estimate with its error times max(1, 1.96 / strength), for the test and interval."""
        result = self._result
        widened = result.error * result.widening
        return Estimates(np.array(result.estimate), np.array(widened), np.array(result.df))

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no effect: the `alpha` at which `conf_int` just reaches zero.

        It is 1 if the effect is not identified.
        """
        return float(self._test.p) if self.identified else 1.0

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The confidence interval for the effect.

        It is widened when `strength` is below 1.96, and unbounded when the effect is not
        identified.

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
        if not self.identified:
            return Interval(-np.inf, np.inf)
        lower, upper = self._test.interval(alpha)
        return Interval(float(lower), float(upper))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the estimate and its interval, or of why there is none.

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
        interval = self.conf_int(alpha)
        if not self.identified:
            return self._summary(title, ["There is no estimate, and the interval is unbounded."])
        pairs = [
            *estimate_facts(self.estimate, self.std_error, interval, self.pvalue, alpha),
            ("Estimand", self._estimand),
            ("The fit's estimate", cells.number(self._plain)),
            ("Degrees of freedom", cells.degrees(self._result.df)),
        ]
        if not self._is_ols:
            pairs.append(("Strength", cells.fixed(self.strength, 2)))
        return self._summary(title, [facts(pairs)], self._notes())

    def _notes(self) -> Iterator[str]:
        """The notes on whether this is plain OLS or rests on simulation, and on an unused ridge."""
        if self._is_ols:
            yield "The controls are balanced exactly, so this is plain OLS."
        else:
            yield (
                "This method is supported by simulation, not by a theorem. It assumes that "
                "confounding favours no direction of the controls, and fails if it lies in their "
                "weakest ones."
            )
        if self._had_ridge:
            yield "The fit's ridge is not used here."
        if self._had_learned and not self._is_ols:
            yield "Penalties were learned for the fit. Here every block has the penalty 1."
