"""The estimators of a constant effect in one subgroup.

The treatment D has a column D_g for each subgroup g. Least squares, double selection and the
randomized effect take one of those with the others free. The adaptive effect would then miss the
confounding that the subgroups share, so it estimates their mean effect and their contrasts.
See docs/methods.md, "Subgroups".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hdreg.caution import Caution
from hdreg.choices import EffectsRow
from hdreg.design.built_from import factor_columns
from hdreg.design.interactions import interactions_with
from hdreg.design.sample import Sample
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_squares
from hdreg.numerics.rounding import TIED
from hdreg.treatment.chance import Predictors
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.influence import (
    Combination,
    Influence,
    joint_covariance,
    row_weights_on,
    rows_of,
)
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question
from hdreg.treatment.subgroups.cautions import size_cautions
from hdreg.treatment.subgroups.interacted import Interacted
from hdreg.treatment.treated import TreatedSample, with_free, without_variation

POOLED = "The subgroups have their own levels and effects, and share all other coefficients."


class SubgroupMethods(EffectMethods):
    """The constant effect of one treatment in one subgroup, by each method."""

    _is_in_turn = False  # whether its model has the other subgroups' columns

    def _treated_sample(self) -> TreatedSample:
        question, subgroups = self.question, self.question.subgroups
        assert subgroups is not None
        plain = super()._treated_sample
        inputs = (self.est, subgroups, question.name)
        interacted = self._shared.once("sample", inputs, lambda: Interacted.of(question, plain()))
        self._columns, self._own_columns = interacted.columns, interacted.added
        self.left_out = interacted.replaced
        self._used_controls = np.setdiff1d(self._used_controls, self.left_out - self.est.sample.m)
        sample = interacted.treated.sample
        if question.level not in self._columns:
            treatment = self.est.sample.columns(np.array([question.position]))[:, 0]
            own = self.est.sample.on_rows_of(sample, treatment)[self.is_in_subgroup(sample)]
            raise without_variation(self.name, own, f" where {subgroups.in_words(question.level)}")
        position = list(sample.labels).index(self._columns[question.level])
        return replace(interacted.treated, position=position)

    def _model_of(self, sample: Sample) -> ControlModel:
        """The model without any subgroup's treatment, which they all share; unless in turn."""
        if self._is_in_turn:
            return super()._model_of(sample)

        def shared() -> ControlModel:
            positions = self._positions
            treatment = sample.columns(positions).sum(axis=1)
            return ControlModel.without(
                sample, positions, self.dependence, treatment, True, self._shared
            )

        return self._shared.once(f"model of {sample.W.q}", (self.sample, self.dependence), shared)

    def _in_turn(self) -> SubgroupMethods:
        """A copy that takes this subgroup's column as the treatment, and holds the others fixed."""
        other = self._copy()
        other._is_in_turn = True
        return other

    def selection(self) -> EffectEstimate:
        return EffectMethods.selection(self._in_turn())

    def randomized(self) -> EffectEstimate:
        return EffectMethods.randomized(self._in_turn())

    @property
    def _asked(self) -> list[str]:
        return list(self._columns.values())

    @property
    def _positions(self) -> Positions:
        """The positions in the sample of the treatment's columns, for the K known effects."""
        labels = list(self.sample.labels[: self.sample.m])
        return np.array([labels.index(name) for name in self._columns.values()])

    def _arms(self, model: ControlModel) -> tuple[Mask, Mask]:
        """The subgroup's treated rows, and those of its rows that are in no arm of the factor."""
        fitted, treated = self.est.sample, model.on_rows(self._treatment) == 1
        untreated = self.is_in_subgroup(model.sample) & ~treated
        if levels := factor_columns(fitted, self._in_fit):
            dummies = fitted.on_rows_of(model.sample, fitted.columns(np.array(levels)))
            in_an_arm = dummies.sum(axis=1) > 0
            if (untreated & ~in_an_arm).any():
                untreated &= ~in_an_arm
        return treated, untreated

    def estimate(self, method: EffectsRow) -> EffectEstimate:
        """The subgroup's effect by one method, with a caution on its size ahead of the others."""
        effect, model = super().estimate(method), self._model
        parts = {"row": self.is_in_subgroup(model.sample)}
        if self.is_binary:
            parts = dict(zip(("treated row", "untreated row"), self._arms(model), strict=True))
        cautions = (*size_cautions(parts, model.dependence), *effect.cautions)
        return replace(effect, cautions=cautions, notes=(*effect.notes, POOLED))

    def _interaction_cautions(self, method: EffectsRow) -> list[Caution]:
        """The cautions on interactions, unless the only ones were those with the subgroups."""
        products = interactions_with(self.est.sample, self._in_fit).columns
        if products and np.isin(products, self.left_out).all():
            return []
        return super()._interaction_cautions(method)

    def _varying_cautions(self, predictors: Predictors, estimate: float) -> list[Caution]:
        """No caution, as a subgroup's column is 0 outside it, whatever a row's chance."""
        return []

    def _randomized_cautions(self, model: ControlModel) -> tuple[Caution, ...]:
        """The caution, if the controls predict the treatment over all the subgroups."""

        def on_all_rows() -> tuple[Caution, ...]:
            others = self.sample.without_free(self._positions)
            treatment = self.sample.columns(self._positions).sum(axis=1)
            whole = self._step(others, {self.name: treatment}, self.name)
            return whole._randomized_cautions(whole.randomized_model[0])

        return self._shared.once("randomized", (self.sample, self.dependence), on_all_rows)

    def adaptive(self) -> EffectEstimate:
        """The subgroup's adaptive effect: the mean effect plus its contrast."""
        steps = self._shared.once("adaptive", (self.sample, self.dependence), self._steps)
        row = list(self._columns).index(self.question.level)
        values, errors = steps.to_values[row], steps.to_errors[row]
        used = [step for step, value in zip(steps.estimates, values, strict=True) if value]
        estimate = values @ [step.distribution.estimate for step in steps.estimates]
        variance = errors @ steps.covariance @ errors + steps.own_variances[row]
        model, mean, row_weights = self._model, steps.estimates[0], steps.row_weights @ errors
        df = max(model.effective_units(model.on_rows(row_weights)) - 1, 1.0)
        return EffectEstimate(
            StudentT(float(estimate), float(np.sqrt(variance)), df),
            model.trust.judge_reference(model.on_rows(row_weights)[None], df),
            np.unique(np.concatenate([step.selected for step in used])),
            tuple(caution for step in used for caution in step.cautions),
            (*(note for step in used for note in step.notes), *_notes_on_gaps(used)),
            posterior=True,
            balance=self._balance(model, model.on_rows(row_weights)),
            noise_ratio=mean.noise_ratio / np.sqrt(steps.shares[row]),
            row_weights=row_weights,
            offers=mean.offers,
            influence=Combination(steps.influences, errors, steps.own_variances[row]),
        )

    def _step(self, others: Sample, columns: dict[str, Floats], name: str) -> EffectMethods:
        """The estimators of the column `name`, in a sample of the `others` and these `columns`."""
        sample = with_free(others, columns)
        position = others.m + list(columns).index(name)
        return _MeanOrContrast(self, replace(self._treated, sample=sample, position=position))

    def _steps(self) -> _Steps:
        """The adaptive estimates of the mean effect and of the contrasts, for all the subgroups.

        Subgroup g has the share s_g of the treatment's partialled squares, and L has the largest.
        Each other has the contrast D_g - D_L s_g / s_L, whose coefficient is its effect less the
        mean. Those are estimated in turn, with D and the others free. Their part is then taken out
        of the outcome, and the mean effect is D's on the rest.
        """
        others = self.sample.without_free(self._positions)
        columns = self.sample.columns(self._positions)
        free = others.factorize_free().free
        partialled = free.split(columns)[0]
        shares = column_squares(partialled) / column_squares(partialled).sum()
        largest = _largest(shares, partialled.T @ free.split(others.y)[0])
        coding = np.eye(len(shares))
        coding[largest] = -shares / shares[largest]
        coding = np.delete(coding, largest, axis=1)
        names = np.delete(list(self._columns.values()), largest).tolist()
        whole = {self.name: columns.sum(axis=1)}
        contrasts = columns @ coding

        terms = whole | dict(zip(names, contrasts.T, strict=True))
        found = [self._step(others, terms, name).adaptive() for name in names]
        rest = others.y - contrasts @ [step.distribution.estimate for step in found]
        mean = self._step(replace(others, y=rest), whole, self.name).adaptive()

        influences = [x.influence for x in (mean, *found) if isinstance(x.influence, Influence)]
        rows = self.sample.rows.kept
        row_weights = row_weights_on(rows, influences)
        dependence = self.dependence.only(np.searchsorted(rows, rows_of(influences)))
        inherited = row_weights[:, 0] @ free.weigh(contrasts)  # by the mean, of their errors
        ones = np.ones((len(shares), 1))
        shift = influences[0].shift.size if influences[0].shift else 0.0
        return _Steps(
            [mean, *found],
            influences,
            shares,
            to_values=np.hstack([ones, coding]),
            to_errors=np.hstack([ones, coding - inherited]),
            row_weights=row_weights,
            covariance=joint_covariance(influences, dependence),
            own_variances=(shift * self._unlikeness(shares)) ** 2,
        )

    def _unlikeness(self, shares: Floats) -> Floats:
        """How far the treatment's variance v_g in each subgroup is from the mean v, from 0 to 1.

        That is |v_g - v| / max(v_g, v). Where they differ, the controls may drive the treatment
        differently, and the mean effect's correction for them is that much less sure.
        """
        assert self.question.subgroups is not None
        model = self._model
        codes = self.est.sample.on_rows_of(model.sample, self.question.subgroups.codes)
        totals = np.bincount(codes, model.free.root**2, len(self.question.subgroups.levels))
        totals = totals[list(self._columns)]
        of_rows = totals / totals.sum()
        return np.abs(shares - of_rows) / np.maximum(shares, of_rows)


class _MeanOrContrast(EffectMethods):
    """The estimators of the mean effect or of a contrast, on a sample that is given."""

    def __init__(self, of: SubgroupMethods, treated: TreatedSample) -> None:
        self._given = treated
        super().__init__(Question(of.est, of.question.position), of._shared)
        self.name = treated.name
        self._used_controls = of._used_controls

    def _treated_sample(self) -> TreatedSample:
        return self._given


@dataclass(frozen=True)
class _Steps:
    """The K adaptive estimates behind K subgroups: the mean effect, and then the contrasts."""

    estimates: list[EffectEstimate]
    influences: list[Influence]
    shares: Floats  # (K,), of the subgroups
    to_values: Floats  # (K, K): takes the estimates to the subgroups' effects
    to_errors: Floats  # (K, K): the same for their errors
    row_weights: Floats  # (n, K), of the estimates
    covariance: Floats  # (K, K), of the estimates
    own_variances: Floats  # (K,): what each subgroup has beyond that


def _largest(shares: Floats, with_outcome: Floats) -> int:
    """The position of the largest share, so that no label decides it.

    Of equal ones it takes that whose plain slope is farthest from the mean slope. `with_outcome`
    (K,) has the products of the partialled columns with the outcome.
    """
    tied = np.flatnonzero(shares >= shares.max() * (1 - TIED))
    slopes = with_outcome / shares
    return int(tied[np.abs(slopes[tied] - slopes.mean()).argmax()])


def _notes_on_gaps(steps: list[EffectEstimate]) -> Iterator[str]:
    """The note, if some step left out rows for their gaps."""
    counts = [len(step.rows) for step in steps if step.rows is not None]
    if counts:
        yield (
            "The mean effect and each contrast leave out the rows whose gaps could confound them. "
            f"The fewest that remain are {min(counts):,}."
        )
