"""The accurate route: orthogonal transformations of M itself, for any shape and any rank.

Rank is decided with every column at length one, so that it does not depend on units. The
minimum-norm solution is then found in the true units, by a QR that is stable column by column. The
notation is that of factorization.py. See docs/methods.md, "Numerics".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.operators import Complement, Outer
from hdreg.linalg.prepared_controls import Preparation, PreparedControls
from hdreg.linalg.tall_matrix import Explicit, TallMatrix
from hdreg.linalg.workspace import require_spectrum_room
from hdreg.memory import require_memory
from hdreg.numerics.arrays import DenseOrSparse, Floats, Mask, Positions
from hdreg.numerics.blas import (
    column_lengths,
    column_squares,
    mul,
    multiply_in_place,
    right_inverse,
    subtract_product,
    thin_qr,
    thin_svd,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import EPS, TINY, rank_tolerance
from hdreg.progress import announced
from hdreg.storage.interface import SQUARES

_TIER_RATIO = 64.0  # the lengths of a tier's columns differ by less than this factor
_CORRECTED_FROM = (1e-13, 1e-9)  # the errors that need a first correction, and a second
_HARMLESS_CONDITION = 3.0  # up to this, a second removal of T would leave as much as the first


@dataclass(frozen=True)
class Tier:
    """Many columns of similar length, replaced by at most n + m *stand-ins* with their Gram matrix.

    The fit depends on the columns only through that matrix, and their coefficients follow from
    those of the stand-ins.
    """

    members: Mask  # (q,) its columns of W, but for those that the free terms span
    slots: slice  # where the stand-ins are among the reduced columns
    dual: Floats  # (n, stand-ins): the members' coefficients are W' dual g, for the stand-ins' g


@dataclass(frozen=True)
class Reduction:
    """A design reduced to a small matrix: its partialled, reduced columns are basis @ core.

    The `width` reduced columns are the `direct` columns of W, followed by the tiers' stand-ins.
    """

    basis: TallMatrix  # (n, rank), orthonormal
    core: Floats  # (rank, width), of full row rank
    coupling: Floats  # (m, width) the same columns' coordinates in the basis U of T
    null: Complement | Outer  # the residual maker N
    rounding_error: float  # as in `Factorization`
    tolerance: float  # as in `Factorization`
    direct: Positions  # in W, of the first reduced columns; -1 for one that the free terms span
    tiers: list[Tier]
    half: Floats | None = None  # (n, rank) with P = half half' without a ridge, if it is at hand


def _tier_masks(controls: PreparedControls) -> list[Mask]:
    """A mask (q,) for each group of over 2 n columns of like length, which is worth compressing.

    Lengths are grouped by powers of _TIER_RATIO below the longest. Mixing only columns of like size
    keeps the small ones accurate.
    """
    if controls.q <= 2 * controls.n:
        return []
    present = controls.moments[:, SQUARES] > 0
    depth = np.log(controls.units.max(where=present, initial=TINY) / controls.units)
    levels = np.where(present, depth // np.log(_TIER_RATIO), -1).astype(int)
    counts = np.bincount(levels[present])
    return [levels == level for level in np.flatnonzero(counts > 2 * controls.n)]


def reduced_width(controls: PreparedControls) -> int:
    """The most columns that stand for W, once each tier has given way to its stand-ins."""
    stand_ins = controls.n + controls.free.m
    return controls.q - sum(int(mask.sum()) - stand_ins for mask in _tier_masks(controls))


def _gather(controls: PreparedControls) -> tuple[Floats, Floats, Floats, Positions, list[Tier]]:
    """The reduced columns that stand for W, with each tier replaced by its stand-ins.

    The five results are:

        whole (n, m + width)   U and then the partialled columns, in one matrix, which a tall design
                               turns into its own basis in place
        coupling (m, width)    their coordinates in U
        units (width,)         their lengths before T was removed
        direct, tiers          where they come from, as in `Reduction`

    A tier's stand-ins are R', for the QR of the transpose of its [Pi W; U'W]. So they have the same
    Gram matrix.
    """
    n, m = controls.n, controls.free.m
    masks = _tier_masks(controls)
    size = n + m
    direct = np.flatnonzero((controls.moments[:, SQUARES] > 0) & ~np.any(masks, axis=0))
    whole = np.empty((n, m + len(direct)), order="F")
    whole[:, :m] = controls.free.basis
    _, coordinates, absorbed = controls.split(direct, out=whole[:, m:])
    partialled = [whole]
    couplings = [coordinates]
    units = [controls.units[direct]]
    tiers = []
    for mask in masks:
        columns = controls.select(np.flatnonzero(mask))
        unit = controls.units[mask].max()
        triangles = [part.triangle(prepare.stacked, size) for part, _, prepare in columns.parts()]
        triangle = triangles[0]
        if len(triangles) > 1:
            triangle = thin_qr(np.vstack(triangles))[1]
        stand_ins = triangle.T
        u, values, vt = thin_svd(stand_ins[:n])
        real = values > unit * rank_tolerance(n, columns.q)
        members = mask.copy()
        members[mask] = ~columns.scan(Preparation.absorbed_task)[1]
        start = sum(map(len, units))
        dual = controls.free.project(mul(u[:, real] / values[real], vt[real]))
        tiers.append(Tier(members, slice(start, start + stand_ins.shape[1]), dual))
        partialled.append(mul(u[:, real] * values[real], vt[real]))
        couplings.append(stand_ins[n:])
        units.append(np.full(stand_ins.shape[1], unit))
    if tiers:
        whole = np.hstack(partialled)
    direct = np.where(absorbed, -1, direct)
    return whole, np.hstack(couplings), np.concatenate(units), direct, tiers


def _cleared_of_free(
    free: FreeColumns, basis: Floats, core: Floats, condition: float
) -> tuple[Floats, Floats]:
    """A tall design's basis and core, once the basis is orthogonal to the free terms again.

    Weak directions magnify the rounding that removing those terms left along them, by up to the
    `condition`. The basis is overwritten.
    """
    if condition <= _HARMLESS_CONDITION:
        return basis, core
    if free.effects and condition > 100:
        basis = free.effects.remove(basis, overwrite=True)
    overlap = mul(free.basis.T, basis)
    subtract_product(basis, free.basis, overlap)
    if np.abs(overlap).max(initial=0.0) > EPS**0.5 or (free.effects and condition > 1e7):
        basis, correction = thin_qr(basis, overwrite=True)
        core = mul(correction, core)
    return basis, core


def reduce_by_qr(controls: PreparedControls) -> Reduction:
    """The `Reduction` of any design, by orthogonal transformations.

    Columns of zeros are left out and tiers give way to their stand-ins, so basis @ core is Pi W
    only if there are neither. A tall design takes a QR of its partialled columns, and a wide one is
    rotated into a basis Q of the complement of the free terms. The singular values of the core,
    with its columns at length one, then give the rank and the condition. Directions beyond the rank
    are rotated out.
    """
    free, n, free_rank = controls.free, controls.n, controls.free.rank
    whole, coupling, units, direct, tiers = _gather(controls)
    partialled = whole[:, free.m :]
    tall = partialled.shape[1] < n - free_rank
    if tall:
        with announced("factorizing", 4.0 * partialled.size * partialled.shape[1]):
            frame, core = thin_qr(partialled, overwrite=True)
    else:
        frame = scipy.linalg.qr(free.span)[0][:, free_rank:] if free_rank else np.eye(n)
        core = mul(frame.T, partialled)
    del partialled
    unit = core / units
    square = unit if tall else thin_qr(unit.T)[1].T
    values = scipy.linalg.svdvals(square, check_finite=False) if square.size else np.zeros(0)
    tolerance = rank_tolerance(n, controls.q)
    rank = int(np.sum(values > tolerance))
    basis = frame
    spare: Floats = np.zeros((n, 0))  # a basis of a wide design's residual space
    if rank < len(core):
        what = f"Finding which of {controls.q:,} columns are collinear"
        require_memory(48.0 * square.size, what, "Use fewer of them.")
        rotation = thin_svd(square)[0]
        core = mul(rotation[:, :rank].T, core)
        if tall:
            basis = multiply_in_place(frame, rotation[:, :rank])
        else:
            basis = mul(frame, rotation[:, :rank])
            spare = mul(frame, rotation[:, rank:])
    condition = max(values[0], 1.0) / values[rank - 1] if rank else 1.0
    if tall:
        basis, core = _cleared_of_free(free, basis, core, condition)
        whole = whole[:, : free.m + rank]
        if not np.may_share_memory(whole, basis):
            whole[:, free.m :] = basis
        basis = whole[:, free.m :]
    null = Complement(whole, free.effects) if tall else Outer(spare)
    return Reduction(
        Explicit(basis), core, coupling, null, float(EPS * condition), tolerance, direct, tiers
    )


class QRFactorization(Factorization):
    """The factorization of a design from its `Reduction`, with P held in factors.

    A ridge enters as extra columns sqrt(ridge) I beside the core, whose coefficients are the
    residuals over sqrt(ridge). Let Y H' be the pseudoinverse of that padded core. Then P = G G' for
    G = basis H, and the reduced columns' coefficients are Y G'y. `_right` is Y, and `_half` is G.
    """

    def __init__(
        self, controls: PreparedControls, reduction: Reduction, ridge: float = 0.0
    ) -> None:
        super().__init__(controls, ridge)
        self._reduction = reduction
        self.rank, self._width = reduction.core.shape
        self.N, self.rounding_error = reduction.null, reduction.rounding_error
        self.tolerance = reduction.tolerance
        padding = np.sqrt(ridge) * np.eye(self.rank, self.rank if ridge else 0)
        half, self._right = right_inverse(np.hstack([reduction.core, padding]))
        if ridge or reduction.half is None:
            self._half = reduction.basis.times(half)
        else:
            self._half = Explicit(reduction.half)
        self.P = Outer(self._half, root=half)

    def _with_ridge(self, ridge: float) -> Factorization:
        return QRFactorization(self.controls, self._reduction, ridge)

    @property
    def _corrections(self) -> int:
        """The number of steps of iterative refinement, 0 to 2, that the tiers' coefficients need.

        The orthogonal map from a tier's stand-ins to its columns is not kept. Going through W'
        instead squares the error, until it is corrected.
        """
        if not self._reduction.tiers:
            return 0
        return sum(self.rounding_error > limit for limit in _CORRECTED_FROM)

    def penalized(self, y: Floats) -> Floats:
        """The penalized coefficients W'P y: those of the reduced columns, Y G'y, expanded to W's.

        Each correction adds the coefficients of what they still miss of the reduced columns' fitted
        values.
        """
        reduced = mul(self._right, self._half.rdot(y))
        coefficients = self._expand(reduced)
        for _ in range(self._corrections):
            fitted = self._reduction.basis.dot(mul(self._reduction.core, reduced[: self._width]))
            missed = fitted - self.controls.dot(coefficients)
            coefficients += self._expand(mul(self._right, self._half.rdot(missed)))
        return coefficients

    def _expand(self, reduced: Floats) -> Floats:
        """The coefficients (q, ...) of W's columns, from those of the reduced columns.

        A direct column keeps its own, a tier's members get W' dual g, and any other column gets 0.
        """
        direct = self._reduction.direct
        coefficients = np.zeros((self.q, *reduced.shape[1:]))
        coefficients[direct[direct >= 0]] = reduced[: len(direct)][direct >= 0]
        for tier in self._reduction.tiers:
            expanded = self.controls.rdot(mul(tier.dual, reduced[tier.slots]))
            coefficients[tier.members] = expanded[tier.members]
        return coefficients

    def penalized_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights P W C (n, k), as G Y' times the `combinations` C in reduced columns."""
        direct = self._reduction.direct
        chosen = combinations[direct[direct >= 0]]
        rows = self._right[: len(direct)][direct >= 0]
        reduced = (chosen.T @ rows).T if sp.issparse(chosen) else mul(rows.T, chosen)
        for tier in self._reduction.tiers:
            reduced = reduced + mul(self._right[tier.slots].T, self._compress(tier, combinations))
        return self._half.dot(reduced)

    def _compress(self, tier: Tier, combinations: DenseOrSparse) -> Floats:
        """The combinations (stand-ins, k) of a tier's stand-ins that equal those of its columns.

        They are dual' Pi W C, for the members' rows of the `combinations` C (q, k). This is the
        transpose of `_expand`, and is refined as often as `penalized` is.
        """
        of_members = sp.diags(1.0 * tier.members) @ combinations
        reduced = mul(tier.dual.T, self.controls.dot(of_members))
        for _ in range(self._corrections):
            for run in block_slices(self.q, of_members.shape[1]):
                wanted = (
                    of_members[:, run].toarray() if sp.issparse(of_members) else of_members[:, run]
                )
                missed = wanted - self.controls.rdot(mul(tier.dual, reduced[:, run]))
                missed[~tier.members] = 0.0
                reduced[:, run] += mul(tier.dual.T, self.controls.dot(missed))
        return reduced

    @cached_property
    def _explained(self) -> Floats:
        """The matrix coupling @ Y (m, rank), which takes G'y to the coordinates of W beta in U."""
        return mul(self._reduction.coupling, self._right[: self._width])

    @cached_property
    def transfer(self) -> Floats:
        """The matrix U'K P (m, n), as coupling Y G': the coordinates in U of the penalized fit."""
        return self._half.dot(self._explained.T).T

    @cached_property
    def imbalance_factor(self) -> Floats:
        """A factor E with E E' = B (K + ridge I) B', for B = U' - transfer.

        It is the coupling, padded for the ridge, times I - Y Y', and then sqrt(ridge) I. That first
        part is what the rows of the padded core do not span of the columns' coordinates on T.
        """
        if len(self._right) == self.rank:  # the imbalance is zero, and rounding must not blur that
            return np.sqrt(self.ridge) * np.eye(self.m)
        imbalance = -mul(self._explained, self._right.T)
        imbalance[:, : self._width] += self._reduction.coupling
        # In a far larger column that difference is all rounding, which a second pass removes.
        imbalance -= mul(mul(imbalance, self._right), self._right.T)
        return np.hstack([imbalance, np.sqrt(self.ridge) * np.eye(self.m)])

    def kernel_form(self, vectors: Floats) -> Floats:
        """The form v'K v for each column v, as |core' basis'v + coupling'U'v|^2."""
        reduction = self._reduction
        across = mul(reduction.core.T, reduction.basis.rdot(vectors))
        along = mul(reduction.coupling.T, mul(self.free.basis.T, vectors))
        return column_squares(across + along)

    def spectrum(self, without: int | None = None) -> tuple[Floats, Floats]:
        """The descending positive eigenvalues of Pi K Pi and their vectors, from the core's SVD.

        Leaving the column `without` out of T adds a row to the core: the columns' coordinates on
        its own direction. The columns are sorted by length, which keeps the small singular values
        accurate.
        """
        require_spectrum_room(self.n, self.rank)
        basis, core = self._reduction.basis, self._reduction.core
        if without is not None:
            direction = self.free.own_direction(without)
            core = np.vstack([core, direction @ self._reduction.coupling])
        sizes = column_lengths(core)
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        graded = len(order) > 0 and sizes[order[0]] > 1e6 * sizes[order[len(core) - 1]]
        _, values, vectors = thin_svd(core.T[order], graded)
        spanned = basis.dot(vectors.T[: self.rank])
        if without is not None:
            spanned += np.outer(mul(self.free.basis, direction), vectors[:, -1])
        return values**2, spanned
