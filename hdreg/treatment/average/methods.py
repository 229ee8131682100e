"""The estimators of the ATE and the ATT, each run on a fit and returned with its cautions.

See docs/methods.md, "Average effects".
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from hdreg.caution import Caution, has_code
from hdreg.choices import EffectsRow
from hdreg.covariance.trust import Doubt
from hdreg.design.interactions import interactions_with, partners_only_in_products
from hdreg.design.sample import Sample
from hdreg.errors import DataError, HdregError, IdentificationError, listing
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.report import cells
from hdreg.treatment.adaptive.blocks import block_cautions
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.average.adaptive import adaptive_average
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.cautions import Overlap, require_estimable, target_cautions
from hdreg.treatment.average.least_squares import AverageEffect, by_arm, inflation, least_squares
from hdreg.treatment.average.other_arms import other_arms, possible_arm_cautions
from hdreg.treatment.average.target import Target
from hdreg.treatment.cautions import selection_cautions
from hdreg.treatment.chance import Predictors, without_the_arm
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.influence import Influence
from hdreg.treatment.lasso import plug_in_lasso
from hdreg.treatment.methods import (
    ALWAYS_FEW,
    CLUSTER_MEANS,
    NOTHING_ADJUSTED,
    ROWS_EACH,
    EffectMethods,
)
from hdreg.treatment.question import Question
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection
from hdreg.treatment.setting import AVERAGES
from hdreg.treatment.shared_work import SharedWork
from hdreg.treatment.subgroups.cautions import MERGE_IT
from hdreg.treatment.subgroups.methods import SubgroupMethods
from hdreg.treatment.treated import TreatedSample, without_variation

_NONE = np.zeros(0, dtype=int)
_NEEDS_A_REFERENCE = " Give the model an intercept, and make the untreated the reference level."


class AverageMethods(EffectMethods):
    """The ATE or the ATT of one binary treatment in one fit, by each method.

    The estimators let every term interact with the treatment, so the formula's own interactions
    with it are left out. A variable that stands only in those is refused. Any third arm's rows are
    left out of an ATT, and only averaged over in an ATE. A subgroup is estimated on its own rows.
    """

    _is_trial = False  # whether it only tries out some advice, and so needs none of its own

    def __init__(self, question: Question, shared: SharedWork | None = None) -> None:
        est, estimand = question.est, question.estimand
        assert estimand is not None
        self.estimand = AVERAGES[estimand]
        self._other_arms = other_arms(question)  # their dummies' positions in the fit
        super().__init__(question, shared)
        if not self.is_binary:
            raise DataError(
                f"estimand={estimand!r} needs a treatment of 0 and 1, and {self.name!r} has the "
                f"values {listing(np.unique(self._treatment), 4)}. Recode it, or leave out "
                "estimand."
            )
        if lost := partners_only_in_products(est.sample, self._in_fit):
            raise IdentificationError(
                f"{listing(lost)} enters the model only times {self.name!r}. An estimand makes its "
                "own interactions with every term, so add that as a term of its own."
            )
        arms = [self._in_fit, *self._other_arms.tolist()]
        products = sorted({j for arm in arms for j in interactions_with(est.sample, arm).columns})
        self._unused = est.sample.label(products)
        self.leave_out(np.union1d(products, self._other_arms).astype(np.intp))

    def _treated_sample(self) -> TreatedSample:
        treated, subgroups, where = super()._treated_sample(), self.question.subgroups, ""
        if subgroups:
            where = f" where {subgroups.in_words(self.question.level)}"
            rows = np.flatnonzero(self.is_in_subgroup(treated.sample))
            if len(np.unique(treated.treatment[rows])) < 2:
                raise without_variation(self.name, treated.treatment[rows], where)
            treated = treated.on_rows(rows, "outside the subgroup")
        if len(self._other_arms):
            in_other_arm = np.any(self._in_other_arms(treated.sample), axis=0)
            if treated.treatment[~in_other_arm].all():
                raise IdentificationError(
                    f"Every row{where} is in some arm, so {self.name!r} has no untreated rows to "
                    f"be compared with.{'' if where else _NEEDS_A_REFERENCE}"
                )
            if self.estimand == "ATT" and in_other_arm.any():
                treated = self._without_other_arms(treated)
        if subgroups:
            treated.require_variation(where)
        return treated

    def _in_other_arms(self, sample: Sample) -> list[Mask]:
        """A mask of each other arm's rows in this `sample`."""
        dummies = self.est.sample.on_rows_of(sample, self.est.sample.columns(self._other_arms))
        return list(dummies.T == 1)

    def _without_other_arms(self, treated: TreatedSample) -> TreatedSample:
        """The sample on just the treated and the untreated rows."""
        rows = np.flatnonzero(~np.any(self._in_other_arms(treated.sample), axis=0))
        names = listing(self.est.sample.label(self._other_arms), 3)
        return treated.on_rows(rows, f"in another arm ({names})")

    def _arms(self, model: ControlModel) -> tuple[Mask, Mask]:
        return self._target.treated, self._target.untreated

    def estimate(self, method: EffectsRow) -> EffectEstimate:
        """The average effect by one method, with the cautions on its target ahead of the others.

        The benchmark "fit" is no such average, and is returned as for a constant effect.
        """
        effect = super().estimate(method)
        if method == "fit":
            return effect
        on_target = target_cautions(self._target, self._treatment, lambda: self._test(method))
        unused = (
            f"The estimand has interactions of its own, in place of {listing(self._unused, 3)}."
        )
        return replace(
            effect,
            estimand=self.estimand,
            cautions=(*self._possible_arms, *on_target, *effect.cautions),
            notes=(*effect.notes, unused) if self._unused else effect.notes,
        )

    def _test(self, method: EffectsRow) -> str | None:
        """The advice to use a test by resampling, if one serves."""
        if self.question.subgroups:
            return MERGE_IT
        if self.question.is_penalized:
            return None
        return self._doubted(method).by_test(None)

    def _way_out(self, method: EffectsRow, doubt: Doubt) -> str | None:
        """The advice on a doubt. An average with no error may still have a constant effect's."""
        if method != "fit" and doubt.hides_noise and self._constant_serves(method):
            return (
                "An average needs several of each arm in every group. Leave out estimand for the "
                "constant effect, which has an error, or use coarser groups."
            )
        return super()._way_out(method, doubt)

    def _constant_serves(self, method: EffectsRow) -> bool:
        """Whether the constant effect has an error, and no caution that it varies."""
        methods = SubgroupMethods if self.question.subgroups else EffectMethods
        try:
            constant = methods(replace(self.question, estimand=None))
            constant.leave_out(np.setdiff1d(self.left_out, self._other_arms))
            estimate = constant._by(method)
        except (Determined, HdregError):
            return False
        return estimate.shows_noise and not has_code(estimate.cautions, "effect_varies")

    @cached_property
    def _possible_arms(self) -> list[Caution]:
        """The caution, if some other dummy may be an arm too."""
        return list(possible_arm_cautions(self.est.sample, self._in_fit, self._other_arms))

    def _interaction_cautions(self, method: EffectsRow) -> list[Caution]:
        """The caution for a treatment in interactions, only for "fit", which alone keeps them."""
        if method == "fit":
            return super()._interaction_cautions(method)
        return []

    @cached_property
    def _target(self) -> Target:
        """The rows that are averaged; it raises if the arms cannot support an average effect."""
        treated = self._model.on_rows(self._treatment) == 1
        others = tuple(arm for arm in self._in_other_arms(self._model.sample) if arm.any())
        target = Target(self._model, treated, self.estimand, others)
        require_estimable(target, self.name)
        return target

    @property
    def _y(self) -> Floats:
        """The unweighted outcome (n,), on the rows of the model without the treatment."""
        return self._model.on_rows(self._outcome)

    @cached_property
    def _on_every_control(self) -> tuple[AverageEffect | None, Overlap]:
        """The average effect by least squares on all the controls in each arm, and their overlap.

        The effect is None if a needed arm has under four rows for each independent control, beyond
        one for each free term but the intercept, or if `by_arm` declines. It is also None if over
        twenty controls inflate the error more than twofold. The overlap's inflation is then left at
        1. Without controls the effect is the unadjusted one.
        See docs/methods.md, "Arm by arm".
        """
        target = self._target
        rank = self._model.design.rank
        if not rank:
            return self._unadjusted, _overlap(target, target.free_arms, self._unadjusted)
        if target.free_arms.spare_rows + 1 < ROWS_EACH * rank:
            return None, Overlap(target)
        arms = target.arms(target.covariates, penalized=True)
        if average := by_arm(target, arms, self._y):
            overlap = _overlap(target, arms, average)
            # A rich basis, such as a high polynomial, can run wild on a few rows beyond an arm.
            if rank <= ALWAYS_FEW or not overlap.is_inflated:
                return average, overlap
        return None, Overlap(target, target.unmatched(arms))

    def _estimate(self, average: AverageEffect, selected: Positions = _NONE) -> EffectEstimate:
        """The `average` as an estimate to report, with its balance but as yet without cautions."""
        balance = self._balance(self._model, average.row_weights)
        error, rows = average.distribution.error, self._model.sample.rows.kept
        scores = self._target.shared_scores(average.scores)
        influence = Influence(self.name, error, rows, average.row_weights, scores, average.shift)
        return EffectEstimate(
            average.distribution, average.doubt, selected, balance=balance, influence=influence
        )

    def _with_overlap(
        self, estimate: EffectEstimate, method: EffectsRow, overlap: Overlap
    ) -> EffectEstimate:
        """The `estimate` with the cautions on its `overlap` first, and the rows that they mean."""
        if not overlap.is_poor:
            return estimate
        extrapolated = self._model.rows[overlap.extrapolated]
        att_serves = dropping_serves = False
        if not self._is_trial:
            att_serves = self.estimand == "ATE" and self._overlaps(method, "ATT", None)
            others = np.delete(np.arange(len(self._outcome)), extrapolated)
            leaves_both = len(extrapolated) > 0 and len(np.unique(self._treatment[others])) == 2
            dropping_serves = leaves_both and self._overlaps(method, self.estimand, others)
        cautions = (*overlap.cautions(att_serves, dropping_serves), *estimate.cautions)
        return replace(estimate, cautions=cautions, extrapolated=extrapolated)

    def _overlaps(self, method: EffectsRow, estimand: str, rows: Positions | None) -> bool:
        """Whether a method has this `estimand` on these `rows`, with no caution on its overlap."""
        try:
            trial = self._copy().on_rows(rows)
            if estimand == "ATT" and self._target.other_arms:
                trial = trial._on(trial._without_other_arms(trial._treated))
            trial.estimand, trial._is_trial = estimand, True
            cautions = trial._by(method).cautions
        except (Determined, HdregError):
            return False
        return not (has_code(cautions, "poor_overlap") or has_code(cautions, "unmatched_level"))

    def _with_tails(self, overlap: Overlap, predictors: Predictors) -> Overlap:
        """The signs in `overlap`, and that from the chance of treatment.

        The `predictors` give that chance, and so the target's share in the tails where an
        arm is all but absent. Only matched rows are ranked.
        See docs/methods.md, "The chance of treatment".
        """
        target = self._target
        of_treated = self._chance(predictors, target.treated)
        of_untreated = -of_treated
        if target.other_arms:
            of_untreated = self._chance(predictors, target.untreated)
        rows = target.matched
        lacks_treated, lacks_untreated = np.zeros((2, len(rows)), dtype=bool)
        lacks_treated[rows] = without_the_arm(of_treated[rows], target.treated[rows])
        lacks_untreated[rows] = without_the_arm(of_untreated[rows], target.untreated[rows])
        alone = (lacks_treated & ~target.treated) | (lacks_untreated & ~target.untreated)
        in_tails = lacks_treated | lacks_untreated
        return replace(overlap, in_tails=in_tails, beyond=float(target.shares @ alone))

    def _chance(self, predictors: Predictors, arm: Mask) -> Floats:
        """Each row's chance (n,) of being in this `arm`, less two or more absorbed factors."""
        chance = predictors.chance(1.0 * arm)
        free = self._target.covariates.free
        if free.effects and len(free.effects.factors) > 1:
            # To carry crossed effects into treated cells is the design, as in a panel.
            return free.effects.remove(free.weigh(chance)) / free.root
        return chance

    def adaptive(self) -> EffectEstimate:
        """The adaptive average effect, with its own cautions.

        It is least squares on all the controls in each arm, if `_on_every_control` gives that.
        Otherwise the interactions are shrunk. See docs/methods.md, "The adaptive average".
        """
        by_least_squares, overlap = self._on_every_control
        if by_least_squares:
            overlap = self._with_tails(overlap, Predictors(self._model, _NONE, "least squares"))
            estimate = replace(self._estimate(by_least_squares), uses_every_control=True)
            return self._with_overlap(estimate, "adaptive", overlap)
        shrunk = adaptive_average(self._target, self._y)
        model, constant = shrunk.model, shrunk.constant
        estimate = replace(
            self._estimate(shrunk.average, model.selected),
            cautions=(
                *adaptive_cautions(model, constant, self.name, self._way_out_if_nearly_determined),
                *block_cautions(model, constant),
            ),
            notes=(CLUSTER_MEANS,) if model.averaged else (),
            posterior=True,
            offers=model.offers,
        )
        overlap = self._with_tails(overlap, Predictors(self._model, model.freed, "ridge"))
        return self._with_overlap(estimate, "adaptive", overlap)

    def selection(self) -> EffectEstimate:
        """The average effect by least squares on the controls that lassos pick, with its cautions.

        They are those of double selection, and those that predict its residual times the centred
        treatment. A control that modifies the effect shows in that product, even if it cancels over
        the two arms. See docs/methods.md, "Arm by arm".
        """
        target = self._target
        two = target.two_arms(target.covariates)
        model, treatment = two.model, 1.0 * two.treated
        constant = double_selection(model, treatment, two.on_own(self._y))
        centred = treatment - np.average(treatment, weights=model.sample.weights)
        gains = centred * constant.residual / model.design.free.root
        modifiers = plug_in_lasso(model.controls, gains, model.lasso_clusters).selected
        selected = np.union1d(constant.selected, modifiers)

        arms = target.arms(target.covariates.beside(self._model.sample.W.select(selected).dense()))
        average = least_squares(target, arms, self._y)
        chosen = replace(constant, selected=selected)
        cautions = tuple(selection_cautions(chosen, model, treatment, self.name))
        estimate = replace(self._estimate(average, selected), cautions=cautions)
        predictors = Predictors(self._model, selected)
        overlap = self._with_tails(_overlap(target, arms, average), predictors)
        return self._with_overlap(estimate, "selection", overlap)

    def randomized(self) -> EffectEstimate:
        """The average effect of a randomized treatment, with its own cautions.

        It is least squares on all the controls in each arm, if `_on_every_control` gives that.
        Otherwise it is the estimate of `adjust`, which applies the row weights of the unadjusted
        average to the errors of predictions from the other rows or clusters. The error is that of
        the unadjusted average of the residual.
        See docs/methods.md, "Arm by arm".
        """
        model, target = self._model, self._target
        cautions = self._randomized_cautions(model)
        by_least_squares, overlap = self._on_every_control
        if by_least_squares:
            estimate = self._estimate(by_least_squares)
            estimate = replace(estimate, cautions=cautions, uses_every_control=True)
            return self._with_overlap(estimate, "randomized", overlap)

        two = target.two_arms(target.covariates)
        contrast = two.on_own(self._unadjusted.row_weights)
        adjustment = adjust(two.model, 1.0 * two.treated, two.on_own(self._y), contrast)
        residual = two.on_whole(adjustment.residual / two.model.free.root)
        of_residual = least_squares(target, target.free_arms, residual)
        spread = of_residual.distribution
        distribution = StudentT(adjustment.estimate, spread.error, spread.df)
        row_weights = two.on_whole(adjustment.row_weights)
        average = replace(of_residual, distribution=distribution, row_weights=row_weights)
        notes = () if adjustment.adjusted else (NOTHING_ADJUSTED,)
        estimate = self._estimate(average, adjustment.selected)
        return replace(estimate, cautions=cautions, notes=notes, offers=adjustment.offers)

    @cached_property
    def _unadjusted(self) -> AverageEffect:
        """The average effect by least squares on the free terms alone."""
        return least_squares(self._target, self._target.free_arms, self._y)

    def without_controls(self) -> EffectEstimate:
        return replace(
            self._estimate(self._unadjusted), statistics={"Penalized (q)": cells.count(0)}
        )


def _overlap(target: Target, arms: Arms, average: AverageEffect) -> Overlap:
    """The two signs of poor overlap that the `arms`' regressions for this `average` show.

    They are the target's rows that the arms cannot predict, and the inflation of the error.
    """
    return Overlap(target, target.unmatched(arms), inflation(target, arms, average))
