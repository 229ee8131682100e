"""A few controls in far larger units, as a low-rank update of the kernel's forecasts.

In the Gram matrix they would drown the others, as in `linalg/large_columns.py`. So the others alone
forecast the outcome, and each large column as if it were one. Their innovations then give the large
columns' coefficients, by a ridge regression with a penalty of 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from hdreg.forecasting.history import History, Window
from hdreg.linalg.large_columns import few_large
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blocks import block_slices
from hdreg.storage.interface import SPREAD, SQUARES, block_moments


def large_positions(history: History, windows: Sequence[Window]) -> Positions:
    """The ascending positions in W of the few columns that would spoil the windows' Gram matrices.

    They are judged in the first window, so that no later row decides an earlier forecast.
    """
    first = windows[0]
    if history.standardize or history.q < 2:
        return np.zeros(0, dtype=np.intp)
    moment = SQUARES if history.constant is None else SPREAD
    rows = slice(first.first, first.stop)
    blocks = (history.controls(rows, columns) for columns in block_slices(first.size, history.q))
    sizes = np.concatenate([block_moments(block)[:, moment] for block in blocks])
    return few_large(sizes, first.size, most=history.q - 1)


def coefficients_by_target(of_outcome: Floats, of_large: Floats, known: Integers) -> Floats:
    """The large columns' coefficients b (targets, l), each from its target's `known` first rows.

    With u (r,) the outcome's innovations and U (r, l) those of the large columns, b minimizes
    |u - U b|^2 + |b|^2 on those rows. `known` ascends, so one triangle of [U, u] takes in the rows.
    """
    count = of_large.shape[1]
    rows = np.column_stack([of_large, of_outcome])
    triangle = np.eye(count, count + 1)  # the penalty's rows
    stops, place = np.unique(known, return_inverse=True)
    coefficients = np.empty((len(stops), count))
    for k, (start, stop) in enumerate(zip([0, *stops[:-1]], stops, strict=True)):
        triangle = np.triu(lapack.dgeqrf(np.vstack([triangle, rows[start:stop]]))[0][:count])
        coefficients[k] = lapack.dtrtrs(triangle[:, :count], triangle[:, count])[0]
    return coefficients[place]
