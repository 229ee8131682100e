"""Where the estimate stands among its placebos, when few units are treated."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hdreg.numerics.arrays import Floats, Mask, Positions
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


class RmspeRatio(NamedTuple):
    """The root mean squared gaps before and after adoption, and the rank of their ratio.

    Rank 1 is the largest among a `total` of the placebos and itself. Both are None if there are no
    such placebos.
    """

    before: float
    after: float
    ratio: float
    rank: int | None
    total: int | None

    @property
    def pvalue(self) -> float:
        """The share of the ratio and its placebos that is at least as large; NaN without any."""
        return self.rank / self.total if self.rank and self.total else math.nan


def rmspe_ratio(
    gaps: Floats, is_after: Mask, placebos: Sequence[Placebos], rounding: float
) -> RmspeRatio:
    """The ratio of the mean `gaps` (times,) after adoption to those before, among its placebos.

    `placebos` has an entry for each event time, or none. They are assigned as in `placebo_rank`,
    from the donors that can stand in at every time. Gaps within `rounding` count as 0, so a perfect
    fit has an infinite ratio, and ties with any other.
    """

    def sizes(paths: Floats) -> tuple[Floats, Floats, Floats]:
        before, after = (
            np.sqrt(np.mean(paths[..., x] ** 2, axis=-1)) for x in (~is_after, is_after)
        )
        before, after = (np.where(size > rounding, size, 0.0) for size in (before, after))
        with np.errstate(divide="ignore", invalid="ignore"):
            return before, after, np.where(after > 0, after / before, 0.0)

    before, after, ratio = map(float, sizes(gaps))
    parts = _by_time(placebos)
    donors, treated = parts.shape[:2]
    if not treated or donors < 2 * treated:
        return RmspeRatio(before, after, ratio, None, None)
    order = by_size(np.sort(np.abs(parts).sum(axis=2), axis=0).T)  # the draws go by position
    parts = parts[:, order]
    parts = parts[by_size(parts.reshape(donors, -1))]
    stand_ins = _assignments(donors, treated)
    paths = sum(parts[stand_ins[:, unit], unit] for unit in range(treated))
    ratios = sizes(np.asarray(paths))[2]
    extreme = ratios >= ratio * (1 - SOLVED)
    return RmspeRatio(before, after, ratio, 1 + int(extreme.sum()), 1 + len(ratios))


def _by_time(placebos: Sequence[Placebos]) -> Floats:
    """The parts (donors, treated units, times) of the donors that can stand in at every time.

    A unit's part is 0 at a time that its group does not reach.
    """
    if not placebos:
        return np.zeros((0, 0, 0))
    sizes: dict[Hashable, int] = {}
    donors = placebos[0].parts.index
    for one in placebos:
        sizes.update(zip(one.parts.columns, one.sizes.tolist(), strict=True))
        donors = donors[donors.isin(one.parts.dropna().index)]
    tables = [
        one.parts.loc[donors].reindex(columns=list(sizes), fill_value=0.0) for one in placebos
    ]
    counts = np.array([*sizes.values()])
    return np.repeat(np.stack(tables, axis=2) / counts[:, None], counts, axis=1)


def _assignments(donors: int, treated: int) -> Positions:
    """The ways (assignments, treated) to put a different donor in each treated unit's place.

    It lists them all for one treated unit, or if there are at most 1,999. Otherwise it draws that
    many, from a fixed seed.
    """
    if treated == 1 or math.perm(donors, treated) <= _MOST_ASSIGNMENTS:
        return np.array(list(itertools.permutations(range(donors), treated)))
    rng = np.random.default_rng(0)
    return permutations(np.arange(donors), _MOST_ASSIGNMENTS, rng)[:, :treated]
