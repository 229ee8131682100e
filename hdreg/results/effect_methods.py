"""Run each estimator of hdreg.effects on a fit, and say when its answer deserves doubt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hdreg.design.sample import Sample
from hdreg.effects.adaptive import AdaptiveModel
from hdreg.effects.columns import Determined
from hdreg.effects.laws import Law, StudentLaw
from hdreg.effects.randomized import adjust
from hdreg.effects.selection import double_selection
from hdreg.effects.study import Study
from hdreg.errors import IdentificationError, listing
from hdreg.linalg.blas import Array
from hdreg.results.estimation import Estimation

_CHECK_LEVEL = 0.01
_FEW_CLUSTERS = 20
_FEW_DEGREES = 5
_LIKELY_DETERMINED = 0.5
_PRIOR_DECIDES = 0.8
_LITTLE_LEFT = 0.02


@dataclass(frozen=True)
class Finding:
    law: Law
    selected: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # positions in W
    cautions: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # what was done, where that is not obvious


def study_without(sample: Sample, positions: list[int], clusters: Array | None) -> Study:
    """The sample less some free columns. This is the only place that changes the free terms."""
    free = sample.only(np.delete(np.arange(sample.m), positions))
    design = replace(free, W=sample.W).factorize(standardize=True)
    return Study(design, clusters)


class Question:
    """The effect of one treatment in one fit. The methods share the standardized design."""

    def __init__(self, est: Estimation, treatment: object) -> None:
        self.est, self.at = est, est.treatment(treatment)
        self.name = est.sample.labels[self.at]
        self._treatment, self._outcome = est.sample.T[:, self.at], est.sample.y

    @cached_property
    def _study(self) -> Study:
        clusters = self.est.clusters
        return study_without(self.est.sample, [self.at], clusters.codes if clusters else None)

    def controls(self, positions: Array) -> list[str]:
        return self.est.label((positions + self.est.sample.m).tolist())

    def answer(self, method: str) -> Finding:
        try:
            finding = METHODS[method](self)
        except Determined as error:
            names = self.controls(error.positions)
            raise IdentificationError(
                f"The other free terms and the controls {listing(names) + ' ' if names else ''}"
                f"determine {self.name!r} exactly, so its effect cannot be told from theirs. "
                "Remove the controls that are made from the treatment."
            ) from None
        return replace(finding, cautions=(*finding.cautions, *self._sample_cautions(finding.law)))

    def _sample_cautions(self, law: Law) -> list[str]:
        clusters = self.est.clusters
        if law.error == 0:
            return ["The outcome is fitted exactly, or is constant, so the interval means nothing."]
        if clusters and clusters.count < _FEW_CLUSTERS:
            return [
                f"There are only {clusters.count} clusters, so the interval leans on normal errors "
                "of equal variance, and can be too narrow. For an experiment, add ritest()."
            ]
        if law.df < _FEW_DEGREES:
            return [
                f"A few {'clusters' if clusters else 'rows'} hold most of the variation in "
                f"{self.name!r} ({law.df:.1f} degrees of freedom), so the interval leans on normal "
                "errors of equal variance. See diagnostics()."
            ]
        return []

    def adaptive(self) -> Finding:
        model = AdaptiveModel(self._study, self._treatment, self._outcome)
        found, cautions = model.effect(), []
        if (p := model.weak_direction_pvalue) <= _CHECK_LEVEL:
            cautions.append(
                f"{self.name!r} lies unusually far along the controls' weakest directions "
                f"(p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}). If the confounding does too, the "
                "interval misses the effect. Put the confounders you know in unpen(), or use "
                "conf_int(bias_bound=...)."
            )
        if found.determined >= _LIKELY_DETERMINED:
            cautions.append(
                f"The controls may nearly determine {self.name!r}, which leaves little variation "
                "to learn its effect from, and the interval can be too narrow. Remove controls "
                "that cannot affect the outcome, or use more rows."
            )
        if found.prior_share >= _PRIOR_DECIDES:
            cautions.append(
                "The prior decides this interval more than the data do: they hardly show how much "
                f"of {self.name!r} the controls explain. Use more rows, or fewer controls."
            )
        remark = "The treatment is constant within clusters, so each counts once, by its means."
        return Finding(found.law, model.selected, tuple(cautions), (remark,) * model.averaged)

    def selection(self) -> Finding:
        found = double_selection(self._study, self._treatment, self._outcome)
        return Finding(found.law, found.selected)

    def randomized(self) -> Finding:
        found = adjust(self._study, self._treatment, self._outcome)
        law = self.unadjusted(found.residual / self.est.design.free.root)
        remark = "The controls predict the outcome too poorly to help, so nothing is adjusted."
        remarks = () if found.adjusted else (remark,)
        return Finding(replace(law, estimate=found.estimate), found.selected, (), remarks)

    def unadjusted(self, response: Array) -> StudentLaw:
        """Least squares on the free terms alone, with HC2 or CR2."""
        est = self.est
        sample = replace(est.sample.only(np.arange(est.sample.m)), y=response)
        options = replace(est.options, cov_type="CR2" if est.clusters else "HC2", ridge=0.0)
        return own_law(Estimation.of(sample, est.clusters, options), self.at)


def own_law(est: Estimation, at: int) -> StudentLaw:
    own = est.estimates(np.array([at]))
    return StudentLaw(own.value.item(), own.error.item(), own.df.item())


METHODS: dict[str, Callable[[Question], Finding]] = {
    "adaptive": Question.adaptive,
    "selection": Question.selection,
    "randomized": Question.randomized,
}
