"""The names of several effects, and which of them are set against each other.

Effects may differ in three things: the outcome, the treatment and the subgroup.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.restrictions import relabelled
from hdreg.errors import OptionError, listing, suggestion
from hdreg.numerics.arrays import Positions
from hdreg.treatment.question import Question
from hdreg.treatment.several.horizons import Lead

_OUTCOME, _TREATMENT, _SUBGROUP = "outcome", "treatment", "subgroup"


class Arrangement:
    """The index of some effects, which has a level for each thing that they differ in.

    `labels` names each as one text, for tables and hypotheses. A subgroup whose label reads as a
    number has its variable's name too, as in "female[1]".
    """

    def __init__(self, questions: Sequence[Question], leads: Mapping[str, Lead]) -> None:
        self.outcomes = [question.est.sample.response for question in questions]
        self.treatments = [question.name for question in questions]
        self.leads = [leads[outcome] for outcome in self.outcomes] if leads else []
        # Each effect's text for each thing that they differ in.
        self._texts: dict[str, list[str]] = {}
        if len(set(self.outcomes)) > 1:
            self._texts[_OUTCOME] = self.outcomes
        if len(set(self.treatments)) > 1 or not (self._texts or questions[0].subgroups):
            self._texts[_TREATMENT] = self.treatments
        arrays = [pd.Index(texts, name=name) for name, texts in self._texts.items()]
        if questions[0].subgroups:
            self._texts[_SUBGROUP] = _subgroup_labels(questions)
            first, *others = (x.subgroups.levels[[x.level]] for x in questions if x.subgroups)
            levels = first.append(others)
            arrays += [levels.get_level_values(k) for k in range(levels.nlevels)]
        self.index = arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)
        self.labels = [":".join(parts) for parts in zip(*self._texts.values(), strict=True)]

    def _along(self, thing: str) -> dict[str, list[int]]:
        """The positions of each set of effects that differ only in this `thing`, by their name."""
        others = [texts for name, texts in self._texts.items() if name != thing]
        sets: dict[str, list[int]] = {}
        for position in range(len(self.labels)):
            sets.setdefault(":".join(texts[position] for texts in others), []).append(position)
        return sets

    def position(self, key: Any) -> int:
        """The position of the effect with this entry of the index, or with this label."""
        for names in (self.index, self.labels):
            for position, name in enumerate(names):
                if isinstance(key, Hashable) and name == key:
                    return position
        hint = suggestion(str(key), self.labels)
        raise KeyError(f"The effects are {listing(self.index)}, not {key!r}.{hint}")

    def positions(self, keys: Any) -> Positions:
        """The ascending positions of the effects that a list of `keys` names, or a single one."""
        is_list = pd.api.types.is_list_like(keys) and not isinstance(keys, tuple | Mapping)
        try:
            positions = [self.position(key) for key in (keys if is_list else [keys])]
        except KeyError as error:
            raise OptionError(f"joint takes True, or some effects. {error.args[0]}") from None
        if not positions:
            raise OptionError("joint takes True, or some effects; the list is empty.")
        return np.unique(positions)

    def by_label(self, hypotheses: Any) -> Any:
        """The user's `hypotheses`, with each entry of the index in them replaced by its label."""
        return relabelled(hypotheses, self._labels_of)

    def _labels_of(self, keys: Iterable[Any]) -> list[Any]:
        """The `keys`, with each that is an entry of the index replaced by its label."""
        known = dict(zip(self.index, self.labels, strict=True))
        return [known.get(key, key) for key in keys]

    def families(self, among: Positions) -> list[list[int]]:
        """The positions `among` these of each set of effects that differ only in the last thing."""
        families = self._along(list(self._texts)[-1]).values()
        kept = (np.intersect1d(family, among).tolist() for family in families)
        return [family for family in kept if family]

    def pairs(self, among: Positions) -> list[tuple[int, int]]:
        """Every two positions of one family, in their order."""
        return [pair for family in self.families(among) for pair in combinations(family, 2)]

    def difference(self, first: int, second: int) -> str:
        """The name of the difference of two effects in one family, as in "D: north - south"."""
        *shared, last = self._texts.values()
        family = "".join(f"{texts[first]}: " for texts in shared)
        return f"{family}{last[first]} - {last[second]}"

    @property
    def curves(self) -> dict[str, list[int]]:
        """The positions of the effects on all the outcomes, for each treatment and subgroup."""
        return self._along(_OUTCOME)

    @property
    def panels(self) -> dict[str, list[int]]:
        """The positions of the effects on each series or outcome, as those have their own units."""
        names = [lead.series for lead in self.leads] or self.outcomes
        return {
            name: [j for j, x in enumerate(names) if x == name] for name in dict.fromkeys(names)
        }

    @property
    def columns(self) -> dict[str, list[int]]:
        """The positions of all the treatments' effects, for each outcome and subgroup."""
        return self._along(_TREATMENT)


def _subgroup_labels(questions: Sequence[Question]) -> list[str]:
    """Each question's subgroup as text: its level, or "name[level]" unless all are words."""
    with_subgroups = [(x.subgroups, x.level) for x in questions if x.subgroups]
    levels = [subgroups.levels[level] for subgroups, level in with_subgroups]
    are_words = all(isinstance(level, str) and _is_word(level) for level in levels)
    if are_words:
        return list(levels)
    return [subgroups.label(level) for subgroups, level in with_subgroups]


def _is_word(text: str) -> bool:
    """Whether the text can stand for an effect in a hypothesis: it is no number and no operator."""
    try:
        float(text)
    except ValueError:
        return any(character.isalnum() for character in text)
    return False
