"""Models side by side, as journals print them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.errors import OptionError, require_count, suggestion
from hdreg.formula.spelling import respelled
from hdreg.report import cells
from hdreg.report.column import FEW_COEFFICIENTS, INTERCEPTS, STATISTICS, Column
from hdreg.report.foreign import foreign_column, foreign_members
from hdreg.report.result import Result
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

_STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))
_CATEGORICAL = re.compile(r"^C\(([^,()]*)(,.*)?\)$")  # C(variable), perhaps with more arguments
_LEVEL_IN_BRACKETS = re.compile(r"\[[^]]*\]")
_HAS = {True: "yes", False: "no", None: ""}
_MOST_RESPELLED = 200  # the names that are sought in each model under another spelling


class Comparison(Summary):
    """What `compare` returns: a summary that can also leave as a frame."""

    def __init__(self, table: TextTable, notes: Iterable[str], cautions: Iterable[Caution]) -> None:
        super().__init__("", [table], notes, cautions)
        self._table = table

    def _with_notes(self, notes: Iterable[str]) -> Comparison:
        """A copy of this table, with these notes after its own."""
        return Comparison(self._table, [*self._notes, *notes], self._cautions)

    def to_frame(self) -> pd.DataFrame:
        """The table as a frame of text, for Excel or Word.

        Returns
        -------
        DataFrame
            The cells as text, with a column per model. `attrs["notes"]` has the cautions and
            the notes.
        """
        labels = [row[0] for row in self._table.rows]
        values = [row[1:] for row in self._table.rows]
        frame = pd.DataFrame(values, labels, list(self._table.header[1:]))
        frame.attrs["notes"] = " ".join(self._small_print)
        return frame


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    terms: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
    rename: Mapping[str, str] | None = None,
) -> Comparison:
    """A table with a column per model.

    Parameters
    ----------
    results
        A list, or a dict from titles to results: those of `hdols`, `hdiv`, `hdsynth`, `effect()`,
        `effects()`, `debiased()`, `ovb()` and `stability()`, and of statsmodels, pyfixest and
        linearmodels.
    names
        The titles of the columns.
    terms
        The coefficients to show, in order. By default the unpenalized ones, and all of a small
        model's.
    digits, stars
        The decimals, and whether to mark p-values below 10%, 5% and 1%.
    rename
        What to print for a coefficient, an outcome, a fixed effect or a group of controls.
        Coefficients of different models that get one name share a row.

    Returns
    -------
    Comparison
        A summary, which also has `to_frame()`.

    Examples
    --------
    >>> from hdreg import compare, hdols, simulate
    >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
    >>> table = compare({"Fit": res, "Adjusted": res.effect(method="randomized")},
    ...                 terms=["D"], rename={"D": "Training"}, digits=1)
    >>> table.to_frame().loc["Training"].tolist()
    ['2.1***', '2.1***']
    """
    require_count("digits", digits, 0)
    if not isinstance(stars, Integral | np.bool_):
        raise OptionError(
            f"stars must be True or False, not {stars!r}. The levels are 10%, 5% and 1%."
        )
    titles, models = _columns(results, names)
    _spell_alike(models)
    folded = {name: span for model in models for name, span in model.folded.items()}
    chosen = _default_terms(models, folded) if terms is None else _asked_terms(models, terms)
    effects = list(_effect_rows(models, folded))
    groups = list(dict.fromkeys(name for model in models for name in model.controls))
    labels = _labels(models, rename, [*(name for name, _ in effects), *groups])
    if names is None:  # a step of stability() is titled by its group
        steps = {f"+ {name}": f"+ {labels[name]}" for name in groups if name in labels}
        titles = [steps.get(title, title) for title in titles]
    rows = [["Outcome", *(labels.get(model.response, model.response) for model in models)]]
    shown: list[str] = []
    for label in dict.fromkeys(labels.get(term, term) for term in chosen):
        # The terms printed under this label: those renamed to it, and itself unless renamed.
        sharing = [old for old, new in ({label: label} | labels).items() if new == label]
        rows += _coefficient_rows(models, label, sharing, digits, stars)
        shown += sharing
    rules = sorted({1, len(rows)})  # above and below the coefficients
    for name in groups:
        rows.append([labels.get(name, name), *(_HAS[model.controls.get(name)] for model in models)])
    rows += [[f"{labels.get(name, name)} fixed effects", *row] for name, row in effects]
    statistics = ([name, *(m.statistics.get(name, "") for m in models)] for name in STATISTICS)
    rows += [row for row in statistics if any(row[1:])]
    legend = " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    notes = [f"Standard errors in parentheses.{legend}"]
    raised = []
    for title, model in zip(titles, models, strict=True):
        its_cautions, its_notes = model.remarks_on(shown)
        raised.append((title, its_cautions))
        notes += its_notes
    table = TextTable(rows, ["", *titles], align="l" + "c" * len(models), rules=rules)
    return Comparison(table, notes, attributed(raised))


def _members(results: Any) -> Mapping[str, Any]:
    """The models by name within a result that holds several; empty for a single model."""
    if isinstance(results, Result):
        return results._members()
    if isinstance(results, Mapping):
        return results
    return foreign_members(results)


def _columns(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[Column]]:
    """The titles and the columns of all the models in `results`, as `compare` takes them.

    The titles are the `names` if those are given. Otherwise they are a dict's keys, or "(1)", "(2)"
    and so on. A result that holds several models gives a column for each, under its own name.
    """
    is_several = isinstance(results, Result) and isinstance(results, Sized)
    if not isinstance(results, Mapping) and (is_several or _members(results)):
        results = [results]
    titled = isinstance(results, Mapping)
    if not (titled or isinstance(results, list | tuple)) or not results:
        raise OptionError(
            "compare() takes a list of fitted models, as in compare([first, second])."
        )
    titles: list[Any] = []
    models: list[Any] = []
    given = results.items() if titled else ((None, result) for result in results)
    for title, result in given:
        if members := _members(result):
            titles += [f"{title}: {name}" if titled else name for name in members]
            models += members.values()
        else:
            titles.append(title if titled else f"({len(models) + 1})")
            models.append(result)
    if names is None or (titled and not names):
        names = titles
    if len(names) != len(models):
        raise OptionError(f"There are {len(models)} models but {len(names)} names.")
    return list(map(str, names)), list(map(_as_column, models))


def _as_column(model: Any) -> Column:
    """The column of one model, whether hdreg fitted it or another package did."""
    if isinstance(model, Result):
        return model._column()
    return foreign_column(model)


def _spell_alike(models: list[Column]) -> None:
    """Rename the models' coefficients in place, so that a term has one spelling and so one row.

    One model's a:b is another's b:a. The first model to show a term gives it its name.
    """
    shown: dict[str, None] = {}
    for model in models:
        lacking = [name for name in shown if name not in model.names and _may_vary(name)]
        unmatched = [name for name in model.wanted if name not in shown and _may_vary(name)]
        new = {}  # from this model's spelling to the earlier one
        for name in lacking[:_MOST_RESPELLED]:
            if old := respelled(name, unmatched):
                new[old] = name
        if new:
            model.names = model.names.map(lambda name, new=new: new.get(name, name))
            model.wanted = [new.get(name, name) for name in model.wanted]
        shown |= dict.fromkeys(model.wanted)


def _may_vary(name: str) -> bool:
    """Whether a name can be spelled in several ways, as an interaction or a call can."""
    return ":" in name or "(" in name


def _default_terms(models: list[Column], folded: dict[str, list[str]]) -> list[str]:
    """The coefficients to show by default: those that any model wants, with the intercept last.

    The levels of `folded` factors are left out. Another package's long fit adds no rows of its own
    when there are other models to go by.
    """
    hidden = {name for span in folded.values() for name in span}
    by_model = [[name for name in model.wanted if name not in hidden] for model in models]
    brief = [
        names
        for names, model in zip(by_model, models, strict=True)
        if not model.foreign or len(names) <= 2 * FEW_COEFFICIENTS
    ]
    terms = dict.fromkeys(name for names in brief or by_model for name in names)
    # In a decomposition, the treatment's rows come before the contributions.
    contributions = {name for model in models if model.variants for name in model.wanted}
    contributions -= {row for model in models for rows in model.variants.values() for row in rows}
    return sorted(terms, key=lambda name: (name == "Intercept", name in contributions))


def _variants(models: list[Column], name: str) -> list[str]:
    """The rows that stand for the treatment of this `name` in any decompositions."""
    return list(dict.fromkeys(row for model in models for row in model.variants.get(name, ())))


def _asked_terms(models: list[Column], terms: Sequence[str]) -> list[str]:
    """The rows for the user's `terms`: each one's own, and any of its variants."""
    rows = []
    for term in [terms] if isinstance(terms, str) else map(str, terms):
        variants = _variants(models, term)
        if not variants or any(term in model.names for model in models):
            rows += _known_terms(models, [term])
        rows += variants
    return rows


def _known_terms(models: list[Column], terms: Sequence[str]) -> list[str]:
    """The user's `terms` as the models spell them. One that no model has raises an OptionError."""
    terms = [terms] if isinstance(terms, str) else list(map(str, terms))
    for position, term in enumerate(terms):
        if not any(term in model.names for model in models):
            known = list(dict.fromkeys(name for model in models for name in model.names))
            spelling = "Intercept" if term in INTERCEPTS else respelled(term, known)
            if spelling is None or spelling not in known:
                raise OptionError(
                    f"No model has the coefficient {term!r}.{suggestion(term, known)}"
                )
            terms[position] = spelling
    return terms


def _labels(models: list[Column], rename: Any, effects: list[str]) -> dict[str, str]:
    """The checked `rename`: from each old name, as the models spell it, to the text to print.

    An old name is that of an outcome, of a coefficient, or among `effects`: the fixed effects and
    the groups of controls.
    """
    if not isinstance(rename, Mapping | None):
        raise OptionError("rename takes a dict from old names to new ones, as in {'D': 'Aid'}.")
    outcomes_and_effects = {*effects, *(model.response for model in models)}
    labels: dict[str, str] = {}
    for old, new in (rename or {}).items():
        variants = _variants(models, old)
        labels = {row: f"{new}{row.removeprefix(old)}" for row in variants} | labels
        is_known = variants or old in outcomes_and_effects
        spelling = old if is_known else _known_terms(models, [old])[0]
        labels[spelling] = str(new)
    return labels


def _factors(name: str) -> frozenset[str]:
    """The set of variables in a fixed effect's name, which identifies it under any spelling.

    state^year, year:state and C(state):C(year) all give {"state", "year"}.
    """
    without_level = name.partition("[")[0]
    parts = (part.strip() for part in re.split(r"[:^]", without_level))
    return frozenset(_CATEGORICAL.sub(r"\1", part).strip("`") for part in parts)


def _effect_rows(
    models: list[Column], folded: dict[str, list[str]]
) -> Iterator[tuple[str, list[str]]]:
    """Each fixed effect's name, with a cell for each model: "yes", "penalized" or "no".

    An effect gets a row if some model absorbs or folds it, under the first spelling that is met. A
    model has the effect if it absorbs it, or has coefficients for its levels. The cell is blank if
    it cannot tell.
    """
    first_spelling: dict[frozenset[str], str] = {}
    for name in (name for model in models for name in (*model.absorbed, *model.folded)):
        first_spelling.setdefault(_factors(name), name)
    if not first_spelling:
        return
    held = [_effects_held(model, folded) for model in models]
    otherwise = ["no" if model.knows_effects else "" for model in models]
    for variables, name in first_spelling.items():
        yield name, [has.get(variables, no) for has, no in zip(held, otherwise, strict=True)]


def _effects_held(model: Column, folded: dict[str, list[str]]) -> dict[frozenset[str], str]:
    """The cell of each effect that the model has: "yes", or "penalized" if its levels are shrunk.

    The keys are the effects' `_factors`. A coefficient is a level of an effect if any model has
    `folded` it, or if its name ends in brackets, as C(state)[T.Ohio] does.
    """
    held: dict[frozenset[str], str] = {}
    folded_in = {level: name for name, levels in folded.items() for level in levels}
    # Free levels come first, and one of them is enough.
    for position, name in enumerate(model.names):
        effect = folded_in.get(name)
        if not effect and name.endswith("]"):
            effect = _LEVEL_IN_BRACKETS.sub("", name)
        if effect:
            shrunk = model.shrunk_from is not None and position >= model.shrunk_from
            held.setdefault(_factors(effect), "penalized" if shrunk else "yes")
    return held | {_factors(name): "yes" for name in (*model.absorbed, *model.folded)}


def _decimal(value: float, digits: int) -> str:
    """A number with `digits` decimals, or with two significant digits if those would hide it."""
    if 0 < abs(value) < 10.0**-digits:
        return cells.number(value, 2)
    return cells.fixed(value, digits)


def _coefficient_rows(
    models: list[Column], label: str, terms: list[str], digits: int, stars: bool
) -> list[list[str]]:
    """The two rows of one coefficient: its estimates with their stars, then its standard errors.

    `terms` are the names that are printed as `label`. A model may have at most one of them, and its
    cells are blank if it has none.
    """
    values, errors = [label], [""]
    for model in models:
        held = [term for term in terms if term in model.names]
        if len(held) > 1:
            raise OptionError(
                f"rename gives {held[0]!r} and {held[1]!r} of one model the same name."
            )
        value, error, p = model.coefficient(held[0]) if held else (np.nan,) * 3
        mark = next((mark for level, mark in _STARS if stars and p < level), "")
        values.append("" if np.isnan(value) else _decimal(value, digits) + mark)
        errors.append(f"({_decimal(error, digits)})" if np.isfinite(error) else "")
    return [values, errors]
