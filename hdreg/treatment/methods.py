"""Run each estimator of an effect on a fit, and gather its cautions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hdreg.analysis.balance import Predictability
from hdreg.errors import IdentificationError, listing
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
        est = self.est
        return ControlModel.without(est.sample, [self._position], est.ways, self._treatment)

    def estimate(self, method: str) -> EffectEstimate:
        try:
            found = METHODS[method](self)
        except Determined as error:
            names = self.est.sample.control_labels(error.positions)
            raise IdentificationError(
                f"The other free terms and the controls {listing(names) + ' ' if names else ''}"
                f"determine {self.name!r} exactly, so its effect cannot be told from theirs. "
                "Remove the controls that are made from the treatment."
            ) from None
        further = error_cautions(found.distribution, self.est.ways, self.name)
        return replace(found, cautions=(*found.cautions, *further))

    def adaptive(self) -> EffectEstimate:
        model = AdaptiveModel(self._model, self._treatment, self._outcome)
        effect = model.effect()
        cautions = tuple(adaptive_cautions(model, effect, self.name))
        note = "The treatment is constant within clusters, so each counts once, by its means."
        notes = (note,) if model.averaged else ()
        return EffectEstimate(effect.distribution, model.selected, cautions, notes)

    def selection(self) -> EffectEstimate:
        found = double_selection(self._model, self._treatment, self._outcome)
        cautions = tuple(selection_cautions(found, self.est.design.n, self.name))
        return EffectEstimate(found.distribution, found.selected, cautions)

    def randomized(self) -> EffectEstimate:
        found = adjust(self._model, self._treatment, self._outcome)
        of_residual = self._difference_in_means(found.residual / self.est.design.free.root)
        distribution = replace(of_residual, estimate=found.estimate)
        check = Predictability(self.est, self._position)
        cautions = tuple(randomized_cautions(check.pvalue, self.name))
        note = "The controls predict the outcome too poorly to help, so nothing is adjusted."
        notes = () if found.adjusted else (note,)
        return EffectEstimate(distribution, found.selected, cautions, notes)

    def of_the_fit(self) -> EffectEstimate:
        """The fit's own coefficient, under its own covariance."""
        statistics = covariance_rows(self.est.cov_type, self.est.ways)
        return EffectEstimate(self._coefficient(self.est), statistics=statistics)

    def without_controls(self) -> EffectEstimate:
        distribution = self._difference_in_means(self._outcome)
        return EffectEstimate(distribution, statistics={"Penalized (q)": "0"})

    def _difference_in_means(self, response: Array) -> StudentT:
        """Least squares on the free terms alone, with HC2 or CR2."""
        est = self.est
        sample = replace(est.sample.only(np.arange(est.sample.m)), y=response)
        options = replace(est.options, cov_type="CR2" if est.clusters else "HC2", ridge=0.0)
        return self._coefficient(Estimation.of(sample, est.clusters, options))

    def _coefficient(self, est: Estimation) -> StudentT:
        own = est.inference.estimates(np.array([self._position]))
        return StudentT(own.value.item(), own.error.item(), own.df.item())


METHODS: dict[str, Callable[[EffectMethods], EffectEstimate]] = {
    "adaptive": EffectMethods.adaptive,
    "selection": EffectMethods.selection,
    "randomized": EffectMethods.randomized,
}
