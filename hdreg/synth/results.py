"""The result of `hdsynth`. See docs/methods.md, "Counterfactuals"."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.choices import SynthMethodName
from hdreg.covariance.estimates import Estimates
from hdreg.errors import require_level
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY
from hdreg.report import cells, plots
from hdreg.report.column import Column
from hdreg.report.frames import estimate_facts
from hdreg.report.result import Estimated, Interval
from hdreg.report.summary import Block, Summary
from hdreg.report.text_table import TextTable, facts
from hdreg.synth.cautions import cautions, notes
from hdreg.synth.gaps import Average, Predictor
from hdreg.synth.methods import SYNTH_METHODS
from hdreg.synth.panel import Panel
from hdreg.synth.rank import PlaceboRank
from hdreg.synth.study import Study, estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHA = 0.05  # of the tables
_HEAVIEST = 5  # donors that the summary names
_MOST_COHORTS = 8  # for the summary to list them, so that it fits one screen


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

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The interval for the mean effect, at the level 1 - `alpha`.

        Parameters
        ----------
        alpha
            Between 0 and 1.

        Returns
        -------
        Interval
            The named tuple (lower, upper).
        """
        require_level(alpha)
        lower, upper = self._mean.interval(float(alpha))
        return Interval(float(lower[0]), float(upper[0]))

    @property
    def by_time(self) -> pd.DataFrame:
        """A table of the effects by event time, which is 0 at adoption, with 95% intervals.

        An earlier period is predicted without its own outcome, so its effect is a real check.
        """
        averages = self._study.by_time
        return _table(list(averages.values()), pd.Index(list(averages), name="event_time"))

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
        blocks = _summary_blocks(study, method, self._donor_weights, float(alpha))
        return self._summary(title, blocks, notes(study, method))

    def _column(self) -> Column:
        panel = self._panel
        numbers = self.estimate, self.std_error, self.pvalue
        covariance = "clustered" if self._method == "did" else "placebo"
        statistics = {
            "Method": self._method,
            "Estimand": "ATT",
            "Observations (n)": f"{len(panel.period):,}",
            "Penalized (q)": f"{panel.sample.W.q:,}",
            "Covariance": f"{covariance} ({panel.cluster.name})",
            "Clusters": f"{len(panel.cluster.levels):,}",
        }
        # A plain synthetic control must match the level of the outcome: it has no intercept.
        unit_effects = [] if self._method == "sc" else [panel.unit.name]
        return Column(
            panel.sample.response,
            pd.Index([panel.treatment]),
            lambda position: numbers,
            [panel.treatment],
            statistics,
            absorbed=[*unit_effects, panel.calendar.name],
            check=lambda shown: self.cautions,
        )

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

    def plot_effects(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """A plot of the effect in each period, with the band of their intervals.

        Parameters
        ----------
        alpha
            Each interval has the level 1 - `alpha`.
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
        return plots.effects_in_time(self._time_axis(), effects.value, band, level, response, ax)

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


def _summary_blocks(
    study: Study, method: SynthMethodName, donor_weights: pd.Series, alpha: float
) -> list[Block]:
    """The summary's tables and lines: the estimate and the design, the donors, and the cohorts.

    `donor_weights` must have the heaviest first. Cohorts get a table if there are two to eight.
    """
    panel = study.panel
    blocks: list[Block] = [
        facts([*_effect_facts(study, alpha), *_design_facts(study, donor_weights)])
    ]
    if method != "did":
        heaviest = donor_weights.head(_HEAVIEST).items()
        named = (
            f"{cells.shorten(cells.index_label(name), 30)} ({cells.fixed(value)})"
            for name, value in heaviest
        )
        blocks.append(f"Donors with the largest weights: {', '.join(named)}")
    if 1 < len(panel.cohorts) <= _MOST_COHORTS:
        blocks.append(_cohort_table(study, alpha))
    return blocks


def _effect_facts(study: Study, alpha: float) -> list[tuple[str, str]]:
    """The labelled figures on the mean effect, with its placebo rank and pre-trend test if any."""
    mean = estimates([study.mean])
    lower, upper = mean.interval(alpha)
    pairs = estimate_facts(mean.value[0], mean.error[0], (lower[0], upper[0]), mean.p[0], alpha)
    if study.rank:
        pairs.append(("Placebo rank", f"{study.rank.rank:,} of {study.rank.total:,}"))
    if study.backdated:
        pvalue = estimates([study.backdated]).p[0]
        pairs.append(("Pre-trend test (p)", cells.probability(pvalue)))
    return pairs


def _design_facts(study: Study, donor_weights: pd.Series) -> list[tuple[str, str]]:
    """The labelled figures on the panel: its units, periods and rows, and the adoption dates."""
    panel = study.panel
    controls = study.predictor.controls
    first, last = map(panel.calendar.label, panel.cohorts[[0, -1]])
    pairs = [
        ("Treated units", f"{panel.cohort_sizes.sum():,}"),
        *_donor_facts(panel, donor_weights),
        ("Periods", f"{len(panel.periods):,}"),
        ("Adoption", first if first == last else f"{first} to {last}"),
        ("Treated cells", f"{panel.treated.sum():,}"),
        ("Controls", f"{controls.count if controls else 0:,}"),
        ("Observations", f"{panel.row_count.used:,}"),
        ("Rows dropped", f"{panel.row_count.dropped:,}"),
        ("Units dropped", f"{panel.row_count.lost_units.get(panel.unit.name, 0):,}"),
    ]
    if panel.cluster is not panel.unit:
        pairs.append((f"Clusters ({panel.cluster.name})", f"{len(panel.cluster.levels):,}"))
    return pairs


def _donor_facts(panel: Panel, donor_weights: pd.Series) -> list[tuple[str, str]]:
    """The count of donors; in two parts if some serve only until they are treated themselves."""
    never_treated = np.sum(~panel.adopts)
    until_adoption = donor_weights.index.isin(panel.unit.levels[panel.adopts]).sum()
    if not until_adoption:
        return [("Donors", f"{len(donor_weights):,}")]
    return [
        ("Never treated", f"{never_treated:,}"),
        ("Donors until treated", f"{until_adoption:,}"),
    ]


def _cohort_table(study: Study, alpha: float) -> TextTable:
    """The table of each cohort's size and mean effect, with its interval at the level 1 - alpha."""
    effects = estimates(list(study.by_cohort.values()))
    numbers = np.column_stack([effects.value, effects.error, *effects.interval(alpha)])
    rows = [
        [study.panel.calendar.label(date), f"{size:,}", *(cells.number(x, 4) for x in values)]
        for date, size, values in zip(
            study.by_cohort, study.panel.cohort_sizes, numbers, strict=True
        )
    ]
    bounds = f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"
    return TextTable(rows, ["Adoption", "units", "effect", "std err", *bounds])
