"""Estimates and frames of numbers as tables."""

from __future__ import annotations

from typing import Any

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
    null: Any = 0.0,
) -> TextTable:
    """`estimates` are measured from their `null` values."""
    lower, upper = (bound + null for bound in estimates.interval(alpha))
    columns = {
        "coef": map(cells.number, estimates.value + null),
        "std err": map(cells.number, estimates.error),
        "t": (cells.fixed(t, 2) for t in estimates.t),
        **({"df": (cells.fixed(df, 1) for df in estimates.df)} if show_df else {}),
        "P>|t|": map(cells.probability, estimates.p),
        f"[{alpha / 2:g}": (cells.number(bound, 5) for bound in lower),
        f"{1 - alpha / 2:g}]": (cells.number(bound, 5) for bound in upper),
    }
    return TextTable(list(zip(labels, *columns.values(), strict=True)), ["", *columns], title)


def tidy_table(estimates: Estimates, index: pd.Index, alpha: float) -> pd.DataFrame:
    values = (estimates.value, estimates.error, estimates.t, estimates.df, estimates.p)
    names = ("estimate", "std_error", "t", "df", "pvalue", "ci_lower", "ci_upper")
    columns = dict(zip(names, (*values, *estimates.interval(alpha)), strict=True))
    return pd.DataFrame(columns, index, copy=True)


def number_table(
    frame: Any, title: str = "", most: int | None = None, corner: str = ""
) -> TextTable:
    """The first rows of a frame of numbers, with a count of the rest in the title."""
    shown = frame.iloc[:most]
    if len(shown) < len(frame):
        title += f" ({len(shown):,} of {len(frame):,})"
    rows = [[str(label), *map(cells.number, row)] for label, *row in shown.itertuples()]
    return TextTable(rows, [corner, *frame.columns], title)
