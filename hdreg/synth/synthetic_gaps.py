"""Means over the gaps of several synthetic controls, with their variance from the placebos.

Let w_b be the donors' weights in block b, and C_bc the covariance of one unit's noise in the gaps
of blocks b and c, which the donors' studentized placebos estimate. The donors then add the
variance sum_bc (w_b'w_c) C_bc: blocks share donors, so each one's influence is summed before it
is squared. A cohort of m units adds its own blocks' sum of C_bc, over m.
See docs/methods.md, "Their variance".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Mask, Positions
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.rounding import TINY
from hdreg.synth.controls import Controls
from hdreg.synth.gaps import Average, CellGaps, Noise, Placebos
from hdreg.synth.grid import Grid
from hdreg.synth.synthesis import Synthesis
from hdreg.synth.variance import Variance, own_share, total


@dataclass(frozen=True)
class Block:
    """The synthetic control of one cohort in some periods, over which its donors stay the same."""

    cohort: int  # its period of adoption
    members: slice  # the cohort's rows in the grid
    earlier: Positions  # the grid's periods that it predicts from
    later: Positions  # those that it predicts
    fit: Synthesis

    @property
    def size(self) -> int:
        """The number of units in the cohort."""
        return self.members.stop - self.members.start


Shares = list[tuple[Block, Floats]]  # the blocks in a mean, each with its later periods' shares


class SyntheticGaps(CellGaps):
    """The gaps of several blocks, with one entry for each block's cohort in each later period."""

    def __init__(self, grid: Grid, blocks: list[Block], controls: Controls | None) -> None:
        self._grid = grid
        self._blocks = blocks
        self._controls = controls
        lengths = [len(block.later) for block in blocks]
        self._stops = np.cumsum(lengths, dtype=int)
        self._sizes = np.repeat([block.size for block in blocks], lengths)
        self.cohort = np.repeat([block.cohort for block in blocks], lengths)
        self.period = grid.periods[[position for block in blocks for position in block.later]]

    def _shares(self, chosen: Mask) -> Shares:
        """The blocks in the mean over the chosen entries, each with its periods' shares (later,).

        Every cell counts alike, so an entry's share is in proportion to its cohort's size. The
        shares of all the blocks sum to one.
        """
        shares = chosen * self._sizes / np.sum(chosen * self._sizes)
        pairs = zip(self._blocks, np.split(shares, self._stops[:-1]), strict=True)
        return [(block, period_shares) for block, period_shares in pairs if period_shares.any()]

    def average(self, chosen: Mask) -> Average:
        """The mean gap over the chosen cells, with the variance from the noise and the controls."""
        shares = self._shares(chosen)
        observed = sum(
            self._grid.observed[block.members, block.later].mean(axis=0) @ period_shares
            for block, period_shares in shares
        )
        by_unit = _gaps_by_unit(shares)
        effect = sum(gaps.mean() for gaps in by_unit.values())
        _require_room(shares)
        shifts = self._shifts(shares)
        noise = SyntheticNoise.of(shares, by_unit, shifts)
        parts = noise.variances()
        if self._controls:
            parts.append(Variance(float(column_squares(shifts)), len(shifts) - 1.0))
        units = sum(map(len, by_unit.values()))
        return Average(float(observed), float(effect), total(parts), units, noise)

    def _shifts(self, shares: Shares) -> Floats:
        """The shifts (G,) of a mean gap as each cluster is left out of the controls' fit b.

        With the donors' and the periods' weights fixed, the mean is a'(y - X b) for some row
        weights a. Leaving out one of the G clusters shifts b, and so the mean by (X'a)' times that
        shift. Their variance is the plain sum of their squares, on G - 1 degrees of freedom, and
        without controls there are none. A shift could be NaN, but `Staggered` refuses that.

        The placebos take b as known, so they lack this variance. It is added to theirs as if the
        two were independent. That is an approximation, as is the linear form for the ridge and the
        interpolator. See docs/methods.md, "Controls".
        """
        if self._controls is None:
            return np.zeros(0)
        row_weights = np.zeros(self._grid.observed.shape)  # a, as units x periods
        for block, period_shares in shares:
            contrast = np.zeros(len(self._grid.periods))
            contrast[block.later] = period_shares
            contrast[block.earlier] = -mul(block.fit.period_weights, period_shares)
            donor_weights = block.fit.donor_weights
            row_weights[block.members] += contrast / block.size
            row_weights[: len(donor_weights)] -= np.outer(donor_weights, contrast)
        imbalance = self._controls.imbalance(self._grid.on_rows(row_weights))
        return mul(self._controls.jackknife, imbalance)

    def placebos(self, chosen: Mask) -> Placebos:
        """The placebos of each cohort's part in the mean, for the donors that every block has."""
        shares = self._shares(chosen)
        count = min(len(block.fit.placebos) for block, _ in shares)
        gaps = [mul(block.fit.placebos[:count], period_shares) for block, period_shares in shares]
        sizes = {block.cohort: block.size for block, _ in shares}
        parts = pd.DataFrame(_by_cohort(shares, gaps), self._grid.labels[:count])
        return Placebos(parts, np.array([*sizes.values()]))

    def donor_weights(self) -> pd.Series:
        """Each donor's weight, averaged over the blocks by their shares of all the cells."""
        shares = self._shares(np.ones(len(self.period), dtype=bool))
        by_block = _side_by_side(
            [period_shares.sum() * block.fit.donor_weights for block, period_shares in shares]
        )
        return pd.Series(by_block.sum(axis=1), self._grid.labels[: len(by_block)])


def _gaps_by_unit(shares: Shares) -> dict[int, Floats]:
    """The gaps (m,) of each cohort's units, summed by the shares."""
    return _by_cohort(shares, [mul(block.fit.gaps, periods) for block, periods in shares])


def _by_cohort(shares: Shares, values: list[Floats]) -> dict[int, Floats]:
    """The sum of each cohort's arrays, where `values` has one for each block in `shares`."""
    sums: dict[int, Floats] = {}
    for (block, _), value in zip(shares, values, strict=True):
        sums[block.cohort] = sums.get(block.cohort, 0.0) + value
    return sums


def _side_by_side(columns: list[Floats]) -> Floats:
    """The matrix (donors, blocks) with these columns, padded with zeros at the bottom.

    A block's donors are the grid's first few units, so each row belongs to one unit.
    """
    matrix = np.zeros((max(map(len, columns)), len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[: len(column), position] = column
    return matrix


@dataclass(frozen=True)
class SyntheticNoise(Noise):
    """The factors of a mean gap's variance, sum_bc F_bc C_bc over its blocks b and c.

    C_bc is the mean product of their studentized placebos, each summed by its shares. F_bc adds up

        the donors' noise    sum_j w_bj w_cj sqrt(s_bj s_cj), for their relative variances s
        the cohort's noise   sqrt(s_b s_c) / m, times 1 - lambda if m > 1, within a cohort
        shrinkage            sqrt(a_b a_c), for the blocks' `extrapolation` a, within a cohort

    Here lambda = d / (d + 3), and d is the sum of m - 1 over the cohorts in this mean.
    """

    cohorts: Integers  # (blocks,)
    counts: Integers  # (blocks,): the placebos N_b
    studentized: Floats  # (placebos, blocks), summed by the shares
    influence: Floats  # (donors, blocks): w_bj sqrt(s_bj)
    within_cohort: Floats  # (2, blocks): the roots of the cohort's noise, and of the shrinkage
    own_share: float  # lambda
    by_unit: dict[int, Floats]  # the gaps of each cohort's units
    shared: Floats  # the bias, and then the controls' shifts

    @classmethod
    def of(cls, shares: Shares, by_unit: dict[int, Floats], shifts: Floats) -> SyntheticNoise:
        """The noise of the mean with these `shares`, the units' gaps and the controls' `shifts`."""
        blocks = [block for block, _ in shares]
        fits = [block.fit for block in blocks]
        sizes = np.array([block.size for block in blocks])
        share = own_share(sum(spread.df for spread in _own_spreads(by_unit)))
        from_donors = np.where(sizes > 1, 1 - share, 1.0)
        of_treated = np.array([fit.treated_variance for fit in fits]) / sizes * from_donors
        bias = sum(np.sum(block.fit.bias * periods) for block, periods in shares)
        return cls(
            np.array([block.cohort for block in blocks]),
            np.array([len(fit.studentized) for fit in fits]),
            _side_by_side([mul(block.fit.studentized, periods) for block, periods in shares]),
            _side_by_side([fit.donor_weights * np.sqrt(fit.donor_variances) for fit in fits]),
            np.sqrt([of_treated, [fit.extrapolation for fit in fits]]),
            share,
            by_unit,
            np.append(bias, shifts),
        )

    def terms(self, other: SyntheticNoise) -> Floats:
        """The products F_bc u_b'u_c (blocks, the other's), for the studentized placebos u."""
        is_same_cohort = np.equal.outer(self.cohorts, other.cohorts)
        within = is_same_cohort * mul(self.within_cohort.T, other.within_cohort)
        factors = _over_common_rows(self.influence, other.influence) + within
        return factors * _over_common_rows(self.studentized, other.studentized)

    def variances(self) -> list[Variance]:
        """The two parts of the variance: from the placebos, and from the cohorts' own spread.

        The first is sum_bc F_bc C_bc, plus the squared bias. If dividing the placebos' products by
        sqrt(N_b N_c) gives a larger sum, that is taken. The second is lambda times the usual
        variance of the cohorts' means. See docs/methods.md, "Their variance".
        """
        products, counts = self.terms(self), self.counts
        terms = products / np.minimum.outer(counts, counts)  # over the donors that both have
        # A covariance that is estimated by pairs can be indefinite, but this shrunken one cannot.
        floor = np.sum(products / np.sqrt(np.outer(counts, counts)))
        implied = max(terms.sum(), floor) + self.shared[0] ** 2
        of_units = total(_own_spreads(self.by_unit)).times(self.own_share)
        return [Variance(float(implied), _donors_df(terms, counts)), of_units]

    def covariance(self, other: SyntheticNoise) -> float:
        """The covariance with the other mean. C_bc is over sqrt(N_b N_c), to keep it definite."""
        of_placebos = np.sum(self.terms(other) / np.sqrt(np.outer(self.counts, other.counts)))
        of_units = sum(
            np.cov(gaps, other.by_unit[cohort])[0, 1] / len(gaps)
            for cohort, gaps in self.by_unit.items()
            if len(gaps) > 1 and cohort in other.by_unit
        )
        own = np.sqrt(self.own_share * other.own_share) * of_units
        return float(of_placebos + own + self.shared @ other.shared)


def _over_common_rows(first: Floats, second: Floats) -> Floats:
    """The cross product of two matrices over the first rows that both have."""
    rows = min(len(first), len(second))
    return mul(first[:rows].T, second[:rows])


def _require_room(shares: Shares) -> None:
    """Raise a SizeError if the variance of a mean over these blocks would not fit in memory."""
    donors = max(len(block.fit.donor_weights) for block, _ in shares)
    what = f"The error of a mean over {len(shares):,} synthetic controls"
    cells = len(shares) * (8 * len(shares) + 2 * donors)
    require_memory(8.0 * cells, what, "Use coarser dates of adoption, or method='did'.")


def _own_spreads(by_unit: dict[int, Floats]) -> list[Variance]:
    """The usual variance s^2 / m of each cohort's mean gap, on m - 1 degrees of freedom.

    `by_unit` has the gaps (m,) of each cohort's units, and cohorts of one unit are skipped. The
    variance includes any spread in the units' effects.
    """
    cohorts = [gaps for gaps in by_unit.values() if len(gaps) > 1]
    return [Variance(float(gaps.var(ddof=1)) / len(gaps), len(gaps) - 1.0) for gaps in cohorts]


def _donors_df(terms: Floats, counts: Integers) -> float:
    """The degrees of freedom of the variance from the placebos: a harmonic mean over the blocks.

    A block with `counts` N_b placebos has N_b - 1. It weighs by its part of the variance, which is
    the sum of its row of `terms` F_bc C_bc (blocks, blocks) in absolute value.
    """
    parts = np.abs(terms).sum(axis=1) + TINY
    return float(parts.sum() / np.sum(parts / (counts - 1)))
