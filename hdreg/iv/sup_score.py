"""The largest squared score of an instrument, against Bonferroni's cut.

For what the controls leave of an instrument z and of e = y - tau D, that score is

    (z'e)^2 / the sum over rows or clusters g of (z_g' e_g)^2.

Under two ways of clustering the denominator is the largest of each way's sum, and of the two less
that by cells. The test selects no instrument, so it holds however weak they are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from operator import methodcaller

import numpy as np
from scipy import special

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.two_way import FlooredTwoWay
from hdreg.covariance.unadjusted import unadjusted
from hdreg.iv.estimate import Strength, Unidentified
from hdreg.iv.sets import EffectScale, Intervals, accepted_between
from hdreg.iv.two_stage import WEAK_BELOW
from hdreg.linalg.partialled import PartialledControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SOLVED, TINY, is_rounding

_LEVEL = 0.05  # behind the threshold for weak instruments


class SupScore:
    """`remove` takes out the controls. `variables` has y and then D, less the free terms."""

    def __init__(
        self,
        Z: PartialledControls,
        remove: Callable[[Array], Array],
        variables: Array,
        dependence: Dependence,
    ) -> None:
        self._Z = Z
        self._remove = remove
        self._dependence = dependence
        self._left = remove(variables)

    def _moments(self, variables: Array) -> tuple[Array, Array]:
        """For each variable and instrument: the scores' sum, and its variance by each formula.

        The shapes are variables x instruments, and variables x formulas x instruments.
        """
        covariances = [
            unadjusted(variable, self._dependence, Correction(), joined=FlooredTwoWay)
            for variable in variables.T
        ]
        sums, variances = [], []
        for some in block_slices(variables.size, self._Z.q):
            before = self._Z.dense(np.arange(some.start, some.stop))
            Z = self._remove(before)
            Z = Z[:, ~is_rounding(column_lengths(Z), column_lengths(before), SOLVED)]
            sums.append(mul(variables.T, Z))
            of_instruments = methodcaller("variances", Z.T)
            variances.append([x.by_way(of_instruments).parts for x in covariances])
        if not any(some.size for some in sums):  # the selected controls span every instrument
            raise Unidentified
        return np.hstack(sums), np.concatenate(variances, axis=2)

    def strength(self, combinations: Array) -> Strength:
        """The largest score for each of these combinations of the endogenous columns."""
        sums, variances = self._moments(mul(self._left[:, 1:], combinations))
        scores = np.nan_to_num(sums**2 / np.maximum(variances.max(axis=1), TINY)).T
        by_chance = special.chdtri(1, _LEVEL / len(scores)) - special.chdtri(1, _LEVEL)
        return Strength("largest squared score", scores.max(axis=0), float(WEAK_BELOW + by_chance))

    @cached_property
    def _scale(self) -> EffectScale:
        return EffectScale.of(*self._left.T)

    @cached_property
    def _scaled_moments(self) -> tuple[Array, Array]:
        e, v = self._scale.pair(*self._left.T)
        return self._moments(np.column_stack([e, v, e + v]))

    def accepted(self, alpha: float) -> Intervals:
        """An instrument accepts t where critical * denominator - numerator >= 0 by any formula.

        Both are quadratic in t for the variable e - t v, and follow from those of e, v and e + v.
        """
        sums, variances = self._scaled_moments
        critical = special.chdtri(1, alpha / sums.shape[1])
        # A variance is NaN where the scores cancel. Then their sum is 0 too, and rejects nothing.
        of_e, of_v, of_sum = np.nan_to_num(critical * variances - sums[:, None, :] ** 2)
        constant, linear, quadratic = of_e, of_e + of_v - of_sum, of_v

        def accepts(t: float) -> bool:
            return bool((constant + t * linear + t * t * quadratic >= 0).any(axis=0).all())

        has_roots = (linear**2 > 4 * constant * quadratic) & (quadratic != 0)
        polynomials = np.stack([quadratic, linear, constant], axis=-1)[has_roots]
        edges = [root for coefficients in polynomials for root in np.roots(coefficients)]
        return self._scale.effects(accepted_between(edges, accepts))
