"""Sums of squared residual combinations: the shape of every LOO and robust variance here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hdreg.linalg.operators import Symmetric
from hdreg.linalg.squares import Square, add, inner
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import scale_rows
from hdreg.ols.response import Response


@dataclass(frozen=True)
class Scores:
    """One score per group of rows: the group's sum of on_null * (N y) + on_range * (P y).

    Their sum of squares is a quadratic form y'By. Under equal error variances its Satterthwaite
    degrees of freedom are (tr B)^2 / tr B^2.
    """

    N: Symmetric
    P: Symmetric
    on_null: Array
    on_range: Array
    groups: Any = None  # a sparse matrix that sums rows; None for one row a group

    def __call__(self, response: Response) -> Array:
        total = np.zeros(response.y.shape)
        if self.on_null.any():
            total += scale_rows(self.on_null, response.null)
        if self.on_range.any():
            free, ranged = response.design.free, response.ranged
            if self.P is not response.design.P:  # that of a model which penalizes T too
                ranged = self.P.dot(free.beyond_absorbed(free.weigh(response.y)))
            total += scale_rows(self.on_range, ranged)
        return total if self.groups is None else self.groups @ total

    def row_variances(self) -> Array:
        """The variance of each row's own score under unit noise."""
        variances = self.on_null**2 * self.N.diagonal
        if len(rows := np.flatnonzero(self.on_range)):
            variances[rows] += self.on_range[rows] ** 2 * self.P.squared_diagonal_at(rows)
        return variances

    def covariance(self, other: Scores) -> Square:
        """Between these scores and the other's, under unit noise. N P = 0 leaves two terms."""
        return reduce(add, self._covariance_terms(other, lambda: self.N, lambda: self.P.squared))

    def loadings(self, shocks: Array) -> Square:
        """Of each group's score on each group's shock, which reaches its rows by these amounts."""
        parts = [(self.N, self.on_null), (self.P, self.on_range)]
        return reduce(add, (R.grouped(on, shocks, self.groups) for R, on in parts if on.any()))

    def _covariance_terms(
        self, other: Scores, of_null: Callable[[], Any], of_range: Callable[[], Any]
    ) -> list[Square]:
        """From the covariances of N y and of P y. Each is costly, and asked for only if used."""
        uses_range = self.on_range.any() or other.on_range.any()
        uses_null = self.on_null.any() or other.on_null.any()
        terms = []
        if uses_range:
            terms.append(of_range().grouped(self.on_range, other.on_range, self.groups))
        if uses_null or not uses_range:
            terms.append(of_null().grouped(self.on_null, other.on_null, self.groups))
        return terms

    def degrees_of_freedom(self) -> float:
        covariance = self.covariance(self)
        return covariance.trace() ** 2 / inner(covariance, covariance)
