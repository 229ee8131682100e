"""Leave-one-out (LOO) residuals without refitting.

Row i's LOO residual is y_i less its prediction from the other rows. It equals (R y)_i / R_ii, where
row i of R is that of N + ridge P if N_ii > 0, and else that of P.
See docs/methods.md, "The estimator".
"""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement, Symmetric
from hdreg.numerics.arrays import Mask
from hdreg.ols.scores import Scores


def _scores(design: Factorization, P: Symmetric, defined: Mask) -> Scores:
    """The map from y to the LOO residuals (R y)_i / R_ii, with R built from N and this `P`.

    Row i of R is that of N + ridge P if the row has an ordinary residual. If it has none, the ridge
    cancels from the ratio, and the row is that of P. Rows that are not `defined` get 0.
    """
    on_null = 1.0 * design.has_residual
    on_range = np.where(design.has_residual, design.ridge, 1.0) * defined
    diagonal = on_null * design.N.diagonal
    if on_range.any():
        diagonal += on_range * P.diagonal
    inverse = np.divide(1.0, diagonal, out=np.zeros(design.n), where=defined & (diagonal > 0))
    return Scores(design.N, P, on_null * inverse, on_range * inverse)


def loo_scores(design: Factorization) -> Scores:
    """The map from y to its LOO residuals. It gives 0 for singletons, which have none.

    Corollary 2: loo_i = (P y)_i / P_ii. A row with an ordinary residual, N_ii > 0, has N + ridge P
    in place of P. A singleton is a row that the free terms alone fit exactly.
    """
    return _scores(design, design.P, ~design.singletons)


def fully_penalized_loo_scores(design: Factorization) -> Scores:
    """The map from y to its LOO residuals in the model that penalizes T as well as W.

    Absorbed effects stay free, and the rows that they fit exactly get 0. The model spans the same
    columns as the fit, so only P differs. See docs/methods.md, "The four variance estimates".
    """
    defined = np.ones(design.n, dtype=bool)
    if design.free.absorbed and design.singletons.any():
        beyond_effects = Complement(np.zeros((design.n, 0)), design.free.absorbed)
        defined = ~beyond_effects.fitted_rows
    # Where every row has an ordinary residual, the penalty plays no part.
    needs_P = design.ridge or (defined & ~design.has_residual).any()
    if needs_P and design.m:
        return _scores(design, design.fully_penalized(), defined)
    return _scores(design, design.P, defined)
