"""From a call of `effect()` to its result: one effect, or several with their joint covariance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdreg.choices import EffectMethod, EffectsRow
from hdreg.design.subgroups import Subgroups
from hdreg.errors import IdentificationError, require_choice
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import Groups
from hdreg.progress import tracked
from hdreg.treatment.checked import METHODS
from hdreg.treatment.estimands import methods_for
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question, checked_estimand
from hdreg.treatment.results import Effect
from hdreg.treatment.setting import AVERAGES, CONSTANT
from hdreg.treatment.several.horizons import at_own_horizon, in_order, leads_of
from hdreg.treatment.several.results import JointEffects
from hdreg.treatment.several.treatments import read_treatments, require_one_reference
from hdreg.treatment.shared_work import SharedWork
from hdreg.treatment.treated import TreatedSample


@dataclass(frozen=True)
class Request:
    """The user's arguments to `effect()`, with the caller's names that `by` may use."""

    treatment: Any
    method: EffectMethod
    estimand: Any
    by: Any
    context: Mapping[str, Any]

    def of_fit(self, est: Estimation) -> Effect | JointEffects:
        """The effect in one fit; or several, if the request has subgroups or several columns."""
        questions = list(self._questions(est))
        if questions[0].is_joint:
            return JointEffects(self._answers(questions, [est]), _on_all_rows(est), {})
        methods = methods_for(questions[0])
        return Effect(methods, self.method, methods.estimate(self.method))

    def of_outcomes(
        self, fits: Sequence[Estimation], clusters: Sequence[Groups] | None
    ) -> JointEffects:
        """The effects on several responses. Without `clusters`, they have the same rows."""
        leads = leads_of(fits)
        fits = [at_own_horizon(est) for est in in_order(fits, leads)]
        of_each = (question for est in fits for question in self._questions(est))
        questions = [replace(question, has_other_outcomes=True) for question in of_each]
        ways = _on_all_rows(fits[0]) if clusters is None else clusters
        return JointEffects(self._answers(questions, fits), ways, leads)

    def _questions(self, est: Estimation) -> Iterator[Question]:
        """A question for each treatment in each subgroup."""
        require_choice("method", self.method, METHODS)
        estimand = checked_estimand(self.estimand)
        treatments = read_treatments(est, self.treatment)
        subgroups = None if self.by is None else Subgroups.read(self.by, est.sample, self.context)
        for position in treatments.tolist():
            for level in range(len(subgroups.levels) if subgroups else 1):
                yield Question(est, position, estimand, treatments, subgroups, level)

    def _answers(self, questions: list[Question], fits: Sequence[Estimation]) -> list[Effect]:
        """An effect for each question. One that is refused has NaN, unless all are: that raises."""
        shared, effects = SharedWork(), []
        for question in tracked(questions, "estimating the effects"):
            try:
                require_one_reference(question, fits)
                methods = methods_for(question, shared)
            except IdentificationError as refusal:
                methods = _Refused(question, refusal)
            effects.append(Effect(methods, self.method, methods.estimate_or_refusal(self.method)))
        if all(np.isnan(effect.estimate) for effect in effects):
            raise IdentificationError(effects[0].cautions[-1])
        return effects


class _Refused(EffectMethods):
    """The stand-in for the estimators of an effect that has no sample, for this `reason`."""

    def __init__(self, question: Question, reason: IdentificationError) -> None:
        super().__init__(question)
        self.estimand = AVERAGES[question.estimand] if question.estimand else CONSTANT
        self._reason = reason

    def _treated_sample(self) -> TreatedSample:
        return TreatedSample.of(self.est, self._in_fit)

    def estimate(self, method: EffectsRow) -> EffectEstimate:
        raise self._reason


def _on_all_rows(est: Estimation) -> list[Groups]:
    """The fit's ways of clustering on all the user's rows, with -1 for those that it dropped."""
    ways, rows = [], est.sample.rows
    for way in est.dependence.clusters:
        codes = np.full(len(rows.original), -1)
        codes[rows.kept] = way.codes
        ways.append(replace(way, codes=codes))
    return ways
