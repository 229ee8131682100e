"""Cochran's formula: short = long + imbalance x impact, one omitted column at a time."""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.storage.indicator_matrix import transposed_times


def imbalances(short: Factorization, treatment: int, long: Fit) -> Array:
    """The treatment's coefficient when each column of the long model is fitted by the short one.

    Theorem 1: with a the short model's row weights, short = long + sum over u of (a'u) impact_u.
    """
    weights = short.row_weights(np.array([treatment]))[0]
    # Weights that sum to zero allow the columns to be centred, so that offsets cost no digits.
    sum_to_zero = short.free.has_constant and treatment != short.free.constant
    controls = long.design.controls
    penalized = controls.rdot(weights, sum_to_zero) / controls.scale
    unpenalized = transposed_times(long.T, short.free.weigh(weights), sum_to_zero)
    return np.concatenate([unpenalized, penalized])


def single_imbalances(fit: Fit, treatment: int) -> Array:
    """The same for each penalized column, with the short model lacking that column alone.

    For a column u and the treatment's weights a in the fit, this is a'u / (1 - u'Pu).
    """
    design = fit.design
    position = np.array([treatment])
    weights = design.row_weights(position)[0]
    scale = design.controls.scale
    bias = design.coefficient_errors(position, weights[:, None])[:, 0]
    products = bias.copy()
    if treatment >= design.m:  # then its own unit vector was subtracted
        products[treatment - design.m] += scale[treatment - design.m]
    leverages = design.column_leverages()
    near_one = 1.0 - leverages < NEARLY_NULL
    ratios = np.divide(products, 1.0 - leverages, out=np.zeros(design.q), where=~near_one)

    columns = np.flatnonzero(near_one)
    for some in block_slices(max(design.n, design.q), len(columns)):
        ratios[columns[some]] = _near_unit_leverage(design, weights, bias, columns[some])
    return ratios / scale


def _near_unit_leverage(
    design: Factorization, weights: Array, bias: Array, columns: Array
) -> Array:
    """The same ratio where 1 - u'Pu has lost its digits, from sums in which nothing cancels.

    A coefficient with the row weights c has the bias (W'c - e)'beta, for its unit vector e. The
    ratio is minus the regression of the treatment's error on the column's own, if beta is white.
    """
    own_weights = design.row_weights(columns + design.m).T / design.controls.scale[columns]
    covariances = mul(own_weights.T, weights)
    variances = column_squares(own_weights)
    ratios = -covariances / variances  # all there is for an estimable column, which has no bias
    biased = np.flatnonzero(~design.estimable[columns])
    if len(biased):
        scale = design.controls.scale[columns[biased]]
        positions = columns[biased] + design.m
        own_bias = design.coefficient_errors(positions, own_weights[:, biased] * scale) / scale
        own_entries = (columns[biased], np.arange(len(biased)))
        own_bias[own_entries] = 0.0
        # With x = 1 - u'Pu, the own entry is -x, and the error's mean square is x = rest + x^2.
        rest = column_squares(own_bias) + design.ridge * variances[biased]
        mean_squares = 2 * rest / (1 + np.sqrt(1 - 4 * rest))
        own_bias[own_entries] = -mean_squares
        products = mul(own_bias.T, bias) + design.ridge * covariances[biased]
        ratios[biased] = -products / mean_squares
    return ratios
