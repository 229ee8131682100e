"""Where the donors are unlike the treated units: far from them, or copies of each other."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import probe
from hdreg.numerics.rounding import INPUT, is_rounding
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


def repeated_donors(panel: Panel) -> int:
    """The number of donors that have a twin, if those are many and no treated unit has one; or 0.

    Twins have the same outcomes in every period before the first adoption, and in all if neither is
    treated. Many means half of the units that are never treated. Where outcomes take few values,
    treated units have twins too, and the placebos are fair.
    """
    is_treated = np.isin(panel.by_unit(panel.adoption), panel.cohorts)
    count = int(_has_twin(panel, ~panel.treated)[~is_treated].sum())
    if count < np.sum(~is_treated) / 2:
        return 0
    return 0 if _has_twin(panel, panel.period < panel.cohorts[0])[is_treated].any() else count


def _has_twin(panel: Panel, rows: Mask) -> Mask:
    """The mask (units,) of those whose outcomes on these rows are another's, by a generic sum."""
    generic = probe(len(panel.periods), 1)[panel.position, 0]
    sums = np.bincount(panel.unit.codes, rows * generic * panel.sample.y)
    order = np.argsort(sums)
    is_like_next = is_rounding(np.diff(sums[order]), np.abs(sums).max(), INPUT)
    return (np.append(is_like_next, False) | np.append(False, is_like_next))[np.argsort(order)]
