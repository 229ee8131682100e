"""The jackknife's matrix A = H - N Theta N, in factors, so that no n x n matrix is formed.

N = I - F F' is the residual maker of the controls, and H = U U' the ridge hat matrix of N Z. Theta
is block diagonal by cluster, and such that A's own blocks vanish (after Chao, Swanson and Woutersen
2023). Then A annihilates the controls, and D'A e never multiplies a cluster's noise by itself. With
Y = Theta F - F (F'Theta F) / 2,

    A = U U' + F Y' + Y F' - Theta.

F, U and Y are each a few matrices side by side, sparse or dense, times a small matrix: a `mix`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.errors import IdentificationError
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.squares import dense, frobenius, matmul, weighted_sums
from hdreg.memory import require_memory
from hdreg.numerics.blas import Array, eigen, mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums, groups_by_size
from hdreg.progress import tracked

_DENSE_ORDER = 2500  # up to this order, small matrices are kept dense
_MOST_ROUNDS = 2000


def _small(matrix: Any) -> Any:
    return dense(matrix) if max(matrix.shape) <= _DENSE_ORDER else sp.csr_matrix(matrix)


def _cross(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """L'R for matrices given in parts."""
    return _small(sp.bmat([[sp.csr_matrix(matmul(a.T, b)) for b in right] for a in left]))


def _times(parts: Sequence[Any], mix: Any, rows: Array | slice = slice(None)) -> Any:
    ends = np.cumsum([part.shape[1] for part in parts])
    pieces = [
        matmul(p[rows], mix[end - p.shape[1] : end]) for p, end in zip(parts, ends, strict=True)
    ]
    pieces = [piece for piece, part in zip(pieces, parts, strict=True) if part.shape[1]] or pieces
    return sum(pieces if all(map(sp.issparse, pieces)) else map(dense, pieces))


class Controls:
    """F: the largest absorbed factor's normalized indicators, then a dense orthonormal `basis`."""

    def __init__(self, effects: AbsorbedEffects | None, basis: Array) -> None:
        self.n = len(basis)
        self.first = effects.first_basis if effects else sp.csr_matrix((self.n, 1))
        self.rest = np.ascontiguousarray(
            np.hstack([effects.other_basis(), basis]) if effects else basis
        )
        self.parts, self.width = [self.first, self.rest], self.first.shape[1] + self.rest.shape[1]
        self._level = self.first.indices if effects else np.zeros(self.n, dtype=np.intp)
        self._value = self.first.data if effects else np.zeros(self.n)

    def remove(self, vectors: Array) -> Array:
        for part in self.parts:
            vectors = vectors - matmul(part, matmul(part.T, vectors))
        return vectors

    def blocks(self, rows: Array, middle: tuple[Any, Array, Array] | None = None) -> Array:
        """The blocks of F B F', for B's first-first, first-rest and rest-rest parts; or of F F'."""
        level, value, rest = self._level[rows], self._value[rows], self.rest[rows]
        across, down = np.broadcast_arrays(level[:, :, None], level[:, None, :])
        if middle is None:
            firsts, half = across == down, rest / 2
        else:
            firsts = np.asarray(middle[0][across.ravel(), down.ravel()]).reshape(across.shape)
            half = value[:, :, None] * middle[1][level] + rest @ middle[2] / 2
        crossed = half @ rest.swapaxes(1, 2)
        return value[:, :, None] * firsts * value[:, None, :] + crossed + crossed.swapaxes(1, 2)


def ridge_hat(controls: Controls, Z: Any, directions: int) -> tuple[Array, Array]:
    """For tall, sparse and standardized Z: the mix with U = [Z, F] @ mix, and H's eigenvalues."""
    along = sp.vstack([sp.csr_matrix(matmul(part.T, Z)) for part in controls.parts], format="csr")
    what = f"The jackknife with {Z.shape[1]:,} instruments"
    require_memory(64.0 * Z.shape[1] * (Z.shape[1] + controls.width), what, "Use fewer of them.")
    values, vectors = eigen(dense(Z.T @ Z) - dense(along.T @ along))
    real = values > 1e-9 * values[-1]
    values, vectors = values[real], vectors[:, real]
    shares = shrinkage(values, directions)
    top = vectors * np.sqrt(shares / values)
    return np.vstack([top, -(along @ top)]), shares


def shrinkage(values: Array, directions: int) -> Array:
    """H's eigenvalues. The ridge is the mean one of N Z Z'N, so it fades for few instruments."""
    return values / (values + values.sum() / directions)


class LeaveOut:
    """U is [Z, F] @ `mix`. The blocks of the groups `left_out` vanish.

    Scores are summed by `clusters`, which are the same groups unless those are too large.
    """

    def __init__(
        self, controls: Controls, Z: Any, mix: Any, left_out: Array, clusters: Array | None
    ) -> None:
        self.controls, self._groups = controls, group_sums(clusters)
        width = mix.shape[1] + controls.rest.shape[1]
        batches = list(groups_by_size(left_out, lambda size: width + size))
        hats = []
        for rows in batches:
            local = dense(_times([Z, *controls.parts], mix, rows.ravel())).reshape(*rows.shape, -1)
            hats.append(local @ local.swapaxes(1, 2))
        self.theta = _solve(controls, batches, hats)
        self._exact = clusters is None or left_out is clusters
        images = [self.theta @ part for part in controls.parts]
        self._parts = [Z, *controls.parts, *images]
        eye, skipped = sp.identity(controls.width), sp.csr_matrix((Z.shape[1], controls.width))
        half = sp.csr_matrix(_cross(controls.parts, images)) / 2
        F, Y = (_small(sp.vstack([skipped, *x])) for x in ((eye, 0 * eye), (-half, eye)))
        below = sp.csr_matrix((controls.width, mix.shape[1]))
        U = (
            sp.vstack([mix, below], format="csr")
            if sp.issparse(mix)
            else np.vstack([mix, dense(below)])
        )
        self._terms = [(U, U), (F, Y), (Y, F)]

    def dot(self, vectors: Array) -> Array:
        along = np.vstack([matmul(part.T, vectors) for part in self._parts])
        mixed = sum(matmul(left, matmul(right.T, along)) for left, right in self._terms)
        return _times(self._parts, mixed) - self.theta @ vectors

    def summed(self, values: Array) -> Array:
        return values if self._groups is None else self._groups @ values

    def side(self, vector: Array) -> list[Any]:
        """The parts, times a vector and summed by cluster; and then that vector."""
        sums = sp.diags(vector) if self._groups is None else weighted_sums(self._groups, vector)
        return [*(sums @ part for part in self._parts), vector]

    def _own(self, a: list[Any], b: list[Any]) -> Array:
        """Per cluster, a'(A + Theta) b over its own rows."""
        if self._exact:
            return self.summed(a[-1] * (self.theta @ b[-1]))
        runs = block_slices(self._terms[0][0].shape[0], a[0].shape[0])
        return np.concatenate(
            [
                sum(
                    np.einsum(
                        "ij,ij->i",
                        dense(_times(a[:-1], left, run)),
                        dense(_times(b[:-1], right, run)),
                    )
                    for left, right in self._terms
                )
                for run in runs
            ]
        )

    def pairs(self, a: list[Any], b: list[Any], c: list[Any], d: list[Any]) -> float:
        """The sum over clusters g != h of (a_g' A_gh b_h) (c_g' A_gh d_h), for four sides."""
        lefts, rights = _cross(a[:-1], c[:-1]), _cross(b[:-1], d[:-1])
        total = -float(self._own(a, b) @ self._own(c, d))
        for left, right in self._terms:
            images = matmul(lefts, left), matmul(rights, right)
            for other_left, other_right in self._terms:
                total += frobenius(
                    matmul(other_left.T, images[0]), matmul(other_right.T, images[1])
                )
        return total


def _solve(controls: Controls, batches: list[Array], hats: list[Array]) -> Any:
    """Theta, by conjugate gradients: N Theta N is H's projection on the matrices of that form."""
    own, n = [controls.blocks(rows) for rows in batches], controls.n
    ends = np.cumsum([hat.size for hat in hats])
    pairs = [np.broadcast_arrays(rows[:, :, None], rows[:, None, :]) for rows in batches]
    across, down = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
    pattern = sp.csr_matrix((np.arange(1.0, len(down) + 1), (across, down)), shape=(n, n))
    order = pattern.data.astype(np.intp) - 1

    def matrix(entries: Array) -> Any:
        return sp.csr_matrix((entries[order], pattern.indices, pattern.indptr), shape=(n, n))

    def blocks(entries: Array) -> Array:
        theta, (first, rest), found = matrix(entries), controls.parts, []
        image = theta @ rest
        middle = _small(first.T @ (theta @ first)), first.T @ image, mul(rest.T, image)
        for rows, leverage, flat in zip(batches, own, np.split(entries, ends[:-1]), strict=True):
            block = flat.reshape(leverage.shape)
            found.append(
                (
                    block - leverage @ block - block @ leverage + controls.blocks(rows, middle)
                ).ravel()
            )
        return np.concatenate(found)

    residual = np.concatenate([hat.ravel() for hat in hats])
    solution, direction, size = np.zeros(len(residual)), residual.copy(), residual @ residual
    enough = 1e-20 * size
    for _ in tracked(range(_MOST_ROUNDS), "leaving out"):
        if size <= enough:
            return matrix(solution)
        image = blocks(direction)
        step = size / (direction @ image)
        solution += step * direction
        residual -= step * image
        direction *= (residual @ residual) / size
        direction += residual
        size = residual @ residual
    raise IdentificationError(
        "The controls leave too little of the rows for the jackknife to leave them out. Use fewer "
        "controls, or method='selection'."
    )
