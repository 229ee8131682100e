"""Step 4: the robust variance of the adaptive effect's weighted regression."""

from __future__ import annotations

import numpy as np

from hdreg.covariance.corrections import Correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import row_squares
from hdreg.numerics.groups import group_sums, sum_by
from hdreg.numerics.rounding import TINY
from hdreg.treatment.directions import Directions

_MOST_LEVERAGE = 0.9  # no residual is inflated by more than this leverage would ask


class AdaptiveSandwich:
    """For the regression of the outcome on v, with the residual e, under the precision S.

    A unit's score is (S v)_i e_i and its information (S v)_i v_i. Both are summed by cluster.
    `freed` spans the freed controls and factors, and is orthonormal under S.
    """

    def __init__(self, directions: Directions, v: Array, e: Array, freed: Array) -> None:
        clusters = directions.clusters
        weighted_v, weighted_e = directions.precision(np.column_stack([v, e])).T
        self.unit_scores = weighted_v * e
        self._residual_squares = float(weighted_e @ e)
        self._information = np.maximum(sum_by(clusters, weighted_v * v), TINY)
        if clusters is None:
            of_others = directions.free_leverages + row_squares(freed)
        else:
            # A cluster's leverage along v; the intercept stands in for the free terms.
            products = group_sums(clusters, weighted_v) @ freed
            of_others = 1 / len(self._information) + row_squares(products) / self._information
        self._leverages = of_others + self._information / self._information.sum()

    def variance(self, row_scores: Array, dependence: Dependence) -> tuple[float, float]:
        """Of the sum of the rows' scores, and its degrees of freedom.

        As in HC2, each row's or cluster's score is divided by the root of 1 - its leverage.
        """
        clusters = dependence.groupings[0]
        inflation = (1 - np.minimum(self._leverages, _MOST_LEVERAGE)) ** -0.5
        inflated = row_scores * (inflation if clusters is None else inflation[clusters])
        first = Unadjusted(inflated, clusters, Correction(df=self.df), may_vanish=True)
        covariance = widened(first, row_scores, dependence)
        ones = np.ones((1, len(row_scores)))
        return covariance.variances(ones).item(), covariance.degrees_of_freedom(ones).item()

    def model_variance(self, directions: int) -> float:
        """The same under equal variances: v'S v times e'S e / (k - 1), for k directions."""
        return float(self._information.sum() * self._residual_squares / (directions - 1))

    @property
    def df(self) -> float:
        """Satterthwaite's (sum of information)^2 / sum of its squares, and below the count."""
        information = self._information
        return float(
            min(information.sum() ** 2 / (information @ information), len(information) - 1)
        )
