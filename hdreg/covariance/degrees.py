"""Degrees of freedom for many estimates at once, from work that they share.

Each of k estimates has a score in each group: the sum of x_i u_i over the group's rows i and over
the `parts`. A part is a pair (M, x). Under unit noise, u = N y has the covariance M = N, and
u = P y has M = P^2; the two are uncorrelated. x (n, k) holds the adjusted row weights on that u.

E_gh (k, k) is the covariance of the scores in group g with those in group h. `codes` (n,) numbers
the clusters, and None means rows. `Scores` does the same for one estimate at a time, which is
faster for a few. All of this takes the noise variances as equal.
See docs/methods.md, "Robust errors".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Symmetric
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import mul, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.progress import tracked

Parts = Sequence[tuple[Symmetric, Floats]]  # each array has a column per estimate


def _row_blocks(parts: Parts) -> Iterator[tuple[slice, list[Floats]]]:
    """Each block of rows as a slice, with those rows of every part's M, to spare forming M."""
    n = len(parts[0][1])
    for block in tracked(block_slices(n, n), "degrees of freedom"):
        yield block, [matrix.rows(np.arange(block.start, block.stop)) for matrix, _ in parts]


def by_rows(parts: Parts) -> Floats:
    """Bell and McCaffrey's degrees of freedom (k,) of each estimate, with rows as groups.

    They are (tr C)^2 / tr C^2 for the covariance C of the rows' scores, where C_ij is the sum of
    x_i x_j M_ij over the parts. Squaring that sum gives a term for each pair of parts.
    """
    trace = sum(mul(x.T**2, matrix.diagonal) for matrix, x in parts)
    pairs = [(i, j, parts[i][1] * parts[j][1]) for i in range(len(parts)) for j in range(i + 1)]
    total = np.zeros(parts[0][1].shape[1])
    for block, rows in _row_blocks(parts):
        for i, j, x in pairs:
            orders = 1 if i == j else 2
            total += orders * np.einsum("ik,ik->k", x[block], mul(rows[i] * rows[j], x))
    return trace**2 / total


def by_narrow_basis(basis: Floats, diagonal: Floats, x: Floats) -> Floats:
    """Bell and McCaffrey's degrees of freedom (k,) by rows, for the single part M = I - F F'.

    `basis` is F (n, p), `diagonal` is that of M, and x is (n, k). The result is (tr C)^2 / tr C^2
    for the scores' covariance C = diag(x) M diag(x), where

        tr C   = the sum of x_i^2 M_ii
        tr C^2 = the sum of x_i^4 (2 M_ii - 1), plus |F' diag(x^2) F|^2.

    The two terms would cancel at a leverage near 1, so there must be none.
    """
    squares = x**2
    crossed = crossed_squares(basis, squares)
    trace = mul(squares.T, diagonal)
    trace_of_square = mul(squares.T**2, 2 * diagonal - 1) + crossed
    return trace**2 / trace_of_square


def crossed_squares(basis: Floats, diagonals: Floats) -> Floats:
    """The squared Frobenius norms |F' diag(d) F|^2 (k,), for each column d of `diagonals` (n, k).

    `basis` is F (n, p). All k matrices are summed side by side, in one pass over the rows.
    """
    n, width = basis.shape
    products = np.zeros((width, diagonals.shape[1] * width))
    step = max(256, 2**18 // max(products.shape[1], 1))  # rows that stay in the cache
    for start in range(0, n, step):
        F = basis[start : start + step].T
        scaled = diagonals[start : start + step].T[:, None, :] * F
        products += mul(F, scaled.reshape(-1, F.shape[1]).T)
    return (products**2).reshape(width, diagonals.shape[1], width).sum(axis=(0, 2))


def _cluster_covariances(parts: Parts, codes: Integers) -> Iterator[tuple[slice, Floats]]:
    """The covariances of the clusters' scores, for one block of clusters g at a time.

    Yields the block's slice and E (G, k, clusters in the block, k), where E[h, t, g, s] is the
    covariance of estimate t's score in cluster h with estimate s's score in cluster g.
    """
    n, k = parts[0][1].shape
    count = int(codes.max()) + 1
    # Each part's x, with a column for each cluster and estimate that is zero off the cluster.
    slot_rows = np.repeat(np.arange(n), k)
    slot_columns = (codes[:, None] * k + np.arange(k)).ravel()
    slots = (slot_rows, slot_columns)
    spread = [sp.csc_matrix((x.ravel(), slots), shape=(n, count * k)) for _, x in parts]
    for block in tracked(block_slices(k * max(n, count * k), count), "the joint test"):
        columns = slice(block.start * k, block.stop * k)
        pairs = zip(parts, spread, strict=True)
        total = sum(X.T @ matrix.dot(X[:, columns].toarray()) for (matrix, _), X in pairs)
        yield block, np.reshape(total, (count, k, -1, k))


def expected_covariance(parts: Parts, codes: Integers | None) -> Floats:
    """The mean (k, k) of the estimates' robust covariance under unit noise: the sum of the E_gg."""
    if codes is None:
        return np.sum([mul(scale_rows(matrix.diagonal, x).T, x) for matrix, x in parts], axis=0)
    blocks = _cluster_covariances(parts, codes)
    return np.sum([np.einsum("gtgs->ts", E[block]) for block, E in blocks], axis=0)


def total_variance(parts: Parts, codes: Integers | None) -> float:
    """The sum of the variances of the k x k entries of the robust covariance, under unit noise.

    For normal noise that is the sum of tr E_gh^2 + (tr E_gh)^2 over all groups g and h. With rows
    as groups, E_ij is the sum of M_ij x_i x_j' over the parts, so each pair of parts adds a term.
    """
    total = 0.0
    if codes is not None:
        for _, E in _cluster_covariances(parts, codes):
            total += np.einsum("htgs,hsgt->", E, E) + np.sum(np.einsum("hsgs->hg", E) ** 2)
        return total
    for block, rows in _row_blocks(parts):
        inner = {
            (u, v): mul(x[block], z.T)
            for (u, (_, x)), (v, (_, z)) in product(enumerate(parts), repeat=2)
        }
        for u, v in inner:
            multipliers = inner[u, v] * inner[v, u] + inner[u, u] * inner[v, v]
            total += np.einsum("ij,ij,ij->", rows[u], rows[v], multipliers)
    return total
