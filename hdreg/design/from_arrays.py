"""Samples from arrays: NumPy, memory-mapped, SciPy sparse, Dask, or frames used as arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design import arguments
from hdreg.design.dropped import cluster_factors, fitted_rows
from hdreg.design.filling import with_gaps_filled
from hdreg.design.gap_search import add_gaps_of
from hdreg.design.matrices import Matrix, read_matrix
from hdreg.design.row_options import RowValues
from hdreg.design.sample import NumberedLabels, Sample
from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Floats
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import shared_index


class Arrays:
    """The user's y (n,), W (n, q) and T (n, m) on every original row, with their names.

    They are checked for shape and for matching rows. W or T may be None, for no columns.
    """

    def __init__(self, y: Any, W: Any, T: Any) -> None:
        response = read_matrix("y", y)
        n, width = response.values.shape
        if width != 1:
            raise DataError(f"y must be one column; it has the shape {response.values.shape}.")
        empty = Matrix(np.zeros((n, 0)))
        controls = empty if W is None else read_matrix("W", W)
        free = empty if T is None else read_matrix("T", T)
        self.index = shared_index({"y": response.rows, "W": controls.rows, "T": free.rows})
        self.y = response.dense()[:, 0]
        self.T = free.dense()
        self.W = controls.columns()
        self.response = response.names[0] if response.names else "y"
        self.labels = _labels(self.T, free.names, self.W.q, controls.names)

    def sample(
        self, missing: str, given: RowValues, search_W: bool
    ) -> tuple[Sample, Dependence, Gaps]:
        """The sample of the rows to fit, their dependence, and the record of missing values.

        `missing` is the policy, as in `hdols`. Searching W for missing values costs a pass, so
        a fit first tries without `search_W`, and W may then still hold NaN. Warning of the dropped
        rows is left to the caller.
        """
        gaps = Gaps(len(self.y))
        weights = arguments.screen(given.weights, given.ways, gaps)
        gaps.add(self.response, self.y)
        gaps.add_block(self.T, lambda column: self.labels[column])
        m, fills = self.T.shape[1], missing == "fill"
        if search_W:
            for part, span in self.W:
                names = self.labels[m + span.start : m + span.stop]
                add_gaps_of(part, gaps.apart() if fills else gaps, names.__getitem__)
            gaps.may_be_filled = not fills and not set(gaps.counts).isdisjoint(self.labels[m:])
        rows = fitted_rows(self.index, gaps, missing, cluster_factors(given.ways))
        kept = rows.kept
        W = self.W
        if len(kept) < len(self.y):
            W = W.select_rows(kept)
        if weights is not None:
            weights = weights[kept]
        sample = Sample(self.y[kept], self.T[kept], W, self.response, self.labels, rows, weights)
        if search_W and fills:
            sample = sample.filled(with_gaps_filled(W, self.labels[m:]))
        return replace(sample, calendar=given.calendar), given.dependence(rows), gaps


def _is_made_up(name: str, q: int) -> bool:
    """Whether the name is one of x1, ..., xq, which unnamed columns of W get."""
    number = name[1:]
    return name[:1] == "x" and number.isdecimal() and 0 < int(number) <= q and number[0] != "0"


def _labels(
    T: Floats, free: list[str] | None, q: int, penalized: list[str] | None
) -> Sequence[str]:
    """The names of T's columns and then of W's q columns, which must all differ.

    `free` and `penalized` are the names that they came with, or None. Then T's are t1, t2, ...,
    with "Intercept" for its first column of ones, and W's are x1, x2, ....
    """
    if T.shape[1] + q == 0:
        raise DataError("W and T have no columns, so there is nothing to fit.")
    if free is None:
        intercept = np.flatnonzero((T == 1).all(axis=0))[:1].tolist()
        free = [
            "Intercept" if column in intercept else f"t{column + 1}" for column in range(T.shape[1])
        ]
    if penalized is None:
        labels: Sequence[str] = NumberedLabels(free, q)
        # Of the q made-up names, only those that T has too are needed to find a clash.
        names = free + [name for name in free if _is_made_up(name, q)]
    else:
        labels = names = free + penalized
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"More than one column of W and T is named {listing(twice)}. Rename them.")
    return labels
