"""The largest squared score of an instrument, against Bonferroni's cut.

For what the controls leave of an instrument z and of e = y - tau D, that score is

    (z'e)^2 / the sum over rows or clusters g of (z_g' e_g)^2.

It selects no instrument, so it holds however weak they are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from hdreg.iv.estimate import Strength, Unidentified
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.iv.two_stage import WEAK_BELOW
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.blas import Array, column_lengths, mul, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import SOLVED, TINY, is_rounding

_LEVEL = 0.05  # behind the threshold for weak instruments


class SupScore:
    """`remove` takes out the controls. `variables` has y and then D, less the free terms."""

    def __init__(
        self,
        Z: PartialledControls,
        remove: Callable[[Array], Array],
        variables: Array,
        clusters: Array | None,
    ) -> None:
        self._Z = Z
        self._remove = remove
        self._cluster_sums = group_sums(clusters)
        self._left = remove(variables)

    def _moments(self, variables: Array) -> tuple[Array, Array]:
        """For each instrument: its scores' sum for each variable, and their cross products."""
        sums, products = [], []
        for some in block_slices(variables.size, self._Z.q):
            before = self._Z.dense(np.arange(some.start, some.stop))
            Z = self._remove(before)
            Z = Z[:, ~is_rounding(column_lengths(Z), column_lengths(before), SOLVED)]
            by_variable = [scale_rows(variable, Z) for variable in variables.T]
            if self._cluster_sums is not None:
                by_variable = [self._cluster_sums @ scores for scores in by_variable]
            scores = np.array(by_variable)  # variables x clusters x instruments
            sums.append(scores.sum(axis=1).T)
            products.append(np.einsum("agj,bgj->jab", scores, scores))
        if not any(map(len, sums)):  # the selected controls span every instrument
            raise Unidentified
        return np.concatenate(sums), np.concatenate(products)

    def strength(self, combinations: Array) -> Strength:
        """The largest score for each of these combinations of the endogenous columns."""
        sums, products = self._moments(mul(self._left[:, 1:], combinations))
        scores = sums**2 / np.maximum(np.einsum("jaa->ja", products), TINY)
        by_chance = special.chdtri(1, _LEVEL / len(sums)) - special.chdtri(1, _LEVEL)
        return Strength("largest squared score", scores.max(axis=0), float(WEAK_BELOW + by_chance))

    @cached_property
    def _scale(self) -> EffectScale:
        return EffectScale.of(*self._left.T)

    @cached_property
    def _scaled_moments(self) -> tuple[Array, Array]:
        return self._moments(np.column_stack(self._scale.pair(*self._left.T)))

    def accepted(self, alpha: float) -> Intervals:
        """An instrument accepts t where the quadratic critical * denominator - numerator >= 0."""
        sums, products = self._scaled_moments
        critical = special.chdtri(1, alpha / len(sums))
        forms = critical * products - sums[:, :, None] * sums[:, None, :]
        constant = forms[:, 0, 0]
        linear = -2 * forms[:, 0, 1]
        quadratic = forms[:, 1, 1]

        def accepts(t: float) -> bool:
            return bool((constant + t * linear + t * t * quadratic >= 0).all())

        has_roots = (linear**2 > 4 * constant * quadratic) & (quadratic != 0)
        polynomials = np.column_stack([quadratic, linear, constant])[has_roots]
        edges = [root for coefficients in polynomials for root in np.roots(coefficients)]
        return self._scale.effects(accepted_between(edges, accepts))
