"""The sup-score test of lasso IV: the largest squared score of an instrument, by Bonferroni's cut.

For what the controls leave of an instrument z and of e = y - tau D, that score is

    (z'e)^2 / the sum over rows or clusters g of (z_g' e_g)^2.

Under two ways of clustering there are three formulas for the denominator, and the largest counts:
each way's sum, and the two less that by cells. The test selects no instrument, so it holds however
weak they are. See docs/methods.md, "Selection".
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
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SOLVED, TINY, is_rounding

_LEVEL = 0.05  # behind the threshold for weak instruments


class SupScore:
    """The test that no instrument is correlated with y - tau D, given the controls.

    `Z` holds the partialled instruments, and `variables` (n, 1 + p) the partialled y and then D.
    `remove` takes the controls out of such columns. The confidence set needs p = 1.
    """

    def __init__(
        self,
        Z: PartialledControls,
        remove: Callable[[Floats], Floats],
        variables: Floats,
        dependence: Dependence,
    ) -> None:
        self._Z = Z
        self._remove = remove
        self._dependence = dependence
        self._residuals = remove(variables)

    def _moments(self, variables: Floats) -> tuple[Floats, Floats]:
        """The sums z'x and their variances sum_g (z_g'x_g)^2, for each variable x and instrument z.

        `variables` is (n, k), with the controls removed. The sums are (k, K). The variances are
        (k, formulas, K), with one formula, or three under two ways of clustering. The K instruments
        are those that the controls do not span, and are read a block at a time. Raises
        `Unidentified` if there are none.
        """
        covariances = [
            unadjusted(variable, self._dependence, Correction(), joined=FlooredTwoWay)
            for variable in variables.T
        ]
        sums, variances = [], []
        for block in block_slices(variables.size, self._Z.q):
            before = self._Z.dense(np.arange(block.start, block.stop))
            Z = self._remove(before)
            spanned = is_rounding(column_lengths(Z), column_lengths(before), SOLVED)
            Z = Z[:, ~spanned]
            sums.append(mul(variables.T, Z))
            of_instruments = methodcaller("variances", Z.T)
            variances.append(
                [covariance.by_way(of_instruments).parts for covariance in covariances]
            )
        if not any(part.size for part in sums):  # the selected controls span every instrument
            raise Unidentified
        return np.hstack(sums), np.concatenate(variances, axis=2)

    def strength(self, combinations: Floats) -> Strength:
        """The first stage's strength: the largest squared score of an instrument, for each column.

        The columns are D @ `combinations` (p, p), and stand in the place of y - tau D. The largest
        of K scores is large by chance, so the threshold of 10 is raised by the gap between the
        chi-square quantiles at 0.05 / K and at 0.05. A score whose variance is NaN counts as 0.
        """
        sums, variances = self._moments(mul(self._residuals[:, 1:], combinations))
        denominators = np.maximum(variances.max(axis=1), TINY)
        scores = np.nan_to_num(sums**2 / denominators).T  # (K, p)
        by_chance = special.chdtri(1, _LEVEL / len(scores)) - special.chdtri(1, _LEVEL)
        return Strength("largest squared score", scores.max(axis=0), float(WEAK_BELOW + by_chance))

    @cached_property
    def _scale(self) -> EffectScale:
        """The scale of t, from what the controls leave of y and of the one endogenous column."""
        return EffectScale.of(*self._residuals.T)

    @cached_property
    def _scaled_moments(self) -> tuple[Floats, Floats]:
        """The `_moments` of e, v and e + v, which determine those of e - t v for every t."""
        e, v = self._scale.pair(*self._residuals.T)
        return self._moments(np.column_stack([e, v, e + v]))

    def accepted(self, alpha: float) -> Intervals:
        """The confidence set: the tau at which no instrument's score exceeds the critical value.

        That is the chi-square quantile at alpha / K. On the `EffectScale`, an instrument accepts t
        where Q(e - t v) = critical * denominator - numerator is at least 0 by any formula. Q is a
        quadratic form, so

            Q(e - t v) = Q(e) + t (Q(e) + Q(v) - Q(e + v)) + t^2 Q(v),

        and the verdict can change only at the roots of these quadratics.
        """
        sums, variances = self._scaled_moments
        critical = special.chdtri(1, alpha / sums.shape[1])
        # A variance is NaN where the scores cancel. Then their sum is 0 too, and rejects nothing.
        of_e, of_v, of_sum = np.nan_to_num(critical * variances - sums[:, None, :] ** 2)
        constant, linear, quadratic = of_e, of_e + of_v - of_sum, of_v

        def accepts(t: float) -> bool:
            """Whether every instrument accepts t, by at least one formula for its variance."""
            margins = constant + t * linear + t * t * quadratic  # formulas x instruments
            return bool((margins >= 0).any(axis=0).all())

        has_roots = (linear**2 > 4 * constant * quadratic) & (quadratic != 0)
        polynomials = np.stack([quadratic, linear, constant], axis=-1)[has_roots]
        edges = [root for coefficients in polynomials for root in np.roots(coefficients)]
        return self._scale.effects(accepted_between(edges, accepts))
