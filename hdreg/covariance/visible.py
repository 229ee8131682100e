"""How much of an estimate's variance shows in residuals that are taken as they are.

Each row has noise of variance 1, and `shared` times a shock that is common to its cluster. With
the residual maker N and row weights a, cluster g's score has the variance

    a_g' N_gg a_g + the sum over h of (a_g' N_gh shared_h)^2,

and the truth has I in N's place. The visible share is the ratio of the two, each summed over the
clusters and the estimates. `row_weights` is (k, n) for k estimates, and `shared` is (n,).
See docs/methods.md, "The check on errors".
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import BeyondNested, Complement, Symmetric
from hdreg.linalg.squares import Square, inner, product
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import column_lengths, column_squares, row_squares, scale_rows
from hdreg.numerics.groups import effective_size, group_sums
from hdreg.numerics.rounding import is_rounding

_MOST_EXACT = 20  # estimates that are tested together; for more, the noise is simulated
_SIMULATED_SCORES = 2000  # independent ones, which give a share of 0.7 to about 0.02
_MOST_DRAWS = 32
_NEXT_TO_NOTHING = 0.01  # of a variance. Hiding it takes a test's size from 5% to 5.1%


class Visibility:
    """The visible share of any estimates, for one residual maker N and one way of clustering.

    `codes` (n,) numbers the clusters. None means rows, which share no shock.
    """

    def __init__(self, N: Symmetric, codes: Integers | None) -> None:
        self._N, self._codes = N, codes
        self._sums = group_sums(codes)
        self._draws: dict[bool, tuple[Floats, Floats]] = {}
        self._summed_basis: Floats | None = None

    def share(self, row_weights: Floats, shared: Floats) -> float:
        """The share of the estimates' true variance that their scores show on average.

        By rows it is the sum of a_i^2 N_ii over that of a_i^2. It is simulated if absorbed effects
        make N's entries costly, or for over 20 estimates under clusters. For fewer, it counts as 1
        if a bound shows under 1% hidden.
        """
        N = self._N
        if isinstance(N, Complement) and N.is_costly:
            return self._simulated(row_weights, shared)
        if self._codes is None:
            return float(N.diagonal @ column_squares(row_weights) / np.sum(row_weights**2))
        if len(row_weights) > _MOST_EXACT:
            return self._simulated(row_weights, shared)
        if self._most_hidden(row_weights, shared) < _NEXT_TO_NOTHING:
            return 1.0
        return self._exact(row_weights, shared)

    def floor(self, row_weights: Floats, shared: Floats) -> float | None:
        """A lower bound on `share` that spares a pass over a tall design's basis B; or None.

        A cluster with the summed leverage h shows at least (1 - h) |a_g|^2 of its rows' own noise,
        and (|a_g' shared_g| - sqrt(h) |a_g| |B_g' shared_g|)^2 of its own shock, if that difference
        is positive. There is no bound for rows, for absorbed effects, or for a simulated share.
        """
        N = self._N
        if not isinstance(N, Complement) or N.effects:
            return None
        if self._codes is None or len(row_weights) > _MOST_EXACT:
            return None
        if self._leverages.mean() <= _NEXT_TO_NOTHING:  # `share` then has a bound of its own
            return None
        leverages = np.clip(self._leverages, 0, 1)
        reach = leverages * row_squares(self._basis_under(N, shared))
        visible = truth = 0.0
        for a in row_weights:
            squares = self._sums @ a**2
            shocks = np.abs(self._sums @ (a * shared))
            visible += (1 - leverages) @ squares
            visible += column_squares(np.maximum(shocks - np.sqrt(reach * squares), 0))
            truth += squares.sum() + column_squares(shocks)
        return float(visible / truth)

    def _meets_shocks(self, a: Floats, shared: Floats) -> bool:
        """Whether the clusters' shocks move the estimate with the row weights a (n,).

        They do not if every a_g' shared_g is zero, as when the clusters' own effects absorb them.
        """
        if self._sums is None:
            return False
        return not is_rounding(column_squares(self._sums @ (a * shared)), column_squares(a))

    def _exact(self, row_weights: Floats, shared: Floats) -> float:
        """The visible share under clusters, by the formula at the top of this module.

        The sum of a_g' N_gg a_g is taken without the nested levels, whose projection is cheaper to
        subtract apart.
        """
        sums, nested = self._sums, self._nested
        visible = truth = 0.0
        for a in row_weights:
            own, between = self._grouped(a, shared)
            visible += own.trace()
            visible -= float(column_squares(nested.T @ a))
            truth += float(column_squares(a))
            if between is not None:
                visible += inner(between, between)
                truth += float(column_squares(sums @ (a * shared)))
        return visible / truth

    def _grouped(self, a: Floats, shared: Floats) -> tuple[Square, Square | None]:
        """The matrices (G, G) of a_g' N_gh a_h, beyond the nested levels, and a_g' N_gh shared_h.

        The second is None if the shocks do not move the estimate. A tall design's basis is summed
        once under a for both.
        """
        N, beyond_nested, sums = self._N, self._beyond_nested, self._sums
        meets_shocks = self._meets_shocks(a, shared)
        if not (isinstance(N, Complement) and isinstance(beyond_nested, Complement)):
            return N.grouped(a, a, sums), N.grouped(a, shared, sums) if meets_shocks else None
        under_a = N.basis.summed(sums, a)
        own = beyond_nested.grouped_from(product(under_a), a, a, sums)
        if not meets_shocks:
            return own, None
        of_basis = product(under_a, self._basis_under(N, shared))
        return own, N.grouped_from(of_basis, a, shared, sums)

    def _basis_under(self, N: Complement, shared: Floats) -> Floats:
        """The sums (G, width) of each cluster's rows of N's basis, times their loadings `shared`.

        They are cached at unit length of the loadings, as the draws of `_drawn` are.
        """
        size = column_lengths(shared)
        if self._summed_basis is None:
            self._summed_basis = N.basis.summed(self._sums, shared / size)
        return size * self._summed_basis

    @cached_property
    def _levels(self) -> tuple[Any, Any]:
        """The largest factor's sparse unit columns: those within a cluster, and those that cross.

        Without absorbed effects, the first has no columns and the second is None.
        """
        N = self._N
        if isinstance(N, Complement) and N.effects and self._codes is not None:
            return N.effects.split_by(self._codes)
        return sp.csr_matrix((self._sums.shape[1], 0)), None

    @property
    def _nested(self) -> Any:
        """The sparse unit columns (n, levels) of the levels that lie within one cluster."""
        return self._levels[0]

    @cached_property
    def _beyond_nested(self) -> Symmetric:
        """The residual maker N without the nested levels among what it removes."""
        N = self._N
        if isinstance(N, Complement) and N.effects:
            return BeyondNested(N, *self._levels)
        return N

    @cached_property
    def _leverages(self) -> Floats:
        """Each cluster's sum of leverages (G,), less those that are due to its nested levels.

        That is the trace of its block of the hat matrix beyond them, and so bounds the block's
        norm.
        """
        nested = self._nested
        of_nested = nested.power(2) @ np.ones(nested.shape[1])
        return self._sums @ (1 - self._N.diagonal - of_nested)

    def _most_hidden(self, row_weights: Floats, shared: Floats) -> float:
        """An upper bound on the share of the variance that is hidden, from one pass over the rows.

        A cluster with the summed leverage h hides at most h |a_g|^2 of its rows' own noise, and
        2 h |a_g' shared_g| |a_g| |shared_g| of its shock. What lies along nested levels is added.
        Where the mean of h is over 1%, the bound is not worth finding, and is given as 1.
        """
        if self._leverages.mean() > _NEXT_TO_NOTHING:
            return 1.0
        shock_lengths = np.sqrt(self._sums @ shared**2)
        hidden = truth = 0.0
        for a in row_weights:
            squares = self._sums @ a**2
            shocks = np.abs(self._sums @ (a * shared))
            hidden += self._leverages @ (squares + 2 * shocks * np.sqrt(squares) * shock_lengths)
            hidden += column_squares(self._nested.T @ a)
            truth += squares.sum() + column_squares(shocks)
        return float(hidden / truth)

    def _simulated(self, row_weights: Floats, shared: Floats) -> float:
        """The visible share by simulation, from a fixed seed.

        It is the sum of the squared scores of some draws' residuals, over that of the draws
        themselves. There are enough draws for about 2,000 independent scores, but at most 32.
        """
        effective = effective_size(self._summed(column_squares(row_weights)))
        count = min(math.ceil(_SIMULATED_SCORES / effective), _MOST_DRAWS)
        noise, residuals = self._drawn(count, np.ones(len(shared)), of_clusters=False)
        if any(self._meets_shocks(a, shared) for a in row_weights):
            shocks, shock_residuals = self._drawn(count, shared, of_clusters=True)
            noise, residuals = noise + shocks, residuals + shock_residuals
        visible = sum(np.sum(self._summed(scale_rows(a, residuals)) ** 2) for a in row_weights)
        truth = sum(np.sum(self._summed(scale_rows(a, noise)) ** 2) for a in row_weights)
        return float(visible / truth)

    def _summed(self, values: Floats) -> Floats:
        """The sums of the rows of `values` within each cluster; without clusters, `values`."""
        return values if self._sums is None else self._sums @ values

    def _drawn(self, count: int, loadings: Floats, of_clusters: bool) -> tuple[Floats, Floats]:
        """Draws of normal noise (n, count), and their residuals under N.

        Row i has `loadings[i]` times a standard normal, which is its cluster's if `of_clusters` and
        otherwise its own. The draws are cached at unit length of the loadings. They then serve
        every estimate, since those loadings differ only by a factor.
        """
        size = column_lengths(loadings)
        cached = self._draws.get(of_clusters)
        if cached is None or cached[0].shape[1] < count:
            normal = np.random.default_rng(int(of_clusters)).standard_normal((count, len(loadings)))
            noise = scale_rows(loadings / size, normal.T[self._codes] if of_clusters else normal.T)
            cached = self._draws[of_clusters] = noise, self._N.dot(noise)
        noise, residuals = cached
        return size * noise[:, :count], size * residuals[:, :count]
