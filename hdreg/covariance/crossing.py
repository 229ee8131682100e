"""CR2 and CR3 for a cluster that crosses many levels of the largest factor, as a year does units.

The cluster's block of the residuals' covariance is D - L L'. L is narrow: the columns and the other
effects. D is I less, for each level, its share in the cluster times the projection on its rows. So
D has a closed-form inverse, Woodbury's identity inverts the block, and its inverse square root is a
short sum of such inverses. The time is linear in the rows. See docs/methods.md, "Absorbed effects".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy import special

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL, BeyondNested, Outer, null_squares
from hdreg.numerics.arrays import Array, Floats, Positions
from hdreg.numerics.blas import eigen, less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.rounding import EPS, INPUT, SPANNED
from hdreg.progress import tracked


@dataclass(frozen=True)
class _Cells:
    """The part D = I - U diag(shares) U' of a cluster's block that is due to the largest factor.

    A cell is the rows that the cluster shares with one level. The cluster has s rows and c cells.
    """

    U: sp.csr_matrix  # (s, c): a unit vector on each cell's rows, so the columns are orthonormal
    shares: Array  # (c,): the share of each level's total weight that lies in the cluster

    @classmethod
    def of(cls, crossing: sp.csr_matrix) -> _Cells:
        """The cells of a cluster, from its rows F_g of the crossing levels' normalized indicators.

        Scaling the nonzero columns of F_g to length one gives U, so that D = I - F_g F_g'.
        """
        levels, codes = np.unique(crossing.indices, return_inverse=True)
        shares = np.bincount(codes, crossing.data**2, len(levels))
        entries = (crossing.data / np.sqrt(shares[codes]), codes, crossing.indptr)
        return cls(sp.csr_matrix(entries, shape=(crossing.shape[0], len(levels))), shares)

    @cached_property
    def _transposed(self) -> sp.csc_matrix:
        return self.U.T

    def power(self, vectors: Floats, power: float, shift: float = 0.0) -> Floats:
        """The product (D + shift I)^power @ vectors, for vectors (s, k).

        D + shift I has the eigenvalues 1 + shift - shares along U, and 1 + shift beyond it.
        """
        beyond = (1 + shift) ** power
        change = (1 + shift - self.shares) ** power - beyond
        return beyond * vectors + self.U @ scale_rows(change, self._transposed @ vectors)


class CrossingBlock:
    """The adjustment S_g of one cluster whose block is B = D - L L'.

    `rows` (s,) are its positions, `cells` is D and `narrow` is L. The orthonormal columns of `null`
    span the directions that have no residual, and `least` is a lower bound on B's other
    eigenvalues. S_g is B^-1 for the `jackknife` and otherwise B^(-1/2), and 0 on `null`. Either is
    a sum of w (B + t I)^-1 over some shifts t with multipliers w.
    """

    def __init__(
        self,
        rows: Positions,
        cells: _Cells,
        narrow: Floats,
        null: Floats,
        least: float,
        jackknife: bool,
    ) -> None:
        self.rows, self.null, self._cells = rows, null, cells
        # Adding the null directions makes the block invertible, and changes no other direction.
        self._update = np.hstack([narrow, null])
        signs = np.append(-np.ones(narrow.shape[1]), np.ones(null.shape[1]))
        self._shifts: Floats = np.zeros(1)
        self._multipliers: Floats = np.ones(1)
        if not jackknife:
            self._shifts, self._multipliers = inverse_root_nodes(least)
        self._inverses = [self._small_inverse(signs, shift) for shift in self._shifts]

    def _small_inverse(self, signs: Floats, shift: float) -> Floats:
        """The inner matrix (diag(signs) + V'(D + shift I)^-1 V)^-1 of Woodbury's identity.

        V is [L, null], and the block that is inverted is D + V diag(signs) V' + shift I.
        """
        crossed = mul(self._update.T, self._cells.power(self._update, -1.0, shift))
        return scipy.linalg.inv(np.diag(signs) + crossed, check_finite=False)

    @classmethod
    def of(
        cls, design: Factorization, N: BeyondNested, rows: Positions, jackknife: bool
    ) -> CrossingBlock | None:
        """The adjustment of the cluster with these `rows`, or None if this route is not accurate.

        That is so if D's least eigenvalue, or the bound on the block's least positive one, is under
        1e-4. A direction may then have next to no residual, which needs a whole block's care.

        Write the block as D^(1/2) (I - H) D^(1/2), for H = D^(-1/2) L L' D^(-1/2). The eigenvalues
        of H come from a small matrix. Those that equal 1 give the null directions, and the largest
        of the others bounds the block's least positive eigenvalue.
        """
        cells = _Cells.of(N.crossing[rows])
        least_of_D = 1 - cells.shares.max(initial=0.0)
        if least_of_D < NEARLY_NULL:
            return None
        columns, middle = _narrow_part(design, N, rows, jackknife)
        frame, triangle = thin_qr(cells.power(columns, -0.5))
        # The leverages of the narrow part, beyond the largest factor.
        leverages, rotation = eigen(mul(mul(triangle, middle), triangle.T))
        fitted = 1 - leverages < SPANNED
        least = least_of_D * (1 - leverages[~fitted].max(initial=0.0))
        if least < NEARLY_NULL:
            return None
        used = leverages > EPS * len(leverages) * leverages[-1]
        narrow = cells.power(mul(frame, rotation[:, used] * np.sqrt(leverages[used])), 0.5)
        null = thin_qr(cells.power(mul(frame, rotation[:, fitted]), -0.5))[0]
        return cls(rows, cells, narrow, null, least, jackknife)

    def adjusted(self, vectors: Floats) -> Floats:
        """The product S_g @ vectors (s, k), for vectors on the cluster's rows.

        By Woodbury's identity, each term (B + t I)^-1 v of the sum is E (v - V C V'E v), where
        E = (D + t I)^-1, V = [L, null] and C is the `_small_inverse` for that shift.
        """
        vectors = less_projection(vectors, self.null)
        total = np.zeros(vectors.shape)
        for shift, multiplier, inverse in zip(
            self._shifts, self._multipliers, self._inverses, strict=True
        ):
            along = mul(self._update.T, self._cells.power(vectors, -1.0, shift))
            corrected = vectors - mul(self._update, mul(inverse, along))
            total += multiplier * self._cells.power(corrected, -1.0, shift)
        return total


def _narrow_part(
    design: Factorization, N: BeyondNested, rows: Positions, jackknife: bool
) -> tuple[Floats, Floats]:
    """The factors X (s, p) and M (p, p) of L L' = X M X', for the cluster with these `rows`.

    X holds its rows of the design's basis and of the effects beside the largest factor. A ridge
    adds ridge P to the block for the jackknife, and (ridge P)^2 for CR2. As the block is D - L L',
    those columns get a negative sign in M.
    """
    columns = [N.basis.rows(rows)]
    middles = [np.eye(N.basis.shape[1])]
    for part in N.other_effects:
        values, touched = part.left.local(rows[None])
        columns.append(values[0])
        middle = np.eye(values.shape[2]) if part.middle is None else part.middle
        if touched is not None:
            middle = middle[np.ix_(touched[0], touched[0])]
        middles.append(middle)
    if design.ridge:
        P = design.P if jackknife else design.P.squared
        ridge_power = 0.5 if jackknife else 1.0
        assert isinstance(P, Outer)
        columns.append(P.factor.rows(rows) * design.ridge**ridge_power)
        middles.append(-np.eye(P.factor.shape[1]))
    return np.hstack(columns), scipy.linalg.block_diag(*middles)


def inverse_root_nodes(least: float) -> tuple[Floats, Floats]:
    """Shifts t and multipliers w such that the sum of w / (x + t) is x^(-1/2), for x in [least, 1].

    x^(-1/2) is 2 / pi times the integral of 1 / (x + s^2) over s > 0. Substitute s = sqrt(least)
    sn(u) / cn(u), in Jacobi's elliptic functions, and take the midpoint rule in u; then t = s^2.
    The error falls as exp(-2 pi^2 nodes / (3 - log least)), which sets the number of nodes. It aims
    at 1e-13.
    """
    count = int(np.ceil(-np.log(INPUT) * (3 - np.log(least)) / (2 * np.pi**2)))
    step = special.ellipk(1 - least) / count
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, 1 - least)
    shifts = least * (sn / cn) ** 2
    multipliers = 2 / np.pi * np.sqrt(least) * step * dn / cn**2
    return shifts, multipliers


def crossing_blocks(
    design: Factorization, N: BeyondNested, clusters: list[Positions], jackknife: bool
) -> list[CrossingBlock]:
    """The adjustments of those `clusters`, each given by its rows, that this route can serve.

    It leaves out a cluster that `CrossingBlock.of` declines, and one with a null direction that
    the free terms alone do not fit, since that needs P. Those are left for whole blocks.
    """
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
    squared_lengths = null_squares(maker, directions, np.zeros(directions.shape[1]), maker.zero)
    ends = np.cumsum([block.null.shape[1] for block in blocks])
    pairs = zip(blocks, np.split(squared_lengths, ends[:-1]), strict=True)
    return [block for block, of_block in pairs if (of_block <= maker.zero**2).all()]
