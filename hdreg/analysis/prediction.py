"""Predictions for new rows, with intervals. See docs/methods.md, "Prediction and REML"."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.analysis.jackknife_plus import jackknife_plus, order_statistic
from hdreg.caution import Caution
from hdreg.design.new_rows import NewRows
from hdreg.errors import IdentificationError, counted, require_level, warn
from hdreg.estimation.estimation import Estimation
from hdreg.forecasting.results import Backtest
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import ACCURACY
from hdreg.ols.fit import Fit
from hdreg.report.frames import number_table
from hdreg.report.result import DEFAULT_ALPHA, Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary


def predicted_means(fit: Fit, rows: NewRows) -> Floats:
    """The predictions T tau + W beta, plus any absorbed effects, for the complete new rows."""
    effects = None if rows.levels is None else fit.effects
    return rows.predict(fit.params, effects)


class Prediction(Result):
    """The predictions for new rows with their intervals, as `get_prediction()` returns them.

    Its `nobs` counts the fitted rows, not the new ones.
    """

    def __init__(self, est: Estimation, rows: NewRows) -> None:
        self._est = est
        self._rows = rows
        self._row_count = RowCount.of(est.sample.rows)
        self._mean = predicted_means(est.fit, rows)

    @property
    def predicted_mean(self) -> pd.Series:
        """Each new row's prediction, or NaN if it lacks a value or a known absorbed effect."""
        return pd.Series(self._rows.spread(self._mean), self._rows.index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table of the predictions, with intervals for a new outcome.

        The intervals are jackknife+, or for a fit with a time from the errors of a backtest, if it
        can forecast any period. Cautions on them are issued as warnings.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `obs_ci_lower` and `obs_ci_upper`, on the new rows' index.
        """
        require_level(alpha)
        rows = self._rows
        for caution in self._checks(alpha):
            warn(caution)  # a frame has no place for it
        errors, timeline = self._forecast_errors, self._est.dependence.timeline
        if errors is None or timeline is None:
            lower, upper = self._jackknife_bounds(alpha)
        else:
            half_width = error_bound(errors, alpha, timeline.horizon)
            lower, upper = self._mean - half_width, self._mean + half_width
        columns = {"mean": self._mean, "obs_ci_lower": lower, "obs_ci_upper": upper}
        return pd.DataFrame({k: rows.spread(v) for k, v in columns.items()}, rows.index.copy())

    @cached_property
    def _forecast_errors(self) -> Floats | None:
        """The errors of the default backtest, or None if the fit has no time or cannot forecast.

        Each forecast uses all the periods known by then, under the ridge option as it was asked
        for. The backtest warns of any term that looks ahead.
        """
        est, timeline = self._est, self._est.dependence.timeline
        if timeline is None:
            return None
        try:
            backtest = Backtest(est.sample, est.design, timeline, est.options.ridge)
        except IdentificationError:
            return None
        return backtest.errors.to_numpy()

    def _jackknife_bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and upper jackknife+ bounds at the level 1 - `alpha`, for the complete rows."""
        below, above = jackknife_plus(self._est.fit, self._rows, alpha)
        return self._mean - below, self._mean + above

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions on the intervals at the level 1 - `alpha`.

        They fire if the intervals are unbounded, and if jackknife+ serves a fit with a time or with
        clusters, as it takes the rows to be exchangeable.
        """
        yield from self._too_few_rows(alpha)
        dependence = self._est.dependence
        if dependence.timeline and self._forecast_errors is None:
            yield Caution(
                "ignores_time",
                "These intervals ignore time, as the model cannot be backtested. Jackknife+ leaves "
                "out single rows, and for a new period it may be too narrow. Remove the "
                "unpenalized terms that earlier periods cannot estimate, such as period effects.",
            )
        elif dependence.clustered and not dependence.timeline:
            yield Caution(
                "ignores_clusters",
                "Jackknife+ leaves out rows, not clusters: for a new cluster it may be too narrow. "
                "Use it for new rows of the fitted clusters.",
            )

    def _too_few_rows(self, alpha: float) -> Iterator[Caution]:
        """The caution for intervals that are unbounded, as no error is rare enough for `alpha`.

        It fires if alpha (count + 1) < 1, for the count of LOO residuals or of a backtest's errors.
        So at least 1 / alpha - 1 of them are needed.
        """
        errors = self._forecast_errors
        if errors is None:
            count = int((~self._est.design.singletons).sum())
            kind = "LOO residuals"
            rows_per_error = 1
        else:
            count = len(errors)
            kind = "errors of the backtest"
            rows_per_error = 2  # a backtest forecasts half of the rows
        if order_statistic(count, alpha):
            return
        needed = rows_per_error * math.ceil(1 / alpha - 1 - ACCURACY)
        yield Caution(
            "unbounded_interval",
            f"The rows are too few for alpha={alpha:g}, so the intervals are unbounded: a new "
            f"row misses by more than all {count} {kind} one time in {count + 1}. Fit at "
            f"least {needed:,} rows, or use an alpha of "
            f"{math.ceil(1000 / (count + 1)) / 1000:g} or more.",
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the first ten predictions, with their intervals.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        table = number_table(self.summary_frame(alpha), "Rows", 10)
        note = "Jackknife+ intervals are for new rows that are drawn like the fitted ones."
        if (errors := self._forecast_errors) is not None:
            note = (
                f"The intervals are from the {len(errors):,} errors of backtest(). They are for "
                "the periods just after the fitted ones, and assume that errors stay as large."
            )
        notes = [note]
        if errors is None and self._est.sample.W.has_learned:
            notes.append("They take the learned penalties as given, and so may be a little narrow.")
        if unpredicted := len(self._rows.index) - len(self._rows.complete):
            notes.append(
                f"There is no prediction for {counted(unpredicted, 'new row')}, for want of a "
                "value or of a fixed effect."
            )
        title = f"Predictions with {100 * (1 - alpha):g}% intervals"
        return self._summary(title, [table], notes, self._checks(alpha))


def error_bound(errors: Floats, alpha: float, horizon: int) -> float:
    """The half-width of a forecast's interval at the level 1 - alpha, from a backtest's `errors`.

    Let k = floor(alpha (count + 1)). The result is infinite if k is 0, and otherwise the absolute
    error of rank max(k - (horizon - 1) // 2, 1) from the largest. That is half a run further out
    than k, because overlapping outcomes make large errors come in runs of about `horizon`.
    See docs/methods.md, "Prediction and REML".
    """
    k = order_statistic(len(errors), alpha)
    if k == 0:
        return np.inf
    half_a_run = (horizon - 1) // 2
    rank_from_largest = max(k - half_a_run, 1)
    return float(np.sort(np.abs(errors))[-rank_from_largest])
