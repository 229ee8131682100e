"""How several effects are shown: their summary's parts, and their column in a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hdreg.analysis.hypotheses import FTest
from hdreg.analysis.multiplicity import IN_WORDS
from hdreg.caution import Caution, gathered
from hdreg.choices import Adjustment
from hdreg.design.built_from import factor_columns
from hdreg.numerics.arrays import Positions
from hdreg.report import cells
from hdreg.report.column import Column
from hdreg.report.frames import estimates_table
from hdreg.report.row_count import RowCount
from hdreg.report.text_table import TextTable
from hdreg.treatment.results import Effect
from hdreg.treatment.several.arrangement import Arrangement

_MOST_SHOWN = 60  # effects; of more, a summary or a forest plot has those with the least p-values
_MOST_NOTES = 8  # that concern only some of the effects


def counts_of(effects: Sequence[Effect]) -> list[int]:
    """The number of rows of each effect; in a subgroup, of its own."""
    return [x._row_count.used if x._in_subgroup is None else x._in_subgroup for x in effects]


def row_counts(effects: Sequence[Effect]) -> dict[str, RowCount]:
    """The count of the rows that any of the effects uses, for each response with an estimate."""
    by_response: dict[str, list[Effect]] = {}
    for effect in effects:
        if not np.isnan(effect.estimate):
            by_response.setdefault(effect.endog_names, []).append(effect)
    return {response: _rows_of_any(its) for response, its in by_response.items()}


def row_count(effects: Sequence[Effect]) -> RowCount:
    """The count of the rows that any of the effects uses, for the response with the fewest."""
    counts = row_counts(effects).values()
    return min(counts, key=lambda count: count.used, default=effects[0]._row_count)


def _rows_of_any(effects: list[Effect]) -> RowCount:
    """The count of the rows that any of some effects on one response uses."""
    first = effects[0]
    if all(np.array_equal(effect._origin.rows.kept, first._origin.rows.kept) for effect in effects):
        return first._row_count
    fitted = RowCount.of(first._origin.est.sample.rows)
    used = len(np.unique(np.concatenate([effect._origin.rows.kept for effect in effects])))
    return fitted.less(fitted.used - used, "that no effect uses")


def are_comparable(effects: Sequence[Effect]) -> bool:
    """Whether the effects are those of subgroups or of one factor's levels, and so share a unit."""
    questions = [effect._origin.question for effect in effects]
    first = questions[0]
    if first.subgroups:
        return True
    levels = factor_columns(first.est.sample, first.position)
    return len(first.treatments) > 1 and all(j in levels for j in first.treatments)


def in_brief(names: Sequence[str], plural: str) -> str:
    """The names as a title has them: up to three in full, and else their count."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct) if len(distinct) <= 3 else f"{len(distinct):,} {plural}"


def _treatments(effects: Sequence[Effect]) -> str:
    return in_brief([effect.treatment for effect in effects], "treatments")


def _methods(effects: Sequence[Effect]) -> str:
    """The methods, as reports name them, of the effects that have an estimate."""
    known = [effect for effect in effects if not np.isnan(effect.estimate)] or effects
    return " or ".join(dict.fromkeys(effect._origin.method_in_words for effect in known))


def title(effects: Sequence[Effect]) -> str:
    """The summary's title, such as "Effects of D on y by region (adaptive)"."""
    question = effects[0]._origin.question
    what = f"{question.estimand.upper()}s" if question.estimand else "Effects"
    outcomes = in_brief([effect.endog_names for effect in effects], "outcomes")
    by = f" by {question.subgroups.name}" if question.subgroups else ""
    return f"{what} of {_treatments(effects)} on {outcomes}{by} ({_methods(effects)})"


def least_pvalues(pvalues: pd.Series) -> Positions:
    """The ascending positions of the effects to show: all, or those with the least `pvalues`."""
    return np.sort(np.argsort(pvalues.to_numpy(), kind="stable")[:_MOST_SHOWN])


def table(frame: pd.DataFrame, alpha: float, title: str = "") -> TextTable:
    """A `tidy()` frame as a table of estimates, errors, p-values and intervals."""
    more = {"rows": list(map(cells.count, frame["nobs"]))} if "nobs" in frame else {}
    return replace(estimates_table(frame, alpha, more), title=title)


def main_table(frame: pd.DataFrame, arrangement: Arrangement, alpha: float) -> TextTable:
    """The summary's table of the effects in a `tidy()` frame, which is indexed by their labels."""
    shown = np.arange(len(frame)) if arrangement.leads else least_pvalues(frame["pvalue"])
    title = ""
    if len(shown) < len(frame):
        title = f"The {len(shown)} of {len(frame):,} with the least p-values; tidy() has them all"
    return table(frame.iloc[shown], alpha, title)


def line_on_test(hypothesis: str, test: FTest, known: Sequence[Caution]) -> str:
    """The line on a joint `test`. It says if that has a caution beyond the `known` ones."""
    degrees = f"F({test.df_num}, {cells.degrees(test.df_denom)})"
    line = f"{hypothesis}: {degrees} = {cells.number(test.fvalue, 3)}, {cells.p_is(test.pvalue)}"
    if {caution.code for caution in test.cautions} - {caution.code for caution in known}:
        line += ". That test is in doubt, as the rows or clusters are few for it."
    return line


def notes(
    effects: Sequence[Effect], labels: Sequence[str], adjust: Adjustment | None
) -> Iterator[str]:
    """The effects' own notes, each once and with its labels unless all have it, and then ours."""
    known = {label: x for label, x in zip(labels, effects, strict=True) if not np.isnan(x.estimate)}
    having: dict[str, list[str]] = {}
    for label, effect in known.items():
        for note in dict.fromkeys(effect._all_notes()):
            having.setdefault(note, []).append(label)
    of_some = [note for note, its in having.items() if len(its) < len(known)]
    for note, its in having.items():
        if len(its) == len(known):
            yield note
        elif len(of_some) <= _MOST_NOTES:
            yield f"For {cells.some_of(its)}: {note}"
    if len(of_some) > _MOST_NOTES:
        yield "Each effect's own summary has further notes."
    if any(effect._origin.question.is_penalized for effect in effects):
        yield "Each penalized column is freed in turn, while the others stay penalized."
    if adjust:
        yield IN_WORDS[adjust]
    else:
        yield "Each row stands alone. For all at once, see tidy(adjust=) and conf_int(joint=True)."


def _one_cell(values: Sequence[str]) -> str:
    """The distinct cells that some effects have in one row of statistics, as a single cell."""
    if len(values) == 1:
        return values[0]
    if len(values) > 3:
        return "various"
    parts = [numeral for value in values for numeral in cells.numerals_in(value)]
    return cells.Compound(" / ".join(values), parts)


def column(effects: Sequence[Effect]) -> Column:
    """The effects of several treatments on one outcome, as one column with a row for each."""
    columns = [effect._column() for effect in effects]
    known = [x for x, effect in zip(columns, effects, strict=True) if not np.isnan(effect.estimate)]
    names = [effect.treatment for effect in effects]
    statistics = {}
    for name in columns[0].statistics:
        values = list(dict.fromkeys(x.statistics[name] for x in known or columns))
        statistics[name] = _one_cell(values)

    def check(shown: Positions) -> Sequence[Caution]:
        # A table says which column a caution is about, so the row's name joins its words.
        raised = gathered((names[j], effects[j].cautions) for j in shown)
        return [x._with_subject() if len(x.about) < len(shown) else x for x in raised]

    def on_errors(shown: Positions, cautions: Sequence[Caution]) -> list[str]:
        return [note for j in shown for note in columns[j].on_errors(shown, cautions)]

    return replace(
        columns[0],
        names=pd.Index(names),
        read=lambda position: columns[position].read(0),
        wanted=names,
        statistics=statistics,
        check=check,
        on_errors=on_errors,
    )
