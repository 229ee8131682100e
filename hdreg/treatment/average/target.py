"""The rows that an average effect is taken over."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.covariance.corrections import Correction
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.groups import sum_by
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.covariates import Covariates
from hdreg.treatment.control_model import ControlModel


@dataclass(frozen=True)
class Target:
    """The rows that are averaged: all of the `model`'s n for the ATE, and the treated for the ATT.

    A row leaves the target if a needed arm's regression on the free terms cannot predict it. The
    ATE needs both arms, and the ATT only the untreated. Each that stays has a share t_i of the
    average. See docs/methods.md, "Average effects".
    """

    model: ControlModel
    treated: Mask  # (n,)
    estimand: str  # "ATE" or "ATT"

    @cached_property
    def covariates(self) -> Covariates:
        """The model's free terms, in a form that either arm can fit."""
        return Covariates.of(self.model)

    def arms(self, covariates: Covariates, penalized: bool = False) -> Arms:
        """The arms' regressions on these `covariates`, and on all the controls if `penalized`."""
        sample = self.model.sample
        controls = sample.W if penalized else None
        return Arms.of(sample, covariates, self.treated, self.estimand, controls)

    @cached_property
    def free_arms(self) -> Arms:
        """The arms' regressions on the free terms alone."""
        return self.arms(self.covariates)

    @cached_property
    def group_arms(self) -> Arms:
        """The arms' regressions on just an intercept and the absorbed factors."""
        return self.arms(self.covariates.groups_alone)

    @property
    def matched(self) -> Mask:
        """A mask (n,) of the rows whose free terms have a counterpart in each arm that is needed.

        An arm with fewer residual degrees of freedom than free covariates would match hardly any,
        so then only the absorbed factors decide.
        """
        if self.free_arms.have_room:
            return self.free_arms.matched
        return self.group_arms.matched

    @property
    def members(self) -> Mask:
        """A mask (n,) of the target's rows: the matched ones, and for the ATT only the treated."""
        return self.matched & (self.treated | (self.estimand == "ATE"))

    @cached_property
    def shares(self) -> Floats:
        """Each row's share t (n,) of the average: its weight over the target's, or 0 outside it."""
        weights = self.members * self.model.design.free.root**2
        return weights / weights.sum()

    def unmatched(self, arms: Arms) -> Mask:
        """A mask (n,) of the target's rows that these `arms` cannot predict.

        It has none if a needed arm has fewer residual degrees of freedom than free covariates.
        """
        if not arms.have_room:
            return np.zeros(len(self.treated), dtype=bool)
        return self.members & ~arms.matched

    @property
    def smaller_arm(self) -> Mask:
        """A mask (n,) of the arm with fewer rows, or of the treated if the two are equal."""
        return self.treated if self.treated.mean() <= 0.5 else ~self.treated

    def sampling_scores(self, effects: Floats) -> Floats:
        """The scores t_i (tau_i - t'tau) (n,) of the target's mean of the rows' `effects` tau.

        Each is a row's part in how far that mean is from the population's.
        """
        return self.shares * (effects - self.shares @ effects)

    def degrees_of_freedom(self, row_weights: Floats) -> float:
        """The effective number of rows or clusters in `row_weights`, less one, but at least 1."""
        return max(self.model.effective_units(row_weights) - 1, 1.0)

    def variance(self, scores: Floats, adjusted: Floats | None = None) -> float:
        """The robust variance of the sum of the rows' `scores` (n,).

        It sums the squared totals of the rows or clusters, with no small-sample factor. A second
        way of H clusters adds max(0, V_2 H / (H - 1) - V_12), for such sums over its clusters and
        over the cells of both ways. If scores `adjusted` (n,) for leverage are given, the first way
        takes those instead.
        See docs/methods.md, "Arm by arm".
        """
        if adjusted is None:
            adjusted = scores
        first_way = Unadjusted(adjusted, self.model.clusters, Correction(), may_vanish=True)
        covariance = widened(first_way, scores, self.model.dependence)
        return covariance.variances(np.ones((1, len(scores)))).item()

    @property
    def leverages(self) -> Floats:
        """Each row's leverage (n,) on a mean over the target: its share, or its cluster's total."""
        clusters = self.model.clusters
        totals = sum_by(clusters, self.shares)
        return totals if clusters is None else totals[clusters]
