"""The one check on a standard error or a test: whether the rows or clusters can support it.

It reads an estimate's row weights a, and so serves every estimator and covariance. From them come,
for each way of clustering:

- the clusters in which a is not zero;
- Satterthwaite's effective number of them, (sum s_g)^2 / sum s_g^2 for the variances s_g of their
  scores. It is near 1 if one cluster is treated, and near 2 if two hold most rows. A joint test
  also has that of its most concentrated part;
- the share of the variance that the residuals can show, which is 0 if the fit forces the scores
  to vanish;
- and from the last two, how often a test at 5% would reject a true hypothesis.

All of that takes the noise as normal, with a fifth of its variance shared within a cluster. It does
not depend on the size of the residuals, so a caution selects no result. The residuals are read only
to tell why an error is missing. See docs/methods.md, "The check on errors".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import LEAST_VISIBLE, Covariance, Homoskedastic
from hdreg.covariance.visible import Visibility
from hdreg.covariance.wald import f_pvalue, f_quantile
from hdreg.linalg.operators import Symmetric
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import column_squares, eigen, mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums, groups_by_size, sum_by
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding

_FEW_CLUSTERS = 20
_FEW_DEGREES = 5
_FEW_FOR_A_PART = 3  # groups; near 2 a squared t has no mean, and swamps the rest of a joint test
_LEVEL = 0.05
_TOLERATED_SIZE = 0.10  # of a test at that level, without a caution
_CALIBRATED_SIZE = 0.08  # beyond this, a test that need not equal another package's is corrected
_SHARED_NOISE = 0.25  # the variance of a shock that a cluster's rows share, over a row's own


class Flaw(IntEnum):
    """The kinds of fault that the check can find, worst first.

    The first three leave no standard error.
    """

    UNDEFINED = auto()  # one row or cluster alone determines the estimate
    FORCED_TO_ZERO = auto()  # the fit makes every score vanish
    NEGATIVE = auto()  # the two-way variance V_1 + V_2 - V_12 is negative
    MOSTLY_HIDDEN = auto()  # the residuals show less than half of the variance
    CROWDED = auto()  # a test of k > 1 estimates has under k + 4 effective groups
    CONCENTRATED = auto()  # a single estimate has under 5 effective groups
    PARTLY_CONCENTRATED = auto()  # one combination of a joint test's estimates has under 3
    OVERCONFIDENT = auto()  # a test at 5% would reject over 10% of true hypotheses
    FEW_CLUSTERS = auto()  # the estimate rests on under 20 clusters
    FEW_DEGREES = auto()  # its reference has under 5 degrees of freedom


@dataclass(frozen=True, order=True)
class Doubt:
    """A finding of the check on errors. Doubts sort worst first, by flaw and then by figure."""

    flaw: Flaw
    figure: float = 0.0  # what the flaw is measured by, where less is worse
    way: str | None = field(default=None, compare=False)  # the way of clustering at fault, if any

    @property
    def hides_noise(self) -> bool:
        """Whether the error, if there is one, is too small by construction."""
        return self.flaw in (Flaw.UNDEFINED, Flaw.FORCED_TO_ZERO, Flaw.MOSTLY_HIDDEN)


@dataclass(frozen=True)
class Support:
    """The number of groups that some estimates rest on, counted in three ways.

    For k estimates, C_g (k, k) is the covariance of group g's scores, whitened so that the C_g sum
    to I. For one estimate, it is the group's share of the variance.
    """

    count: int  # the groups in which the row weights are not all zero
    effective: float  # as for a Wishart matrix: k (k + 1) / the sum of tr C_g^2 + (tr C_g)^2
    weakest: float  # the effective number for their most concentrated combination, taken alone

    @classmethod
    def of(cls, shocks: Floats, codes: Integers | None) -> Support:
        """The support of k estimates, from the effect on them of each independent unit shock.

        `shocks` has a row for each shock and k orthonormal columns, and `codes` gives each shock's
        group, or is None if each is its own. So C_g is the cross product of the rows in group g.
        The most concentrated combination is the top eigenvector of the sum of the C_g^2.
        """
        rank = shocks.shape[1]
        traces = sum_by(codes, row_squares(shocks))
        count = int(np.sum(~is_rounding(traces, beside=1.0, rule=SOLVED**2)))
        squared_traces = float(column_squares(traces))
        if rank == 1:
            return cls(count, 1 / squared_traces, 1 / squared_traces)
        squares = _summed_squares(shocks, codes)
        effective = rank * (rank + 1) / (float(np.trace(squares)) + squared_traces)
        most_concentrated = eigen(squares)[1][:, -1:]
        return cls(count, effective, cls.of(mul(shocks, most_concentrated), codes).effective)


def _summed_squares(shocks: Floats, codes: Integers | None) -> Floats:
    """The sum (k, k) of C_g^2 over the groups, for C_g = X_g'X_g and their rows X_g of `shocks`.

    It is found as X_g'(X_g X_g'X_g), so that the C_g are never all held at once.
    """
    if codes is None:
        return mul(shocks.T, scale_rows(row_squares(shocks), shocks))
    cubed = np.empty(shocks.shape)
    for rows in groups_by_size(codes, lambda size: shocks.shape[1]):
        cubed[rows] = _cubed(shocks[rows])
    return mul(shocks.T, cubed)


def _cubed(blocks: Floats) -> Floats:
    """The product X X'X for each X in a stack (G, s, k), through the smaller of X X' and X'X."""
    transposed = blocks.swapaxes(1, 2)
    if blocks.shape[1] > blocks.shape[2]:
        return blocks @ (transposed @ blocks)
    return (blocks @ transposed) @ blocks


@dataclass(frozen=True)
class TrustCheck:
    """The check on errors for one sample's dependence and weights.

    Its methods take `row_weights` (k, n), with a row for each of k estimates that are tested
    together. One estimate has k = 1.
    """

    dependence: Dependence
    root: Floats  # (n,): the square roots of the weights, which the rows of the design carry
    sampling: bool = False  # whether the noise has one variance before the rows are weighted

    def judge(
        self,
        row_weights: Floats,
        covariance: Covariance,
        df: float | None = None,
        error: float = np.nan,
    ) -> Doubt | None:
        """The worst doubt about these estimates' errors under this covariance, or None.

        It first asks why an error is missing, then whether the groups support the reference, and
        last whether blocks of periods go unadjusted for leverage. A homoskedastic covariance is
        judged only on the second, without a visible share.

        The `df` of a single estimate may be given, to save finding it again. A standard `error`
        that is not NaN skips the first question, except under two ways. A joint test is judged on
        the covariance's common df, or without one on Hotelling's reference.
        """
        if isinstance(covariance, Homoskedastic):
            return self.judge_reference(row_weights, covariance.df)
        may_be_missing = np.isnan(error) or self.dependence.two_way
        if may_be_missing and (missing := self._why_missing(row_weights, covariance)):
            return missing
        if df is None and len(row_weights) == 1:
            df = covariance.degrees_of_freedom(row_weights).item()
        df = df or covariance.common_df
        doubt = self._judge_with_shares(row_weights, covariance, df)
        return doubt or self._on_unadjusted_blocks(covariance)

    def _judge_with_shares(
        self, row_weights: Floats, covariance: Covariance, df: float | None
    ) -> Doubt | None:
        """The worst doubt about the reference, given the visible shares.

        A larger share never adds a doubt. So if lower bounds raise none, the shares are not needed.
        """
        noise = self._noise(row_weights, _SHARED_NOISE)
        bounds = (way.least_visible_share(*noise) for way in covariance.ways)
        floors = [floor for floor in bounds if floor is not None]
        bounds_every_way = len(floors) == len(covariance.ways)
        if bounds_every_way and not self.judge_reference(row_weights, df, floors):
            return None
        shares = [way.visible_share(*noise) for way in covariance.ways]
        return self.judge_reference(row_weights, df, shares)

    def _on_unadjusted_blocks(self, covariance: Covariance) -> Doubt | None:
        """A doubt of few clusters if under 20 blocks of periods serve CR1 or its kin, or None.

        Persistent series give blocks much leverage, which only CR2 and CR3 allow for. Those are the
        covariances without common degrees of freedom. HAC is exempt: it does not sum by blocks.
        """
        blocks = self.dependence.blocks
        if blocks is None or self.dependence.maxlags is not None or covariance.common_df is None:
            return None
        if blocks.count >= _FEW_CLUSTERS:  # then they are judged as any clusters are
            return None
        return Doubt(Flaw.FEW_CLUSTERS, blocks.count, blocks.name)

    def visible_shares(
        self, row_weights: Floats, covariance: Covariance, shared_noise: float = _SHARED_NOISE
    ) -> list[float]:
        """The share of the estimates' true variance that the covariance shows on average, by way.

        `shared_noise` is the variance of the shock that a cluster's rows share, over a row's own.
        """
        noise = self._noise(row_weights, shared_noise)
        return [way.visible_share(*noise) for way in covariance.ways]

    def _noise(self, row_weights: Floats, shared_noise: float) -> tuple[Floats, Floats]:
        """The row weights (k, n) made orthonormal, and each row's loading (n,) on a shared shock.

        It then does not matter how the estimates are written.
        """
        orthonormal = span(row_weights.T).T
        return orthonormal, np.sqrt(shared_noise) * self._relative_root(orthonormal.T)

    def restricted_share(self, a: Floats, N: Symmetric, codes: Integers | None) -> float:
        """The visible share of an estimate a'y in the residuals of a fit that holds it fixed.

        Their maker is N + a a' / a'a. So cluster g's score is a_g'N e + s_g a'e for the noise e,
        where s_g = a_g'a_g / a'a. For the noise's covariance Omega, the share is the fit's own plus
        2 sum s_g a_g'(N Omega a)_g / a'Omega a + sum s_g^2.
        """
        a = a / np.linalg.norm(a)
        shared = np.sqrt(_SHARED_NOISE) * self._relative_root(a[:, None])
        spread = a if codes is None else a + shared * sum_by(codes, a * shared)[codes]  # Omega a
        shares = sum_by(codes, a**2)
        cross = shares @ sum_by(codes, a * N.dot(spread)) / (a @ spread)
        return Visibility(N, codes).share(a[None], shared) + float(2 * cross + shares @ shares)

    def calibration(
        self, row_weights: Floats, covariance: Covariance
    ) -> tuple[float, float] | None:
        """The F reference (df, c) that gives a test on unadjusted residuals its level, or None.

        It is Hotelling's reference for the effective number of groups and the visible share, under
        the way in which the test's actual size is largest. None means that the covariance's own
        reference stands: it is homoskedastic or has no common df, the size is at most 8%, or a
        caution is due in any case, because a way's visible share is under a half or
        `judge_reference` has a doubt even without the shares.
        """
        df, rank = covariance.common_df, len(row_weights)
        if (
            df is None
            or isinstance(covariance, Homoskedastic)
            or self.judge_reference(row_weights, df)
        ):
            return None
        references = []
        shares = self.visible_shares(row_weights, covariance)
        for codes, share in zip(self.dependence.groupings, shares, strict=True):
            effective = self.support(row_weights, codes).effective
            size = actual_size(rank, effective, share, df)
            references.append((size, _hotelling(rank, effective, share)))
        size, reference = max(references)
        if size > _CALIBRATED_SIZE and min(shares) >= LEAST_VISIBLE:
            return reference
        return None

    def _relative_root(self, basis: Floats) -> Floats:
        """The square roots (n,) of the weights, scaled to a mean weight of 1 on the rows in use.

        `basis` (n, k) holds orthonormal row weights, and each row counts in the mean by its
        squares.
        """
        mean_weight = column_squares(scale_rows(self.root, basis)).mean()
        return self.root / np.sqrt(mean_weight)

    def judge_reference(
        self, row_weights: Floats, df: float | None, shares: Sequence[float] | None = None
    ) -> Doubt | None:
        """The worst doubt about a t or F reference on `df`, over all the ways, or None.

        A `df` of None stands for Hotelling's reference. `shares` has each way's visible share.
        Without them the test is taken to have its level, and only the groups and `df` are judged.
        """
        doubts = []
        if df is not None and df < _FEW_DEGREES:
            doubts.append(Doubt(Flaw.FEW_DEGREES, df))
        for index, (name, codes) in enumerate(self._ways):
            share = shares[index] if shares else None
            flaws = self._flaws(row_weights, codes, df, share)
            doubts += [Doubt(flaw, figure, name) for flaw, figure in flaws]
        return min(doubts, default=None)

    def _flaws(
        self, row_weights: Floats, codes: Integers | None, df: float | None, share: float | None
    ) -> Iterator[tuple[Flaw, float]]:
        """Each flaw of the estimates under one way of clustering, with the figure that measures it.

        `codes` numbers that way's clusters, and None means rows. `df` is that of the reference, or
        None for Hotelling's. `share` is the visible share, or None to skip the flaws that need it.
        `Flaw` has the thresholds, with these exceptions. Blocks of periods never count as few
        clusters. A single estimate on under 20 clusters is not concentrated if its effective number
        is at least half their count. And the size is judged only where effective - k + 1 is 5 or
        more, or for blocks of periods that are even in that sense.
        """
        rank = len(row_weights)
        support = self.support(row_weights, codes)
        count, effective = support.count, support.effective
        blocks = self.dependence.blocks  # they are few by design
        in_blocks = blocks is not None and codes is blocks.codes
        few_clusters = codes is not None and count < _FEW_CLUSTERS
        if few_clusters and not in_blocks:
            yield Flaw.FEW_CLUSTERS, count
        if share is not None and share < LEAST_VISIBLE:
            yield Flaw.MOSTLY_HIDDEN, share
        if rank > 1 and support.weakest < _FEW_FOR_A_PART:
            yield Flaw.PARTLY_CONCENTRATED, support.weakest
        # Such clusters are not concentrated: their effective number is low because their count is.
        few_but_even = rank == 1 and few_clusters and effective >= count / 2
        if effective - rank + 1 >= _FEW_DEGREES or (few_but_even and in_blocks):
            if share is not None:
                size = actual_size(rank, effective, share, df)
                if size > _TOLERATED_SIZE:
                    yield Flaw.OVERCONFIDENT, 1 - size
        elif rank > 1:
            yield Flaw.CROWDED, effective
        elif not few_but_even:
            yield Flaw.CONCENTRATED, effective

    @property
    def _ways(self) -> list[tuple[str | None, Integers | None]]:
        """The name and the codes of each way. Independent rows are the one way (None, None)."""
        if not self.dependence.clustered:
            return [(None, None)]
        return [(way.name, way.codes) for way in self.dependence.ways]

    def _why_missing(self, row_weights: Floats, covariance: Covariance) -> Doubt | None:
        """The doubt that explains a missing standard error, or None if none is missing.

        A way's variance is NaN either because one group alone determines the estimate, and then
        its degrees of freedom are NaN too, or because the fit forces the scores to zero. The error
        of a single estimate is also missing if its two-way variance is negative and has no floor.
        """
        variances = covariance.by_way(lambda way: way.variances(row_weights))
        of_each_way = variances.ways or (variances.combined,)
        for (name, _), of_way in zip(self._ways, of_each_way, strict=True):
            if np.isnan(of_way).any():
                undefined = np.isnan(covariance.degrees_of_freedom(row_weights)).any()
                return Doubt(Flaw.UNDEFINED if undefined else Flaw.FORCED_TO_ZERO, way=name)
        if len(row_weights) == 1 and variances.combined[0] < 0 and not variances.floored:
            return Doubt(Flaw.NEGATIVE)
        return None

    def support(self, row_weights: Floats, codes: Integers | None) -> Support:
        """The count and the effective number of the groups `codes` that the estimates rest on.

        The noise is an independent shock for each row, and unless `codes` is None one for each
        cluster, with a quarter of that variance. A cluster's shock has one size in the original
        units, as have the rows' own under sampling weights.
        """
        basis = span(row_weights.T)
        unweighted = scale_rows(self._relative_root(basis), basis)
        if codes is not None and basis.shape[1] == 1:  # a cluster's shocks then add up to one
            own = unweighted if self.sampling else basis
            variances = sum_by(codes, own[:, 0] ** 2)
            variances += _SHARED_NOISE * sum_by(codes, unweighted[:, 0]) ** 2
            return Support.of(span(np.sqrt(variances)[:, None]), None)
        # A row for each independent shock: its effect on the estimates, and its group.
        shocks = unweighted if self.sampling else basis
        if codes is not None:
            shared = np.sqrt(_SHARED_NOISE) * (group_sums(codes) @ unweighted)
            shocks = np.vstack([shocks, shared])
            codes = np.append(codes, np.arange(len(shared)))
        return Support.of(span(shocks), codes)


def _hotelling(rank: int, effective: float, share: float) -> tuple[float, float]:
    """The F reference (df, c) of a test whose covariance is `share` times a Wishart matrix.

    For k = `rank` estimates and a Wishart on eta = `effective` degrees of freedom, c times the Wald
    statistic over k is F(k, df), with df = eta - k + 1 and c = share * df / eta.
    """
    df = effective - rank + 1
    return df, share * df / effective


def actual_size(rank: int, effective: float, share: float, df: float | None) -> float:
    """The probability that a test at a nominal 5% rejects a true hypothesis on `rank` estimates.

    Its covariance is taken for the visible `share` times a Wishart matrix on `effective` degrees of
    freedom, which gives the statistic the distribution of `_hotelling`. But its critical value is
    that of F(rank, df). A `df` of None stands for Hotelling's critical value, which allows for the
    effective number but not for the share.
    """
    actual_df, factor = _hotelling(rank, effective, share)
    if df is None:
        return f_pvalue(rank, actual_df, share * f_quantile(rank, actual_df, _LEVEL))
    return f_pvalue(rank, actual_df, factor * f_quantile(rank, df, _LEVEL))
