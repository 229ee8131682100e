"""An order of the units that their data decide, and never their labels or the order of the rows.

Only the first few donors are tried as placebos, and assignments are drawn by position. So an order
by label would let a unit's name change a standard error.
"""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.rounding import ACCURACY, TINY

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread evenly and never repeat


def _spread(count: int) -> Floats:
    """Numbers (count,) between 0 and 1, which do not repeat and stand in no simple ratios."""
    return (_GOLDEN * np.arange(1, count + 1)) % 1


def by_size(paths: Floats, *ties: Floats) -> Positions:
    """The order of the rows of `paths` (units, periods) by their sums of squares.

    The periods count unequally, so that only rows with the same squares tie. Those go by each of
    the `ties` (units,) in turn. A difference of mere rounding is none.
    """
    sizes = paths**2 @ np.exp(_spread(paths.shape[1]))
    keys = [np.round(key / (np.abs(key).max() + TINY) / ACCURACY) for key in (sizes, *ties)]
    return np.lexsort(keys[::-1])


def latest_first(adoption: Integers, residuals: Floats, *ties: Floats) -> Positions:
    """The order of the units by their `adoption` (units,), the latest first.

    Within a cohort, any first few are spread evenly from the calmest to the most volatile, by their
    `residuals` (units, periods). So they are a fair sample of it. `ties` are as in `by_size`.
    """
    order = by_size(residuals, *ties)
    cohorts = [order[adoption[order] == date] for date in np.unique(adoption)[::-1]]
    return np.concatenate([units[np.argsort(_spread(len(units)))] for units in cohorts])
