"""Which coefficients a table shows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

from hdreg.errors import OptionError, suggestion
from hdreg.formula.spelling import respelled
from hdreg.report.column import FEW_COEFFICIENTS, INTERCEPTS, Column
from hdreg.report.comparison.names import NamePart, may_mention, name_parts, variables_of


class TableTerms:
    """The coefficients of some models, from which the user picks by name or by pattern."""

    def __init__(self, models: list[Column]) -> None:
        self._models = models
        self.known = dict.fromkeys(name for model in models for name in model.names)

    def chosen(self, terms: Any, drop: Any) -> list[str]:
        """The coefficients that the user's `terms` name, or the default ones; less `drop`."""
        kept = self._by_default() if terms is None else self._named(terms)
        dropped = set() if drop is None else set(self._named(drop))
        return [name for name in kept if name not in dropped]

    def _by_default(self) -> list[str]:
        """The coefficients that any model wants, with the intercept last.

        The levels of folded factors are left out. Another package's long fit adds no rows of its
        own when there are other models to go by.
        """
        models = self._models
        hidden = {name for model in models for span in model.folded.values() for name in span}
        by_model = [[name for name in model.wanted if name not in hidden] for model in models]
        brief = [
            names
            for names, model in zip(by_model, models, strict=True)
            if not model.foreign or len(names) <= 2 * FEW_COEFFICIENTS
        ]
        terms = dict.fromkeys(name for names in brief or by_model for name in names)
        # In a decomposition, the treatment's rows come before the contributions.
        contributions = {name for model in models if model.variants for name in model.wanted}
        contributions -= {row for x in models for rows in x.variants.values() for row in rows}
        return sorted(terms, key=lambda name: (name == "Intercept", name in contributions))

    def variants(self, name: str) -> list[str]:
        """The rows that stand for the treatment of this `name` in any decompositions."""
        rows = (row for model in self._models for row in model.variants.get(name, ()))
        return list(dict.fromkeys(rows))

    def spelling(self, name: str) -> str | None:
        """The coefficient of this `name` as the models spell it, or None if none has it."""
        if name in self.known:
            return name
        found = "Intercept" if name in INTERCEPTS else respelled(name, self.known)
        return found if found in self.known else None

    def unknown(self, name: str) -> OptionError:
        """The error for a `name` that no model has."""
        return OptionError(f"No model has the coefficient {name!r}.{suggestion(name, self.known)}")

    def notes_on_coding(self, shown: list[str]) -> Iterator[str]:
        """A note for each factor among the `shown` coefficients that the models code differently.

        They do if some have a reference level and others none, or if their levels are not nested.
        """
        if len(self._models) < 2:
            return
        parts = (part for name in shown if "[" in name for part in name_parts(name))
        for factor in {x.variable: x for x in parts if x.level is not None}.values():
            codings = [_coding(model, factor, shown) for model in self._models]
            if any(not (a <= b or b <= a) for a, b in combinations(codings, 2)):
                yield (
                    f"The models differ in the reference level of {factor.variable!r}, so its rows "
                    "are not comparable."
                )

    def _named(self, entries: Any) -> list[str]:
        """The coefficients that one entry or a list of them stands for, in that order."""
        if isinstance(entries, str) or not isinstance(entries, Iterable):
            entries = [entries]
        return list(dict.fromkeys(name for entry in entries for name in self._matching(entry)))

    def _matching(self, entry: Any) -> list[str]:
        """The coefficients of a regular expression, a name, a factor or a pattern with `*`."""
        if isinstance(entry, re.Pattern):
            if found := [name for name in self.known if entry.search(name)]:
                return found
            raise OptionError(f"No model has a coefficient that matches {entry.pattern!r}.")
        name = str(entry)
        spelling = self.spelling(name)
        found = [spelling] if spelling is not None else []
        found += self.variants(name)
        if found := found or self._levels(name) or self._like(name):
            return found
        raise self.unknown(name)

    def _levels(self, term: str) -> list[str]:
        """The coefficients of a factor or an interaction, at any level that the `term` gives."""
        parts, variables = name_parts(term), variables_of(term)
        levels = {part.identity for part in parts if part.level is not None}
        candidates = (name for name in self.known if may_mention(name, parts[0]))
        return [
            name
            for name in candidates
            if variables_of(name) == variables
            and levels <= {part.identity for part in name_parts(name)}
        ]

    def _like(self, pattern: str) -> list[str]:
        """The coefficients that fit a `pattern`, in which * stands for any text."""
        if "*" not in pattern or "**" in pattern:  # that is a power
            return []
        wildcard = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
        return list(filter(wildcard.fullmatch, self.known))


def _coding(model: Column, factor: NamePart, shown: list[str]) -> set[tuple[str | None, bool]]:
    """The levels of the factor's own columns in a model, each with whether it is a contrast.

    There are none unless the table shows one of those columns.
    """
    candidates = {name: name_parts(name) for name in model.names if may_mention(name, factor)}
    own = {
        name: first
        for name, (first, *others) in candidates.items()
        if not others and first.variable == factor.variable and first.level is not None
    }
    if own.keys().isdisjoint(shown):
        return set()
    return {(part.level, "[T." in part.text) for part in own.values()}
