"""The one check on a standard error or a test: whether the rows or clusters can support it.

It reads an estimate's row weights a, and so serves every estimator and covariance. From them come,
for each way of clustering:

- the clusters that have any weight;
- Satterthwaite's effective number of them, (sum s_g)^2 / sum s_g^2 for the variances s_g of their
  scores. It is near 1 if one cluster is treated, and near 2 if two hold most rows. A joint test
  also has that of its most concentrated part;
- the share of the variance that the residuals can show, which is 0 if the fit forces the scores
  to vanish;
- and from the last two, how often a test at 5% would reject a true hypothesis.

All of that takes the noise as normal, with a fifth of its variance shared within a cluster. It
does not depend on the size of the residuals, so a caution selects no result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import LEAST_VISIBLE, Covariance, Homoskedastic
from hdreg.covariance.support import Support
from hdreg.covariance.wald import f_pvalue, f_quantile
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span

_FEW_CLUSTERS = 20
_FEW_DEGREES = 5
_FEW_FOR_A_PART = 3  # groups; near 2 a squared t has no mean, and swamps the rest of a joint test
_LEVEL = 0.05
_TOLERATED_SIZE = 0.10  # of a test at that level, without a caution
_CALIBRATED_SIZE = 0.08  # beyond this, a test that need not equal another package's is corrected
_SHARED_NOISE = 0.25  # the variance of a shock that a cluster's rows share, over a row's own


class Flaw(IntEnum):
    """Worst first. The first three leave no standard error."""

    UNDEFINED = auto()  # one row or cluster alone determines the estimate
    FORCED_TO_ZERO = auto()
    NEGATIVE = auto()
    MOSTLY_HIDDEN = auto()
    CROWDED = auto()  # a joint test has nearly as many estimates as there are groups
    CONCENTRATED = auto()
    PARTLY_CONCENTRATED = auto()  # one combination of a joint test's estimates is
    OVERCONFIDENT = auto()
    FEW_CLUSTERS = auto()
    FEW_DEGREES = auto()


@dataclass(frozen=True, order=True)
class Doubt:
    flaw: Flaw
    figure: float = 0.0  # what the flaw is measured by, where less is worse
    way: str | None = field(default=None, compare=False)  # None for rows

    @property
    def hides_noise(self) -> bool:
        """Whether the error, if there is one, is too small by construction."""
        return self.flaw in (Flaw.UNDEFINED, Flaw.FORCED_TO_ZERO, Flaw.MOSTLY_HIDDEN)


@dataclass(frozen=True)
class TrustCheck:
    """Each method takes a row of weights for each of the estimates that are tested together."""

    dependence: Dependence
    root: Array  # the square roots of the rows' weights, which the estimates' weights carry
    sampling: bool = False  # whether the noise has one variance before the rows are weighted

    def judge(
        self,
        weights: Array,
        covariance: Covariance,
        df: float | None = None,
        error: float = np.nan,
    ) -> Doubt | None:
        """The worst that is wrong with these estimates' errors under this covariance.

        `df` and `error` save finding those of a single estimate again.
        """
        if isinstance(covariance, Homoskedastic):
            return self.judge_reference(weights, covariance.df)
        may_be_missing = np.isnan(error) or self.dependence.two_way
        if may_be_missing and (missing := self._why_missing(weights, covariance)):
            return missing
        if df is None and len(weights) == 1:
            df = covariance.degrees_of_freedom(weights).item()
        df = df or covariance.common_df
        doubt = self.judge_reference(weights, df, self.visible_shares(weights, covariance))
        return doubt or self._on_unadjusted_blocks(covariance)

    def _on_unadjusted_blocks(self, covariance: Covariance) -> Doubt | None:
        """Persistent series give blocks much leverage, which only CR2 and CR3 allow for."""
        blocks = self.dependence.blocks
        if blocks is None or self.dependence.maxlags is not None or covariance.common_df is None:
            return None
        return Doubt(Flaw.FEW_CLUSTERS, blocks.count, blocks.name)

    def visible_shares(
        self, weights: Array, covariance: Covariance, shared_noise: float = _SHARED_NOISE
    ) -> list[float]:
        """For each way, the share of the estimates' variance that the covariance can show."""
        orthonormal = span(weights.T).T
        shared = np.sqrt(shared_noise) * self._relative_root(orthonormal.T)
        return [way.visible_share(orthonormal, shared) for way in covariance.ways]

    def calibration(self, weights: Array, covariance: Covariance) -> tuple[float, float] | None:
        """The reference (df, c) that gives a test on unadjusted residuals its level.

        None if its own is near enough, or if a caution is due in any case.
        """
        df, rank = covariance.common_df, len(weights)
        if df is None or isinstance(covariance, Homoskedastic) or self.judge_reference(weights, df):
            return None
        references = []
        shares = self.visible_shares(weights, covariance)
        for codes, share in zip(self.dependence.groupings, shares, strict=True):
            effective = self.support(weights, codes).effective
            size = actual_size(rank, effective, share, df)
            references.append((size, _hotelling(rank, effective, share)))
        size, reference = max(references)
        return reference if size > _CALIBRATED_SIZE and min(shares) >= LEAST_VISIBLE else None

    def _relative_root(self, basis: Array) -> Array:
        """For weights with a mean of 1 over the rows that these orthonormal estimates rest on."""
        mean_weight = column_squares(scale_rows(self.root, basis)).mean()
        return self.root / np.sqrt(mean_weight)

    def judge_reference(
        self, weights: Array, df: float | None, shares: Sequence[float] | None = None
    ) -> Doubt | None:
        """For a t or F reference on `df`, or with None for Hotelling's.

        Without the `shares`, it is taken to have its level.
        """
        doubts = [Doubt(Flaw.FEW_DEGREES, df)] if df is not None and df < _FEW_DEGREES else []
        for at, (name, codes) in enumerate(self._ways):
            share = shares[at] if shares else None
            flaws = self._flaws(weights, codes, df, share)
            doubts += [Doubt(flaw, figure, name) for flaw, figure in flaws]
        return min(doubts, default=None)

    def _flaws(
        self, weights: Array, codes: Array | None, df: float | None, share: float | None
    ) -> Iterator[tuple[Flaw, float]]:
        """Under one way of clustering, each with its figure."""
        rank = len(weights)
        support = self.support(weights, codes)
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
        just_few = rank == 1 and few_clusters and effective >= count / 2
        if effective - rank + 1 >= _FEW_DEGREES or (just_few and in_blocks):
            if share is not None:
                size = actual_size(rank, effective, share, df)
                if size > _TOLERATED_SIZE:
                    yield Flaw.OVERCONFIDENT, 1 - size
        elif rank > 1:
            yield Flaw.CROWDED, effective
        elif not just_few:
            yield Flaw.CONCENTRATED, effective

    @property
    def _ways(self) -> list[tuple[str | None, Array | None]]:
        by_name = [(way.name, way.codes) for way in self.dependence.ways]
        return [*by_name] or [(None, None)]

    def _why_missing(self, weights: Array, covariance: Covariance) -> Doubt | None:
        variances = covariance.by_way(lambda way: way.variances(weights))
        own = variances.ways or (variances.combined,)
        for (name, _), of_way in zip(self._ways, own, strict=True):
            if np.isnan(of_way).any():
                leaves_out = np.isnan(covariance.degrees_of_freedom(weights)).any()
                return Doubt(Flaw.UNDEFINED if leaves_out else Flaw.FORCED_TO_ZERO, way=name)
        if len(weights) == 1 and variances.combined[0] < 0 and not variances.floored:
            return Doubt(Flaw.NEGATIVE)
        return None

    def support(self, weights: Array, codes: Array | None) -> Support:
        basis = span(weights.T)
        unweighted = scale_rows(self._relative_root(basis), basis)
        # A row for each independent shock: its effect on the estimates, and its group.
        shocks = unweighted if self.sampling else basis
        if codes is not None:
            shared = np.sqrt(_SHARED_NOISE) * (group_sums(codes) @ unweighted)
            shocks = np.vstack([shocks, shared])
            codes = np.append(codes, np.arange(len(shared)))
        return Support.of(span(shocks), codes)


def _hotelling(rank: int, effective: float, share: float) -> tuple[float, float]:
    """The F reference (df, c) of a test whose covariance is `share` times a Wishart matrix."""
    df = effective - rank + 1
    return df, share * df / effective


def actual_size(rank: int, effective: float, share: float, df: float | None) -> float:
    """How often such a test rejects at 5%, if it is referred to F on `df` instead.

    None is Hotelling's reference, which allows for the effective number but not for the share.
    """
    actual_df, factor = _hotelling(rank, effective, share)
    if df is None:
        return f_pvalue(rank, actual_df, share * f_quantile(rank, actual_df, _LEVEL))
    return f_pvalue(rank, actual_df, factor * f_quantile(rank, df, _LEVEL))
