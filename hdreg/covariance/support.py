"""How many rows or clusters some estimates rest on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, eigen, mul, row_squares, scale_rows
from hdreg.numerics.groups import groups_by_size, sum_by
from hdreg.numerics.rounding import SOLVED, is_rounding


@dataclass(frozen=True)
class Support:
    """For k estimates, let C_g be the covariance of group g's scores, whitened to sum to I."""

    count: int  # the groups that have any weight
    effective: float  # as for a Wishart matrix: k (k + 1) / the sum of tr C_g^2 + (tr C_g)^2
    weakest: float  # that of their most concentrated combination, taken alone

    @classmethod
    def of(cls, shocks: Array, codes: Array | None) -> Support:
        """`shocks` is orthonormal, and C_g is the cross product of its rows in group g."""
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


def _summed_squares(shocks: Array, codes: Array | None) -> Array:
    """The sum over groups of C_g^2, which is X_g'(X_g X_g'X_g) for the group's rows X_g."""
    if codes is None:
        return mul(shocks.T, scale_rows(row_squares(shocks), shocks))
    cubed = np.empty(shocks.shape)
    for rows in groups_by_size(codes, lambda size: shocks.shape[1]):
        cubed[rows] = _cubed(shocks[rows])
    return mul(shocks.T, cubed)


def _cubed(blocks: Array) -> Array:
    """X X'X for each block, through the smaller of X X' and X'X."""
    transposed = blocks.swapaxes(1, 2)
    if blocks.shape[1] > blocks.shape[2]:
        return blocks @ (transposed @ blocks)
    return (blocks @ transposed) @ blocks
