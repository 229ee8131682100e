"""Plots from plain arrays.

Each draws on the Axes `ax`, or on a new figure's if that is None, and returns it. `treatment` and
`response` are names for the axes' labels, and `level` is text such as "95%".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.report.cells import index_label, number, one_line, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes


BLUE, RED, GREY = "#1f5f9e", "#c0392b", "#777777"
_MOST_LINES = 250  # of donors, in a plot of placebos


def _axes(ax: Axes | None, rows: int = 0) -> Axes:
    """The given Axes, or else a new figure's, whose height suits any labelled `rows`."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is hdreg's 'plot' extra. Run `pip install matplotlib`, "
            'or `pip install ".[plot]"` in a clone of hdreg.'
        ) from error
    height = 1.4 + 0.28 * max(rows, 2) if rows else 4.4
    return plt.subplots(figsize=(7.0, height), layout="constrained")[1]


def _text(name: Any, most: int = 36) -> str:
    """A name as a label: on one line, cut to `most` characters, and with dollar signs escaped.

    A bare dollar sign would start matplotlib's mathematics.
    """
    return shorten(one_line(index_label(name)), most).replace("$", r"\$")


def _name_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Write the labels on the y axis at 0, 1, 2 and so on, with the first at the top."""
    ax.set_yticks(range(len(labels)), [_text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)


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
                _text(labels[point], 20),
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


def _legend(ax: Axes) -> None:
    """Put the legend above the plot, and above any multiplier of the y axis, such as 1e6."""
    ax.get_yticklabels()  # so that the formatter has chosen its multiplier
    has_multiplier = bool(ax.yaxis.get_major_formatter().get_offset())
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=1.8 if has_multiplier else 0.5,  # in units of the font's size
        ncols=3,
        frameon=False,
        fontsize="small",
    )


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
    ax = _axes(ax, len(labels))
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
        _legend(ax)
    _name_rows(ax, labels)
    ax.set_xlabel(caption)
    return ax


def forest(
    labels: Sequence[str],
    values: Floats,
    lower: Floats,
    upper: Floats,
    has_caution: Mask,
    level: str,
    treatment: str,
    ax: Axes | None,
) -> Axes:
    """A forest plot of several estimates of one effect, in red where `has_caution` is true."""
    ax = _axes(ax, len(labels) + 1)
    rows = np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.8)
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
        _legend(ax)
    _name_rows(ax, labels)
    ax.set_xlabel(f"Effect of {_text(treatment)}, with its {level} interval")
    return ax


def balance(labels: Sequence[str], before: Floats, after: Floats, ax: Axes | None) -> Axes:
    """A Love plot of each covariate's standardized difference, `before` and `after` adjustment."""
    ax = _axes(ax, len(labels) + 1)
    rows = np.arange(len(labels))
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0, label="within 0.1")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, before, after, color=GREY, linewidth=0.6)
    ax.plot(before, rows, "o", color=RED, mfc="white", label="before")
    ax.plot(after, rows, "o", color=BLUE, label="after")
    _name_rows(ax, labels)
    _legend(ax)
    ax.set_xlabel("Treated less untreated, in standard deviations")
    return ax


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
    ax = _axes(ax)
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
        ax.set_xticks(times, [_text(label, 20) for label in labels], rotation=45, ha="right")
    _legend(ax)
    ax.set(xlabel="Event time" if labels is None else "", ylabel=f"Effect on {_text(response)}")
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
    ax = _axes(ax)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(effects, pvalues, color=BLUE)
    ends = " to ".join(number(end, 4) for end in interval)
    ax.plot(interval, [alpha, alpha], "|-", color=RED, label=f"{label}: {ends}")
    _legend(ax)
    ax.set(xlabel=f"Effect of {_text(treatment)}", ylabel="p-value of that effect", ylim=(0, 1.03))
    return ax


def residuals(
    predictions: Floats, values: Floats, labels: Any, response: str, ax: Axes | None
) -> Axes:
    """A plot of the LOO residuals `values` against the LOO predictions, with extremes labelled."""
    ax = _axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _dots(ax, predictions, values)
    _mark_extremes(ax, predictions, values, labels)
    ax.set(xlabel=f"LOO prediction of {_text(response)}", ylabel="LOO residual")
    return ax


def quantiles(expected: Floats, values: Floats, labels: Any, ax: Axes | None) -> Axes:
    """A Q-Q plot of standardized LOO residuals `values` against the `expected` normal quantiles."""
    ax = _axes(ax)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    _dots(ax, expected, values)
    _mark_extremes(ax, expected, values, labels, leftward=values > expected)  # away from the line
    ax.set(xlabel="Normal quantile", ylabel="Standardized LOO residual")
    return ax


def influence(shifts: Floats, labels: Any, treatment: str, ax: Axes | None) -> Axes:
    """A plot of the `shifts` (n,) in the treatment's coefficient as each row is left out."""
    ax = _axes(ax)
    rows = np.arange(len(shifts))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(rows, 0, shifts, color=BLUE, linewidth=0.6)
    _dots(ax, rows, shifts)
    _mark_extremes(ax, rows, shifts, labels)
    ax.set(xlabel="Row left out (position)", ylabel=f"Change in the effect of\n{_text(treatment)}")
    return ax


def bars(
    labels: Sequence[str], values: Floats, caption: str, treatment: str, ax: Axes | None
) -> Axes:
    """A plot with a horizontal bar for each value, in red if it is negative.

    The x axis is labelled with the `caption`, followed by the treatment's name.
    """
    ax = _axes(ax, len(labels))
    ax.barh(range(len(labels)), values, color=np.where(values < 0, RED, BLUE), height=0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    _name_rows(ax, labels)
    ax.set_xlabel(f"{caption}\n{_text(treatment)}")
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
    ax = _axes(ax, count + 2)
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
        _legend(ax)
    for row, share in enumerate(["share", *steps.shares]):
        ax.text(1.01, row, share, transform=ax.get_yaxis_transform(), va="center", size="small")
    long, short = f"long model: {number(levels[0], 4)}", f"short model: {number(levels[-1], 4)}"
    _name_rows(ax, [long, *steps.labels, short])
    ax.use_sticky_edges = False
    ax.set_xlabel(f"Effect of {_text(treatment)}")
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
    ax = _axes(ax)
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
        ax.plot(r2_d, r2_y, marker, clip_on=False, label=f"{_text(label, 24)}: {value}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set_xlabel(f"Confounder's partial R² with\n{_text(treatment)}")
    ax.set_ylabel("Confounder's partial R² with the outcome")
    return ax


def histogram(
    draws: Floats, observed: float, pvalue: str, statistic: str, treatment: str, ax: Axes | None
) -> Axes:
    """A histogram of a `statistic` under re-drawn assignments, with the observed one marked."""
    ax = _axes(ax)
    ax.hist(draws, bins=min(50, max(10, len(draws) // 20)), color=BLUE, alpha=0.7, label="re-drawn")
    ax.axvline(observed, color=RED, label=f"observed: {number(observed, 4)} (p: {pvalue})")
    _legend(ax)
    ax.set(xlabel=f"{statistic} of {_text(treatment)} under no effect", ylabel="Assignments")
    return ax


def path(
    ridges: Floats, values: Floats, label: str, marks: dict[str, float], ax: Axes | None
) -> Axes:
    """A plot of `values` against the `ridges` on a log scale, with `label` on the y axis.

    `marks` names up to two ridges, each of which gets a vertical line.
    """
    ax = _axes(ax)
    ax.semilogx(ridges, values, color=BLUE)
    for (name, ridge), style in zip(marks.items(), ("--", ":"), strict=False):
        label_text = f"{name}: {number(ridge, 3)}"
        place = ridge or ridges[0]  # 0 is off the scale
        ax.axvline(place, color=RED, linestyle=style, label=label_text)
    _legend(ax)
    ax.set(xlabel="Ridge", ylabel=_text(label, 44))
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
    ax = _axes(ax)
    ax.plot(times, outcome, color="black", linewidth=1, label="outcome")
    ax.plot(times, forecast, color=BLUE, linewidth=1.5, label="forecast")
    ax.plot(times, benchmark, color=GREY, linewidth=1, linestyle="--", label="benchmark")
    ax.set(xlabel=_text(names[0]), ylabel=_text(names[1], 60))
    _legend(ax)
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
    ax.set(xlabel=_text(axis.name), ylabel=caption)
    _legend(ax)
    return ax


def counterfactual(
    axis: TimeAxis, observed: Floats, predicted: Floats, response: str, ax: Axes | None
) -> Axes:
    """A plot of the treated units' `observed` outcome and its `predicted` counterfactual.

    Before adoption each prediction is from a fit of its own, so those get a line of their own.
    """
    ax = _axes(ax)
    times, first = axis.times, axis.first_treated
    ax.plot(times, observed, color="black", label="observed")
    ax.plot(times[first:], predicted[first:], ".--", color=BLUE, label="counterfactual")
    if first:
        ax.plot(times[:first], predicted[:first], ".:", color=GREY, label="held-out forecast")
    return _around_adoption(ax, axis, _text(response, 60))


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
    ax = _axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(axis.times, effects, "o-", color=BLUE, markersize=3, label="effect")
    name = f"{level} interval for each period"
    ax.fill_between(axis.times, *band, color=BLUE, alpha=0.2, linewidth=0, label=name)
    if joint is not None:
        name = f"{level} band for all periods"
        ax.fill_between(axis.times, *joint, color=BLUE, alpha=0.08, linewidth=0, label=name)
    return _around_adoption(ax, axis, f"Effect on {_text(response)}")


def placebos(
    axis: TimeAxis, effects: Floats, of_donors: Floats, response: str, ax: Axes | None
) -> Axes:
    """A plot of the treated units' effects in time, among the donors' placebo effects.

    `of_donors` (periods, donors) has a column for each. Of very many, evenly spaced ones are drawn.
    """
    ax = _axes(ax)
    step = 1 + of_donors.shape[1] // _MOST_LINES
    drawn = of_donors[:, ::step]
    if drawn.size:
        lines = ax.plot(axis.times, drawn, color=GREY, alpha=0.35, linewidth=0.7)
        lines[0].set_label("donors")  # one entry in the legend for them all
    ax.plot(axis.times, effects, color=RED, linewidth=2, label="treated")
    return _around_adoption(ax, axis, f"Effect on {_text(response)}")
