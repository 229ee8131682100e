"""Omitted-variable bias by Cochran's formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.covariance.estimates import Estimates
from hdreg.design.from_formula import extend, locate
from hdreg.errors import OptionError, counted, require_count
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.ols.cochran import imbalances, single_imbalances
from hdreg.report import cells, plots
from hdreg.report.frames import number_table
from hdreg.report.result import Estimated, without_errors
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TERMS = (
    "impact is the column's coefficient in the long model; imbalance is the treatment's "
    "coefficient when the short model is fitted to that column."
)


def _by_size(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with its rows sorted by the absolute value of `column`, the largest first."""
    return table.iloc[np.argsort(-np.abs(table[column].to_numpy()), kind="stable")]


class OmittedVariableBias(Estimated):
    """The treatment's coefficient without (`short`) and with (`long`) some columns.

    Corollary 1: short - long = the sum over those columns u of imbalance times impact. The impact
    is u's coefficient in the long model, and the imbalance is a'u for the treatment's row weights a
    in the short one. Those products are its `params`.

    If the columns are in the fit, that is the long model. If they are only in its data, they are
    added to it, and both models leave out the rows that lack them. Refits keep the fit's ridge, and
    do not tune it again. See docs/methods.md, "Omitted-variable bias".
    """

    def __init__(
        self, est: Estimation, omitted: Any, treatment: Any, context: Mapping[str, Any]
    ) -> None:
        positions, outside = locate(est.sample, omitted, context)
        position = est.terms.treatment(treatment, excluded=set(positions.tolist()), penalized=True)
        self._treatment = est.sample.labels[position]
        if position in positions:
            raise OptionError(f"The treatment {self._treatment!r} cannot also be omitted.")
        if outside is None:  # the columns are in the fit, which is then the long model
            long, long_fit = est.sample, est.fit
            kept = np.delete(np.arange(len(long.labels)), positions)
            short = long.only(kept)
            short_fit = est.refit(short)
        else:  # they are only in the data, and are added to the fit
            short, long, positions = extend(est.sample, omitted, context)
            kept = np.delete(np.arange(len(long.labels)), positions)
            short_fit = est.fit if short is est.sample else est.refit(short)
            long_fit = est.refit(long)
        if self._treatment not in short.labels:
            raise OptionError(f"No rows with {self._treatment!r} have the omitted terms.")
        self._position = short.labels.index(self._treatment)
        lacking = est.design.n - len(short.y)
        self._row_count = RowCount.of(est.sample.rows).less(lacking, "without the omitted terms")
        impact = long_fit.params[positions]
        imbalance = imbalances(short_fit.design, self._position, long_fit)[positions]
        self._table = pd.DataFrame(
            {"impact": impact, "imbalance": imbalance, "contribution": impact * imbalance},
            [long.labels[k] for k in positions.tolist()],
        )
        self._labels = short.labels
        self._short = short_fit.params
        self._long = long_fit.params[kept]

    @property
    def _names(self) -> pd.Index:
        return self._table.index

    @property
    def _estimates(self) -> Estimates:
        return without_errors(self._table["contribution"].to_numpy())

    @property
    def short(self) -> float:
        """The treatment's coefficient without the omitted columns."""
        return float(self._short[self._position])

    @property
    def long(self) -> float:
        """The treatment's coefficient with the omitted columns."""
        return float(self._long[self._position])

    @property
    def bias(self) -> float:
        """The bias `short` - `long`, which is also the sum of the contributions."""
        return self.short - self.long

    @property
    def nobs(self) -> int:
        """The number of rows that both fits use."""
        return self._row_count.used

    @property
    def table(self) -> pd.DataFrame:
        """A row per omitted column: impact, imbalance, and their product."""
        return self._table.copy()

    @property
    def coefficients(self) -> pd.DataFrame:
        """A table of `short`, `long` and `bias` for every coefficient that both models have."""
        columns = {"short": self._short, "long": self._long, "bias": self._short - self._long}
        return pd.DataFrame(columns, list(self._labels), copy=True)

    def summary(self, top: int = 10) -> Summary:
        """A summary of the two coefficients, and the largest contributions to their difference.

        Parameters
        ----------
        top
            How many columns to list.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_count("top", top, 1)
        values = map(cells.number, (self.short, self.long, self.bias))
        effect = TextTable(
            [[self._treatment, *values]], ["", "short", "long", "bias (short - long)"]
        )
        table = number_table(_by_size(self._table, "contribution"), "Omitted columns", top)
        omitted = counted(len(self._table), "column")
        return self._summary(
            f"Bias from omitting {omitted}, on {self.nobs:,} rows", [effect, table], [_TERMS]
        )

    def plot(self, top: int = 12, *, ax: Axes | None = None) -> Axes:
        """A waterfall plot from the long estimate to the short one, with a step for each column.

        Parameters
        ----------
        top
            How many columns get a step of their own.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        require_count("top", top, 1)
        steps = _by_size(self._table, "contribution")["contribution"]
        labels = list(steps.index[:top])
        values = steps.to_numpy()[:top]
        if unlisted := len(steps) - len(labels):
            labels.append(counted(unlisted, "other column"))
            values = np.append(values, steps.iloc[top:].sum())
        return plots.waterfall(self.long, labels, values, self._treatment, ax)


class ControlRanking(Estimated):
    """The bias in the treatment's coefficient from omitting each penalized column alone.

    Each is the column's impact times its imbalance in the model that lacks it, which takes no
    refit. Those biases are its `params`, the largest in absolute value first. A penalized treatment
    is not among them. See docs/methods.md, "Omitted-variable bias".
    """

    def __init__(self, est: Estimation, treatment: Any) -> None:
        position = est.terms.treatment(treatment, penalized=True)
        m = est.sample.m
        others: Positions = np.flatnonzero(np.arange(est.design.q) + m != position)
        if len(others) == 0:
            raise OptionError(
                "The model has no penalized controls to rank. Name the terms to omit."
            )
        self._treatment = est.sample.labels[position]
        self._long = float(est.fit.params[position])
        impact = est.fit.params[m:][others]
        imbalance = single_imbalances(est.fit, position)[others]
        columns = {"impact": impact, "imbalance": imbalance, "bias": impact * imbalance}
        self._table = _by_size(pd.DataFrame(columns, est.sample.names[others + m]), "bias")
        self._row_count = RowCount.of(est.sample.rows)

    @property
    def _names(self) -> pd.Index:
        return self._table.index

    @property
    def _estimates(self) -> Estimates:
        return without_errors(self._table["bias"].to_numpy())

    @property
    def long(self) -> float:
        """The treatment's coefficient with every control."""
        return self._long

    @property
    def table(self) -> pd.DataFrame:
        """A row per penalized column with its `impact`, `imbalance` and `bias`, largest first."""
        return self._table.copy()

    def summary(self, top: int = 10) -> Summary:
        """A summary of the controls whose omission would move the coefficient most.

        Parameters
        ----------
        top
            How many to list.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_count("top", top, 1)
        lead = (
            f"With every control, {self._treatment} has the coefficient {cells.number(self._long)}."
        )
        table = number_table(self._table, "The largest changes", top)
        warning = "Each row omits one column alone, so the biases do not add up."
        return self._summary("Bias from omitting one control", [lead, table], [_TERMS, warning])

    def plot(self, top: int = 12, *, ax: Axes | None = None) -> Axes:
        """A bar plot of the largest biases.

        Parameters
        ----------
        top
            How many to draw.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        require_count("top", top, 1)
        bias = self._table["bias"].iloc[:top]
        caption = "Bias from omitting it alone, in the effect of"
        return plots.bars(list(bias.index), bias.to_numpy(), caption, self._treatment, ax)
