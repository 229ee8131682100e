"""HC0, HC1 and CR1: sums of squared scores a_g' e_g, with the corrections that journals print.

The corrections and degrees of freedom are those of Stata's reghdfe, fixest and pyfixest. They
count levels rather than rank, and leave out the rows that are alone in an absorbed level.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.groups import group_sums, intersection, nested_levels, singleton_rows


def _count(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _correction(
    n: int, columns: int, absorbed: Sequence[Array], clusters: Sequence[Array]
) -> tuple[float, int]:
    """The factor on the variance, and the degrees of freedom.

    That is n / (n - k) on n - k for rows, and G / (G - 1) (n - 1) / (n - k) on G - 1 for the G
    clusters of the coarser way. An effect that is nested in the clusters adds nothing to k.
    """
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
    if not clusters:
        return n / (n - k), n - k
    return groups / (groups - 1) * (n - 1) / (n - k), groups - 1


class Conventional:
    """For estimates a'y with these residuals, both carrying the square roots of the weights.

    `columns` counts the coefficients beside the `absorbed` factors. `clusters` holds the codes
    of no, one or two ways; two give V_1 + V_2 - V_12 (Cameron, Gelbach and Miller 2011).
    """

    def __init__(
        self,
        residuals: Array,
        columns: int,
        absorbed: Sequence[Array] = (),
        clusters: Sequence[Array] = (),
        corrected: bool = True,
    ) -> None:
        self._residuals = residuals
        factor, df = _correction(len(residuals), columns, absorbed, clusters)
        self._factor = factor if corrected else 1.0
        self.df = float(df)
        self._ways: list[tuple[float, Any]] = [(1.0, group_sums(way)) for way in clusters]
        self._ways = self._ways or [(1.0, None)]
        if len(clusters) == 2:
            self._ways.append((-1.0, group_sums(intersection(*clusters))))

    def _scores(self, weights: Array) -> list[tuple[float, Array]]:
        scores = np.multiply(weights.T, self._residuals[:, None], order="C")
        return [
            (sign * self._factor, scores if groups is None else groups @ scores)
            for sign, groups in self._ways
        ]

    def matrix(self, weights: Array) -> Array:
        return np.sum([sign * mul(s.T, s) for sign, s in self._scores(weights)], axis=0)

    def variances(self, weights: Array) -> Array:
        """NaN where the difference of two-way clustering is negative."""
        total = np.sum([sign * column_squares(s) for sign, s in self._scores(weights)], axis=0)
        return np.where(total < 0, np.nan, total)

    def degrees_of_freedom(self, weights: Array) -> Array:
        return np.full(len(weights), self.df)

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        return self.df, 1.0
