"""Post-double-selection: least squares on the controls that a lasso picks for D or for y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.covariance.corrections import Correction, cluster_correction, row_correction
from hdreg.covariance.trust import Doubt
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, less_projection
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.lasso import plug_in_lasso


@dataclass(frozen=True)
class DoubleSelection:
    """The final regression of double selection: its estimate, controls and residual."""

    distribution: StudentT
    selected: Positions  # in W, ascending
    unexplained: float  # the share of the partialled treatment's squares that they leave
    doubt: Doubt | None
    row_weights: Floats  # (n,): the estimate is their product with the weighted outcome
    residual: Floats  # (n,), weighted


def double_selection(model: ControlModel, treatment: Floats, outcome: Floats) -> DoubleSelection:
    """The treatment's effect by least squares on the controls selected for it or for the outcome.

    The `treatment` D and the `outcome` y (n,) are unweighted. Let v be the residual of D on the
    free terms and the selected controls, and e the final regression's residual. Then

        estimate = v'y / v'v,    variance = c (sum (v_g' e_g)^2 + C) / (v'v)^2

    over rows or clusters g, for a small-sample factor c and what a second way of clustering adds,
    C. The error is NaN if, under one way or none, the scores v_g' e_g all cancel to rounding.
    Raises `Determined` if v vanishes, and an IdentificationError if no residual degree of freedom
    is left. See docs/methods.md, "Double selection".
    """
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
    partialled = model.design.free.split(np.column_stack([treatment, outcome]))[0]
    v, y = less_projection(partialled, basis).T
    treatment_length = column_lengths(partialled[:, 0])
    if is_rounding(column_lengths(v), beside=treatment_length, rule=SOLVED):
        raise model.determining(selected, partialled[:, 0])

    row_weights = v[None] / (v @ v)
    estimate = (row_weights @ y).item()
    residual = y - estimate * v
    residual_maker = model.residual_maker(basis, v)
    first_way = Unadjusted(residual, model.clusters, _correction(model, rank), residual_maker)
    covariance = widened(first_way, residual, model.dependence)
    error = np.sqrt(covariance.variances(row_weights)).item()
    distribution = StudentT(estimate, error, covariance.degrees_of_freedom(row_weights).item())
    doubt = model.trust.judge(row_weights, covariance)
    unexplained = float(v @ v / treatment_length**2)
    return DoubleSelection(distribution, selected, unexplained, doubt, row_weights[0], residual)


def _correction(model: ControlModel, rank: int) -> Correction:
    """The small-sample factor on double selection's variance, and its degrees of freedom.

    `rank` is p, that of the free terms and the selected controls, without the treatment. By rows
    the factor is hdm's n / (n - p), with a normal reference. By G clusters it is Stata's
    G / (G - 1) * (n - 1) / (n - p - 1), with t on G - 1, where the effects that are nested in the
    clusters count as one in p. See docs/methods.md, "Double selection".
    """
    n = model.design.n
    if model.clusters is None:
        return Correction(row_correction(n, rank).factor)
    return cluster_correction(n, rank + 1 - model.nested_effects, model.independent_units)
