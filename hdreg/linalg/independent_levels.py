"""Which levels of the other absorbed factors are needed beside the largest. The rest are set to 0.

Weights do not change that, so none are used. S is the matrix of schur.py.
See docs/methods.md, "Absorbed effects".
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hdreg.errors import SizeError
from hdreg.linalg.schur import MOST_LEVELS, Schur
from hdreg.numerics.arrays import Floats, Integers, Mask, Positions
from hdreg.numerics.blas import column_lengths, eigen, mul, probe, scale_rows, thin_qr
from hdreg.numerics.groups import crosstab, index_type
from hdreg.numerics.rounding import INPUT, SPANNED

_PROBES = (1, 4, 32, 256)  # so many are tried in turn, until they outnumber the redundant levels


def independent_levels(first: Integers, others: Sequence[Integers]) -> Positions:
    """The positions of a largest set of the others' levels that is independent, given `first`.

    `first` holds the largest factor's codes and `others` those of the other factors, whose levels
    are numbered factor after factor. Each factor loses one level in every connected set. With two
    or more others, further redundant levels are found in the null space of S. That raises SizeError
    if S has over MOST_LEVELS levels and random probes cannot find them all.
    """
    kept = np.flatnonzero(np.concatenate([_unpinned(first, codes) for codes in others]))
    if len(others) == 1:
        return kept
    # With three factors or more, a graph no longer tells the rank.
    unweighted = Schur(first, others, np.ones(len(first)), kept)
    if unweighted.is_large:
        # Where pivoting is possible, only the cheapest probe is worth a try.
        counts = _PROBES[:1] if unweighted.is_invertible else _PROBES
        for count in counts:
            redundant = _redundant_by_probes(unweighted, count)
            if redundant is not None:
                return np.delete(kept, redundant)
    if not unweighted.is_invertible:
        raise SizeError(
            f"The {len(kept):,} fixed effects beside the largest factor repeat each other in over "
            f"{_PROBES[-1] - 1} ways, and those can be counted only for up to {MOST_LEVELS:,}. "
            "Use coarser levels, or absorb the interaction of two factors that share a part."
        )
    sizes = np.concatenate([np.bincount(codes) for codes in others])[kept]
    return kept[_independent_by_pivots(unweighted.matrix(), sizes)]


def _unpinned(first: Integers, codes: Integers) -> Mask:
    """Whether each level of a factor is kept, as all are but the lowest of each connected set.

    Two levels are connected if both occur within one level of the largest factor, `first`, or
    through a chain of such pairs. The indicators of a connected set sum to some of that factor's,
    so one of them is redundant.
    """
    from scipy.sparse.csgraph import connected_components

    count = int(codes.max()) + 1
    codes = codes.astype(index_type(count))  # which halves every array below
    example = np.zeros(first.max() + 1, dtype=codes.dtype)
    example[first] = codes
    linked = example[first]
    moves = linked != codes
    links = crosstab(linked[moves], codes[moves], np.ones(moves.sum()), (count, count))
    sets = connected_components(links, directed=False)[1]
    unpinned = np.ones(count, dtype=bool)
    first_of_each_set = np.unique(sets, return_index=True)[1]
    unpinned[first_of_each_set] = False
    return unpinned


def _independent_by_pivots(matrix: Floats, sizes: Integers) -> Positions:
    """The ascending positions of a largest independent set of levels, by a pivoted Cholesky.

    `matrix` is S, and is overwritten. It is scaled by the levels' numbers of rows, `sizes`, so that
    a pivot is the share of an indicator's squared length that the levels before it leave
    unexplained.
    """
    matrix /= np.sqrt(sizes)
    matrix /= np.sqrt(sizes)[:, None]
    _, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=SPANNED, overwrite_a=True)
    return np.sort(pivots[:rank] - 1)


def _redundant_by_probes(schur: Schur, count: int) -> Positions | None:
    """The positions of levels to drop so that S is nonsingular, or None if the search fails.

    Solving S y = S x for `count` random x leaves each x - y in the null space. If these span fewer
    than `count` null directions, they span them all, and pivoting picks a level for each. The
    search fails if they span `count`, as there may be more, or if the iteration does not converge.
    """
    iteration = schur.iteration
    probes = probe(schur.count, count)
    images = iteration.scaled(probes)
    right = scale_rows(1 / iteration.scale, images)
    solution = iteration.solve(right, INPUT * column_lengths(images), "counting the fixed effects")
    if solution is None:
        return None
    candidates = thin_qr(probes - scale_rows(1 / iteration.scale, solution))[0]
    values, vectors = eigen(mul(candidates.T, iteration.scaled(candidates)))
    null = mul(candidates, vectors[:, values <= SPANNED])
    if null.shape[1] == count:
        return None
    if null.size == 0:
        return np.zeros(0, dtype=np.intp)
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1]
    return pivots[: null.shape[1]]
