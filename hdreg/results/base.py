"""What the result objects share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from hdreg.errors import OptionError
from hdreg.inference.covariance import Estimates
from hdreg.report import cells
from hdreg.report.summary import Summary
from hdreg.report.tables import Table

if TYPE_CHECKING:
    from hdreg.results.column import Column


class Interval(NamedTuple):
    lower: float
    upper: float

    def __repr__(self) -> str:
        return f"Interval(lower={cells.number(self.lower)}, upper={cells.number(self.upper)})"


class Immutable:
    """Public attributes cannot be set. Private ones and cached properties can."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")


class Result(Immutable):
    """Shows as its summary, in a console and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _column(self) -> Column:
        """This result in a table of models."""
        raise OptionError(f"compare() takes fits and effects, not a {type(self).__name__}.")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def inference_table(
    labels: list[str],
    estimates: Estimates,
    alpha: float,
    title: str = "",
    show_df: bool = False,
    null: Any = 0.0,
) -> Table:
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
    return Table(list(zip(labels, *columns.values(), strict=True)), ["", *columns], title)


def tidy_table(estimates: Estimates, index: pd.Index, alpha: float) -> pd.DataFrame:
    values = (estimates.value, estimates.error, estimates.t, estimates.df, estimates.p)
    names = ("estimate", "std_error", "t", "df", "pvalue", "ci_lower", "ci_upper")
    columns = dict(zip(names, (*values, *estimates.interval(alpha)), strict=True))
    return pd.DataFrame(columns, index, copy=True)


def number_table(frame: Any, title: str = "", most: int | None = None, corner: str = "") -> Table:
    """The first rows of a frame of numbers, with a count of the rest in the title."""
    shown = frame.iloc[:most]
    if len(shown) < len(frame):
        title += f" ({len(shown):,} of {len(frame):,})"
    rows = [[str(label), *map(cells.number, row)] for label, *row in shown.itertuples()]
    return Table(rows, [corner, *frame.columns], title)
