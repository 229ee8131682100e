"""Which of two routes to the same numbers is cheaper, by rough counts of operations.

The design has n rows and `width` independent columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array
from hdreg.numerics.groups import group_sums

_CALL_WORK = 1e7  # operations that take as long as the Python around one pair of estimates
_CLUSTER_WORK = 3e8  # the same for the Python around one cluster that crosses many levels
_WHOLE_PASSES = 30  # a block of order k takes about this many times rows * k^2
_CROSSING_PASSES = 25  # and so does one with k narrow columns, for all the terms of its sum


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


def joint_test_by_pairs_is_cheaper(n: int, clusters: int | None, width: int, k: int) -> bool:
    """For k estimates: a pass over the rows for each pair, or one for each row or cluster."""
    width += k
    groups = n if clusters is None else clusters
    by_pairs = k**2 * (groups * width**2 + 50 * n * width + _CALL_WORK)
    together = n * groups * width * (1 if clusters is None else 8 * k)
    return by_pairs <= together
