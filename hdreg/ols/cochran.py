"""Cochran's formula: short = long + imbalance x impact, summed over the omitted columns.

An omitted column's impact is its coefficient in the long model. Its imbalance is the treatment's
coefficient when the short model is fitted to that column in place of y.
See docs/methods.md, "Omitted-variable bias".
"""

from __future__ import annotations

import numpy as np

from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import NEARLY_NULL
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_squares, mul
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit
from hdreg.storage.indicator_matrix import transposed_times


def imbalances(short: Factorization, treatment: int, long: Fit) -> Floats:
    """The imbalance a'u (m + q,) of each column u of the long model, T's columns first.

    Here a holds the row weights of the short model's coefficient at the position `treatment`, so
    a'u is that coefficient when u is the response. Theorem 1: short = long + the sum of (a'u)
    impact_u over the omitted u. The columns are in the user's units, and both models must have the
    same rows and weights. See docs/methods.md, "Omitted-variable bias".
    """
    row_weights = short.row_weights(np.array([treatment]))[0]
    # Row weights that sum to zero allow the columns to be centred, so that offsets cost no digits.
    sum_to_zero = short.free.has_constant and treatment != short.free.constant
    controls = long.design.controls
    penalized = controls.rdot(row_weights, sum_to_zero) / controls.scale
    unpenalized = transposed_times(long.T, short.free.weigh(row_weights), sum_to_zero)
    return np.concatenate([unpenalized, penalized])


def single_imbalances(fit: Fit, treatment: int) -> Floats:
    """The imbalance (q,) of each penalized column, in the short model that lacks it alone.

    Let a be the fit's row weights for the coefficient at the position `treatment`. Dropping a
    column u is a rank-one update of P, which makes its imbalance a'u / (1 - u'Pu) without a refit.
    Times u's coefficient, that is how far the treatment's moves if u is omitted. The result is per
    unit of the user's column. If the treatment is itself penalized, its own entry means nothing.
    See docs/methods.md, "Omitted-variable bias".
    """
    design = fit.design
    position = np.array([treatment])
    row_weights = design.row_weights(position)[0]
    scale = design.controls.scale
    bias = design.coefficient_errors(position, row_weights[:, None])[:, 0]
    products = bias.copy()
    if treatment >= design.m:  # then its own unit vector was subtracted
        products[treatment - design.m] += scale[treatment - design.m]
    leverages = design.column_leverages()
    near_one = 1.0 - leverages < NEARLY_NULL
    ratios = np.divide(products, 1.0 - leverages, out=np.zeros(design.q), where=~near_one)

    columns = np.flatnonzero(near_one)
    for batch in block_slices(max(design.n, design.q), len(columns)):
        ratios[columns[batch]] = _near_unit_leverage(design, row_weights, bias, columns[batch])
    return ratios / scale


def _near_unit_leverage(
    design: Factorization, row_weights: Floats, bias: Floats, columns: Positions
) -> Floats:
    """The ratio a'u / (1 - u'Pu) for the `columns` u of W whose leverage u'Pu is nearly 1.

    u is on the scale that the penalty applies to. As 1 - u'Pu has lost its digits, the ratio is
    found from sums in which nothing cancels. A coefficient with the row weights c and the unit
    vector e has the bias b'beta, for b = W'c - e. Let a = `row_weights` (n,) and b_a = `bias` (q,)
    be the treatment's, and c and b the column's. Then

        ratio = -(b'b_a + ridge c'a) / (b'b + ridge c'c).

    That is minus the regression of the treatment's error on that of the column's coefficient, if
    beta is white. An estimable column has b = 0 and no ridge, and the limit is -c'a / c'c.
    """
    of_columns = design.row_weights(columns + design.m).T / design.controls.scale[columns]
    covariances = mul(of_columns.T, row_weights)
    variances = column_squares(of_columns)
    ratios = -covariances / variances  # all there is for an estimable column, which has no bias
    biased = np.flatnonzero(~design.estimable[columns])
    if len(biased):
        scale = design.controls.scale[columns[biased]]
        positions = columns[biased] + design.m
        column_bias = design.coefficient_errors(positions, of_columns[:, biased] * scale) / scale
        own_entries = (columns[biased], np.arange(len(biased)))
        column_bias[own_entries] = 0.0
        # With x = 1 - u'Pu, a column's entry in its own bias is -x, and its error's mean square is
        # x too. So x = other_squares + x^2, of which x is the smaller root.
        other_squares = column_squares(column_bias) + design.ridge * variances[biased]
        mean_squares = 2 * other_squares / (1 + np.sqrt(1 - 4 * other_squares))
        column_bias[own_entries] = -mean_squares
        products = mul(column_bias.T, bias) + design.ridge * covariances[biased]
        ratios[biased] = -products / mean_squares
    return ratios
