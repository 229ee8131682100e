"""The table and the plot of one effect by several methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from hdreg.choices import EffectsRow
from hdreg.report import plots
from hdreg.report.frames import estimates_table
from hdreg.report.result import Estimated
from hdreg.report.text_table import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ByMethod = Mapping[EffectsRow, Estimated]

# What each row assumes, in a table's cell.
_ASSUMES_IN_BRIEF = {
    "adaptive": "no hidden confounder",
    "selection": "few confounders",
    "randomized": "random assignment",
    "fit": "balanced controls",
    "no controls": "no confounder at all",
}


def _tidy(effects: ByMethod, alpha: float) -> pd.DataFrame:
    """The effects' `tidy()` with a row for each method."""
    return pd.concat([effect.tidy(alpha) for effect in effects.values()]).set_axis(list(effects))


def methods_table(effects: ByMethod, alpha: float) -> TextTable:
    """The table of each method's estimate and interval, and of what it assumes."""
    assumes = [_ASSUMES_IN_BRIEF[method] for method in effects]
    table = estimates_table(_tidy(effects, alpha), alpha, {"assumes": assumes})
    return replace(table, align="lrrrrrl")


def methods_plot(effects: ByMethod, alpha: float, treatment: str, ax: Axes | None) -> Axes:
    """The forest plot of the methods that have an estimate."""
    table = _tidy(effects, alpha).dropna(subset="estimate")
    has_caution = [bool(effects[method].cautions) for method in table.index]
    return plots.forest_of(table, has_caution, alpha, treatment, ax)
