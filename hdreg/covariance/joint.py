"""What a joint test needs of its estimates' scores, where the residual maker is N = I - B B'.

The columns of x are the estimates' adjusted weights. Cluster g's scores have the covariance
x_g'x_g - Y_g Y_g', and those of two clusters -Y_g Y_h', for the small Y_g = x_g'B_g. So this never
multiplies by N. `degrees.py` has the same sums for any design.
"""

from __future__ import annotations

import numpy as np

from hdreg.covariance.degrees import crossed_squares
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.progress import tracked

_TILE = 512  # rows, for products that stay in the cache
_MOST_CANCELLED = 1e5  # times the result; beyond this, 1e-9 is not safe


def expected_covariance(B: Array, x: Array, codes: Array | None) -> Array:
    if codes is None:
        return mul(x.T, scale_rows(1 - row_squares(B), x))
    Y = _images(B, x, codes).reshape(x.shape[1], -1)
    return mul(x.T, x) - mul(Y, Y.T)


def total_variance(B: Array, x: Array, codes: Array | None) -> float | None:
    """The sum over g and h of tr E_gh^2 + (tr E_gh)^2. None if high leverages cancel its digits."""
    if codes is None:
        by_estimates, by_rows = work_by_rows(len(B), B.shape[1], x.shape[1])
        return _by_pairs_of_estimates(B, x) if by_estimates < by_rows else _by_pairs_of_rows(B, x)
    Y = _images(B, x, codes)
    sums = group_sums(codes)
    own = np.stack([sums @ scale_rows(column, x) for column in x.T], axis=1)
    fitted = np.stack([np.einsum("gp,tgp->gt", image, Y) for image in Y], axis=1)
    cancelled = _within_clusters(fitted)
    total = _between_all_clusters(Y) - cancelled + _within_clusters(own - fitted)
    return total if cancelled < _MOST_CANCELLED * total else None


def _images(B: Array, x: Array, codes: Array) -> Array:
    """Y[s, g], for estimate s and cluster g."""
    by_rows = np.ascontiguousarray(B)
    return np.stack([group_sums(codes, column) @ by_rows for column in x.T])


def _within_clusters(E: Array) -> float:
    return float(np.sum(E**2) + np.sum(np.einsum("gss->g", E) ** 2))


def _between_all_clusters(Y: Array) -> float:
    """The sum for E_gh = Y_g Y_h', through products whose order is the smaller of Y's two."""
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
    """The operations of the two sums below."""
    return float(n) * k * (k + 1) * width * (width + 50), float(n) ** 2 * (width + k + 50)


def _by_pairs_of_estimates(B: Array, x: Array) -> float | None:
    """With rows as groups, a pair (s, t) adds 2 |B' diag(x_s x_t) B|^2, but for i = j."""
    total = 0.0
    for s in tracked(range(x.shape[1]), "the joint test"):
        crossed = crossed_squares(B, scale_rows(x[:, s], x[:, : s + 1]))
        total += 2 * (2 * crossed.sum() - crossed[s])
    leverages, fourth = row_squares(B), row_squares(x) ** 2
    cancelled = 2 * leverages**2 @ fourth
    total += 2 * (1 - leverages) ** 2 @ fourth - cancelled
    return float(total) if cancelled < _MOST_CANCELLED * total else None


def _by_pairs_of_rows(B: Array, x: Array) -> float:
    """E_ij = N_ij x_i x_j', so each pair of rows adds 2 (N_ij x_i'x_j)^2."""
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
