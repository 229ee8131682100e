"""The jackknife's matrix A = H - N Theta N, in factors, so that no n x n matrix is formed.

N = I - F F' is the residual maker of the controls, and H = U U' the ridge hat matrix of N Z. Theta
is block diagonal by cluster, and such that A's own blocks vanish (after Chao, Swanson and Woutersen
2023). Then A annihilates the controls, and D'A e never multiplies a cluster's noise by itself. With
Y = Theta F - F (F'Theta F) / 2,

    A + Theta = U U' + F Y' + Y F'.

U, F and Y are all combinations of the same parts X = [Z, F, Theta F]. So that sum has three terms
X L R'X', each given by its two small matrices (L, R). See docs/methods.md, "The jackknife".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.errors import IdentificationError
from hdreg.iv.factors import ControlBasis, combined, compact, cross_product
from hdreg.iv.ridge_hat import RidgeHat
from hdreg.linalg.squares import dense, frobenius, matmul, weighted_sums
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.conjugate import ConjugateGradients
from hdreg.numerics.groups import group_sums, groups_by_size
from hdreg.numerics.rounding import PROJECTED, SOLVED, is_rounding

_MOST_ROUNDS = 2000


@dataclass(frozen=True)
class Summed:
    """A vector a with its products a_g'X_g for each cluster g, as `LeaveOut.pairs` needs them."""

    vector: Floats  # a (n,)
    parts: list[Any]  # for each part of X, a dense or sparse matrix of clusters x its columns


class LeaveOut:
    """The jackknife's matrix A (n, n), whose diagonal block vanishes for each left-out group.

    `left_out` (n,) numbers those groups. Scores are summed by `clusters`, which are the same groups
    unless single rows are left out of them. Without clusters, each row counts as one.
    """

    def __init__(
        self, controls: ControlBasis, hat: RidgeHat, left_out: Integers, clusters: Integers | None
    ) -> None:
        self._cluster_sums = group_sums(clusters)
        self._leaves_out_clusters = clusters is None or left_out is clusters
        self._theta = _solve_for_theta(controls, hat, left_out)
        images = [self._theta @ part for part in controls.parts]
        self._parts = [hat.columns, *controls.parts, *images]

        # F, Y and U below are those matrices' coefficients on the parts X = [Z, F, Theta F].
        identity = sp.identity(controls.width)
        none_of_Z = sp.csr_matrix((hat.columns.shape[1], controls.width))
        none_of_images = sp.csr_matrix((controls.width, hat.mix.shape[1]))
        inner = sp.csr_matrix(cross_product(controls.parts, images))  # F'Theta F
        F = compact(sp.vstack([none_of_Z, identity, 0 * identity]))
        Y = compact(sp.vstack([none_of_Z, -inner / 2, identity]))
        if sp.issparse(hat.mix):
            U = sp.vstack([hat.mix, none_of_images], format="csr")
        else:
            U = np.vstack([hat.mix, dense(none_of_images)])
        self._terms = [(U, U), (F, Y), (Y, F)]

    def dot(self, vectors: Floats) -> Floats:
        """The product A @ vectors (n, k): the three terms X L R'X' vectors, less Theta vectors."""
        along = np.vstack([matmul(part.T, vectors) for part in self._parts])
        mix = sum(matmul(left, matmul(right.T, along)) for left, right in self._terms)
        return combined(self._parts, mix) - self._theta @ vectors

    def by_cluster(self, values: Floats) -> Floats:
        """The sums of the rows of `values` within each cluster; without clusters, the rows."""
        return values if self._cluster_sums is None else self._cluster_sums @ values

    def summed(self, vector: Floats) -> Summed:
        """The vector a (n,) with each cluster's a_g'X_g, computed once for all calls of `pairs`."""
        if self._cluster_sums is None:
            sums = sp.diags(vector)
        else:
            sums = weighted_sums(self._cluster_sums, vector)
        return Summed(vector, [sums @ part for part in self._parts])

    def pairs(self, a: Summed, b: Summed, c: Summed, d: Summed) -> float:
        """The sum over clusters g != h of (a_g' A_gh b_h) (c_g' A_gh d_h).

        Theta is block diagonal, so between clusters A equals A + Theta, the sum of three X L R'X'.
        With X_a for the matrix whose rows are a_g'X_g, the sum over all g and h is then that over
        each two terms (L, R) and (L2, R2) of the Frobenius product

            <L2' X_a'X_c L, R2' X_b'X_d R>,

        which needs no matrix of clusters x clusters. The pairs with g = h are then taken out.
        """
        lefts = cross_product(a.parts, c.parts)
        rights = cross_product(b.parts, d.parts)
        all_pairs = 0.0
        for left, right in self._terms:
            left_image = matmul(lefts, left)
            right_image = matmul(rights, right)
            for other_left, other_right in self._terms:
                all_pairs += frobenius(
                    matmul(other_left.T, left_image), matmul(other_right.T, right_image)
                )
        return all_pairs - float(self._within(a, b) @ self._within(c, d))

    def _within(self, a: Summed, b: Summed) -> Floats:
        """The products a_g'(A + Theta)_gg b_g, one for each cluster g.

        If whole clusters are left out, only Theta_gg remains. Otherwise each term (L, R) adds the
        product of a_g'X_g L and b_g'X_g R, for a batch of clusters at a time.
        """
        if self._leaves_out_clusters:  # then A_gg is 0
            return self.by_cluster(a.vector * (self._theta @ b.vector))
        width = sum(part.shape[1] for part in self._parts)
        totals = np.zeros(a.parts[0].shape[0])
        for batch in block_slices(width, len(totals)):
            for left, right in self._terms:
                first = dense(combined(a.parts, left, batch))
                second = dense(combined(b.parts, right, batch))
                totals[batch] += np.einsum("ij,ij->i", first, second)
        return totals


def left_out_errors(
    controls: ControlBasis, hat: RidgeHat, groups: Integers, df: int, residual: Floats
) -> Floats:
    """The errors u (n,) in predicting each group by a first stage that is fitted to the others.

    `residual` (n,) is what the controls leave of an endogenous column, v, and `df` is tr N. For
    each of the `groups` g,

        u_g = (M_gg)^+ (M v)_g.

    M is the first stage's residual maker: N less the projection on the instruments; or N - H, if
    they would take over half of `df`. See docs/methods.md, "The jackknife".
    """
    if 2 * len(hat.eigenvalues) <= df:
        hat = hat.unshrunk()
    errors = residual - hat.dot(controls, residual)
    width = hat.mix.shape[1] + controls.dense_part.shape[1]
    for rows in groups_by_size(groups, lambda size: width + size):
        U = hat.rows(controls, rows)
        blocks = np.eye(rows.shape[1]) - controls.blocks(rows) - U @ U.swapaxes(1, 2)
        # Apply each block's pseudo-inverse, through its eigenpairs.
        values, vectors = np.linalg.eigh(blocks)
        positive = ~is_rounding(values, beside=1.0, rule=SOLVED)
        along = np.einsum("gij,gi->gj", vectors, errors[rows])
        along = np.divide(along, values, out=np.zeros(along.shape), where=positive)
        errors[rows] = np.einsum("gij,gj->gi", vectors, along)
    return errors


class _BlockDiagonal:
    """The layout of block-diagonal matrices (n, n) as flat vectors, for conjugate gradients.

    Each of the `batches` (groups, size) holds the rows of some equally large blocks. A flat vector
    has their entries batch by batch, block by block, and row by row.
    """

    def __init__(self, batches: list[Positions], n: int) -> None:
        self._shapes = [(*rows.shape, rows.shape[1]) for rows in batches]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        entry_rows = np.concatenate([np.repeat(rows, rows.shape[1]) for rows in batches])
        entry_columns = np.concatenate([np.tile(rows, rows.shape[1]).ravel() for rows in batches])
        # Numbering the entries shows the order in which the sparse format stores them.
        numbers = np.arange(1.0, len(entry_columns) + 1)
        self._pattern = sp.csr_matrix((numbers, (entry_rows, entry_columns)), shape=(n, n))
        self._order = self._pattern.data.astype(np.intp) - 1

    def matrix(self, entries: Floats) -> sp.csr_matrix:
        """The sparse matrix (n, n) that a flat vector of entries stands for."""
        pattern = self._pattern
        return sp.csr_matrix((entries[self._order], pattern.indices, pattern.indptr), pattern.shape)

    def blocks(self, entries: Floats) -> list[Floats]:
        """The blocks in a flat vector of entries: an array (groups, size, size) for each batch."""
        batches = np.split(entries, self._ends[:-1])
        return [flat.reshape(shape) for flat, shape in zip(batches, self._shapes, strict=True)]


def _solve_for_theta(controls: ControlBasis, hat: RidgeHat, groups: Integers) -> sp.csr_matrix:
    """The block-diagonal Theta (n, n) with (N Theta N)_gg = H_gg for each of the `groups` g.

    That is a linear system in Theta's entries. It is positive semidefinite, as the Frobenius
    product of Theta with N Theta N is |N Theta N|^2, so conjugate gradients solve it. Raises
    `IdentificationError` if they find no solution. See docs/methods.md, "The jackknife".
    """
    width = hat.mix.shape[1] + controls.dense_part.shape[1]
    batches = list(groups_by_size(groups, lambda size: width + size))
    layout = _BlockDiagonal(batches, controls.n)
    leverages = [controls.blocks(rows) for rows in batches]

    def hat_blocks(rows: Positions) -> Floats:
        """The flat entries of H's diagonal blocks, for one batch of groups."""
        U = hat.rows(controls, rows)
        return (U @ U.swapaxes(1, 2)).ravel()

    def sandwiched_blocks(entries: Floats) -> Floats:
        """The flat entries of the diagonal blocks of N Theta N, from the flat entries of Theta.

        N Theta N = Theta - F F'Theta - Theta F F' + F (F'Theta F) F'.
        """
        middle = controls.inner(layout.matrix(entries))
        flat_blocks = []
        for rows, leverage, theta in zip(batches, leverages, layout.blocks(entries), strict=True):
            block = theta - leverage @ theta - theta @ leverage + controls.blocks(rows, middle)
            # That holds for a symmetric Theta, and iterating would magnify any rounding beyond it.
            flat_blocks.append((block + block.swapaxes(1, 2)).ravel() / 2)
        return np.concatenate(flat_blocks)

    wanted = np.concatenate([hat_blocks(rows) for rows in batches])
    iteration = ConjugateGradients(
        lambda entries: sandwiched_blocks(entries[:, 0])[:, None],
        np.ones(len(wanted)),
        _MOST_ROUNDS,
    )
    theta = iteration.solve(wanted, PROJECTED * column_lengths(wanted), "leaving out")
    if theta is None:
        raise IdentificationError(
            "The controls leave too little of the rows for the jackknife to leave them out. Use "
            "fewer controls, or method='selection'."
        )
    return layout.matrix(theta)
