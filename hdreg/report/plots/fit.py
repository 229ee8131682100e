"""Plots that check a fit: its residuals, its influential rows and its ridge."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.report.cells import number
from hdreg.report.plots.canvas import BLUE, GREY, RED, add_legend, as_label, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _mark_extremes(
    ax: Axes, x: Floats | Positions, y: Floats, labels: Any, leftward: Mask | None = None
) -> None:
    """Label the three points whose y is farthest from zero, unless a label would cover another.

    `leftward` says which points have their label on the left. By default those in the right half
    do, so that it stays within the plot.
    """
    ax.margins(0.08 if leftward is None else 0.2, 0.08)
    width, height = np.ptp(x) or 1.0, np.ptp(y) or 1.0
    middle = x.min() + width / 2
    placed: list[int] = []
    for point in np.argsort(-np.abs(y))[:3]:
        gaps = [(abs(x[point] - x[k]) / width, abs(y[point] - y[k]) / height) for k in placed]
        if all(across > 0.45 or down > 0.06 for across, down in gaps):
            on_left = x[point] > middle if leftward is None else leftward[point]
            offset, anchor = (-6, "right") if on_left else (6, "left")
            ax.annotate(
                as_label(labels[point], 20),
                (x[point], y[point]),
                xytext=(offset, 0),
                textcoords="offset points",
                ha=anchor,
                va="center",
                fontsize="small",
            )
            placed.append(point)


def _dots(ax: Axes, x: Floats | Positions, y: Floats) -> None:
    """Draw a scatter of y against x, with smaller dots if there are many."""
    ax.scatter(x, y, s=16 if len(x) < 1000 else 4, color=BLUE, alpha=0.7, linewidths=0)


def residuals(
    predictions: Floats, values: Floats, labels: Any, response: str, ax: Axes | None
) -> Axes:
    """A plot of the LOO residuals `values` against the LOO predictions, with extremes labelled."""
    ax = axes_for(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _dots(ax, predictions, values)
    _mark_extremes(ax, predictions, values, labels)
    ax.set(xlabel=f"LOO prediction of {as_label(response)}", ylabel="LOO residual")
    return ax


def quantiles(expected: Floats, values: Floats, labels: Any, ax: Axes | None) -> Axes:
    """A Q-Q plot of standardized LOO residuals `values` against the `expected` normal quantiles."""
    ax = axes_for(ax)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    _dots(ax, expected, values)
    _mark_extremes(ax, expected, values, labels, leftward=values > expected)  # away from the line
    ax.set(xlabel="Normal quantile", ylabel="Standardized LOO residual")
    return ax


def influence(shifts: Floats, labels: Any, treatment: str, ax: Axes | None) -> Axes:
    """A plot of the `shifts` (n,) in the treatment's coefficient as each row is left out."""
    ax = axes_for(ax)
    rows = np.arange(len(shifts))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(rows, 0, shifts, color=BLUE, linewidth=0.6)
    _dots(ax, rows, shifts)
    _mark_extremes(ax, rows, shifts, labels)
    ax.set(
        xlabel="Row left out (position)", ylabel=f"Change in the effect of\n{as_label(treatment)}"
    )
    return ax


def path(
    ridges: Floats, values: Floats, label: str, marks: dict[str, float], ax: Axes | None
) -> Axes:
    """A plot of `values` against the `ridges` on a log scale, with `label` on the y axis.

    `marks` names up to two ridges, each of which gets a vertical line.
    """
    ax = axes_for(ax)
    ax.semilogx(ridges, values, color=BLUE)
    for (name, ridge), style in zip(marks.items(), ("--", ":"), strict=False):
        label_text = f"{name}: {number(ridge, 3)}"
        place = ridge or ridges[0]  # 0 is off the scale
        ax.axvline(place, color=RED, linestyle=style, label=label_text)
    add_legend(ax)
    ax.set(xlabel="Ridge", ylabel=as_label(label, 44))
    return ax
