"""What every permutation test shares: the draws, the rule for ties, and the p-value."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import gammaln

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


def log_arrangements(values: Array, strata: Integers | None = None) -> float:
    """The logarithm of the number of distinct shuffles of the values, within any strata.

    A stratum of N values, of which n_1, n_2, ... are alike, has N! / (n_1! n_2! ...) of them.
    """
    kinds = np.unique(values, return_inverse=True)[1]
    strata = np.zeros(len(values), dtype=np.intp) if strata is None else strata
    sizes = np.unique(strata, return_counts=True)[1]
    alike = np.unique(strata * (kinds.max() + 1) + kinds, return_counts=True)[1]
    if len(alike) == len(sizes):
        return 0.0
    return float(gammaln(sizes + 1).sum() - gammaln(alike + 1).sum())


def other_arrangements(values: Array, strata: Integers | None = None) -> Array:
    """Every distinct shuffle (count, n) of the values within any strata, but the given order."""
    strata = np.zeros(len(values), dtype=np.intp) if strata is None else strata
    every = values[None]
    for stratum in np.unique(strata):
        places = np.flatnonzero(strata == stratum)
        own = _arrangements(values[places])
        before = len(every)
        every = np.repeat(every, len(own), axis=0)
        every[:, places] = np.tile(own, (before, 1))
    return every[(every != values).any(axis=1)]


def _arrangements(values: Array) -> Array:
    """Every distinct order (count, n) of the values.

    The commonest value fills every place, and each other value in turn takes some of its places.
    """
    kinds, counts = np.unique(values, return_counts=True)
    filler = kinds[np.argmax(counts)]
    orders = [np.full(len(values), filler)]
    for kind, count in zip(kinds, counts, strict=True):
        if kind != filler:
            orders = [new for order in orders for new in _placed(order, filler, kind, count)]
    return np.array(orders)


def _placed(order: Array, filler: float, kind: float, count: int) -> Iterator[Array]:
    """Each copy of an `order` in which `kind` takes `count` of the `filler`'s places."""
    for places in combinations(np.flatnonzero(order == filler), count):
        new = order.copy()
        new[list(places)] = kind
        yield new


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
