"""The sections of a report on omitted variables: the decomposition, stability and sensitivity."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from hdreg.analysis.sensitivity import Sensitivity, Stressed
from hdreg.caution import has_code
from hdreg.design.term_groups import TermGroups
from hdreg.errors import HdregError, HdregWarning
from hdreg.numerics.arrays import Positions
from hdreg.storage.provenance import OTHER_CONTROLS
from hdreg.treatment.appendix.draft import Draft
from hdreg.treatment.omitted.confounder import effect_under_stress
from hdreg.treatment.omitted.origin import EffectModel, Origin
from hdreg.treatment.omitted.split import decomposition_of
from hdreg.treatment.omitted.stability import Step, stability_of

DECOMPOSITION, STABILITY, SENSITIVITY = "Decomposition", "Stability", "Sensitivity"

_MOST_STEPS = 8  # of groups that the user did not name, as each costs an estimate
_MOST_BENCHMARKS = 3
_ROWS_SHOWN = 12  # of a decomposition's groups, unless the user named them
_OF_AN_AVERAGE = "It is for a constant effect. An average gives each arm its own coefficients."
_RANDOMIZED = (
    "Under random assignment nothing confounds the treatment. Name a benchmark to have it anyway."
)


class OmittedSections:
    """The writer of the three sections, which share the groups of controls.

    A mistake in the user's `groups` or `benchmark` raises. Any other refusal leaves a section out.
    """

    def __init__(
        self, origin: Origin, groups: Any, context: Mapping[str, Any], benchmark: Any, alpha: float
    ) -> None:
        self._origin = origin
        self._alpha = alpha
        self._model = EffectModel(origin)
        self._groups: TermGroups | None = None
        self._why_no_groups = ""
        self._sizes: dict[str, float] = {}  # of the groups' contributions
        try:
            self._groups = self._model.groups(groups, context)
        except HdregError as refusal:
            if groups is not None:
                raise
            self._why_no_groups = str(refusal)
        self._own_sensitivity = None
        if benchmark is not None:
            self._own_sensitivity = self._sensitivity(effect_under_stress(origin), benchmark)

    @property
    def by_least_squares(self) -> bool:
        """Whether least squares stands for the effect's model, in place of a mixed model."""
        return self._model.ordinary is not None

    def add_to(self, draft: Draft, step: Step) -> None:
        """Add each section that applies. `step` estimates the effect without some columns."""
        with draft.unless_refused(DECOMPOSITION):
            self._add_decomposition(draft)
        with draft.unless_refused(STABILITY):
            self._add_stability(draft, step)
        with draft.unless_refused(SENSITIVITY):
            self._add_sensitivity(draft)

    def _add_decomposition(self, draft: Draft) -> None:
        if self._groups is None or self._origin.estimand:
            draft.leave_out(DECOMPOSITION, self._why_no_groups or _OF_AN_AVERAGE)
            return
        split = decomposition_of(self._model, self._groups)
        self._sizes = split.params.abs().to_dict()
        top = len(self._groups.members) if self._groups.named else _ROWS_SHOWN
        draft.add(
            DECOMPOSITION,
            split.summary(top, alpha=self._alpha)._content,
            lambda: split.plot(top, alpha=self._alpha),
            "The steps from the effect (long) to the estimate without these controls (short).",
        )

    def _ranked(self) -> list[str]:
        """The groups by the size of their contributions; without those, by their strong columns."""
        assert self._groups is not None
        strong = self._origin.est.sample.m + self._origin.effect.selected
        members = {x: own for x, own in self._groups.members.items() if x != OTHER_CONTROLS}
        sizes = self._sizes or {name: np.isin(own, strong).sum() for name, own in members.items()}
        ranked = sorted(members, key=lambda name: -sizes[name])
        return [name for name in ranked if sizes[name] > 0]

    def _add_stability(self, draft: Draft, step: Step) -> None:
        if self._groups is None:
            draft.leave_out(STABILITY, self._why_no_groups)
            return
        groups, notes = self._groups, []
        count = len(groups.members.keys() - {OTHER_CONTROLS})
        if count > _MOST_STEPS and not groups.named:
            groups = _with_only(groups, self._ranked()[:_MOST_STEPS])
            chosen = "those that contribute most" if self._sizes else "any strong ones"
            notes.append(f"Of the {count:,} terms, only {chosen} have a step. Name groups.")
        stability = stability_of(self._model, groups, step)
        content = stability.summary(self._alpha)._content
        draft.add(
            STABILITY,
            replace(content, notes=[*content.notes, *notes]),
            lambda: stability.plot(self._alpha),
            "The effect as each group of controls is added to those above it.",
        )

    def _add_sensitivity(self, draft: Draft) -> None:
        origin = self._origin
        is_randomized = origin.method == "randomized"
        sensitivity = self._own_sensitivity
        notes: list[str] = []
        if sensitivity is None:
            if origin.estimand:
                draft.leave_out(SENSITIVITY, _OF_AN_AVERAGE)
                return
            if is_randomized and not has_code(origin.effect.cautions, "not_randomized"):
                draft.leave_out(SENSITIVITY, _RANDOMIZED)
                return
            sensitivity, notes = self._against_the_largest()
        content = sensitivity.summary()._content
        draft.add(
            SENSITIVITY,
            replace(content, notes=[*content.notes, *notes]),
            sensitivity.plot,
            "The estimate as adjusted for a confounder of each strength.",
        )

    def _against_the_largest(self) -> tuple[Sensitivity, list[str]]:
        """The sensitivity with the largest groups as benchmarks, and the notes on that choice."""
        stressed = effect_under_stress(self._origin)
        members = self._groups.members if self._groups and self._sizes else {}
        largest = self._ranked()[:_MOST_BENCHMARKS] if members else []
        usable, notes = {}, []
        # A benchmark's strength is costly, and is needed alone and then with the others.
        strength = cache(lambda columns: stressed.strength(np.array(columns)))
        known = replace(stressed, strength=lambda positions: strength(tuple(positions)))
        for name in largest:
            try:
                self._sensitivity(known, TermGroups({name: members[name]}))
                usable[name] = members[name]
            except HdregError as refusal:
                notes.append(f"{name!r} cannot be a benchmark. {refusal}")
        if usable:
            notes.insert(0, "The benchmarks are the groups that contribute most to the bias.")
        return self._sensitivity(known, TermGroups(usable)), notes

    def _sensitivity(self, stressed: Stressed, benchmark: Any) -> Sensitivity:
        """The analysis of a confounder that is as strong as each benchmark."""
        with warnings.catch_warnings():  # the report prints each as a caution
            warnings.simplefilter("ignore", HdregWarning)
            return Sensitivity(stressed, benchmark, 1, None, self._alpha)


def _with_only(groups: TermGroups, names: list[str]) -> TermGroups:
    """The groups of these `names` in that order, and then all the others as one."""
    members: dict[str, Positions] = {name: groups.members[name] for name in names}
    others = [own for name, own in groups.members.items() if name not in members]
    return replace(groups, members={**members, OTHER_CONTROLS: np.sort(np.concatenate(others))})
