"""The estimators of a constant effect, each run on a fit and returned with its own cautions.

See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.caution import Caution, has_code
from hdreg.checks.coefficients import coefficient_doubt
from hdreg.checks.fit import (
    confounding_cautions,
    few_effective_rows,
    option_cautions,
)
from hdreg.checks.predictability import PartialledTreatment, Predictability
from hdreg.choices import EffectsRow
from hdreg.design.built_from import controls_built_from
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.linalg.submodel import is_estimable
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.groups import is_constant_within
from hdreg.report import cells
from hdreg.report.column import covariance_rows
from hdreg.treatment.adaptive.blocks import block_cautions
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.adaptive.gap_biases import gap_biases
from hdreg.treatment.adaptive.kept_rows import KeptRows
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.average.other_arms import other_arms
from hdreg.treatment.cautions import (
    randomized_cautions,
    selection_cautions,
    varying_cautions,
)
from hdreg.treatment.chance import Predictors, gain_with_chance
from hdreg.treatment.checked import CheckedEffect
from hdreg.treatment.control_model import ControlModel, Determined, adjusted_cov_type
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.imbalance import imbalance_table
from hdreg.treatment.influence import Influence
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection
from hdreg.treatment.setting import CONSTANT

ROWS_EACH = 4  # for each control, from which least squares needs no shrinkage
ALWAYS_FEW = 20  # controls: users expect least squares, however wide its interval
_ON_EVERY_CONTROL = ("adaptive", "randomized")  # the methods that are then least squares
CLUSTER_MEANS = "The treatment is constant within clusters, so each counts once, by its means."
_ALLOWED_FOR = (
    "The interval allows for what the gaps hide, unless they depend on the outcome or on the "
    "missing values themselves."
)
# Rows go until the bias is down to each of these shares, and it is then estimated anew.
_STAGES_OF_BIAS = (0.5, 0.5, 0.0, None)
NOTHING_ADJUSTED = "The controls do not lower the estimated variance, so nothing is adjusted."


class EffectMethods(CheckedEffect):
    """The constant effect of one treatment in one fit. The methods share the model without it."""

    _own_columns: Collection[str] = ()  # the free ones that were made for it, and are no covariates

    def _by(self, method: EffectsRow) -> EffectEstimate:
        if method in _ON_EVERY_CONTROL and (estimate := self._by_least_squares(method)):
            return estimate
        estimators = {
            "adaptive": self.adaptive,
            "selection": self.selection,
            "randomized": self.randomized,
            "fit": self.of_the_fit,
            "no controls": self.without_controls,
        }
        return estimators[method]()

    def _by_least_squares(self, method: EffectsRow) -> EffectEstimate | None:
        """The treatment's coefficient beside all the controls, if it is one of several; or None.

        One regression then gives them all, whatever their reference level. It takes few controls
        that do not hide the noise, and for "adaptive" no filled gaps.
        See docs/methods.md, "Several effects".
        """
        if not (self.question.is_joint and self.estimand == CONSTANT and self._has_few_controls):
            return None
        if method == "adaptive" and self.sample.W.filled is not None:
            return None
        of_adaptive = self._model, np.arange(self.sample.W.q)
        model, used = self.randomized_model if method == "randomized" else of_adaptive
        sample = self.sample.only(np.append(np.arange(self.sample.m), self.sample.m + used))
        est = self._shared.regression(sample, self.dependence, self._options)
        names = est.sample.names
        position = list(names).index(sample.labels[self.position])
        est.inference.estimates(np.flatnonzero(names.isin(self._asked)))  # faster all at once
        if est.design.regime != "classical" and not is_estimable(est.design, position):
            if self.question.is_penalized and method == "randomized":
                raise Determined  # that method would leave out the controls
            return None
        estimate = _coefficient(est, position)
        if len(used) and not estimate.shows_noise and self.without_controls().shows_noise:
            return None
        influence = Influence.of_coefficient(est, position)
        if self.question.has_other_outcomes:  # each has its own, which need not be kept
            influence = replace(influence, regression=None)
        noise_ratio = column_lengths(est.fit.null) * column_lengths(influence.row_weights)
        predictors = Predictors(model, np.zeros(0, dtype=int), "least squares")
        cautions = self._varying_cautions(predictors, estimate.distribution.estimate)
        if method == "randomized":
            cautions += self._randomized_cautions(model)
        return replace(
            estimate,
            cautions=tuple(cautions),
            notes=tuple(self._unused_notes(used)),
            uses_every_control=True,
            balance=self._balance(model, model.on_rows(influence.row_weights)),
            noise_ratio=float(noise_ratio),
            row_weights=influence.row_weights,
            influence=influence,
        )

    @property
    def _asked(self) -> list[str]:
        """The names of the sample's columns whose effects the call asks for."""
        return self.est.sample.label(self.question.treatments.tolist())

    @property
    def _has_few_controls(self) -> bool:
        """Whether the free terms leave four rows for each independent control.

        Beyond twenty controls, a treatment that is constant within clusters needs four of those.
        """
        count = min(self.est.design.rank, self.sample.W.q)
        if len(self._outcome) <= ROWS_EACH * count:
            return False
        model = self._model
        units = len(model.rows) - model.free.rank
        treatment, clusters = self._variables(model)[0], model.clusters
        if count > ALWAYS_FEW and clusters is not None and is_constant_within(treatment, clusters):
            units = model.independent_units
        return units > ROWS_EACH * count

    @property
    def _options(self) -> Options:
        """The options of a least-squares fit: HC2, under clusters CR2, and with a time CR3."""
        cov_type = adjusted_cov_type(self.dependence)
        return replace(self.est.options, standardize=True, cov_type=cov_type, ridge=0.0)

    def _arms(self, model: ControlModel) -> tuple[Mask, Mask]:
        """The masks of the `model`'s rows that a binary treatment compares: treated, untreated."""
        treated = model.on_rows(self._treatment) == 1
        return treated, ~treated

    def _influence(
        self, model: ControlModel, found: Distribution, row_weights: Floats, scores: Floats
    ) -> Influence:
        """The influence of an estimate on the `model`'s rows, whose row weights have any scale."""
        rows = model.sample.rows.kept
        return Influence(self.name, found.error, rows, self._unbiased(model, row_weights), scores)

    def _unbiased(self, model: ControlModel, row_weights: Floats) -> Floats:
        """The `row_weights` a (n,) of an estimate on the `model`'s rows, scaled to a'D = 1."""
        return row_weights / (row_weights @ model.free.weigh(model.on_rows(self._treatment)))

    def _balance(self, model: ControlModel, row_weights: Floats) -> pd.DataFrame | None:
        """The table of the arms' balance under an estimate's `row_weights` (n,), if it has arms."""
        if not self.is_binary:
            return None
        row_weights = self._unbiased(model, row_weights)
        treated, untreated = self._arms(model)
        fitted, others = self.est.sample, self._arms_beside
        in_other_arm = fitted.on_rows_of(model.sample, fitted.columns(others)).any(axis=1)
        if (untreated & ~in_other_arm).any():  # or else the factor has no reference level
            untreated = untreated & ~in_other_arm
        hidden = [*self._own_columns, *fitted.label(others)]
        return imbalance_table(model, treated, untreated, row_weights, hidden)

    @cached_property
    def _arms_beside(self) -> Positions:
        """The positions in the fit of any other arms' dummies, whose rows are not the untreated."""
        try:
            return other_arms(self.question)
        except IdentificationError:  # the treatment's term is not a dummy for each arm
            return np.zeros(0, dtype=np.intp)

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
        influence = self._influence(
            self._model, effect.distribution, effect.row_weights, effect.scores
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
            influence=replace(influence, shift=effect.shift),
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
        row_weights = selection.row_weights
        scores = row_weights * selection.residual
        return EffectEstimate(
            selection.distribution,
            selection.doubt,
            selection.selected,
            cautions,
            balance=self._balance(model, row_weights),
            influence=self._influence(model, selection.distribution, row_weights, scores),
        )

    def randomized(self) -> EffectEstimate:
        """The effect of a randomized treatment, with its own cautions.

        The outcome is adjusted by predictions from the other rows or clusters, for which controls
        that are built from the treatment are left out. The error and the degrees of freedom are
        those of a difference in means of the adjusted residual.
        See docs/methods.md, "The randomized effect".
        """
        sample = self.sample
        model, used = self.randomized_model
        notes = list(self._unused_notes(used))
        treatment, outcome = self._variables(model)
        adjustment = adjust(model, treatment, outcome)
        if not adjustment.adjusted:
            notes.append(NOTHING_ADJUSTED)
        residual = model.on_every_row(adjustment.residual / model.design.free.root, len(sample.y))
        of_residual = self._difference_in_means(residual)
        partialled = model.design.free.split(treatment)[0]
        scores = self._unbiased(model, partialled) * adjustment.residual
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
            influence=self._influence(
                model, of_residual.distribution, adjustment.row_weights, scores
            ),
        )

    def _unused_notes(self, used: Positions) -> Iterator[str]:
        """The note on the controls that are made from the treatment: all but the `used` ones."""
        unused = np.delete(np.arange(self.sample.W.q), used)
        if len(unused):
            names = listing(self.sample.control_labels(unused), 3)
            yield f"The controls {names} are made from the treatment, and are not used."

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
        return replace(effect, statistics={"Penalized (q)": cells.count(0)})

    def _difference_in_means(self, response: Floats) -> EffectEstimate:
        """The treatment's coefficient when `response` (n,) is regressed on the free terms alone.

        For a binary treatment beside an intercept, that is the difference in means. Its error is
        HC2's, under clusters CR2's, and CR3's if the fit has a `time`.
        """
        sample = replace(self.sample.only(np.arange(self.sample.m)), y=response)
        return _coefficient(Estimation.of(sample, self.dependence, self._options), self.position)


def _coefficient(est: Estimation, position: int) -> EffectEstimate:
    """The fit's coefficient at `position` as an effect, with its t reference and any doubt."""
    estimates = est.inference.estimates(np.array([position]))
    distribution = StudentT(estimates.value.item(), estimates.error.item(), estimates.df.item())
    return EffectEstimate(distribution, coefficient_doubt(est, position))
