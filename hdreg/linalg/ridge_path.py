"""The exact LOO error and coefficients along the ridge path, from one eigendecomposition."""

from __future__ import annotations

from copy import copy

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul, scale_rows
from hdreg.numerics.search import minimize

GRID_SIZE = 50
_GRID_MARGIN = 1e4


class RidgePath:
    """With M M' = U diag(s) U', the residual maker is N + U diag(ridge / (s + ridge)) U'."""

    def __init__(self, design: Factorization, y: Array) -> None:
        self._design = design
        self._values, self._vectors = design.spectrum()
        self._defined = ~design.singletons
        self._has_residual = design.has_residual
        self._squares = self._vectors**2
        self._read(y)

    def _read(self, y: Array) -> None:
        self._y = y
        left = self._design.free.split(y)[0]
        self._coordinates = mul(self._vectors.T, left)
        self._null_y = self._design.N.dot(left) * self._has_residual

    def of(self, y: Array) -> RidgePath:
        """The path of another response, from the same eigendecomposition."""
        path = copy(self)
        path._read(y)
        return path

    @property
    def grid(self) -> Array:
        """From a ridge that shrinks next to nothing to one that shrinks nearly everything."""
        values = self._values if len(self._values) else np.ones(1)
        return np.geomspace(1 / _GRID_MARGIN * values.min(), _GRID_MARGIN * values.max(), GRID_SIZE)

    def loo_squares(self, ridges: Array) -> Array:
        inverse = 1 / np.add.outer(self._values, ridges)
        # A row without an ordinary residual has the ridge in both parts, where it cancels.
        factor = np.where(self._has_residual[:, None], ridges, 1.0)
        top = self._null_y[:, None] + factor * mul(
            self._vectors, inverse * self._coordinates[:, None]
        )
        own = self._design.N.diagonal * self._has_residual
        bottom = own[:, None] + factor * mul(self._squares, inverse)
        return column_squares(top[self._defined] / bottom[self._defined])

    def loo_rmse(self, ridges: Array) -> Array:
        total = np.sum(self._design.free.root[self._defined] ** 2)
        return np.sqrt(self.loo_squares(ridges) / total)

    def unpenalized(self, ridges: Array) -> Array:
        """A ridge fit is the exact fit of y less its residuals. A column per ridge."""
        design = self._design.under(0.0)
        shrunk = ridges / np.add.outer(self._values, ridges) * self._coordinates[:, None]
        residuals = scale_rows(1 / design.free.root, mul(self._vectors, shrunk))
        return design.unpenalized(self._y)[:, None] - design.unpenalized(residuals)

    def best(self) -> float:
        if len(self._values) == 0:
            return 0.0
        ridge = minimize(self.loo_squares, self.grid)
        without, with_ridge = self.loo_squares(np.array([0.0, ridge]))
        return ridge if with_ridge < without else 0.0
