"""Post-double-selection: least squares on the controls that a lasso picks for D or for y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array, column_lengths, column_squares, less_projection
from hdreg.numerics.groups import sum_by
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.lasso import plug_in_lasso


@dataclass(frozen=True)
class DoubleSelection:
    distribution: StudentT
    selected: Array
    unexplained: float  # the share of D's squares, beyond the free terms, that they leave


def double_selection(model: ControlModel, treatment: Array, outcome: Array) -> DoubleSelection:
    """The estimate is v'y / v'v, for what the free terms and the selected controls leave of D."""
    for_treatment = plug_in_lasso(model.controls, treatment, model.clusters).selected
    for_outcome = plug_in_lasso(model.controls, outcome, model.clusters).selected
    selected = np.union1d(for_treatment, for_outcome)
    basis = span(model.controls.dense(selected))
    rank = model.design.free.rank + basis.shape[1]
    if rank + 1 >= model.design.n:
        raise IdentificationError(
            "The free terms and the selected controls fit every row, which leaves double selection "
            "no standard error. Use more rows, or method='adaptive'."
        )
    left = model.design.free.split(np.column_stack([treatment, outcome]))[0]
    v, y = less_projection(left, basis).T
    before = column_lengths(left[:, 0])
    if is_rounding(column_lengths(v), beside=before, rule=SOLVED):
        raise Determined(selected)

    estimate = float(v @ y / (v @ v))
    variance, df = _sandwich(model, v * (y - estimate * v), rank)
    error = float(np.sqrt(variance) / (v @ v))
    return DoubleSelection(StudentT(estimate, error, df), selected, float(v @ v / before**2))


def _sandwich(model: ControlModel, scores: Array, rank: int) -> tuple[float, float]:
    """The variance of the sum of the scores, and its df. `rank` is that of all the controls.

    By rows it has hdm's factor n / (n - rank) and a normal reference. By clusters it has Stata's
    G / (G - 1) (n - 1) / (n - rank - 1), which does not count the clusters' own effects.
    """
    n, G = model.design.n, model.independent_units
    squares = float(column_squares(sum_by(model.clusters, scores)))
    if model.clusters is None:
        return n / (n - rank) * squares, np.inf
    if model.has_cluster_effects:
        rank -= G - 1
    added, second_df = model.second_way_variance(scores)
    factor = G / (G - 1) * (n - 1) / (n - rank - 1)
    return factor * (squares + added), min(G - 1.0, second_df)
