"""Find the other arms of a trial among a model's columns.

To test arm A against the control, only rows in those two may swap: under the null hypothesis the
others' outcomes are not known. An arm shows as a 0/1 column on one side of which the treatment
never varies.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from hdreg.numerics.arrays import Floats, Integers, Mask


def constant_side(treatment: Floats, column: Floats) -> Mask | None:
    """The rows at one value of a two-valued column in which the treatment is constant, or None.

    The higher value is tried first. A column with any other number of values gives None.
    """
    high = column == column.max()
    if high.all() or (column[~high] != column.min()).any():
        return None
    return next((side for side in (high, ~high) if np.ptp(treatment[side]) == 0), None)


def chance(treatment: Floats, side: Mask, strata: Integers, clusters: Integers | None) -> float:
    """The probability that a random assignment gives all rows on a `side` the value they now share.

    The treatment is shuffled within `strata`, by whole `clusters` if there are any. In a stratum of
    N units, of which K have that value and s are on the side, the hypergeometric probability is
    K! (N - s)! / ((K - s)! N!). The strata are independent, so those multiply.
    """
    same = treatment == treatment[side][0]
    if clusters is not None:
        first = np.unique(clusters, return_index=True)[1]
        side = np.bincount(clusters, side) > 0
        same = same[first]
        strata = strata[first]
    sizes = np.bincount(strata)
    alike = np.bincount(strata, same)
    on_side = np.bincount(strata, side)
    with np.errstate(invalid="ignore"):
        favourable = gammaln(alike + 1) - gammaln(alike - on_side + 1)
    possible = gammaln(sizes + 1) - gammaln(sizes - on_side + 1)
    return float(np.exp(np.sum(favourable - possible)))
