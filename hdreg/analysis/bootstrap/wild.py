"""The restricted wild cluster bootstrap of one estimate a'y, without refits.

The fit under the hypothesis that the estimate is d more than it is has the residuals u = e - d x,
for the fit's own residuals e and x = a / a'a. A draw multiplies those of each cluster g by v_g
(Cameron, Gelbach and Miller 2008). Its estimate is then off by sum v_g a_g'u_g, and its scores are
K v, where K_hg = a_h' N_hg u_g. So a draw costs one product with K (Roodman, MacKinnon, Nielsen and
Webb 2019). See docs/methods.md, "The wild bootstrap".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np

from hdreg.analysis.resampled import ResampledWald, cross_products
from hdreg.choices import WildWeights
from hdreg.covariance.dependence import Dependence
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.squares import Factored
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Mask
from hdreg.numerics.blas import mul, scale_rows, thin_qr
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums, sum_by
from hdreg.progress import tracked

_WEBB = np.sqrt([1.0, 0.5, 1.5])
_VALUES = {"rademacher": np.array([1.0, -1.0]), "webb": np.concatenate([_WEBB, -_WEBB])}
_FEWEST_FOR_SIGNS = 12  # clusters; with fewer, two values give too few distinct draws
_MOST_FORMED = 200  # clusters; up to here, K is faster whole than in factors

# The map from multipliers (G, draws) to one way's scores, for the residuals and for x.
_Scores = Callable[[Floats], tuple[Floats, Floats]]


class Multipliers:
    """The clusters' multipliers: every pattern if there are at most `reps`, or else random ones.

    Only the clusters that are `active` (G,) get any. The others have no residuals to multiply.
    """

    def __init__(
        self, active: Mask, kind: WildWeights | None, reps: int, rng: np.random.Generator
    ) -> None:
        clusters = int(active.sum())
        self.kind: WildWeights = kind or ("webb" if clusters < _FEWEST_FOR_SIGNS else "rademacher")
        self._values, self._active, self._rng = _VALUES[self.kind], active, rng
        patterns = len(self._values) ** min(clusters, 64)
        self.takes_all = patterns <= reps + 1
        self.count = patterns - 1 if self.takes_all else reps  # besides that of all ones

    def __iter__(self) -> Iterator[Floats]:
        """The multipliers in batches (G, draws). The pattern of all ones is not listed."""
        choices, clusters = len(self._values), int(self._active.sum())
        for batch in tracked(block_slices(clusters, self.count), "bootstrapping"):
            shape = batch.stop - batch.start, clusters
            if self.takes_all:  # the digits of each pattern's number
                numbers = np.arange(batch.start, batch.stop)[:, None] + 1
                digits = numbers // choices ** np.arange(clusters) % choices
            else:
                digits = self._rng.integers(choices, size=shape, dtype=np.uint8)
            if clusters < len(self._active):
                every = np.zeros((shape[0], len(self._active)), dtype=digits.dtype)
                every[:, self._active] = digits
                digits = every
            yield self._values.take(digits).T


def bootstrap(
    design: Factorization,
    estimate: float,
    row_weights: Floats,
    residuals: Floats,
    dependence: Dependence,
    multipliers: Multipliers,
) -> ResampledWald:
    """The bootstrap's t statistics for an `estimate` with these `row_weights` (n,).

    The first way of the `dependence` is the one that is multiplied. Under two ways, the variance is
    the largest of V_1 + V_2 - V_12, V_1 and V_2. No variance has a small-sample factor.
    """
    codes = dependence.groupings[0]
    parts = residuals, row_weights / (row_weights @ row_weights)
    of_clusters = np.array([sum_by(codes, row_weights * part) for part in parts])
    if dependence.two_way or (codes is not None and design.has_costly_leverages):
        ways = _scores_by_products(design, row_weights, parts, dependence)
    else:
        ways = [_scores_by_sums(design, row_weights, parts, codes)]
    numerators, products = [], []
    for batch in chain([np.ones((of_clusters.shape[1], 1))], multipliers):
        numerators.append(mul(of_clusters, batch))
        products.append([cross_products(*scores(batch)) for scores in ways])
    by_way = np.concatenate(products, axis=2)
    if dependence.two_way:
        by_way[2] = by_way[0] + by_way[1] - by_way[2]
    return ResampledWald(estimate, np.concatenate(numerators, axis=1), by_way)


def _scores_by_sums(
    design: Factorization, row_weights: Floats, parts: tuple[Floats, Floats], codes: Integers | None
) -> _Scores:
    """The scores by the multiplied clusters, from sums of the design's basis within each."""
    maps: list[Callable[[Floats], Floats]]
    if design.has_costly_leverages:  # and rows are their own clusters, so K is as large as N
        maps = [partial(_row_scores, design, row_weights, part) for part in parts]
    else:
        groups = group_sums(codes)
        maps = [_product_with(design.N.grouped(row_weights, part, groups)) for part in parts]
    return lambda multipliers: (maps[0](multipliers), maps[1](multipliers))


def _row_scores(design: Factorization, a: Floats, part: Floats, multipliers: Floats) -> Floats:
    """The rows' scores a * N (part * v) (n, draws), for a multiplier v of each row."""
    return scale_rows(a, design.N.dot(scale_rows(part, multipliers)))


def _product_with(K: Factored | Floats) -> Callable[[Floats], Floats]:
    """The map v -> K v, with a small K formed once."""
    if not isinstance(K, Factored):
        return partial(mul, K)
    return K.dot if len(K.base) > _MOST_FORMED else partial(mul, K.whole())


def _scores_by_products(
    design: Factorization, row_weights: Floats, parts: tuple[Floats, Floats], dependence: Dependence
) -> list[_Scores]:
    """The scores by each way, and under two by their cells, from N times each cluster's part.

    That serves where N's entries are costly, or the scores cross the multiplied clusters. Only
    their cross products matter, so each [K_e K_x] is reduced to its triangle.
    """
    way = dependence.ways[0]
    groupings = [*dependence.groupings, dependence.cells] if dependence.two_way else [way.codes]
    heights = [design.n if codes is None else int(codes.max()) + 1 for codes in groupings]
    what = f"The bootstrap over {way.count:,} clusters"
    require_memory(48.0 * way.count * sum(heights), what, "So many need none: use the fit's error.")
    sums = [group_sums(codes) for codes in groupings]
    columns: list[list[Floats]] = [[] for _ in groupings]
    for part in parts:
        for batch in tracked(block_slices(design.n, way.count), "bootstrapping"):
            members = np.equal.outer(way.codes, np.arange(batch.start, batch.stop))
            scores = _row_scores(design, row_weights, part, 1.0 * members)
            for by_group, found in zip(sums, columns, strict=True):
                found.append(scores if by_group is None else by_group @ scores)
    return [_from_halves(np.hstack(found)) for found in columns]


def _from_halves(both: Floats) -> _Scores:
    """The map v -> (K_e v, K_x v) up to a common rotation, for `both` = [K_e K_x]."""
    if len(both) > both.shape[1]:
        both = thin_qr(both)[1]
    first, second = np.hsplit(both, 2)
    return lambda multipliers: (mul(first, multipliers), mul(second, multipliers))
