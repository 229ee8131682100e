"""Which levels of the other absorbed factors are needed beside the largest. The rest are set to 0.

Weights do not change that, so none are used.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hdreg.errors import SizeError
from hdreg.linalg.schur import MOST_LEVELS, Schur
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, eigen, mul, probe, scale_rows, thin_qr
from hdreg.numerics.groups import crosstab
from hdreg.numerics.rounding import INPUT, SPANNED

_PROBES = (1, 4, 32, 256)  # so many are tried in turn, until they outnumber the redundant levels


def independent_levels(first: Array, others: Sequence[Array]) -> Array:
    """Their positions, with the levels numbered factor after factor."""
    kept = np.flatnonzero(np.concatenate([_unpinned(first, codes) for codes in others]))
    if len(others) == 1:
        return kept
    # With three factors or more, a graph no longer tells the rank.
    plain = Schur(first, others, np.ones(len(first)), kept)
    if plain.is_large:
        for count in _PROBES[:1] if plain.is_invertible else _PROBES:
            if (redundant := _redundant_by_probes(plain, count)) is not None:
                return np.delete(kept, redundant)
    if not plain.is_invertible:
        raise SizeError(
            f"The {len(kept):,} fixed effects beside the largest factor repeat each other in over "
            f"{_PROBES[-1] - 1} ways, and those can be counted only for up to {MOST_LEVELS:,}. "
            "Use coarser levels, or absorb the interaction of two factors that share a part."
        )
    sizes = np.concatenate([np.bincount(codes) for codes in others])[kept]
    return kept[_independent_by_pivots(plain.matrix(), sizes)]


def _unpinned(first: Array, codes: Array) -> Array:
    """All of a factor's levels but the first in every set that the largest factor connects."""
    from scipy.sparse.csgraph import connected_components

    example = np.zeros(first.max() + 1, dtype=np.intp)
    example[first] = codes
    count = int(codes.max()) + 1
    linked = example[first]
    moves = np.flatnonzero(linked != codes)
    links = crosstab(linked[moves], codes[moves], np.ones(len(moves)), (count, count))
    sets = connected_components(links, directed=False)[1]
    unpinned = np.ones(count, dtype=bool)
    unpinned[np.unique(sets, return_index=True)[1]] = False
    return unpinned


def _independent_by_pivots(matrix: Array, sizes: Array) -> Array:
    matrix /= np.sqrt(sizes)
    matrix /= np.sqrt(sizes)[:, None]
    _, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=SPANNED, overwrite_a=True)
    return np.sort(pivots[:rank] - 1)


def _redundant_by_probes(schur: Schur, count: int) -> Array | None:
    """Solving S y = S x leaves x - y in the null space. None if the probes may not span it."""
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
    return scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
