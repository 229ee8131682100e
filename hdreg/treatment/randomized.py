"""Covariate adjustment for experiments, by predictions that leave each row or cluster out.

Let L take a response to what a ridge regression on the other rows or clusters leaves of it, and v
be what the free terms leave of the treatment D. The estimate solves v'L (y - tau D) = 0. At the
true tau the vector L (y - tau D) does not depend on the assignment, however wrong the regression
is, so v'L (y - tau D) is a plain difference in means, and has its robust variance. The idea is
that of Wu and Gagnon-Bartsch's LOOP estimator.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.unadjusted import Unadjusted
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.treatment.confounders import Freed, free_strongest
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions, orthonormal_variables, set_free
from hdreg.treatment.left_out import left_out, left_out_weights
from hdreg.treatment.signal_share import Shares

_LOGITS = np.array([-9.0, -5, -4, -3, -2, -1, 0, 1, 2, 4, 7])  # of the share that the ridge fits
_NEARLY_ALL = (
    1 - 1e-7
)  # of a freed control is fitted: short of all, so that any row can be left out
_SEARCH_COST = 5.0  # the degrees of freedom that choosing the ridge, or a control, is charged
_LEAST_KEPT = 0.5  # of v'D in v'L D; it keeps about all unless the predictions are wild


@dataclass(frozen=True)
class Adjustment:
    estimate: float
    residual: Array  # weighted; a difference in means of this has the estimate's error
    row_weights: Array
    selected: Array
    adjusted: bool  # False when no regression did better than none


def adjust(
    model: ControlModel, treatment: Array, outcome: Array, contrast: Array | None = None
) -> Adjustment:
    """Choose the ridge, or no adjustment, by the size of the scores v_g' L_g (y - tau D).

    `contrast` takes the place of v: the row weights of another average than the constant effect.
    """
    design = model.design
    left = design.free.split(np.column_stack([treatment, outcome]))[0]
    d, y = left.T
    v = d if contrast is None else contrast
    plain = float(v @ y / (v @ d))
    plain_residual = y - plain * d
    best = Adjustment(plain, plain_residual, v / (v @ d), np.zeros(0, dtype=int), adjusted=False)
    variables = orthonormal_variables(left)[0]
    if not design.rank or variables.shape[1] < 2:  # no controls, or no noise
        return best

    def score_squares(residual: Array) -> float:
        return Unadjusted(residual, model.clusters).total_variance(v[None])

    data = model.directions.split(variables)[0]
    freed = free_strongest(model.controls, model.directions, data, tested=slice(1, None))
    selected = model.controls.with_copies(freed.positions)
    # Leaving rows out does not undo a choice that saw them all, so the variance pays for each.
    choices = 1 / model.independent_units + len(freed.positions) / design.n
    charge = np.sqrt(1 + _SEARCH_COST * choices)

    vectors, fitted = _ridge_fits(model.directions, freed)
    pair = np.column_stack([d, plain_residual])
    least = score_squares(plain_residual)
    chosen = None
    each_ridge = left_out(design, vectors, fitted, pair, model.clusters)
    for shares, errors in zip(fitted, each_ridge, strict=True):
        of_treatment, of_residual = errors.T
        kept = v @ of_treatment / (v @ d)
        if not _LEAST_KEPT < kept < 1 / _LEAST_KEPT:
            continue
        shift = float(v @ of_residual / (v @ of_treatment))
        residual = charge * design.free.project(of_residual - shift * of_treatment)
        loss = score_squares(residual) / min(kept, 1.0) ** 2
        if loss < least:
            least = loss
            chosen = (shares, plain + shift, residual / kept)
    if chosen is None:
        return best
    shares, estimate, residual = chosen
    weights = left_out_weights(design, vectors, shares, v, model.clusters)
    return Adjustment(estimate, residual, weights / (weights @ d), selected, adjusted=True)


def _ridge_fits(directions: Directions, freed: Freed) -> tuple[Array, Array]:
    """Orthonormal vectors, and for each ridge the share g s / (1 + g s) that it fits of them."""
    values, vectors = directions.values, directions.vectors
    if len(freed.positions):
        values, rotation, of_controls = set_free(values, freed.coordinates)
        vectors = mul(vectors, np.hstack([rotation, of_controls]))
    signal_to_noise = np.outer(Shares(values).at_logits(_LOGITS), values)
    fitted = np.ones((len(_LOGITS), vectors.shape[1]))
    fitted[:, : len(values)] = signal_to_noise / (1 + signal_to_noise)
    return vectors, np.minimum(fitted, _NEARLY_ALL)
