"""The gap between a short and a long estimate, split among groups of controls."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.estimates import Estimates
from hdreg.design.term_groups import TermGroups
from hdreg.errors import counted, listing, require_count, require_level
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.rounding import ACCURACY, is_rounding
from hdreg.report import cells, plots
from hdreg.report.column import Coefficient, Column
from hdreg.report.content import Block
from hdreg.report.result import Estimated
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_A_TABLE = (
    "In a decomposition, a group's row is its contribution to short - long, and no coefficient."
)
_MOST_IN_A_TABLE = 15  # groups


@dataclass(frozen=True)
class Gap:
    """The estimates of a decomposition, and the words that go with them."""

    treatment: str
    response: str
    short: float
    long: float
    names: Sequence[str]  # of the rows
    contributions: Floats  # (rows,), which sum to short - long
    groups: TermGroups  # of the first rows
    row_count: RowCount
    absorbed: Sequence[str]  # the names of the fixed effects that both estimates have
    title: str
    notes: Sequence[str] = ()
    closing: int = 0  # how many last rows are not the user's groups, and so are always shown

    @property
    def count(self) -> int:
        """The number of rows that are the user's groups or terms."""
        return len(self.names) - self.closing


@dataclass(frozen=True)
class GapInference:
    """The errors of a decomposition, and the cautions on it."""

    errors: Floats  # (rows,)
    degrees: Floats  # (rows,)
    short: Coefficient
    long: Coefficient
    bias: Coefficient
    statistics: Mapping[str, str]  # its rows in a table of models
    cautions: Sequence[Caution] = ()


def without_an_error(groups: TermGroups, estimates: Estimates) -> tuple[list[str], list[str]]:
    """The names of the groups that lack an error: those that contribute exactly 0, and the others.

    The first have no column that varies beside the free terms, or none that was selected.
    """
    names = np.array(list(groups.members), dtype=object)
    lacking = np.isnan(estimates.error[: len(names)])
    idle = estimates.value[: len(names)] == 0
    return names[lacking & idle].tolist(), names[lacking & ~idle].tolist()


def open_caution(names: Sequence[str]) -> Caution:
    """The caution that the groups of these `names` have columns that other terms span."""
    return Caution(
        "unidentified",
        f"The data do not determine the contribution of {listing(names, 3)}, as other terms span "
        "some of the columns. Put collinear terms in one group. If a factor's penalized products "
        "span its main effects, fit them in unpen(), where they lose a level.",
    )


class Decomposition(Estimated):
    """The contributions of groups of controls to the gap between two estimates of an effect.

    `short` lacks the groups and `long` has them. The contributions are its `params`, and sum to
    `bias`. Their intervals are for the population's contributions.
    See docs/methods.md, "The decomposition of an effect".
    """

    def __init__(self, gap: Gap, inference: GapInference | None = None) -> None:
        self._gap = gap
        self._row_count = gap.row_count
        self._known_inference = inference

    @property
    def _inference(self) -> GapInference:
        """The errors and cautions, which a subclass may find on first use."""
        assert self._known_inference is not None
        return self._known_inference

    def _checks(self) -> Sequence[Caution]:
        return self._inference.cautions

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._gap.names)

    @property
    def _values(self) -> Floats:
        return self._gap.contributions

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self._values, self._inference.errors, self._inference.degrees)

    def _more_columns(self) -> Mapping[str, object]:
        return {"share": self._share(self._values)}

    @property
    def _has_no_bias(self) -> bool:
        """Whether the two estimates differ by rounding alone."""
        return bool(is_rounding(abs(self.bias), beside=self.short, rule=ACCURACY))

    def _share(self, contributions: Floats) -> Floats:
        """The `contributions` over the bias; NaN if that is only rounding."""
        if self._has_no_bias:
            return np.full(len(contributions), np.nan)
        return contributions / self.bias

    @property
    def short(self) -> float:
        """The estimate without the groups."""
        return self._gap.short

    @property
    def long(self) -> float:
        """The estimate with the groups."""
        return self._gap.long

    @property
    def bias(self) -> float:
        """The bias `short` - `long`, which is also the sum of the contributions."""
        return self.short - self.long

    @property
    def bias_se(self) -> float:
        """The standard error of `bias`; NaN where the data do not determine the contributions."""
        return float(self._inference.bias.error)

    def _shown(self, top: int) -> Positions:
        """The positions of the `top` largest groups: in the user's order, or else by size."""
        largest = np.argsort(-np.abs(self._values[: self._gap.count]), kind="stable")[:top]
        return np.sort(largest) if self._gap.groups.named else largest

    def _abridged(self, top: int) -> tuple[list[str], Estimates]:
        """The names and estimates of the rows to show, with one for all groups beyond the `top`."""
        require_count("top", top, 1)
        groups, estimates = self._gap.groups, self._estimates
        shown, count = self._shown(top), self._gap.count
        rows = np.append(shown, np.arange(count, len(self._values)))
        names = [self._gap.names[row] for row in rows]
        numbers = np.array([estimates.value, estimates.error, estimates.df])[:, rows]
        numbers[0, is_rounding(np.abs(numbers[0]), beside=self.short)] = 0.0
        if unlisted := count - len(shown):
            total = np.delete(self._values[:count], shown).sum()
            names.insert(
                len(shown), counted(unlisted, "other group" if groups.named else "other term")
            )
            numbers = np.insert(numbers, len(shown), [total, np.nan, np.nan], axis=1)
        return names, Estimates(*numbers)

    def summary(self, top: int = 10, *, alpha: float = 0.05) -> Summary:
        """A summary of the two estimates, and of each group's contribution to their difference.

        Parameters
        ----------
        top
            How many groups to list. The others share a row.
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_level(alpha)
        blocks = [self._two_estimates(), self._contributions(top, alpha), *self._details(top)]
        return self._summary(self._gap.title, blocks, self._notes(alpha))

    def _two_estimates(self) -> TextTable:
        """The table of the short and the long estimate and their difference, with any errors."""
        inference = self._inference
        bias = 0.0 if self._has_no_bias else self.bias
        rows = [[self._gap.treatment, *map(cells.number, (self.short, self.long, bias))]]
        errors = [inference.short.error, inference.long.error, inference.bias.error]
        if not np.isnan(errors).all():
            rows.append(["std err", *map(cells.number, errors)])
        return TextTable(rows, ["", "short", "long", "bias (short - long)"])

    def _contributions(self, top: int, alpha: float) -> TextTable:
        """The table of the contributions, which has intervals if any of them has an error."""
        names, estimates = self._abridged(top)
        columns = {"": names, "estimate": [cells.number(x, 4) for x in estimates.value]}
        if not np.isnan(estimates.error).all():
            lower, upper = estimates.interval(alpha)
            columns |= {
                "std err": [cells.number(x, 4) for x in estimates.error],
                "p": [cells.probability(p) for p in estimates.p],
                f"[{alpha / 2:g}": [cells.number(x, 4) for x in lower],
                f"{1 - alpha / 2:g}]": [cells.number(x, 4) for x in upper],
            }
        columns["share"] = [_whole_percent(x) for x in self._share(estimates.value)]
        rows = list(zip(*columns.values(), strict=True))
        return TextTable(rows, list(columns), "Contributions to the bias")

    def _details(self, top: int) -> list[Block]:
        """Any further tables of the summary."""
        return []

    def _notes(self, alpha: float) -> Iterator[str]:
        yield from self._gap.notes
        if self._inference.bias.pvalue > alpha:
            yield "The bias cannot be told from zero, so the shares say little."

    def _column(self) -> Column:
        gap, inference, estimates = self._gap, self._inference, self._estimates
        ends = [f"{gap.treatment} ({which})" for which in ("short", "long", "short - long")]
        coefficients = [inference.short, inference.long, inference.bias]
        coefficients += [Coefficient(estimates, row) for row in range(len(gap.names))]
        count = gap.count
        largest = self._shown(count if gap.groups.named else _MOST_IN_A_TABLE)
        wanted = [*ends, *(gap.names[row] for row in largest), *gap.names[count:]]

        def notes(shown: Positions) -> Iterator[str]:
            """The notes on the contributions, if any of the rows at `shown` is one."""
            rows = shown[shown >= len(ends)] - len(ends)
            if len(rows):
                yield _IN_A_TABLE
            if len(largest) < count and np.array_equal(rows[rows < count], np.sort(largest)):
                yield f"It shows the {len(largest)} largest of {count:,} terms."

        return Column(
            gap.response,
            pd.Index([*ends, *gap.names]),
            coefficients.__getitem__,
            wanted,
            dict(inference.statistics),
            list(gap.absorbed),
            check=lambda shown: self.cautions if len(shown) else (),
            notes=notes,
            variants={gap.treatment: ends},
        )

    def plot(self, top: int = 12, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """A waterfall plot from the long estimate to the short one, with a step for each group.

        Parameters
        ----------
        top
            How many groups get a step of their own.
        alpha
            The whiskers at the steps' ends are intervals at the level 1 - `alpha`.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        require_level(alpha)
        names, estimates = self._abridged(top)
        half_widths = estimates.interval(alpha)[1] - estimates.value
        shares = [_whole_percent(share) for share in self._share(estimates.value)]
        steps = plots.Steps(names, estimates.value, half_widths, shares)
        return plots.waterfall(self.long, steps, cells.percent(1 - alpha), self._gap.treatment, ax)


def _whole_percent(share: float) -> str:
    """A share as a whole percentage, never "-0%"; or "-" for NaN."""
    return cells.Numeral("-" if np.isnan(share) else f"{round(100 * share):,}%", share)
