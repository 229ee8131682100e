"""The result of `ritest()`. See docs/methods.md, "The treatment's geometry"."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.randomization.interactions import randomize_jointly
from hdreg.analysis.randomization.panel import randomize_paths
from hdreg.analysis.randomization.remarks import (
    OF_AN_EFFECT,
    atypical_cautions,
    ignores_time,
    notes_on_fit,
    notes_on_plan,
    predicted_cautions,
    splitting_cautions,
)
from hdreg.analysis.randomization.statistic import Randomization, randomize
from hdreg.analysis.randomization.studentized import AdjustedOutcome, Studentized
from hdreg.analysis.resampled import Resampled, reps_for
from hdreg.caution import Caution, has_code
from hdreg.checks.assignment import Assignment
from hdreg.checks.bootstrapping import can_bootstrap
from hdreg.checks.draws import PathDraws, shuffles
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.design.arguments import groups_after_fit, periods_after_fit
from hdreg.errors import (
    OptionError,
    generator,
    listing,
    require_count,
    require_level,
    warn,
)
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.linalg.submodel import is_estimable
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats
from hdreg.numerics.groups import Groups, is_constant_within
from hdreg.numerics.rounding import ACCURACY
from hdreg.report import cells, plots
from hdreg.report.column import Column
from hdreg.report.result import DEFAULT_ALPHA, Estimated, Interval, OwnTests
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_CLUSTERS = 20  # with more, it is the treated that are few, and the bootstrap cannot help
_LARGEST_ALPHA = 0.25  # that a caution may suggest

_UNEQUAL_STRATA = Caution(
    "not_randomized",
    "The re-drawn statistics are not centred on zero, as when the treated share differs between "
    "the strata. The estimate is then confounded by them. Put the strata in unpen(), or after |.",
)


def _assigned_together(est: Estimation, position: int) -> Groups | None:
    """The groups of rows that are re-drawn together by default, or None for single rows.

    They are the fit's clusters, and two ways are refused. Without clusters they are its periods, if
    the treatment at `position` is the same for all the rows of each. A fit with a time and no
    clusters also gets a warning, as re-drawing ignores the order of the periods.
    """
    clusters, timeline = est.dependence.clusters, est.dependence.timeline
    if len(clusters) > 1:
        raise OptionError(
            "The fit is clustered in two ways, so the unit of assignment is unclear. Name it "
            "with cluster=, or pass cluster=False to re-draw row by row."
        )
    if clusters:
        return clusters[0]
    if timeline is None:
        return None
    warn(ignores_time(est))
    treatment = est.sample.columns(np.array([position]))[:, 0]
    if timeline.shares_periods and is_constant_within(treatment, timeline.codes):
        return Groups(timeline.name, timeline.codes)
    return None


def _shows_nothing(est: Estimation, position: int) -> bool:
    """Whether the fit uses up every row but the one that the coefficient at `position` needs."""
    design = est.design
    few_residuals = design.df_resid == 0 or est.fit.variance.rests_on_few_rows
    return bool(
        few_residuals
        and not design.ridge
        and shows_no_noise(est.fit, est.fit.resid)
        and is_estimable(design, position)
    )


def _require_free_terms_stay(est: Estimation, plan: Assignment) -> None:
    """Raise an OptionError if a free column follows the path, as an effect's may not."""
    free = plan.followers[plan.followers < est.sample.m]
    if len(free):
        raise OptionError(
            f"The values of {listing(est.sample.label(free), 3)} follow from the treatment's path, "
            "so the effect's adjustment would change with the assignment. The fit's own ritest() "
            "takes this model."
        )


class RandomizationTest(Estimated):
    """The two-sided randomization test that the treatment has no effect on any row.

    Its statistic is the treatment's coefficient. The treatment is permuted `reps` times within any
    `strata`, by whole clusters. A `cluster` of False takes single rows. None takes the fit's
    clusters, or else its periods if the treatment is constant within each. Rows in other arms keep
    their assignment, and the ridge keeps its value. For an effect, the statistic is a robust t
    statistic of its `adjusted` outcome.

    A treatment that varies within the clusters is re-drawn by its whole path over `time`, and a
    fit's statistic is then its clustered t.
    """

    def __init__(
        self,
        est: Estimation,
        treatment: Any,
        reps: int,
        strata: Any,
        cluster: Any,
        seed: Any,
        time: Any = None,
        adjusted: AdjustedOutcome | None = None,
    ) -> None:
        require_count("reps", reps, 1)
        require_memory(200.0 * reps, f"A test with {reps:,} draws", "Use fewer reps.")
        sample = est.sample
        position = est.terms.treatment(treatment)
        self._treatment, self._asked = sample.labels[position], reps
        self._row_count = RowCount.of(sample.rows)
        self._response, self._effects = sample.response, est.display.fixed_effects
        rng = generator(seed)
        self._strata = None if strata is None else groups_after_fit("strata", strata, sample)
        self._clusters = None
        if cluster is None:
            self._clusters = _assigned_together(est, position)
        elif cluster is not False:
            self._clusters = groups_after_fit("cluster", cluster, sample)
            Dependence((self._clusters,)).require_several()
        if time is not None and self._clusters is None:
            raise OptionError(
                "time= gives the periods of each unit's path, and so needs cluster= with the unit."
            )
        periods = None if time is None else periods_after_fit(time, sample)
        stratum_codes = self._strata.codes if self._strata else None
        plan = Assignment(est, position, stratum_codes, self._clusters, periods)
        self._takes_all = False
        self._test = self._distribution(est, position, plan, rng, adjusted)
        self._uninformative = not adjusted and _shows_nothing(est, position)
        self._raised = adjusted.cautions if adjusted else list(predicted_cautions(est, position))
        # Clusters that the user named say what was randomized, whatever the time.
        has_named_clusters = (
            bool(est.dependence.clusters) if cluster is None else cluster is not False
        )
        if est.dependence.timeline and not has_named_clusters:
            self._on_the_draws = [ignores_time(est)]
        else:
            self._on_the_draws = list(splitting_cautions(est, position, self._clusters))
        # An effect's statistic allows for the controls, but not for paths that are unlike its own.
        if not self._on_the_draws and (plan.paths or not adjusted):
            self._on_the_draws += atypical_cautions(est, position, plan)
        self._on_the_test = [OF_AN_EFFECT] if adjusted else list(notes_on_fit(est, position))
        self._on_the_test += notes_on_plan(est, position, plan, rebuilds=not adjusted)
        self._can_bootstrap = (
            self._clusters is not None
            and self._clusters.count < _FEW_CLUSTERS
            and bool(est.dependence.clusters)
            and can_bootstrap(est, est.design.row_weights(np.array([position])))
        )

    def _distribution(
        self,
        est: Estimation,
        position: int,
        plan: Assignment,
        rng: np.random.Generator,
        adjusted: AdjustedOutcome | None,
    ) -> Randomization | Resampled:
        """The statistic's distribution over the `plan`'s assignments."""
        treatment = np.asarray(est.sample.T[:, position])
        clusters = self._clusters.codes if self._clusters else None
        if plan.paths:
            draws = PathDraws(plan, self._asked, rng)
            self._asked, self._takes_all = draws.count, draws.takes_all
            if not adjusted:
                return randomize_paths(est, position, plan, draws)
            _require_free_terms_stay(est, plan)
            moved = map(plan.paths.moved, draws.batches())
            return Studentized(adjusted, treatment, moved, clusters, by_paths=True)
        if adjusted:  # an effect uses no column that would follow
            drawn = shuffles(treatment, self._asked, rng, plan.strata, clusters)
            return Studentized(adjusted, treatment, drawn, clusters)
        drawn = shuffles(plan.values, self._asked, rng, plan.strata, clusters)
        if plan.redraw:
            return randomize_jointly(est, position, plan.redraw, drawn)
        return randomize(est.fit, position, drawn)

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment])

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.single(self, self.estimate, error=np.nan, df=np.nan)

    def _column(self) -> Column:
        statistics: dict[str, str] = {
            "Method": "randomization test",
            "Observations (n)": cells.count(self.nobs),
            "Clusters": cells.count(self._clusters.count) if self._clusters else "",
        }
        return Column.single(
            self._response,
            self._treatment,
            self._estimates,
            statistics,
            self._effects,
            lambda: self.cautions,
            ["A randomization test has its own p-value and interval, and no standard error."],
        )

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions on the test, and on its interval at the level 1 - `alpha`.

        First come those on confounding, also by the strata. One fires if the fit has no residual to
        show the noise, or else if the interval is a single point or is unbounded. Another fires for
        a fit with a time, unless clusters were named.
        """
        yield from self._raised
        drawn = self._test.on_y
        if self._strata and abs(drawn.mean()) > drawn.std() + self._test.rounding:
            yield _UNEQUAL_STRATA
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
            yield Caution("unbounded_interval", self._why_unbounded(alpha))
        yield from self._on_the_draws

    def _why_unbounded(self, alpha: float) -> str:
        """The words of the caution for an interval that is unbounded at the level 1 - `alpha`."""
        unbounded = "The interval is unbounded"
        if alpha * (len(self._test.on_y) + 1) < 1 and not self._takes_all:
            reps = reps_for(alpha)
            return f"{unbounded}: the draws are too few for this level. Pass reps={reps}."
        if has_code(self._raised, "not_randomized"):
            return (
                f"{unbounded}: the controls predict the treatment, so adjusting for them hides any "
                "effect. Use effect(method='adaptive')."
            )
        least = self._test.least_pvalue
        way_out = "Report the p-value beside that share"
        if least < _LARGEST_ALPHA:
            level = math.ceil(100 * least * (1 + ACCURACY)) / 100
            way_out = f"Use conf_int(alpha={level:g})"
        if self._can_bootstrap:
            way_out += ", or the fit's wildboottest()"
        return (
            f"{unbounded}: the distinct assignments are few, or the other terms make them alike. A "
            f"share of {cells.number(least, 2)} cannot be told from the real one. {way_out}."
        )

    @property
    def estimate(self) -> float:
        """The treatment's coefficient in the fit, or the estimate of the effect."""
        return self._test.estimate

    @property
    def pvalue(self) -> float:
        """The p-value: the share of assignments at least as extreme, counting the observed one."""
        return float(self._test.pvalue(0.0))

    @property
    def distribution(self) -> Floats:
        """The statistic under each re-drawn assignment: a coefficient, or a t statistic.

        Draws that the other unpenalized terms absorb are left out, so it can be shorter than
        `reps`. Where a panel's assignments are all taken, the first is the real one.
        """
        if self._takes_all:
            return np.append(self._test.observed, self._test.on_y)
        return self._test.on_y.copy()

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The smallest interval that holds all the constant effects that the test does not reject.

        An end is infinite if there are too few distinct assignments for this level. Both are if the
        fit has no residual to show the noise.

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
        if self._uninformative:
            return Interval(-np.inf, np.inf)
        return Interval(*self._test.interval(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the test and its interval, and of how the treatment was re-drawn.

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
            (
                "Assignments",
                cells.count(len(self.distribution)).between("all " * self._takes_all, ""),
            ),
            ("Strata", cells.count(self._strata.count) if self._strata else "none"),
            ("Clusters", cells.count(self._clusters.count) if self._clusters else "none"),
        ]
        title = f"Randomization test of {self._treatment}"
        return self._summary(title, [facts(pairs)], self._notes(), self._checks(alpha))

    def _notes(self) -> Iterator[str]:
        """The notes on what the test assumes, and on how the treatment was re-drawn."""
        yield (
            "The test is exact if the treatment was assigned at random in the way it is re-drawn "
            "here. The interval also assumes the same effect for every row."
        )
        yield from self._on_the_test
        if self._takes_all:
            count = len(self.distribution)
            yield f"With {count:,} assignments in all, p cannot fall below 1/{count:,}."
        if absorbed := self._asked - len(self._test.on_y):
            yield f"Left out {absorbed:,} draws that the unpenalized terms absorb."

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A histogram of the re-drawn statistics, with the observed one marked.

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
        test = self._test
        return plots.histogram(
            self.distribution, test.observed, pvalue, test.name, self._treatment, ax
        )
