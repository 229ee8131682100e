"""What every permutation test shares: the draws, the rule for ties, and the p-value."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import ACCURACY


def permutations(
    values: Array, count: int, rng: np.random.Generator, strata: Array | None = None
) -> Array:
    """A row for each of `count` shuffles of the values, within the strata if there are any."""
    drawn = np.tile(values, (count, 1))
    if strata is None:
        return rng.permuted(drawn, axis=1, out=drawn)
    # Sorting random keys that start with the stratum shuffles every stratum at once.
    keys = strata + rng.random(drawn.shape)
    drawn[:, np.argsort(strata, kind="stable")] = values[np.argsort(keys, axis=1)]
    return drawn


def is_as_extreme(drawn: Array, observed: Array | float, size: Any, rounding: float = 0.0) -> Array:
    """Whether each draw's statistic reaches the observed one. Ties count, as exactness needs.

    The statistics were computed from numbers of this `size`, and may be off by `rounding` more.
    """
    return drawn >= observed - (ACCURACY * size + rounding)


def permutation_pvalue(extreme: Array) -> float:
    """The share of assignments that are as extreme, counting the observed one."""
    return (1 + np.count_nonzero(extreme)) / (1 + len(extreme))
