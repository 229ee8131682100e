"""The summary of `hdsynth`, on one screen."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdreg.report import cells
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.synth.cautions import notes
from hdreg.synth.methods import SYNTH_METHODS
from hdreg.synth.study import Study, estimates

_HEAVIEST = 5
_MOST_COHORTS = 8


def summarize(
    study: Study, method: str, weights: pd.Series, cautions: tuple[str, ...], alpha: float
) -> Summary:
    panel = study.panel
    blocks: list[TextTable | str] = [facts([*_effect(study, alpha), *_design(study, weights)])]
    if method != "did":
        heaviest = weights.head(_HEAVIEST).items()
        named = (
            f"{cells.shorten(str(name), 30)} ({cells.fixed(value)})" for name, value in heaviest
        )
        blocks.append(f"Donors with the largest weights: {', '.join(named)}")
    if 1 < len(panel.cohorts) <= _MOST_COHORTS:
        blocks.append(_cohorts(study, alpha))
    title = (
        f"Effect of {panel.treatment} on {panel.sample.response} ({SYNTH_METHODS[method].title})"
    )
    return Summary(title, blocks, list(notes(study, method)), cautions)


def _effect(study: Study, alpha: float) -> list[tuple[str, str]]:
    mean = estimates([study.mean])
    lower, upper = (cells.number(bound[0], 5) for bound in mean.interval(alpha))
    pairs = [
        ("Estimate", cells.number(mean.value[0])),
        ("Std err", cells.number(mean.error[0])),
        (f"{cells.percent(1 - alpha)} interval", f"{lower} to {upper}"),
        ("p-value", cells.probability(mean.p[0])),
    ]
    if study.rank:
        pairs.append(("Placebo rank", f"{study.rank.rank:,} of {study.rank.total:,}"))
    if study.backdated:
        pairs.append(("Pre-trend test (p)", cells.probability(estimates([study.backdated]).p[0])))
    return pairs


def _design(study: Study, weights: pd.Series) -> list[tuple[str, str]]:
    panel = study.panel
    first, last = map(panel.calendar.label, panel.cohorts[[0, -1]])
    pairs = [
        ("Treated units", f"{panel.cohort_sizes.sum():,}"),
        ("Donors", f"{len(weights):,}"),
        ("Periods", f"{len(panel.periods):,}"),
        ("Adoption", first if first == last else f"{first} to {last}"),
        ("Treated cells", f"{panel.treated.sum():,}"),
        ("Controls", f"{len(panel.sample.labels):,}"),
    ]
    if panel.cluster is not panel.unit:
        pairs.append((f"Clusters ({panel.cluster.name})", f"{len(panel.cluster.levels):,}"))
    return pairs


def _cohorts(study: Study, alpha: float) -> TextTable:
    found = estimates(list(study.by_cohort.values()))
    numbers = np.column_stack([found.value, found.error, *found.interval(alpha)])
    rows = [
        [study.panel.calendar.label(date), f"{size:,}", *(cells.number(x, 4) for x in values)]
        for date, size, values in zip(
            study.by_cohort, study.panel.cohort_sizes, numbers, strict=True
        )
    ]
    bounds = f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"
    return TextTable(rows, ["Adoption", "units", "effect", "std err", *bounds])
