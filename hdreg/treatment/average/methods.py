"""Run each estimator of the ATE or the ATT on a fit, and gather its cautions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from hdreg.caution import Caution
from hdreg.choices import (
    EffectsRow,
)
from hdreg.design.built_from import interactions_with, variables_only_in
from hdreg.errors import DataError, IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.treatment.adaptive.blocks import block_cautions
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.average.adaptive import adaptive_average
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.cautions import Overlap, require_estimable, target_cautions
from hdreg.treatment.average.least_squares import AverageEffect, by_arm, inflation, least_squares
from hdreg.treatment.average.target import Target
from hdreg.treatment.cautions import selection_cautions
from hdreg.treatment.chance import Predictors, share_beyond_overlap
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.lasso import plug_in_lasso
from hdreg.treatment.methods import (
    CLUSTER_MEANS,
    NOTHING_ADJUSTED,
    EffectEstimate,
    EffectMethods,
)
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection
from hdreg.treatment.setting import AVERAGES

_ROWS_EACH = 4  # of an arm, for each control, from which least squares needs no shrinkage
_ALWAYS_FEW = 20  # controls: users expect regression adjustment, however wide its interval
_NONE = np.zeros(0, dtype=int)


class AverageMethods(EffectMethods):
    """Every term interacts, so the formula's own interactions with the treatment are left out."""

    def __init__(self, est: Estimation, treatment: object, estimand: str) -> None:
        super().__init__(est, treatment)
        self.estimand = AVERAGES[estimand]
        if not self.is_binary:
            raise DataError(
                f"estimand={estimand!r} needs a treatment of 0 and 1, and {self.name!r} has the "
                f"values {listing(np.unique(self._treatment), 4)}. Recode it, or leave out "
                "estimand."
            )
        products = interactions_with(est.sample, self._in_fit).columns
        if lost := variables_only_in(est.sample, products):
            raise IdentificationError(
                f"{listing(lost)} enters the model only times {self.name!r}. An estimand makes its "
                "own interactions with every term, so add that as a term of its own."
            )
        self._unused = est.sample.label(products)
        sample = self._sample
        used = np.arange(len(sample.labels))
        if self._unused:
            used = np.flatnonzero(~sample.names.isin(self._unused))
            self._sample = sample.only(used)
            self._position = int(np.searchsorted(used, self._position))
        self._used_controls = used[used >= sample.m] - sample.m

    def estimate(self, method: EffectsRow) -> EffectEstimate:
        found = super().estimate(method)
        if method == "fit":
            return found
        on_target = target_cautions(self._target, self._treatment)
        unused = (
            f"The estimand has interactions of its own, in place of {listing(self._unused, 3)}."
        )
        return replace(
            found,
            estimand=self.estimand,
            selected=self._used_controls[found.selected],
            cautions=(*on_target, *found.cautions),
            notes=(*found.notes, unused) if self._unused else found.notes,
        )

    def _interaction_cautions(self, method: EffectsRow) -> list[Caution]:
        return super()._interaction_cautions(method) if method == "fit" else []

    @cached_property
    def _target(self) -> Target:
        treated = self._model.on_rows(self._treatment) == 1
        target = Target(self._model, treated, self.estimand)
        require_estimable(target, self.name)
        return target

    @property
    def _y(self) -> Array:
        return self._model.on_rows(self._outcome)

    @cached_property
    def _on_every_control(self) -> tuple[AverageEffect | None, Overlap]:
        """Least squares if the arms can afford it, and what that shows of their overlap."""
        target = self._target
        rank = self._model.design.rank
        if not rank:
            return self._unadjusted, _overlap(target, target.free_arms, self._unadjusted)
        if target.free_arms.spare_rows + 1 < _ROWS_EACH * rank:
            return None, Overlap()
        arms = target.arms(target.covariates, penalized=True)
        if average := by_arm(target, arms, self._y):
            overlap = _overlap(target, arms, average)
            # A rich basis, such as a high polynomial, can run wild on a few rows beyond an arm.
            if rank <= _ALWAYS_FEW or not overlap.is_inflated:
                return average, overlap
        return None, Overlap(unmatched=target.unmatched(arms))

    def _estimate(self, average: AverageEffect, selected: Array = _NONE) -> EffectEstimate:
        balance = self._balance(self._model, average.row_weights)
        return EffectEstimate(average.distribution, average.doubt, selected, balance=balance)

    def _overlap_cautions(self, predictors: Predictors, overlap: Overlap) -> tuple[Caution, ...]:
        target = self._target
        chance = predictors.chance(1.0 * target.treated)
        free = target.covariates.free
        if free.effects and len(free.effects.factors) > 1:
            # To carry crossed effects into treated cells is the design, as in a panel.
            chance = free.effects.remove(free.weigh(chance)) / free.root
        rows = target.matched
        beyond = share_beyond_overlap(chance[rows], target.treated[rows], target.shares[rows])
        return tuple(replace(overlap, beyond=beyond).cautions(self.estimand))

    def adaptive(self) -> EffectEstimate:
        exact, overlap = self._on_every_control
        if exact:
            found = self._overlap_cautions(Predictors(self._model, _NONE, "least squares"), overlap)
            return replace(self._estimate(exact), cautions=found, uses_every_control=True)
        shrunk = adaptive_average(self._target, self._y)
        model = shrunk.model
        return replace(
            self._estimate(shrunk.average, model.selected),
            cautions=(
                *self._overlap_cautions(Predictors(self._model, model.freed, "ridge"), overlap),
                *adaptive_cautions(model, shrunk.constant, self.name),
                *block_cautions(model, shrunk.constant),
            ),
            notes=(CLUSTER_MEANS,) if model.averaged else (),
            posterior=True,
        )

    def selection(self) -> EffectEstimate:
        """A control that matters in one arm alone shows in the product of y with the treatment."""
        model, target = self._model, self._target
        treatment = 1.0 * target.treated
        constant = double_selection(model, treatment, self._y)
        centred = treatment - np.average(treatment, weights=model.sample.weights)
        gains = centred * constant.residual / model.design.free.root
        modifiers = plug_in_lasso(model.controls, gains, model.lasso_clusters).selected
        selected = np.union1d(constant.selected, modifiers)

        arms = target.arms(target.covariates.beside(model.sample.W.select(selected).dense()))
        average = least_squares(target, arms, self._y)
        found = (
            *self._overlap_cautions(Predictors(model, selected), _overlap(target, arms, average)),
            *selection_cautions(replace(constant, selected=selected), model.design.n, self.name),
        )
        return replace(self._estimate(average, selected), cautions=found)

    def randomized(self) -> EffectEstimate:
        model, target = self._model, self._target
        treatment = 1.0 * target.treated
        found = self._randomized_cautions(model)
        exact, overlap = self._on_every_control
        if exact:
            found = (*overlap.cautions(self.estimand), *found)
            return replace(self._estimate(exact), cautions=found, uses_every_control=True)

        adjustment = adjust(model, treatment, self._y, self._unadjusted.row_weights)
        residual = adjustment.residual / model.design.free.root
        of_residual = least_squares(target, target.free_arms, residual)
        spread = of_residual.distribution
        distribution = StudentT(adjustment.estimate, spread.error, spread.df)
        average = AverageEffect(distribution, adjustment.row_weights, of_residual.doubt)
        notes = () if adjustment.adjusted else (NOTHING_ADJUSTED,)
        return replace(self._estimate(average, adjustment.selected), cautions=found, notes=notes)

    @cached_property
    def _unadjusted(self) -> AverageEffect:
        return least_squares(self._target, self._target.free_arms, self._y)

    def without_controls(self) -> EffectEstimate:
        return replace(self._estimate(self._unadjusted), statistics={"Penalized (q)": "0"})


def _overlap(target: Target, arms: Arms, average: AverageEffect) -> Overlap:
    return Overlap(unmatched=target.unmatched(arms), inflation=inflation(target, arms, average))
