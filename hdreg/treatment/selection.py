"""Post-double-selection: least squares on the controls that a lasso picks for D or for y."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.rank import span
from hdreg.treatment.clusters import Clusters
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.distributions import StudentT
from hdreg.treatment.lasso import plug_in_lasso


@dataclass(frozen=True)
class DoubleSelection:
    law: StudentT
    selected: Array
    unexplained: float  # the share of D's squares, beyond the free terms, that they leave


def double_selection(study: ControlModel, treatment: Array, outcome: Array) -> DoubleSelection:
    """The variance is sum((v e)^2) / (v'v)^2, for the residuals v of D and e of y.

    By rows it has hdm's factor n / (n - controls) and a normal reference. By clusters it has
    Stata's factor, which does not count the clusters' own effects, and a t reference on G - 1.
    """
    design, columns, clusters, n = study.design, study.columns, study.clusters, study.design.n
    chosen = (plug_in_lasso(columns, x, clusters).selected for x in (treatment, outcome))
    selected = np.union1d(*chosen)
    basis = span(columns.dense(selected))
    used = design.free.rank + basis.shape[1]
    if used + 1 >= n:
        raise IdentificationError(
            "The free terms and the selected controls fit every row, which leaves double selection "
            "no standard error. Use more rows, or method='adaptive'."
        )
    left = design.free.split(np.column_stack([treatment, outcome]))[0]
    v, rest = (left - mul(basis, mul(basis.T, left))).T
    unexplained = float(v @ v / column_squares(left[:, 0]))
    if unexplained < 1e-14:
        raise Determined(selected)
    estimate = float(v @ rest / (v @ v))
    scores, factor, df = v * (rest - estimate * v), n / (n - used), np.inf
    crossed, most_df = study.crossing_variance(scores)
    if clusters is not None:
        scores, df = np.bincount(clusters, scores), float(clusters.max())
        used -= df * Clusters(design.free, clusters).are_free
        factor = (df + 1) / df * (n - 1) / (n - used - 1)
    error = float(np.sqrt(factor * (scores @ scores + crossed)) / (v @ v))
    return DoubleSelection(StudentT(estimate, error, min(df, most_df)), selected, unexplained)
