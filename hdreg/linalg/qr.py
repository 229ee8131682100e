"""The accurate route: orthogonal transformations of M itself, for any shape and any rank.

Rank is decided with every column at length one, so that it does not depend on units. The
minimum-norm solution is then found in the true units, by a QR that is stable column by column.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement, Outer
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.tall_matrix import Explicit, TallMatrix
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import (
    column_lengths,
    column_squares,
    mul,
    right_inverse,
    subtract_product,
    thin_qr,
    thin_svd,
)
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import EPS, TINY, rank_tolerance
from hdreg.progress import announced
from hdreg.storage.interface import SQUARES

_TIER_RATIO = 64.0
_CORRECTED_FROM = (1e-13, 1e-9)  # the errors that need a first correction, and a second


@dataclass(frozen=True)
class Tier:
    """Many columns of similar length, replaced by n + m columns with the same Gram matrix."""

    members: Array  # a mask over W's columns
    slots: slice  # where the stand-ins are
    dual: Array  # the members' coefficients are W' dual g, for the stand-ins' coefficients g


@dataclass(frozen=True)
class Reduction:
    """Pi W as basis @ core, over the `direct` columns of W followed by the tiers' stand-ins."""

    basis: TallMatrix
    core: Array  # of full row rank
    coupling: Array  # the same columns' coordinates on T
    null: Complement | Outer
    rounding_error: float
    tolerance: float
    direct: Array  # positions in W; -1 for a column that T absorbs
    tiers: list[Tier]
    half: Array | None = None  # a factor of P, if one is at hand


def _tier_masks(controls: PreparedControls) -> list[Array]:
    """Groups worth compressing. Mixing only columns of like size keeps the small ones accurate."""
    if controls.q <= 2 * controls.n:
        return []
    present = controls.moments[:, SQUARES] > 0
    depth = np.log(controls.units.max(where=present, initial=TINY) / controls.units)
    levels = np.where(present, depth // np.log(_TIER_RATIO), -1).astype(int)
    counts = np.bincount(levels[present])
    return [levels == level for level in np.flatnonzero(counts > 2 * controls.n)]


def _gather(controls: PreparedControls) -> tuple[Array, Array, Array, Array, list[Tier]]:
    """At most a few n columns that stand for W: residuals, coordinates, units, and their origin.

    The residuals follow the basis of T in one matrix, which a tall design turns into its own basis.
    """
    n, m, prepare = controls.n, controls.free.m, controls.prepare
    masks = _tier_masks(controls)
    size = n + m
    direct = np.flatnonzero((controls.moments[:, SQUARES] > 0) & ~np.any(masks, axis=0))
    whole = np.empty((n, m + len(direct)), order="F")
    whole[:, :m] = controls.free.basis
    block = controls.columns.select(direct).dense(into=whole[:, m:])
    _, coordinates, absorbed = prepare.split(block, controls.moments[direct], out=block)
    lefts, couplings, units, tiers = [whole], [coordinates], [controls.units[direct]], []
    for mask in masks:
        columns = controls.columns.select(np.flatnonzero(mask))
        unit = controls.units[mask].max()
        triangles = [part.triangle(prepare.stacked, size) for part in columns.parts]
        stand_ins = (thin_qr(np.vstack(triangles))[1] if triangles[1:] else triangles[0]).T
        u, values, vt = thin_svd(stand_ins[:n])
        real = values > unit * rank_tolerance(n, columns.q)
        members = mask.copy()
        members[mask] = ~columns.scan(prepare.absorbed_task)[1]
        start = sum(map(len, units))
        dual = controls.free.project(mul(u[:, real] / values[real], vt[real]))
        tiers.append(Tier(members, slice(start, start + stand_ins.shape[1]), dual))
        lefts.append(mul(u[:, real] * values[real], vt[real]))
        couplings.append(stand_ins[n:])
        units.append(np.full(stand_ins.shape[1], unit))
    whole = np.hstack(lefts) if tiers else whole
    return whole, np.hstack(couplings), np.concatenate(units), np.where(absorbed, -1, direct), tiers


def reduce_by_qr(controls: PreparedControls) -> Reduction:
    free, n, m = controls.free, controls.n, controls.free.rank
    whole, coupling, units, direct, tiers = _gather(controls)
    left = whole[:, free.m :]
    tall = left.shape[1] < n - m
    if tall:
        with announced("factorizing", 4.0 * left.size * left.shape[1]):
            frame, core = thin_qr(left, overwrite=True)
    else:
        frame = scipy.linalg.qr(free.span)[0][:, m:] if m else np.eye(n)
        core = mul(frame.T, left)
    del left
    unit = core / units
    square = unit if tall else thin_qr(unit.T)[1].T
    values = scipy.linalg.svdvals(square, check_finite=False) if square.size else np.zeros(0)
    tolerance = rank_tolerance(n, controls.q)
    rank = int(np.sum(values > tolerance))
    basis = frame
    spare = np.zeros((n, 0))
    if rank < len(core):
        rotation = thin_svd(square)[0]
        basis = mul(frame, rotation[:, :rank])
        core = mul(rotation[:, :rank].T, core)
        spare = spare if tall else mul(frame, rotation[:, rank:])
    condition = max(values[0], 1.0) / values[rank - 1] if rank else 1.0
    if tall:
        # Weak directions magnify the rounding that removing T left along T.
        if free.effects and condition > 100:
            basis = free.effects.remove(basis)
        overlap = mul(free.basis.T, basis)
        subtract_product(basis, free.basis, overlap)
        if np.abs(overlap).max(initial=0.0) > EPS**0.5 or (free.effects and condition > 1e7):
            basis, correction = thin_qr(basis)
            core = mul(correction, core)
        whole = whole[:, : free.m + rank]
        if not np.may_share_memory(whole, basis):
            whole[:, free.m :] = basis
        basis = whole[:, free.m :]
    null = Complement(whole, free.effects) if tall else Outer(spare)
    return Reduction(
        Explicit(basis), core, coupling, null, float(EPS * condition), tolerance, direct, tiers
    )


class QRFactorization(Factorization):
    """A ridge enters as extra columns sqrt(ridge) I, whose coefficients are the residuals."""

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
        known = reduction.half if not ridge else None
        self._half = reduction.basis.times(half) if known is None else Explicit(known)
        self.P = Outer(self._half, root=half)

    def _with_ridge(self, ridge: float) -> Factorization:
        return QRFactorization(self.controls, self._reduction, ridge)

    @property
    def _corrections(self) -> int:
        """A tier's Q is not kept. Going through W' instead squares the error, until corrected."""
        if not self._reduction.tiers:
            return 0
        return sum(self.rounding_error > limit for limit in _CORRECTED_FROM)

    def penalized(self, y: Array) -> Array:
        reduced = mul(self._right, self._half.rdot(y))
        coefficients = self._expand(reduced)
        for _ in range(self._corrections):
            fitted = self._reduction.basis.dot(mul(self._reduction.core, reduced[: self._width]))
            missed = fitted - self.controls.dot(coefficients)
            coefficients += self._expand(mul(self._right, self._half.rdot(missed)))
        return coefficients

    def _expand(self, reduced: Array) -> Array:
        direct = self._reduction.direct
        coefficients = np.zeros((self.q, *reduced.shape[1:]))
        coefficients[direct[direct >= 0]] = reduced[: len(direct)][direct >= 0]
        for tier in self._reduction.tiers:
            expanded = self.controls.rdot(mul(tier.dual, reduced[tier.slots]))
            coefficients[tier.members] = expanded[tier.members]
        return coefficients

    def penalized_weights(self, combinations: Any) -> Array:
        direct = self._reduction.direct
        chosen = combinations[direct[direct >= 0]]
        rows = self._right[: len(direct)][direct >= 0]
        reduced = (chosen.T @ rows).T if sp.issparse(chosen) else mul(rows.T, chosen)
        for tier in self._reduction.tiers:
            reduced = reduced + mul(self._right[tier.slots].T, self._compress(tier, combinations))
        return self._half.dot(reduced)

    def _compress(self, tier: Tier, combinations: Any) -> Array:
        """Combinations of a tier's columns, as combinations of its stand-ins."""
        own = sp.diags(1.0 * tier.members) @ combinations
        reduced = mul(tier.dual.T, self.controls.dot(own))
        for _ in range(self._corrections):
            for some in block_slices(self.q, own.shape[1]):
                wanted = own[:, some].toarray() if sp.issparse(own) else own[:, some]
                missed = wanted - self.controls.rdot(mul(tier.dual, reduced[:, some]))
                missed[~tier.members] = 0.0
                reduced[:, some] += mul(tier.dual.T, self.controls.dot(missed))
        return reduced

    @cached_property
    def _explained(self) -> Array:
        return mul(self._reduction.coupling, self._right[: self._width])

    @cached_property
    def transfer(self) -> Array:
        return self._half.dot(self._explained.T).T

    @cached_property
    def imbalance_factor(self) -> Array:
        if len(self._right) == self.rank:  # nothing is left over, and rounding must not say so
            return np.sqrt(self.ridge) * np.eye(self.m)
        imbalance = -mul(self._explained, self._right.T)
        imbalance[:, : self._width] += self._reduction.coupling
        # In a far larger column that difference is all rounding, which a second pass removes.
        imbalance -= mul(mul(imbalance, self._right), self._right.T)
        return np.hstack([imbalance, np.sqrt(self.ridge) * np.eye(self.m)])

    def kernel_form(self, vectors: Array) -> Array:
        reduction = self._reduction
        across = mul(reduction.core.T, reduction.basis.rdot(vectors))
        return column_squares(across + mul(reduction.coupling.T, mul(self.free.basis.T, vectors)))

    def spectrum(self, without: int | None = None) -> tuple[Array, Array]:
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
