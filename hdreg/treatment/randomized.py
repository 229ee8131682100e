"""Covariate adjustment for experiments, by predictions that leave each row or cluster out.

Let L take a response to the errors of a ridge regression on the other rows or clusters, and v be
the partialled treatment D. The estimate solves v'L (y - tau D) = 0. At the true tau the vector
L (y - tau D) does not depend on the assignment, however wrong the regression is, so
v'L (y - tau D) is a plain difference in means, and has its robust variance. The idea is that of Wu
and Gagnon-Bartsch's LOOP estimator. See docs/methods.md, "The randomized effect".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdreg.covariance.unadjusted import Unadjusted
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.confounders import Freed, free_strongest
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions, orthonormal_variables, set_free
from hdreg.treatment.left_out import left_out, left_out_row_weights
from hdreg.treatment.signal_share import Shares

_LOGITS = np.array([-9.0, -5, -4, -3, -2, -1, 0, 1, 2, 4, 7])  # of the share that the ridge fits
# The share of a freed control that is fitted: short of all, so that any row can be left out.
_NEARLY_ALL = 1 - 1e-7
_SEARCH_COST = 5.0  # the degrees of freedom that choosing the ridge, or a control, is charged
_LEAST_KEPT = 0.5  # of v'D in v'L D; it keeps about all unless the predictions are wild


@dataclass(frozen=True)
class Adjustment:
    """The randomized effect's estimate, and the residual from which its error is found."""

    estimate: float
    residual: Floats  # (n,), weighted; a difference in means of this has the estimate's error
    row_weights: Floats  # (n,): the estimate is their product with the weighted outcome
    selected: Positions  # in W, of the freed controls and their copies
    adjusted: bool  # False when no regression did better than none
    offers: Sequence[Offer] = ()  # what was freed of blocks


def adjust(
    model: ControlModel, treatment: Floats, outcome: Floats, contrast: Floats | None = None
) -> Adjustment:
    """The estimate v'L y / v'L D under the ridge with the least variance, or under no adjustment.

    The `treatment` D and the `outcome` y (n,) are unweighted. v is the partialled treatment, unless
    a `contrast` (n,) takes its place: the row weights of another average than the constant effect.

    The f strong predictors of y are freed first. Each of 11 ridges then has its leave-out matrix L,
    its estimate tau, and c = v'L D / v'D, which must lie between 1/2 and 2. For the free terms'
    residual maker Pi, and G rows or clusters g, it has

        e = sqrt(1 + 5 / G + 5 f / n) Pi L (y - tau D),    loss = sum (v_g' e_g)^2 / min(c, 1)^2

    The least loss wins if it beats that of the plain residual, and the residual returned is e / c.
    Otherwise the result is the plain estimate v'y / v'D with its residual, and no control selected.
    See docs/methods.md, "The randomized effect".
    """
    design = model.design
    partialled = design.free.split(np.column_stack([treatment, outcome]))[0]
    d, y = partialled.T
    v = d if contrast is None else contrast
    plain_estimate = float(v @ y / (v @ d))
    plain_residual = y - plain_estimate * d
    unadjusted = Adjustment(
        plain_estimate, plain_residual, v / (v @ d), np.zeros(0, dtype=int), adjusted=False
    )
    variables = orthonormal_variables(partialled)[0]
    if not design.rank or variables.shape[1] < 2:  # no controls, or no noise
        return unadjusted

    def score_squares(residual: Floats) -> float:
        """The sum of (v_g' residual_g)^2 over the rows or clusters g."""
        return Unadjusted(residual, model.clusters).total_variance(v[None])

    data = model.directions.split(variables)[0]
    only_outcome = slice(1, None)  # no control predicts a randomized treatment
    freed = free_strongest(model, model.directions, data, tested=only_outcome)
    # Leaving rows out does not undo a choice that saw them all, so the variance pays for each.
    choices = 1 / model.independent_units + len(freed.choices) / design.n
    charge = np.sqrt(1 + _SEARCH_COST * choices)

    vectors, fitted_shares = _ridge_fits(model.directions, freed)
    pair = np.column_stack([d, plain_residual])
    least_loss = score_squares(plain_residual)
    chosen = None
    each_ridge = left_out(design, vectors, fitted_shares, pair, model.clusters)
    for shares, errors in zip(fitted_shares, each_ridge, strict=True):
        L_treatment, L_residual = errors.T
        c = v @ L_treatment / (v @ d)
        if not _LEAST_KEPT < c < 1 / _LEAST_KEPT:
            continue
        shift = float(v @ L_residual / (v @ L_treatment))  # of tau from the plain estimate
        residual = charge * design.free.project(L_residual - shift * L_treatment)
        loss = score_squares(residual) / min(c, 1.0) ** 2
        if loss < least_loss:
            least_loss = loss
            chosen = (shares, plain_estimate + shift, residual / c)
    if chosen is None:
        return unadjusted
    shares, estimate, residual = chosen
    row_weights = left_out_row_weights(design, vectors, shares, v, model.clusters)
    row_weights /= row_weights @ d
    return Adjustment(estimate, residual, row_weights, freed.selected(model), True, freed.offers)


def blind_predictors(model: ControlModel, untreated: Floats) -> Freed:
    """The strong predictors of the `untreated` outcome (n,), chosen without the assignment."""
    variable = orthonormal_variables(model.design.free.split(untreated[:, None])[0])[0]
    if not variable.shape[1]:
        return Freed((), np.zeros((len(model.directions.values), 0)))
    return free_strongest(model, model.directions, model.directions.split(variable)[0])


def every_adjustment(model: ControlModel, freed: Freed, variables: Floats) -> Floats:
    """The unweighted `variables` (n, v) under each L that `adjust` tries, as (choices, n, v).

    The first is no adjustment, and the ridges leave the `freed` controls free. The results are
    weighted and partialled.
    """
    design = model.design
    partialled = design.free.split(variables)[0]
    if not design.rank:
        return partialled[None]
    vectors, fitted_shares = _ridge_fits(model.directions, freed)
    each_ridge = left_out(design, vectors, fitted_shares, partialled, model.clusters)
    return np.stack([partialled, *map(design.free.project, each_ridge)])


def _ridge_fits(directions: Directions, freed: Freed) -> tuple[Floats, Floats]:
    """Orthonormal vectors (n, r) that span the controls, and each ridge's shares (ridges, r).

    The ridge 1 / g fits the share g s / (1 + g s) of a direction with the eigenvalue s. The `freed`
    controls take the last vectors, and every ridge fits nearly all of those.
    """
    values, vectors = directions.values, directions.vectors
    if freed.choices:
        values, rotation, freed_basis = set_free(values, freed.coordinates)
        vectors = mul(vectors, np.hstack([rotation, freed_basis]))
    signal_to_noise = np.outer(Shares(values).ratios_at_logits(_LOGITS), values)
    fitted_shares = np.ones((len(_LOGITS), vectors.shape[1]))
    fitted_shares[:, : len(values)] = signal_to_noise / (1 + signal_to_noise)
    return vectors, np.minimum(fitted_shares, _NEARLY_ALL)
