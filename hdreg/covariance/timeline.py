"""Rows in time order, and the blocks of periods that stand in for clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.covariance.units import Grouping
from hdreg.errors import IdentificationError, OptionError, counted, require_count
from hdreg.numerics.arrays import Integers, Mask, Positions
from hdreg.numerics.groups import Groups, renumbered

FEWEST_BLOCKS = 4
_BLOCKS = 10  # with more, each is too short for a persistent series; with fewer, t is too wide
_BLOCKS_BEFORE_SHORTENING = 5


class Blocks(Groups):
    """Runs of consecutive periods, as a way of clustering."""


@dataclass(frozen=True)
class Timeline:
    """The period of each row, and the horizon at which its outcome becomes known."""

    name: str  # of the time variable, for messages
    periods: Integers  # a whole number for each row; a period that no row has is a gap
    horizon: int = 1  # a row's outcome is known this many periods after its own
    groupings: tuple[Grouping, ...] = ()  # that may be a panel's units, beside any clusters
    block_length: int | None = None  # the periods in a block, if the user has set that

    @cached_property
    def distinct(self) -> Integers:
        """The periods that have rows, in ascending order."""
        return np.unique(self.periods)

    @cached_property
    def codes(self) -> Integers:
        """Each row's position in `distinct`."""
        return np.searchsorted(self.distinct, self.periods)

    @property
    def shares_periods(self) -> bool:
        """Whether some period has several rows, as in a panel."""
        return len(self.distinct) < len(self.periods)

    def with_block_length(self, length: int | None) -> Timeline:
        """The timeline with blocks of this many periods; None keeps its own.

        A length below the horizon raises an OptionError, as outcomes then overlap whole blocks.
        """
        if length is None:
            return self
        require_count("block_length", length, 1)
        if length < self.horizon:
            raise OptionError(
                f"block_length={length} is less than the horizon of {self.horizon}, over which "
                f"outcomes overlap. Use {self.horizon} or more."
            )
        return replace(self, block_length=int(length))

    def only(self, rows: Positions | Mask) -> Timeline:
        """The timeline of just these rows."""
        groupings = tuple(grouping.only(rows) for grouping in self.groupings)
        return replace(self, periods=self.periods[rows], groupings=groupings)

    @property
    def block_count(self) -> int:
        """The number of blocks of periods: by `block_length`, or else at most 10.

        Outcomes overlap across the ends of a block, so it should hold floor(1.5 horizon) periods or
        more. If that gives under 5 blocks, a short series makes do with up to 5 of at least one
        horizon. Only periods that have rows count. See docs/methods.md, "Rows in time order".
        """
        if self.block_length:
            return int(self._runs_of(self.block_length).max()) + 1
        periods = len(self.distinct)
        long_blocks = periods // (self.horizon + self.horizon // 2)
        short_blocks = min(periods // self.horizon, _BLOCKS_BEFORE_SHORTENING)
        return min(max(long_blocks, short_blocks), _BLOCKS)

    def blocks(self) -> Blocks:
        """The rows in `block_count` blocks of periods, or an IdentificationError if under 4."""
        if self.block_length:
            return self._blocks_of(self.block_length)
        if self.block_count < FEWEST_BLOCKS:
            raise IdentificationError(
                f"There are too few periods: {self.name!r} has {len(self.distinct):,} in the "
                f"fitted rows, and the errors need {FEWEST_BLOCKS} blocks of at least "
                f"{counted(self.horizon, 'period')}, the horizon. Use more periods; or for a short "
                "panel, cluster= in place of time=, and give each lag its own, as in "
                "lag(x, by=unit, time=year)."
            )
        return self.cut_into(self.block_count)

    def _runs_of(self, length: int) -> Integers:
        """The block of each of the `distinct` periods, in runs of `length` from the first one.

        Gaps count towards a run's length, and the last run may be shorter.
        """
        return renumbered((self.distinct - self.distinct[0]) // length)

    def _blocks_of(self, length: int) -> Blocks:
        """The rows in blocks of `length` periods, or an IdentificationError if under 4."""
        if self.block_count < FEWEST_BLOCKS:
            raise IdentificationError(
                f"block_length={length:,} cuts the {len(self.distinct):,} periods of {self.name!r} "
                f"into {counted(self.block_count, 'block')}, and the errors need {FEWEST_BLOCKS}. "
                "Use shorter blocks."
            )
        return Blocks(f"{self.name} blocks", self._runs_of(length)[self.codes])

    def cut_into(self, count: int) -> Blocks:
        """The rows in `count` blocks of consecutive periods, as equal in periods as can be.

        Only periods that have rows count, so a block may span a gap.
        """
        return Blocks(f"{self.name} blocks", self.codes * count // len(self.distinct))
