"""Run each estimator of an effect on a fit, and gather its cautions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hdreg.analysis.balance import Assigned, Predictability
from hdreg.covariance.trust import Doubt
from hdreg.design.built_from import controls_built_from
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.cautions import coefficient_doubt, unidentified_cautions
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.blas import Array
from hdreg.report.column import covariance_rows
from hdreg.treatment.adaptive.checks import adaptive_cautions
from hdreg.treatment.adaptive.model import AdaptiveModel
from hdreg.treatment.cautions import error_cautions, randomized_cautions, selection_cautions
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection


@dataclass(frozen=True)
class EffectEstimate:
    distribution: Distribution
    doubt: Doubt | None = None  # about its error; `EffectMethods.estimate` words it as a caution
    selected: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # positions in W
    cautions: tuple[str, ...] = ()  # the checks that fired
    notes: tuple[str, ...] = ()  # what was done, where that is not obvious
    statistics: dict[str, str] = field(default_factory=dict)  # its own rows in a table of models


class EffectMethods:
    """For one treatment in one fit. The methods share the model without the treatment."""

    def __init__(self, est: Estimation, treatment: object) -> None:
        self.est = est
        self._position = est.terms.treatment(treatment)
        self.name = est.sample.labels[self._position]
        self._treatment = est.sample.T[:, self._position]
        self._outcome = est.sample.y

    @cached_property
    def _model(self) -> ControlModel:
        return self._model_of(self.est.sample)

    def _model_of(self, sample: Sample) -> ControlModel:
        singletons = bool(self.est.design.singletons.any())
        return ControlModel.without(
            sample, [self._position], self.est.dependence, self._treatment, singletons
        )

    def _variables(self, model: ControlModel) -> tuple[Array, Array]:
        return model.on_rows(self._treatment), model.on_rows(self._outcome)

    def estimate(self, method: str) -> EffectEstimate:
        """By one of the `METHODS`, or of the `BENCHMARKS`."""
        try:
            found = (METHODS | BENCHMARKS)[method](self)
        except Determined as error:
            names = self.est.sample.control_labels(error.positions)
            raise IdentificationError(
                f"The other free terms and the controls {listing(names) + ' ' if names else ''}"
                f"determine {self.name!r} exactly, so its effect cannot be told from theirs. "
                "Remove the controls that are made from the treatment."
            ) from None
        further = [
            *unidentified_cautions(self.est.sample, [self._position]),
            *error_cautions(found.distribution, found.doubt, self.est.dependence, self.name),
        ]
        return replace(found, cautions=(*found.cautions, *further))

    def adaptive(self) -> EffectEstimate:
        model = AdaptiveModel(self._model, *self._variables(self._model))
        effect = model.effect()
        cautions = tuple(adaptive_cautions(model, effect, self.name))
        note = "The treatment is constant within clusters, so each counts once, by its means."
        notes = (note,) if model.averaged else ()
        doubt = model.doubt(effect)
        return EffectEstimate(effect.distribution, doubt, model.selected, cautions, notes)

    def selection(self) -> EffectEstimate:
        found = double_selection(self._model, *self._variables(self._model))
        cautions = tuple(selection_cautions(found, self._model.design.n, self.name))
        return EffectEstimate(found.distribution, found.doubt, found.selected, cautions)

    def randomized(self) -> EffectEstimate:
        sample = self.est.sample
        notes = []
        # The method needs predictions that do not depend on the assignment.
        interactions = controls_built_from(sample, self._position)
        used = np.delete(np.arange(sample.W.q), interactions)
        if len(interactions):
            names = listing(sample.control_labels(interactions), 3)
            notes.append(f"The controls {names} are made from the treatment, and are not used.")
            model = self._model_of(sample.only(np.append(np.arange(sample.m), sample.m + used)))
        else:
            model = self._model

        treatment, outcome = self._variables(model)
        found = adjust(model, treatment, outcome)
        if not found.adjusted:
            notes.append(
                "The controls predict the outcome too poorly to help, so nothing is adjusted."
            )
        residual = np.zeros(len(sample.y))
        residual[model.rows] = found.residual / model.design.free.root
        of_residual = self._difference_in_means(residual)
        check = Predictability(Assigned.beside(model.design, treatment), model.dependence)
        return EffectEstimate(
            StudentT(found.estimate, of_residual.distribution.error, of_residual.distribution.df),
            of_residual.doubt,
            used[found.selected],
            tuple(randomized_cautions(check.pvalue, self.name)),
            tuple(notes),
        )

    def of_the_fit(self) -> EffectEstimate:
        """The fit's own coefficient, under its own covariance."""
        statistics = covariance_rows(self.est.cov_type, self.est.dependence)
        return replace(self._coefficient(self.est), statistics=statistics)

    def without_controls(self) -> EffectEstimate:
        found = self._difference_in_means(self._outcome)
        return replace(found, statistics={"Penalized (q)": "0"})

    def _difference_in_means(self, response: Array) -> EffectEstimate:
        """Least squares on the free terms alone, with HC2 or CR2."""
        est = self.est
        sample = replace(est.sample.only(np.arange(est.sample.m)), y=response)
        cov_type = "CR2" if est.dependence.clustered else "HC2"
        options = replace(est.options, cov_type=cov_type, ridge=0.0)
        return self._coefficient(Estimation.of(sample, est.dependence, options))

    def _coefficient(self, est: Estimation) -> EffectEstimate:
        own = est.inference.estimates(np.array([self._position]))
        distribution = StudentT(own.value.item(), own.error.item(), own.df.item())
        return EffectEstimate(distribution, coefficient_doubt(est, self._position))


METHODS: dict[str, Callable[[EffectMethods], EffectEstimate]] = {
    "adaptive": EffectMethods.adaptive,
    "selection": EffectMethods.selection,
    "randomized": EffectMethods.randomized,
}
BENCHMARKS: dict[str, Callable[[EffectMethods], EffectEstimate]] = {
    "fit": EffectMethods.of_the_fit,
    "no controls": EffectMethods.without_controls,
}
