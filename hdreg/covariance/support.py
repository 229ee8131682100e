"""How many rows or clusters some estimates rest on: their count and their effective number.

For k estimates, C_g (k, k) is the covariance of group g's scores, whitened so that the C_g sum to
I. For one estimate, it is the group's share of the variance.
See docs/methods.md, "The check on errors".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.blas import column_squares, eigen, mul, row_squares, scale_rows
from hdreg.numerics.groups import groups_by_size, sum_by
from hdreg.numerics.rounding import SOLVED, is_rounding


@dataclass(frozen=True)
class Support:
    """The number of groups that some estimates rest on, counted in three ways."""

    count: int  # the groups in which the row weights are not all zero
    effective: float  # as for a Wishart matrix: k (k + 1) / the sum of tr C_g^2 + (tr C_g)^2
    weakest: float  # the effective number for their most concentrated combination, taken alone

    @classmethod
    def of(cls, shocks: Floats, codes: Integers | None) -> Support:
        """The support of k estimates, from the effect on them of each independent unit shock.

        `shocks` has a row for each shock and k orthonormal columns, and `codes` gives each shock's
        group, or is None if each is its own. So C_g is the cross product of the rows in group g.
        The most concentrated combination is the top eigenvector of the sum of the C_g^2.
        """
        rank = shocks.shape[1]
        traces = sum_by(codes, row_squares(shocks))
        count = int(np.sum(~is_rounding(traces, beside=1.0, rule=SOLVED**2)))
        squared_traces = float(column_squares(traces))
        if rank == 1:
            return cls(count, 1 / squared_traces, 1 / squared_traces)
        squares = _summed_squares(shocks, codes)
        effective = rank * (rank + 1) / (float(np.trace(squares)) + squared_traces)
        most_concentrated = eigen(squares)[1][:, -1:]
        return cls(count, effective, cls.of(mul(shocks, most_concentrated), codes).effective)


def _summed_squares(shocks: Floats, codes: Integers | None) -> Floats:
    """The sum (k, k) of C_g^2 over the groups, for C_g = X_g'X_g and their rows X_g of `shocks`.

    It is found as X_g'(X_g X_g'X_g), so that the C_g are never all held at once.
    """
    if codes is None:
        return mul(shocks.T, scale_rows(row_squares(shocks), shocks))
    cubed = np.empty(shocks.shape)
    for rows in groups_by_size(codes, lambda size: shocks.shape[1]):
        cubed[rows] = _cubed(shocks[rows])
    return mul(shocks.T, cubed)


def _cubed(blocks: Floats) -> Floats:
    """The product X X'X for each X in a stack (G, s, k), through the smaller of X X' and X'X."""
    transposed = blocks.swapaxes(1, 2)
    if blocks.shape[1] > blocks.shape[2]:
        return blocks @ (transposed @ blocks)
    return (blocks @ transposed) @ blocks
