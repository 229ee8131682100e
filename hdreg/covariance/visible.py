"""How much of an estimate's variance shows in residuals that are taken as they are.

Each row has noise of variance 1, and `shared` times a shock that is common to its cluster. With
the residual maker N and row weights a, cluster g's score has the variance

    a_g' N_gg a_g + the sum over h of (a_g' N_gh shared_h)^2,

and the truth has I in N's place.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import BeyondNested, Complement, Symmetric
from hdreg.linalg.squares import inner
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, scale_rows
from hdreg.numerics.groups import effective_size, group_sums
from hdreg.numerics.rounding import is_rounding

_MOST_EXACT = 20  # estimates that are tested together; for more, the noise is simulated
_SIMULATED_SCORES = 2000  # independent ones, which give a share of 0.7 to about 0.02
_MOST_DRAWS = 32
_NEXT_TO_NOTHING = 0.01  # of a variance. Hiding it takes a test's size from 5% to 5.1%


class Visibility:
    """`codes` numbers the clusters, and None means rows, which share no shock."""

    def __init__(self, N: Symmetric, codes: Array | None) -> None:
        self._N, self._codes = N, codes
        self._sums = group_sums(codes)
        self._draws: dict[bool, tuple[Array, Array]] = {}

    def share(self, weights: Array, shared: Array) -> float:
        N = self._N
        if isinstance(N, Complement) and N.is_costly:
            return self._simulated(weights, shared)
        if self._codes is None:
            return float(N.diagonal @ column_squares(weights) / np.sum(weights**2))
        if len(weights) > _MOST_EXACT:
            return self._simulated(weights, shared)
        if self._most_hidden(weights, shared) < _NEXT_TO_NOTHING:
            return 1.0
        return self._exact(weights, shared)

    def _meets_shocks(self, a: Array, shared: Array) -> bool:
        """False if effects absorb them."""
        if self._sums is None:
            return False
        return not is_rounding(column_squares(self._sums @ (a * shared)), column_squares(a))

    def _exact(self, weights: Array, shared: Array) -> float:
        sums, nested = self._sums, self._nested
        visible = truth = 0.0
        for a in weights:
            visible += self._beyond_nested.grouped(a, a, sums).trace()
            visible -= float(column_squares(nested.T @ a))
            truth += float(column_squares(a))
            if self._meets_shocks(a, shared):
                between = self._N.grouped(a, shared, sums)
                visible += inner(between, between)
                truth += float(column_squares(sums @ (a * shared)))
        return visible / truth

    @cached_property
    def _levels(self) -> tuple[Any, Any]:
        """The effects that lie within one cluster, which are many and simple, and the others."""
        N = self._N
        if isinstance(N, Complement) and N.effects and self._codes is not None:
            return N.effects.split_by(self._codes)
        return sp.csr_matrix((self._sums.shape[1], 0)), None

    @property
    def _nested(self) -> Any:
        return self._levels[0]

    @cached_property
    def _beyond_nested(self) -> Symmetric:
        N = self._N
        return BeyondNested(N, *self._levels) if isinstance(N, Complement) and N.effects else N

    @cached_property
    def _leverages(self) -> Array:
        """Each cluster's sum of them, beyond its nested effects: a bound on its block's norm."""
        nested = self._nested
        return self._sums @ (1 - self._N.diagonal - nested.power(2) @ np.ones(nested.shape[1]))

    def _most_hidden(self, weights: Array, shared: Array) -> float:
        """A bound on the share that the residuals lack, from one pass over the rows."""
        if self._leverages.mean() > _NEXT_TO_NOTHING:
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

    def _simulated(self, weights: Array, shared: Array) -> float:
        """The scores of some draws' residuals, over those of the same draws themselves."""
        effective = effective_size(self._summed(column_squares(weights)))
        count = min(math.ceil(_SIMULATED_SCORES / effective), _MOST_DRAWS)
        noise, residuals = self._drawn(count, np.ones(len(shared)), of_clusters=False)
        if any(self._meets_shocks(a, shared) for a in weights):
            shocks, left = self._drawn(count, shared, of_clusters=True)
            noise, residuals = noise + shocks, residuals + left
        visible, truth = (
            sum(np.sum(self._summed(scale_rows(a, draws)) ** 2) for a in weights)
            for draws in (residuals, noise)
        )
        return float(visible / truth)

    def _summed(self, values: Array) -> Array:
        return values if self._sums is None else self._sums @ values

    def _drawn(self, count: int, loadings: Array, of_clusters: bool) -> tuple[Array, Array]:
        """Noise that reaches the rows by these loadings, and its residuals.

        The draws serve every estimate, as their loadings differ only by a factor.
        """
        size = column_lengths(loadings)
        known = self._draws.get(of_clusters)
        if known is None or known[0].shape[1] < count:
            normal = np.random.default_rng(int(of_clusters)).standard_normal((count, len(loadings)))
            noise = scale_rows(loadings / size, normal.T[self._codes] if of_clusters else normal.T)
            known = self._draws[of_clusters] = noise, self._N.dot(noise)
        return size * known[0][:, :count], size * known[1][:, :count]
