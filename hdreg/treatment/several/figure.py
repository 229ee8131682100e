"""The plot of several effects: a forest or an impulse response, in a panel for each unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.numerics.arrays import Floats
from hdreg.report import cells, plots
from hdreg.treatment.several.arrangement import Arrangement
from hdreg.treatment.several.display import in_brief, least_pvalues

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12


def plot(table: pd.DataFrame, arrangement: Arrangement, alpha: float, ax: Axes | None) -> Any:
    """The Axes of the plot, or an array with those of each panel.

    `table` is the effects' `tidy()` by position, with `has_caution` and any band's two columns.
    """
    draw = _response if arrangement.leads else _forest
    panels, level = arrangement.panels, cells.percent(1 - alpha)
    if ax is not None or not 1 < len(panels) <= min(_MOST_PANELS, len(table) - 1):
        return draw(table, arrangement, level, ax)
    axes = plots.panels(len(panels), 0 if arrangement.leads else max(map(len, panels.values())))
    for panel, positions in zip(axes, panels.values(), strict=True):
        draw(table.loc[positions], arrangement, level, panel)
    return axes


def _bounds(table: pd.DataFrame, kind: str) -> Floats | None:
    """The lower and upper bounds (2, k) of this `kind`, "ci" or "band", if the table has them."""
    columns = [f"{kind}_lower", f"{kind}_upper"]
    return table[columns].to_numpy().T if columns[0] in table else None


def _response(table: pd.DataFrame, arrangement: Arrangement, level: str, ax: Axes | None) -> Axes:
    """An impulse response for each series, treatment and subgroup among the `table`'s rows."""
    series = {name: own for name, own in arrangement.panels.items() if own[0] in table.index}
    curves = []
    for name, of_series in series.items():
        for label, positions in arrangement.curves.items():
            rows = table.loc[np.intersect1d(of_series, positions)]
            full_name = f"{name} {label}".strip() if len(series) > 1 else label
            horizons, values = rows[["horizon", "estimate"]].to_numpy().T
            intervals = rows[["ci_lower", "ci_upper"]].to_numpy().T
            curves.append(
                plots.Curve(full_name, horizons, values, intervals, _bounds(rows, "band"))
            )
    treatments = in_brief(arrangement.treatments, "treatments")
    return plots.impulse_response(curves, level, treatments, in_brief(list(series), "series"), ax)


def _forest(table: pd.DataFrame, arrangement: Arrangement, level: str, ax: Axes | None) -> Axes:
    """A forest plot of the `table`'s rows with an estimate, or of many the most significant."""
    known = table.dropna(subset="estimate")
    shown = known.iloc[least_pvalues(known["pvalue"])]
    labels = [arrangement.labels[position] for position in shown.index]
    values, lower, upper = shown[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    treatment, *others = dict.fromkeys(arrangement.treatments)
    has_caution, band = shown["has_caution"].to_numpy(), _bounds(shown, "band")
    ax = plots.forest(
        labels, values, lower, upper, has_caution, level, None if others else treatment, ax, band
    )
    if len(shown) < len(known):
        ax.set_ylabel(f"The {len(shown)} of {len(known):,} with the least p-values")
    return ax
