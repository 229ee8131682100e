"""The sum over rows or clusters g of (a_g' e_g)^2, for row weights a and residuals e as they are.

That is HC0, HC1, CR1 and HAC for a fit. Every other estimator is a'e to first order, and hands its
own row weights and residuals to the same sum. Both belong to the weighted rows, which carry the
square roots of the weights. See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance
from hdreg.covariance.timeline import Timeline
from hdreg.covariance.two_way import TwoWay, WidenedTwoWay, for_each_way
from hdreg.covariance.visible import Visibility
from hdreg.linalg.operators import Symmetric
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths, column_squares, mul, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import is_rounding
from hdreg.ols.response import Response


@dataclass(frozen=True)
class Unadjusted(Covariance):
    """The covariance c * the sum of s_g s_g', for the scores s_g = a_g' e_g of rows or clusters g.

    The residuals e are taken as they are, and c is the small-sample factor.
    """

    residuals: Floats  # (n,)
    codes: Integers | None = None  # (n,): each row's cluster; None if each row is its own
    correction: Correction = field(default_factory=Correction)
    residual_maker: Symmetric | None = None  # takes the noise to the residuals, if that is known
    may_vanish: bool = False  # or else a variance that cancels to rounding is NaN

    @cached_property
    def _sums(self) -> sp.csc_matrix | None:
        """The matrix (G, n) that sums each cluster's rows, or None without clusters."""
        return group_sums(self.codes)

    def _summed(self, scores: Floats) -> Floats:
        """The groups' scores (G, k), from those of the rows (n, k)."""
        return scores if self._sums is None else self._sums @ scores

    def _scores(self, row_weights: Floats) -> Floats:
        """The scores a_g' e_g (G, k), with NaN for an estimate whose scores all cancel to rounding.

        The fit then forces them to zero, and they say nothing of the noise. They are judged beside
        |a| times the residuals' root mean square, and are kept as they are if they `may_vanish`, or
        if that product is exactly 0.
        """
        scores = self._summed(np.multiply(row_weights.T, self.residuals[:, None], order="C"))
        if self.may_vanish:
            return scores
        typical = column_lengths(row_weights.T) * np.sqrt(np.mean(self.residuals**2))
        cancelled = is_rounding(column_lengths(scores), beside=typical) & (typical > 0)
        scores[:, cancelled] = np.nan
        return scores

    def scores_for(
        self, row_weights: Floats, response: Response, exact_rows: bool = True
    ) -> Floats:
        residuals = response.resid.reshape(len(self.residuals), -1)
        return np.sqrt(self.correction.factor) * self._summed(row_weights.T * residuals)

    def matrix(self, row_weights: Floats) -> Floats:
        scores = self._scores(row_weights)
        return self.correction.factor * mul(scores.T, scores)

    def variances(self, row_weights: Floats) -> Floats:
        return self.correction.factor * column_squares(self._scores(row_weights))

    def total_variance(self, row_weights: Floats) -> float:
        """The sum of the estimates' variances, where one that cancels counts as 0, not NaN."""
        return float(replace(self, may_vanish=True).variances(row_weights).sum())

    @property
    def common_df(self) -> float:
        return self.correction.df

    def visible_share(self, row_weights: Floats, shared: Floats) -> float:
        """The share of the true variance that the residuals show, times the small-sample factor.

        Without a `residual_maker` it cannot be found, and counts as 1.
        """
        if self._visibility is None:
            return 1.0
        return self.correction.factor * self._visibility.share(row_weights, shared)

    def least_visible_share(self, row_weights: Floats, shared: Floats) -> float | None:
        floor = self._visibility.floor(row_weights, shared) if self._visibility else None
        return None if floor is None else self.correction.factor * floor

    @cached_property
    def _visibility(self) -> Visibility | None:
        """What finds the visible share, kept for its caches; None without a `residual_maker`."""
        N = self.residual_maker
        return None if N is None else Visibility(N, self.codes)


@dataclass(frozen=True, kw_only=True)
class NeweyWest(Unadjusted):
    """The HAC covariance with Bartlett's kernel: Newey-West, or in a panel Driscoll-Kraay.

    It sums the products of two periods' scores, times 1 - lag / (maxlags + 1) where that is
    positive. That equals the sum of the squared scores of every run of maxlags + 1 periods, over
    that length, so the runs serve as overlapping clusters. Lags and runs count the periods without
    rows too. `codes` serves only `visible_share`. See docs/methods.md, "Rows in time order".
    """

    timeline: Timeline
    maxlags: int

    @cached_property
    def _runs(self) -> tuple[Positions, Positions, Floats]:
        """Each distinct run's first and last-plus-one place among the periods, and its weight.

        As a run moves along, it changes only where a period enters or leaves it. So there are at
        most twice as many as periods, however long the lags and gaps. The weight is the root of the
        number of starts that give the run, over its length.
        """
        periods, length = self.timeline.distinct, self.maxlags + 1
        changes = np.union1d(periods - self.maxlags, periods + 1)
        starts = changes[:-1]
        weights = np.sqrt(np.diff(changes) / length)
        return np.searchsorted(periods, starts), np.searchsorted(periods, starts + length), weights

    def _summed(self, scores: Floats) -> Floats:
        """The runs' scores (runs, k), from those of the rows (n, k)."""
        by_period = group_sums(self.timeline.codes) @ scores
        so_far = np.pad(np.cumsum(by_period, axis=0), ((1, 0), (0, 0)))
        firsts, stops, weights = self._runs
        return scale_rows(weights, so_far[stops] - so_far[firsts])


def unadjusted(
    residuals: Floats,
    dependence: Dependence,
    correction: Correction,
    residual_maker: Symmetric | None = None,
    joined: type[TwoWay] = TwoWay,
) -> Covariance:
    """The covariance from `residuals` (n,) as they are: by rows, by clusters, or HAC.

    The `dependence` says which. Two ways share the one `correction`, and the class `joined`
    combines them. Scores that cancel to rounding then count as 0, where one way would give NaN. The
    `residual_maker`, if given, lets the check on errors find the visible share.
    """
    timeline, maxlags = dependence.timeline, dependence.maxlags
    if timeline and maxlags is not None:
        blocks = dependence.groupings[0]
        return NeweyWest(
            residuals, blocks, correction, residual_maker, timeline=timeline, maxlags=maxlags
        )

    def one_way(codes: Integers | None) -> Covariance:
        may_vanish = dependence.two_way  # the scores of the other way may still show the noise
        return Unadjusted(residuals, codes, correction, residual_maker, may_vanish)

    return for_each_way(dependence, one_way, joined)


def widened(first: Unadjusted, residuals: Floats, dependence: Dependence) -> Covariance:
    """The covariance by the `first` way, plus what any second way adds with these `residuals`.

    Without a second way it is `first` itself. Otherwise the variances are V_1 + max(0, V_2 - V_12),
    all with the first's small-sample factor. For a second way of H clusters, V_2 has the further
    factor H / (H - 1), and the degrees of freedom are at most H - 1.
    See docs/methods.md, "What the effects share".
    """
    if not dependence.two_way:
        return first
    way = dependence.ways[1]
    correction = Correction(first.correction.factor * way.count / (way.count - 1), way.count - 1.0)
    second = Unadjusted(residuals, way.codes, correction, first.residual_maker, may_vanish=True)
    by_cells = Unadjusted(residuals, dependence.cells, first.correction, may_vanish=True)
    return WidenedTwoWay(replace(first, may_vanish=True), second, by_cells)
