"""Means over the gaps of several synthetic controls, with their variance from the placebos.

Let w_b be the donors' weights in block b, and C_bc the covariance of one unit's noise in the gaps
of blocks b and c, which the donors' studentized placebos estimate. The donors then add the
variance sum_bc (w_b'w_c) C_bc: blocks share donors, so each one's influence is summed before it
is squared. A cohort of m units adds its own blocks' sum of C_bc, over m.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.rounding import TINY
from hdreg.synth.controls import Controls
from hdreg.synth.gaps import Average, CellGaps, Placebos
from hdreg.synth.grid import Grid
from hdreg.synth.synthesis import Synthesis
from hdreg.synth.variance import Variance, own_share, total


@dataclass(frozen=True)
class Block:
    """One cohort in some later periods."""

    cohort: int
    members: slice  # of the grid's units
    earlier: Array
    later: Array
    fit: Synthesis

    @property
    def size(self) -> int:
        return self.members.stop - self.members.start


Shares = list[tuple[Block, Array]]  # the blocks in a mean, each with its later periods' shares


class SyntheticGaps(CellGaps):
    """With an entry for each cohort and period."""

    def __init__(self, grid: Grid, blocks: list[Block], controls: Controls | None) -> None:
        self._grid = grid
        self._blocks = blocks
        self._controls = controls
        lengths = [len(block.later) for block in blocks]
        self._stops = np.cumsum(lengths, dtype=int)
        self._sizes = np.repeat([block.size for block in blocks], lengths)
        self.cohort = np.repeat([block.cohort for block in blocks], lengths)
        self.period = grid.periods[[at for block in blocks for at in block.later]]

    def _shares(self, chosen: Array) -> Shares:
        shares = chosen * self._sizes / np.sum(chosen * self._sizes)
        pairs = zip(self._blocks, np.split(shares, self._stops[:-1]), strict=True)
        return [(block, own) for block, own in pairs if own.any()]

    def average(self, chosen: Array) -> Average:
        shares = self._shares(chosen)
        observed = sum(
            self._grid.observed[block.members, block.later].mean(axis=0) @ own
            for block, own in shares
        )
        by_unit = _by_cohort(shares, [mul(block.fit.gaps, own) for block, own in shares])
        effect = sum(gaps.mean() for gaps in by_unit.values())
        parts = [*_noise(shares, by_unit), self._of_controls(shares)]
        return Average(float(observed), float(effect), total(parts))

    def _of_controls(self, shares: Shares) -> Variance:
        """The jackknife variance of what the controls add to the mean, at fixed weights."""
        if self._controls is None:
            return Variance(0.0, np.inf)
        cells = np.zeros(self._grid.observed.shape)
        for block, own in shares:
            contrast = np.zeros(len(self._grid.periods))
            contrast[block.later] = own
            contrast[block.earlier] = -mul(block.fit.period_weights, own)
            cells[block.members] += contrast / block.size
            cells[: len(block.fit.donor_weights)] -= np.outer(block.fit.donor_weights, contrast)
        shifts = mul(self._controls.jackknife, self._controls.imbalance(self._grid.on_rows(cells)))
        return Variance(float(column_squares(shifts)), len(shifts) - 1.0)

    def placebos(self, chosen: Array) -> Placebos:
        shares = self._shares(chosen)
        count = min(len(block.fit.placebos) for block, _ in shares)
        gaps = [mul(block.fit.placebos[:count], own) for block, own in shares]
        sizes = {block.cohort: block.size for block, _ in shares}
        parts = pd.DataFrame(_by_cohort(shares, gaps), self._grid.labels[:count])
        return Placebos(parts, np.array([*sizes.values()]))

    def donor_weights(self) -> pd.Series:
        shares = self._shares(np.ones(len(self.period), dtype=bool))
        weights = _side_by_side([own.sum() * block.fit.donor_weights for block, own in shares])
        return pd.Series(weights.sum(axis=1), self._grid.labels[: len(weights)])


def _by_cohort(shares: Shares, values: list[Array]) -> dict[int, Array]:
    """Sums over each cohort's blocks."""
    sums: dict[int, Array] = {}
    for (block, _), value in zip(shares, values, strict=True):
        sums[block.cohort] = sums.get(block.cohort, 0.0) + value
    return sums


def _side_by_side(columns: list[Array]) -> Array:
    """Each belongs to the first few units, and is 0 for the others."""
    matrix = np.zeros((max(map(len, columns)), len(columns)), order="F")
    for at, column in enumerate(columns):
        matrix[: len(column), at] = column
    return matrix


def _noise(shares: Shares, by_unit: dict[int, Array]) -> list[Variance]:
    """The variance that the placebos imply, and what the treated units' own spread replaces."""
    blocks = [block for block, _ in shares]
    fits = [block.fit for block in blocks]
    what = f"The error of a mean over {len(blocks):,} synthetic controls"
    cells = len(blocks) * (8 * len(blocks) + 2 * max(len(fit.donor_weights) for fit in fits))
    require_memory(8.0 * cells, what, "Use coarser dates of adoption, or method='did'.")

    noise = _side_by_side([mul(block.fit.noise, own) for block, own in shares])
    products = mul(noise.T, noise)
    counts = np.array([len(fit.noise) for fit in fits])
    covariance = products / np.minimum.outer(counts, counts)  # over the donors that both have

    cohorts = np.array([block.cohort for block in blocks])
    sizes = np.array([block.size for block in blocks])
    influence = _side_by_side([fit.donor_weights * np.sqrt(fit.donor_variances) for fit in fits])
    of_treated = _within(cohorts, np.array([fit.treated_variance for fit in fits]) / sizes)
    of_shrinkage = _within(cohorts, np.array([fit.extrapolation for fit in fits]))

    spreads = _own_spreads(by_unit)
    share = own_share(sum(spread.df for spread in spreads))
    from_donors = np.where(sizes > 1, 1 - share, 1.0)
    factors = mul(influence.T, influence) + of_shrinkage + of_treated * from_donors
    terms = factors * covariance
    # A covariance that is estimated by pairs can be indefinite, but this shrunken one cannot.
    floor = np.sum(factors * products / np.sqrt(np.outer(counts, counts)))
    bias = sum(np.sum(block.fit.bias * own) for block, own in shares)
    implied = max(terms.sum(), floor) + bias**2
    return [Variance(float(implied), _donors_df(terms, counts)), total(spreads).times(share)]


def _within(cohorts: Array, variances: Array) -> Array:
    """Blocks x blocks, for a source of noise that only the blocks of one cohort share."""
    return np.equal.outer(cohorts, cohorts) * np.sqrt(np.outer(variances, variances))


def _own_spreads(by_unit: dict[int, Array]) -> list[Variance]:
    """Of each cohort's mean, from its units' gaps. It includes any spread in their effects."""
    cohorts = [gaps for gaps in by_unit.values() if len(gaps) > 1]
    return [Variance(float(gaps.var(ddof=1)) / len(gaps), len(gaps) - 1.0) for gaps in cohorts]


def _donors_df(terms: Array, counts: Array) -> float:
    """The harmonic mean of the blocks' degrees of freedom, by their parts of the variance."""
    parts = np.abs(terms).sum(axis=1) + TINY
    return float(parts.sum() / np.sum(parts / (counts - 1)))
