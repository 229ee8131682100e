"""Which route to the same numbers is cheapest, by rough counts of operations.

The design has n rows and `width` independent columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdreg.covariance.joint import work_by_rows
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import group_sums

_CALL_WORK = 1e7  # operations that take as long as the Python around one pair of estimates
_CLUSTER_WORK = 3e8  # the same for the Python around one cluster that crosses many levels
_WHOLE_PASSES = 30  # a block of order k takes about this many times rows * k^2
_CROSSING_PASSES = 25  # and so does one with k narrow columns, for all the terms of its sum
_MOST_CELLS = 5e7  # of a dense matrix that only speeds up a test


@dataclass(frozen=True)
class BlockWork:
    """The operations that each cluster's block of CR2 or CR3 takes, by either route."""

    whole: Array
    crossing: Array
    narrow: int  # the columns and the effects beside the largest factor

    @classmethod
    def of(cls, design: Factorization, codes: Array, levels: Any) -> BlockWork:
        """`levels` has a column for each level of the largest factor that enters the blocks."""
        sizes = 1.0 * np.bincount(codes)
        effects = design.free.effects
        assert effects is not None
        narrow = design.m + design.rank + effects.rank - effects.counts[effects.largest]
        touched = (group_sums(codes) @ levels).getnnz(axis=1)
        whole = _WHOLE_PASSES * sizes * np.minimum(sizes, narrow + touched) ** 2
        crossing = _CROSSING_PASSES * sizes * narrow**2 + _CLUSTER_WORK
        return cls(whole, np.where(touched > narrow, crossing, np.inf), narrow)


def df_together_is_cheaper(n: int, width: int, count: int) -> bool:
    """One by one, each of `count` estimates costs n width^2. Together they share the rows of N."""
    return n * (width + count) < count * width**2


@dataclass(frozen=True)
class JointWork:
    """The operations behind the degrees of freedom of a joint test, by each route."""

    by_pairs: float  # a pass over the rows for each pair of estimates
    together: float  # a pass for each row or cluster
    by_basis: float  # products of a dense basis of the design: joint.py

    @classmethod
    def of(cls, n: int, clusters: int | None, width: int, k: int, spanned: int | None) -> JointWork:
        """For k estimates. `spanned` is the width of that basis, if the test has one."""
        both = float(width + k)
        groups = n if clusters is None else clusters
        by_pairs = 3 * k**2 * (groups * both**2 + 50 * n * both + _CALL_WORK)
        together = 3 * n * groups * both * (1 if clusters is None else 8 * k)
        dense_rows = max(n, k * (clusters or 0))
        room = max(_MOST_CELLS, 2 * n * both)
        if spanned is None or dense_rows * spanned > room:
            return cls(by_pairs, together, np.inf)
        if clusters is None:
            return cls(by_pairs, together, min(work_by_rows(n, spanned, k)))
        crossing = float(k) ** 2 * clusters * spanned * min(clusters, spanned)
        return cls(by_pairs, together, crossing + 40.0 * n * k * (spanned + k))

    @property
    def cheapest(self) -> str:
        return min(vars(self), key=lambda route: getattr(self, route))
