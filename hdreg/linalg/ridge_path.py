"""The exact LOO error and coefficients along the ridge path, from one eigendecomposition."""

from __future__ import annotations

from copy import copy

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_squares, mul, scale_rows
from hdreg.numerics.search import minimize

GRID_SIZE = 50
_GRID_MARGIN = 1e4  # the factor by which the grid reaches beyond the eigenvalues at each end


class RidgePath:
    """The fits of one unweighted response y under every ridge.

    With Pi K Pi = V diag(s) V' in the notation of factorization.py, the residuals are R y for
    R = N + V diag(ridge / (s + ridge)) V'. So each further ridge costs only products with V. The
    design's own ridge plays no part.
    See docs/methods.md, "The estimator".
    """

    def __init__(self, design: Factorization, y: Floats) -> None:
        self._design = design
        self._values, self._vectors = design.spectrum()
        self._defined = ~design.singletons
        self._has_residual = design.has_residual
        self._squares = self._vectors**2
        self._read(y)

    def _read(self, y: Floats) -> None:
        """Store a response y with the two images that the path needs: V'y and N y."""
        self._y = y
        partialled = self._design.free.split(y)[0]
        self._coordinates = mul(self._vectors.T, partialled)
        self._null_y = self._design.N.dot(partialled) * self._has_residual

    def of(self, y: Floats) -> RidgePath:
        """The path of another response, from the same eigendecomposition."""
        path = copy(self)
        path._read(y)
        return path

    @property
    def grid(self) -> Floats:
        """The ridges to try, spaced geometrically from next to no shrinkage to nearly complete."""
        values = self._values if len(self._values) else np.ones(1)
        return np.geomspace(1 / _GRID_MARGIN * values.min(), _GRID_MARGIN * values.max(), GRID_SIZE)

    def loo_squares(self, ridges: Floats) -> Floats:
        """The weighted sum of squared leave-one-out residuals (R y)_i / R_ii, for each ridge.

        Rows that the free terms fit exactly have none, and are left out.
        """
        what = f"Trying {len(ridges):,} ridges on {self._design.n:,} rows"
        require_memory(48.0 * self._design.n * len(ridges), what, "Give ridge= a number.")
        inverse = 1 / np.add.outer(self._values, ridges)
        # A row without an ordinary residual has the ridge in both parts, where it cancels.
        factor = np.where(self._has_residual[:, None], ridges, 1.0)
        dual = inverse * self._coordinates[:, None]
        residuals = self._null_y[:, None] + factor * mul(self._vectors, dual)
        null_diagonal = self._design.N.diagonal * self._has_residual
        diagonals = null_diagonal[:, None] + factor * mul(self._squares, inverse)
        return column_squares(residuals[self._defined] / diagonals[self._defined])

    def loo_rmse(self, ridges: Floats) -> Floats:
        """The root of the weighted mean of the squared leave-one-out residuals, for each ridge.

        The mean leaves out the rows that the free terms fit exactly.
        """
        total = np.sum(self._design.free.root[self._defined] ** 2)
        return np.sqrt(self.loo_squares(ridges) / total)

    def unpenalized(self, ridges: Floats) -> Floats:
        """The unpenalized coefficients (m, ridges), with a column for each ridge.

        A ridge fit is the fit without a ridge of y less its residuals R y. Their part N y does not
        move the coefficients, and so is not subtracted.
        """
        design = self._design.under(0.0)
        shrunk = ridges / np.add.outer(self._values, ridges) * self._coordinates[:, None]
        residuals = scale_rows(1 / design.free.root, mul(self._vectors, shrunk))
        return design.unpenalized(self._y)[:, None] - design.unpenalized(residuals)

    def best(self) -> float:
        """The ridge with the least weighted sum of squared leave-one-out residuals.

        The best point of `grid` is refined between its neighbours, so it never lies beyond the
        grid. The result is 0 if the sum without a ridge is no larger, or if Pi W is zero.
        """
        if len(self._values) == 0:
            return 0.0
        ridge = minimize(self.loo_squares, self.grid)
        without, with_ridge = self.loo_squares(np.array([0.0, ridge]))
        if with_ridge < without:
            return ridge
        return 0.0
