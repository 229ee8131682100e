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
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.rank import constant_column
from hdreg.storage.raw_controls import RawControls


class Window(NamedTuple):
    """The rows that one fit may use, and the rows of the one period that it forecasts.

    All are positions in a History. The fit uses the rows from `first` to before `stop`. At a
    horizon above 1, rows whose outcomes are not yet known lie between `stop` and the `targets`.
    """

    first: int
    stop: int
    targets: slice

    @property
    def size(self) -> int:
        """The number of rows that the fit uses."""
        return self.stop - self.first


@dataclass(frozen=True)
class History:
    """A sample with its n rows in time order, so that each window is a run of rows.

    `sample` and `W` keep the sample's order, as W may be too large to copy. Row i of the other
    fields is row order[i] of those two.
    """

    sample: Sample
    standardize: bool  # whether each window scales the controls by its own standard deviations
    order: Positions  # (n,): the sample's rows, sorted by period
    timeline: Timeline
    y: Floats  # (n,), not weighted
    T: Floats  # (n, m), not weighted, and without the columns that `factors` stand for
    factors: list[Integers]  # the codes of absorbed effects, and of large factors in T
    root: Floats  # (n,): the square roots of the weights
    W: Any  # (n, q): an array of any real type, or a sparse matrix with compressed rows

    @classmethod
    def of(cls, sample: Sample, design: Factorization, timeline: Timeline) -> History:
        """The history of a fitted sample. Rows of the same period keep their order."""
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
        """The number of penalized columns."""
        return int(self.W.shape[1])

    @property
    def width(self) -> int:
        """The number of columns of T and W together."""
        return int(self.T.shape[1]) + self.q

    @property
    def has_blocks(self) -> bool:
        """Whether its controls are in blocks, whose penalties only a refit honours."""
        return bool(self.q and self.sample.W.blocks)

    @cached_property
    def constant(self) -> int | None:
        """The position of the intercept in T, or None if T has no constant column.

        Beside an intercept, shifting another column changes no forecast. The routes use that to
        remove large means, which would cancel digits.
        """
        positions = constant_column(self.T)
        return int(positions[0]) if len(positions) else None

    def without_controls(self) -> History:
        """The history with just its free terms, whose forecasts are the benchmark."""
        return replace(self, W=np.zeros((len(self.y), 0)))

    def controls(self, rows: slice | Positions, columns: slice = slice(None)) -> Floats:
        """A dense float64 copy of these rows and columns of W. The rows count in time order."""
        block = self.W[self.order[rows], columns]
        return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)

    def selected_controls(self, rows: slice, columns: Positions) -> Floats:
        """A dense float64 copy of a few columns of W, on these rows in time order."""
        block = self.W[np.ix_(self.order[rows], columns)]
        return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)

    def windows(self, start: int, length: int | None) -> list[Window]:
        """A window for each period t from `start` on that has rows.

        At the horizon h, the outcomes up to the period t - h are known. The window holds the last
        `length` of those periods, gaps included, or all of them if `length` is None.
        """
        periods, distinct = self.timeline.periods, self.timeline.distinct
        targets = distinct[distinct >= start]
        last_known = targets - self.timeline.horizon

        def rows_up_to(last: Integers) -> list[int]:
            """The number of rows in or before each of the periods in `last`."""
            return np.searchsorted(periods, last, side="right").tolist()

        firsts = [0] * len(targets) if length is None else rows_up_to(last_known - length)
        stops = rows_up_to(last_known)
        target_rows = map(slice, rows_up_to(targets - 1), rows_up_to(targets))
        return list(map(Window, firsts, stops, target_rows))


def _by_rows(W: RawControls) -> Any:
    """W as one matrix whose rows are cheap to read. A Dask array is loaded, if it fits."""
    if W.lazy:
        what = f"A backtest reads W by rows, and holding its {W.n:,} x {W.q:,} values"
        require_memory(8.0 * W.n * W.q, what, "Use fewer columns, or a sparse matrix.")
        return W.dense()
    matrix = W.matrix()
    return matrix.tocsr() if sp.issparse(matrix) else matrix
