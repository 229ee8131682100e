"""The result of `hdsynth`. See docs/methods.md, "Counterfactuals"."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from hdreg.analysis.hypotheses import FTest, TTest
from hdreg.caution import Caution
from hdreg.choices import SynthMethodName
from hdreg.covariance.estimates import Estimates
from hdreg.errors import require_level
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY
from hdreg.report import cells, plots
from hdreg.report.column import Column
from hdreg.report.result import Estimated, Interval
from hdreg.report.summary import Summary
from hdreg.synth.cautions import cautions, notes
from hdreg.synth.event_times import EventTimes
from hdreg.synth.gaps import Average, Predictor
from hdreg.synth.methods import SYNTH_METHODS
from hdreg.synth.pretrend import PretrendTest
from hdreg.synth.rank import PlaceboRank, RmspeRatio
from hdreg.synth.study import Study, estimates
from hdreg.synth.summary import summary_blocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHA = 0.05  # of the tables


def _table(averages: list[Average], index: pd.Index) -> pd.DataFrame:
    """A table of the averages: outcome, counterfactual, effect, its error and its 95% interval."""
    effects = estimates(averages)
    observed = np.array([average.observed for average in averages])
    lower, upper = effects.interval(_ALPHA)
    columns = {
        "observed": observed,
        "counterfactual": observed - effects.value,
        "effect": effects.value,
        "std_error": effects.error,
        "ci_lower": lower,
        "ci_upper": upper,
    }
    return pd.DataFrame(columns, index)


class HDSynthResults(Estimated):
    """The mean effect over the treated cells, and the same by event time and by cohort."""

    def __init__(self, method: SynthMethodName, predictor: Predictor) -> None:
        self._method = method
        self._study = Study(predictor)
        self._panel = predictor.panel
        self._row_count = predictor.panel.row_count
        self._mean = estimates([self._study.mean])

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._panel.treatment])

    @property
    def _estimates(self) -> Estimates:
        return self._mean

    def _checks(self) -> Iterator[Caution]:
        return cautions(self._study, self._method)

    @property
    def endog_names(self) -> str:
        """The response's name, under statsmodels' name for it."""
        return self._panel.sample.response

    @property
    def method(self) -> SynthMethodName:
        """The name of the method."""
        return self._method

    @property
    def estimate(self) -> float:
        """The mean over the treated cells of the outcome less its counterfactual.

        It is weighted by the user's weights, if there are any.
        """
        return float(self._mean.value[0])

    @property
    def std_error(self) -> float:
        """The standard error of `estimate`.

        It is NaN if the donors show no noise, or are too few to measure it. `cautions` says which.
        """
        return float(self._mean.error[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of no effect: the `alpha` at which `conf_int` just reaches zero."""
        return float(self._mean.p[0])

    @overload
    def conf_int(self, alpha: float = ..., *, joint: Literal[False] | None = ...) -> Interval: ...
    @overload
    def conf_int(self, alpha: float = ..., *, joint: Any) -> pd.DataFrame: ...
    def conf_int(self, alpha: float = 0.05, *, joint: Any = None) -> Interval | pd.DataFrame:
        """The interval for the mean effect, or a band that covers several event times at once.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        joint
            The event times whose bounds must hold all at once, or True for all of them.

        Returns
        -------
        Interval
            The named tuple (lower, upper). With `joint`, a DataFrame by event time, with the bounds
            in the columns 0 and 1.
        """
        require_level(alpha)
        if joint is None or joint is False or joint is np.False_:
            lower, upper = self._mean.interval(float(alpha))
            return Interval(float(lower[0]), float(upper[0]))
        event_times = self._event_times
        chosen = event_times.positions(joint)
        band = np.column_stack(event_times.band(chosen, float(alpha)))
        return pd.DataFrame(band, event_times.times[chosen])

    @cached_property
    def _event_times(self) -> EventTimes:
        return EventTimes(self._study, self.cautions)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the effects in `by_time` that have standard errors.

        Returns
        -------
        DataFrame
            Square, and labelled by event time.
        """
        event_times = self._event_times
        times = event_times.times[event_times.with_errors()]
        return pd.DataFrame(event_times.matrix, times, times.copy())

    def t_test(self, r_matrix: Any) -> TTest:
        """The t test of each linear hypothesis about the effects in `by_time`, on its own.

        Parameters
        ----------
        r_matrix
            As for a fit. In text, the effect at event time k is `effect[k]`, as in
            "(effect[0] + effect[1]) / 2 = 0". A dict, Series or frame goes by event time.

        Returns
        -------
        TTest
            With `effect`, `sd`, `tvalue`, `pvalue` and `conf_int()`, as in statsmodels.
        """
        return TTest(self._event_times, self._event_times.by_label(r_matrix))

    def f_test(self, r_matrix: Any) -> FTest:
        """The F test of all the linear hypotheses about the effects in `by_time` jointly.

        Parameters
        ----------
        r_matrix
            As for `t_test`. {-3: 0, -2: 0, -1: 0} tests three periods before adoption.

        Returns
        -------
        FTest
            With `fvalue`, `pvalue`, `df_num` and `df_denom`.
        """
        return FTest(self._event_times, self._event_times.by_label(r_matrix))

    @cached_property
    def pretrend(self) -> PretrendTest | None:
        """The pre-trend test, or None if no cohort has two earlier periods that can be used."""
        backdated = self._study.backdated
        if backdated is None:
            return None
        return PretrendTest(self._panel, backdated, self.cautions)

    @property
    def by_time(self) -> pd.DataFrame:
        """A table of the effects by event time, which is 0 at adoption, with 95% intervals.

        An earlier period is predicted without its own outcome, so its effect is a real check.
        """
        averages = self._study.by_time
        return _table(list(averages.values()), pd.Index(list(averages), name="event_time"))

    @property
    def units_by_time(self) -> pd.Series:
        """The number of treated units behind each row of `by_time`."""
        units = {time: average.units for time, average in self._study.by_time.items()}
        return pd.Series(units, name="units").rename_axis("event_time")

    @property
    def by_cohort(self) -> pd.DataFrame:
        """A table of the effects by time of adoption, with 95% intervals and their `units`."""
        panel = self._panel
        index = pd.Index(panel.calendar.labels.loc[panel.cohorts], name=panel.calendar.name)
        table = _table(list(self._study.by_cohort.values()), index)
        return table.assign(units=panel.cohort_sizes)

    @cached_property
    def _donor_weights(self) -> pd.Series:
        """The donors' weights, the largest in size first; ties stand in the order of the units."""
        donor_weights = self._study.after.donor_weights()
        unit_codes = self._panel.unit.levels.get_indexer(donor_weights.index)
        in_order = donor_weights.iloc[np.argsort(unit_codes)]
        sizes = np.round(in_order.abs().to_numpy() / ACCURACY)  # so that rounding breaks no tie
        heaviest_first = np.argsort(-sizes, kind="stable")
        return in_order.iloc[heaviest_first]

    @property
    def weights(self) -> pd.Series:
        """Each donor's weight in the counterfactual of the mean effect, the heaviest first.

        They are sorted by absolute value, as some methods give negative ones.
        """
        return self._donor_weights.rename("weight").copy()

    @cached_property
    def _placebos(self) -> pd.DataFrame:
        """The table (event times, donors) of placebo effects.

        It keeps the donors that have one at every event time from adoption on.
        """
        donors = self._panel.cluster.levels
        times = self._study.event_times()
        rows = {time: gaps.placebos(chosen).whole.reindex(donors) for time, gaps, chosen in times}
        event_times = pd.Index(list(rows), name="event_time")
        table = pd.DataFrame(np.array(list(rows.values())), event_times, donors)
        return table.loc[:, table.loc[0:].notna().all().to_numpy()]

    @property
    def placebos(self) -> pd.DataFrame:
        """A table by event time of the effects that each donor gets in the treated units' place.

        It has a column for each donor that has such an effect at every event time from adoption on.
        Under clusters, the columns are clusters. "sc", "sdid" and "did" try at most 200.
        """
        return self._placebos.copy()

    @property
    def placebo_rank(self) -> PlaceboRank | None:
        """The estimate's `rank` in size among a `total` of placebos and itself, and that `pvalue`.

        None with over ten treated units, with fewer than two donors for each that can stand in for
        them all, or if the panel shows no noise. Under clusters, these counts are of clusters.
        """
        return self._study.rank

    @property
    def rmspe_ratio(self) -> RmspeRatio | None:
        """The root mean squared gaps `before` and `after` adoption, their `ratio`, and its `rank`.

        The rank is among a `total` of placebos and itself, and gives a `pvalue`. It is None where
        `placebo_rank` is. Under "sc" the gaps before are those of the fit itself, as papers report
        them, and otherwise those of `by_time`. The whole is None if there are no such gaps.
        """
        return self._study.rmspe_ratio

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the estimate, the heaviest donors and the cohorts, with its cautions.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        require_level(alpha)
        study, method = self._study, self._method
        effect = f"Effect of {self._panel.treatment} on {self.endog_names}"
        title = f"{effect} ({SYNTH_METHODS[method].title})"
        blocks = summary_blocks(study, method, self._donor_weights, float(alpha))
        return self._summary(title, blocks, notes(study, method))

    def _column(self) -> Column:
        panel = self._panel
        covariance = "clustered" if self._method == "did" else "placebo"
        statistics = {
            "Method": self._method,
            "Estimand": "ATT",
            "Observations (n)": cells.count(len(panel.period)),
            "Penalized (q)": cells.count(panel.sample.W.q),
            "Covariance": f"{covariance} ({panel.cluster.name})",
            "Clusters": cells.count(len(panel.cluster.levels)),
        }
        # A plain synthetic control must match the level of the outcome: it has no intercept.
        unit_effects = [] if self._method == "sc" else [panel.unit.name]
        effects = [*unit_effects, panel.calendar.name]
        column = Column.single(
            self.endog_names,
            panel.treatment,
            self._mean,
            statistics,
            effects,
            lambda: self.cautions,
        )
        column.weighted = panel.sample.weights is not None
        return column

    def _time_axis(self) -> plots.TimeAxis:
        """The plots' horizontal axis: calendar time if there is one cohort, and else event time."""
        panel = self._panel
        times = np.array(list(self._study.by_time))
        first_treated = int(np.sum(times < 0))
        if len(panel.cohorts) > 1:
            return plots.TimeAxis("Event time", times, first_treated)
        dates: Array = panel.calendar.axis(times + panel.cohorts[0])
        return plots.TimeAxis(panel.calendar.name, dates, first_treated)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A plot of the treated units' mean outcome and its counterfactual over time.

        Before adoption, each period has the forecast that holds it out.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        observed, predicted = self.by_time[["observed", "counterfactual"]].to_numpy().T
        response = self._panel.sample.response
        return plots.counterfactual(self._time_axis(), observed, predicted, response, ax)

    def plot_effects(
        self, alpha: float = 0.05, *, joint: bool = False, ax: Axes | None = None
    ) -> Axes:
        """A plot of the effect in each period, with the band of their intervals.

        Parameters
        ----------
        alpha
            Each interval has the level 1 - `alpha`.
        joint
            Whether to add the band that covers all periods at once.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        require_level(alpha)
        effects = estimates(list(self._study.by_time.values()))
        band, level = effects.interval(float(alpha)), cells.percent(1 - alpha)
        response = self._panel.sample.response
        wider = None
        if joint:
            wider = self.conf_int(alpha, joint=True).reindex(self._event_times.times).to_numpy().T
        else:
            self._event_times.warn_if_too_narrow(np.arange(len(effects.value)))
        axis = self._time_axis()
        return plots.effects_in_time(axis, effects.value, band, wider, level, response, ax)

    def plot_placebos(self, *, ax: Axes | None = None) -> Axes:
        """A plot of the effect in each period, among the placebo effects that the donors get.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        effects, placebos = self.by_time["effect"].to_numpy(), self._placebos.to_numpy()
        return plots.placebos(self._time_axis(), effects, placebos, self._panel.sample.response, ax)
