"""The interface that every solver yields, and what follows from it alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Complement, Dense, Outer, Symmetric, Updated
from hdreg.linalg.prepared_controls import PreparedControls, is_constant
from hdreg.linalg.squares import dense
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, probe, right_inverse, scale_rows
from hdreg.numerics.rounding import TIED, is_rounding
from hdreg.storage.interface import SQUARES

_LARGEST_ZERO = 1e-5  # however ill-conditioned the design, a longer projection is taken as real
_GRADED = 1e4  # the longest column over the median one, from which products lose digits
_REFITS = 2  # the second removes the rounding of the first


class Factorization(ABC):
    """A design, factorized once for any response. Vectors carry the square roots of the weights.

    With Q a basis of the complement of T and any absorbed effects, and M = Q'W,

        P = Q (M M' + ridge I)^+ Q'   on the range of M, and zero off it
        N = the residual maker of [W, T]

    so that P N = 0. Keeping N apart from P, with a ridge too, lets one set of formulas serve
    every regime: the residuals are (N + ridge P) y.
    """

    P: Dense | Outer
    N: Complement | Outer
    rank: int  # of M
    rounding_error: float  # the relative rounding error to expect in the results
    tolerance: float  # below this, row weights count as orthogonal to W's columns of length one

    def __init__(self, controls: PreparedControls, ridge: float) -> None:
        self.controls, self.free, self.ridge = controls, controls.free, ridge
        self.n, self.q, self.m = controls.n, controls.q, controls.free.m

    def under(self, ridge: float) -> Factorization:
        """The same design under another ridge, without reading W again."""
        return self if ridge == self.ridge else self._with_ridge(ridge)

    @abstractmethod
    def _with_ridge(self, ridge: float) -> Factorization: ...

    @abstractmethod
    def penalized(self, y: Array) -> Array:
        """W' P y: the penalized coefficients, on the scale that the penalty applies to."""

    @abstractmethod
    def penalized_weights(self, combinations: Any) -> Array:
        """P W @ combinations: the row weights behind combinations of those coefficients."""

    @property
    @abstractmethod
    def transfer(self) -> Array:
        """U' K P, with U the basis of T."""

    @property
    @abstractmethod
    def imbalance_factor(self) -> Array:
        """A small E with E E' = B (K + ridge I) B', for B = U' - transfer.

        B holds the row weights of T's coordinates, so B W is the imbalance that they leave in W.
        """

    @abstractmethod
    def kernel_form(self, vectors: Array) -> Array:
        """v' K v for each column v."""

    @abstractmethod
    def spectrum(self, without: int | None = None) -> tuple[Array, Array]:
        """The positive eigenvalues of Q M M' Q' and their vectors.

        `without` is the position of an unpenalized column, not estimable, to leave out of T.
        """

    @property
    def df_resid(self) -> int:
        return self.n - self.free.rank - self.rank

    @property
    def regime(self) -> str:
        if self.df_resid == 0:
            return "interpolating"
        return "classical" if self.rank == self.q else "mixed"

    @property
    def zero(self) -> float:
        """The length below which the projection of a unit vector is rounding."""
        return float(np.clip(50 * self.rounding_error, self.beyond_free.zero, _LARGEST_ZERO))

    def unpenalized(self, y: Array, split: tuple[Array, Array] | None = None) -> Array:
        """A y for an unweighted y. The part that T explains is solved for apart, for accuracy."""
        left, coordinates = split or self.free.split(y)
        return self.free.solve(coordinates - mul(self.transfer, left))

    def free_weights(self, combinations: Any) -> Array:
        """combinations @ A, for dense or sparse rows."""
        return mul(dense(combinations), self.A(np.arange(self.m)))

    def A(self, positions: Array | list[int]) -> Array:
        """Rows of A, the row weights of the unpenalized coefficients: tau = A y."""
        rows = self.free.solving_rows(np.asarray(positions))
        return mul(rows, self.free.basis.T) - mul(rows, self.transfer)

    @cached_property
    def beyond_free(self) -> Complement:
        """The residual maker of T and the absorbed effects alone."""
        return Complement(self.free.basis, self.free.effects)

    @property
    def has_costly_leverages(self) -> bool:
        return isinstance(self.N, Complement) and self.N.is_costly

    @cached_property
    def has_residual(self) -> Array:
        """The rows that the design does not fit exactly: N_ii > 0."""
        if isinstance(self.N, Complement) and self.N.is_costly:
            return ~self.N.fitted_rows
        return ~is_rounding(self.N.diagonal, beside=1.0, rule=self.zero**2)

    @cached_property
    def singletons(self) -> Array:
        """The rows that T alone fits exactly. Leaving one out leaves a coefficient undefined."""
        return self.beyond_free.fitted_rows

    @cached_property
    def spans_constant(self) -> bool:
        """Whether the model holds a constant, if only as a sum of dummies, as statsmodels asks."""
        moments = self.controls.moments
        if self.free.has_constant or (is_constant(moments) & (moments[:, SQUARES] > 0)).any():
            return True
        ones = self.free.root
        maker = self.N if self.df_resid else self.beyond_free
        return bool(is_rounding(column_lengths(maker.dot(ones)), column_lengths(ones), self.zero))

    @property
    def forms_indicators(self) -> bool:
        """Whether `fully_penalized` has to form a large factor's columns, at great cost."""
        return False

    def fully_penalized(self) -> Symmetric:
        """P for the model that penalizes T as well: P + A'(I + A (K + ridge I) A')^-1 A."""
        imbalance = self.imbalance_factor[:, self.imbalance_factor.any(axis=0)]
        if imbalance.size:
            half = right_inverse(np.hstack([self.free.factor, imbalance]))[0]
        else:
            half = self.free.solve(np.eye(self.m)).T
        return Updated(self.P, mul(self.free.basis - self.transfer.T, half))

    def row_weights(self, positions: Array) -> Array:
        """Row weights of coefficients in the user's units, by position with T's columns first."""
        free = positions < self.m
        rows = np.empty((len(positions), self.n))
        rows[free] = self.A(positions[free])
        if len(chosen := positions[~free] - self.m):
            entries = (self.controls.scale[chosen], (chosen, np.arange(len(chosen))))
            selector = sp.csr_matrix(entries, shape=(self.q, len(chosen)))
            rows[~free] = self.penalized_weights(selector).T
        return rows

    def effect_weights(self, combinations: Any, T: Array) -> Array:
        """Row weights of the rows of a sparse matrix over the absorbed effects' levels.

        The effects are fitted to y - T tau - W beta. So with v the weights that they would have
        alone, theirs are v - A'T'v - P W W'v.
        """
        effects = self.free.effects
        assert effects is not None
        alone = effects.row_weights(combinations.T.toarray())
        along = mul(self.free.weigh(alone).T, T)
        weights = alone.T - self.free_weights(along)
        if self.q:
            weights -= self.penalized_weights(self.controls.rdot(alone, sum_to_zero=False)).T
        return weights

    def column_leverages(self) -> Array:
        """w'P w for each penalized column w."""
        return self.controls.leverages(self.P)

    def images(self, positions: Array, weights: Array) -> Array:
        """W' @ weights, for combinations of the row weights of the coefficients at `positions`."""
        return self.controls.rdot(weights, sum_to_zero=self.free.constant not in positions.tolist())

    def coefficient_errors(self, positions: Array, weights: Array) -> Array:
        """W'c - e for coefficients' row weights c and unit vectors e: the bias per unit of beta.

        The product with a far larger column is all rounding. Its true value is found by refitting,
        from W (W'c - e) + ridge c = 0 beyond T.
        """
        controls = self.controls
        errors = self.images(positions, weights)
        slots = np.flatnonzero(positions >= self.m)
        columns = positions[slots] - self.m
        errors[columns, slots] -= controls.scale[columns]
        if self.q and (large := controls.units > _GRADED * np.median(controls.units)).any():
            sizes = np.outer(controls.units[large], column_lengths(weights))
            errors[large] *= ~is_rounding(np.abs(errors[large]), beside=sizes)
            of_ridge = self.ridge * self.free.project(weights)
            for _ in range(_REFITS):
                errors -= self.penalized(controls.dot(errors) + of_ridge)
        return errors

    @cached_property
    def estimable(self) -> Array:
        """Which penalized coefficients are the same in every least-squares solution."""
        if self.ridge or self.rank == self.q:
            return np.full(self.q, not self.ridge)
        units = self.controls.units
        # An estimable column has w'Pw = 1, which this bound rules out in most wide designs.
        if units.max() ** 2 * np.sqrt(self.P.squared_diagonal.sum()) < 0.5:
            return np.zeros(self.q, dtype=bool)
        # Otherwise fit a known model without noise: just the estimable coefficients come back.
        truth = scale_rows(1 / units, probe(self.q, 3))
        error = scale_rows(units, self.penalized(self.controls.dot(truth)) - truth)
        return np.abs(error).max(axis=1) < max(10 * self.zero, TIED)
