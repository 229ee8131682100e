"""Each row's chance of a binary treatment, and the two checks that rest on it.

The chance is a linear prediction that leaves the row out. It only ranks the rows: no estimate
divides by it. See docs/methods.md, "The chance of treatment".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from hdreg.covariance.corrections import Correction
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Floats, Integers, Mask, Positions
from hdreg.numerics.blas import column_lengths, less_projection, scale_rows
from hdreg.numerics.groups import is_constant_within
from hdreg.numerics.rank import first_independent, span
from hdreg.numerics.rounding import SOLVED, SPANNED, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.left_out import left_out

FEWEST_IN_ARM = 3  # rows or clusters, for an average effect to have an error

_LEVEL = 0.01
_RARE, _ABSENT = 0.2, 0.05  # an arm's frequency in a tail, over that among all rows
_LEAST_GAP = 0.5  # standard errors between the averages, for a varying effect to matter
_FEWEST_SPARE = 10  # rows, beyond the terms of the test


@dataclass(frozen=True)
class Predictors:
    """A way to predict the treatment or the outcome from the free terms and the controls."""

    model: ControlModel
    selected: Positions  # in W, of the controls that are fitted by least squares
    others: Literal["ridge", "least squares"] | None = None  # fits the other controls, if any does

    @cached_property
    def basis(self) -> Floats:
        """An orthonormal basis (n, their rank) of the partialled selected controls."""
        return span(self.model.controls.dense(self.selected))

    def prediction_errors(self, values: Floats, clusters: Integers | None = None) -> Floats:
        """The weighted errors (n,) in predicting the unweighted `values` (n,).

        The free terms and the selected controls are fitted on all rows, and if `others` is None
        their residual is the result. Otherwise that residual is predicted from the controls without
        the row itself, so that nothing is overfitted. The ridge is at REML's ratio, and leaves out
        whole `clusters` if they are given; least squares always leaves out single rows. The errors
        are then multiplied by the row's or cluster's block of the free terms' residual maker, as in
        left_out.py. See docs/methods.md, "The chance of treatment".
        """
        design = self.model.design
        residual = less_projection(design.free.split(values)[0], self.basis)
        if self.others is None or not design.rank or not residual.any():
            return residual
        if self.others == "least squares":
            # A row that is fitted exactly gets the error 0.
            N_diagonal = np.where(design.has_residual, design.N.diagonal, np.inf)
            return design.N.dot(residual) * design.beyond_free.diagonal / N_diagonal
        vectors, shares = self.model.directions.vectors, self.ridge_shares(residual)
        return left_out(design, vectors, shares[None], residual[:, None], clusters).ravel()

    def ridge_shares(self, residual: Floats) -> Floats:
        """The share of each direction of a `residual` (n,) that the ridge fits, at REML's ratio."""
        directions = self.model.directions
        signal = directions.likeliest_ratio(residual) * directions.values
        return signal / (1 + signal)

    def chance(self, treatment: Floats) -> Floats:
        """Each row's chance of treatment (n,): the treatment less its unweighted prediction error.

        It is linear, so it may lie outside 0 to 1. If whole clusters are assigned, the ridge leaves
        them out whole, as a cluster's other rows would give its treatment away.
        """
        clusters = self.model.clusters
        assigned_whole = clusters is not None and is_constant_within(treatment, clusters)
        errors = self.prediction_errors(treatment, clusters if assigned_whole else None)
        return treatment - errors / self.model.design.free.root


def gain_with_chance(
    predictors: Predictors, treatment: Floats, outcome_less_effect: Floats
) -> StudentT | None:
    """The slope of the effect on the chance of treatment p if it is significant at 1%, or None.

    `outcome_less_effect` is y - tau D for the constant effect tau. The chance p is clipped to
    between 0 and 1, and then standardized. That outcome's prediction errors are regressed on the
    free terms, the selected controls, D, p, p^2 and D p. The terms p and p^2 take any curve that
    the two arms share, and D p is tested. The slope is that of D p scaled to a residual of length
    one, so only its sign and its t statistic have a meaning.

    The result is also None if p is constant, if the other terms span D p, or if the regression
    leaves under ten degrees of freedom or no residual. So it is if the arms' chances are so alike,
    as in an experiment, that every average is nearly the same; or if an arm is too small for any.
    See docs/methods.md, "The chance of treatment".
    """
    model = predictors.model
    free = model.design.free
    if _smallest_arm(model, treatment) < FEWEST_IN_ARM:
        return None
    chance = np.clip(predictors.chance(treatment), 0.0, 1.0)
    if is_rounding(np.ptp(chance), beside=1.0, rule=SOLVED):
        return None
    chance = (chance - chance.mean()) / chance.std()
    terms = np.column_stack([treatment, chance, chance**2, treatment * chance])
    selected = predictors.basis
    beyond_selected = less_projection(free.split(terms)[0], selected)
    basis, kept = first_independent(beyond_selected, column_lengths(free.weigh(terms)), SOLVED)
    regressors = np.hstack([selected, basis])
    product_is_identified = terms.shape[1] - 1 in kept
    spare_rows = free.n - free.rank - regressors.shape[1]
    if not product_is_identified or spare_rows < _FEWEST_SPARE:
        return None

    errors = free.project(predictors.prediction_errors(outcome_less_effect))
    residual = less_projection(errors, regressors)
    outcome_length = column_lengths(free.weigh(outcome_less_effect))
    if is_rounding(column_lengths(residual), outcome_length, SOLVED):
        return None
    row_weights = basis[:, -1:].T  # Gram-Schmidt's last vector: what the other terms leave of D p
    error, df = _error_and_df(model, row_weights, residual, regressors)
    slope = StudentT((row_weights @ errors).item(), error, df)
    # An arm's mean chance times t is about how far its own effect is from the ATE, in errors.
    apart = max(abs(chance[treatment == arm].mean()) for arm in (0, 1))
    matters = abs(slope.estimate) * apart >= _LEAST_GAP * slope.error
    return slope if matters and slope.pvalue() <= _LEVEL else None


def _smallest_arm(model: ControlModel, treatment: Floats) -> int:
    """The fewest rows that an arm has, or clusters of any way."""
    arms = (treatment == 0, treatment == 1)
    rows = [int(arm.sum()) for arm in arms]
    clusters = [len(np.unique(way.codes[arm])) for way in model.dependence.ways for arm in arms]
    return min(rows + clusters)


def _error_and_df(
    model: ControlModel, row_weights: Floats, residual: Floats, regressors: Floats
) -> tuple[float, float]:
    """The robust standard error of a slope with the `row_weights` (1, n), and its df.

    The `residual` (n,) is that on the free terms and the partialled `regressors`. As in HC2, it is
    divided by sqrt(N_ii) for their residual maker N, also under clusters. With G effective rows or
    clusters, df = max(G - 1, 1), and a clustered variance has the factor G / df. A second way of
    clustering can only add to the variance.
    See docs/methods.md, "The chance of treatment".
    """
    N_diagonal = np.maximum(model.residual_maker(regressors).diagonal, SPANNED)
    adjusted = scale_rows(N_diagonal**-0.5, residual)
    units = model.effective_units(row_weights[0])
    df = max(units - 1, 1.0)
    factor = 1.0 if model.clusters is None else units / df
    first_way = Unadjusted(adjusted, model.clusters, Correction(factor), may_vanish=True)
    variance = widened(first_way, adjusted, model.dependence).variances(row_weights).item()
    return float(np.sqrt(variance)), df


def without_the_arm(chance: Floats, in_arm: Mask) -> Mask:
    """The rows in the longest lower tail of an arm's `chance` (n,) that has far too few `in_arm`.

    The arm's share of the sample gives its expected count in a tail. It must have at most 1/20 of
    that, and too few for 1/5 of it by a Poisson test at 1%, which rules out luck. No row is marked
    if no tail qualifies. See docs/methods.md, "The chance of treatment".
    """
    # A tail ends just below a row of the arm: rounding does not part equal chances.
    cuts = np.sort(chance[in_arm]) - SOLVED
    of_arm_in_tail = np.arange(len(cuts))
    expected = np.searchsorted(np.sort(chance), cuts) * np.mean(in_arm)
    nearly_absent = of_arm_in_tail <= _ABSENT * expected
    beyond_luck = special.pdtr(of_arm_in_tail, _RARE * expected) <= _LEVEL
    return chance < cuts[nearly_absent & beyond_luck].max(initial=-np.inf)
