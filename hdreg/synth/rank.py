"""Where the estimate stands among its placebos, when few units are treated."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.permutation import is_as_extreme, permutations
from hdreg.synth.gaps import Placebos

FEW_TREATED = 10
_MOST_ASSIGNMENTS = 1999


class PlaceboRank(NamedTuple):
    """Rank 1 is the farthest from zero. The `total` counts the estimate and its placebos."""

    rank: int
    total: int

    @property
    def pvalue(self) -> float:
        """The share that is as far from zero as the estimate."""
        return self.rank / self.total


def placebo_rank(estimate: float, placebos: Placebos) -> PlaceboRank | None:
    """A placebo puts a different donor in each treated unit's place. None if they are too few."""
    parts = placebos.parts.dropna().to_numpy()
    parts = np.repeat(parts / placebos.sizes, placebos.sizes, axis=1)
    donors, treated = parts.shape
    if donors < 2 * treated:
        return None
    sums = parts[_assignments(donors, treated), np.arange(treated)].sum(axis=1)
    sums *= (donors - 1) / (donors - treated)  # each gap still had the other stand-ins as donors
    extreme = is_as_extreme(np.abs(sums), abs(estimate), size=np.abs(sums).max())
    return PlaceboRank(1 + int(extreme.sum()), 1 + len(sums))


def _assignments(donors: int, treated: int) -> Array:
    if treated == 1 or math.perm(donors, treated) <= _MOST_ASSIGNMENTS:
        return np.array(list(itertools.permutations(range(donors), treated)))
    rng = np.random.default_rng(0)
    return permutations(np.arange(donors), _MOST_ASSIGNMENTS, rng)[:, :treated]
