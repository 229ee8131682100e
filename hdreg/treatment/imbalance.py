"""How far the arms of a binary treatment differ, before and under an estimate's row weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdreg.design.subsets import formed_columns
from hdreg.linalg.prepared_controls import inverse_deviations, is_constant
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, scale_rows
from hdreg.storage.interface import MEAN, block_moments
from hdreg.treatment.control_model import ControlModel

_MOST_KEPT = 20


def imbalance_table(model: ControlModel, treated: Array, row_weights: Array) -> pd.DataFrame:
    """The treated mean less the untreated one, in standard deviations of all rows.

    It has the free covariates and controls that differ most, before or after, and worst first.
    """
    sample, free = model.sample, model.design.free
    weights = free.root**2
    plain = weights * (treated / (weights @ treated) - ~treated / (weights @ ~treated))
    contrasts = np.column_stack([plain, free.weigh(row_weights)])

    covariates, positions = formed_columns(sample.T, free)
    moments = np.vstack([block_moments(covariates), sample.W.moments])
    of_covariates = mul((covariates - covariates.mean(axis=0)).T, contrasts)
    of_controls = sample.W.rdot(contrasts, np.zeros(sample.W.q))
    of_controls -= np.outer(sample.W.moments[:, MEAN], contrasts.sum(axis=0))
    differences = np.vstack([of_covariates, of_controls])
    differences = scale_rows(inverse_deviations(moments, free.n), differences)

    varying = np.flatnonzero(~is_constant(moments))
    sizes = np.abs(differences[varying]).max(axis=1, initial=0.0)
    worst = varying[np.argsort(-sizes, kind="stable")[:_MOST_KEPT]]
    positions = np.append(positions, sample.m + np.arange(sample.W.q))
    names = pd.Index(sample.label(positions[worst].tolist()))
    return pd.DataFrame(differences[worst], names, ["before", "after"])
