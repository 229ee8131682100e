"""A sample in time order, and the windows from which its periods are forecast."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hdreg.covariance.timeline import Timeline
from hdreg.design.sample import Sample
from hdreg.design.subsets import formed_columns
from hdreg.linalg.factorization import Factorization
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.rank import constant_column
from hdreg.storage.raw_controls import RawControls


class Window(NamedTuple):
    """The rows from `first` to before `stop` forecast the `targets`, which are one period's."""

    first: int
    stop: int
    targets: slice

    @property
    def size(self) -> int:
        return self.stop - self.first


@dataclass(frozen=True)
class History:
    """All but `sample` and `W` are in time order. Row i here is row order[i] of those."""

    sample: Sample
    standardize: bool
    order: Array
    timeline: Timeline
    y: Array
    T: Array
    factors: list[Array]  # the codes of absorbed effects, and of large factors in T
    root: Array  # the square roots of the weights
    W: Any  # an array of any real type, or a sparse matrix by rows

    @classmethod
    def of(cls, sample: Sample, design: Factorization, timeline: Timeline) -> History:
        order = np.argsort(timeline.periods, kind="stable")
        free = design.free
        return cls(
            sample,
            design.controls.standardize,
            order,
            timeline.only(order),
            sample.y[order],
            formed_columns(sample.T, free)[0][order],
            [codes[order] for codes in free.effects.factors] if free.effects else [],
            free.root[order],
            _by_rows(sample.W),
        )

    @property
    def q(self) -> int:
        return int(self.W.shape[1])

    @property
    def width(self) -> int:
        """The columns of T and W together."""
        return int(self.T.shape[1]) + self.q

    @cached_property
    def constant(self) -> int | None:
        """The intercept's position in T. Beside one, shifting a column changes no forecast."""
        found = constant_column(self.T)
        return int(found[0]) if len(found) else None

    def without_controls(self) -> History:
        return replace(self, W=np.zeros((len(self.y), 0)))

    def controls(self, rows: slice | Array, columns: slice = slice(None)) -> Array:
        """A float64 copy."""
        block = self.W[self.order[rows], columns]
        return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)

    def windows(self, start: int, length: int | None) -> list[Window]:
        """For each period from `start` on: the last `length` periods that are known, or all."""
        periods, distinct = self.timeline.periods, self.timeline.distinct
        targets = distinct[distinct >= start]
        last_known = targets - self.timeline.horizon

        def rows_up_to(last: Array) -> list[int]:
            return np.searchsorted(periods, last, side="right").tolist()

        firsts = [0] * len(targets) if length is None else rows_up_to(last_known - length)
        own = map(slice, rows_up_to(targets - 1), rows_up_to(targets))
        return list(map(Window, firsts, rows_up_to(last_known), own))

    def in_sample_order(self, values: Array) -> Array:
        return values[np.argsort(self.order)]


def _by_rows(W: RawControls) -> Any:
    if W.lazy:
        what = f"A backtest reads W by rows, and holding its {W.n:,} x {W.q:,} values"
        require_memory(8.0 * W.n * W.q, what, "Use fewer columns, or a sparse matrix.")
        return W.dense()
    matrix = W.matrix()
    return matrix.tocsr() if sp.issparse(matrix) else matrix
