"""Where the estimate stands among its placebos, when few units are treated."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hdreg.numerics.arrays import Positions
from hdreg.numerics.permutation import is_as_extreme, permutations
from hdreg.numerics.rounding import SOLVED
from hdreg.synth.gaps import Placebos
from hdreg.synth.order import by_size

FEW_TREATED = 10
_MOST_ASSIGNMENTS = 1999


class PlaceboRank(NamedTuple):
    """The estimate's rank among its placebos, where rank 1 is the farthest from zero.

    The `total` counts the estimate and its placebos.
    """

    rank: int
    total: int

    @property
    def pvalue(self) -> float:
        """The share of the estimate and its placebos that is at least as far from zero as it is."""
        return self.rank / self.total


def placebo_rank(estimate: float, placebos: Placebos) -> PlaceboRank | None:
    """The rank of the estimate's absolute value among its placebos. Ties count against it.

    A placebo puts a different donor in each treated unit's place, and adds up their parts. A
    group's part is split evenly among its units. Only the N donors that can stand in for every
    group count, and with m treated units each sum is multiplied by (N - 1) / (N - m). For m > 1, at
    most 1,999 assignments are drawn. The rank is None if N < 2 m. For imputation, both counts are
    of clusters.
    """
    parts = placebos.parts.dropna().to_numpy()
    parts = np.repeat(parts / placebos.sizes, placebos.sizes, axis=1)
    donors, treated = parts.shape
    if donors < 2 * treated:
        return None
    parts = parts[:, by_size(np.sort(np.abs(parts), axis=0).T)]  # the draws go by position
    parts = parts[by_size(parts)]
    stand_ins = _assignments(donors, treated)
    sums = parts[stand_ins, np.arange(treated)].sum(axis=1)
    sums *= (donors - 1) / (donors - treated)  # each gap still had the other stand-ins as donors
    size = np.abs(sums).max()
    # Weights on the simplex keep half the digits, and a binary outcome has many exact ties.
    extreme = is_as_extreme(np.abs(sums), abs(estimate), size, rounding=SOLVED * size)
    return PlaceboRank(1 + int(extreme.sum()), 1 + len(sums))


def _assignments(donors: int, treated: int) -> Positions:
    """The ways (assignments, treated) to put a different donor in each treated unit's place.

    It lists them all for one treated unit, or if there are at most 1,999. Otherwise it draws that
    many, from a fixed seed.
    """
    if treated == 1 or math.perm(donors, treated) <= _MOST_ASSIGNMENTS:
        return np.array(list(itertools.permutations(range(donors), treated)))
    rng = np.random.default_rng(0)
    return permutations(np.arange(donors), _MOST_ASSIGNMENTS, rng)[:, :treated]
