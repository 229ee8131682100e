"""The sum over rows or clusters g of (a_g' e_g)^2, for row weights a and residuals e as they are.

That is HC0, HC1, CR1 and HAC for a fit. Every other estimator is a'e to first order, and hands its
own weights and residuals to the same sum. Both carry the square roots of the rows' weights.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance
from hdreg.covariance.timeline import Timeline
from hdreg.covariance.two_way import TwoWay, WidenedTwoWay, for_each_way
from hdreg.covariance.visible import Visibility
from hdreg.linalg.operators import Symmetric
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, mul
from hdreg.numerics.groups import group_sums, renumbered
from hdreg.numerics.rounding import is_rounding


@dataclass(frozen=True)
class Unadjusted(Covariance):
    """`codes` numbers the clusters, and None means rows."""

    residuals: Array
    codes: Array | None = None
    correction: Correction = field(default_factory=Correction)
    residual_maker: Symmetric | None = None  # takes the noise to the residuals, if that is known
    may_vanish: bool = False  # or else a variance that cancels to rounding is NaN

    @cached_property
    def _sums(self) -> Any:
        return group_sums(self.codes)

    def _summed(self, scores: Array) -> Array:
        return scores if self._sums is None else self._sums @ scores

    def _scores(self, weights: Array) -> Array:
        scores = self._summed(np.multiply(weights.T, self.residuals[:, None], order="C"))
        if self.may_vanish:
            return scores
        typical = column_lengths(weights.T) * np.sqrt(np.mean(self.residuals**2))
        scores[:, is_rounding(column_lengths(scores), beside=typical) & (typical > 0)] = np.nan
        return scores

    def matrix(self, weights: Array) -> Array:
        scores = self._scores(weights)
        return self.correction.factor * mul(scores.T, scores)

    def variances(self, weights: Array) -> Array:
        return self.correction.factor * column_squares(self._scores(weights))

    def total_variance(self, weights: Array) -> float:
        return float(replace(self, may_vanish=True).variances(weights).sum())

    @property
    def common_df(self) -> float:
        return self.correction.df

    def visible_share(self, weights: Array, shared: Array) -> float:
        if self._visibility is None:
            return 1.0
        return self.correction.factor * self._visibility.share(weights, shared)

    @cached_property
    def _visibility(self) -> Visibility | None:
        N = self.residual_maker
        return None if N is None else Visibility(N, self.codes)


@dataclass(frozen=True, kw_only=True)
class NeweyWest(Unadjusted):
    """The sum over pairs of periods of their scores' products, times 1 - lag / (maxlags + 1).

    That is the sum of the squared scores of every run of maxlags + 1 periods, over that length.
    With several rows in a period it is Driscoll and Kraay's. `codes` serves only `visible_share`.
    """

    timeline: Timeline
    maxlags: int

    @cached_property
    def _runs(self) -> Any:
        """Sums the periods of each run that has any."""
        length = self.maxlags + 1
        starts = renumbered(np.subtract.outer(self.timeline.distinct, np.arange(length)).ravel())
        entries = np.full(len(starts), length**-0.5)
        return sp.csc_matrix((entries, starts, np.arange(0, len(starts) + 1, length)))

    def _summed(self, scores: Array) -> Array:
        return self._runs @ (group_sums(self.timeline.codes) @ scores)


def unadjusted(
    residuals: Array,
    dependence: Dependence,
    correction: Correction,
    residual_maker: Symmetric | None = None,
    joined: type[TwoWay] = TwoWay,
) -> Covariance:
    """With one correction for both ways, if there are two."""
    timeline, maxlags = dependence.timeline, dependence.maxlags
    if timeline and maxlags is not None:
        blocks = dependence.groupings[0]
        return NeweyWest(
            residuals, blocks, correction, residual_maker, timeline=timeline, maxlags=maxlags
        )

    def one_way(codes: Array | None) -> Covariance:
        return Unadjusted(residuals, codes, correction, residual_maker, dependence.two_way)

    return for_each_way(dependence, one_way, joined)


def widened(first: Unadjusted, residuals: Array, dependence: Dependence) -> Covariance:
    """The covariance by the `first` way, plus what any second way adds with these residuals.

    A second way of H clusters has the further factor H / (H - 1), and H - 1 degrees of freedom.
    """
    if not dependence.two_way:
        return first
    way = dependence.ways[1]
    own = Correction(first.correction.factor * way.count / (way.count - 1), way.count - 1.0)
    second = Unadjusted(residuals, way.codes, own, first.residual_maker, may_vanish=True)
    shared = Unadjusted(residuals, dependence.cells, first.correction, may_vanish=True)
    return WidenedTwoWay(replace(first, may_vanish=True), second, shared)
