"""An estimate of an effect with all that must be said of it: its cautions, and their ways out.

See docs/methods.md, "What the effects share".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import get_args

import numpy as np

from hdreg.caution import Caution, has_code
from hdreg.checks.adoption import staggered_cautions
from hdreg.checks.coefficients import unidentified_cautions
from hdreg.checks.fit import (
    noise_cautions,
)
from hdreg.checks.gaps import FIT_THE_COMPLETE_ROWS, USE_THE_EFFECT, gap_cautions
from hdreg.checks.interacted import curve_cautions, interaction_cautions
from hdreg.checks.overlap import overlap_cautions
from hdreg.checks.serial import serial_cautions
from hdreg.choices import EffectMethod, EffectsRow
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt
from hdreg.design.built_from import functions_of
from hdreg.design.interactions import interactions_with
from hdreg.errors import HdregError, IdentificationError, listing
from hdreg.numerics.arrays import Floats, Positions
from hdreg.treatment.cautions import (
    error_cautions,
    way_out_if_determined,
)
from hdreg.treatment.chance import Predictors
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.effect_sample import EffectSample
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.persistence import persistence_cautions
from hdreg.treatment.setting import AT_ZERO, CONSTANT
from hdreg.treatment.subgroups.cautions import MERGE_IT, outcome_cautions
from hdreg.treatment.ways_out import DoubtedEffect

METHODS: tuple[EffectMethod, ...] = get_args(EffectMethod)
_INDICATORS = "Indicators of the gaps are among the controls, which is valid in an experiment."
_FREE_IT = "Fit it in unpen(), where its caution names any test that would serve."
_USE_THE_CONSTANT = f"Only effect() without an estimand allows for that. {FIT_THE_COMPLETE_ROWS}"


class CheckedEffect(EffectSample):
    """The checks that every estimator of an effect gets. A subclass has the estimators."""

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
            effect = CheckedEffect.estimate(indicated, method)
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
        subgroups = self.question.subgroups
        cautions = (
            *(outcome_cautions(subgroups) if subgroups else ()),
            *interacted,
            *self._serial_cautions,
            *overlap_cautions(self.est.sample, dependence, options),
            *(self._staggered_cautions if is_constant else ()),
            *effect.cautions,
            *self._persistence_cautions(method, effect),
            *self._gap_cautions(method),
            *unidentified_cautions(self.est.sample, [self._in_fit]),
            *on_the_error,
        )
        estimand = AT_ZERO if interacted else CONSTANT
        selected = self._in_the_fit(effect.selected)
        return replace(effect, selected=selected, estimand=estimand, cautions=cautions, notes=notes)

    def _by(self, method: EffectsRow) -> EffectEstimate:
        """The estimate of one method or benchmark, with just its own cautions and notes."""
        raise NotImplementedError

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
        doubted = self._doubted(method)
        if self.question.subgroups:
            return doubted.without_tests(doubt) or (None if doubt.hides_noise else MERGE_IT)
        if self.question.is_penalized:
            return doubted.without_tests(doubt) or _FREE_IT
        return doubted.way_out(doubt)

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

    def _persistence_cautions(
        self, method: EffectsRow, effect: EffectEstimate
    ) -> Iterator[Caution]:
        """The caution for a local projection whose controls would take up a lasting effect."""
        timeline = self.dependence.timeline
        if method in METHODS and self._lags and timeline and timeline.horizon > 1:
            predictors = Predictors(self._model, effect.selected)
            if effect.uses_every_control:
                predictors = replace(predictors, others="least squares")
            elif method != "selection":
                predictors = replace(predictors, others="ridge")
            yield from persistence_cautions(predictors, self._model.on_rows(self._outcome))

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
