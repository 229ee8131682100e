"""The result of `wildboottest()`. See docs/methods.md, "The wild bootstrap"."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from hdreg.analysis.bootstrap.wild import Multipliers, bootstrap
from hdreg.analysis.resampled import reps_for
from hdreg.analysis.restrictions import Restrictions, read_restrictions
from hdreg.analysis.testable import FitCoefficients
from hdreg.caution import Caution
from hdreg.checks.bootstrapping import BootstrapSupport, bootstrap_dependence, why_no_bootstrap
from hdreg.checks.coefficients import unidentified_cautions
from hdreg.checks.fit import noise_cautions
from hdreg.checks.gaps import gap_cautions
from hdreg.checks.serial import serial_cautions
from hdreg.checks.ways_out import Doubted
from hdreg.choices import WildWeights
from hdreg.covariance.corrections import usual_correction
from hdreg.covariance.estimates import Estimates
from hdreg.errors import OptionError, generator, require_choice, require_count, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul
from hdreg.numerics.groups import singleton_rows, sum_by
from hdreg.report import cells, plots
from hdreg.report.column import Column, cluster_counts
from hdreg.report.result import DEFAULT_ALPHA, Estimated, Interval, OwnTests
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.report.text_table import facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ONE_CLUSTER = 1.5  # an effective number below which no covariance can serve either


def _hypothesis(est: Estimation, term: Any) -> tuple[Restrictions, str]:
    """The one hypothesis that `term` stands for, and its name. A coefficient alone is set to 0."""
    labels = est.sample.labels
    if not isinstance(term, str) or term in labels or "=" not in term.replace("==", ""):
        position = est.terms.treatment(term, penalized=True)
        return Restrictions(np.array([position]), np.ones((1, 1)), np.zeros(1)), labels[position]
    restrictions = read_restrictions(term, labels, FitCoefficients(est).with_errors)
    if len(restrictions.values) > 1:
        raise OptionError("wildboottest() takes one hypothesis at a time.")
    return restrictions, restrictions.written(labels)[0]


class WildBootstrapTest(Estimated):
    """The restricted wild cluster bootstrap's two-sided test of a coefficient, and its interval.

    Its statistic is the t under CR1, or under HC1 if the fit has no clusters.
    """

    def __init__(
        self, est: Estimation, term: Any, reps: int, seed: Any, weights_type: WildWeights | None
    ) -> None:
        require_count("reps", reps, 1)
        require_memory(200.0 * reps, f"A test with {reps:,} draws", "Use fewer reps.")
        require_choice("weights_type", weights_type, (*get_args(WildWeights), None))
        rng = generator(seed)
        if reason := why_no_bootstrap(est):
            raise OptionError(reason)
        self._est, design = est, est.design
        self._row_count = RowCount.of(est.sample.rows)
        hypothesis, self._name = _hypothesis(est, term)
        self._positions, self._null = hypothesis.positions, float(hypothesis.values[0])
        of_coefficients = FitCoefficients(est).row_weights(hypothesis.positions)
        self._row_weights = mul(hypothesis.matrix, of_coefficients)
        self._estimate = float(hypothesis.matrix[0] @ est.fit.params[hypothesis.positions])
        self._dependence = dependence = bootstrap_dependence(est)
        absorbed = [factor.codes for factor in est.sample.absorbed]
        correction = usual_correction(design.n, design.m + design.rank, absorbed, dependence)
        self._scale = 1 / math.sqrt(correction.factor)
        alone = singleton_rows(absorbed) if absorbed else np.zeros(design.n, dtype=bool)
        active = sum_by(dependence.groupings[0], 1.0 * ~alone) > 0
        multipliers = Multipliers(active, weights_type, reps, rng)
        self._kind, self._takes_all = multipliers.kind, multipliers.takes_all
        self._test = bootstrap(
            design,
            self._estimate - self._null,
            self._row_weights[0],
            est.fit.resid,
            dependence,
            multipliers,
        )

    @property
    def _names(self) -> pd.Index:
        return pd.Index([self._name])

    @property
    def _estimates(self) -> Estimates:
        return OwnTests.single(self, self.estimate, error=np.nan, df=np.nan)

    def _column(self) -> Column:
        statistics = {
            "Method": "wild bootstrap",
            "Observations (n)": cells.count(self.nobs),
            "Clusters": cluster_counts(self._dependence),
        }
        return Column.single(
            self._est.sample.response,
            self._name,
            self._estimates,
            statistics,
            self._est.display.fixed_effects,
            lambda: self.cautions,
            ["A wild bootstrap has its own p-value and interval, and no standard error."],
        )

    def _checks(self, alpha: float = DEFAULT_ALPHA) -> Iterator[Caution]:
        """The cautions on the test, and on its interval at the level 1 - `alpha`.

        They fire for a fit without noise, for clusters that are too few or too unequal even for the
        bootstrap, for a coefficient that is in doubt itself, and for an unbounded interval.
        """
        est, positions = self._est, self._positions.tolist()
        yield from noise_cautions(est)
        yield from serial_cautions(est, [j for j in positions if j in est.terms.candidates])
        on_clusters = list(self._on_support())
        yield from on_clusters
        yield from unidentified_cautions(est.sample, positions)
        tested = [j for j in positions if j != est.design.free.constant]
        yield from gap_cautions(est.sample, est.dependence, tested)
        lower, upper = self.conf_int(alpha)
        if np.isinf(upper - lower) and not on_clusters:
            way_out = "Use a larger alpha."
            if not self._takes_all and alpha * (len(self.distribution) + 1) < 1:
                way_out = f"Pass reps={reps_for(alpha)}."
            elif self._kind == "rademacher":
                way_out = "Pass weights_type='webb'."
            yield Caution(
                "unbounded_interval",
                f"The interval is unbounded: the distinct draws are too few. {way_out}",
            )

    def _on_support(self) -> Iterator[Caution]:
        """The caution, if the clusters are so few or unequal that the bootstrap fails too."""
        est = self._est
        support = BootstrapSupport.of(est, self._row_weights)
        if not (support.is_concentrated or support.hides_noise):
            return
        ways = self._dependence.ways
        units = f"clusters of {ways[0].name!r}" if ways else "rows"
        single = int(self._positions[0]) if len(self._positions) == 1 else None
        jackknife = "CR3" if ways else "HC3"
        way_out = f"Report the interval of cov_type={jackknife!r}, which is the safest."
        is_alone = support.effective < _ONE_CLUSTER
        if is_alone:
            way_out = "Report the estimate without an error."
        if test := Doubted(est, [self._row_weights], single).ritest(None, coarse=is_alone):
            way_out = f"Use {test}."
        if support.hides_noise:
            yield Caution(
                "overconfident",
                f"The bootstrap can reject far too often: the other terms absorb "
                f"{1 - support.visible:.0%} of the noise that the {units} should show. {way_out}",
            )
        else:
            yield Caution(
                "concentrated",
                f"A few {units} hold most of the variation: in effect there are "
                f"{support.effective:.1f}. If they are the treated ones the bootstrap hardly ever "
                f"rejects, and otherwise it can reject too often. {way_out}",
            )

    @property
    def estimate(self) -> float:
        """The coefficient in the fit, or the left side of the hypothesis."""
        return self._estimate

    @property
    def statistic(self) -> float:
        """The t statistic under CR1, or under HC1 without clusters."""
        return self._scale * self._test.observed

    @property
    def pvalue(self) -> float:
        """The p-value: the share of draws at least as extreme, counting the observed sample."""
        return float(self._test.pvalue(0.0))

    @property
    def distribution(self) -> Floats:
        """The t statistic of each draw. Where all patterns are taken, the first is the observed."""
        statistics = self._scale * self._test.statistics(0.0)
        return statistics if self._takes_all else statistics[1:]

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The interval of the values that the test does not reject, all with the same draws.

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
        lower, upper = self._test.interval(alpha)
        return Interval(lower + self._null, upper + self._null)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A summary of the test and its interval, and of the draws.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.
        """
        ways = self._dependence.ways
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("t", cells.number(self.statistic, 4)),
            ("p-value", cells.number(self.pvalue, 3)),
            (f"{cells.percent(1 - alpha)} interval", cells.interval(self.conf_int(alpha))),
            ("Draws", cells.count(len(self.distribution)).between("all " * self._takes_all, "")),
            ("Weights", self._kind.capitalize()),
            ("Clusters", cluster_counts(self._dependence) or "none"),
        ]
        each = f"each cluster of {ways[0].name!r}" if ways else "each row"
        notes = [f"A draw multiplies the residuals of {each}, from the fit under the hypothesis."]
        if len(ways) > 1:
            notes.append("The variance is the two-way one, or that of either way if it is larger.")
        title = f"Wild bootstrap test of {self._name}"
        return self._summary(title, [facts(pairs)], notes, self._checks(alpha))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A histogram of the draws' t statistics, with the observed one marked.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.
        """
        pvalue, name = cells.number(self.pvalue, 3), self._test.name
        return plots.histogram(self.distribution, self.statistic, pvalue, name, self._name, ax)
