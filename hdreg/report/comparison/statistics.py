"""The rows under a table's coefficients: groups of controls, fixed effects and statistics."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from hdreg.errors import OptionError, listing
from hdreg.report.column import STATISTICS, SUBGROUP, Column
from hdreg.report.comparison.labels import Labels
from hdreg.report.comparison.names import variables_of

FIXED_EFFECTS = "fixed effects"

_WEIGHTED = "Weighted"
_FIRMEST = ("yes", "penalized", "", "no")  # the answers on some effects, for their shared row
_CLUSTERED = re.compile(r"(.*?) \((.*)\)")  # a cell of "Covariance", such as CR1 (firm + year)
_LEVEL_IN_BRACKETS = re.compile(r"\[[^]]*\]")
_OTHER_NAMES = {"Observations (n)": ("n", "nobs")}


class _Row(NamedTuple):
    """A row, with the names by which `stats` may ask for it."""

    label: str
    cells: list[str]
    names: tuple[str, ...]


class StatisticRows:
    """The rows that some models have under their coefficients."""

    def __init__(self, models: list[Column], yes_no: tuple[str, str]) -> None:
        self._models = models
        self._marks = {"yes": yes_no[0], "no": yes_no[1]}
        self._groups = list(dict.fromkeys(name for model in models for name in model.controls))
        self._effects = dict(_effect_rows(models))

    @property
    def variables(self) -> list[str]:
        """The user's names in these rows: of groups, fixed effects, clusters and subgroups."""
        ways = (way for model in self._models for way in _covariance(model)[1])
        subgroups = (model.statistics.get(SUBGROUP) for model in self._models)
        return [*self._groups, *self._effects, *ways, *filter(None, subgroups)]

    @property
    def labels(self) -> list[str]:
        """The labels that the rows of fixed effects and of statistics have by default."""
        return [*(f"{name} {FIXED_EFFECTS}" for name in self._effects), *STATISTICS, _WEIGHTED]

    def rows(self, stats: Any, labels: Labels, own: Mapping[str, list[str]]) -> list[list[str]]:
        """The rows that `stats` lists, or all; and then the user's `own` that it does not list.

        One of those replaces a row with the same label. A row of the models' that is blank goes.
        """
        own_rows = {label: _Row(label, cells, _names_of(label)) for label, cells in own.items()}
        rows = [own_rows.get(row.label, row) for row in self._all_rows(labels)]
        weighted = self._marked(model.weighted for model in self._models)
        on_request = _Row(labels.rows.get(_WEIGHTED, _WEIGHTED), weighted, (_WEIGHTED,))
        listed = rows if stats is None else _listed(stats, [*rows, on_request, *own_rows.values()])
        kept: list[_Row] = []
        for row in (*listed, *own_rows.values()):
            if row not in kept and (any(row.cells) or row.label in own):
                kept.append(row)
        return [[row.label, *row.cells] for row in kept]

    def _marked(self, answers: Iterable[bool | None]) -> list[str]:
        """The cell of each answer to a question of yes or no; blank for None."""
        return ["" if x is None else self._marks["yes" if x else "no"] for x in answers]

    def _all_rows(self, labels: Labels) -> Iterator[_Row]:
        """Every row under its new label, also the blank ones."""
        for name in self._groups:
            has = self._marked(model.controls.get(name) for model in self._models)
            yield _Row(labels.of(name), has, (name, "controls"))
        by_label: dict[str, list[str]] = {}  # effects that get one name share a row
        for name in self._effects:
            label = labels.rows.get(f"{name} {FIXED_EFFECTS}", f"{labels.of(name)} {FIXED_EFFECTS}")
            by_label.setdefault(label, []).append(name)
        for label, effects in by_label.items():
            by_model = zip(*(self._effects[name] for name in effects), strict=True)
            held = (min(answers, key=_FIRMEST.index) for answers in by_model)
            names = (*effects, *(f"{name} {FIXED_EFFECTS}" for name in effects), FIXED_EFFECTS)
            yield _Row(label, [self._marks.get(cell, cell) for cell in held], names)
        for name in STATISTICS:
            cells = [model.statistics.get(name, "") for model in self._models]
            if name == "Covariance":
                cells = [_renamed_covariance(model, labels) for model in self._models]
            elif name == SUBGROUP:
                cells = [cell and labels.of(cell) for cell in cells]
            yield _Row(labels.rows.get(name, name), cells, _names_of(name))


def _names_of(label: str) -> tuple[str, ...]:
    """The names that a statistic answers to: "Observations (n)" also to "Observations" and "n"."""
    return label, label.partition(" (")[0], *_OTHER_NAMES.get(label, ())


def _listed(stats: Any, rows: list[_Row]) -> list[_Row]:
    """The rows that the user's `stats` names, in its order and in either case."""
    entries = list(stats) if isinstance(stats, Iterable) and not isinstance(stats, str) else [stats]
    listed = []
    for entry in entries:
        wanted = str(entry).casefold()
        found = [x for x in rows if wanted in map(str.casefold, (x.label, *x.names))]
        if not found and wanted not in (FIXED_EFFECTS, "controls"):
            known = [row.label for row in rows if any(row.cells)]
            raise OptionError(
                f"stats lists rows under the coefficients, and {entry!r} is none. This table has "
                f"{listing(known, 20)}. To add one, use rows=."
            )
        listed += found
    return listed


def _covariance(model: Column) -> tuple[str, list[str]]:
    """The name of a model's covariance, and those of any ways of clustering."""
    cell = model.statistics.get("Covariance", "")
    clustered = _CLUSTERED.fullmatch(cell)
    return (clustered[1], clustered[2].split(" + ")) if clustered else (cell, [])


def _renamed_covariance(model: Column, labels: Labels) -> str:
    """A model's cell of "Covariance", with its ways of clustering under their new names."""
    name, ways = _covariance(model)
    return f"{name} ({' + '.join(map(labels.of, ways))})" if ways else name


def _effect_rows(models: list[Column]) -> Iterator[tuple[str, list[str]]]:
    """Each fixed effect's name, with a cell for each model: "yes", "penalized" or "no".

    An effect gets a row if some model absorbs or folds it, under the first spelling that is met. A
    model has the effect if it absorbs it, or has coefficients for its levels. The cell is blank if
    it cannot tell.
    """
    first_spelling: dict[frozenset[str], str] = {}
    for name in (name for model in models for name in (*model.absorbed, *model.folded)):
        first_spelling.setdefault(variables_of(name), name)
    if not first_spelling:
        return
    folded = {name: span for model in models for name, span in model.folded.items()}
    held = [_effects_held(model, folded) for model in models]
    otherwise = ["no" if model.knows_effects else "" for model in models]
    for variables, name in first_spelling.items():
        yield name, [has.get(variables, no) for has, no in zip(held, otherwise, strict=True)]


def _effects_held(model: Column, folded: dict[str, list[str]]) -> dict[frozenset[str], str]:
    """The cell of each effect that the model has: "yes", or "penalized" if its levels are shrunk.

    The keys are the effects' variables. A coefficient is a level of an effect if any model has
    `folded` it, or if its name ends in brackets, as C(state)[T.Ohio] does.
    """
    held: dict[frozenset[str], str] = {}
    folded_in = {level: name for name, levels in folded.items() for level in levels}
    seen = set()
    # Free levels come first, and one of them is enough.
    for position, name in enumerate(model.names):
        effect = folded_in.get(name)
        if not effect and name.endswith("]"):
            effect = _LEVEL_IN_BRACKETS.sub("", name)
        if effect and effect not in seen:
            seen.add(effect)
            shrunk = model.shrunk_from is not None and position >= model.shrunk_from
            held.setdefault(variables_of(effect), "penalized" if shrunk else "yes")
    return held | {variables_of(name): "yes" for name in (*model.absorbed, *model.folded)}
