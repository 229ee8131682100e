"""Predictions for new rows, with intervals."""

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
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY
from hdreg.ols.fit import Fit
from hdreg.report.frames import number_table
from hdreg.report.result import DEFAULT_ALPHA, Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary


def predicted_means(fit: Fit, rows: NewRows) -> Array:
    return rows.predict(fit.params, None if rows.levels is None else fit.effects)


class Prediction(Result):
    """What `get_prediction()` returns. Its `nobs` counts the fitted rows, not the new ones."""

    def __init__(self, est: Estimation, rows: NewRows) -> None:
        self._est = est
        self._rows = rows
        self._row_count = RowCount.of(est.sample.rows)
        self._mean = predicted_means(est.fit, rows)

    @property
    def predicted_mean(self) -> pd.Series:
        """As from `predict`."""
        return pd.Series(self._rows.spread(self._mean), self._rows.index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, with intervals for a new outcome: jackknife+, or in time by a backtest.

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
            miss = error_bound(errors, alpha, timeline.horizon)
            lower, upper = self._mean - miss, self._mean + miss
        columns = {"mean": self._mean, "obs_ci_lower": lower, "obs_ci_upper": upper}
        return pd.DataFrame({k: rows.spread(v) for k, v in columns.items()}, rows.index.copy())

    @cached_property
    def _forecast_errors(self) -> Array | None:
        """Those of the default backtest, if the fit has a time and its terms allow one."""
        est, timeline = self._est, self._est.dependence.timeline
        if timeline is None:
            return None
        try:
            backtest = Backtest(est.sample, est.design, timeline, est.options.ridge)
        except IdentificationError:
            return None
        return backtest.errors.to_numpy()

    def _jackknife_bounds(self, alpha: float) -> tuple[Array, Array]:
        below, above = jackknife_plus(self._est.fit, self._rows, alpha)
        return self._mean - below, self._mean + above

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions on the intervals at the level 1 - `alpha`."""
        yield from self._too_few_rows(alpha)
        dependence = self._est.dependence
        if dependence.timeline and self._forecast_errors is None:
            yield Caution(
                "ignores_time",
                "These intervals ignore time, as the model cannot be backtested. Jackknife+ leaves "
                "out single rows, and for a new period it may be too narrow.",
            )
        elif dependence.clustered and not dependence.timeline:
            yield Caution(
                "ignores_clusters",
                "Jackknife+ leaves out rows, not clusters: for a new cluster it may be too narrow.",
            )

    def _too_few_rows(self, alpha: float) -> Iterator[Caution]:
        """The caution for intervals that are unbounded, as no error is rare enough for `alpha`."""
        errors = self._forecast_errors
        count = int((~self._est.design.singletons).sum()) if errors is None else len(errors)
        if order_statistic(count, alpha):
            return
        needed = math.ceil(1 / alpha - 1 - ACCURACY)
        kind = "LOO residuals" if errors is None else "errors of the backtest"
        needed *= 1 if errors is None else 2  # a backtest forecasts half of the rows
        yield Caution(
            "unbounded_interval",
            f"{count} rows are too few for alpha={alpha:g}, so the intervals are unbounded: a new "
            f"row misses by more than all {count} {kind} one time in {count + 1}. Fit at "
            f"least {needed:,} rows, or use an alpha of "
            f"{math.ceil(1000 / (count + 1)) / 1000:g} or more.",
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The first ten predictions, with their intervals.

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
        if unpredicted := len(self._rows.index) - len(self._rows.complete):
            notes.append(
                f"There is no prediction for {counted(unpredicted, 'new row')}, for want of a "
                "value or of a fixed effect."
            )
        title = f"Predictions with {100 * (1 - alpha):g}% intervals"
        return self._summary(title, [table], notes, self._checks(alpha))


def error_bound(errors: Array, alpha: float, horizon: int) -> float:
    """Overlapping outcomes make large errors come in runs, so the bound goes half a run further."""
    k = order_statistic(len(errors), alpha)
    if k == 0:
        return np.inf
    return float(np.sort(np.abs(errors))[-max(k - (horizon - 1) // 2, 1)])
