"""CR2 and CR3 for a cluster that crosses many levels of the largest factor, as a year does units.

The cluster's block of the residuals' covariance is D - L L'. L is narrow: the columns and the other
effects. D is I less, for each level, its share in the cluster times the projection on its rows. So
D has a closed-form inverse, Woodbury's identity inverts the block, and its inverse square root is a
short sum of such inverses. The time is linear in the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy import special

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL, BeyondNested, Outer, null_lengths
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import eigen, less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.rounding import EPS, INPUT, SPANNED
from hdreg.progress import tracked


@dataclass(frozen=True)
class _Cells:
    """D = I - U diag(shares) U', where U has a unit vector for each level's rows in the cluster."""

    U: sp.csr_matrix
    shares: Array

    @classmethod
    def of(cls, crossing: sp.csr_matrix) -> _Cells:
        """From the cluster's rows of the normalized indicators."""
        levels, codes = np.unique(crossing.indices, return_inverse=True)
        shares = np.bincount(codes, crossing.data**2, len(levels))
        entries = (crossing.data / np.sqrt(shares[codes]), codes, crossing.indptr)
        return cls(sp.csr_matrix(entries, shape=(crossing.shape[0], len(levels))), shares)

    @cached_property
    def _transposed(self) -> sp.csc_matrix:
        return self.U.T

    def power(self, vectors: Array, power: float, shift: float = 0.0) -> Array:
        """(D + shift I)^power @ vectors"""
        beyond = (1 + shift) ** power
        change = (1 + shift - self.shares) ** power - beyond
        return beyond * vectors + self.U @ scale_rows(change, self._transposed @ vectors)


class CrossingBlock:
    """The adjustment of one cluster. `null` spans the directions that have no residual."""

    def __init__(
        self, rows: Array, cells: _Cells, narrow: Array, null: Array, least: float, jackknife: bool
    ) -> None:
        self.rows, self.null, self._cells = rows, null, cells
        # Adding the null directions makes the block invertible, and changes no other direction.
        self._update = np.hstack([narrow, null])
        signs = np.append(-np.ones(narrow.shape[1]), np.ones(null.shape[1]))
        self._shifts: Array = np.zeros(1)
        self._weights: Array = np.ones(1)
        if not jackknife:
            self._shifts, self._weights = inverse_root_nodes(least)
        self._inverses = [self._small_inverse(signs, shift) for shift in self._shifts]

    def _small_inverse(self, signs: Array, shift: float) -> Array:
        crossed = mul(self._update.T, self._cells.power(self._update, -1.0, shift))
        return scipy.linalg.inv(np.diag(signs) + crossed, check_finite=False)

    @classmethod
    def of(
        cls, design: Factorization, N: BeyondNested, rows: Array, jackknife: bool
    ) -> CrossingBlock | None:
        """None if a direction has next to no residual, which needs the care of a whole block."""
        cells = _Cells.of(N.crossing[rows])
        floor = 1 - cells.shares.max(initial=0.0)
        if floor < NEARLY_NULL:
            return None
        columns, middle = _narrow_part(design, N, rows, jackknife)
        frame, triangle = thin_qr(cells.power(columns, -0.5))
        # The leverages of the narrow part, beyond the largest factor.
        leverages, rotation = eigen(mul(mul(triangle, middle), triangle.T))
        fitted = 1 - leverages < SPANNED
        least = floor * (1 - leverages[~fitted].max(initial=0.0))
        if least < NEARLY_NULL:
            return None
        used = leverages > EPS * len(leverages) * leverages[-1]
        narrow = cells.power(mul(frame, rotation[:, used] * np.sqrt(leverages[used])), 0.5)
        null = thin_qr(cells.power(mul(frame, rotation[:, fitted]), -0.5))[0]
        return cls(rows, cells, narrow, null, least, jackknife)

    def adjusted(self, vectors: Array) -> Array:
        """The block's inverse, or its inverse square root, times the cluster's part of vectors."""
        vectors = less_projection(vectors, self.null)
        total = np.zeros(vectors.shape)
        for shift, weight, inverse in zip(self._shifts, self._weights, self._inverses, strict=True):
            along = mul(self._update.T, self._cells.power(vectors, -1.0, shift))
            left = vectors - mul(self._update, mul(inverse, along))
            total += weight * self._cells.power(left, -1.0, shift)
        return total


def _narrow_part(
    design: Factorization, N: BeyondNested, rows: Array, jackknife: bool
) -> tuple[Array, Array]:
    """(X, M) with L L' = X M X'. A ridge adds ridge P to a block, or for CR2 its square."""
    columns = [N.basis.rows(rows)]
    middles = [np.eye(N.basis.shape[1])]
    for part in N.other_effects:
        values, touched = part.left.local(rows[None])
        columns.append(values[0])
        middle = np.eye(values.shape[2]) if part.middle is None else part.middle
        middles.append(middle if touched is None else middle[np.ix_(touched[0], touched[0])])
    if design.ridge:
        P = design.P if jackknife else design.P.squared
        assert isinstance(P, Outer)
        columns.append(P.factor.rows(rows) * design.ridge ** (0.5 if jackknife else 1.0))
        middles.append(-np.eye(P.factor.shape[1]))
    return np.hstack(columns), scipy.linalg.block_diag(*middles)


def inverse_root_nodes(least: float) -> tuple[Array, Array]:
    """Shifts t and weights w, where the sum of w / (x + t) is x^(-1/2) for x from `least` to 1.

    That is the midpoint rule for (2 / pi) times the integral of 1 / (x + s^2), at s = sqrt(least)
    sc(u). The error falls as exp(-2 pi^2 nodes / (3 - log least)).
    """
    count = int(np.ceil(-np.log(INPUT) * (3 - np.log(least)) / (2 * np.pi**2)))
    step = special.ellipk(1 - least) / count
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - least)
    return least * (sn / cn) ** 2, 2 / np.pi * np.sqrt(least) * step * dn / cn**2


def crossing_blocks(
    design: Factorization, N: BeyondNested, clusters: list[Array], jackknife: bool
) -> list[CrossingBlock]:
    """For those of the clusters, each given by its rows, that this route can serve."""
    tried = (CrossingBlock.of(design, N, rows, jackknife) for rows in clusters)
    blocks = [block for block in tracked(tried, "adjusting the residuals", len(clusters)) if block]
    if not blocks:
        return []
    # A null direction must be one that the free terms fit, such as the cluster's own effect.
    rows = np.concatenate([block.rows for block in blocks])
    stacked = sp.block_diag([sp.coo_matrix(block.null) for block in blocks], format="coo")
    entries = (stacked.data, (rows[stacked.row], stacked.col))
    directions = sp.csc_matrix(entries, shape=(design.n, stacked.shape[1]))
    maker = design.beyond_free
    lengths = null_lengths(maker, directions, np.zeros(directions.shape[1]), maker.zero)
    ends = np.cumsum([block.null.shape[1] for block in blocks])
    pairs = zip(blocks, np.split(lengths, ends[:-1]), strict=True)
    return [block for block, own in pairs if (own <= maker.zero**2).all()]
