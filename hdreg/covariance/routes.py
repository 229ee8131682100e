"""Which of two routes to the same degrees of freedom is cheaper, by rough counts of operations.

The design has n rows and `width` independent columns.
"""

from __future__ import annotations

_CALL_WORK = 1e7  # operations that take as long as the Python around one pair of estimates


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
