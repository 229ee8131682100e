"""The interface that every solver yields, and what follows from it alone.

The notation of this package, with every row times the square root of its weight:

    W (n, q)   the penalized columns, each times its scale
    T (n, m)   the free columns, and U (n, m) an orthonormal basis of them, net of absorbed effects
    Pi         the residual maker of the free terms, which are T and any absorbed effects
    Q          an orthonormal basis with Q Q' = Pi
    M = Q'W    and K = W W', the Gram matrix of the rows
    P          Q (M M' + ridge I)^+ Q' on the range of Pi W, and zero off it
    N          the residual maker of W and the free terms together, so that P N = 0
    A (m, n)   T^+ (I - K P)

The coefficients are beta = W'P y and tau = A y. An estimate a'y has the *row weights* a. A
coefficient's *position* counts T's columns first, and then W's.
See docs/methods.md, "The estimator".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Complement, Dense, Outer, Symmetric, Updated
from hdreg.linalg.prepared_controls import PreparedControls, is_constant
from hdreg.linalg.squares import dense
from hdreg.numerics.arrays import DenseOrSparse, Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths, mul, probe, right_inverse, scale_rows
from hdreg.numerics.rounding import TIED, is_rounding
from hdreg.storage.interface import SQUARES

_LARGEST_ZERO = 1e-5  # however ill-conditioned the design, a longer projection is taken as real
_GRADED = 1e4  # the longest column over the median one, from which products lose digits
_REFITS = 2  # the second removes the rounding of the first


class Factorization(ABC):
    """A design, factorized once for any response.

    Vectors carry the square roots of the weights, unless a method says otherwise. Keeping N apart
    from P, with a ridge too, lets one set of formulas serve every regime: the residuals are
    (N + ridge P) y.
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
        """This design factorized under another ridge, without reading W again."""
        if ridge == self.ridge:
            return self
        return self._with_ridge(ridge)

    def reused_for(
        self, controls: PreparedControls, added: Positions, removed: Positions
    ) -> Factorization | None:
        """The factorization of like `controls` without a new product of W, or None if it has none.

        They have this design's rows, weights, absorbed effects and scales, and any T. Their columns
        at `added` are new, and this design's at `removed` are gone.
        """
        return None

    @abstractmethod
    def _with_ridge(self, ridge: float) -> Factorization:
        """A new factorization under this ridge, from what the solver has kept of W."""

    @abstractmethod
    def penalized(self, y: Floats) -> Floats:
        """The penalized coefficients W'P y: (q,), or a column per response.

        They are on the scale that the penalty applies to. Times `controls.scale`, they are in
        user's units.
        """

    @abstractmethod
    def penalized_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights P W C (n, k) of the estimates C'beta, for the `combinations` C (q, k).

        Here beta is on the scale that the penalty applies to, as in `penalized`.
        """

    @property
    @abstractmethod
    def transfer(self) -> Floats:
        """The matrix U'K P (m, n), which takes y to the coordinates of W beta in the basis U.

        T tau has the coordinates (U' - transfer) y: those of y, less what W has fitted.
        """

    @property
    @abstractmethod
    def imbalance_factor(self) -> Floats:
        """A factor E with m rows and E E' = B (K + ridge I) B', for B = U' - transfer.

        B holds the row weights of T's coordinates, so B W is the imbalance that they leave in W. E
        stands in for that (m, q) matrix, and in a wide design its width is of the order of n at
        most, however large q is.
        """

    @abstractmethod
    def kernel_form(self, vectors: Floats) -> Floats:
        """The quadratic form v'K v = |W'v|^2 for each column v of `vectors` (n, k).

        W is taken net of any absorbed effects, but not of T.
        """

    @abstractmethod
    def spectrum(self, without: int | None = None) -> tuple[Floats, Floats]:
        """The positive eigenvalues (r,) of Pi K Pi and their eigenvectors (n, r), in any order.

        `without` is the position of a column of T that is then not partialled out, which adds one
        eigenvalue. Its coefficient must not be estimable. The ridge plays no part.
        """

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: the rank of N, whatever the ridge."""
        return self.n - self.free.rank - self.rank

    @property
    def regime(self) -> Literal["interpolating", "classical", "mixed"]:
        """The design's regime, from the rank of W beside T and any absorbed effects.

        It is "interpolating" if together they have rank n, else "classical" if Pi W has full column
        rank, and else "mixed". The ridge plays no part.
        """
        if self.df_resid == 0:
            return "interpolating"
        if self.rank == self.q:
            return "classical"
        return "mixed"

    @property
    def zero(self) -> float:
        """The length below which the projection of a unit vector is rounding."""
        return float(np.clip(50 * self.rounding_error, self.beyond_free.zero, _LARGEST_ZERO))

    def unpenalized(self, y: Floats, split: tuple[Floats, Floats] | None = None) -> Floats:
        """The unpenalized coefficients tau = A y of an unweighted y: (m,), or a column for each y.

        `split` is `free.split(y)`, if that is at hand. The transfer acts on the partialled y alone,
        so that the part which T explains costs no digits.
        """
        partialled, coordinates = split or self.free.split(y)
        return self.free.solve(coordinates - mul(self.transfer, partialled))

    def free_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights C A (k, n) of the estimates C tau, for the `combinations` C (k, m)."""
        return mul(dense(combinations), self.A(np.arange(self.m)))

    def A(self, positions: Positions | list[int]) -> Floats:
        """The rows (k, n) of A at these positions: the row weights of unpenalized coefficients.

        With T = U R, they are rows of R^-1 (U' - transfer).
        """
        rows = self.free.solving_rows(np.asarray(positions))
        return mul(rows, self.free.basis.T) - mul(rows, self.transfer)

    @cached_property
    def beyond_free(self) -> Complement:
        """The residual maker of T and the absorbed effects alone."""
        return Complement(self.free.basis, self.free.effects)

    @property
    def has_costly_leverages(self) -> bool:
        """Whether the leverages would cost many fits, as the absorbed effects have many levels."""
        return isinstance(self.N, Complement) and self.N.is_costly

    @cached_property
    def has_residual(self) -> Mask:
        """Whether each row has an ordinary residual, N_ii > 0, and so is not fitted exactly."""
        if isinstance(self.N, Complement) and self.N.is_costly:
            return ~self.N.fitted_rows
        return ~is_rounding(self.N.diagonal, beside=1.0, rule=self.zero**2)

    @cached_property
    def singletons(self) -> Mask:
        """Whether the free terms alone fit each row exactly.

        Leaving out such a row leaves a coefficient undefined, so it has no leave-one-out residual.
        """
        return self.beyond_free.fitted_rows

    @cached_property
    def spans_constant(self) -> bool:
        """Whether the model holds a constant, if only as a sum of dummies, as statsmodels asks.

        A constant, nonzero column of W always counts. An interpolating design spans every vector,
        so there a sum of columns counts only if they are all free.
        """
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
        """The P of the model that penalizes T too: P + A'(I + A (K + ridge I) A')^-1 A.

        With T = U R and B = U' - transfer, the update is B'(R R' + E E')^-1 B for the imbalance
        factor E. T is penalized in its own units, and absorbed effects stay free.
        See docs/methods.md, "The four variance estimates".
        """
        imbalance = self.imbalance_factor[:, self.imbalance_factor.any(axis=0)]
        if imbalance.size:
            half = right_inverse(np.hstack([self.free.factor, imbalance]))[0]
        else:
            half = self.free.solve(np.eye(self.m)).T
        return Updated(self.P, mul(self.free.basis - self.transfer.T, half))

    def row_weights(self, positions: Positions) -> Floats:
        """The row weights (k, n) of the coefficients at these positions, in the user's units.

        Each coefficient is its row times the weighted y. Positions count T's columns first.
        """
        free = positions < self.m
        rows = np.empty((len(positions), self.n))
        rows[free] = self.A(positions[free])
        chosen = positions[~free] - self.m
        if len(chosen):
            entries = (self.controls.scale[chosen], (chosen, np.arange(len(chosen))))
            selector = sp.csr_matrix(entries, shape=(self.q, len(chosen)))
            rows[~free] = self.penalized_weights(selector).T
        return rows

    def effect_weights(self, combinations: sp.spmatrix, T: Floats) -> Floats:
        """The row weights (k, n) of k combinations of the absorbed effects' values.

        `combinations` is sparse (k, levels), and `T` is unweighted. The effects are fitted to y - T
        tau - W beta. So if v are the row weights that a combination would have in a fit of the
        effects alone, its row weights here are v - A'T'v - P W W'v.
        """
        effects = self.free.effects
        assert effects is not None
        alone = effects.row_weights(combinations.T.toarray())
        on_free = mul(self.free.weigh(alone).T, T)
        row_weights = alone.T - self.free_weights(on_free)
        if self.q:
            row_weights -= self.penalized_weights(self.controls.rdot(alone, sum_to_zero=False)).T
        return row_weights

    def column_leverages(self) -> Floats:
        """The leverage w'P w (q,) of each penalized column w, which lies within [0, 1]."""
        return self.controls.leverages(self.P)

    def images(self, positions: Positions, row_weights: Floats) -> Floats:
        """The products W' @ row_weights (q, k): the imbalance that they leave in each column of W.

        Each column of `row_weights` (n, k) must combine those of the coefficients at `positions`.
        Unless the intercept is among them they are orthogonal to the constant, so W can be centred
        for accuracy.
        """
        sum_to_zero = self.free.constant not in positions.tolist()
        return self.controls.rdot(row_weights, sum_to_zero)

    def coefficient_errors(self, positions: Positions, row_weights: Floats) -> Floats:
        """The bias W'c - e (q, k) of each coefficient at `positions`, per unit of the scaled beta.

        `row_weights` (n, k) holds each coefficient's c, in the user's units. Its expected error is
        then (W'c - e)'beta, where e holds the column's scale at the coefficient's own place in
        beta, and is 0 for a column of T.

        The product with a column over _GRADED times as long as the median one may be all rounding.
        Its true value is found by refitting, from the identity Pi (W (W'c - e) + ridge c) = 0.
        """
        controls = self.controls
        errors = self.images(positions, row_weights)
        slots = np.flatnonzero(positions >= self.m)
        columns = positions[slots] - self.m
        errors[columns, slots] -= controls.scale[columns]
        if self.q == 0:
            return errors
        large = controls.units > _GRADED * np.median(controls.units)
        if large.any():
            sizes = np.outer(controls.units[large], column_lengths(row_weights))
            errors[large] *= ~is_rounding(np.abs(errors[large]), beside=sizes)
            of_ridge = self.ridge * self.free.project(row_weights)
            for _ in range(_REFITS):
                errors -= self.penalized(controls.dot(errors) + of_ridge)
        return errors

    @cached_property
    def estimable(self) -> Mask:
        """Whether each penalized coefficient is the same in every least-squares solution.

        Just those are unbiased whatever beta is. Under a ridge none counts as estimable.
        """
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
