"""Run each estimator of hdreg.effects on a fit, and say when its answer deserves doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hdreg.analysis.balance import Predictability
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.blas import Array
from hdreg.numerics.groups import nested_levels
from hdreg.report import cells
from hdreg.tables.labels import Groups
from hdreg.treatment.adaptive import Adaptive, AdaptiveModel
from hdreg.treatment.clusters import Clusters
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.randomized import adjust
from hdreg.treatment.selection import double_selection

_CHECK_LEVEL = 0.01
_FEW_CLUSTERS = 20
_FEW_DEGREES = 5
_MAYBE_DETERMINED = 1 / 6  # a posterior probability
_PRIOR_DECIDES = 0.8
_LITTLE_LEFT = 0.02  # of the treatment's variation
_MANY_SELECTED = 0.2  # as a share of the rows


@dataclass(frozen=True)
class EffectEstimate:
    law: Distribution
    selected: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # positions in W
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was done, where that is not obvious
    description: dict[str, str] = field(default_factory=dict)  # its own rows in a table of models


def study_without(
    sample: Sample, positions: list[int], ways: list[Groups], varied: Array
) -> ControlModel:
    """The sample less some free columns, for the effect of the variable `varied`.

    Of two ways of clustering, the estimators model one: the one that holds `varied` constant, or
    else the finer. A way that is nested in the other adds nothing.
    """
    free = sample.only(np.delete(np.arange(sample.m), positions))
    design = replace(free, W=sample.W).factorize(standardize=True)
    codes = [way.codes for way in sorted(ways, key=lambda way: way.count)]
    if len(codes) == 2 and nested_levels(codes[1], codes[0]).all():
        del codes[1]
    if len(codes) == 2 and not Clusters(design.free, codes[0]).hold_constant(varied):
        codes.reverse()
    return ControlModel(design, codes[0] if codes else None, codes[1] if codes[1:] else None)


def adaptive_cautions(model: AdaptiveModel, found: Adaptive, name: str) -> Iterator[str]:
    if (p := model.weak_direction_pvalue) <= _CHECK_LEVEL:
        yield (
            f"{name!r} lies unusually far along the controls' weakest directions "
            f"({cells.p_is(p)}). If the confounding does too, the interval misses the effect. Put "
            "the confounders you know in unpen(), or use conf_int(bias_bound=...)."
        )
    if found.prior_share >= _PRIOR_DECIDES:
        yield (
            "The prior decides this interval more than the data do: they hardly show how much "
            f"of {name!r} the controls explain. Use more rows, or fewer controls."
        )
    elif found.determined >= _MAYBE_DETERMINED:
        yield (
            f"The controls may nearly determine {name!r} (posterior probability "
            f"{found.determined:.2f}). That leaves little variation to learn from, and the "
            "interval can be too narrow. Remove controls that cannot affect the outcome, or use "
            "more rows."
        )


def cluster_cautions(ways: list[Groups]) -> list[str]:
    fewest = min((way.count for way in ways), default=_FEW_CLUSTERS)
    caution = (
        f"There are only {fewest} clusters, so the interval leans on normal errors of equal "
        "variance, and can be too narrow."
    )
    return [caution] * (fewest < _FEW_CLUSTERS)


class EffectMethods:
    """The effect of one treatment in one fit. The methods share the standardized design."""

    def __init__(self, est: Estimation, treatment: object) -> None:
        self.est, self.at = est, est.terms.treatment(treatment)
        self.name = est.sample.labels[self.at]
        self._treatment, self._outcome = est.sample.T[:, self.at], est.sample.y

    @cached_property
    def _study(self) -> ControlModel:
        return study_without(self.est.sample, [self.at], self.est.ways, self._treatment)

    def controls(self, positions: Array) -> list[str]:
        return self.est.sample.label((positions + self.est.sample.m).tolist())

    def answer(self, method: str) -> EffectEstimate:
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

    def _sample_cautions(self, law: Distribution) -> list[str]:
        units = "clusters" if self.est.clusters else "rows"
        if law.error <= 1e-11 * abs(law.estimate):
            return [
                "The outcome is fitted exactly, or is constant, or one row or cluster holds all "
                f"the variation in {self.name!r}, so the interval means nothing."
            ]
        if not (np.isfinite(law.error) and law.df > 0):
            return [
                f"The variation in {self.name!r} lies in too few {units} for a robust interval, "
                "as when a single one is treated. Use ritest()."
            ]
        if few := cluster_cautions(self.est.ways):
            return few
        if law.df < _FEW_DEGREES:
            return [
                f"A few {units} hold most of the variation in "
                f"{self.name!r} ({law.df:.1f} degrees of freedom), so the interval leans on normal "
                "errors of equal variance. See diagnostics()."
            ]
        return []

    def adaptive(self) -> EffectEstimate:
        model = AdaptiveModel(self._study, self._treatment, self._outcome)
        found = model.effect()
        cautions = adaptive_cautions(model, found, self.name)
        note = "The treatment is constant within clusters, so each counts once, by its means."
        return EffectEstimate(found.law, model.selected, tuple(cautions), (note,) * model.averaged)

    def selection(self) -> EffectEstimate:
        found = double_selection(self._study, self._treatment, self._outcome)
        cautions = []
        if found.unexplained < _LITTLE_LEFT:
            cautions.append(
                f"The selected controls nearly determine {self.name!r}: they leave "
                f"{found.unexplained:.2%} of its variation, so any control that was missed can "
                "bias the estimate. Remove controls that cannot affect the outcome."
            )
        if len(found.selected) > _MANY_SELECTED * self.est.design.n:
            cautions.append(
                f"The lasso chose {len(found.selected):,} controls for {self.est.design.n:,} rows, "
                "which is not the few that this method assumes. Use method='adaptive'."
            )
        return EffectEstimate(found.law, found.selected, tuple(cautions))

    def randomized(self) -> EffectEstimate:
        found = adjust(self._study, self._treatment, self._outcome)
        law = self.unadjusted(found.residual / self.est.design.free.root)
        note = "The controls predict the outcome too poorly to help, so nothing is adjusted."
        notes = () if found.adjusted else (note,)
        cautions: tuple[str, ...] = ()
        if (p := Predictability(self.est, self.at).pvalue) <= _CHECK_LEVEL:
            cautions += (
                f"The controls predict {self.name!r} ({cells.p_is(p)}), which random assignment "
                "seldom allows. If it was assigned within strata, put them in unpen(); if it was "
                "not randomized, use method='adaptive'.",
            )
        return EffectEstimate(
            replace(law, estimate=found.estimate), found.selected, cautions, notes
        )

    def unadjusted(self, response: Array) -> StudentT:
        """Least squares on the free terms alone, with HC2 or CR2."""
        est = self.est
        sample = replace(est.sample.only(np.arange(est.sample.m)), y=response)
        options = replace(est.options, cov_type="CR2" if est.clusters else "HC2", ridge=0.0)
        return own_law(Estimation.of(sample, est.clusters, options), self.at)


def own_law(est: Estimation, at: int) -> StudentT:
    own = est.inference.estimates(np.array([at]))
    return StudentT(own.value.item(), own.error.item(), own.df.item())


METHODS: dict[str, Callable[[EffectMethods], EffectEstimate]] = {
    "adaptive": EffectMethods.adaptive,
    "selection": EffectMethods.selection,
    "randomized": EffectMethods.randomized,
}
