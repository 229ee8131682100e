"""The result of `ritest()`. See docs/methods.md, "The treatment's geometry"."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.randomization.assignment import Assignment
from hdreg.analysis.randomization.interactions import JointRedraw
from hdreg.analysis.randomization.statistic import (
    Randomization,
    randomization_from,
    randomize,
    shuffles,
)
from hdreg.analysis.randomization.studentized import AdjustedOutcome, Studentized
from hdreg.caution import Caution, has_code
from hdreg.checks.balance import biased_terms
from hdreg.checks.fit import confounding_cautions
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.design.arguments import groups_after_fit
from hdreg.design.redraw import Redraw
from hdreg.errors import OptionError, counted, listing, require_count, require_level, warn
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.linalg.submodel import is_estimable
from hdreg.numerics.arrays import Array, Floats
from hdreg.numerics.blocks import BLOCK_CELLS
from hdreg.numerics.groups import Groups, is_constant_within
from hdreg.report import cells, plots
from hdreg.report.result import DEFAULT_ALPHA, Estimated, Interval, OwnTests
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_THE_EFFECT = "effect(method='randomized').ritest()"
_OF_AN_EFFECT = (
    "The statistic is a robust t statistic, so in large samples it also tests the average of "
    "effects that vary. Its adjustment for the controls is chosen without the assignment, and can "
    "differ from the effect's."
)
_UNEQUAL_STRATA = Caution(
    "not_randomized",
    "The re-drawn statistics are not centred on zero, as when the treated share differs between "
    "the strata. The estimate is then confounded by them. Put the strata in unpen(), or after |.",
)
_IGNORES_TIME = Caution(
    "ignores_time",
    "ritest() ignores time: it re-draws the treatment as if the order of the periods did not "
    "matter. If the treatment persists and was not drawn in that way, the p-value is far too "
    "small. Use effect(); or name what was randomized, with cluster=.",
)


def _randomize_jointly(
    est: Estimation, position: int, redraw: Redraw, batches: Iterator[Array]
) -> Randomization:
    """The randomization distribution of a treatment from which other columns are built too.

    The treatment is the free column at `position`, and `redraw` rebuilds all the columns that read
    it. `batches` yields assignments (n, draws), as codes of the treatment's values. The model
    without those columns is fitted once, and each draw enters it as a low-rank update.
    """
    sample, positions = est.sample, redraw.positions
    unchanged = np.delete(np.arange(len(sample.labels)), positions)
    base = est.refit(sample.only(unchanged)).design
    targets = np.column_stack([sample.y, sample.columns(np.array([position]))])
    free_count = int((positions < sample.m).sum())
    as_fitted = est.design.controls.preparation_of(positions[free_count:] - sample.m)
    prepare = replace(as_fitted, free=base.free)
    joint = JointRedraw(base, targets, free_count, positions.tolist().index(position), prepare)
    row_with_code = np.unique(redraw.codes, return_index=True)[1]  # a row with each value
    step = max(1, BLOCK_CELLS // (base.n * len(positions)))
    statistics: list[Floats] = []
    for drawn in batches:
        for start in range(0, drawn.shape[1], step):
            codes = drawn.T[start : start + step]
            statistics += joint.statistics(redraw.columns(row_with_code[codes]))
    return randomization_from(est.fit, position, np.reshape(statistics, (-1, 2)))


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
    warn(_IGNORES_TIME)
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


def _confounding(est: Estimation, position: int) -> Iterator[Caution]:
    """The fit's caution that the controls predict the treatment, with the effect's test named."""
    way_out = f"report effect(), or if it was randomized {_OF_THE_EFFECT}"
    return confounding_cautions(est, [position], way_out)


def _notes_on_fit(est: Estimation, position: int) -> Iterator[str]:
    """The notes on a fit's coefficient as the statistic: on what was tuned, and on shrinkage."""
    if isinstance(est.options.ridge, str):
        yield "The ridge was tuned on the observed assignment, so the test is approximate."
    if est.sample.W.has_learned and position in biased_terms(est):
        yield "The penalties were learned on the observed assignment, so the test is approximate."
    if position in biased_terms(est):
        yield f"This tests the fit's coefficient. The effect to report has {_OF_THE_EFFECT}."


class RandomizationTest(Estimated):
    """The two-sided randomization test that the treatment has no effect on any row.

    Its statistic is the treatment's coefficient. The treatment is permuted `reps` times within any
    `strata`, by whole clusters. A `cluster` of False takes single rows. None takes the fit's
    clusters, or else its periods if the treatment is constant within each. Rows in other arms keep
    their assignment, and the ridge keeps its value. For an effect, the statistic is a robust t
    statistic of its `adjusted` outcome.
    """

    def __init__(
        self,
        est: Estimation,
        treatment: Any,
        reps: int,
        strata: Any,
        cluster: Any,
        seed: Any,
        adjusted: AdjustedOutcome | None = None,
    ) -> None:
        require_count("reps", reps, 1)
        sample = est.sample
        position = est.terms.treatment(treatment)
        self._treatment, self._asked = sample.labels[position], reps
        self._row_count = RowCount.of(sample.rows)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"seed must be a whole number of at least 0; got {seed!r}."
            ) from error
        self._strata = None if strata is None else groups_after_fit("strata", strata, sample)
        # Clusters that the user named say what was randomized, whatever the time.
        has_named_clusters = (
            bool(est.dependence.clusters) if cluster is None else cluster is not False
        )
        self._ignores_time = est.dependence.timeline is not None and not has_named_clusters
        self._clusters = None
        if cluster is None:
            self._clusters = _assigned_together(est, position)
        elif cluster is not False:
            self._clusters = groups_after_fit("cluster", cluster, sample)
            Dependence((self._clusters,)).require_several()
        stratum_codes = self._strata.codes if self._strata else None
        cluster_codes = self._clusters.codes if self._clusters else None
        plan = Assignment(est, position, stratum_codes, cluster_codes)
        self._arms = est.sample.label(plan.arms)
        self._held = int(plan.held.sum())
        redraw = None if adjusted else plan.redraw  # an effect uses no column that would follow
        values = plan.values if redraw else np.asarray(sample.T[:, position])
        drawn = shuffles(values, reps, rng, plan.strata, cluster_codes)
        self._rebuilt = len(redraw.positions) - 1 if redraw else 0  # besides the treatment's own
        self._test: Randomization | Studentized
        if adjusted:
            self._test = Studentized(adjusted, values, drawn, cluster_codes)
        elif redraw:
            self._test = _randomize_jointly(est, position, redraw, drawn)
        else:
            self._test = randomize(est.fit, position, drawn)
        self._uninformative = not adjusted and _shows_nothing(est, position)
        self._raised = adjusted.cautions if adjusted else list(_confounding(est, position))
        self._on_statistic = [_OF_AN_EFFECT] if adjusted else list(_notes_on_fit(est, position))

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._treatment])

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.single(self, self.estimate, error=np.nan, df=np.nan)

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
            too_few_draws = alpha * (len(self._test.on_y) + 1) < 1
            way_out = "more reps" if too_few_draws else "more clusters, coarser strata"
            reason = f"too few distinct assignments for this level. Use {way_out} or a larger alpha"
            if has_code(self._raised, "not_randomized") and not too_few_draws:
                reason = (
                    "the controls predict the treatment, so adjusting for them hides any effect"
                )
            yield Caution("unbounded_interval", f"The interval is unbounded: {reason}.")
        if self._ignores_time:
            yield _IGNORES_TIME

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
        """The statistic under each re-drawn assignment: a fit's coefficient, or an effect's t.

        Draws that the other unpenalized terms absorb are left out, so it can be shorter than
        `reps`.
        """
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
        yield from self._on_statistic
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
        return plots.histogram(test.on_y, test.observed, pvalue, test.name, self._treatment, ax)
