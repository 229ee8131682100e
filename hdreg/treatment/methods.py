"""The estimators of a constant effect, each run on a fit and returned with its cautions.

See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from hdreg.caution import Caution, has_code
from hdreg.checks.adoption import staggered_cautions
from hdreg.checks.coefficients import coefficient_doubt, unidentified_cautions
from hdreg.checks.fit import (
    confounding_cautions,
    few_effective_rows,
    noise_cautions,
    option_cautions,
)
from hdreg.checks.gaps import FIT_THE_COMPLETE_ROWS, USE_THE_EFFECT, gap_cautions
from hdreg.checks.interacted import curve_cautions, interaction_cautions
from hdreg.checks.overlap import overlap_cautions
from hdreg.checks.predictability import PartialledTreatment, Predictability
from hdreg.checks.serial import serial_cautions
from hdreg.choices import EffectMethod, EffectsRow
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt
from hdreg.design.built_from import controls_built_from, functions_of
from hdreg.design.interactions import interactions_with
from hdreg.errors import HdregError, IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.report.column import covariance_rows
from hdreg.treatment.adaptive.blocks import block_cautions
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.adaptive.gap_biases import gap_biases
from hdreg.treatment.adaptive.kept_rows import KeptRows
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.cautions import (
    error_cautions,
    randomized_cautions,
    selection_cautions,
    varying_cautions,
    way_out_if_determined,
)
from hdreg.treatment.chance import Predictors, gain_with_chance
from hdreg.treatment.control_model import ControlModel, Determined, adjusted_cov_type
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.effect_sample import EffectSample
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.imbalance import imbalance_table
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection
from hdreg.treatment.setting import AT_ZERO, CONSTANT
from hdreg.treatment.ways_out import DoubtedEffect

METHODS: tuple[EffectMethod, ...] = get_args(EffectMethod)
CLUSTER_MEANS = "The treatment is constant within clusters, so each counts once, by its means."
_INDICATORS = "Indicators of the gaps are among the controls, which is valid in an experiment."
_ALLOWED_FOR = (
    "The interval allows for what the gaps hide, unless they depend on the outcome or on the "
    "missing values themselves."
)
# Rows go until the bias is down to each of these shares, and it is then estimated anew.
_STAGES_OF_BIAS = (0.5, 0.5, 0.0, None)
_USE_THE_CONSTANT = f"Only effect() without an estimand allows for that. {FIT_THE_COMPLETE_ROWS}"
NOTHING_ADJUSTED = "The controls do not lower the estimated variance, so nothing is adjusted."


class EffectMethods(EffectSample):
    """The constant effect of one treatment in one fit. The methods share the model without it."""

    estimand = CONSTANT

    def _variables(self, model: ControlModel) -> tuple[Floats, Floats]:
        """The unweighted treatment and outcome (n,), on the rows that the `model` keeps."""
        return model.on_rows(self._treatment), model.on_rows(self._outcome)

    def estimate(self, method: EffectsRow) -> EffectEstimate:
        """The estimate of one method or benchmark, with all its cautions and notes.

        To the method's own cautions it adds those for interactions, serial dependence, staggered
        adoption (except in an ATE or ATT), a dropped redundant column and the standard error. It
        raises an IdentificationError if the controls determine the treatment, or if the method
        refuses.
        """
        if method == "randomized" and (indicated := self.with_gap_indicators) is not self:
            effect = EffectMethods.estimate(indicated, method)
            return replace(effect, notes=(*effect.notes, _INDICATORS))
        try:
            effect = self._by(method)
        except Determined as error:
            names = self.sample.control_labels(error.positions)
            raise IdentificationError(
                "The other unpenalized terms and the controls "
                f"{listing(names) + ' ' if names else ''}"
                f"determine {self.name!r} exactly, so its effect cannot be told from theirs. "
                f"{self._way_out_if_determined()}"
            ) from None
        if method == "fit":
            dependence, notes = self.est.dependence, effect.notes
        else:
            dependence, notes = self.dependence, (*self.notes_on_rows, *effect.notes)
            notes += tuple(self._notes_on_blocks(method))
        options = self.est.options if method == "fit" else replace(self.est.options, ridge=0.0)
        interacted = self._interaction_cautions(method)
        is_constant = method == "fit" or self.estimand == CONSTANT
        way_out = self._way_out(method, effect.doubt) if effect.doubt else None
        on_the_error = list(
            error_cautions(effect.distribution, effect.doubt, dependence, self.name, way_out)
        )
        adjusts = method != "no controls"
        if adjusts and not has_code([*effect.cautions, *on_the_error], "no_noise"):
            on_the_error += noise_cautions(self.est)
        cautions = (
            *interacted,
            *self._serial_cautions,
            *overlap_cautions(self.est.sample, dependence, options),
            *(self._staggered_cautions if is_constant else ()),
            *effect.cautions,
            *self._gap_cautions(method),
            *unidentified_cautions(self.est.sample, [self._in_fit]),
            *on_the_error,
        )
        estimand = AT_ZERO if interacted else CONSTANT
        selected = self._in_the_fit(effect.selected)
        return replace(effect, selected=selected, estimand=estimand, cautions=cautions, notes=notes)

    def _by(self, method: EffectsRow) -> EffectEstimate:
        """The estimate of one method or benchmark, with just its own cautions and notes."""
        estimators = {
            "adaptive": self.adaptive,
            "selection": self.selection,
            "randomized": self.randomized,
            "fit": self.of_the_fit,
            "no controls": self.without_controls,
        }
        return estimators[method]()

    def _trial(self, method: EffectsRow, dependence: Dependence) -> EffectEstimate | None:
        """A method's estimate under this `dependence`, or None if the method refuses."""
        try:
            return self.under(dependence)._by(method)
        except (Determined, HdregError):
            return None

    def _doubted(self, method: EffectsRow) -> DoubtedEffect:
        """The search for a way out, if this method's error is in doubt."""
        is_average = self.estimand != CONSTANT
        return DoubtedEffect(
            self.est, self._in_fit, method, self.dependence, self._trial, is_average
        )

    def _way_out(self, method: EffectsRow, doubt: Doubt) -> str | None:
        """The advice on a `doubt` about a method's error, or None if nothing would serve."""
        return self._doubted(method).way_out(doubt)

    def estimate_or_refusal(self, method: EffectsRow) -> EffectEstimate:
        """The method's estimate; or if it refuses, NaN with the reason as a caution.

        That serves a table, whose other rows may still have an answer.
        """
        try:
            return self.estimate(method)
        except IdentificationError as refusal:
            cautions = (Caution("refused", str(refusal)),)
            unknown = StudentT(np.nan, np.nan, np.nan)
            return EffectEstimate(unknown, cautions=cautions, estimand=self.estimand)

    def estimate_within(self, rows: Positions | None, method: EffectsRow) -> EffectEstimate:
        """The estimate or refusal on at most these `rows` of the sample; None for all."""
        if rows is None:
            return self.estimate_or_refusal(method)
        return self.on_rows(rows).estimate_or_refusal(method).among(rows)

    def _gap_cautions(self, method: EffectsRow) -> Iterator[Caution]:
        """The caution for a method that takes filled gaps for data, where those could matter."""
        if method == "fit":
            yield from gap_cautions(self.est.sample, self.est.dependence, [self._in_fit])
        elif method == "selection" or (method == "adaptive" and self.estimand != CONSTANT):
            way_out = USE_THE_EFFECT if self.estimand == CONSTANT else _USE_THE_CONSTANT
            yield from gap_cautions(self.sample, self.dependence, [self.position], way_out)

    def _notes_on_blocks(self, method: EffectsRow) -> Iterator[str]:
        """The note that the blocks' penalties play no part, if they differ."""
        if method in METHODS and len({block.penalty for block in self.sample.W.blocks}) > 1:
            instead = "" if method == "selection" else " It frees a block where that stands out."
            yield f"The effect does not use the blocks' penalties.{instead}"

    def _way_out_if_nearly_determined(self) -> str:
        """The advice for a treatment that the controls nearly determine."""
        return way_out_if_determined(self._model, self._variables(self._model)[0])

    def _way_out_if_determined(self) -> str:
        """The advice for a treatment that the other terms determine, as its interactions may."""
        products = interactions_with(self.est.sample, self._in_fit).columns
        if self.estimand == CONSTANT and any(j >= self.est.sample.m for j in products):
            average = ", or for an average use estimand='att'" if self.is_binary else ""
            return f"Put its interactions in unpen(), where a factor loses a level{average}."
        return "Remove the controls that are made from the treatment."

    def _interaction_cautions(self, method: EffectsRow) -> list[Caution]:
        """The cautions for interactions and functions of the treatment that a method holds fixed.

        "randomized" and "no controls" use no penalized ones, so only free ones count there.
        """
        free_only = method in ("randomized", "no controls")
        sample, functions = self.est.sample, self._functions_of_treatment
        if free_only:
            functions = functions[functions < sample.m]
        return [
            *interaction_cautions(sample, self._in_fit, free_only),
            *curve_cautions(sample, self._in_fit, functions),
        ]

    @cached_property
    def _functions_of_treatment(self) -> Positions:
        """The fit's columns that are functions of the treatment. They cost a pass over W."""
        return functions_of(self.est.sample, self._in_fit)

    @cached_property
    def _serial_cautions(self) -> list[Caution]:
        """The caution, if the fit's residuals and the treatment both look serially dependent."""
        return list(serial_cautions(self.est, [self._in_fit]))

    @cached_property
    def _staggered_cautions(self) -> list[Caution]:
        """The caution, if units adopt the treatment at different dates beside two-way effects."""
        return list(staggered_cautions(self.est, self._in_fit))

    def _balance(self, model: ControlModel, row_weights: Floats) -> pd.DataFrame | None:
        """The table of the arms' balance under an estimate, or None unless the treatment is binary.

        The estimate's `row_weights` a (n,) may have any scale: they are scaled here to a'D = 1.
        """
        if not self.is_binary:
            return None
        treatment = model.on_rows(self._treatment)
        scaled = row_weights / (row_weights @ model.design.free.weigh(treatment))
        return imbalance_table(model, treatment == 1, scaled)

    def _varying_cautions(self, predictors: Predictors, estimate: float) -> list[Caution]:
        """The caution, if the effect varies with the chance of treatment at the 1% level.

        The test takes y less the constant effect's `estimate` times D. It is run only for a binary
        treatment outside interactions, as the coefficient of one in them is no average at all.
        """
        if not self.is_binary or self._interaction_cautions("fit"):
            return []
        treatment, outcome = self._variables(predictors.model)
        gain = gain_with_chance(predictors, treatment, outcome - estimate * treatment)
        return list(varying_cautions(gain))

    def adaptive(self) -> EffectEstimate:
        """The adaptive effect, with its own cautions.

        It frees the strong confounders, and averages over the other controls' coefficients as
        random draws. If gaps were filled, it leaves out the rows where those could confound.
        See docs/methods.md, "The adaptive effect".
        """
        if self.sample.W.filled is not None:
            return self.refilled()._allowing_for_gaps()
        model = AdaptiveModel(self._model, *self._variables(self._model))
        return self._adaptive_estimate(model, model.effect())

    def _allowing_for_gaps(self) -> EffectEstimate:
        """The adaptive effect without the rows whose gaps confound more than it can allow for.

        Further rows go if that is cheaper than the allowance for them.
        See docs/methods.md, "Gaps in the controls".
        """
        kept = KeptRows(self._model, self._variables(self._model)[0], len(self._outcome))
        methods, model, effect = self._with_small_bias(kept)
        error = effect.distribution.error
        unallowed = min(model.without_allowance().effect().distribution.error, error)
        fewer = kept.cheaper_than_allowing(error / unallowed) if unallowed else None
        if fewer is not None and (narrower := self._if_narrower(fewer, error)):
            return narrower
        estimate = methods._adaptive_estimate(model, effect)
        cautions = tuple(kept.cautions())
        return replace(
            estimate,
            cautions=(*cautions, *estimate.cautions),
            notes=estimate.notes if cautions else (*estimate.notes, _ALLOWED_FOR),
            rows=kept.rows,
            gap_variance=error**2 - unallowed**2,
        )

    def _with_small_bias(
        self, kept: KeptRows
    ) -> tuple[EffectMethods, AdaptiveModel, AdaptiveEffect]:
        """The sample, its model and its effect, once `kept` has lost the rows that bias it.

        First go those that lack a strong control. Others follow in stages.
        """
        methods = self.on_rows(kept.rows)
        search = AdaptiveModel(methods._model, *methods._variables(methods._model))
        freed = kept.having(search.choices)
        for down_to in _STAGES_OF_BIAS:
            methods = self.on_rows(kept.rows)
            remaining = methods._model
            treatment, outcome = methods._variables(remaining)
            is_complete = remaining.sample.W.filled is None  # then it is the effect without gaps
            model = AdaptiveModel(remaining, treatment, outcome, None if is_complete else freed)
            effect = model.effect()
            if down_to is None:
                break
            if not kept.limit_bias(gap_biases(remaining, treatment, model, effect), down_to):
                break
        return methods, model, effect

    def _if_narrower(self, rows: Positions, error: float) -> EffectEstimate | None:
        """The adaptive effect on these `rows`, if its error is sound and below this `error`."""
        try:
            estimate = self.on_rows(rows)._allowing_for_gaps()
        except (Determined, IdentificationError):
            return None
        if estimate.doubt or has_code(estimate.cautions, "filled_gaps"):
            return None
        return estimate.among(rows) if 0 < estimate.distribution.error < error else None

    def _adaptive_estimate(self, model: AdaptiveModel, effect: AdaptiveEffect) -> EffectEstimate:
        """The `effect` of an adaptive `model` of this sample, with its cautions."""
        predictors = Predictors(self._model, model.freed, "ridge")
        cautions = (
            *self._varying_cautions(predictors, effect.distribution.estimate),
            *adaptive_cautions(model, effect, self.name, self._way_out_if_nearly_determined),
            *block_cautions(model, effect),
        )
        return EffectEstimate(
            effect.distribution,
            model.doubt(effect),
            model.selected,
            cautions,
            notes=(CLUSTER_MEANS,) if model.averaged else (),
            posterior=True,
            balance=self._balance(self._model, effect.row_weights),
            noise_ratio=effect.noise_ratio,
            row_weights=self._model.on_every_row(effect.row_weights, len(self._outcome)),
            offers=model.offers,
        )

    def selection(self) -> EffectEstimate:
        """The effect by double selection, with its own cautions.

        That is least squares on the controls that a lasso picks for the treatment or the outcome.
        See docs/methods.md, "Double selection".
        """
        model = self._model
        selection = double_selection(model, *self._variables(model))
        cautions = (
            *self._varying_cautions(
                Predictors(model, selection.selected), selection.distribution.estimate
            ),
            *selection_cautions(selection, model, self._variables(model)[0], self.name),
        )
        balance = self._balance(model, selection.row_weights)
        return EffectEstimate(
            selection.distribution, selection.doubt, selection.selected, cautions, balance=balance
        )

    def randomized(self) -> EffectEstimate:
        """The effect of a randomized treatment, with its own cautions.

        The outcome is adjusted by predictions from the other rows or clusters, for which controls
        that are built from the treatment are left out. The error and the degrees of freedom are
        those of a difference in means of the adjusted residual.
        See docs/methods.md, "The randomized effect".
        """
        sample = self.sample
        notes = []
        model, used = self.randomized_model
        if len(used) < sample.W.q:
            names = listing(sample.control_labels(np.delete(np.arange(sample.W.q), used)), 3)
            notes.append(f"The controls {names} are made from the treatment, and are not used.")
        treatment, outcome = self._variables(model)
        adjustment = adjust(model, treatment, outcome)
        if not adjustment.adjusted:
            notes.append(NOTHING_ADJUSTED)
        residual = model.on_every_row(adjustment.residual / model.design.free.root, len(sample.y))
        of_residual = self._difference_in_means(residual)
        partialled = model.design.free.split(treatment)[0]
        cautions = (
            *self._varying_cautions(Predictors(model, np.zeros(0, dtype=int)), adjustment.estimate),
            *self._randomized_cautions(model),
        )
        return EffectEstimate(
            StudentT(
                adjustment.estimate, of_residual.distribution.error, of_residual.distribution.df
            ),
            of_residual.doubt,
            used[adjustment.selected],
            cautions,
            tuple(notes),
            balance=self._balance(model, adjustment.row_weights),
            noise_ratio=float(column_lengths(adjustment.residual) / column_lengths(partialled)),
            row_weights=model.on_every_row(adjustment.row_weights, len(sample.y)),
            offers=adjustment.offers,
        )

    @cached_property
    def randomized_model(self) -> tuple[ControlModel, Positions]:
        """The model without the controls that are made from the treatment, and the others' places.

        The randomized effect needs predictions that do not depend on the assignment.
        """
        sample = self.sample
        built = controls_built_from(self.est.sample, self._in_fit)
        used = np.flatnonzero(~np.isin(self._used_controls, built))
        if len(used) == sample.W.q:
            return self._model, used
        return self._model_of(sample.only(np.append(np.arange(sample.m), sample.m + used))), used

    def _randomized_cautions(self, model: ControlModel) -> tuple[Caution, ...]:
        """The caution, if the `model`'s controls predict the treatment at the 1% level."""
        assigned = PartialledTreatment.beside(model.design, model.on_rows(self._treatment))
        check = Predictability(assigned, model.dependence)
        return tuple(randomized_cautions(check.pvalue, self.name))

    def of_the_fit(self) -> EffectEstimate:
        """The fit's own coefficient, under its own covariance and with the fit's cautions on it."""
        est, treatments = self.est, [self._in_fit]
        cautions = (
            *confounding_cautions(est, treatments),
            *few_effective_rows(est, treatments),
            *option_cautions(est, treatments),
        )
        statistics = covariance_rows(est.cov_type, est.dependence)
        return replace(_coefficient(est, self._in_fit), cautions=cautions, statistics=statistics)

    def without_controls(self) -> EffectEstimate:
        """The benchmark that ignores the penalized controls: least squares on the free terms."""
        effect = self._difference_in_means(self._outcome)
        return replace(effect, statistics={"Penalized (q)": "0"})

    def _difference_in_means(self, response: Floats) -> EffectEstimate:
        """The treatment's coefficient when `response` (n,) is regressed on the free terms alone.

        For a binary treatment beside an intercept, that is the difference in means. Its error is
        HC2's, under clusters CR2's, and CR3's if the fit has a `time`.
        """
        dependence = self.dependence
        sample = replace(self.sample.only(np.arange(self.sample.m)), y=response)
        options = replace(self.est.options, cov_type=adjusted_cov_type(dependence), ridge=0.0)
        return _coefficient(Estimation.of(sample, dependence, options), self.position)


def _coefficient(est: Estimation, position: int) -> EffectEstimate:
    """The fit's coefficient at `position` as an effect, with its t reference and any doubt."""
    estimates = est.inference.estimates(np.array([position]))
    distribution = StudentT(estimates.value.item(), estimates.error.item(), estimates.df.item())
    return EffectEstimate(distribution, coefficient_doubt(est, position))
