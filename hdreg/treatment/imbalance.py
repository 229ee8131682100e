"""How far the arms of a binary treatment differ, before and under an estimate's row weights."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from hdreg.design.sample import Sample
from hdreg.design.subsets import formed_columns
from hdreg.linalg.prepared_controls import inverse_deviations, is_constant
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import mul, scale_rows
from hdreg.storage.interface import MEAN, SPREAD, block_moments
from hdreg.treatment.control_model import ControlModel

_MOST_KEPT = 20
_COLUMNS = ["before", "after"]


def imbalance_table(
    model: ControlModel,
    treated: Mask,
    untreated: Mask,
    row_weights: Floats,
    hidden: Collection[str] = (),
) -> pd.DataFrame:
    """A table of the 20 free covariates and controls whose means differ most between the arms.

    Its column "before" is the weighted mean of the treated less that of the untreated. "after" is
    a'x for the weighted, centred column x, where the `row_weights` a (n,) are scaled to a'D = 1.
    That is the effect which the estimate would find on x. Both are in unweighted standard
    deviations of all rows. The worst in either comes first, and constant columns are left out, as
    are the free ones that `hidden` names.
    """
    sample, free = model.sample, model.free
    weights = free.root**2
    treated_total = weights @ treated
    untreated_total = weights @ untreated
    difference_in_means = weights * (treated / treated_total - untreated / untreated_total)
    contrasts = np.column_stack([difference_in_means, free.weigh(row_weights)])

    covariates, positions = formed_columns(sample.T, free)
    moments = np.vstack([block_moments(covariates), sample.W.moments])
    of_covariates = mul((covariates - covariates.mean(axis=0)).T, contrasts)
    of_controls = sample.W.rdot(contrasts, np.zeros(sample.W.q))
    of_controls -= np.outer(sample.W.moments[:, MEAN], contrasts.sum(axis=0))
    differences = np.vstack([of_covariates, of_controls])
    differences = scale_rows(inverse_deviations(moments, free.n), differences)

    in_T = pd.DataFrame(differences[: len(positions)], sample.label(positions), _COLUMNS)
    in_W = by_variable(differences[len(positions) :], sample, constant=False)
    is_shown = ~is_constant(moments[: len(positions)]) & ~in_T.index.isin(list(hidden))
    table = pd.concat([in_T[is_shown], in_W])
    sizes = np.abs(table.to_numpy()).max(axis=1, initial=0.0)
    return table.iloc[np.argsort(-sizes, kind="stable")[:_MOST_KEPT]]


def by_variable(differences: Floats, sample: Sample, constant: bool) -> pd.DataFrame:
    """A table of the controls' `differences` (q, 2), before and after, in their own deviations.

    A matrix has one row: the root mean square of its columns' differences, in their common
    deviation. Columns that do not vary have rows only if `constant`.
    """
    W = sample.W
    varies = ~is_constant(W.moments)
    singly = W.in_no_matrix if constant else W.in_no_matrix[varies[W.in_no_matrix]]
    rows, names = [differences[singly]], list(sample.control_labels(singly))
    for name, span in W.matrices.items():
        spreads = W.moments[span, SPREAD] * varies[span]
        if spreads.any():
            rows.append(np.sqrt(spreads @ differences[span] ** 2 / spreads.sum())[None])
            names.append(name)
    return pd.DataFrame(np.vstack(rows), pd.Index(names), _COLUMNS)
