"""The small-sample corrections that journals print with HC1 and CR1.

They are those of fixest and pyfixest, which count levels rather than rank, and leave out the rows
that are alone in an absorbed level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Integers
from hdreg.numerics.groups import nested_levels, singleton_rows


@dataclass(frozen=True)
class Correction:
    """The factor on a variance, and the degrees of freedom of its t reference."""

    factor: float = 1.0
    df: float = np.inf


def row_correction(n: int, coefficients: int) -> Correction:
    """HC1's correction for n rows and k coefficients: the factor n / (n - k), on n - k df."""
    return Correction(n / (n - coefficients), float(n - coefficients))


def cluster_correction(n: int, coefficients: int, clusters: int) -> Correction:
    """CR1's correction for G clusters: the factor G / (G - 1) * (n - 1) / (n - k), on G - 1 df.

    There are n rows and k coefficients.
    """
    factor = clusters / (clusters - 1) * (n - 1) / (n - coefficients)
    return Correction(factor, clusters - 1.0)


def hac_correction(n: int, coefficients: int, periods: int) -> Correction:
    """The correction of HAC errors, as statsmodels makes it by default.

    With one row in each period, that is Newey-West: no factor, and n - k degrees of freedom. With
    fewer `periods` than rows it is Driscoll-Kraay, which has CR1's correction with the periods as
    clusters. See docs/methods.md, "Rows in time order".
    """
    if periods < n:
        return cluster_correction(n, coefficients, periods)
    return Correction(df=float(n - coefficients))


def usual_correction(
    n: int, columns: int, absorbed: Sequence[Integers], dependence: Dependence
) -> Correction:
    """CR1's correction if there are clusters and otherwise HC1's, counted as pyfixest does.

    The model has n rows, `columns` coefficients, and factors with the codes in `absorbed`. Rows
    that are alone in a level, or become so as those are dropped, do not count, unless that is every
    row. The factors add an intercept to the coefficients, and each adds its levels less one, unless
    it is nested in a way of clustering. Of two ways, the one with fewer clusters gives their
    number. This raises an IdentificationError unless the count leaves more rows than coefficients,
    and two clusters in each way.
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
            k += _level_count(codes) - 1
    groups = min(map(_level_count, clusters), default=n)
    if n <= k or groups < 2:
        in_clusters = f" in {groups:,} clusters" if clusters else ""
        way_out = "CR2" if clusters else "HC2"
        raise IdentificationError(
            f"The usual small-sample correction is undefined: without singletons, it counts {n:,} "
            f"rows and {k:,} coefficients{in_clusters}. Use cov_type='{way_out}'."
        )
    if clusters:
        return cluster_correction(n, k, groups)
    return row_correction(n, k)


def _level_count(codes: Integers) -> int:
    """The number of codes that some row has."""
    return int(np.count_nonzero(np.bincount(codes)))
