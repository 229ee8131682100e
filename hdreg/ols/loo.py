"""Leave-one-out residuals without refitting."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement, Symmetric
from hdreg.numerics.arrays import Array
from hdreg.ols.scores import Scores


def _scores(design: Factorization, P: Symmetric, defined: Array) -> Scores:
    """loo_i = (R y)_i / R_ii, where row i of R is that of N + ridge P, or of P where N_ii = 0."""
    on_null = 1.0 * design.has_residual
    on_range = np.where(design.has_residual, design.ridge, 1.0) * defined
    own = on_null * design.N.diagonal
    if on_range.any():
        own += on_range * P.diagonal
    inverse = np.divide(1.0, own, out=np.zeros(design.n), where=defined & (own > 0))
    return Scores(design.N, P, on_null * inverse, on_range * inverse)


def loo_scores(design: Factorization) -> Scores:
    """The map from y to its LOO residuals. It gives 0 for singletons, which have none.

    Corollary 2: loo_i = (P y)_i / P_ii. A row with an ordinary residual has N in place of P.
    """
    return _scores(design, design.P, ~design.singletons)


def fully_penalized_loo_scores(design: Factorization) -> Scores:
    """The same for the model that penalizes every column, and leaves absorbed effects free."""
    defined = np.ones(design.n, dtype=bool)
    if design.free.absorbed and design.singletons.any():
        beyond_effects = Complement(np.zeros((design.n, 0)), design.free.absorbed)
        defined = ~beyond_effects.fitted_rows
    # Where every row has an ordinary residual, the penalty plays no part.
    needs_P = design.ridge or (defined & ~design.has_residual).any()
    P = design.fully_penalized() if needs_P and design.m else design.P
    return _scores(design, P, defined)
