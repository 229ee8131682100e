"""The matrices S_g that HC2, HC3, CR2 and CR3 apply to each group's residuals.

For the residual operator R, S_g is (R_gg)^-1 for the jackknife (HC3 and CR3), and otherwise
((R R')_gg)^(-1/2). See docs/methods.md, "Robust errors".

Within a group, each direction is one of three kinds, and each kind has a projection:

    ordinary      It has an ordinary residual, and R is N + ridge P.
    exact         The design fits it exactly, and R is P: the limit of a vanishing ridge.
    fitted_by_T   T alone fits it, as it does the group's own effect. It shows no noise.

So a group's rows of R are `ordinary` N + `by_range` P, for a small matrix `by_range`. Here T stands
for all the free terms, with any absorbed effects.

G groups of s rows each are worked on as one stack, and `rows` (G, s) holds their positions. Large
groups have an orthonormal `basis` (G, s, b), outside which their block of N is the identity.
Blocks and projections are (G, b, b), in that basis. A basis of None is the identity, with b = s.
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
from hdreg.linalg.operators import NEARLY_NULL, BeyondNested, Complement, Outer, null_squares
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import mul, stacked_svd, thin_svd
from hdreg.numerics.groups import groups_by_size, rows_of_groups
from hdreg.numerics.rounding import EPS, SINGULAR, is_rounding
from hdreg.progress import foretell, tracked

_SMALL_RIDGE = 1e-4  # beside a block of P; below it, the limit of no ridge is the more accurate
_SMALL_LEVERAGE = 0.1  # below this, a power series is faster than a decomposition
_MOST_WORK = 1e13  # operations: a few minutes


def _transpose(stack: Floats) -> Floats:
    return stack.swapaxes(1, 2)


def _rebuild(vectors: Floats, values: Floats) -> Floats:
    """The matrices V diag(values) V' (G, b, b), from eigenvectors V and eigenvalues (G, b)."""
    return (vectors * values[:, None, :]) @ _transpose(vectors)


@dataclass(frozen=True)
class BlockMap:
    """A linear map M_g on the rows of each group in a stack: M_g = outer @ matrices @ inner'.

    Without `outer` and `inner`, the `matrices` are the maps themselves.
    """

    rows: Positions  # (G, s)
    matrices: Floats  # (G, b, b)
    outer: Floats | None = None  # (G, s, b)
    inner: Floats | None = None  # (G, s, b), with inner' outer = I
    onto: Floats | None = None  # projections on the matrices' range: their rounding is outside it

    def pull_back(self, row_weights: Floats, beyond: float = 0.0) -> Floats:
        """The products M_g' a_g (G, s, k), for the columns a of `row_weights` (n, k).

        As a_g' M_g e_g = (M_g' a_g)' e_g, this moves the map from residuals e to the row weights.
        Outside the span of the bases, the map is taken as `beyond` times the identity.
        """
        local = row_weights.take(self.rows, axis=0)
        within = local if self.outer is None else _transpose(self.outer) @ local
        projected = within if self.onto is None else self.onto @ within
        matrices = _transpose(self.matrices)
        single_rows = self.rows.shape[1] == 1  # then the elementwise product is the faster one
        image = matrices * projected if single_rows else matrices @ projected
        if self.inner is None:
            return image
        return beyond * local + self.inner @ (image - beyond * within)


@dataclass(frozen=True)
class Batch:
    """The adjustments of a stack of groups, as maps of N y and P y.

    The adjusted residuals S_g (R y)_g are `on_null` (N y)_g + `on_range` (P y)_g. None stands for
    a map that is zero.
    """

    on_null: BlockMap
    on_range: BlockMap | None = None
    fitted_by_T: BlockMap | None = None  # projects on the directions that T alone fits


def _blocks_and_null_spaces(
    maker: Complement | Outer, rows: Positions, basis: Floats | None, zero: float
) -> tuple[Floats, Floats]:
    """The diagonal blocks (G, b, b) of a residual maker, and the projections on their null spaces.

    A unit direction d is null if |maker d| is at most `zero`, and its eigenvalue is then set to 0.
    Small eigenvalues have lost digits to cancellation, so they are found again as |maker d|^2.
    """
    if rows.shape[1] == 1 and basis is None:
        values = maker.diagonal[rows]
        vectors = np.ones((len(rows), 1, 1))
    else:
        values, vectors = np.linalg.eigh(maker.blocks(rows, basis))
        group, which = np.nonzero((values < NEARLY_NULL) & (values != 0))
        nearly_null = vectors[group, :, which]
        if basis is not None:
            nearly_null = np.einsum("gsk,gk->gs", basis[group], nearly_null)
        column_starts = np.arange(len(group) + 1) * rows.shape[1]
        entries = (nearly_null.ravel(), rows[group].ravel(), column_starts)
        directions = sp.csc_matrix(entries, shape=(maker.order, len(group)))
        values[group, which] = null_squares(maker, directions, values[group, which], zero)
    null = values <= zero**2
    return _rebuild(vectors, np.where(null, 0.0, values)), _rebuild(vectors, 1.0 * null)


def _binomial_series(leverage: Floats, bound: float, power: float) -> Floats:
    """The matrices (I - H)^-power (G, b, b), for blocks H = `leverage` of norm at most `bound` < 1.

    The series I + power H + power (power + 1) H^2 / 2 + ... is summed by Horner's rule, as far as
    the term k at which bound^k falls to the machine's precision.
    """
    eye = np.eye(leverage.shape[1])
    total = np.broadcast_to(eye, leverage.shape)
    last_term = int(np.log(EPS) / np.log(max(bound, EPS)))
    for k in range(last_term, 0, -1):
        total = leverage @ total
        total *= (power + k - 1) / k
        total += eye
    return total


def _adjustment(
    blocks: Floats, unused: Floats, jackknife: bool, root: Callable[[int], Floats] | None = None
) -> Floats:
    """The inverse of each block (G, b, b) for the jackknife, and otherwise its inverse square root.

    A block is zero on the directions that `unused` projects on. They get the block's largest entry
    as their eigenvalue, which makes it invertible and changes no other direction. The caller must
    project them out of the result.

    A block whose least singular value is still at most 1e-13 of its largest is tried again through
    `root(g)`, an F with F'F equal to block g, which has only the square root of its condition
    number. If that fails too, or there is no `root`, this raises an IdentificationError.
    """
    scale = np.abs(blocks).max(axis=(1, 2), keepdims=True)
    all_unused = np.einsum("gii->g", unused) > blocks.shape[1] - 0.5
    scale[all_unused] = 0.0  # such a block holds only rounding, of either sign
    blocks = blocks + unused * np.where(scale > 0, scale, 1.0)
    if blocks.shape[1] == 1:
        return 1 / blocks if jackknife else blocks**-0.5
    left, values, right = stacked_svd(blocks, symmetric=not jackknife)
    singular = is_rounding(values[:, -1], beside=values[:, 0], rule=SINGULAR)
    if not jackknife:
        values = np.sqrt(values)
    if root is not None:
        for g in np.flatnonzero(singular).tolist():
            _, values[g], right[g] = thin_svd(np.vstack([root(g), values[g, 0] * unused[g]]))
            left[g] = right[g].T
            singular[g] = is_rounding(values[g, -1], beside=values[g, 0], rule=SINGULAR)
    if singular.any():
        way_out = "a small ridge" if jackknife else "cov_type='CR3' or a small ridge"
        raise IdentificationError(
            "A cluster's rows are too close to dependent for an accurate cluster-robust "
            "variance. Centre a variable that is far from 0, such as the year in a trend; look for "
            f"rows that nearly repeat; or use {way_out}."
        )
    return (_transpose(right) / values[:, None, :]) @ _transpose(left)


class Adjustments:
    """The adjustments S_g of all the groups of a design. They do not depend on y.

    `codes` (n,) numbers the clusters, and None means rows. `jackknife` selects HC3 and CR3. `noise`
    is the working model for sampling weights, or None for equal variances.

    With rows as groups, no ridge, every N_ii above 1e-4, and no working model for HC2, each S_g is
    just a power of N_ii, and `by_row` holds them all. Otherwise each group is either in `crossing`,
    if it crosses many absorbed levels, or in one of the `batches` of whole blocks.
    """

    def __init__(
        self,
        design: Factorization,
        codes: Integers | None,
        jackknife: bool,
        noise: SamplingNoise | None,
    ) -> None:
        self._design, self._jackknife = design, jackknife
        self._noise = None if jackknife else noise  # a refit needs no working model
        self.N, self._beyond_free = design.N, design.beyond_free
        # A unit column for each level that lies within one cluster, and is left out of its block.
        self.nested = sp.csr_matrix((design.n, 0))
        self.by_row: Floats | None = None  # (n,): 1 / N_ii, or its square root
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

    def _allow_for_effects(self, N: Complement, effects: AbsorbedEffects, codes: Integers) -> None:
        """Set `nested`, `N` and `crossing`, the two shortcuts for clusters under absorbed effects.

        Levels of the largest factor that are nested in a cluster are left out of its block, and so
        out of `N`. A cluster that crosses many other levels gets a `CrossingBlock` where that is
        cheaper than its whole block. CR2 under sampling weights takes neither shortcut. This raises
        a SizeError if the blocks need too much time or memory.
        See docs/methods.md, "Absorbed effects".
        """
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

    def _crossing_clusters(self, codes: Integers) -> list[int]:
        """The codes of the clusters that have a `CrossingBlock`, and so need no whole block."""
        return [codes[block.rows[0]] for block in self.crossing]

    def _require_time(self, codes: Integers, work: Floats) -> None:
        """Raise a SizeError if the blocks would take too long, and give notice if they are slow.

        `work` has the count of operations for each cluster. The limit is 1e13 in all.
        """
        name = "CR3" if self._jackknife else "CR2"
        if work.sum() > _MOST_WORK:
            raise SizeError(
                f"{name} would take too long here: clusters of up to "
                f"{np.bincount(codes).max():,} rows each meet thousands of fixed effects. "
                "Use cov_type='CR1'."
            )
        foretell(f"{name} for these clusters", work.sum(), "cov_type='CR1' is far faster.")

    def _width(self, size: int) -> int:
        """The most columns of the design that a group of `size` rows can touch.

        It meets all of T and W, but at most `size` dimensions of the absorbed effects.
        """
        design = self._design
        return design.m + design.rank + min(size, design.free.rank - design.m)

    def _batch(self, rows: Positions) -> Batch:
        """The adjustments of the groups of one size whose positions are `rows` (G, s).

        If every block H_gg of the hat matrix I - N has a Frobenius norm under 0.1,
        S_g = (I - H_gg)^-1 or its square root is a short series. That route is for groups of
        several rows, without a ridge or a working model. Otherwise each group's directions are
        split into the three kinds at the top of this module, and its block is decomposed.
        """
        design = self._design
        basis = self.N.local_basis(rows)

        def mapped(matrices: Floats, onto: Floats | None = None) -> BlockMap | None:
            """The map with these matrices in the groups' basis, or None if they are all zero."""
            return BlockMap(rows, matrices, basis, basis, onto) if matrices.any() else None

        if rows.shape[1] > 1 and design.df_resid and not (design.ridge or self._noise):
            blocks = self.N.blocks(rows, basis)
            leverage = np.eye(blocks.shape[1]) - blocks
            bound = float(np.sqrt(np.einsum("gij,gij->g", leverage, leverage).max()))
            if bound < _SMALL_LEVERAGE:
                adjust = _binomial_series(leverage, bound, 1.0 if self._jackknife else 0.5)
                return Batch(BlockMap(rows, adjust, basis, basis))
        null_block, exact = _blocks_and_null_spaces(self.N, rows, basis, design.zero)
        ordinary = np.eye(exact.shape[1]) - exact
        fitted_by_T = np.zeros_like(exact)
        if exact.any():
            fitted_by_T = _blocks_and_null_spaces(
                self._beyond_free, rows, basis, self._beyond_free.zero
            )[1]
            exact = exact - fitted_by_T
            for projection in (ordinary, exact):  # of rank 0, it must not be left as rounding
                projection[np.einsum("gii->g", projection) < 0.5] = 0.0
        by_range = self._by_range(rows, basis, ordinary, exact)
        if self._noise:
            maps = _under_sampling(self._noise, rows, basis, ordinary, by_range, fitted_by_T)
            return Batch(*maps, mapped(fitted_by_T))
        on_null, on_range = self._under_equal_variances(
            rows, basis, null_block, ordinary, exact, by_range, fitted_by_T
        )
        onto = None if design.ridge or self._jackknife else exact
        return Batch(
            BlockMap(rows, on_null, basis, basis), mapped(on_range, onto), mapped(fitted_by_T)
        )

    def _by_range(
        self, rows: Positions, basis: Floats | None, ordinary: Floats, exact: Floats
    ) -> Floats:
        """The matrices `by_range` (G, b, b) that make a group's rows of R ordinary N + by_range P.

        They are ridge * ordinary + c * exact. Without a ridge, S_g undoes any c > 0, and
        c = 1 / tr(exact P_gg) puts the two kinds of direction on one scale. With one, c is that
        ridge, but at least 1e-4 / tr(exact P_gg): below that, the limit of no ridge is the more
        accurate.
        """
        ridge = self._design.ridge
        if not exact.any():
            return ridge * ordinary
        trace = np.einsum("gij,gij->g", exact, self._design.P.blocks(rows, basis))
        balance = np.divide(1.0, trace, out=np.zeros_like(trace), where=trace > 0)
        on_exact = np.maximum(ridge, _SMALL_RIDGE * balance) if ridge else balance
        return ridge * ordinary + on_exact[:, None, None] * exact

    def _under_equal_variances(
        self,
        rows: Positions,
        basis: Floats | None,
        null_block: Floats,
        ordinary: Floats,
        exact: Floats,
        by_range: Floats,
        fitted_by_T: Floats,
    ) -> tuple[Floats, Floats]:
        """The matrices S_g ordinary and S_g by_range (G, b, b), which act on N y and on P y.

        `null_block` is N_gg. As N P = 0, the block that S_g inverts, or takes the inverse root of,
        is

            R_gg      = N_gg + by_range P_gg                for the jackknife
            (R R')_gg = N_gg + by_range (P^2)_gg by_range   otherwise.
        """
        design, jackknife = self._design, self._jackknife
        if not by_range.any():
            return _adjustment(null_block, fitted_by_T, jackknife) @ ordinary, by_range
        if jackknife:
            adjust = _adjustment(
                null_block + by_range @ design.P.blocks(rows, basis), fitted_by_T, True
            )
            return adjust @ ordinary, adjust @ by_range

        def root(g: int) -> Floats:
            """A factor F (n, b) with F'F = (R R')_gg; without a ridge, just its part from P."""
            directions = np.zeros((design.n, exact.shape[1]))
            directions[rows[g]] = np.eye(rows.shape[1]) if basis is None else basis[g]
            ranged = design.P.dot(mul(directions, by_range[g]))
            if not design.ridge:
                return ranged
            return ranged + self.N.dot(mul(directions, ordinary[g]))

        squared = by_range @ design.P.squared.blocks(rows, basis) @ by_range
        if design.ridge:
            adjust = _adjustment(null_block + squared, fitted_by_T, False, root)
            return adjust @ ordinary, adjust @ by_range
        # Without a ridge the two kinds do not interact; apart, neither costs the other digits.
        on_null = _adjustment(null_block, fitted_by_T + exact, False) @ ordinary
        return on_null, exact @ _adjustment(squared, fitted_by_T + ordinary, False, root) @ by_range


def _under_sampling(
    noise: SamplingNoise,
    rows: Positions,
    basis: Floats | None,
    ordinary: Floats,
    by_range: Floats,
    fitted_by_T: Floats,
) -> tuple[BlockMap, BlockMap | None]:
    """The maps of N y and of P y to the adjusted residuals of HC2 or CR2, under sampling weights.

    Let D hold the square roots of the weights, and Phi = D^2. In the original units a group's
    residuals D^-1 R y have the covariance C = D^-1 R Phi R' D^-1, and the adjusted residuals are
    D C^(-1/2) D^-1 R y. C differs from I only on the span of D basis and D^-1 basis, so it is taken
    in an orthonormal `frame` of that span. The second map is None if R has no part in P.
    """
    root = noise.root[rows][:, :, None]
    eye = np.eye(rows.shape[1])
    frame = np.broadcast_to(eye, (len(rows), *eye.shape))
    if basis is not None and 2 * basis.shape[2] < len(eye):
        frame = np.linalg.qr(np.concatenate([basis * root, basis / root], axis=2))[0]
    inner = frame / root
    outer = frame * root
    if basis is None:
        to_inner = _transpose(inner)
        to_outer = outer
    else:
        to_inner = _transpose(inner) @ basis
        to_outer = _transpose(basis) @ outer
    # The two parts of R, in the original units and in the frame's coordinates.
    not_ordinary = np.eye(ordinary.shape[1]) - ordinary
    on_null = np.eye(frame.shape[2]) - to_inner @ not_ordinary @ to_outer
    on_range = to_inner @ by_range @ to_outer
    covariance = on_null @ noise.null.blocks(rows, inner) @ _transpose(on_null)
    if by_range.any():
        mixed = on_null @ noise.mixed.blocks(rows, inner) @ _transpose(on_range)
        covariance += mixed + _transpose(mixed)
        covariance += on_range @ noise.ranged.blocks(rows, inner) @ _transpose(on_range)
    unused = np.zeros_like(covariance)
    if fitted_by_T.any():
        vectors = np.linalg.eigh(_transpose(to_outer) @ fitted_by_T @ to_outer)[1]
        count = np.einsum("gii->g", fitted_by_T).round()[:, None]
        among_largest = np.arange(frame.shape[2])[::-1] < count  # the eigenvalues ascend
        unused = _rebuild(vectors, 1.0 * among_largest)
    adjust = (np.eye(frame.shape[2]) - unused) @ _adjustment(covariance, unused, False)
    ranged = BlockMap(rows, adjust @ on_range, outer, inner) if by_range.any() else None
    return BlockMap(rows, adjust @ on_null, outer, inner), ranged
