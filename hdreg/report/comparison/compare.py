"""The function `compare()`, and the table that it returns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution, attributed
from hdreg.choices import Shown
from hdreg.errors import OptionError, optional_text
from hdreg.report.cells import one_line
from hdreg.report.column import Column
from hdreg.report.comparison.coefficients import CoefficientRows, Digits
from hdreg.report.comparison.labels import Labels
from hdreg.report.comparison.models import titled_columns
from hdreg.report.comparison.own_rows import OwnRows
from hdreg.report.comparison.statistics import StatisticRows
from hdreg.report.comparison.terms import TableTerms
from hdreg.report.content import Content
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

_OUTCOME = "Outcome"
_LATEX_LABEL = re.compile(r"[A-Za-z0-9:._/+-]+")

Picked = str | re.Pattern[str]  # a name or a pattern


class Comparison(Summary):
    """What `compare` returns: a summary that can also leave as a frame."""

    def __init__(self, table: TextTable, content: Content, cautions: Sequence[Caution]) -> None:
        super().__init__(content)
        self._table = table
        self._cautions = tuple(cautions)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The models' cautions on what it shows. It prints them, unless `notes` replaced them."""
        return self._cautions

    def to_frame(self) -> pd.DataFrame:
        """The table as a frame of text.

        Returns
        -------
        DataFrame
            The cells as text, with a column per model. `attrs["notes"]` has the cautions and
            the notes.
        """
        table = self._table.map(str)
        columns: Any = list(table.header[1:])
        if table.heads:
            columns = pd.MultiIndex.from_arrays([table.heads[1:], columns])
        labels = [row[0] for row in table.rows]
        frame = pd.DataFrame([row[1:] for row in table.rows], labels, columns)
        frame.attrs["notes"] = " ".join(self._content.small_print)
        return frame


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    terms: Picked | Sequence[Picked] | None = None,
    digits: int | str = 3,
    stars: bool | Sequence[float] = True,
    rename: Mapping[str, str] | None = None,
    drop: Picked | Sequence[Picked] | None = None,
    show: Shown | Sequence[Shown] | None = "se",
    alpha: float = 0.05,
    inline: bool = False,
    stats: Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    yes_no: tuple[str, str] = ("yes", "no"),
    heads: Sequence[str] | None = None,
    outcome: bool = True,
    notes: str | Sequence[str | EllipsisType] | None = None,
    caption: str | None = None,
    label: str | None = None,
) -> Comparison:
    """A table with a column per model.

    Parameters
    ----------
    results
        A list, or a dict from titles to results: those of `hdols`, `hdiv`, `hdsynth`, `effect()`,
        `effects()`, `debiased()`, `ovb()`, `stability()`, `ritest()` and `wildboottest()`, and of
        statsmodels, pyfixest and linearmodels.
    names, heads
        The titles of the columns, and a head for each above that. Equal neighbours share a head.
    terms, drop
        The coefficients to show, in order, and those to leave out. Each is a name, a factor, a
        pattern with `*` or a compiled regular expression. By default the unpenalized ones are
        shown, and all of a small model's.
    rename
        What to print for a coefficient, a variable, a level, an outcome or a row under the
        coefficients. A variable's new name reaches its levels and interactions. Coefficients of
        different models that get one name share a row.
    show, alpha, inline
        What stands under each estimate, or with `inline` beside it: "se", "ci", "t" or "p"; a list
        of those; or None. Intervals have the level 1 - `alpha`.
    digits
        The decimals, or a format such as ",.0f" or ".2e".
    stars
        Whether to mark p-values below 10%, 5% and 1%; or a list of other levels.
    stats
        The rows to keep under the coefficients, in order. "fixed effects" stands for all of those.
    rows
        Further rows: a dict from a label to a value for each model. Values that are Series or dicts
        by coefficient stand with those coefficients.
    yes_no
        What to print for a model that has some fixed effects or controls, and for one that has not.
    outcome
        Whether the first row names the outcomes.
    notes
        The lines under the table, in place of its own notes and cautions. A list that has `...`
        keeps those too.
    caption, label
        The table's title, and its name for LaTeX's `\\ref`. Either makes the LaTeX a float.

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
    _require_switches(inline=inline, outcome=outcome)
    marks, number_format = _marks(yes_no), Digits.of(digits)
    titles, models = titled_columns(results, names)
    known = TableTerms(models)
    own = OwnRows(rows, titles, known, number_format, marks)
    coefficients = CoefficientRows(show, alpha, number_format, stars, inline, own.by_term)
    statistics = StatisticRows(models, marks)
    responses = [model.response for model in models]
    labels = Labels(
        rename, known, {*responses, *statistics.variables}, {_OUTCOME, *statistics.labels}
    )
    if names is None:
        titles = [_renamed(*pair, labels) for pair in zip(titles, models, strict=True)]

    sharing = _terms_by_label(known.chosen(terms, drop), models, labels)
    top = [[labels.rows.get(_OUTCOME, _OUTCOME), *map(labels.of, responses)]] if outcome else []
    middle = [row for text, its in sharing.items() for row in coefficients.rows(models, text, its)]
    bottom = statistics.rows(stats, labels, own.statistics)
    table = _table(titles, heads, top, middle, bottom)

    shown = [term for its in sharing.values() for term in its]
    remarks = [model.remarks_on(shown, coefficients.is_tested) for model in models]
    cautions = attributed((title, its) for title, (its, _) in zip(titles, remarks, strict=True))
    own_notes = [*coefficients.notes, *known.notes_on_coding(shown)]
    own_notes += [note for _, its in remarks for note in its]
    content = Content.of(optional_text("caption", caption), [table], own_notes, cautions)
    legend = one_line(coefficients.legend) if middle else ""
    content = replace(content, legend=legend, label=_latex_label(caption, label))
    return Comparison(table, _with_users_notes(content, notes), cautions)


def _require_switches(**options: Any) -> None:
    """Raise an OptionError unless each of the `options` is True or False."""
    for option, value in options.items():
        if not isinstance(value, bool | np.bool_):
            raise OptionError(f"{option} must be True or False, not {value!r}.")


def _marks(yes_no: Any) -> tuple[str, str]:
    """The user's `yes_no`, checked."""
    if not (isinstance(yes_no, list | tuple) and len(yes_no) == 2):
        raise OptionError(f"yes_no takes two texts, such as ('Yes', 'No'); got {yes_no!r}.")
    return optional_text("yes_no", yes_no[0]), optional_text("yes_no", yes_no[1])


def _latex_label(caption: str | None, label: Any) -> str | None:
    """The user's `label`, which LaTeX cannot escape. None if the table needs no float."""
    if optional_text("label", label) and not _LATEX_LABEL.fullmatch(label):
        raise OptionError(
            f"label is a name for LaTeX's \\ref, such as 'tab:main', and {label!r} cannot be one. "
            "Use ASCII letters, digits and any of : . _ / + -"
        )
    return (label or "") if caption or label else None


def _renamed(title: str, model: Column, labels: Labels) -> str:
    """The title of a step of `stability()`, or of one of several effects, under the new names."""
    steps = {f"+ {name}": f"+ {labels.of(name)}" for name in model.controls}
    parts = {text: labels.of(name) for text, name in model.title_parts.items()}
    new = {text: label for text, label in parts.items() if label != model.title_parts[text]}
    subgroup = title.removeprefix(f"{model.response}:")
    if new and subgroup != title:
        return ", ".join(new.get(text, text) for text in (model.response, subgroup))
    return (steps | new).get(title, title)


def _terms_by_label(
    chosen: list[str], models: list[Column], labels: Labels
) -> dict[str, list[str]]:
    """The label of each row, with the names of all the coefficients that are printed under it.

    Besides the `chosen` ones, those are any others that `rename` gives the same label.
    """
    sharing: dict[str, list[str]] = {labels.of(term): [] for term in chosen}
    wanted = (name for model in models for name in model.wanted)
    for term in dict.fromkeys([*chosen, *sharing, *labels.whole, *wanted]):
        if (label := labels.of(term)) in sharing:
            sharing[label].append(term)
    return sharing


def _table(titles: list[str], heads: Any, *parts: list[list[str]]) -> TextTable:
    """The table of these `parts` of rows, with a rule between every two that have any."""
    rows: list[list[str]] = []
    rules = []
    for part in filter(None, parts):
        if rows:
            rules.append(len(rows))
        rows += part
    if not rows:
        raise OptionError("The table would have no row. Keep some terms or stats.")
    above = []
    if heads is not None:
        given = list(heads) if pd.api.types.is_list_like(heads, allow_sets=False) else [heads]
        if len(given) != len(titles):
            raise OptionError(
                f"There are {len(titles)} models but {len(given)} heads. Repeat a head for each "
                "model that it spans."
            )
        if not all(map(pd.api.types.is_scalar, given)):
            raise OptionError("heads takes one row of heads: a text for each model.")
        above = ["", *("" if head is None else str(head) for head in given)]
    alignment = "l" + "c" * len(titles)
    return TextTable(rows, ["", *titles], align=alignment, rules=rules, heads=above)


def _with_users_notes(content: Content, notes: Any) -> Content:
    """The content with the user's `notes` in place of its own, or around them at a `...`."""
    if notes is None:
        return content
    entries = list(notes) if isinstance(notes, list | tuple) else [notes]
    lines: list[str] = []
    for entry in entries:
        lines += content.notes if entry is ... else optional_text("notes", entry).splitlines()
    lines = [one_line(line) for line in lines if line.strip()]
    if any(entry is ... for entry in entries):
        return replace(content, notes=lines)
    return replace(content, notes=lines, cautions=(), legend="")
