"""Plots with time on the x axis: event studies, responses, forecasts and counterfactuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdreg.numerics.arrays import Array, Floats
from hdreg.report.plots.canvas import BLUE, GREY, RED, add_legend, as_label, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 250  # of donors, in a plot of placebos


def event_study(
    times: Floats,
    values: Floats,
    intervals: Floats,
    bands: Floats | None,
    references: Sequence[float],
    labels: Sequence[str] | None,
    level: str,
    response: str,
    ax: Axes | None,
) -> Axes:
    """A plot of k effects `values` against their event `times`, with their intervals.

    `intervals` (2, k) holds the pointwise lower and upper bounds, and `bands` (2, k) any
    simultaneous ones. `references` are the times whose effect is 0 by construction. `labels` name
    the points where their times are only an order.
    """
    ax = axes_for(ax)
    order = np.argsort(times)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if bands is not None:
        name = f"{level} band for all at once"
        ax.vlines(times[order], *bands[:, order], color=BLUE, alpha=0.25, linewidth=6, label=name)
    ax.vlines(times[order], *intervals[:, order], color=BLUE, label=f"{level} interval")
    ax.plot(times[order], values[order], "o", color=BLUE)
    lacking = np.isnan(intervals[0])
    if lacking.any():
        name = "no standard error: see the summary"
        ax.scatter(times[lacking], values[lacking], marker="x", color=RED, zorder=3, label=name)
    if references:
        ax.plot(
            references, np.zeros(len(references)), "o", color=GREY, mfc="white", label="reference"
        )
    if labels is None:
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set_xticks(times, [as_label(label, 20) for label in labels], rotation=45, ha="right")
    add_legend(ax)
    ax.set(xlabel="Event time" if labels is None else "", ylabel=f"Effect on {as_label(response)}")
    return ax


class Curve(NamedTuple):
    """One response over k horizons."""

    name: str  # empty if it is the only one
    horizons: Floats
    values: Floats
    intervals: Floats  # (2, k)
    band: Floats | None  # (2, k): the simultaneous bounds


def impulse_response(
    curves: Sequence[Curve], level: str, treatment: str, response: str, ax: Axes | None
) -> Axes:
    """A plot of the effect at each horizon, within its intervals and any simultaneous band."""
    ax = axes_for(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    colors = [BLUE, RED, *(f"C{k}" for k in range(2, len(curves)))]
    for place, (curve, color) in enumerate(zip(curves, colors, strict=False)):
        # A leading underscore would hide the entry.
        name = f" {as_label(curve.name)}" if curve.name else "effect"
        ax.plot(curve.horizons, curve.values, "o-", color=color, markersize=3, label=name)
        areas = {f"{level} interval": (curve.intervals, 0.2)}
        if curve.band is not None:
            areas[f"{level} band for all at once"] = (curve.band, 0.08)
        for name, (bounds, opacity) in areas.items():
            label = name if place == 0 else None
            ax.fill_between(curve.horizons, *bounds, color=color, alpha=opacity, lw=0, label=label)
    ax.locator_params(axis="x", integer=True)
    add_legend(ax)
    ax.set(xlabel="Horizon", ylabel=f"Effect of {as_label(treatment)}\non {as_label(response)}")
    return ax


def forecasts(
    times: Array,  # numbers or dates
    outcome: Floats,
    forecast: Floats,
    benchmark: Floats,
    names: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """A plot of the outcome, its forecast and the benchmark's forecast against time.

    `names` are those of the time and of the outcome.
    """
    ax = axes_for(ax)
    ax.plot(times, outcome, color="black", linewidth=1, label="outcome")
    ax.plot(times, forecast, color=BLUE, linewidth=1.5, label="forecast")
    ax.plot(times, benchmark, color=GREY, linewidth=1, linestyle="--", label="benchmark")
    ax.set(xlabel=as_label(names[0]), ylabel=as_label(names[1], 60))
    add_legend(ax)
    return ax


class TimeAxis(NamedTuple):
    """The x axis of a counterfactual's plots: its name, its times, and where treatment starts."""

    name: str
    times: Array  # numbers or dates
    first_treated: int  # a position among them


def _around_adoption(ax: Axes, axis: TimeAxis, caption: str) -> Axes:
    """The Axes, finished with a time axis, a legend, and a line just before treatment starts.

    `caption` labels the y axis.
    """
    from matplotlib.dates import ConciseDateFormatter

    times, first = axis.times, axis.first_treated
    if 0 < first < len(times):
        before, after = times[first - 1], times[first]
        ax.axvline(before + (after - before) / 2, color=GREY, linestyle=":")  # dates have no sum
    if times.dtype.kind in "MO":  # dates
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=as_label(axis.name), ylabel=caption)
    add_legend(ax)
    return ax


def counterfactual(
    axis: TimeAxis, observed: Floats, predicted: Floats, response: str, ax: Axes | None
) -> Axes:
    """A plot of the treated units' `observed` outcome and its `predicted` counterfactual.

    Before adoption each prediction is from a fit of its own, so those get a line of their own.
    """
    ax = axes_for(ax)
    times, first = axis.times, axis.first_treated
    ax.plot(times, observed, color="black", label="observed")
    ax.plot(times[first:], predicted[first:], ".--", color=BLUE, label="counterfactual")
    if first:
        ax.plot(times[:first], predicted[:first], ".:", color=GREY, label="held-out forecast")
    return _around_adoption(ax, axis, as_label(response, 60))


def effects_in_time(
    axis: TimeAxis,
    effects: Floats,
    band: tuple[Floats, Floats],
    joint: Floats | None,
    level: str,
    response: str,
    ax: Axes | None,
) -> Axes:
    """A plot of the effect in each period, within its `band` and any `joint` one (2, periods)."""
    ax = axes_for(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(axis.times, effects, "o-", color=BLUE, markersize=3, label="effect")
    name = f"{level} interval for each period"
    ax.fill_between(axis.times, *band, color=BLUE, alpha=0.2, linewidth=0, label=name)
    if joint is not None:
        name = f"{level} band for all periods"
        ax.fill_between(axis.times, *joint, color=BLUE, alpha=0.08, linewidth=0, label=name)
    return _around_adoption(ax, axis, f"Effect on {as_label(response)}")


def placebos(
    axis: TimeAxis, effects: Floats, of_donors: Floats, response: str, ax: Axes | None
) -> Axes:
    """A plot of the treated units' effects in time, among the donors' placebo effects.

    `of_donors` (periods, donors) has a column for each. Of very many, evenly spaced ones are drawn.
    """
    ax = axes_for(ax)
    step = 1 + of_donors.shape[1] // _MOST_LINES
    drawn = of_donors[:, ::step]
    if drawn.size:
        lines = ax.plot(axis.times, drawn, color=GREY, alpha=0.35, linewidth=0.7)
        lines[0].set_label("donors")  # one entry in the legend for them all
    ax.plot(axis.times, effects, color=RED, linewidth=2, label="treated")
    return _around_adoption(ax, axis, f"Effect on {as_label(response)}")
