"""What every permutation test shares: the draws, the rule for ties, and the p-value."""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Array, Floats, Integers, Mask
from hdreg.numerics.rounding import ACCURACY


def permutations(
    values: Array, count: int, rng: np.random.Generator, strata: Integers | None = None
) -> Array:
    """Random shuffles (count, n) of the values, one in each row, within any strata.

    `strata` holds the code of each value's stratum.
    """
    drawn = np.tile(values, (count, 1))
    if strata is None:
        return rng.permuted(drawn, axis=1, out=drawn)
    # Sorting random keys that start with the stratum shuffles every stratum at once.
    keys = strata + rng.random(drawn.shape)
    drawn[:, np.argsort(strata, kind="stable")] = values[np.argsort(keys, axis=1)]
    return drawn


def is_as_extreme(
    drawn: Floats, observed: Floats | float, size: Floats | float, rounding: float = 0.0
) -> Mask:
    """Whether each draw's statistic reaches the observed one. Ties count, as exactness needs.

    A draw ties if it falls short by at most ACCURACY * size + rounding. `size` is the magnitude of
    the numbers that the statistics were computed from, and `rounding` is any further absolute
    error.
    """
    return drawn >= observed - (ACCURACY * size + rounding)


def permutation_pvalue(extreme: Mask) -> float:
    """The p-value (1 + extreme draws) / (1 + draws), from whether each draw is as extreme.

    The observed assignment counts as a draw, which makes the test valid for any number of draws.
    """
    return (1 + np.count_nonzero(extreme)) / (1 + len(extreme))
