"""The re-drawn assignments of a plan: shuffled values, or a panel's swapped paths."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hdreg.checks.assignment import Assignment, assigned_units
from hdreg.numerics.arrays import Array, Floats, Integers
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.permutation import log_arrangements, other_arrangements, permutations
from hdreg.numerics.rounding import ACCURACY
from hdreg.progress import tracked


def shuffles(
    values: Array,
    count: int,
    rng: np.random.Generator,
    strata: Integers | None,
    clusters: Integers | None,
) -> Iterator[Floats]:
    """Random permutations of the treatment's `values` (n,), `count` in all, in batches (n, draws).

    Whole `clusters` move together, and only within their `strata`; either may be None.
    """
    of_units, strata = assigned_units(values, strata, clusters)
    for batch in tracked(block_slices(len(values), count), "re-drawing"):
        drawn = permutations(of_units, batch.stop - batch.start, rng, strata)
        yield drawn.T if clusters is None else drawn[:, clusters].T


class PathDraws:
    """The assignments of a `plan` with paths: all if they are few, or else `reps` at random.

    An assignment (clusters,) names for each cluster the one whose path it takes.
    """

    def __init__(self, plan: Assignment, reps: int, rng: np.random.Generator) -> None:
        assert plan.paths is not None
        self.paths = plan.paths
        self._members, paths, self._strata = plan.pool()
        _, first, kinds = np.unique(paths, return_index=True, return_inverse=True)
        self._observed = self._members[first][kinds]  # one cluster stands for all with its path
        self._rng = rng
        self.takes_all = log_arrangements(paths, self._strata) <= math.log(reps + 1) + ACCURACY
        self._all = other_arrangements(self._observed, self._strata) if self.takes_all else None
        self.count = reps if self._all is None else len(self._all)

    @property
    def observed(self) -> Integers:
        """The real assignment, as a batch (1, clusters)."""
        return np.arange(self.paths.clusters.count)[None]

    def batches(self, columns: int = 1) -> Iterator[Integers]:
        """The other assignments, in batches (draws, clusters) with room for `columns` each."""
        n = len(self.paths.clusters.codes)
        for batch in tracked(block_slices(n * columns, self.count), "re-drawing"):
            size = batch.stop - batch.start
            sources = np.tile(self.observed, (size, 1))
            if self._all is None:
                drawn = permutations(self._observed, size, self._rng, self._strata)
            else:
                drawn = self._all[batch]
            sources[:, self._members] = drawn
            yield sources


def treatment_draws(
    plan: Assignment, position: int, count: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """The treatment's column under up to `count` other assignments, in batches (n, draws)."""
    batches: Iterator[Array]
    if plan.assigned_paths:
        batches = map(plan.assigned_paths.moved, PathDraws(plan, count, rng).batches())
    else:
        batches = shuffles(plan.values, count, rng, plan.strata, plan.cluster_codes)
    if plan.redraw is None:
        yield from batches
        return
    own = plan.redraw.positions.tolist().index(position)
    for codes in batches:
        yield np.column_stack([plan.redraw.with_codes(one[None])[0, :, own] for one in codes.T])
