"""Each row's chance of a binary treatment, and the two checks that rest on it.

The chance is a linear prediction that leaves the row out. It only ranks the rows: no estimate
divides by it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hdreg.covariance.corrections import Correction
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, less_projection, scale_rows
from hdreg.numerics.groups import is_constant_within
from hdreg.numerics.rank import first_independent, span
from hdreg.numerics.rounding import SOLVED, SPANNED, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.left_out import left_out

_LEVEL = 0.01
_RARE, _ABSENT = 0.2, 0.05  # an arm's frequency in a tail, over that among all rows
_FEWEST_SPARE = 10  # rows, beyond the terms of the test


@dataclass(frozen=True)
class Predictors:
    """Of the treatment or the outcome, beside the model's free terms."""

    model: ControlModel
    selected: Array  # the controls that are fitted by least squares
    others: str | None = None  # how the rest are fitted: by "ridge" or "least squares", if at all

    @cached_property
    def basis(self) -> Array:
        return span(self.model.controls.dense(self.selected))

    def errors(self, values: Array, clusters: Array | None = None) -> Array:
        """Weighted. The other controls' part of each prediction leaves out the row or cluster."""
        design = self.model.design
        left = less_projection(design.free.split(values)[0], self.basis)
        if self.others is None or not design.rank or not left.any():
            return left
        if self.others == "least squares":
            kept = np.where(design.has_residual, design.N.diagonal, np.inf)
            return design.N.dot(left) * design.beyond_free.diagonal / kept
        directions = self.model.directions
        signal = directions.likeliest_ratio(left) * directions.values
        fitted = signal / (1 + signal)
        return left_out(design, directions.vectors, fitted[None], left[:, None], clusters).ravel()

    def chance(self, treatment: Array) -> Array:
        clusters = self.model.clusters
        assigned_whole = clusters is not None and is_constant_within(treatment, clusters)
        errors = self.errors(treatment, clusters if assigned_whole else None)
        return treatment - errors / self.model.design.free.root


def gain_with_chance(predictors: Predictors, treatment: Array, rest: Array) -> StudentT | None:
    """A test of whether the effect rises with the chance of treatment. None unless it rejects.

    `rest` is the outcome less the constant effect. Its errors are regressed on the treatment times
    the chance, beside the chance and its square, which take any curve that the two arms share.
    """
    model = predictors.model
    free = model.design.free
    chance = np.clip(predictors.chance(treatment), 0.0, 1.0)
    if is_rounding(np.ptp(chance), beside=1.0, rule=SOLVED):
        return None
    chance = (chance - chance.mean()) / chance.std()
    terms = np.column_stack([treatment, chance, chance**2, treatment * chance])
    selected = predictors.basis
    left = less_projection(free.split(terms)[0], selected)
    basis, kept = first_independent(left, column_lengths(free.weigh(terms)), SOLVED)
    regressors = np.hstack([selected, basis])
    if 3 not in kept or free.n - free.rank - regressors.shape[1] < _FEWEST_SPARE:
        return None

    errors = free.project(predictors.errors(rest))
    residual = less_projection(errors, regressors)
    if is_rounding(column_lengths(residual), column_lengths(free.weigh(rest)), SOLVED):
        return None
    weights = basis[:, -1:].T
    slope = StudentT((weights @ errors).item(), *_error(model, weights, residual, regressors))
    return slope if slope.pvalue() <= _LEVEL else None


def _error(
    model: ControlModel, weights: Array, residual: Array, regressors: Array
) -> tuple[float, float]:
    """With the residuals of HC2, and the effective number of rows or clusters less one."""
    kept = np.maximum(model.residual_maker(regressors).diagonal, SPANNED)
    adjusted = scale_rows(kept**-0.5, residual)
    dependence = model.dependence
    count = model.effective_units(weights[0])
    df = max(count - 1, 1.0)
    factor = 1.0 if model.clusters is None else count / df
    first = Unadjusted(adjusted, model.clusters, Correction(factor), may_vanish=True)
    return float(np.sqrt(widened(first, adjusted, dependence).variances(weights).item())), df


def share_beyond_overlap(chance: Array, treated: Array, shares: Array) -> float:
    """The target's share in the tails of the chance where the other arm is all but absent."""
    tails = (own & _lone_tail(x, own) for own, x in ((treated, chance), (~treated, -chance)))
    return sum(float(shares[tail].sum()) for tail in tails)


def _lone_tail(sureness: Array, own: Array) -> Array:
    """The longest upper tail that has far too few of the other arm, and more so than by luck."""
    cuts = np.sort(sureness[~own])[::-1] + SOLVED  # the rounding of equal chances is no difference
    others = np.arange(len(cuts))  # beyond each cut
    in_tail = len(own) - np.searchsorted(np.sort(sureness), cuts, side="right")
    expected = in_tail * np.mean(~own)
    lone = (others <= _ABSENT * expected) & (special.pdtr(others, _RARE * expected) <= _LEVEL)
    return sureness > cuts[lone].min(initial=np.inf)
