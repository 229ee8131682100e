"""Sums of squared residual combinations: the shape of every LOO and robust variance here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Symmetric
from hdreg.linalg.squares import Square, add, inner
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import scale_rows
from hdreg.ols.response import Response


@dataclass(frozen=True)
class Scores:
    """A linear map from y to one score per group of rows.

    The scores are L y, for L = S (diag(on_null) N + diag(on_range) P), where S sums each group's
    rows. Their sum of squares is the quadratic form y'By with B = L'L. *Unit noise* below is
    independent, with variance 1. See docs/methods.md, "Robust errors".
    """

    N: Symmetric
    P: Symmetric
    on_null: Floats  # (n,) what multiplies each row of N y
    on_range: Floats  # (n,) what multiplies each row of P y
    groups: sp.csc_matrix | None = None  # S (groups, n), which sums rows; None for one row a group

    def __call__(self, response: Response) -> Floats:
        """The scores L y: (groups,), or a column per response."""
        total = np.zeros(response.y.shape)
        if self.on_null.any():
            total += scale_rows(self.on_null, response.null)
        if self.on_range.any():
            free, ranged = response.design.free, response.ranged
            if self.P is not response.design.P:  # that of a model which penalizes T too
                ranged = self.P.dot(free.beyond_absorbed(free.weigh(response.y)))
            total += scale_rows(self.on_range, ranged)
        if self.groups is None:
            return total
        return self.groups @ total

    def row_variances(self) -> Floats:
        """The variance (n,) of each row's score under unit noise, before rows are summed by group.

        It is on_null_i^2 N_ii + on_range_i^2 (P P)_ii, as N N = N and N P = 0.
        """
        variances = self.on_null**2 * self.N.diagonal
        rows = np.flatnonzero(self.on_range)
        if len(rows):
            variances[rows] += self.on_range[rows] ** 2 * self.P.squared_diagonal_at(rows)
        return variances

    def covariance(self, other: Scores) -> Square:
        """The covariance (groups, groups) of these scores with the other's, under unit noise.

        It is L L_other'. As N P = 0, that has one term in N and one in P P. The two must share N, P
        and the groups.
        """
        return reduce(add, self._covariance_terms(other, lambda: self.N, lambda: self.P.squared))

    def loadings(self, shocks: Floats) -> Square:
        """The loadings (groups, groups) of each group's score on each group's common shock.

        A unit shock to a group adds shocks[i] to each of its rows i, so they are L diag(shocks) S'.
        """
        parts = [(self.N, self.on_null), (self.P, self.on_range)]
        terms = (R.grouped(on_rows, shocks, self.groups) for R, on_rows in parts if on_rows.any())
        return reduce(add, terms)

    def _covariance_terms(
        self, other: Scores, of_null: Callable[[], Any], of_range: Callable[[], Any]
    ) -> list[Square]:
        """The terms of the scores' covariance that come from P y and from N y, where they are used.

        Each is S diag(this one's multipliers) C diag(the other's) S'. `of_range` and `of_null`
        return C, the covariance of P y or of N y. They are functions because each is costly, and
        may not be needed.
        """
        uses_range = self.on_range.any() or other.on_range.any()
        uses_null = self.on_null.any() or other.on_null.any()
        terms = []
        if uses_range:
            terms.append(of_range().grouped(self.on_range, other.on_range, self.groups))
        if uses_null or not uses_range:
            terms.append(of_null().grouped(self.on_null, other.on_null, self.groups))
        return terms

    def degrees_of_freedom(self) -> float:
        """Satterthwaite's degrees of freedom (tr B)^2 / tr B^2 of the sum of squared scores.

        The traces are those of the scores' covariance L L', which has B's nonzero eigenvalues.
        """
        covariance = self.covariance(self)
        return covariance.trace() ** 2 / inner(covariance, covariance)
