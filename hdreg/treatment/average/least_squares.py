"""Regression adjustment: least squares in which every covariate interacts with the treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.checks.coefficients import coefficient_doubt
from hdreg.covariance.sandwich import Sandwich
from hdreg.covariance.trust import Doubt
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, less_projection, mul
from hdreg.numerics.groups import nested_levels, renumbered
from hdreg.numerics.rank import span
from hdreg.ols.response import Response
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.average.arms import Arms
from hdreg.treatment.average.interactions import free_interactions
from hdreg.treatment.average.target import Target
from hdreg.treatment.control_model import adjusted_cov_type
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.influence import Influence, PosteriorShift

_MOST_UNMATCHED = 0.1  # of the target; beyond it, the arms have to borrow each other's slopes
_MOST_HIDDEN = 0.05  # of the squared row weights, on rows or clusters that leave no residual


@dataclass(frozen=True)
class AverageEffect:
    """An estimate of the ATE or the ATT."""

    distribution: Distribution
    row_weights: Floats  # (n,), on the weighted outcome
    doubt: Doubt | None
    scores: Floats  # (n,): each row's part in its error, through the noise and through sampling
    shift: PosteriorShift | None = None  # if it is the adaptive one


def least_squares(target: Target, arms: Arms, outcome: Floats) -> AverageEffect:
    """The target's average effect on the `outcome` (n,), adjusted for these arms' covariates.

    It is that of `by_arm`, or of `pooled` where that returns None. The outcome is unweighted.
    """
    return by_arm(target, arms, outcome) or pooled(target, arms, outcome)


def by_arm(target: Target, arms: Arms, outcome: Floats) -> AverageEffect | None:
    """The target's average effect from a regression within each arm, or None if they cannot serve.

    The `outcome` (n,) is unweighted. With the target's shares t and the rows' predicted effects
    tau_i, the estimate is tau = sum(t_i tau_i) = a'y. For the arms' residuals e and residual makers
    N, the variance sums the squared scores of the rows or clusters g, where sum_g runs over the
    rows i in g:

        u_g = sum_g t_i (tau_i - tau) / sqrt(1 - sum_g t_i) + sum over arms of a_g' N_gg^(-1/2) e_g

    The first term is for sampling the target, and the second is HC2's or CR2's. If the fit has a
    `time`, so that blocks of periods are a way of clustering, both powers of -1/2 become -1, as in
    CR3. A second way of clustering adds its part from the unadjusted scores, which for a row are
    t_i (tau_i - tau) + a_i e_i. The degrees of freedom are the effective number of rows or clusters
    less one, and at least 1.

    The ATE needs both arms' regressions, and the ATT only the untreated's. The result is None if

    - a needed arm, after its free terms and before any controls, has no residual degree of freedom,
      or fewer than one for each free covariate;
    - over a tenth of the target lies on rows that a needed arm cannot predict; or
    - over 5% of a'a lies on rows or clusters that an arm's free terms fit exactly, so that no
      residual shows their noise. This is waived if an absorbed factor is nested in the clusters.

    See docs/methods.md, "Arm by arm".
    """
    model = target.model
    if not arms.have_room or not arms.spare_rows:
        return None
    if target.shares @ target.unmatched(arms) > _MOST_UNMATCHED:
        return None
    effects = arms.effects(outcome)
    row_weights = arms.row_weights(target.shares)
    jackknife = model.dependence.blocks is not None
    power = 1.0 if jackknife else 0.5

    scores = target.sampling_scores(effects)  # these stay unadjusted, for a second way
    adjusted = scores / (1 - target.leverages) ** power
    hidden_squares = 0.0
    for _, arm in arms.signed:
        a = row_weights[arm.rows]
        response = Response(arm.design, outcome[arm.rows])
        clusters = None if model.clusters is None else renumbered(model.clusters[arm.rows])
        of_noise, hidden_share = Sandwich(response, jackknife, clusters).row_scores(a)
        scores[arm.rows] += a * response.null
        adjusted[arm.rows] += of_noise
        hidden_squares += hidden_share * float(a @ a)
    hides_noise = hidden_squares > _MOST_HIDDEN * (row_weights @ row_weights)
    if hides_noise and not _clusters_hold_groups(target):
        return None

    error = float(np.sqrt(model.variance(scores, adjusted)))
    df = target.degrees_of_freedom(row_weights)
    doubt = model.trust.judge_reference(row_weights[None], df)
    distribution = StudentT(float(target.shares @ effects), error, df)
    return AverageEffect(distribution, row_weights, doubt, adjusted)


def inflation(target: Target, arms: Arms, average: AverageEffect) -> float:
    """The `average`'s standard error over a constant effect's on the same columns, for equal noise.

    That is the ratio of the lengths of their row weights. A constant effect's have the length
    1 / |v|, for the treatment's residual v on the arms' covariates, any controls and any other
    arms. A large ratio shows that the arms overlap poorly. See docs/methods.md, "Arm by arm".
    """
    in_arms = np.column_stack([target.treated, *target.other_arms])
    dummies = arms.covariates.free.split(1.0 * in_arms)[0]
    if arms.controls.q:
        dummies = target.model.design.N.dot(dummies)
    v = less_projection(dummies[:, 0], span(dummies[:, 1:]))
    return float(column_lengths(average.row_weights) * column_lengths(v))


def _clusters_hold_groups(target: Target) -> bool:
    """Whether some absorbed factor has every level within a single cluster.

    The noise that a level's fitted effect hides from the residuals then shows in its cluster's sum
    of the rows' effects, so the variance still counts it.
    """
    clusters = target.model.clusters
    if clusters is None:
        return False
    return any(nested_levels(codes, clusters).all() for codes in target.covariates.factors)


def pooled(target: Target, arms: Arms, outcome: Floats) -> AverageEffect:
    """The target's average effect as the treatment's coefficient in one regression on both arms.

    The unweighted `outcome` (n,) is regressed on the arms' covariates, their interactions centred
    on the target, and the treatment. Any penalized controls of the arms are left out. The variance
    is the coefficient's, under HC2, CR2 with clusters or CR3 with a `time`, plus the sampling
    variance of the fitted effects' mean. The degrees of freedom are the coefficient's. What varies
    beyond the interactions stays in the residuals. See docs/methods.md, "Pooled".
    """
    if target.other_arms:
        two = target.two_arms(arms.covariates)
        rows = two.on_own(np.arange(len(outcome)))
        return pooled(two, two.arms(arms.covariates.on_rows(rows)), outcome[rows])
    model = target.model
    d = arms.covariates.free.split(1.0 * target.treated)[0]
    interactions = free_interactions(target, arms, span(d[:, None]))
    unweighted = interactions.columns / model.design.free.root[:, None]
    covariates = arms.covariates.independent.beside(unweighted).beside(1.0 * target.treated)
    sample = covariates.sample(model.sample, outcome, RawControls(len(outcome), []))
    options = Options(False, None, adjusted_cov_type(model.dependence), 0.0)
    est = Estimation.of(sample, model.dependence, options)

    last = sample.m - 1  # the treatment, just after its interactions
    coefficient = est.inference.estimates(np.array([last]))
    slopes = est.fit.tau[last - interactions.count : last]
    effects = mul(interactions.modifiers, slopes)
    sampling = target.sampling_scores(target.sign_of_smaller_arm * effects)
    error = float(np.sqrt(coefficient.error.item() ** 2 + target.whole.model.variance(sampling)))
    distribution = StudentT(coefficient.value.item(), error, coefficient.df.item())
    influence = Influence.of_coefficient(est, last)
    scores = target.on_whole(influence.scores) + sampling
    row_weights = target.on_whole(influence.row_weights)
    return AverageEffect(distribution, row_weights, coefficient_doubt(est, last), scores)
