"""The matrices S_g that HC2, HC3, CR2 and CR3 apply to each group's residuals.

Within a group, each direction is one of three kinds. Those with an ordinary residual use
N + ridge P. Those that the design fits exactly use P, which is the limit of a vanishing ridge.
Those that T alone fits, such as the group's own fixed effect, say nothing about the noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.crossing import CrossingBlock, crossing_blocks
from hdreg.covariance.routes import BlockWork
from hdreg.covariance.working_model import SamplingNoise
from hdreg.errors import IdentificationError, SizeError
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL, BeyondNested, Complement, Outer, null_lengths
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, stacked_svd, thin_svd
from hdreg.numerics.groups import groups_by_size, rows_of_groups
from hdreg.numerics.rounding import EPS, SINGULAR, is_rounding
from hdreg.progress import foretell, tracked

_SMALL_RIDGE = 1e-4  # beside a block of P; below it, the limit of no ridge is the more accurate
_SMALL_LEVERAGE = 0.1  # below this, a power series is faster than a decomposition
_MOST_WORK = 1e13  # operations: a few minutes


def _transpose(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _rebuild(vectors: Array, values: Array) -> Array:
    """V diag(values) V' for each block."""
    return (vectors * values[:, None, :]) @ _transpose(vectors)


@dataclass(frozen=True)
class BlockMap:
    """outer @ matrices @ inner' for groups of one size, stacked. Without bases, the matrices."""

    rows: Array
    matrices: Array
    outer: Array | None = None
    inner: Array | None = None
    onto: Array | None = None  # projections on the matrices' range: their rounding is outside it

    def pull_back(self, weights: Array, beyond: float = 0.0) -> Array:
        """The transpose times weights. Outside the bases, the map is `beyond` times I."""
        local = weights.take(self.rows, axis=0)
        within = local if self.outer is None else _transpose(self.outer) @ local
        projected = within if self.onto is None else self.onto @ within
        matrices = _transpose(self.matrices)
        image = matrices * projected if self.rows.shape[1] == 1 else matrices @ projected
        if self.inner is None:
            return image
        return beyond * local + self.inner @ (image - beyond * within)


@dataclass(frozen=True)
class Batch:
    """The adjusted residuals are on_null N y + on_range P y. None stands for zero."""

    on_null: BlockMap
    on_range: BlockMap | None = None
    fitted_by_T: BlockMap | None = None  # projects on the directions that T alone fits


def _split(
    maker: Complement | Outer, rows: Array, basis: Array | None, zero: float
) -> tuple[Array, Array]:
    """The blocks of a residual maker, and the projections on their null spaces."""
    if rows.shape[1] == 1 and basis is None:
        values = maker.diagonal[rows]
        vectors = np.ones((len(rows), 1, 1))
    else:
        values, vectors = np.linalg.eigh(maker.blocks(rows, basis))
        group, which = np.nonzero((values < NEARLY_NULL) & (values != 0))
        local = vectors[group, :, which]
        local = local if basis is None else np.einsum("gsk,gk->gs", basis[group], local)
        entries = (local.ravel(), rows[group].ravel(), np.arange(len(group) + 1) * rows.shape[1])
        directions = sp.csc_matrix(entries, shape=(maker.order, len(group)))
        values[group, which] = null_lengths(maker, directions, values[group, which], zero)
    null = values <= zero**2
    return _rebuild(vectors, np.where(null, 0.0, values)), _rebuild(vectors, 1.0 * null)


def _series(leverage: Array, bound: float, power: float) -> Array:
    """(I - H)^-power by the binomial series, for blocks H of norm at most `bound`."""
    eye = np.eye(leverage.shape[1])
    total = np.broadcast_to(eye, leverage.shape)
    for k in range(int(np.log(EPS) / np.log(max(bound, EPS))), 0, -1):
        total = leverage @ total
        total *= (power + k - 1) / k
        total += eye
    return total


def _adjustment(
    system: Array, unused: Array, jackknife: bool, root: Callable[[int], Array] | None = None
) -> Array:
    """The inverse of each block for the jackknife, and its inverse square root otherwise.

    A block is zero on the directions that `unused` projects on. `root(g)` is an F with F'F equal
    to block g: it has only the square root of the block's condition number.
    """
    level = np.abs(system).max(axis=(1, 2), keepdims=True)
    all_unused = np.einsum("gii->g", unused) > system.shape[1] - 0.5
    level[all_unused] = 0.0  # such a block holds only rounding, of either sign
    system = system + unused * np.where(level > 0, level, 1.0)
    if system.shape[1] == 1:
        return 1 / system if jackknife else system**-0.5
    left, values, right = stacked_svd(system, symmetric=not jackknife)
    doubtful = is_rounding(values[:, -1], beside=values[:, 0], rule=SINGULAR)
    values = values if jackknife else np.sqrt(values)
    if root is not None:
        for g in np.flatnonzero(doubtful).tolist():
            _, values[g], right[g] = thin_svd(np.vstack([root(g), values[g, 0] * unused[g]]))
            left[g] = right[g].T
            doubtful[g] = is_rounding(values[g, -1], beside=values[g, 0], rule=SINGULAR)
    if doubtful.any():
        way_out = "a small ridge" if jackknife else "cov_type='CR3' or a small ridge"
        raise IdentificationError(
            "A cluster's rows are too close to dependent for an accurate cluster-robust "
            f"variance. Look for rows that nearly repeat, or use {way_out}."
        )
    return (_transpose(right) / values[:, None, :]) @ _transpose(left)


class Adjustments:
    """`codes` numbers the clusters, and None means rows. `noise` is None for equal variances."""

    def __init__(
        self,
        design: Factorization,
        codes: Array | None,
        jackknife: bool,
        noise: SamplingNoise | None,
    ) -> None:
        self._design, self._jackknife = design, jackknife
        self._noise = None if jackknife else noise  # a refit needs no working model
        self.N, self._beyond_free = design.N, design.beyond_free
        # The effects that lie within one cluster, which are left out of its block.
        self.nested = sp.csr_matrix((design.n, 0))
        self.by_row: Array | None = None  # the adjustments, if they are one number for each row
        self.crossing: list[CrossingBlock] = []
        self.batches: list[Batch] = []
        if codes is None:
            if not (design.ridge or self._noise) and design.N.diagonal.min() > NEARLY_NULL:
                self.by_row = design.N.diagonal ** (-1.0 if jackknife else -0.5)
                return
            codes = np.arange(design.n)
        elif isinstance(design.N, Complement) and design.N.effects:
            self._allow_for_effects(design.N, design.N.effects, codes)
        groups = groups_by_size(codes, self._width, without=self._crossing_clusters(codes))
        self.batches = [self._batch(rows) for rows in tracked(groups, "adjusting the residuals")]

    def _allow_for_effects(self, N: Complement, effects: AbsorbedEffects, codes: Array) -> None:
        """Leave out the nested levels, and take apart the clusters that cross many others."""
        design = self._design
        if self._noise:
            self._require_time(codes, BlockWork.of(design, codes, effects.first_basis).whole)
            return
        self.nested, crossing = effects.split_by(codes)
        work = BlockWork.of(design, codes, crossing)
        self._require_time(codes, np.minimum(work.whole, work.crossing))
        self.N = beyond_nested = BeyondNested(N, self.nested, crossing)
        self._beyond_free = BeyondNested(design.beyond_free, self.nested, crossing)
        chosen = np.flatnonzero(work.crossing < work.whole)
        if len(chosen):
            what = f"Adjusting large clusters for {work.narrow:,} columns and effects"
            require_memory(16.0 * design.n * work.narrow, what, "Use cov_type='CR1'.")
            clusters = rows_of_groups(codes, chosen)
            self.crossing = crossing_blocks(design, beyond_nested, clusters, self._jackknife)
        if len(self.crossing) < len(chosen):
            self._require_time(codes, np.delete(work.whole, self._crossing_clusters(codes)))

    def _crossing_clusters(self, codes: Array) -> list[int]:
        return [codes[block.rows[0]] for block in self.crossing]

    def _require_time(self, codes: Array, work: Array) -> None:
        name = "CR3" if self._jackknife else "CR2"
        if work.sum() > _MOST_WORK:
            raise SizeError(
                f"{name} would take too long here: clusters of up to "
                f"{np.bincount(codes).max():,} rows each meet thousands of fixed effects. "
                "Use cov_type='CR1'."
            )
        foretell(f"{name} for these clusters", work.sum(), "cov_type='CR1' is far faster.")

    def _width(self, size: int) -> int:
        """The columns of the design that a group of this size can touch."""
        design = self._design
        return design.m + design.rank + min(size, design.free.rank - design.m)

    def _batch(self, rows: Array) -> Batch:
        """The adjustments of some groups of one size, in a small basis if that saves work."""
        design = self._design
        basis = self.N.local_basis(rows)

        def mapped(matrices: Array, onto: Array | None = None) -> BlockMap | None:
            return BlockMap(rows, matrices, basis, basis, onto) if matrices.any() else None

        if rows.shape[1] > 1 and design.df_resid and not (design.ridge or self._noise):
            blocks = self.N.blocks(rows, basis)
            leverage = np.eye(blocks.shape[1]) - blocks
            bound = float(np.sqrt(np.einsum("gij,gij->g", leverage, leverage).max()))
            if bound < _SMALL_LEVERAGE:
                adjust = _series(leverage, bound, 1.0 if self._jackknife else 0.5)
                return Batch(BlockMap(rows, adjust, basis, basis))
        null_block, exact = _split(self.N, rows, basis, design.zero)
        ordinary = np.eye(exact.shape[1]) - exact
        fitted_by_T = np.zeros_like(exact)
        if exact.any():
            fitted_by_T = _split(self._beyond_free, rows, basis, self._beyond_free.zero)[1]
            exact = exact - fitted_by_T
            for projection in (ordinary, exact):  # of rank 0, it must not be left as rounding
                projection[np.einsum("gii->g", projection) < 0.5] = 0.0
        by_range = self._by_range(rows, basis, ordinary, exact)
        if self._noise:
            maps = _under_sampling(self._noise, rows, basis, ordinary, by_range, fitted_by_T)
            return Batch(*maps, mapped(fitted_by_T))
        on_null, on_range = self._equal(
            rows, basis, null_block, ordinary, exact, by_range, fitted_by_T
        )
        onto = None if design.ridge or self._jackknife else exact
        return Batch(
            BlockMap(rows, on_null, basis, basis), mapped(on_range, onto), mapped(fitted_by_T)
        )

    def _by_range(self, rows: Array, basis: Array | None, ordinary: Array, exact: Array) -> Array:
        """Each group's rows of R are ordinary N + by_range P."""
        ridge = self._design.ridge
        if not exact.any():
            return ridge * ordinary
        size = np.einsum("gij,gij->g", exact, self._design.P.blocks(rows, basis))
        balance = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        # The same ridge for both kinds, unless it is so small that the limit is more accurate.
        weight = np.maximum(ridge, _SMALL_RIDGE * balance) if ridge else balance
        return ridge * ordinary + weight[:, None, None] * exact

    def _equal(
        self,
        rows: Array,
        basis: Array | None,
        null_block: Array,
        ordinary: Array,
        exact: Array,
        by_range: Array,
        fitted_by_T: Array,
    ) -> tuple[Array, Array]:
        """(R_gg)^-1 for the jackknife, and else ((R R')_gg)^(-1/2), times the two parts of R."""
        design, jackknife = self._design, self._jackknife
        if not by_range.any():
            return _adjustment(null_block, fitted_by_T, jackknife) @ ordinary, by_range
        if jackknife:
            adjust = _adjustment(
                null_block + by_range @ design.P.blocks(rows, basis), fitted_by_T, True
            )
            return adjust @ ordinary, adjust @ by_range

        def root(g: int) -> Array:
            spread = np.zeros((design.n, exact.shape[1]))
            spread[rows[g]] = np.eye(rows.shape[1]) if basis is None else basis[g]
            ranged = design.P.dot(mul(spread, by_range[g]))
            return ranged + self.N.dot(mul(spread, ordinary[g])) if design.ridge else ranged

        squared = by_range @ design.P.squared.blocks(rows, basis) @ by_range
        if design.ridge:
            adjust = _adjustment(null_block + squared, fitted_by_T, False, root)
            return adjust @ ordinary, adjust @ by_range
        # Without a ridge the two kinds do not interact; apart, neither costs the other digits.
        on_null = _adjustment(null_block, fitted_by_T + exact, False) @ ordinary
        return on_null, exact @ _adjustment(squared, fitted_by_T + ordinary, False, root) @ by_range


def _under_sampling(
    noise: SamplingNoise,
    rows: Array,
    basis: Array | None,
    ordinary: Array,
    by_range: Array,
    fitted_by_T: Array,
) -> tuple[BlockMap, BlockMap | None]:
    """The same inverse square root, of the residuals' covariance in the original units.

    With D the weights' roots that is D^-1 R Phi R' D^-1. It differs from I only on the span of
    D basis and D^-1 basis, so it is taken in an orthonormal `frame` of that span.
    """
    root = noise.root[rows][:, :, None]
    eye = np.eye(rows.shape[1])
    frame = np.broadcast_to(eye, (len(rows), *eye.shape))
    if basis is not None and 2 * basis.shape[2] < len(eye):
        frame = np.linalg.qr(np.concatenate([basis * root, basis / root], axis=2))[0]
    inner = frame / root
    outer = frame * root
    to_inner = _transpose(inner) if basis is None else _transpose(inner) @ basis
    to_outer = outer if basis is None else _transpose(basis) @ outer
    exact = np.eye(ordinary.shape[1]) - ordinary
    on_null = np.eye(frame.shape[2]) - to_inner @ exact @ to_outer
    on_range = to_inner @ by_range @ to_outer
    system = on_null @ noise.null.blocks(rows, inner) @ _transpose(on_null)
    if by_range.any():
        mixed = on_null @ noise.mixed.blocks(rows, inner) @ _transpose(on_range)
        system += mixed + _transpose(mixed)
        system += on_range @ noise.ranged.blocks(rows, inner) @ _transpose(on_range)
    unused = np.zeros_like(system)
    if fitted_by_T.any():
        vectors = np.linalg.eigh(_transpose(to_outer) @ fitted_by_T @ to_outer)[1]
        count = np.einsum("gii->g", fitted_by_T).round()[:, None]
        unused = _rebuild(vectors, 1.0 * (np.arange(frame.shape[2])[::-1] < count))
    adjust = (np.eye(frame.shape[2]) - unused) @ _adjustment(system, unused, False)
    ranged = BlockMap(rows, adjust @ on_range, outer, inner) if by_range.any() else None
    return BlockMap(rows, adjust @ on_null, outer, inner), ranged
