"""Step 4: the robust variance of the adaptive effect's weighted regression."""

from __future__ import annotations

import numpy as np

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import row_squares
from hdreg.numerics.groups import group_sums, sum_by
from hdreg.numerics.rounding import TINY
from hdreg.treatment.directions import Directions

_MOST_LEVERAGE = 0.9  # no residual is inflated by more than this leverage would ask


class AdaptiveSandwich:
    """The robust and the model's variance of the score v'S e, in a regression on v with residual e.

    `v` and `e` (units,) are over the units of the `directions`, and S is their noise's precision.
    `freed` F (units, f) spans the freed controls and factors, with F'S F = I. A group g, which is a
    unit or a cluster of rows, has the score u_g = (S v)_g' e_g and the information
    i_g = (S v)_g' v_g. Its leverage is i_g / v'S v, plus that on all that is free:

        for a unit:                its leverage on the free terms, plus |F_g|^2
        for one of G clusters:     1 / G + |F_g'(S v)_g|^2 / i_g

    If v is `spanned` by F, or is no regressor, its own share is not added.
    See docs/methods.md, "The adaptive effect".
    """

    def __init__(
        self, directions: Directions, v: Floats, e: Floats, freed: Floats, spanned: bool = False
    ) -> None:
        clusters = directions.clusters
        Sv, Se = directions.precision(np.column_stack([v, e])).T
        self.unit_scores = Sv * e
        self._residual_squares = float(Se @ e)
        self._information = np.maximum(sum_by(clusters, Sv * v), TINY)
        if clusters is None:
            on_free = directions.free_leverages + row_squares(freed)
        else:
            # A cluster's leverage along v; the intercept stands in for the free terms.
            products = group_sums(clusters, Sv) @ freed
            on_free = 1 / len(self._information) + row_squares(products) / self._information
        self._leverages = on_free
        if not spanned:
            self._leverages = on_free + self._information / self._information.sum()

    def variance(self, row_scores: Floats, dependence: Dependence) -> tuple[float, float]:
        """The robust variance of the sum of the `row_scores` (n,), and its degrees of freedom.

        As in HC2, it is the sum of u_g^2 / max(1 - leverage_g, 0.1) over rows or clusters g. A
        second way of clustering adds its part from the scores as they are, and may lower the df.
        """
        clusters = dependence.groupings[0]
        inflated = self.inflated(row_scores, clusters)
        first_way = Unadjusted(inflated, clusters, Correction(df=self.df), may_vanish=True)
        covariance = widened(first_way, row_scores, dependence)
        ones = np.ones((1, len(row_scores)))  # the scores already hold the row weights
        return covariance.variances(ones).item(), covariance.degrees_of_freedom(ones).item()

    def inflated(self, row_scores: Floats, clusters: Integers | None) -> Floats:
        """The `row_scores` (n,) over the root of one less their row's or cluster's leverage."""
        inflation = (1 - np.minimum(self._leverages, _MOST_LEVERAGE)) ** -0.5
        return row_scores * (inflation if clusters is None else inflation[clusters])

    @property
    def information(self) -> float:
        """The regressor's squares v'S v, by which a score is divided to move the slope."""
        return float(self._information.sum())

    def model_variance(self, direction_count: int) -> float:
        """The score's variance if the model holds: v'S v * e'S e / (k - 1), for k directions."""
        return self.information * self._residual_squares / (direction_count - 1)

    @property
    def df(self) -> float:
        """Satterthwaite's df, (sum i_g)^2 / sum i_g^2, but at most the groups less one."""
        information = self._information
        effective_groups = information.sum() ** 2 / (information @ information)
        return float(min(effective_groups, len(information) - 1))
