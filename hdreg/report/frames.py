"""Estimates and frames of numbers as tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from hdreg.covariance.estimates import Estimates
from hdreg.report import cells
from hdreg.report.text_table import TextTable


def inference_table(
    labels: list[str],
    estimates: Estimates,
    alpha: float,
    title: str = "",
    show_df: bool = False,
) -> TextTable:
    """The table of coefficients as statsmodels prints it, with a row for each of the `labels`.

    Its intervals have the level 1 - `alpha`. `show_df` adds each estimate's degrees of freedom.
    """
    lower, upper = estimates.interval(alpha)
    columns = {
        "coef": map(cells.number, estimates.value),
        "std err": map(cells.number, estimates.error),
        "t": (cells.fixed(t, 2) for t in estimates.t),
    }
    if show_df:
        columns["df"] = (cells.fixed(df, 1) for df in estimates.df)
    columns |= {
        "P>|t|": map(cells.probability, estimates.p),
        f"[{alpha / 2:g}": (cells.number(bound, 5) for bound in lower),
        f"{1 - alpha / 2:g}]": (cells.number(bound, 5) for bound in upper),
    }
    return TextTable(list(zip(labels, *columns.values(), strict=True)), ["", *columns], title)


def estimates_table(
    frame: pd.DataFrame, alpha: float, more: Mapping[str, Sequence[str]] | None = None
) -> TextTable:
    """A `tidy(alpha)` frame as a table of estimates, errors, p-values and intervals.

    `more` has the cells of any further columns.
    """

    def numbers(column: str) -> list[cells.Numeral]:
        return [cells.number(value, 4) for value in frame[column]]

    columns: dict[str, Sequence[str]] = {
        "estimate": numbers("estimate"),
        "std err": numbers("std_error"),
        "p": list(map(cells.probability, frame["pvalue"])),
    }
    if "adjusted_pvalue" in frame:
        columns["adjusted"] = list(map(cells.probability, frame["adjusted_pvalue"]))
    columns[f"[{alpha / 2:g}"] = numbers("ci_lower")
    columns[f"{1 - alpha / 2:g}]"] = numbers("ci_upper")
    columns |= more or {}
    return TextTable(list(zip(frame.index, *columns.values(), strict=True)), ["", *columns])


def estimate_facts(
    estimate: float, error: float, interval: tuple[float, float], pvalue: float, alpha: float
) -> list[tuple[str, str]]:
    """The four labelled values with which the summary of a single effect opens."""
    return [
        ("Estimate", cells.number(estimate)),
        ("Std err", cells.number(error)),
        (f"{cells.percent(1 - alpha)} interval", cells.interval(interval)),
        ("p-value", cells.probability(pvalue)),
    ]


def number_table(
    frame: pd.DataFrame, title: str = "", most: int | None = None, corner: str = ""
) -> TextTable:
    """A table of the first `most` rows of a frame of numbers, or of all if `most` is None.

    If rows are left out, the title says how many are shown. `corner` heads the rows' labels.
    """
    shown = frame.iloc[:most]
    if len(shown) < len(frame):
        title += f" ({len(shown):,} of {len(frame):,})"
    rows = [
        [cells.index_label(label), *map(cells.number, row)] for label, *row in shown.itertuples()
    ]
    return TextTable(rows, [corner, *frame.columns], title)
