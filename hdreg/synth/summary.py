"""The tables of `hdsynth`'s summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdreg.choices import SynthMethodName
from hdreg.report import cells
from hdreg.report.content import Block
from hdreg.report.frames import estimate_facts
from hdreg.report.text_table import TextTable, facts
from hdreg.synth.panel import Panel
from hdreg.synth.study import Study, estimates

_HEAVIEST = 5  # donors that the summary names
_MOST_COHORTS = 8  # for the summary to list them, so that it fits one screen


def summary_blocks(
    study: Study, method: SynthMethodName, donor_weights: pd.Series, alpha: float
) -> list[Block]:
    """The summary's tables and lines: the estimate and the design, the donors, and the cohorts.

    `donor_weights` must have the heaviest first. Cohorts get a table if there are two to eight.
    """
    panel = study.panel
    blocks: list[Block] = [
        facts([*_effect_facts(study, method, alpha), *_design_facts(study, donor_weights)])
    ]
    if method != "did":
        heaviest = donor_weights.head(_HEAVIEST).items()
        named = (
            f"{cells.shorten(cells.index_label(name), 30)} ({cells.fixed(value)})"
            for name, value in heaviest
        )
        blocks.append(f"Donors with the largest weights: {', '.join(named)}")
    if 1 < len(panel.cohorts) <= _MOST_COHORTS:
        blocks.append(_cohort_table(study, alpha))
    return blocks


def _effect_facts(study: Study, method: SynthMethodName, alpha: float) -> list[tuple[str, str]]:
    """The labelled figures on the mean effect, with its placebo rank and pre-trend test if any.

    "sc" has the ratio of its gaps too. For the others that needs a fit for each earlier period.
    """
    mean = estimates([study.mean])
    lower, upper = mean.interval(alpha)
    pairs = estimate_facts(mean.value[0], mean.error[0], (lower[0], upper[0]), mean.p[0], alpha)
    if study.rank:
        pairs.append(("Placebo rank", f"{study.rank.rank:,} of {study.rank.total:,}"))
    if method == "sc" and (ratio := study.rmspe_ratio):
        rank = f" ({ratio.rank:,} of {ratio.total:,})" if ratio.rank else ""
        pairs.append(("RMSPE ratio", f"{cells.number(ratio.ratio, 3)}{rank}"))
    if study.backdated:
        pvalue = estimates([study.backdated]).p[0]
        pairs.append(("Pre-trend test (p)", cells.probability(pvalue)))
    return pairs


def _design_facts(study: Study, donor_weights: pd.Series) -> list[tuple[str, str]]:
    """The labelled figures on the panel: its units, periods and rows, and the adoption dates."""
    panel = study.panel
    controls = study.predictor.controls
    first, last = map(panel.calendar.label, panel.cohorts[[0, -1]])
    pairs = [
        ("Treated units", cells.count(panel.cohort_sizes.sum())),
        *_donor_facts(panel, donor_weights),
        ("Periods", cells.count(len(panel.periods))),
        ("Adoption", first if first == last else f"{first} to {last}"),
        ("Treated cells", cells.count(panel.treated.sum())),
        ("Controls", cells.count(controls.count if controls else 0)),
        ("Observations", cells.count(panel.row_count.used)),
        ("Rows dropped", cells.count(panel.row_count.dropped)),
        ("Units dropped", cells.count(panel.row_count.lost_units.get(panel.unit.name, 0))),
    ]
    if panel.cluster is not panel.unit:
        pairs.append((f"Clusters ({panel.cluster.name})", cells.count(len(panel.cluster.levels))))
    return pairs


def _donor_facts(panel: Panel, donor_weights: pd.Series) -> list[tuple[str, str]]:
    """The count of donors; in two parts if some serve only until they are treated themselves."""
    never_treated = int(np.sum(~panel.adopts))
    until_adoption = donor_weights.index.isin(panel.unit.levels[panel.adopts]).sum()
    if not until_adoption:
        return [("Donors", cells.count(len(donor_weights)))]
    return [
        ("Never treated", cells.count(never_treated)),
        ("Donors until treated", cells.count(until_adoption)),
    ]


def _cohort_table(study: Study, alpha: float) -> TextTable:
    """The table of each cohort's size and mean effect, with its interval at the level 1 - alpha."""
    effects = estimates(list(study.by_cohort.values()))
    numbers = np.column_stack([effects.value, effects.error, *effects.interval(alpha)])
    rows = [
        [study.panel.calendar.label(date), cells.count(size), *(cells.number(x, 4) for x in values)]
        for date, size, values in zip(
            study.by_cohort, study.panel.cohort_sizes, numbers, strict=True
        )
    ]
    bounds = f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"
    return TextTable(rows, ["Adoption", "units", "effect", "std err", *bounds])
