"""Whether a fit balances its penalized controls, and by how much it misses.

A free coefficient with the row weights a has the bias a'W beta, so it is unbiased for every beta
just if W'a = 0. See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

import numpy as np

from hdreg.estimation.estimation import Estimation
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths, column_squares
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import SPANNED, is_rounding


def biased_terms(est: Estimation) -> list[int]:
    """The positions of the displayed free coefficients, bar the intercept, that have W'a != 0.

    Those depend on the penalty, and have the bias a'W beta. Ordinary least squares has none.
    """
    design = est.design
    positions = np.array(est.display.treatments, dtype=np.intp)
    if not len(positions) or not design.q or (design.rank == design.q and not design.ridge):
        return []
    # The imbalance a'K a is usually plain to see, which saves a pass over W.
    row_weights = design.row_weights(positions).T
    largest_possible = column_squares(design.controls.units) * column_squares(row_weights)
    biased = ~is_rounding(design.kernel_form(row_weights), largest_possible, 10 * SPANNED)
    undecided = np.flatnonzero(~biased)
    for block in block_slices(design.q, len(undecided)):
        chosen = undecided[block]
        images = design.images(positions[chosen], row_weights[:, chosen])
        biased[chosen] = ~_is_balanced(design, row_weights[:, chosen], images)
    return positions[biased].tolist()


def imbalance_norms(design: Factorization, positions: Positions) -> Floats:
    """The norm ||W'a|| for each free coefficient at `positions`: its largest bias per ||beta||.

    It is exactly 0 where only rounding is left of W'a, as in ordinary least squares.
    """
    norms = np.zeros(len(positions))
    if design.rank == design.q and not design.ridge:
        return norms
    for block in block_slices(design.q, len(positions)):
        row_weights = design.row_weights(positions[block]).T
        imbalances = design.coefficient_errors(positions[block], row_weights)
        balanced = _is_balanced(design, row_weights, imbalances)
        norms[block] = np.where(balanced, 0.0, column_lengths(imbalances))
    return norms


def _is_balanced(design: Factorization, row_weights: Floats, images: Floats) -> Mask:
    """Whether W'a is only rounding, for each column a of `row_weights` (n, k).

    `images` (q, k) holds W'a. It is judged with W's columns at length one, so units do not matter.
    """
    in_unit_columns = column_lengths(images / design.controls.units[:, None])
    return is_rounding(in_unit_columns, column_lengths(row_weights), design.tolerance)
