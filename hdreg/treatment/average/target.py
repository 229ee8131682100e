"""The rows that an average effect is taken over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.design.subsets import on_rows
from hdreg.numerics.arrays import Array, Floats, Mask, Positions
from hdreg.numerics.groups import sum_by
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.average.arms import Arm, Arms
from hdreg.treatment.average.covariates import Covariates
from hdreg.treatment.control_model import ControlModel

_SMALL_GROUPS = 2  # rows of the smaller arm in each, on average


@dataclass(frozen=True)
class Target:
    """The rows that are averaged: all of the `model`'s n for the ATE, and the treated for the ATT.

    A row leaves the target if a needed arm's regression on the free terms cannot predict it. The
    ATE needs both arms, and the ATT only the untreated. Each that stays has a share t_i of the
    average. An ATE is over the rows of any `other_arms` too, and then needs every arm, so that all
    their ATEs have one target. See docs/methods.md, "Average effects".
    """

    model: ControlModel
    treated: Mask  # (n,)
    estimand: str  # "ATE" or "ATT"
    other_arms: tuple[Mask, ...] = ()  # (n,) each; their rows are neither treated nor untreated

    @cached_property
    def untreated(self) -> Mask:
        """A mask (n,) of the rows that the treated are compared with."""
        return ~np.any([self.treated, *self.other_arms], axis=0)

    @cached_property
    def covariates(self) -> Covariates:
        """The model's free terms, in a form that either arm can fit."""
        return Covariates.of(self.model)

    def arms(self, covariates: Covariates, penalized: bool = False) -> Arms:
        """The arms' regressions on these `covariates`, and on all the controls if `penalized`."""
        sample = self.model.sample
        controls = sample.W if penalized else None
        return Arms.of(sample, covariates, self.treated, self.untreated, self.estimand, controls)

    @cached_property
    def free_arms(self) -> Arms:
        """The arms' regressions on the free terms alone."""
        return self.arms(self.covariates)

    @cached_property
    def group_arms(self) -> Arms:
        """The arms' regressions on just an intercept and the absorbed factors."""
        return self.arms(self.covariates.groups_alone)

    @cached_property
    def matched(self) -> Mask:
        """A mask (n,) of the rows whose free terms have a counterpart in each arm that is needed.

        An arm with fewer residual degrees of freedom than free covariates would match hardly any,
        so then only the absorbed factors decide.
        """
        others = [replace(self, treated=arm, other_arms=rest) for arm, rest in self._each_other]
        every_arm = [target.free_arms for target in (self, *others)]
        if not all(arms.have_room for arms in every_arm):
            every_arm = [target.group_arms for target in (self, *others)]
        return np.all([arms.matched for arms in every_arm], axis=0)

    @property
    def _each_other(self) -> Iterator[tuple[Mask, tuple[Mask, ...]]]:
        """Each of the other arms, with the arms that are then the others."""
        for k, arm in enumerate(self.other_arms):
            yield arm, (self.treated, *self.other_arms[:k], *self.other_arms[k + 1 :])

    @property
    def members(self) -> Mask:
        """A mask (n,) of the target's rows: the matched ones, and for the ATT only the treated."""
        return self.matched & (self.treated | (self.estimand == "ATE"))

    @cached_property
    def shares(self) -> Floats:
        """Each row's share t (n,) of the average: its weight over the target's, or 0 outside it."""
        weights = self.members * self.model.free.root**2
        return weights / weights.sum()

    @property
    def centring(self) -> Floats:
        """The weights (n,) that take a covariate to its mean over the target: the shares."""
        return self.shares

    @property
    def whole(self) -> Target:
        """The target with the rows of all the arms, which this one has."""
        return self

    def on_whole(self, values: Floats) -> Floats:
        """Some `values` (n,) on the rows of the `whole`, with 0 for those that this one lacks."""
        return values

    def on_own(self, values: Array) -> Array:
        """Some `values` of the `whole` target's rows, on this one's."""
        return values

    def two_arms(self, covariates: Covariates, penalized: bool = False) -> Target:
        """The target as one regression on the treated and the untreated sees it.

        It is this one, unless there are other arms. Their rows then stay only in the means of these
        `covariates`, and of all the controls if `penalized`.
        """
        if not self.other_arms:
            return self
        model, rows = self._of_two_arms
        sample = self.model.sample
        controls = sample.W if penalized else RawControls(len(self.treated), [])
        both = Arm(sample, covariates, controls, rows)
        return TwoArms(model, self.treated[rows], self.estimand, of=self, both=both)

    @cached_property
    def _of_two_arms(self) -> tuple[ControlModel, Positions]:
        """The model on the treated and untreated rows, and those that it keeps among the n."""
        model, rows = self.model, np.flatnonzero(self.treated | self.untreated)
        sample = on_rows(model.sample, model.free, rows)
        two = ControlModel.without(
            sample, [], model.dependence.only(rows), 1.0 * self.treated[rows]
        )
        return two, rows[two.rows]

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
        return self.treated if self.treated.sum() <= self.untreated.sum() else self.untreated

    @property
    def sign_of_smaller_arm(self) -> int:
        """The sign with which an interaction with the `smaller_arm` enters the rows' effects."""
        return 1 if self.smaller_arm is self.treated else -1

    def sampling_scores(self, effects: Floats) -> Floats:
        """The scores t_i (tau_i - t'tau) (n,) of the target's mean of the rows' `effects` tau.

        Each is a row's part in how far that mean is from the population's.
        """
        return self.shares * (effects - self.shares @ effects)

    def shared_scores(self, scores: Floats) -> Floats:
        """The rows' `scores` (n,) in a form that shows their covariance with another arm's.

        In absorbed groups with under two rows of an arm, each pair of arms has its own residuals,
        which go together by group and not by row. So without clusters, a group's total goes to its
        untreated rows, which all the pairs share.
        """
        factors = self.covariates.factors
        if not factors or self.model.clusters is not None:
            return scores
        groups = max(factors, key=lambda codes: codes.max())
        untreated = np.bincount(groups, self.untreated)
        if _SMALL_GROUPS * (len(untreated) - 1) <= self.smaller_arm.sum():
            return scores
        shares = self.untreated / np.maximum(untreated, 1)[groups]
        return shares * np.bincount(groups, scores)[groups]

    def degrees_of_freedom(self, row_weights: Floats) -> float:
        """The effective number of rows or clusters in `row_weights`, less one, but at least 1."""
        return max(self.model.effective_units(row_weights) - 1, 1.0)

    @property
    def leverages(self) -> Floats:
        """Each row's leverage (n,) on a mean over the target: its share, or its cluster's total."""
        clusters = self.model.clusters
        totals = sum_by(clusters, self.shares)
        return totals if clusters is None else totals[clusters]


@dataclass(frozen=True, kw_only=True)
class TwoArms(Target):
    """The treated and the untreated rows of a target with further arms, for one regression on both.

    A row's effect is linear in its covariates, so its mean over all the arms needs only theirs.
    See docs/methods.md, "Several arms".
    """

    of: Target
    both: Arm  # the regression on these rows, which carries a linear function to the others

    @cached_property
    def centring(self) -> Floats:
        """The least weights (n,) on these rows that give the covariates' means over the whole."""
        return self.both.free.weigh(self.both.row_weights(self.of.shares))

    @property
    def whole(self) -> Target:
        return self.of

    def on_whole(self, values: Floats) -> Floats:
        whole = np.zeros(len(self.of.treated))
        whole[self.both.rows] = values
        return whole

    def on_own(self, values: Array) -> Array:
        return values[self.both.rows]

    def sampling_scores(self, effects: Floats) -> Floats:
        """The scores of the whole target's rows, from the `effects` (n,) of these."""
        return self.of.sampling_scores(self.both.predict(self.on_whole(effects)))
