"""The randomization test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.randomization.assignment import Assignment
from hdreg.analysis.randomization.interactions import JointRedraw
from hdreg.analysis.randomization.statistic import (
    Randomization,
    randomize,
    shuffles,
    summarize_draws,
)
from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.design.arguments import groups_after_fit
from hdreg.design.redraw import Redraw
from hdreg.errors import (
    OptionError,
    counted,
    listing,
    require_count,
    require_level,
    warn,
)
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.linalg.submodel import is_estimable
from hdreg.numerics.arrays import Array
from hdreg.numerics.blocks import BLOCK_CELLS
from hdreg.numerics.groups import Groups, is_constant_within
from hdreg.report import cells, plots
from hdreg.report.result import DEFAULT_ALPHA, Estimated, Interval, OwnTests
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IGNORES_TIME = Caution(
    "ignores_time",
    "ritest() ignores time: it re-draws the treatment as if the order of the periods did not "
    "matter. If the treatment persists and was not drawn in that way, the p-value is far too "
    "small. Use effect(); or name what was randomized, with cluster=.",
)


def _randomize_jointly(
    est: Estimation, at: int, redraw: Redraw, batches: Iterator[Array]
) -> Randomization:
    sample, positions = est.sample, redraw.positions
    base = est.refit(sample.only(np.delete(np.arange(len(sample.labels)), positions))).design
    targets = np.column_stack([sample.y, sample.columns(np.array([at]))])
    joint = JointRedraw(
        base, targets, int((positions < sample.m).sum()), positions.tolist().index(at)
    )
    holder = np.unique(redraw.codes, return_index=True)[1]  # a row with each value
    step = max(1, BLOCK_CELLS // (base.n * len(positions)))
    statistics: list[Array] = []
    for drawn in batches:
        for start in range(0, drawn.shape[1], step):
            statistics += joint.statistics(redraw.columns(holder[drawn.T[start : start + step]]))
    return summarize_draws(est.fit, at, np.reshape(statistics, (-1, 2)))


def _assigned_together(est: Estimation, at: int) -> Groups | None:
    """The fit's clusters; or else its periods, if each has one treatment for all of its rows."""
    clusters, timeline = est.dependence.clusters, est.dependence.timeline
    if len(clusters) > 1:
        raise OptionError(
            "The fit is clustered in two ways, so the unit of assignment is unclear. Name it "
            "with cluster=, or pass cluster=False to re-draw row by row."
        )
    if clusters or timeline is None:
        return clusters[0] if clusters else None
    warn(_IGNORES_TIME)
    treatment = est.sample.columns(np.array([at]))[:, 0]
    by_period = timeline.shares_periods and is_constant_within(treatment, timeline.codes)
    return Groups(timeline.name, timeline.codes) if by_period else None


class RandomizationTest(Estimated):
    """The two-sided test that the treatment has no effect on any row."""

    def __init__(
        self, est: Estimation, treatment: Any, reps: int, strata: Any, cluster: Any, seed: Any
    ) -> None:
        require_count("reps", reps, 1)
        sample = est.sample
        at = est.terms.treatment(treatment)
        self._treatment, self._asked = sample.labels[at], reps
        self._row_count = RowCount.of(sample.rows)
        self._tuned = isinstance(est.options.ridge, str)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"seed must be a whole number of at least 0; got {seed!r}."
            ) from error
        self._strata = None if strata is None else groups_after_fit("strata", strata, sample)
        self._timed = est.dependence.timeline is not None
        self._clusters = None
        if cluster is None:
            self._clusters = _assigned_together(est, at)
        elif cluster is not False:
            self._clusters = groups_after_fit("cluster", cluster, sample)
            Dependence((self._clusters,)).require_several()
        strata, cluster = (g.codes if g else None for g in (self._strata, self._clusters))
        plan = Assignment(est, at, strata, cluster)
        self._arms = est.sample.label(plan.arms)
        self._held = int(plan.held.sum())
        drawn = shuffles(plan.values, reps, rng, plan.strata, cluster)
        self._rebuilt = 0 if plan.redraw is None else len(plan.redraw.positions) - 1
        if plan.redraw is None:
            self._test = randomize(est.fit, at, drawn)
        else:
            self._test = _randomize_jointly(est, at, plan.redraw, drawn)
        design = est.design
        no_noise = design.df_resid == 0 or est.fit.variance.rests_on_few_rows
        self._uninformative = bool(
            no_noise
            and not design.ridge
            and shows_no_noise(est.fit, est.fit.resid)
            and is_estimable(design, at)
        )

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment])

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.single(self, self.estimate, error=np.nan, df=np.nan)

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions on the test, and on its interval at the level 1 - `alpha`."""
        lower, upper = self.conf_int(alpha)
        if self._uninformative:
            yield Caution(
                "no_noise",
                "The controls use up every row but the one that the estimate needs, so nothing "
                "shows the noise: the interval is unbounded, and the p-value does not depend on y. "
                "Fit with ridge='loo', or with fewer controls.",
            )
        elif upper - lower <= 10 * self._test.rounding:
            yield Caution(
                "no_noise",
                "The interval is a single point: y has no noise, or very few values. Report the "
                "p-value alone.",
            )
        elif np.isinf(upper - lower):
            yield Caution(
                "unbounded_interval",
                "The interval is unbounded: too few distinct assignments for this level. Use more "
                "reps, coarser strata or a larger alpha.",
            )
        if self._timed:
            yield _IGNORES_TIME

    @property
    def estimate(self) -> float:
        """The treatment's coefficient in the fit."""
        return self._test.estimate

    @property
    def pvalue(self) -> float:
        """The share of assignments at least as extreme, counting the observed one."""
        return float(self._test.pvalue(0.0))

    @property
    def distribution(self) -> Array:
        """The treatment's coefficient under each re-drawn assignment."""
        return self._test.on_y.copy()

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The constant effects that the test does not reject.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Interval
            The named tuple (lower, upper).
        """
        require_level(alpha)
        return Interval(*((-np.inf, np.inf) if self._uninformative else self._test.interval(alpha)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The test and its interval, and how the treatment was re-drawn.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("p-value", cells.number(self.pvalue, 3)),
            (f"{cells.percent(1 - alpha)} interval", cells.interval(self.conf_int(alpha))),
            ("Assignments", f"{len(self._test.on_y):,}"),
            ("Strata", f"{self._strata.count:,}" if self._strata else "none"),
            ("Clusters", f"{self._clusters.count:,}" if self._clusters else "none"),
        ]
        title = f"Randomization test of {self._treatment}"
        return self._summary(title, [facts(pairs)], self._notes(), self._checks(alpha))

    def _notes(self) -> Iterator[str]:
        """The notes on what the test assumes, and on how the treatment was re-drawn."""
        yield (
            "The test is exact if the treatment was assigned at random in the way it is re-drawn "
            "here. The interval also assumes the same effect for every row."
        )
        if self._tuned:
            yield "The ridge was tuned on the observed assignment, so the test is approximate."
        if self._arms:
            yield (
                f"The {counted(self._held, 'row')} set apart by {listing(self._arms)} were "
                "taken for other arms, and keep their assignment. The test compares the "
                "remaining rows."
            )
        if self._rebuilt:
            yield (
                f"Each draw also rebuilds {counted(self._rebuilt, 'column')} made from the "
                "treatment. The statistic is its own coefficient: the effect where the variables "
                "that it interacts with are 0, so centre them."
            )
        if absorbed := self._asked - len(self._test.on_y):
            yield f"Left out {absorbed:,} draws that the unpenalized terms absorb."

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A histogram of the re-drawn coefficients, with the observed one marked.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        pvalue = cells.number(self.pvalue, 3)
        return plots.histogram(self._test.on_y, self.estimate, pvalue, self._treatment, ax)
