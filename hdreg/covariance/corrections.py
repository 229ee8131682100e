"""The small-sample corrections that journals print with HC1 and CR1.

They are those of Stata's reghdfe, fixest and pyfixest, which count levels rather than rank, and
leave out the rows that are alone in an absorbed level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import nested_levels, singleton_rows


@dataclass(frozen=True)
class Correction:
    """The factor on a variance, and the degrees of freedom of its t reference."""

    factor: float = 1.0
    df: float = np.inf


def row_correction(n: int, coefficients: int) -> Correction:
    return Correction(n / (n - coefficients), float(n - coefficients))


def cluster_correction(n: int, coefficients: int, clusters: int) -> Correction:
    factor = clusters / (clusters - 1) * (n - 1) / (n - coefficients)
    return Correction(factor, clusters - 1.0)


def hac_correction(n: int, coefficients: int, periods: int) -> Correction:
    """statsmodels' defaults: no factor for Newey-West, and that of clusters for Driscoll-Kraay."""
    if periods < n:
        return cluster_correction(n, coefficients, periods)
    return Correction(df=float(n - coefficients))


def usual_correction(
    n: int, columns: int, absorbed: Sequence[Array], dependence: Dependence
) -> Correction:
    """For `columns` coefficients beside the `absorbed` factors.

    Of two ways, that with fewer clusters counts. An effect that is nested in either does not.
    """
    clusters = [way.codes for way in dependence.ways]
    alone = singleton_rows(absorbed) if absorbed else np.zeros(0, dtype=bool)
    if alone.any() and not alone.all():
        n -= int(alone.sum())
        absorbed = [codes[~alone] for codes in absorbed]
        clusters = [codes[~alone] for codes in clusters]
    k = columns + 1 if absorbed else columns  # the effects hold an intercept
    for codes in absorbed:
        if not any(nested_levels(codes, way).all() for way in clusters):
            k += _count(codes) - 1
    groups = min(map(_count, clusters), default=n)
    if n <= k or groups < 2:
        raise IdentificationError(
            f"The usual small-sample correction is undefined: without singletons, it counts {n:,} "
            f"rows and {k:,} coefficients"
            + (f" in {groups:,} clusters" if clusters else "")
            + f". Use cov_type='{'CR2' if clusters else 'HC2'}'."
        )
    return cluster_correction(n, k, groups) if clusters else row_correction(n, k)


def _count(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))
