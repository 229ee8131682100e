"""How much of an estimate's variance shows in residuals that are taken as they are.

Each row has noise of variance 1, and `shared` times a shock that is common to its cluster. With
the residual maker N and row weights a, cluster g's score has the variance

    a_g' N_gg a_g + the sum over h of (a_g' N_gh shared_h)^2,

and the truth has I in N's place.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import BeyondNested, Complement, Symmetric
from hdreg.linalg.squares import inner
from hdreg.numerics.blas import Array, column_squares, mul, probe, row_squares, scale_rows
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import is_rounding

_MOST_EXAMINED = 20  # estimates; this many mixtures stand for more
_NEXT_TO_NOTHING = 0.01  # of a variance. Hiding it takes a test's size from 5% to 5.1%


def _affordable(N: Symmetric, n: int) -> tuple[Symmetric, Array]:
    """A second factor of thousands of levels is left out, and random columns stand in for it."""
    if isinstance(N, Complement) and N.is_costly:
        return N.sketched
    return N, np.zeros((n, 0))


def visible_by_rows(N: Symmetric, weights: Array) -> float:
    N, sketch = _affordable(N, weights.shape[1])
    squares = column_squares(weights)
    return float((N.diagonal - row_squares(sketch)) @ squares / squares.sum())


class VisibleByClusters:
    """The effects that lie within one cluster are many and simple, so they are counted apart."""

    def __init__(self, N: Symmetric, codes: Array) -> None:
        self._sums = group_sums(codes)
        self._N, self._sketch = _affordable(N, len(codes))
        self._nested = self._crossing = sp.csr_matrix((len(codes), 0))
        if isinstance(N, Complement) and N.effects:
            self._nested, self._crossing = N.effects.split_by(codes)

    def share(self, weights: Array, shared: Array) -> float:
        """It is taken as 1 where a quick bound shows that it is over 0.99."""
        if len(weights) > _MOST_EXAMINED:
            weights = mul(probe(_MOST_EXAMINED, len(weights)), weights)
        if self._most_hidden(weights, shared) < _NEXT_TO_NOTHING:
            return 1.0
        sums = self._sums
        visible = truth = 0.0
        for a in weights:
            visible += self._beyond_nested.grouped(a, a, sums).trace()
            visible -= float(column_squares(self._nested.T @ a))
            visible -= np.sum((sums @ scale_rows(a, self._sketch)) ** 2)
            of_rows = float(column_squares(a))
            truth += of_rows
            of_shocks = float(column_squares(sums @ (a * shared)))
            if not is_rounding(of_shocks, beside=of_rows):  # or else effects absorb the shocks
                between = self._N.grouped(a, shared, sums)
                visible += inner(between, between)
                truth += of_shocks
        return float(visible / truth)

    @cached_property
    def _beyond_nested(self) -> Symmetric:
        N = self._N
        if isinstance(N, Complement) and N.effects:
            return BeyondNested(N, self._nested, self._crossing)
        return N

    @cached_property
    def _leverages(self) -> Array:
        """Each cluster's sum of them, beyond its nested effects: a bound on its block's norm."""
        of_nested = self._nested.power(2) @ np.ones(self._nested.shape[1])
        return self._sums @ (1 - self._N.diagonal - of_nested)

    def _most_hidden(self, weights: Array, shared: Array) -> float:
        if self._sketch.size or self._leverages.mean() > _NEXT_TO_NOTHING:
            return 1.0
        shock_lengths = np.sqrt(self._sums @ shared**2)
        hidden = truth = 0.0
        for a in weights:
            squares = self._sums @ a**2
            shocks = np.abs(self._sums @ (a * shared))
            hidden += self._leverages @ (squares + 2 * shocks * np.sqrt(squares) * shock_lengths)
            hidden += column_squares(self._nested.T @ a)
            truth += squares.sum() + column_squares(shocks)
        return float(hidden / truth)
