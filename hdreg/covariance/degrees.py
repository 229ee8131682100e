"""Degrees of freedom for many estimates at once, from work that they share.

An estimate's score in group g sums x_i (M^(1/2) noise)_i over the group's rows i, for each `part`
(M, x): N with its weights, and P^2 with its own. `Scores` does the same for one estimate at a
time, which is faster for a few. All of this takes the noise variances as equal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Symmetric
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.progress import tracked

Parts = Sequence[tuple[Symmetric, Array]]  # each array has a column per estimate


def _rows(parts: Parts) -> Iterator[tuple[slice, list[Array]]]:
    n = len(parts[0][1])
    for some in tracked(block_slices(n, n), "degrees of freedom"):
        yield some, [matrix.rows(np.arange(some.start, some.stop)) for matrix, _ in parts]


def by_rows(parts: Parts) -> Array:
    """(tr B)^2 / tr B^2 with rows as groups, where tr B^2 sums (x_i x_j M_ij)^2 over i and j."""
    trace = sum(mul(x.T**2, matrix.diagonal) for matrix, x in parts)
    pairs = [(i, j, parts[i][1] * parts[j][1]) for i in range(len(parts)) for j in range(i + 1)]
    total = np.zeros(parts[0][1].shape[1])
    for some, rows in _rows(parts):
        for i, j, x in pairs:
            orders = 1 if i == j else 2
            total += orders * np.einsum("ik,ik->k", x[some], mul(rows[i] * rows[j], x))
    return trace**2 / total


def by_narrow_basis(basis: Array, diagonal: Array, x: Array) -> Array:
    """The same for M = I - F F' with no leverage near 1, where

    tr B^2 = the sum of x_i^4 (2 M_ii - 1), plus |F' diag(x^2) F|^2.
    """
    squares = x**2
    crossed = crossed_squares(basis, squares)
    return mul(squares.T, diagonal) ** 2 / (mul(squares.T**2, 2 * diagonal - 1) + crossed)


def crossed_squares(basis: Array, weights: Array) -> Array:
    """|F' diag(w) F|^2 for each column w."""
    n, width = basis.shape
    products = np.zeros((width, weights.shape[1] * width))
    step = max(256, 2**18 // max(products.shape[1], 1))  # rows that stay in the cache
    for start in range(0, n, step):
        F = basis[start : start + step].T
        scaled = weights[start : start + step].T[:, None, :] * F
        products += mul(F, scaled.reshape(-1, F.shape[1]).T)
    return (products**2).reshape(width, weights.shape[1], width).sum(axis=(0, 2))


def _cluster_covariances(parts: Parts, codes: Array) -> Iterator[tuple[slice, Array]]:
    """E[h, t, g, s]: the covariance of the scores of t in cluster h and of s in cluster g."""
    n, k = parts[0][1].shape
    count = int(codes.max()) + 1
    slots = (np.repeat(np.arange(n), k), (codes[:, None] * k + np.arange(k)).ravel())
    spread = [sp.csc_matrix((x.ravel(), slots), shape=(n, count * k)) for _, x in parts]
    for some in tracked(block_slices(k * max(n, count * k), count), "the joint test"):
        columns = slice(some.start * k, some.stop * k)
        pairs = zip(parts, spread, strict=True)
        total = sum(X.T @ matrix.dot(X[:, columns].toarray()) for (matrix, _), X in pairs)
        yield some, np.reshape(total, (count, k, -1, k))


def expected_covariance(parts: Parts, codes: Array | None) -> Array:
    """The mean of the estimates' robust covariance, under unit noise."""
    if codes is None:
        return np.sum([mul(scale_rows(matrix.diagonal, x).T, x) for matrix, x in parts], axis=0)
    blocks = _cluster_covariances(parts, codes)
    return np.sum([np.einsum("gtgs->ts", E[some]) for some, E in blocks], axis=0)


def total_variance(parts: Parts, codes: Array | None) -> float:
    """The sum of the variances of that covariance's entries.

    Entry (s, t) adds, for all g and h, E[h,t,g,s] E[h,s,g,t] + E[h,s,g,s] E[h,t,g,t].
    """
    total = 0.0
    if codes is not None:
        for _, E in _cluster_covariances(parts, codes):
            total += np.einsum("htgs,hsgt->", E, E) + np.sum(np.einsum("hsgs->hg", E) ** 2)
        return total
    for some, rows in _rows(parts):
        inner = {
            (u, v): mul(x[some], z.T)
            for (u, (_, x)), (v, (_, z)) in product(enumerate(parts), repeat=2)
        }
        for u, v in inner:
            weights = inner[u, v] * inner[v, u] + inner[u, u] * inner[v, v]
            total += np.einsum("ij,ij,ij->", rows[u], rows[v], weights)
    return total
