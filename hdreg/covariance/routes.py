"""Which route to the same numbers is cheapest, by rough counts of operations.

The design has n rows and `width` independent columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.joint import work_by_rows
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.groups import group_sums

JointRoute = Literal["by_pairs", "together", "by_basis"]

_CALL_WORK = 1e7  # operations that take as long as the Python around one pair of estimates
_CLUSTER_WORK = 3e8  # the same for the Python around one cluster that crosses many levels
_WHOLE_PASSES = 30  # a block of order k takes about this many times rows * k^2
_CROSSING_PASSES = 25  # and so does one with k narrow columns, for all the terms of its sum
_MOST_CELLS = 5e7  # of a dense matrix that only speeds up a test


@dataclass(frozen=True)
class BlockWork:
    """The operations that each cluster's block of CR2 or CR3 takes, by either route."""

    whole: Floats  # (G,): by decomposing the whole block
    crossing: Floats  # (G,): by `crossing.py`; infinite unless it meets over `narrow` levels
    narrow: int  # the columns and the effects beside the largest factor

    @classmethod
    def of(cls, design: Factorization, codes: Integers, levels: sp.spmatrix) -> BlockWork:
        """The operation counts for the clusters numbered by `codes`, in a design with effects.

        `levels` has a sparse column for each level of the largest factor that enters the blocks. A
        block of s rows and order b costs about s b^2. A whole one spans the narrow columns and the
        levels that the cluster touches, and a crossing one only the narrow columns.
        """
        sizes = 1.0 * np.bincount(codes)
        effects = design.free.effects
        assert effects is not None
        narrow = design.m + design.rank + effects.rank - effects.counts[effects.largest]
        touched = (group_sums(codes) @ levels).getnnz(axis=1)
        whole = _WHOLE_PASSES * sizes * np.minimum(sizes, narrow + touched) ** 2
        crossing = _CROSSING_PASSES * sizes * narrow**2 + _CLUSTER_WORK
        return cls(whole, np.where(touched > narrow, crossing, np.inf), narrow)


def df_together_is_cheaper(n: int, width: int, count: int) -> bool:
    """Whether the degrees of freedom of `count` estimates are cheaper together than one by one.

    One by one, each costs n width^2. Together they share the rows of N, at n^2 (width + count).
    """
    return n * (width + count) < count * width**2


@dataclass(frozen=True)
class JointWork:
    """The operations behind the degrees of freedom of a joint test, by each route."""

    by_pairs: float  # a pass over the rows for each pair of estimates
    together: float  # a pass for each row or cluster
    by_basis: float  # products of a dense basis of the design: joint.py

    @classmethod
    def of(cls, n: int, clusters: int | None, width: int, k: int, spanned: int | None) -> JointWork:
        """The operation counts for a test of k estimates, with this many `clusters` (None: rows).

        `spanned` is the number of columns of B, if the test needs only N = I - B B'. If it is None,
        or B would take too much memory, the route by that basis counts as infinite.
        """
        columns = float(width + k)
        groups = n if clusters is None else clusters
        by_pairs = 3 * k**2 * (groups * columns**2 + 50 * n * columns + _CALL_WORK)
        together = 3 * n * groups * columns * (1 if clusters is None else 8 * k)
        dense_rows = max(n, k * (clusters or 0))
        room = max(_MOST_CELLS, 2 * n * columns)
        if spanned is None or dense_rows * spanned > room:
            return cls(by_pairs, together, np.inf)
        if clusters is None:
            return cls(by_pairs, together, min(work_by_rows(n, spanned, k)))
        between_clusters = float(k) ** 2 * clusters * spanned * min(clusters, spanned)
        return cls(by_pairs, together, between_clusters + 40.0 * n * k * (spanned + k))

    @property
    def cheapest(self) -> JointRoute:
        """The name of the route that takes the fewest operations."""
        routes: tuple[JointRoute, ...] = ("by_pairs", "together", "by_basis")
        return min(routes, key=lambda route: getattr(self, route))
