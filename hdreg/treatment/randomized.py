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

from hdreg.analysis.signal_share import Shares
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, mul
from hdreg.numerics.groups import groups_by_size
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.treatment.confounders import Freed, free_strongest
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions, orthonormal_variables, set_free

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
    selected: Array
    adjusted: bool  # False when no regression did better than none


def adjust(model: ControlModel, treatment: Array, outcome: Array) -> Adjustment:
    """Choose the ridge, or no adjustment, by the size of the scores v_g' L_g (y - tau D)."""
    design = model.design
    left = design.free.split(np.column_stack([treatment, outcome]))[0]
    v, y = left.T
    plain = float(v @ y / (v @ v))
    plain_residual = y - plain * v
    best = Adjustment(plain, plain_residual, np.zeros(0, dtype=int), adjusted=False)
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
    pair = np.column_stack([v, plain_residual])
    least = score_squares(plain_residual)
    for errors in left_out(design, vectors, fitted, pair, model.clusters):
        of_treatment, of_residual = errors.T
        kept = v @ of_treatment / (v @ v)
        if not _LEAST_KEPT < kept < 1 / _LEAST_KEPT:
            continue
        shift = float(v @ of_residual / (v @ of_treatment))
        residual = charge * design.free.project(of_residual - shift * of_treatment)
        loss = score_squares(residual) / min(kept, 1.0) ** 2
        if loss < least:
            least = loss
            best = Adjustment(plain + shift, residual / kept, selected, adjusted=True)
    return best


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


def left_out(
    design: Factorization, vectors: Array, fitted: Array, left: Array, clusters: Array | None
) -> Array:
    """L @ left for each row of `fitted`, the shares of the orthonormal `vectors` that a fit keeps.

    With Pi the residual maker of the free terms and R = Pi - vectors diag(fitted) vectors', a
    group's rows of L are Pi_gg R_gg^+ R_g. So L is Pi when nothing is fitted.
    """
    along = mul(vectors.T, left)
    residuals = np.stack([left - mul(vectors, shares[:, None] * along) for shares in fitted])
    if clusters is not None:
        for rows in groups_by_size(clusters, lambda size: design.m + design.rank + size):
            _leave_out_clusters(design, vectors, fitted, rows, residuals)
        return residuals
    Pi_diagonal = design.beyond_free.diagonal
    R_diagonals = Pi_diagonal - mul(vectors**2, fitted.T).T
    defined = ~is_rounding(Pi_diagonal, beside=1.0, rule=SPANNED) & (R_diagonals > 0)
    factors = np.divide(Pi_diagonal, R_diagonals, out=np.zeros(R_diagonals.shape), where=defined)
    return residuals * factors[:, :, None]


def _leave_out_clusters(
    design: Factorization, vectors: Array, fitted: Array, rows: Array, residuals: Array
) -> None:
    """Multiply the residuals in place by Pi_gg R_gg^+, for clusters of one size at these `rows`.

    With Pi_gg = B B' and the leverage H = B^+ (Pi - R)_gg B^+', that is B (I - H)^-1 B^+.
    """
    basis = design.N.local_basis(rows)  # outside it, neither regression fits anything
    values, eigenvectors = np.linalg.eigh(design.beyond_free.blocks(rows, basis))
    if basis is not None:
        eigenvectors = basis @ eigenvectors
    positive = ~is_rounding(values, beside=1.0, rule=SPANNED)[:, None, :]
    roots = np.sqrt(np.maximum(values, SPANNED))[:, None, :]
    root = eigenvectors * roots
    inverse_root = (eigenvectors * (positive / roots)).swapaxes(1, 2)
    local_vectors = inverse_root @ vectors[rows]
    identity = np.eye(values.shape[1])
    for shares, of_one_ridge in zip(fitted, residuals, strict=True):
        leverage = (local_vectors * shares) @ local_vectors.swapaxes(1, 2)
        in_sample = inverse_root @ of_one_ridge[rows]
        out_of_sample = np.linalg.solve(identity - leverage, in_sample)
        of_one_ridge[rows] += root @ (out_of_sample - in_sample)
