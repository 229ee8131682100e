"""Regression adjustment: least squares in which every covariate interacts with the treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.checks.coefficients import coefficient_doubt
from hdreg.covariance.sandwich import Sandwich
from hdreg.covariance.trust import Doubt
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.groups import nested_levels, renumbered
from hdreg.numerics.rank import span
from hdreg.ols.response import Response
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.interactions import free_interactions
from hdreg.treatment.average.target import Target
from hdreg.treatment.control_model import adjusted_cov_type
from hdreg.treatment.distributions import Distribution, StudentT

_MOST_UNMATCHED = 0.1  # of the target; beyond it, the arms have to borrow each other's slopes
_MOST_HIDDEN = 0.05  # of the squared row weights, on rows or clusters that leave no residual


@dataclass(frozen=True)
class AverageEffect:
    distribution: Distribution
    row_weights: Array
    doubt: Doubt | None


def least_squares(target: Target, arms: Arms, outcome: Array) -> AverageEffect:
    """On the covariates of these arms: arm by arm, or if they are too small for that, pooled."""
    return by_arm(target, arms, outcome) or pooled(target, arms, outcome)


def by_arm(target: Target, arms: Arms, outcome: Array) -> AverageEffect | None:
    """None if they cannot predict each other, or leave too little noise in their residuals.

    A row's score is its share of the effects' deviation from their mean, plus its weight in its
    arm's predictions times its residual. The second part is adjusted as in HC2 or CR2.
    """
    model = target.model
    if not (arms.have_room and arms.spare_rows) or target.unmatched(arms) > _MOST_UNMATCHED:
        return None
    effects = arms.effects(outcome)
    weights = arms.row_weights(target.shares)
    jackknife = model.dependence.blocks is not None

    scores = target.sampling_scores(effects)
    adjusted = scores / (1 - target.leverages) ** (1.0 if jackknife else 0.5)
    hidden = 0.0
    for _, arm in arms.signed:
        own = weights[arm.rows]
        response = Response(arm.design, outcome[arm.rows])
        clusters = None if model.clusters is None else renumbered(model.clusters[arm.rows])
        of_noise, hidden_share = Sandwich(response, jackknife, clusters).row_scores(own)
        scores[arm.rows] += own * response.null
        adjusted[arm.rows] += of_noise
        hidden += hidden_share * (own @ own)
    if hidden > _MOST_HIDDEN * (weights @ weights) and not _clusters_hold_groups(target):
        return None

    error = float(np.sqrt(target.variance(scores, adjusted)))
    df = target.degrees_of_freedom(weights)
    doubt = model.trust.judge_reference(weights[None], df)
    return AverageEffect(StudentT(float(target.shares @ effects), error, df), weights, doubt)


def inflation(target: Target, arms: Arms, average: AverageEffect) -> float:
    """Its error over that of a constant effect on the same columns, if the noise is equal."""
    left = arms.covariates.free.split(1.0 * target.treated)[0]
    if arms.controls.q:
        left = target.model.design.N.dot(left)
    return float(column_lengths(average.row_weights) * column_lengths(left))


def _clusters_hold_groups(target: Target) -> bool:
    """The noise that a group's effect takes then shows in its cluster's mean of the effects."""
    clusters = target.model.clusters
    if clusters is None:
        return False
    return any(nested_levels(codes, clusters).all() for codes in target.covariates.factors)


def pooled(target: Target, arms: Arms, outcome: Array) -> AverageEffect:
    """One regression on both arms. What varies beyond its interactions stays in the residuals."""
    model = target.model
    d = arms.covariates.free.split(1.0 * target.treated)[0]
    interactions = free_interactions(target, arms, span(d[:, None]))
    unweighted = interactions.columns / model.design.free.root[:, None]
    covariates = arms.covariates.independent.beside(unweighted).beside(1.0 * target.treated)
    sample = covariates.sample(model.sample, outcome, RawControls(len(outcome), []))
    options = Options(False, None, adjusted_cov_type(model.dependence), 0.0)
    est = Estimation.of(sample, model.dependence, options)

    last = sample.m - 1
    own = est.inference.estimates(np.array([last]))
    effects = mul(interactions.modifiers, est.fit.tau[last - interactions.count : last])
    variance = own.error.item() ** 2 + target.variance(target.sampling_scores(effects))
    distribution = StudentT(own.value.item(), float(np.sqrt(variance)), own.df.item())
    return AverageEffect(distribution, est.design.A([last])[0], coefficient_doubt(est, last))
