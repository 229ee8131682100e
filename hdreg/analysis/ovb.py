"""Omitted-variable bias by Cochran's formula."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.decomposition import (
    Decomposition,
    Gap,
    GapInference,
    open_caution,
)
from hdreg.analysis.gelbach import Gelbach, by_group, is_shrunken
from hdreg.caution import Caution
from hdreg.checks.coefficients import coefficient_doubt
from hdreg.checks.fit import confounding_cautions, noise_cautions, option_cautions
from hdreg.checks.gaps import gap_cautions, gapped_columns, understated_cautions
from hdreg.checks.interacted import interaction_cautions
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.estimates import Estimates
from hdreg.design.entangled import product_notes
from hdreg.design.sample import Sample
from hdreg.design.term_groups import GroupRequest, TermGroups
from hdreg.errors import IdentificationError, OptionError, counted, listing, require_count
from hdreg.estimation.estimation import Estimation
from hdreg.ols.cochran import imbalances, single_imbalances
from hdreg.ols.fit import Fit
from hdreg.report import cells, plots
from hdreg.report.column import Coefficient, covariance_rows
from hdreg.report.content import Block
from hdreg.report.frames import number_table
from hdreg.report.result import Estimated, without_errors
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TERMS = (
    "impact is the column's coefficient in the long model; imbalance is the treatment's "
    "coefficient when the short model is fitted to that column."
)


def _by_size(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with its rows sorted by the absolute value of `column`, the largest first."""
    return table.iloc[np.argsort(-np.abs(table[column].to_numpy()), kind="stable")]


def _shrunken_caution(subject: str, way_out: str = "effect().ovb()") -> Caution:
    """The caution that the penalty holds back the coefficients of `subject`, as words."""
    return Caution(
        "shrunken",
        f"The penalty shrinks the coefficients of {subject}. So this is how the fit moves, which "
        f"can be a small part of the bias from omitting them, and it has no errors. Use {way_out}.",
    )


def _treatment_beside(est: Estimation, request: GroupRequest, name: Any) -> int:
    """The position of the treatment: the column of this `name`, or the one free one not omitted."""
    candidates = est.terms.candidates
    if name is None and len(candidates) == 1:
        return candidates[0]
    return est.terms.treatment(name, excluded=request.mentioned, penalized=True)


class OmittedVariableBias(Decomposition):
    """The treatment's coefficient in a fit without (`short`) and with (`long`) some columns.

    Corollary 1: short - long = the sum over those columns u of imbalance times impact. The impact
    is u's coefficient in the long model, and the imbalance is a'u for the treatment's row weights a
    in the short one. Those products, summed by group or term, are its `params`.

    If the columns are in the fit, that is the long model. If they are only in its data, they are
    added to it, and both models leave out the rows that lack them. Refits keep the fit's ridge, and
    do not tune it again. See docs/methods.md, "Omitted-variable bias".
    """

    def __init__(
        self, est: Estimation, omitted: Any, treatment: Any, context: Mapping[str, Any]
    ) -> None:
        request = GroupRequest(est.sample, omitted, context)
        position = _treatment_beside(est, request, treatment)
        name = est.sample.labels[position]
        if request.outside is None:  # the columns are in the fit, which is then the long model
            groups = request.in_model(position, est.design.free.constant)
            long = est.sample
            short = long.only(np.delete(np.arange(len(long.labels)), groups.positions))
        else:  # they are only in the data, and are added to the fit
            extension, groups = request.added()
            short, long = extension.short, extension.long
        if name not in short.labels:
            raise OptionError(f"No rows with {name!r} have the omitted terms.")
        self._est = est
        self._short, self._long = short, long
        self._short_fit = est.fit if short is est.sample else est.refit(short)
        self._long_fit = est.fit if long is est.sample else est.refit(long)
        self._position = short.labels.index(name)
        self._kept = np.delete(np.arange(len(long.labels)), groups.positions)
        self._imbalances = imbalances(self._short_fit.design, self._position, self._long_fit)
        super().__init__(self._gap_of(groups))

    def _gap_of(self, groups: TermGroups) -> Gap:
        """The two coefficients, and the contributions of these `groups` of the long model."""
        est, params = self._est, self._long_fit.params
        lacking = est.design.n - len(self._short.y)
        row_count = RowCount.of(est.sample.rows).less(lacking, "without the omitted terms")
        omitted = counted(len(groups.positions), "column")
        return Gap(
            treatment=self._short.labels[self._position],
            response=est.sample.response,
            short=float(self._short_fit.params[self._position]),
            long=float(params[self._kept[self._position]]),
            names=list(groups.members),
            contributions=by_group(self._imbalances, list(groups.members.values())).T @ params,
            groups=groups,
            row_count=row_count,
            absorbed=[factor.name for factor in est.sample.absorbed],
            title=f"Bias from omitting {omitted}, on {row_count.used:,} rows",
            notes=list(self._notes_on(groups)),
        )

    def _notes_on(self, groups: TermGroups) -> Iterator[str]:
        """The notes on the table of columns, on products across groups, and on the intercept."""
        if not groups.named:
            yield _TERMS
        yield from product_notes(self._long, groups.members)
        short, long = self._short_fit.design, self._long_fit.design
        if long.free.constant is None and long.spans_constant and not short.spans_constant:
            yield "The short model has no intercept, so the bias holds the outcome's mean. Add one."

    def _estimation(self, sample: Sample, fit: Fit, cov_type: str | None) -> Estimation:
        """One of the two models under this `cov_type`, with the fit's dependence on its rows."""
        est = self._est
        if sample is est.sample and cov_type in (est.options.cov_type, est.cov_type):
            return est
        dependence = est.dependence
        if len(sample.y) < est.design.n:
            dependence = dependence.only(np.searchsorted(est.sample.rows.kept, sample.rows.kept))
        return Estimation(sample, fit, dependence, replace(est.options, cov_type=cov_type))

    @cached_property
    def _inference(self) -> GapInference:
        """Gelbach's errors and the cautions; or none, if a model cannot have the covariance."""
        try:
            long = self._estimation(self._long, self._long_fit, self._est.options.cov_type)
            short = self._estimation(self._short, self._short_fit, long.cov_type)
            return self._gelbach(short, long)
        except (IdentificationError, OptionError) as refusal:
            unknown = np.full(len(self._values), np.nan)
            without, with_them, bias = map(
                Coefficient.without_error, (self.short, self.long, self.bias)
            )
            caution = Caution("refused", f"The contributions have no errors. {refusal}")
            return GapInference(unknown, unknown, without, with_them, bias, {}, [caution])

    def _gelbach(self, short: Estimation, long: Estimation) -> GapInference:
        """The errors of the groups and of their total, under the two models' common covariance."""
        groups = self._gap.groups
        members = [*groups.members.values(), groups.positions]
        estimates = Gelbach(short, self._position, long).estimates(members)
        return GapInference(
            estimates.error[:-1],
            estimates.df[:-1],
            short=Coefficient(short.inference.estimates(np.array([self._position]))),
            long=Coefficient(long.inference.estimates(self._kept[[self._position]])),
            bias=Coefficient(estimates, -1),
            statistics={
                "Method": "decomposition",
                "Observations (n)": cells.count(self.nobs),
                **covariance_rows(long.cov_type, long.dependence),
            },
            cautions=list(self._cautions_on(short, long, estimates)),
        )

    def _cautions_on(
        self, short: Estimation, long: Estimation, estimates: Estimates
    ) -> Iterator[Caution]:
        """The cautions on the groups without an error, on confounding, and on the errors."""
        # A group is idle by its impacts, as rounding can make a spanned one's imbalance just 0.
        undetermined = [
            name
            for k, (name, members) in enumerate(self._gap.groups.members.items())
            if np.isnan(estimates.error[k]) and long.fit.params[members].any()
        ]
        in_long = int(self._kept[self._position])
        no_noise = list(noise_cautions(long))
        yield from no_noise
        if undetermined and is_shrunken(long):
            yield _shrunken_caution(listing(undetermined, 3), self._way_out(long, in_long))
            undetermined = []
        unclear = dict.fromkeys([*undetermined, *self._gap.groups.entangled])
        if unclear and not no_noise:
            yield open_caution(list(unclear))
        if in_long < long.sample.m:
            yield from interaction_cautions(long.sample, in_long, free_only=True)
        yield from confounding_cautions(long, [in_long], "decompose its effect, by effect().ovb()")
        yield from understated_cautions(long.sample, self._gap.groups.positions, "the bias")
        if not np.isin(gapped_columns(long.sample), self._gap.groups.positions).any():
            yield from gap_cautions(long.sample, long.dependence, [in_long])
        if np.isnan(estimates.error).all():
            return
        doubts = coefficient_doubt(short, self._position), coefficient_doubt(long, in_long)
        if doubt := min(filter(None, doubts), default=None):
            yield doubt_caution(doubt, f"the bias in {self._gap.treatment!r}", long.dependence)
        yield from option_cautions(long, [])

    def _way_out(self, long: Estimation, treatment: int) -> str:
        """The call that decomposes the gap without shrinkage, and what the model needs first."""
        if treatment >= long.sample.m:
            return "effect().ovb(), with the treatment in unpen()"
        if long.sample is not self._est.sample:
            return "effect().ovb() on a fit with these terms, or add a few here in unpen()"
        return "effect().ovb()"

    @property
    def nobs(self) -> int:
        """The number of rows that both fits use."""
        return self._row_count.used

    @property
    def table(self) -> pd.DataFrame:
        """A row per omitted column: impact, imbalance, and their product."""
        positions = self._gap.groups.positions
        impact, imbalance = self._long_fit.params[positions], self._imbalances[positions]
        columns = {"impact": impact, "imbalance": imbalance, "contribution": impact * imbalance}
        return pd.DataFrame(columns, self._long.label(positions.tolist()))

    @property
    def coefficients(self) -> pd.DataFrame:
        """A table of `short`, `long` and `bias` for every coefficient that both models have."""
        short, long = self._short_fit.params, self._long_fit.params[self._kept]
        columns = {"short": short, "long": long, "bias": short - long}
        return pd.DataFrame(columns, list(self._short.labels), copy=True)

    def _details(self, top: int) -> list[Block]:
        """The table of the columns with the largest contributions, unless groups were named."""
        if self._gap.groups.named:
            return []
        return [number_table(_by_size(self.table, "contribution"), "Omitted columns", top)]


def _without_each_matrix(est: Estimation, position: int) -> dict[str, float]:
    """The coefficient at `position` in the fit without each matrix that does not hold it."""
    sample, coefficients = est.sample, {}
    for name, span in sample.W.matrices.items():
        kept = np.delete(np.arange(len(sample.labels)), sample.m + np.arange(span.start, span.stop))
        if position in kept:
            params = est.refit(sample.only(kept)).params
            coefficients[name] = float(params[np.searchsorted(kept, position)])
    return coefficients


class ControlRanking(Estimated):
    """The bias in the treatment's coefficient from omitting each penalized column alone.

    Each is the column's impact times its imbalance in the model that lacks it, which takes no
    refit. Those biases are its `params`, the largest in absolute value first. A penalized treatment
    is not among them. A matrix is omitted whole, by a refit, and has no one impact or imbalance.
    See docs/methods.md, "Omitted-variable bias".
    """

    def __init__(self, est: Estimation, treatment: Any) -> None:
        position = est.terms.treatment(treatment, penalized=True)
        m = est.sample.m
        others = np.setdiff1d(est.sample.W.in_no_matrix, [position - m])
        matrices = _without_each_matrix(est, position)
        if len(others) == 0 and not matrices:
            raise OptionError(
                "The model has no penalized controls to rank. Name the terms to omit."
            )
        self._treatment = est.sample.labels[position]
        self._long = float(est.fit.params[position])
        impact = est.fit.params[m:][others]
        imbalance = single_imbalances(est.fit, position)[others]
        columns = {"impact": impact, "imbalance": imbalance, "bias": impact * imbalance}
        table = pd.DataFrame(columns, est.sample.names[others + m])
        for name, short in matrices.items():
            table.loc[name] = np.nan, np.nan, short - self._long
        self._table = _by_size(table, "bias")
        self._row_count = RowCount.of(est.sample.rows)
        controls = np.setdiff1d(m + np.arange(est.design.q), [position])
        self._raised = list(understated_cautions(est.sample, controls, "each one's bias"))
        if is_shrunken(est) and not has_error(est.design, controls).all():
            self._raised.insert(0, _shrunken_caution("the controls"))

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
