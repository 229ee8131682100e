"""Two ways of clustering."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.interface import Covariance
from hdreg.numerics.blas import Array, column_squares
from hdreg.numerics.groups import intersection, sum_by
from hdreg.numerics.rank import correlation


@dataclass(frozen=True)
class TwoWay:
    """CR2 or CR3: V_1 + V_2 - V_12, but no variance below either way's own.

    The difference can be too small or even negative, and more so for the jackknife, whose V_12 is
    inflated. The degrees of freedom are those of the way that has fewer.
    """

    first: Covariance
    second: Covariance
    shared: Covariance

    def variances(self, weights: Array) -> Array:
        first = self.first.variances(weights)
        second = self.second.variances(weights)
        return np.max([first + second - self.shared.variances(weights), first, second], axis=0)

    def matrix(self, weights: Array) -> Array:
        """The difference with those variances, and any negative eigenvalue made positive."""
        total = self.first.matrix(weights) + self.second.matrix(weights)
        total -= self.shared.matrix(weights)
        errors = np.sqrt(self.variances(weights))
        positive = np.flatnonzero(errors > 0)
        block = np.ix_(positive, positive)
        scale = np.outer(errors, errors)[block]
        correlations = total[block] / scale
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        total[block] = scale * correlation((vectors * np.abs(values)) @ vectors.T)
        return total

    def degrees_of_freedom(self, weights: Array) -> Array:
        return np.minimum(*(way.degrees_of_freedom(weights) for way in (self.first, self.second)))

    def joint_reference(self, weights: Array) -> tuple[float, float]:
        return min(way.joint_reference(weights) for way in (self.first, self.second))


def added_by_second_way(scores: Array, first: Array, second: Array) -> tuple[float, float]:
    """What a second way adds to the variance of a sum of row scores, and its degrees of freedom.

    For H clusters that is max(0, H / (H - 1) V_2 - V_12), on H - 1.
    """
    count = int(second.max()) + 1
    own = column_squares(sum_by(second, scores)) * count / (count - 1)
    shared = column_squares(sum_by(intersection(first, second), scores))
    return max(float(own - shared), 0.0), count - 1.0
