"""Post-double-selection: least squares on the controls that a lasso picks for D or for y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.corrections import Correction, cluster_correction, row_correction
from hdreg.covariance.trust import Doubt
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, less_projection
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.lasso import plug_in_lasso


@dataclass(frozen=True)
class DoubleSelection:
    distribution: StudentT
    selected: Array
    unexplained: float  # the share of D's squares, beyond the free terms, that they leave
    doubt: Doubt | None
    row_weights: Array
    residual: Array


def double_selection(model: ControlModel, treatment: Array, outcome: Array) -> DoubleSelection:
    """The estimate is v'y / v'v, for what the free terms and the selected controls leave of D."""
    for_treatment = plug_in_lasso(model.controls, treatment, model.lasso_clusters).selected
    for_outcome = plug_in_lasso(model.controls, outcome, model.lasso_clusters).selected
    selected = np.union1d(for_treatment, for_outcome)
    basis = span(model.controls.dense(selected))
    rank = model.design.free.rank + basis.shape[1]
    if rank + 1 >= model.design.n:
        raise IdentificationError(
            "The unpenalized terms and the selected controls fit every row, which leaves double "
            "selection no standard error. Use more rows, or method='adaptive'."
        )
    left = model.design.free.split(np.column_stack([treatment, outcome]))[0]
    v, y = less_projection(left, basis).T
    before = column_lengths(left[:, 0])
    if is_rounding(column_lengths(v), beside=before, rule=SOLVED):
        raise model.determining(selected, left[:, 0])

    weights = v[None] / (v @ v)
    estimate = (weights @ y).item()
    residual = y - estimate * v
    maker = model.residual_maker(basis, v)
    first = Unadjusted(residual, model.clusters, _correction(model, rank), maker)
    covariance = widened(first, residual, model.dependence)
    error = np.sqrt(covariance.variances(weights)).item()
    distribution = StudentT(estimate, error, covariance.degrees_of_freedom(weights).item())
    doubt = model.trust.judge(weights, covariance)
    unexplained = float(v @ v / before**2)
    return DoubleSelection(distribution, selected, unexplained, doubt, weights[0], residual)


def _correction(model: ControlModel, rank: int) -> Correction:
    """`rank` is that of all the controls.

    By rows it is hdm's, with a normal reference. By clusters it is Stata's, which does not count
    the effects that are nested in them.
    """
    n = model.design.n
    if model.clusters is None:
        return Correction(row_correction(n, rank).factor)
    return cluster_correction(n, rank + 1 - model.nested_effects, model.independent_units)
