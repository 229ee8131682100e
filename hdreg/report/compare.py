"""Models side by side, as journals print them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


class Comparison(Summary):
    """What `compare` returns: a summary that can also leave as a frame."""

    def __init__(self, table: TextTable, notes: Iterable[str], cautions: Iterable[Caution]) -> None:
        super().__init__("", [table], notes, cautions)
        self._table = table

    def _with_notes(self, notes: Iterable[str]) -> Comparison:
        """The same table, with these notes after its own."""
        return Comparison(self._table, [*self._notes, *notes], self._cautions)

    def to_frame(self) -> pd.DataFrame:
        """The table, for Excel or Word.

        Returns
        -------
        DataFrame
            The cells as text, with a column per model. `attrs["notes"]` has the cautions and
            the notes.
        """
        labels, values = zip(*((row[0], row[1:]) for row in self._table.rows), strict=True)
        frame = pd.DataFrame(list(values), list(labels), list(self._table.header[1:]))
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
        `effects()` and `debiased()`, and of statsmodels, pyfixest and linearmodels.
    names
        The titles of the columns.
    terms
        The coefficients to show, in order. By default the unpenalized ones, and all of a small
        model's.
    digits, stars
        The decimals, and whether to mark p-values below 10%, 5% and 1%.
    rename
        What to print for a coefficient, an outcome or a fixed effect. Coefficients of different
        models that get one name share a row.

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
    chosen = _default_terms(models, folded) if terms is None else _known_terms(models, terms)
    effects = list(_effect_rows(models, folded))
    labels = _labels(models, rename, [name for name, _ in effects])
    rows = [["Outcome", *(labels.get(model.response, model.response) for model in models)]]
    shown: list[str] = []
    for label in dict.fromkeys(labels.get(term, term) for term in chosen):
        sharing = [old for old, new in ({label: label} | labels).items() if new == label]
        rows += _coefficient_rows(models, label, sharing, digits, stars)
        shown += sharing
    rules = sorted({1, len(rows)})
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
    """The models within a result that holds several, such as those of several outcomes."""
    if isinstance(results, Result):
        return results._members()
    return results if isinstance(results, Mapping) else foreign_members(results)


def _columns(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[Column]]:
    if not isinstance(results, Mapping) and _members(results):
        results = [results]
    titled = isinstance(results, Mapping)
    if not (titled or isinstance(results, list | tuple)) or not results:
        raise OptionError(
            "compare() takes a list of fitted models, as in compare([first, second])."
        )
    pairs: list[tuple[Any, Any]] = []
    given = results.items() if titled else ((None, one) for one in results)
    for title, one in given:
        if members := _members(one):
            pairs += [(f"{title}: {name}" if titled else name, x) for name, x in members.items()]
        else:
            pairs.append((title if titled else f"({len(pairs) + 1})", one))
    titles = [title for title, _ in pairs] if names is None or (titled and not names) else names
    if len(titles) != len(pairs):
        raise OptionError(f"There are {len(pairs)} models but {len(titles)} names.")
    models = [one._column() if isinstance(one, Result) else foreign_column(one) for _, one in pairs]
    return list(map(str, titles)), models


def _spell_alike(models: list[Column]) -> None:
    """One model's a:b is another's b:a. The first to show a term gives it its name."""
    shown: dict[str, None] = {}
    for model in models:
        open_names = [name for name in shown if name not in model.names and _may_vary(name)]
        varying = [name for name in model.wanted if name not in shown and _may_vary(name)]
        new = {old: name for name in open_names[:200] if (old := respelled(name, varying))}
        if new:
            model.names = model.names.map(lambda name, new=new: new.get(name, name))
            model.wanted = [new.get(name, name) for name in model.wanted]
        shown |= dict.fromkeys(model.wanted)


def _may_vary(name: str) -> bool:
    return ":" in name or "(" in name


def _default_terms(models: list[Column], folded: dict[str, list[str]]) -> list[str]:
    """Another package's long fit adds no rows of its own when there are other models to go by."""
    hidden = {name for span in folded.values() for name in span}
    lists = [[name for name in model.wanted if name not in hidden] for model in models]
    brief = [
        names
        for names, model in zip(lists, models, strict=True)
        if not model.foreign or len(names) <= 2 * FEW_COEFFICIENTS
    ]
    terms = dict.fromkeys(name for names in brief or lists for name in names)
    return sorted(terms, key=lambda name: name == "Intercept")


def _known_terms(models: list[Column], terms: Sequence[str]) -> list[str]:
    terms = [terms] if isinstance(terms, str) else list(map(str, terms))
    for at, term in enumerate(terms):
        if not any(term in model.names for model in models):
            known = list(dict.fromkeys(name for model in models for name in model.names))
            found = "Intercept" if term in INTERCEPTS else respelled(term, known)
            if found is None or found not in known:
                raise OptionError(
                    f"No model has the coefficient {term!r}.{suggestion(term, known)}"
                )
            terms[at] = found
    return terms


def _labels(models: list[Column], rename: Any, effects: list[str]) -> dict[str, str]:
    if not isinstance(rename, Mapping | None):
        raise OptionError("rename takes a dict from old names to new ones, as in {'D': 'Aid'}.")
    others = {*effects, *(model.response for model in models)}
    return {
        old if old in others else _known_terms(models, [old])[0]: str(new)
        for old, new in (rename or {}).items()
    }


def _factors(name: str) -> frozenset[str]:
    """What state^year, year:state and C(state):C(year) have in common."""
    parts = (part.strip() for part in re.split(r"[:^]", name.partition("[")[0]))
    return frozenset(re.sub(r"^C\(([^,()]*)(,.*)?\)$", r"\1", part).strip("`") for part in parts)


def _effect_rows(
    models: list[Column], folded: dict[str, list[str]]
) -> Iterator[tuple[str, list[str]]]:
    """A model has an effect if it absorbs it, or has coefficients for its levels."""
    first: dict[frozenset[str], str] = {}
    for name in (name for model in models for name in (*model.absorbed, *model.folded)):
        first.setdefault(_factors(name), name)
    held = [_effects_held(model, folded) for model in models] if first else []
    for key, name in first.items():
        yield name, [own.get(key, "no") for own in held]


def _effects_held(model: Column, folded: dict[str, list[str]]) -> dict[frozenset[str], str]:
    """For each effect that the model has: "yes", or "penalized" if its levels are shrunk."""
    held: dict[frozenset[str], str] = {}
    folded_in = {level: name for name, levels in folded.items() for level in levels}
    for at, name in enumerate(model.names):  # free levels come first, and one of them is enough
        effect = folded_in.get(name) or (name.endswith("]") and re.sub(r"\[[^]]*\]", "", name))
        if effect:
            shrunk = model.shrunk_from is not None and at >= model.shrunk_from
            held.setdefault(_factors(effect), "penalized" if shrunk else "yes")
    return held | {_factors(name): "yes" for name in (*model.absorbed, *model.folded)}


def _decimal(value: float, digits: int) -> str:
    """Fixed decimals, unless they would hide a small number's digits."""
    return cells.number(value, 2) if 0 < abs(value) < 10.0**-digits else cells.fixed(value, digits)


def _coefficient_rows(
    models: list[Column], label: str, terms: list[str], digits: int, stars: bool
) -> list[list[str]]:
    values, errors = [label], [""]
    for model in models:
        if len(own := [term for term in terms if term in model.names]) > 1:
            raise OptionError(f"rename gives {own[0]!r} and {own[1]!r} of one model the same name.")
        value, error, p = model.coefficient(own[0]) if own else (np.nan,) * 3
        mark = next((mark for level, mark in _STARS if stars and p < level), "")
        values.append("" if np.isnan(value) else _decimal(value, digits) + mark)
        errors.append(f"({_decimal(error, digits)})" if np.isfinite(error) else "")
    return [values, errors]
