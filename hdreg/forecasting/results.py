"""How well a model would have forecast each period from the earlier ones."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.choices import RidgeRule
from hdreg.covariance.timeline import Timeline
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, OptionError, counted, require_count, warn
from hdreg.forecasting.clark_west import clark_west_pvalue
from hdreg.forecasting.forecasts import forecasts
from hdreg.forecasting.history import History
from hdreg.forecasting.look_ahead import look_ahead_cautions
from hdreg.forecasting.tuning import NO_FORECAST, forecasts_under
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_squares
from hdreg.report import cells, plots
from hdreg.report.result import Result
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNFORECAST = "whose unpenalized terms the window cannot estimate, such as the first of a new unit"
_LEVEL = 0.05
_NEAR_SQUARE = 0.2  # a window's rows within this share of its columns make the interpolator wild


class Backtest(Result):
    """The forecasts of each period from the earlier ones, as `res.backtest()` returns them.

    Its Series and `nobs` are of the rows that were forecast. A `window` is the number of periods
    that each fit uses; by default it uses all that are known. `start` is the first time to
    forecast. Creating it warns if the forecasts use what was not yet known.
    See docs/methods.md, "Rows in time order".
    """

    def __init__(
        self,
        sample: Sample,
        design: Factorization,
        timeline: Timeline | None,
        ridge: float | RidgeRule,
        window: int | None = None,
        start: Any = None,
    ) -> None:
        calendar = sample.calendar
        if timeline is None or calendar is None:
            raise OptionError(
                "A backtest needs a fit with time=. If the rows are in order, a period apart, pass "
                "time=range(len(df))."
            )
        if window is not None:
            require_count("window", window, 1)
        self._sample = sample
        self._ridge_option = ridge
        self._calendar = calendar
        self._length = None if window is None else int(window)
        self._history = history = History.of(sample, design, timeline)
        self._start = self._first_period(start)
        self._windows = history.windows(self._start, self._length)
        all_forecasts, ridges = forecasts_under(history, self._windows, self._length, ridge)
        self._rows = np.flatnonzero(~np.isnan(all_forecasts))  # in time order
        if len(self._rows) == 0:
            raise IdentificationError(NO_FORECAST)
        self._forecasts = all_forecasts[self._rows]
        self._ridges = ridges[self._rows]
        self._y = history.y[self._rows]
        self._root = history.root[self._rows]
        self._row_count = self._count_rows()
        self._leaks = list(look_ahead_cautions(sample, timeline.horizon))
        for caution in self._leaks:
            warn(caution)

    def _first_period(self, start: Any) -> int:
        """The first period to forecast: that of the user's `start`, or a default if it is None.

        The default is the middle one of the periods with rows for expanding windows, and the first
        with a whole window of known outcomes for rolling ones. This raises if the period lies after
        the data.
        """
        timeline = self._history.timeline
        first, last = timeline.distinct[[0, -1]]
        if start is not None:
            period = self._calendar.period_from("start", start)
            if period > last:
                raise OptionError(
                    f"start={start!r} is after {self._calendar.label(last)}, the last period that "
                    "has a complete row."
                )
            return period
        if self._length is None:
            return int(timeline.distinct[len(timeline.distinct) // 2])
        period = int(first) + self._length + timeline.horizon - 1
        if period > last:
            raise OptionError(
                f"There are too few periods for window={self._length:,}: the rows span "
                f"{last - first + 1:,}, and the horizon is {timeline.horizon}. Use a shorter one."
            )
        return period

    def _count_rows(self) -> RowCount:
        """The count of the rows that were forecast, with the reasons why the others were not."""
        periods = self._history.timeline.periods
        earlier = int(np.sum(periods < self._start))
        unforecast = len(periods) - earlier - len(self._rows)
        count = RowCount.of(self._sample.rows).less(earlier, "before the first forecast")
        return count.less(unforecast, _UNFORECAST)

    def _series(self, values: Floats) -> pd.Series:
        """A Series of `values`, which has one for each forecast row in time order.

        It takes the data's index and order, as residuals do.
        """
        positions = self._history.order[self._rows]
        order = np.argsort(positions)
        return pd.Series(values[order], self._sample.rows.index[positions[order]])

    @cached_property
    def _benchmark(self) -> Floats:
        """The forecasts of the free terms alone, in time order; zeros if there are none."""
        alone = self._history.without_controls()
        if not (alone.T.shape[1] or alone.factors):
            return np.zeros(len(self._rows))
        return forecasts(alone, self._windows, np.zeros(1))[self._rows, 0]

    @property
    def forecasts(self) -> pd.Series:
        """The forecasts, each from a fit to the rows whose outcomes were known at its time."""
        return self._series(self._forecasts)

    @property
    def errors(self) -> pd.Series:
        """The outcomes less the forecasts."""
        return self._series(self._y - self._forecasts)

    @property
    def benchmark(self) -> pd.Series:
        """The forecasts of the free terms alone: the past mean for an intercept, and 0 for none."""
        return self._series(self._benchmark)

    @property
    def ridge(self) -> pd.Series:
        """The ridge behind each forecast."""
        return self._series(self._ridges)

    def _rmse(self, forecasts: Floats) -> float:
        """The weighted root mean square error, sqrt(sum w (y - f)^2 / sum w), of forecasts f."""
        squares = column_squares(self._root * (self._y - forecasts))
        return float(np.sqrt(squares / column_squares(self._root)))

    @property
    def rmse(self) -> float:
        """The root mean square of `errors`, with the weights."""
        return self._rmse(self._forecasts)

    @property
    def rsquared(self) -> float:
        """The out-of-sample R2: one less the squared errors over those of the `benchmark`.

        It is negative if the benchmark is better, and NaN if that makes no errors.
        """
        benchmark_rmse = self._rmse(self._benchmark)
        if not benchmark_rmse:
            return np.nan
        return 1 - (self.rmse / benchmark_rmse) ** 2

    @cached_property
    def _pvalue(self) -> float:
        timeline = self._history.timeline.only(self._rows)
        return clark_west_pvalue(self._y, self._forecasts, self._benchmark, self._root, timeline)

    @property
    def pvalue(self) -> float:
        """The p-value of Clark and West's one-sided test that the penalized terms predict nothing.

        It is NaN if the periods with forecasts number under four times the horizon, or if the
        forecasts equal the benchmark's.
        """
        return self._pvalue

    def _checks(self) -> Iterator[Caution]:
        """The cautions on the backtest, worst first.

        They fire if the forecasts look ahead; if there is no test against the benchmark; and if
        forecasts without a ridge lose to it while some window's rows are within 20% of its columns.
        """
        yield from self._leaks
        history = self._history
        if history.q == 0:
            yield Caution(
                "no_forecast_test",
                "The model has no penalized terms, so it is its own benchmark, and there is no "
                "test. To judge a term, take it out of unpen().",
            )
        elif np.isnan(self.pvalue):
            yield Caution(
                "no_forecast_test",
                "There is no p-value: the forecasts span too few periods for their horizon, or do "
                "not differ from the benchmark's. Use an earlier start.",
            )
        width = history.width
        near_square = any(abs(w.size - width) <= _NEAR_SQUARE * width for w in self._windows)
        if near_square and not self._ridges.any() and self.rsquared < 0:
            yield Caution(
                "near_square",
                f"Some windows have about as many rows as the {width:,} columns, where a fit "
                "without a ridge forecasts worst. Use ridge='backtest'.",
            )

    def _notes(self) -> Iterator[str]:
        """The notes on the benchmark, on a signal that does not pay, and on short first windows."""
        yield "The benchmark is the forecast of the unpenalized terms alone, from the same rows."
        if self.pvalue <= _LEVEL and self.rsquared < 0:
            yield (
                "The test finds a signal in the penalized terms, but estimating them costs more "
                "than it gains: the benchmark forecasts better."
            )
        timeline = self._history.timeline
        known = self._start - timeline.horizon - timeline.distinct[0] + 1
        if self._length and known < self._length:
            yield "The first windows are shorter than the rest, as they reach back before the data."

    def summary(self) -> Summary:
        """A summary of the forecasts' errors beside the benchmark's, with the test.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        timeline, calendar = self._history.timeline, self._calendar
        end_rows = self._rows[[0, -1]]
        first, last = map(calendar.label, timeline.periods[end_rows])
        ridge = self._ridge_option
        pairs = [
            ("Forecasts", cells.count(len(self._rows))),
            ("From", first),
            ("To", last),
            ("Window", counted(self._length, "period") if self._length else "expanding"),
            ("Horizon", counted(timeline.horizon, "period")),
            ("Ridge", f"by {ridge}" if isinstance(ridge, str) else cells.number(ridge)),
            ("RMSE", cells.number(self.rmse)),
            ("Benchmark RMSE", cells.number(self._rmse(self._benchmark))),
            ("Out-of-sample R2", cells.fixed(self.rsquared, 4)),
            ("Clark-West p", cells.probability(self.pvalue)),
        ]
        title = f"Backtest of {self._sample.response}"
        return self._summary(title, [facts(pairs)], self._notes())

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A plot of the outcome, the forecasts and the benchmark over time.

        In a panel it shows each period's weighted mean.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        timeline = self._history.timeline.only(self._rows)
        weights = self._root**2
        outcome, forecast, benchmark = (
            np.bincount(timeline.codes, weights * values) / np.bincount(timeline.codes, weights)
            for values in (self._y, self._forecasts, self._benchmark)
        )
        times = self._calendar.axis(timeline.distinct)
        names = timeline.name, self._sample.response
        return plots.forecasts(times, outcome, forecast, benchmark, names, ax)
