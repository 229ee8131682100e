"""The sections of a report on the data, the model and the fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from hdreg.analysis import figures
from hdreg.analysis.description import describe_blocks, describe_terms, describe_time
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import loo_rmse, r_squared
from hdreg.formula.spelling import outside_brackets
from hdreg.numerics.arrays import Floats
from hdreg.numerics.groups import is_binary
from hdreg.report import cells
from hdreg.report.content import Block, Content
from hdreg.report.row_count import RowCount, by_sentence
from hdreg.report.text_table import TextTable, facts
from hdreg.treatment.appendix.draft import Draft
from hdreg.treatment.omitted.origin import Origin

LOO = "Leave-one-out residuals"

_LONGEST_FORMULA = 1200  # characters
_MOST_DESCRIBED = 12  # outcomes, and treatments


def _range(counts: Iterable[int]) -> str:
    """The count, or the least and the largest if they differ."""
    least, *others = sorted(set(counts))
    if not others:
        return cells.count(least)
    ends = [cells.count(least), cells.count(others[-1])]
    return cells.Compound(" to ".join(ends), ends)


def rows_in_use(row_counts: Sequence[RowCount]) -> str:
    """The number of rows, or its range over the outcomes."""
    return _range(count.used for count in row_counts)


def clusters_in_use(origins: Sequence[Origin]) -> list[tuple[str, str]]:
    """Each way's name, with the number of clusters that any effect uses or its range by outcome."""
    if len(origins) == 1:
        return [(way.name, cells.count(way.count)) for way in origins[0].dependence.clusters]
    by_way: dict[tuple[int, str], list[int]] = {}
    for its in _by_outcome(origins).values():
        est = its[0].est
        used = np.isin(est.sample.rows.kept, np.concatenate([x.rows.kept for x in its]))
        for place, way in enumerate(est.dependence.clusters):
            by_way.setdefault((place, way.name), []).append(len(np.unique(way.codes[used])))
    return [(name, _range(counts)) for (_, name), counts in by_way.items()]


def _by_outcome(origins: Sequence[Origin]) -> dict[str, list[Origin]]:
    """The effects on each outcome."""
    outcomes: dict[str, list[Origin]] = {}
    for origin in origins:
        outcomes.setdefault(origin.est.sample.response, []).append(origin)
    return outcomes


def add_data(draft: Draft, origins: Sequence[Origin], row_counts: Mapping[str, RowCount]) -> None:
    """Add the section on the model and on the rows of some effects. `row_counts` is by outcome."""
    first = origins[0]
    sample = first.est.sample
    blocks: list[Block] = []
    if sample.source:
        blocks.append(f"Formula: {_formula(sample.source.formula, list(row_counts))}")
    blocks += [*describe_time(sample, first.est.dependence), *describe_terms(sample)]
    blocks += [facts(list(_sizes(origins, list(row_counts.values())))), *describe_blocks(sample)]
    blocks.append(_variables(origins))
    outcomes = by_sentence(row_counts)
    notes = [
        note if len(outcomes) == 1 else f"For {cells.some_of(its)}: {note}"
        for note, its in list(outcomes.items())[:_MOST_DESCRIBED]
        if note
    ]
    draft.add("Data and model", Content.of("", blocks, notes))
    draft.count_as_printed(outcomes)


def _formula(of_first: str, outcomes: list[str]) -> str:
    """The formula of the first of the `outcomes` on one line, with them all on its left side."""
    formula = " ".join(of_first.split())
    if len(outcomes) > 1:
        tilde = next(k for k in outside_brackets(formula) if formula[k] == "~")
        formula = f"{cells.some_of(outcomes, ' + ')} {formula[tilde:]}"
    return cells.shorten(formula, _LONGEST_FORMULA)


def _sizes(origins: Sequence[Origin], row_counts: list[RowCount]) -> Iterator[tuple[str, str]]:
    """The labelled counts of rows, columns and clusters."""
    sample = origins[0].est.sample
    yield "Rows in the data", cells.count(row_counts[0].used + row_counts[0].dropped)
    yield "Rows in use", rows_in_use(row_counts)
    for name, count in clusters_in_use(origins):
        yield f"Clusters ({name})", count
    yield "Unpenalized columns", cells.count(sample.m)
    yield "Penalized columns", cells.count(sample.W.q)
    yield "Weighted", "no" if sample.weights is None else "yes"


def _variables(origins: Sequence[Origin]) -> TextTable:
    """The table that describes each outcome and treatment, on the rows that its effects use."""
    outcomes = _by_outcome(origins)
    treatments: dict[str, list[Origin]] = {}
    for origin in origins:
        treatments.setdefault(origin.treatment, []).append(origin)
    rows = []
    for name, its in list(outcomes.items())[:_MOST_DESCRIBED]:
        rows.append([name, *_described(its[0].est.sample.y, its)])
    for name, its in list(treatments.items())[:_MOST_DESCRIBED]:
        values = its[0].est.sample.columns(np.array([its[0].position]))[:, 0]
        rows.append([name, *_described(values, its)])
    title = "Outcome and treatment"
    if len(origins) == 1 and (subgroups := origins[0].question.subgroups):
        title += f", where {subgroups.in_words(origins[0].question.level)}"
    if origins[0].est.sample.weights is not None:
        title += ", with the weights"
    if len(rows) < len(outcomes) + len(treatments):
        title += f" ({len(rows)} of {len(outcomes) + len(treatments):,})"
    table = TextTable(rows, ["", "rows", "equal to 1", "mean", "std dev", "min", "max"], title)
    return table.with_columns([j for j in range(len(table.header)) if any(x[j] for x in rows)])


def _described(values: Floats, origins: Sequence[Origin]) -> list[str]:
    """The cells that describe some `values` (n,) of the first effect's fit, on the rows in use."""
    sample = origins[0].est.sample
    used = np.zeros(len(values), dtype=bool)
    for origin in (x for x in origins if x.est is origins[0].est):
        is_its = np.isin(sample.rows.kept, origin.rows.kept)
        if subgroups := origin.question.subgroups:
            is_its &= subgroups.codes == origin.question.level
        used |= is_its
    values = values[used]
    weights = np.ones(len(values)) if sample.weights is None else sample.weights[used]
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    deviation = np.sqrt(variance * len(values) / max(len(values) - 1, 1))
    ones = cells.count(values.sum()) if is_binary(values) else ""
    numbers = (cells.number(float(x), 4) for x in (mean, deviation, values.min(), values.max()))
    return [cells.count(len(values)), ones, *numbers]


def add_loo(draft: Draft, est: Estimation) -> None:
    """Add the section on how well the fit predicts each row from the others."""
    if not est.shows_loo:
        draft.leave_out(
            LOO, "They need each row's leverage, which is slow with effects this large."
        )
        return
    loo_rsquared = r_squared(est.fit, est.fit.loo)
    pairs = [
        ("LOO R2", cells.fixed(loo_rsquared, 4)),
        ("LOO RMSE", cells.number(loo_rmse(est.fit))),
    ]
    notes = [
        "They show outlying rows. The effect does not use these predictions, so it can be sound "
        "where they are poor."
    ]
    if loo_rsquared < 0 and not est.is_ordinary and not est.options.ridge:
        notes.append(
            "The fit predicts worse than the mean, which pulls the points onto a falling line. "
            "standardize=True and ridge='loo' show outliers better, and leave the effect as it is."
        )
    if est.dependence.timeline or est.dependence.clustered:
        notes.append("A row's neighbours in its cluster or in time help to predict it.")
    line = f"The fit predicts each of its {est.design.n:,} rows from the others."
    draft.add(
        LOO,
        Content.of("", [line, facts(pairs)], notes),
        lambda: figures.loo(est, None),
        "Each row's leave-one-out (LOO) residual against its prediction. The largest are labelled.",
    )
