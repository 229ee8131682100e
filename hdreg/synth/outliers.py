"""Which treated units look like none of their donors before adoption."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.rounding import INPUT
from hdreg.synth.panel import Panel

_FAR_IN_LEVEL = 1.0  # times the donors' range, beyond either end of it
_FAR_IN_MOVEMENT = 2.0  # times the largest donor's standard deviation
_FEWEST_TO_JUDGE = 5  # donors; the range of fewer says little


def outside_the_donors(panel: Panel, within_range: bool) -> Mask:
    """The mask (units,) of treated units whose earlier outcomes lie far outside their donors'.

    A unit's level and movement are the mean and the standard deviation, before its adoption, of its
    outcome less the donors' mean in each period. It is outside if its level is more than the
    donors' range beyond either end of that range, or if it moves over twice as much as any donor.
    `within_range` is for a method that cannot leave the donors' levels: then any level beyond them
    counts. A cohort with under five donors passes.
    """
    adoption = panel.by_unit(panel.adoption)
    outside = np.zeros(len(adoption), dtype=bool)
    rounding = INPUT * np.abs(panel.sample.y).max()
    for date in panel.cohorts.tolist():
        level, movement = _earlier_paths(panel, date)
        donors = (adoption > date) & ~np.isnan(level)
        if donors.sum() < _FEWEST_TO_JUDGE:
            continue
        lowest, highest = level[donors].min(), level[donors].max()
        margin = rounding
        if not within_range:
            margin = rounding + _FAR_IN_LEVEL * (highest - lowest)
        far = (level < lowest - margin) | (level > highest + margin)
        far |= movement > rounding + _FAR_IN_MOVEMENT * movement[donors].max()
        outside |= far & (adoption == date)
    return outside


def _earlier_paths(panel: Panel, date: int) -> tuple[Floats, Floats]:
    """Each unit's level and movement before the period `date`, both (units,).

    They are the mean and the standard deviation of its outcome less the donors' mean in the same
    period. The donors are the units that adopt after `date`. A unit has NaN if it adopts before
    `date`, has no earlier row, or has one in a period without a donor.
    """
    rows = np.flatnonzero((panel.period < date) & (panel.adoption >= date))
    is_donor = panel.adoption[rows] > date
    units, periods, y = panel.unit.codes[rows], panel.position[rows], panel.sample.y[rows]
    with np.errstate(invalid="ignore", divide="ignore"):
        donor_means = np.bincount(periods, y * is_donor) / np.bincount(periods, is_donor)
        apart = y - donor_means[periods]
        counts = np.bincount(units, minlength=len(panel.unit.levels))
        level = np.bincount(units, apart, len(counts)) / counts
        squares = np.bincount(units, (apart - level[units]) ** 2, len(counts))
        return level, np.sqrt(squares / counts)
