"""Plots of estimates and their tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdreg.numerics.arrays import Floats, Mask
from hdreg.report.cells import number, percent
from hdreg.report.plots.canvas import BLUE, GREY, RED, add_legend, as_label, axes_for, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    labels: Sequence[str],
    values: Floats,
    lower: Floats,
    upper: Floats,
    caption: str,
    ax: Axes | None,
) -> Axes:
    """A plot with a row for each coefficient: a dot at its value, and a line over its interval.

    One whose `lower` bound is NaN has no standard error, and gets a hollow dot. `caption` labels
    the x axis.
    """
    ax = axes_for(ax, len(labels))
    rows = np.arange(len(labels))
    has_error = ~np.isnan(lower)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows[has_error], lower[has_error], upper[has_error], color=BLUE)
    ax.plot(values[has_error], rows[has_error], "o", color=BLUE)
    if not has_error.all():
        ax.plot(
            values[~has_error],
            rows[~has_error],
            "o",
            color=GREY,
            mfc="none",
            label="no standard error",
        )
        add_legend(ax)
    name_rows(ax, labels)
    ax.set_xlabel(caption)
    return ax


def forest_of(
    table: pd.DataFrame, has_caution: Sequence[bool], alpha: float, treatment: str, ax: Axes | None
) -> Axes:
    """The forest plot of a `tidy(alpha)` table, in the order of its rows."""
    values, lower, upper = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    marked, level = np.array(has_caution, dtype=bool), percent(1 - alpha)
    return forest(list(table.index), values, lower, upper, marked, level, treatment, ax)


def forest(
    labels: Sequence[str],
    values: Floats,
    lower: Floats,
    upper: Floats,
    has_caution: Mask,
    level: str,
    treatment: str | None,
    ax: Axes | None,
    bands: Floats | None = None,
) -> Axes:
    """A forest plot of several estimates, in red where `has_caution` is true.

    `bands` (2, k) has any simultaneous bounds. The `treatment` is None if the labels name several.
    """
    ax = axes_for(ax, len(labels) + 1)
    rows = np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.8)
    if bands is not None:
        name = f"{level} for all at once"
        ax.hlines(rows, *bands, color=GREY, alpha=0.3, linewidth=6, label=name)
    ax.hlines(rows, lower, upper, color=np.where(has_caution, RED, BLUE))
    ax.plot(values[~has_caution], rows[~has_caution], "o", color=BLUE)
    if has_caution.any():
        ax.plot(
            values[has_caution],
            rows[has_caution],
            "o",
            color=RED,
            mfc="white",
            label="has a caution",
        )
    if has_caution.any() or bands is not None:
        add_legend(ax)
    name_rows(ax, labels)
    effect = "Effect" if treatment is None else f"Effect of {as_label(treatment)}"
    ax.set_xlabel(f"{effect}, with its {level} interval")
    return ax


def confidence_curve(
    effects: Floats,
    pvalues: Floats,
    interval: tuple[float, float],
    alpha: float,
    label: str,
    treatment: str,
    ax: Axes | None,
) -> Axes:
    """A plot of the p-value of each hypothesized effect, with the `interval` marked at `alpha`.

    The interval holds the effects whose p-value exceeds alpha. `label` names it in the legend.
    """
    ax = axes_for(ax)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(effects, pvalues, color=BLUE)
    ends = " to ".join(number(end, 4) for end in interval)
    ax.plot(interval, [alpha, alpha], "|-", color=RED, label=f"{label}: {ends}")
    add_legend(ax)
    ax.set(
        xlabel=f"Effect of {as_label(treatment)}", ylabel="p-value of that effect", ylim=(0, 1.03)
    )
    return ax


def histogram(
    draws: Floats, observed: float, pvalue: str, statistic: str, treatment: str, ax: Axes | None
) -> Axes:
    """A histogram of a `statistic` under re-drawn assignments, with the observed one marked."""
    ax = axes_for(ax)
    ax.hist(draws, bins=min(50, max(10, len(draws) // 20)), color=BLUE, alpha=0.7, label="re-drawn")
    ax.axvline(observed, color=RED, label=f"observed: {number(observed, 4)} (p: {pvalue})")
    add_legend(ax)
    ax.set(xlabel=f"{statistic} of {as_label(treatment)} under no effect", ylabel="Assignments")
    return ax
