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
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.groups import groups_by_size
from hdreg.numerics.rounding import SPANNED
from hdreg.treatment.adaptive import orthonormal
from hdreg.treatment.confounders import free_strongest
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import set_free

_LOGITS = np.array([-9.0, -5, -4, -3, -2, -1, 0, 1, 2, 4, 7])  # of the share that the ridge fits
_FREE = 1 - 1e-7  # how much of a freed control is fitted: short of all, so that any row can be left
_SEARCH_COST = 5.0  # the degrees of freedom that choosing the ridge, or a control, is charged
_LEAST_KEPT = 0.5  # of v'D in v'L D; it keeps about all unless the predictions are wild


@dataclass(frozen=True)
class Adjustment:
    estimate: float
    residual: Array  # weighted; a difference in means of this has the estimate's error
    selected: Array
    adjusted: bool  # False when no regression did better than none


def left_out(
    design: Factorization, vectors: Array, fitted: Array, left: Array, clusters: Array | None
) -> Array:
    """L @ left for each row of `fitted`, the shares of the orthonormal `vectors` that a fit keeps.

    With Pi the residual maker of the free terms and R = Pi - vectors diag(fitted) vectors', a
    group's rows of L are Pi_gg R_gg^+ R_g. So L is Pi when nothing is fitted.
    """
    along = mul(vectors.T, left)
    found = np.stack([left - mul(vectors, shares[:, None] * along) for shares in fitted])
    if clusters is None:
        slack = design.beyond_free.diagonal
        own = slack - mul(vectors**2, fitted.T).T
        factors = np.divide(
            slack, own, out=np.zeros(own.shape), where=(slack > SPANNED) & (own > 0)
        )
        return found * factors[:, :, None]
    for rows in groups_by_size(clusters, lambda size: design.m + design.rank + size):
        basis = design.N.local_basis(rows)  # outside it, neither regression fits anything
        slack, turn = np.linalg.eigh(design.beyond_free.blocks(rows, basis))
        turn = turn if basis is None else basis @ turn
        root = np.sqrt(np.maximum(slack, SPANNED))[:, None, :]
        inward = (turn * ((slack > SPANNED)[:, None, :] / root)).swapaxes(1, 2)
        local = inward @ vectors[rows]
        for shares, residuals in zip(fitted, found, strict=True):
            leverage, own = (local * shares) @ local.swapaxes(1, 2), inward @ residuals[rows]
            grown = np.linalg.solve(np.eye(slack.shape[1]) - leverage, own)
            residuals[rows] += (turn * root) @ (grown - own)
    return found


def adjust(study: ControlModel, treatment: Array, outcome: Array) -> Adjustment:
    """Choose the ridge, or no adjustment, by the size of the scores v_g' L_g (y - tau D)."""
    design, clusters = study.design, study.clusters
    v, left = design.free.split(np.column_stack([treatment, outcome]))[0].T
    plain = float(v @ left / (v @ v))
    both, nothing = np.column_stack([v, left - plain * v]), np.zeros(0, dtype=int)
    best = Adjustment(plain, both[:, 1], nothing, False)
    basis = orthonormal(np.column_stack([v, left]))[0]
    if not design.rank or basis.shape[1] < 2:
        return best

    def loss(residual: Array) -> float:
        scores = v * residual
        return float(column_squares(scores if clusters is None else np.bincount(clusters, scores)))

    columns, directions = study.columns, study.directions
    freed = free_strongest(columns, directions, directions.split(basis)[0], slice(1, None))
    values, vectors = directions.values, directions.vectors
    if len(freed.positions):
        values, rotation, own = set_free(values, freed.coordinates)
        vectors = mul(vectors, np.hstack([rotation, own]))
    signal = np.outer(Shares(values).at_logits(_LOGITS), values)
    fitted = np.full((len(signal), vectors.shape[1]), _FREE)
    fitted[:, : len(values)] = np.minimum(signal / (1 + signal), _FREE)
    selected, least = columns.with_copies(freed.positions), loss(best.residual)
    # Leaving rows out does not undo a choice that saw them all, so the variance pays for each.
    units = design.n if clusters is None else clusters.max() + 1
    widening = np.sqrt(1 + _SEARCH_COST * (1 / units + len(freed.positions) / design.n))
    candidates = left_out(design, vectors, fitted, both, clusters).swapaxes(1, 2)
    for of_treatment, of_outcome in candidates:
        kept = v @ of_treatment / (v @ v)
        if not _LEAST_KEPT < kept < 1 / _LEAST_KEPT:
            continue
        shift = v @ of_outcome / (v @ of_treatment)
        residual = widening * design.free.project(of_outcome - shift * of_treatment)
        if (now := loss(residual) / min(kept, 1.0) ** 2) < least:
            best, least = Adjustment(plain + float(shift), residual / kept, selected, True), now
    return best
