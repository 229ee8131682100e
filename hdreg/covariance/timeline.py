"""Rows in time order, and the blocks of periods that stand in for clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.errors import IdentificationError, counted
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import Groups

FEWEST_BLOCKS = 4
_BLOCKS = 10  # with more, each is too short for a persistent series; with fewer, t is too wide
_BLOCKS_BEFORE_SHORTENING = 5


class Blocks(Groups):
    """Runs of consecutive periods, as a way of clustering."""


@dataclass(frozen=True)
class Timeline:
    """A row's outcome is known `horizon` periods after its own."""

    name: str
    periods: Array  # a whole number for each row; a period that no row has is a gap
    horizon: int = 1

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.periods)

    @cached_property
    def codes(self) -> Array:
        """Each row's position in `distinct`."""
        return np.searchsorted(self.distinct, self.periods)

    @property
    def shares_periods(self) -> bool:
        return len(self.distinct) < len(self.periods)

    def only(self, rows: Array) -> Timeline:
        return replace(self, periods=self.periods[rows])

    @property
    def block_count(self) -> int:
        """Outcomes overlap across the ends of a block, so it is a horizon and a half or more.

        A short series makes do with one horizon.
        """
        periods = len(self.distinct)
        long_ones = periods // (self.horizon + self.horizon // 2)
        short_ones = min(periods // self.horizon, _BLOCKS_BEFORE_SHORTENING)
        return min(max(long_ones, short_ones), _BLOCKS)

    def blocks(self) -> Blocks:
        if self.block_count < FEWEST_BLOCKS:
            raise IdentificationError(
                f"There are too few periods: {self.name!r} has {len(self.distinct):,} in the "
                f"fitted rows, and the errors need {FEWEST_BLOCKS} blocks of at least "
                f"{counted(self.horizon, 'period')}, the horizon. Use more periods; or for a short "
                "panel, cluster= in place of time=."
            )
        return self.cut_into(self.block_count)

    def cut_into(self, count: int) -> Blocks:
        """With as equal numbers of periods as can be."""
        return Blocks(f"{self.name} blocks", self.codes * count // len(self.distinct))
