"""Cochran's formula: short = long + imbalance x impact, one omitted column at a time."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.storage.indicator_matrix import IndicatorMatrix


def imbalances(short: Factorization, treatment: int, long: Fit) -> Array:
    """The treatment's coefficient when each column of the long model is fitted by the short one.

    Theorem 1: with a the short model's row weights, short = long + sum over u of (a'u) impact_u.
    """
    weights = short.weights(np.array([treatment]))[0]
    centred = short.free.has_constant and treatment != short.free.constant
    controls, T = long.design.controls, long.T
    penalized = controls.rdot(weights, sum_to_zero=centred) / controls.scale
    if isinstance(T, IndicatorMatrix):
        unpenalized = T.sparse.T @ short.free.weigh(weights)
    else:
        unpenalized = mul((T - T.mean(axis=0) if centred else T).T, short.free.weigh(weights))
    return np.concatenate([unpenalized, penalized])


def single_imbalances(fit: Fit, treatment: int) -> Array:
    """The same for each penalized column, with the short model lacking that column alone.

    For a column u and the treatment's weights a in the fit, this is a'u / (1 - u'Pu).
    """
    design, where = fit.design, np.array([treatment])
    weights, scale = design.weights(where)[0], design.controls.scale
    image = design.images(where, weights)
    slack = 1.0 - design.controls.leverages(design.P)
    delicate = np.flatnonzero(slack < NEARLY_NULL)
    ratios = np.divide(image, slack, out=np.zeros(design.q), where=slack >= NEARLY_NULL)
    if treatment >= design.m:
        image[treatment - design.m] -= scale[treatment - design.m]
    for some in block_slices(max(design.n, design.q), len(delicate)):
        ratios[delicate[some]] = _near_unit_leverage(design, weights, image, delicate[some])
    return ratios / scale


def _near_unit_leverage(
    design: Factorization, weights: Array, image: Array, columns: Array
) -> Array:
    """The ratio as a regression of one estimation error on another, where nothing cancels."""
    own = design.weights(columns + design.m).T / design.controls.scale[columns]
    shared, lengths = mul(own.T, weights), column_squares(own)
    ratios = -shared / lengths  # exact for an estimable column: the design loses a direction
    free = np.flatnonzero(~design.estimable[columns])
    if len(free):
        errors, each = design.controls.rdot(own[:, free]), np.arange(len(free))
        errors[columns[free], each] = 0.0
        elsewhere = column_squares(errors) + design.ridge * lengths[free]
        slack = 2 * elsewhere / (1 + np.sqrt(1 - 4 * elsewhere))  # solves s = elsewhere + s^2
        errors[columns[free], each] = -slack
        ratios[free] = -(mul(errors.T, image) + design.ridge * shared[free]) / slack
    return ratios
