"""Find the other arms of a trial among a model's columns.

To test arm A against the control, only rows in those two may swap: under the null hypothesis the
others' outcomes are not known. An arm shows as a 0/1 column on one side of which the treatment
never varies.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from hdreg.numerics.arrays import Array


def constant_side(treatment: Array, column: Array) -> Array | None:
    """The rows on the side of a two-valued column where the treatment is constant, if any."""
    high = column == column.max()
    if high.all() or (column[~high] != column.min()).any():
        return None
    return next((side for side in (high, ~high) if np.ptp(treatment[side]) == 0), None)


def chance(treatment: Array, side: Array, strata: Array, clusters: Array | None) -> float:
    """How likely a random assignment is to give all those rows the value that they have."""
    same = treatment == treatment[side][0]
    if clusters is not None:
        first = np.unique(clusters, return_index=True)[1]
        side = np.bincount(clusters, side) > 0
        same = same[first]
        strata = strata[first]
    # The hypergeometric chance, in each stratum, that all rows on the side are among those alike.
    sizes = np.bincount(strata)
    alike = np.bincount(strata, same)
    on_side = np.bincount(strata, side)
    with np.errstate(invalid="ignore"):
        favourable = gammaln(alike + 1) - gammaln(alike - on_side + 1)
    possible = gammaln(sizes + 1) - gammaln(sizes - on_side + 1)
    return float(np.exp(np.sum(favourable - possible)))
