"""The moments behind a joint test's degrees of freedom, where the residual maker is N = I - B B'.

B (n, p) is orthonormal, and the columns of x (n, k) are the estimates' adjusted row weights.
`codes` (n,) numbers the G clusters, and None means rows. With Y_g = x_g'B_g (k, p), the scores of
clusters g and h have under unit noise the covariance

    E_gg = x_g'x_g - Y_g Y_g',   and   E_gh = -Y_g Y_h'   for g != h.

So this never multiplies by N. `degrees.py` has the same sums for any design.
See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

import numpy as np

from hdreg.covariance.degrees import crossed_squares
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.progress import tracked

_TILE = 512  # rows, for products that stay in the cache
_MOST_CANCELLED = 1e5  # times the result; beyond this, 1e-9 is not safe


def expected_covariance(B: Floats, x: Floats, codes: Integers | None) -> Floats:
    """The mean (k, k) of the estimates' robust covariance under unit noise: the sum of the E_gg."""
    if codes is None:
        return mul(x.T, scale_rows(1 - row_squares(B), x))
    Y = _images(B, x, codes).reshape(x.shape[1], -1)
    return mul(x.T, x) - mul(Y, Y.T)


def total_variance(B: Floats, x: Floats, codes: Integers | None) -> float | None:
    """The sum of the variances of the robust covariance's entries, or None if it is inaccurate.

    For normal noise that is the sum of tr E_gh^2 + (tr E_gh)^2 over all g and h. It is first taken
    as if every E_gh were -Y_g Y_h', and then the terms with g = h are exchanged for the right ones.
    The result is None if what is subtracted is 1e5 times the total or more, as under high
    leverages. Without clusters, pairs of rows are summed directly where that is cheaper, and this
    never fails.
    """
    if codes is None:
        by_estimates, by_rows = work_by_rows(len(B), B.shape[1], x.shape[1])
        if by_estimates < by_rows:
            return _by_pairs_of_estimates(B, x)
        return _by_pairs_of_rows(B, x)
    Y = _images(B, x, codes)
    sums = group_sums(codes)
    # The two terms x_g'x_g and Y_g Y_g' of each E_gg, both (G, k, k).
    unprojected = np.stack([sums @ scale_rows(column, x) for column in x.T], axis=1)
    fitted = np.stack([np.einsum("gp,tgp->gt", image, Y) for image in Y], axis=1)
    cancelled = _within_clusters(fitted)
    total = _between_all_clusters(Y) - cancelled + _within_clusters(unprojected - fitted)
    return total if cancelled < _MOST_CANCELLED * total else None


def _images(B: Floats, x: Floats, codes: Integers) -> Floats:
    """The array Y (k, G, p), where Y[s, g] = x_g'B_g for column s of x and cluster g."""
    by_rows = np.ascontiguousarray(B)
    return np.stack([group_sums(codes, column) @ by_rows for column in x.T])


def _within_clusters(E: Floats) -> float:
    """The sum over clusters of tr E_g^2 + (tr E_g)^2, for symmetric matrices E (G, k, k)."""
    return float(np.sum(E**2) + np.sum(np.einsum("gss->g", E) ** 2))


def _between_all_clusters(Y: Floats) -> float:
    """The sum of tr E_gh^2 + (tr E_gh)^2 for E_gh = Y_g Y_h', over all g and h, equal ones too.

    Y is (k, G, p). Each pair of estimates (s, t) needs either Y[s] Y[t]' (G, G) or Y[s]'Y[t]
    (p, p), and the smaller is formed. The traces of their squares are equal, and sum to the first
    term. The second is |the sum of Y[s] Y[s]'|^2, which is also the sum of |Y[s]'Y[t]|^2.
    """
    k, clusters, width = Y.shape
    few_clusters = clusters < width
    order = min(clusters, width)
    stacked = np.ascontiguousarray(Y if few_clusters else Y.swapaxes(1, 2))
    total = 0.0
    traces = np.zeros((order, order))
    for s in tracked(range(k), "the joint test"):
        for t in range(s + 1):
            crossed = mul(stacked[s], stacked[t].T)
            entries = 1 if s == t else 2
            total += entries * np.einsum("ij,ji->", crossed, crossed)
            if not few_clusters:
                total += entries * np.einsum("ij,ij->", crossed, crossed)
            elif s == t:
                traces += crossed
    return float(total + np.sum(traces**2))


def work_by_rows(n: int, width: int, k: int) -> tuple[float, float]:
    """The rough operation counts of `_by_pairs_of_estimates` and of `_by_pairs_of_rows`.

    They are for n rows, a basis B of `width` columns, and k estimates. The 50 stands for the
    work on each entry that does not grow with the width.
    """
    by_estimates = float(n) * k * (k + 1) * width * (width + 50)
    by_rows = float(n) ** 2 * (width + k + 50)
    return by_estimates, by_rows


def _by_pairs_of_estimates(B: Floats, x: Floats) -> float | None:
    """The `total_variance` with rows as groups, in time linear in n; None if it is inaccurate.

    It is the sum of 2 (N_ij x_i'x_j)^2 over rows i and j. With B B' in the place of N, that is the
    sum of 2 |B' diag(x_s x_t) B|^2 over pairs of columns s and t. The terms with i = j then have
    the leverage h_i where they should have 1 - h_i, and are exchanged, which can cancel digits.
    """
    total = 0.0
    for s in tracked(range(x.shape[1]), "the joint test"):
        crossed = crossed_squares(B, scale_rows(x[:, s], x[:, : s + 1]))
        total += 2 * (2 * crossed.sum() - crossed[s])
    leverages, fourth = row_squares(B), row_squares(x) ** 2
    cancelled = 2 * leverages**2 @ fourth
    total += 2 * (1 - leverages) ** 2 @ fourth - cancelled
    return float(total) if cancelled < _MOST_CANCELLED * total else None


def _by_pairs_of_rows(B: Floats, x: Floats) -> float:
    """The `total_variance` with rows as groups, from the entries of N a tile at a time.

    As E_ij = N_ij x_i x_j', it is the sum of 2 (N_ij x_i'x_j)^2 over rows i and j. By symmetry,
    each tile below the diagonal counts twice.
    """
    tiles = [slice(start, start + _TILE) for start in range(0, len(B), _TILE)]
    B, x = np.ascontiguousarray(B), np.ascontiguousarray(x)
    total = 0.0
    for count, rows in enumerate(tracked(tiles, "the joint test")):
        for columns in tiles[: count + 1]:
            entries = mul(B[rows], B[columns].T)
            if columns == rows:
                entries -= np.eye(len(entries))
            entries *= mul(x[rows], x[columns].T)
            total += (2 if columns == rows else 4) * np.einsum("ij,ij->", entries, entries)
    return float(total)
