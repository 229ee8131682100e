"""Plots of what the controls do to an estimate, and of what a further one could."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdreg.numerics.arrays import Floats
from hdreg.report.cells import number
from hdreg.report.plots.canvas import BLUE, GREY, RED, add_legend, as_label, axes_for, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def balance(labels: Sequence[str], before: Floats, after: Floats, ax: Axes | None) -> Axes:
    """A Love plot of each covariate's standardized difference, `before` and `after` adjustment."""
    ax = axes_for(ax, len(labels) + 1)
    rows = np.arange(len(labels))
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0, label="within 0.1")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, before, after, color=GREY, linewidth=0.6)
    ax.plot(before, rows, "o", color=RED, mfc="white", label="before")
    ax.plot(after, rows, "o", color=BLUE, label="after")
    name_rows(ax, labels)
    add_legend(ax)
    ax.set_xlabel("Treated less untreated, in standard deviations")
    return ax


def bars(
    labels: Sequence[str], values: Floats, caption: str, treatment: str, ax: Axes | None
) -> Axes:
    """A plot with a horizontal bar for each value, in red if it is negative.

    The x axis is labelled with the `caption`, followed by the treatment's name.
    """
    ax = axes_for(ax, len(labels))
    ax.barh(range(len(labels)), values, color=np.where(values < 0, RED, BLUE), height=0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    name_rows(ax, labels)
    ax.set_xlabel(f"{caption}\n{as_label(treatment)}")
    return ax


class Steps(NamedTuple):
    """The steps of a waterfall plot."""

    labels: Sequence[str]
    sizes: Floats
    half_widths: Floats  # of their intervals, or NaN
    shares: Sequence[str]  # of their total, as text


def waterfall(start: float, steps: Steps, level: str, treatment: str, ax: Axes | None) -> Axes:
    """A plot of the `steps` from the long model's estimate `start` to the short model's.

    Each step is a group's part of the bias, and its bar begins where the last one ended. Its
    interval is a whisker about the bar's end, and its share stands on the right.
    See docs/methods.md, "Omitted-variable bias".
    """
    count = len(steps.labels)
    ax = axes_for(ax, count + 2)
    rows = np.arange(1, count + 1)
    levels = start + np.concatenate([[0.0], np.cumsum(steps.sizes)])
    colors = np.where(steps.sizes < 0, RED, BLUE)
    ax.barh(rows, steps.sizes, left=levels[:-1], color=colors, height=0.6, alpha=0.75)
    ax.vlines(levels, np.arange(count + 1), np.arange(1, count + 2), color=GREY, linewidth=0.7)
    ax.plot(levels[[0, -1]], [0, count + 1], "D", color="black")
    known = ~np.isnan(steps.half_widths)
    ends, half_widths = levels[1:][known], steps.half_widths[known]
    if known.any():
        name = f"{level} interval of the step"
        ax.hlines(rows[known], ends - half_widths, ends + half_widths, "black", lw=1, label=name)
        add_legend(ax)
    for row, share in enumerate(["share", *steps.shares]):
        ax.text(1.01, row, share, transform=ax.get_yaxis_transform(), va="center", size="small")
    long, short = f"long model: {number(levels[0], 4)}", f"short model: {number(levels[-1], 4)}"
    name_rows(ax, [long, *steps.labels, short])
    ax.use_sticky_edges = False
    ax.set_xlabel(f"Effect of {as_label(treatment)}")
    return ax


def contours(
    adjusted: Callable[[Floats, Floats], Floats],
    limit: float,
    points: Sequence[tuple[str, float, float]],
    treatment: str,
    ax: Axes | None,
) -> Axes:
    """A contour plot of the estimate as adjusted for a confounder of each strength.

    `adjusted(r2_d, r2_y)` is the estimate if the confounder has these partial R2 with the treatment
    and with the outcome. Both axes run from 0 to `limit`. `points` marks the benchmarks, each as
    (label, r2_d, r2_y).
    """
    ax = axes_for(ax)
    grid = np.linspace(0, limit, 200)
    from matplotlib.ticker import MaxNLocator

    surface = adjusted(*np.meshgrid(grid, grid))
    # The surface plunges as the R2 with the treatment nears 1, so the levels follow its bulk.
    low, high = np.quantile(surface, [0.1, 0.9])
    levels = MaxNLocator(6).tick_values(low, high)
    lines = ax.contour(grid, grid, surface, levels, colors=GREY, linewidths=0.7, linestyles="solid")
    ax.clabel(lines, [level for level in lines.levels if level != 0], fontsize="small", fmt="%.3g")
    if surface.min() < 0 < surface.max():
        ax.contour(grid, grid, surface, [0], colors=RED, linestyles="dashed")
        ax.plot([], [], "--", color=RED, label="effect of zero")
    ax.plot(0, 0, "k^", clip_on=False, label=f"unadjusted: {number(surface[0, 0], 3)}")
    for position, (label, r2_d, r2_y) in enumerate(points):
        value = number(float(adjusted(np.array(r2_d), np.array(r2_y))), 3)
        marker = "oDsvP"[position % 5]
        # A leading underscore would hide the entry; these labels start with the multiple.
        ax.plot(r2_d, r2_y, marker, clip_on=False, label=f"{as_label(label, 24)}: {value}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set_xlabel(f"Confounder's partial R² with\n{as_label(treatment)}")
    ax.set_ylabel("Confounder's partial R² with the outcome")
    return ax
