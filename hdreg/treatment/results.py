"""The effect of a treatment by one method, as `effect()` returns it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution, has_code
from hdreg.choices import EffectsRow
from hdreg.covariance.estimates import Estimates
from hdreg.design.sample import Sample
from hdreg.design.term_groups import Grouped
from hdreg.errors import DataError, OptionError, require_level
from hdreg.formula.callers import callers_names
from hdreg.numerics.arrays import Positions
from hdreg.report import cells, plots
from hdreg.report.column import IN_SUBGROUP, SUBGROUP, Column
from hdreg.report.content import Block
from hdreg.report.document import Report
from hdreg.report.frames import estimate_facts
from hdreg.report.result import Estimated, Interval
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts
from hdreg.treatment.appendix.reports import effect_report
from hdreg.treatment.checked import METHODS
from hdreg.treatment.estimands import methods_for
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.omitted.methods import OmittedMethods
from hdreg.treatment.omitted.origin import Origin
from hdreg.treatment.omitted.stability import NO_CONTROLS, StepRemarks
from hdreg.treatment.setting import AT_ZERO, AVERAGES, CONSTANT, Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NONE = np.zeros(0, dtype=np.intp)
ASSUMES = {
    "adaptive": "a few strong confounders, and many weak ones with coefficients like random draws",
    "selection": "a few controls do all the confounding",
    "randomized": "the treatment was assigned at random, given the unpenalized terms",
    "fit": "the controls do not drive the treatment, or the fit balances them exactly",
    "no controls": "the penalized controls do not confound",
}
POSTERIOR = "The adaptive interval is Bayesian. Its coverage is known from simulations, not proved."
STRONG_CONTROLS = "Strong controls, left unpenalized"
MEANINGS = {
    CONSTANT: "The effect is taken as constant. If it varies, this average gives most weight to "
    "the rows whose treatment is least predictable.",
    "ATE": "The ATE is the average effect in the population that the rows come from.",
    "ATT": "The ATT is the average effect on the treated, in the population that they come from.",
}


def estimand_notes(estimand: str, cautions: Sequence[Caution]) -> Iterator[str]:
    """The note that says what the estimand is, unless a caution has said so.

    The cautions for an effect that varies and for a treatment in interactions both do.
    """
    if estimand != AT_ZERO and not has_code(cautions, "effect_varies"):
        yield MEANINGS[estimand]


def _strong_in_words(sample: Sample, effect: EffectEstimate) -> list[str]:
    """The names of what an effect freed or selected, with a block named in place of its columns."""
    singly = effect.selected
    for offer in effect.offers:
        if offer.leading is None:
            singly = np.setdiff1d(singly, sample.W.blocks_by_name.get(offer.name, _NONE))
    return [*(offer.in_words() for offer in effect.offers), *sample.control_labels(singly)]


class Effect(OmittedMethods, Estimated):
    """The effect of a treatment by one method, as `res.effect()` returns it.

    It keeps the fit and its data, for `ovb()` and the like. To keep many effects, keep `tidy()`.
    """

    def __init__(
        self,
        methods: EffectMethods,
        method: EffectsRow,
        effect: EffectEstimate,
        omitted: Positions = _NONE,
    ) -> None:
        est, question = methods.est, methods.question
        self._method = method
        self._treatment = methods.name
        self._response = est.sample.response
        self._distribution = effect.distribution
        self._selected = est.sample.control_labels(effect.selected)
        self._strong = _strong_in_words(est.sample, effect)
        self._raised = effect.cautions
        self._uses_every_control = effect.uses_every_control
        methods = methods.on_rows(effect.rows)
        self._row_count = methods.row_count(method)
        rows = (est.sample if method == "fit" else methods.sample).rows
        self._extrapolated = effect.extrapolated
        self._notes = effect.notes
        self._statistics = effect.statistics
        self._estimand = effect.estimand
        self._is_posterior = effect.posterior
        self._balance = effect.balance
        dependence = est.dependence if method == "fit" else methods.dependence
        lacking = np.append(omitted, [question.position] * question.is_penalized).astype(np.intp)
        self._setting = Setting.of(est, dependence, self._row_count.used).without(est, lacking)
        self._in_subgroup = (
            int(methods.is_in_subgroup(methods.sample).sum()) if question.subgroups else None
        )
        self._origin = Origin(
            question,
            method,
            self.estimand,
            effect,
            self._row_count,
            omitted,
            rows,
            dependence,
            methods.holds_lag,
        )
        self._as_step = StepRemarks()
        self._ways = [(f"Clusters ({way.name})", way.count) for way in dependence.clusters]
        if dependence.timeline and dependence.blocks and dependence.maxlags is None:
            self._ways.append((f"Blocks ({dependence.timeline.name})", dependence.blocks.count))

    def _step(self, method: EffectsRow, omitted: Positions, step: StepRemarks) -> Effect:
        origin = self._origin
        if len(omitted) == len(origin.omitted):
            effect = copy(self)
        else:
            methods = methods_for(replace(origin.question, estimand=origin.estimand))
            methods.leave_out(omitted)
            estimate = methods.estimate_within(origin.effect.rows, method)
            effect = Effect(methods, method, estimate, omitted)
        effect._as_step = step
        return effect

    def _by_every_method(self) -> dict[EffectsRow, Effect]:
        """This effect, and then the same by the other methods and by the benchmarks that apply."""
        question = self._origin.question
        others: list[EffectsRow] = [method for method in METHODS if method != self._method]
        if not (question.estimand or question.subgroups or question.is_penalized):
            others.append("fit")
        methods = methods_for(question)
        effects = {self._method: self}
        for method in (*others, NO_CONTROLS):
            effects[method] = Effect(methods, method, methods.estimate_or_refusal(method))
        return effects

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment])

    @property
    def _estimates(self) -> Estimates:
        return self._origin.effect.estimates

    def _column(self) -> Column:
        method = self._origin.method_in_words
        column = self._setting.column(
            self._treatment, method, self._estimates, self._estimand, self.cautions
        )
        column.statistics |= self._statistics
        question = self._origin.question
        if question.has_other_outcomes:
            column.title_parts[self._response] = self._response
        if question.subgroups:
            label = question.subgroups.label(question.level)
            column.statistics[SUBGROUP] = label
            column.title_parts |= {
                label: label,
                str(question.subgroups.levels[question.level]): label,
            }
        if self._in_subgroup is not None:
            column.statistics[IN_SUBGROUP] = cells.count(self._in_subgroup)
        column.controls = self._as_step.controls
        column.notes = lambda shown: self._as_step.notes
        if self._is_posterior:
            column.on_errors = lambda shown, cautions: [POSTERIOR]
        return column

    @property
    def method(self) -> EffectsRow:
        """The name of the method."""
        return self._method

    @property
    def treatment(self) -> str:
        """The name of the treatment's column."""
        return self._treatment

    @property
    def endog_names(self) -> str:
        """The response's name, under statsmodels' name for it."""
        return self._response

    @property
    def row_labels(self) -> pd.Index:
        """The labels in the data of the `nobs` rows that the effect rests on."""
        return self._origin.rows.index.copy(deep=True)

    @property
    def extrapolated_rows(self) -> pd.Index:
        """The labels of the rows that a caution on overlap finds without counterparts.

        It raises a DataError if the data's index repeats one of them, as dropping it would take
        other rows too.
        """
        labels = self._origin.rows.index[self._extrapolated]
        if self._origin.rows.given.labels.isin(labels).sum() > len(labels):
            raise DataError(
                "The data's index has repeats, so these labels would name other rows too. Fit "
                "again on data.reset_index(drop=True)."
            )
        return labels

    @property
    def estimand(self) -> str | None:
        """The `estimand` argument that the effect was made with: "ate", "att" or None.

        It is always None for the row "fit" of `effects()`, which is no such average.
        """
        if self._estimand in AVERAGES.values():
            return self._estimand.lower()
        return None

    @property
    def estimate(self) -> float:
        """The estimate of the effect. For "adaptive" it is the posterior median.

        The exception is an ATE or ATT with few controls, which is least squares on them all.
        """
        return self._distribution.estimate

    @property
    def std_error(self) -> float:
        """The estimate's standard error.

        For "adaptive" it is the one that gives the 95% interval its width, so report the interval.
        """
        return self._distribution.error

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no effect: the `alpha` at which `conf_int` just reaches zero."""
        return self._distribution.pvalue()

    @property
    def selected(self) -> tuple[str, ...]:
        """The names of the freed or selected controls, with any copies, in the model's order."""
        return self._selected

    @property
    def balance(self) -> pd.DataFrame:
        """The treated mean less the untreated one, `before` and `after` the estimate's row weights.

        It is in standard deviations, for the twenty covariates that differ most in either column.
        It raises an OptionError unless the treatment is 0 or 1, and for the fit's own coefficient.
        """
        if self._balance is None:
            raise OptionError(
                "Only an estimate of effect() for a treatment of 0 and 1 has a balance of its "
                "arms. For the fit's own, see diagnostics().imbalance."
            )
        return self._balance.copy()

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The interval at the level 1 - `alpha`. The adaptive one need not be symmetric.

        Parameters
        ----------
        alpha
            Between 0 and 1.

        Returns
        -------
        Interval
            The named tuple (lower, upper).

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> lower, upper = hdols("y ~ unpen(D) + x1:x200", df).effect().conf_int(0.1)
        >>> lower < 2 < upper
        True
        """
        require_level(alpha)
        return Interval(*self._distribution.interval(float(alpha)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the estimate and its interval, with its cautions and what it assumes.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        interval = self.conf_int(alpha)
        pairs = [
            *estimate_facts(self.estimate, self.std_error, interval, self.pvalue, alpha),
            ("Estimand", self._estimand),
            ("Observations", cells.count(self._row_count.used)),
            *([] if self._in_subgroup is None else [(IN_SUBGROUP, cells.count(self._in_subgroup))]),
            ("Rows dropped", cells.count(self._row_count.dropped)),
            ("Controls", cells.count(self._setting.q)),
            *((name, cells.count(count)) for name, count in self._ways),
        ]
        blocks: list[Block] = [facts(pairs)]
        if self._method in METHODS and not self._uses_every_control:
            kind = "Selected controls" if self._method == "selection" else STRONG_CONTROLS
            blocks.append(f"{kind}: {cells.some_of(self._strong) or 'none'}")
        outcome = self._origin.question.outcome
        title = f"Effect of {self._treatment} on {outcome} ({self._origin.method_in_words})"
        return self._summary(title, blocks, self._all_notes())

    def _all_notes(self) -> Iterator[str]:
        """The notes on what was done, what the estimate is an average of, and what it assumes."""
        if self._uses_every_control:
            yield f"The controls are few, so this is {self._origin.method_in_words} on all of them."
        yield from self._notes
        if math.isnan(self.estimate):
            return
        yield from estimand_notes(self._estimand, self.cautions)
        yield f"It assumes that {self._assumption}."
        if self._is_posterior:
            yield POSTERIOR

    @property
    def _assumes(self) -> str:
        """The method's assumption as a clause, for the `assumes` column of `effects()`."""
        if self._method == "adaptive" and self._uses_every_control:
            return (
                f"the outcome is linear in the controls{' within each arm' * bool(self.estimand)}"
            )
        return ASSUMES[self._method]

    @property
    def _assumption(self) -> str:
        """The clause after "It assumes that" in the summary; fuller than `_assumes` if adaptive."""
        if self._method == "adaptive":
            return f"the controls hold all confounders: {self._assumes}"
        return self._assumes

    def report(
        self,
        groups: Grouped | None = None,
        *,
        benchmark: Any = None,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> Report:
        """The study's appendix: this effect and all that follows from it, as one document.

        It has the data and model, the other methods, balance, `ovb()`, `stability()`,
        `sensitivity()`, the LOO residuals, the cautions and a paragraph on the method. A part that
        does not apply is left out, with the reason.

        Parameters
        ----------
        groups
            The groups of controls, as for `ovb`.
        benchmark
            As for `sensitivity`. By default the three groups that contribute most to the bias.
        alpha
            Intervals have the level 1 - `alpha`.
        title
            The document's title; by default it names the treatment and the outcome.

        Returns
        -------
        Report
            Let a notebook show it, or `save()` it as .html or .docx.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, seed=0)
        >>> effect = hdols("y ~ unpen(D) + x1:x200", df).effect(method="randomized")
        >>> list(effect.report({"first": "x1:x5"}).left_out)
        ['Sensitivity']
        """
        self._origin.require_estimate("report")
        context = self._context(callers_names())
        return effect_report(self, groups, context, benchmark, alpha, title)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """A plot of the p-value of every effect size, with the interval marked.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        interval = self.conf_int(alpha)
        levels = np.union1d(
            np.geomspace(min(0.005, alpha / 2), 0.2, 20), np.linspace(0.2, 0.999, 20)
        )
        lower, upper = np.array([self._distribution.interval(level) for level in levels]).T
        label = f"{cells.percent(1 - alpha)} interval ({self._method})"
        # An end of the interval at the level 1 - p is an effect with the p-value p.
        effects = np.append(lower, upper[::-1])
        pvalues = np.append(levels, levels[::-1])
        return plots.confidence_curve(effects, pvalues, interval, alpha, label, self._treatment, ax)

    def plot_balance(self, *, ax: Axes | None = None) -> Axes:
        """A Love plot of `balance`: how far the arms differ, before and after.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        table = self.balance
        table = table.iloc[np.argsort(-table["before"].abs().to_numpy(), kind="stable")]
        before, after = table.to_numpy().T
        return plots.balance(list(table.index), before, after, ax)
