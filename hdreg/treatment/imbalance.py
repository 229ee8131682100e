"""How far the arms of a binary treatment differ, before and under an estimate's row weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdreg.design.subsets import formed_columns
from hdreg.linalg.prepared_controls import inverse_deviations, is_constant
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import mul, scale_rows
from hdreg.storage.interface import MEAN, block_moments
from hdreg.treatment.control_model import ControlModel

_MOST_KEPT = 20


def imbalance_table(model: ControlModel, treated: Mask, row_weights: Floats) -> pd.DataFrame:
    """A table of the 20 free covariates and controls whose means differ most between the arms.

    Its column "before" is the weighted mean of the treated less that of the untreated. "after" is
    a'x for the weighted, centred column x, where the `row_weights` a (n,) are scaled to a'D = 1.
    That is the effect which the estimate would find on x. Both are in unweighted standard
    deviations of all rows. The worst in either comes first, and constant columns are left out.
    """
    sample, free = model.sample, model.design.free
    weights = free.root**2
    treated_total = weights @ treated
    untreated_total = weights @ ~treated
    difference_in_means = weights * (treated / treated_total - ~treated / untreated_total)
    contrasts = np.column_stack([difference_in_means, free.weigh(row_weights)])

    covariates, positions = formed_columns(sample.T, free)
    moments = np.vstack([block_moments(covariates), sample.W.moments])
    of_covariates = mul((covariates - covariates.mean(axis=0)).T, contrasts)
    of_controls = sample.W.rdot(contrasts, np.zeros(sample.W.q))
    of_controls -= np.outer(sample.W.moments[:, MEAN], contrasts.sum(axis=0))
    differences = np.vstack([of_covariates, of_controls])
    differences = scale_rows(inverse_deviations(moments, free.n), differences)

    varying = np.flatnonzero(~is_constant(moments))
    sizes = np.abs(differences[varying]).max(axis=1, initial=0.0)
    largest_first = np.argsort(-sizes, kind="stable")
    worst = varying[largest_first[:_MOST_KEPT]]
    positions = np.append(positions, sample.m + np.arange(sample.W.q))
    names = pd.Index(sample.label(positions[worst].tolist()))
    return pd.DataFrame(differences[worst], names, ["before", "after"])
