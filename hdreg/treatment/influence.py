"""How each row moves an estimate, from which several estimates get their joint covariance.

See docs/methods.md, "Their covariance".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.covariance.sandwich import Sandwich
from hdreg.covariance.two_way import FlooredTwoWay, for_each_way
from hdreg.covariance.unadjusted import Unadjusted
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Positions


class PosteriorShift(NamedTuple):
    """How an adaptive estimate was corrected for the confounding by weak controls."""

    size: float  # the estimate less the slope of its weighted regression
    alignment: float  # the posterior mean of rho, the two equations' correlation


@dataclass(frozen=True, eq=False)
class Influence:
    """An estimate's error to first order: the sum of its `scores`, a_i e_i for row weights a."""

    treatment: str
    error: float  # the estimate's standard error
    rows: Positions  # (n,), among all the user's rows
    row_weights: Floats  # (n,), on the weighted outcome, such that a'D = 1
    scores: Floats  # (n,)
    shift: PosteriorShift | None = None  # if it has a posterior
    regression: Estimation | None = None  # if it is a coefficient of one that others may share

    @classmethod
    def of_coefficient(cls, est: Estimation, position: int) -> Influence:
        """The influence of a coefficient under HC2, CR2 or CR3, with scores as adjusted.

        Two ways adjust them differently, so there they are left as they are.
        """
        positions = np.array([position])
        row_weights = est.design.row_weights(positions)[0]
        scores = row_weights * est.fit.null
        if isinstance(est.covariance, Sandwich):
            scores = est.covariance.row_scores(row_weights)[0]
        return cls(
            est.sample.labels[position],
            est.inference.errors(positions).item(),
            est.sample.rows.kept,
            row_weights,
            scores,
            regression=est,
        )


@dataclass(frozen=True)
class Combination:
    """An estimate whose error is a sum of others' times `multipliers`, plus one of its own."""

    parts: Sequence[Influence]
    multipliers: Floats
    own_variance: float = 0.0

    @classmethod
    def of(cls, influence: Influence | Combination) -> Combination:
        """The argument as a combination, of one part if need be."""
        return influence if isinstance(influence, Combination) else cls([influence], np.ones(1))


def rows_of(influences: Sequence[Influence]) -> Positions:
    """The ascending positions of the user's rows that any of the estimates rests on."""
    return np.unique(np.concatenate([influence.rows for influence in influences]))


def row_weights_on(rows: Positions, influences: Sequence[Influence]) -> Floats:
    """The estimates' row weights (n, k) on these ascending `rows`, which hold all of theirs."""
    return _on(rows, [(influence.rows, influence.row_weights) for influence in influences])


def _on(rows: Positions, columns: list[tuple[Positions, Floats]]) -> Floats:
    """A matrix (n, k) on these `rows`, from each column's own rows and its values there."""
    matrix = np.zeros((len(rows), len(columns)), order="F")
    for column, (own, values) in zip(matrix.T, columns, strict=True):
        column[np.searchsorted(rows, own)] = values
    return matrix


def joint_covariance(influences: Sequence[Influence], dependence: Dependence) -> Floats:
    """The covariance (k, k) of some estimates. The `dependence` is that of their `rows_of`.

    Their scores have the robust correlations R, and each estimate keeps its own error. An adaptive
    one's variance has a part c^2 that its scores show, and a part u^2 that its posterior leaves
    open. Two of those go together as far as both treatments are confounded, by their alignments r:

        V_jk = c_j c_k R_jk + u_j u_k (r_j r_k + sqrt((1 - r_j^2) (1 - r_k^2)) R_jk B_jk)

    B_jk is 1 if the two have the same treatment, and else 0.
    """
    scores = _on(rows_of(influences), [(x.rows, x.scores) for x in influences])
    ones = np.ones(len(scores))
    of_scores = for_each_way(
        dependence, lambda codes: Unadjusted(ones, codes, may_vanish=True), FlooredTwoWay
    ).matrix(scores.T)
    deviations = np.sqrt(of_scores.diagonal())
    inverses = np.divide(1.0, deviations, out=np.zeros(len(deviations)), where=deviations > 0)
    correlations = of_scores * np.outer(inverses, inverses)
    np.fill_diagonal(correlations, 1.0)

    errors = np.array([x.error for x in influences])
    has_posterior = np.array([x.shift is not None for x in influences])
    shown = np.where(has_posterior, np.minimum(deviations, errors), errors)
    left_open = np.sqrt(errors**2 - shown**2)
    alignments = np.array([x.shift.alignment if x.shift else 0.0 for x in influences])
    common = left_open * alignments
    own = left_open * np.sqrt(np.maximum(1 - alignments**2, 0.0))
    treatments = np.array([x.treatment for x in influences])
    of_one_treatment = np.outer(own, own) * (treatments[:, None] == treatments)
    return correlations * (np.outer(shown, shown) + of_one_treatment) + np.outer(common, common)
