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
from hdreg.synth.gaps import Average, CellGaps, Placebos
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
        by_block = [mul(block.fit.gaps, period_shares) for block, period_shares in shares]
        by_unit = _by_cohort(shares, by_block)
        effect = sum(gaps.mean() for gaps in by_unit.values())
        parts = [*_noise_variances(shares, by_unit), self._of_controls(shares)]
        return Average(float(observed), float(effect), total(parts))

    def _of_controls(self, shares: Shares) -> Variance:
        """The variance that estimating the controls' coefficients b adds to a mean gap.

        With the donors' and the periods' weights fixed, the mean is a'(y - X b) for some row
        weights a. Leaving out one of the G clusters shifts b, and so the mean by (X'a)' times that
        shift. The variance is the plain sum of those squares, on G - 1 degrees of freedom, and 0
        without controls. One NaN shift would make it NaN, but `Staggered` refuses such controls.

        The placebos take b as known, so they lack this variance. It is added to theirs as if the
        two were independent. That is an approximation, as is the linear form for the ridge and the
        interpolator. See docs/methods.md, "Controls".
        """
        if self._controls is None:
            return Variance(0.0, np.inf)
        row_weights = np.zeros(self._grid.observed.shape)  # a, as units x periods
        for block, period_shares in shares:
            contrast = np.zeros(len(self._grid.periods))
            contrast[block.later] = period_shares
            contrast[block.earlier] = -mul(block.fit.period_weights, period_shares)
            donor_weights = block.fit.donor_weights
            row_weights[block.members] += contrast / block.size
            row_weights[: len(donor_weights)] -= np.outer(donor_weights, contrast)
        imbalance = self._controls.imbalance(self._grid.on_rows(row_weights))
        shifts = mul(self._controls.jackknife, imbalance)
        return Variance(float(column_squares(shifts)), len(shifts) - 1.0)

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


def _noise_variances(shares: Shares, by_unit: dict[int, Floats]) -> list[Variance]:
    """The two parts of a mean gap's variance: from the placebos, and from the cohorts' own spread.

    `by_unit` has for each cohort its units' gaps (m,), summed by the shares. The first part is
    sum_bc F_bc C_bc, plus the squared bias. C_bc is the mean product of the studentized placebos
    of blocks b and c, each summed by its shares. F_bc adds up

        the donors' noise    sum_j w_bj w_cj sqrt(s_bj s_cj), for their relative variances s
        the cohort's noise   sqrt(s_b s_c) / m, times 1 - lambda if m > 1, within a cohort
        shrinkage            sqrt(a_b a_c), for the blocks' `extrapolation` a, within a cohort

    If dividing the products by sqrt(N_b N_c) placebos gives a larger sum, that is taken. The second
    part is lambda times the usual variance of the cohorts' means, where lambda = d / (d + 3) and d
    is the sum of m - 1 over the cohorts in this mean. See docs/methods.md, "Their variance".
    """
    blocks = [block for block, _ in shares]
    fits = [block.fit for block in blocks]
    what = f"The error of a mean over {len(blocks):,} synthetic controls"
    cells = len(blocks) * (8 * len(blocks) + 2 * max(len(fit.donor_weights) for fit in fits))
    require_memory(8.0 * cells, what, "Use coarser dates of adoption, or method='did'.")

    studentized = _side_by_side(
        [mul(block.fit.studentized, period_shares) for block, period_shares in shares]
    )
    products = mul(studentized.T, studentized)
    counts = np.array([len(fit.studentized) for fit in fits])
    covariance = products / np.minimum.outer(counts, counts)  # over the donors that both have

    cohorts = np.array([block.cohort for block in blocks])
    sizes = np.array([block.size for block in blocks])
    influence = _side_by_side([fit.donor_weights * np.sqrt(fit.donor_variances) for fit in fits])
    of_treated = _within_cohorts(cohorts, np.array([fit.treated_variance for fit in fits]) / sizes)
    of_shrinkage = _within_cohorts(cohorts, np.array([fit.extrapolation for fit in fits]))

    spreads = _own_spreads(by_unit)
    share = own_share(sum(spread.df for spread in spreads))
    from_donors = np.where(sizes > 1, 1 - share, 1.0)
    factors = mul(influence.T, influence) + of_shrinkage + of_treated * from_donors
    terms = factors * covariance
    # A covariance that is estimated by pairs can be indefinite, but this shrunken one cannot.
    floor = np.sum(factors * products / np.sqrt(np.outer(counts, counts)))
    bias = sum(np.sum(block.fit.bias * period_shares) for block, period_shares in shares)
    implied = max(terms.sum(), floor) + bias**2
    return [Variance(float(implied), _donors_df(terms, counts)), total(spreads).times(share)]


def _within_cohorts(cohorts: Integers, variances: Floats) -> Floats:
    """The covariance (blocks, blocks) of a source of noise that only one cohort's blocks share.

    Both arguments are (blocks,). An entry is sqrt(variance_b variance_c) if the two blocks have the
    same cohort, and else 0.
    """
    return np.equal.outer(cohorts, cohorts) * np.sqrt(np.outer(variances, variances))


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
