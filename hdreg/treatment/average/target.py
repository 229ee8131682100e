"""The rows that an average effect is taken over."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.covariance.corrections import Correction
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import sum_by
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.covariates import Covariates
from hdreg.treatment.control_model import ControlModel


@dataclass(frozen=True)
class Target:
    """Everyone for the "ATE" and the treated for the "ATT", on the rows of the `model`."""

    model: ControlModel
    treated: Array
    estimand: str

    @cached_property
    def covariates(self) -> Covariates:
        return Covariates.of(self.model)

    def arms(self, covariates: Covariates, penalized: bool = False) -> Arms:
        sample = self.model.sample
        controls = sample.W if penalized else None
        return Arms.of(sample, covariates, self.treated, self.estimand, controls)

    @cached_property
    def free_arms(self) -> Arms:
        return self.arms(self.covariates)

    @cached_property
    def group_arms(self) -> Arms:
        return self.arms(self.covariates.groups_alone)

    @property
    def matched(self) -> Array:
        """The rows whose free terms have a counterpart in each arm that is needed."""
        return (self.free_arms if self.free_arms.have_room else self.group_arms).matched

    @property
    def members(self) -> Array:
        return self.matched & (self.treated | (self.estimand == "ATE"))

    @cached_property
    def shares(self) -> Array:
        """Each row's share of the average, which follows its weight."""
        weights = self.members * self.model.design.free.root**2
        return weights / weights.sum()

    def unmatched(self, arms: Arms) -> float:
        """The share that these arms cannot predict, if they have the rows to try."""
        return float(self.shares @ ~arms.matched) if arms.have_room else 0.0

    @property
    def smaller_arm(self) -> Array:
        return self.treated if self.treated.mean() <= 0.5 else ~self.treated

    def sampling_scores(self, effects: Array) -> Array:
        """Each row's part in how far the mean of these effects is from the population's."""
        return self.shares * (effects - self.shares @ effects)

    def degrees_of_freedom(self, row_weights: Array) -> float:
        return max(self.model.effective_units(row_weights) - 1, 1.0)

    def variance(self, scores: Array, adjusted: Array | None = None) -> float:
        """Of the sum of the rows' scores. The first way of clustering may take them `adjusted`."""
        own = scores if adjusted is None else adjusted
        first = Unadjusted(own, self.model.clusters, Correction(), may_vanish=True)
        covariance = widened(first, scores, self.model.dependence)
        return covariance.variances(np.ones((1, len(scores)))).item()

    @property
    def leverages(self) -> Array:
        """For each row, that of its cluster on a mean over the target."""
        clusters = self.model.clusters
        totals = sum_by(clusters, self.shares)
        return totals if clusters is None else totals[clusters]
