"""The one rule for a panel's unit, which lags, effects and checks all follow.

The unit is a grouping that the user named, and that has at most one row in each period. Nothing is
taken for one because of how the rows are numbered or sorted. See docs/time.md, "Panels".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hdreg.errors import DataError, listing
from hdreg.numerics.arrays import Array, Integers, Mask, Positions
from hdreg.numerics.groups import nested_levels

# Where a grouping was named: in a lag's by=, in cluster=, as a fixed effect, or in the index.
Role = Literal["by", "cluster", "effect", "index"]

_PRECEDENCE: tuple[tuple[Role, ...], ...] = (("by",), ("cluster", "effect"), ("index",))


@dataclass(frozen=True)
class Grouping:
    """A grouping of the rows that may be a panel's units."""

    name: str
    role: Role
    codes: Integers  # (n,): each row's group, or -1 if it has none

    def only(self, rows: Positions | Mask) -> Grouping:
        """The grouping of just these rows."""
        return replace(self, codes=self.codes[rows])

    def earlier_rows(self, periods: Array) -> Positions | None:
        """The row (n,) of each row's group in the period before, or -1 where there is none.

        It is None if some group has several rows in a period.
        """
        known = np.flatnonzero(self.codes >= 0)
        in_order = known[np.lexsort((periods[known], self.codes[known]))]
        in_one_group = np.diff(self.codes[in_order]) == 0
        steps = np.diff(periods[in_order])
        if (in_one_group & (steps == 0)).any():
            return None
        follows = in_one_group & (steps == 1)
        earlier = np.full(len(periods), -1)
        earlier[in_order[1:][follows]] = in_order[:-1][follows]
        return earlier

    def lies_within(self, other: Grouping) -> bool:
        """Whether each of its groups lies in one group of the other, on the rows that have both."""
        known = (self.codes >= 0) & (other.codes >= 0)
        return bool(known.any() and nested_levels(self.codes[known], other.codes[known]).all())


def possible_units(groupings: Sequence[Grouping], periods: Array) -> list[Grouping]:
    """The groupings that are the panel's unit: none, one, or several if that is left open.

    A grouping serves if it has at most one row in a period, and some group has two periods running.
    A lag's by= comes first, then clusters and fixed effects, and only then the index. Of two that
    are nested the wider serves, as a firm does beside a firm's spells. Of two that cross, a cluster
    does.
    """
    for roles in _PRECEDENCE:
        serving = [one for one in groupings if one.role in roles and _serves(one, periods)]
        widest: list[Grouping] = []
        for one in serving:
            if not any(one.lies_within(other) for other in widest):
                widest = [*(other for other in widest if not other.lies_within(one)), one]
        clusters = [one for one in serving if one.role == "cluster"]
        clustered = [one for one in widest if any(way.lies_within(one) for way in clusters)]
        if widest:
            return clustered or widest
    return []


def _serves(grouping: Grouping, periods: Array) -> bool:
    """Whether each group has at most one row in a period, and some row follows one of its group."""
    earlier = grouping.earlier_rows(periods)
    return earlier is not None and bool((earlier >= 0).any())


def the_unit(groupings: Sequence[Grouping], periods: Array) -> Grouping | None:
    """The panel's unit, or None if no grouping serves. If several do, DataError is raised."""
    units = possible_units(groupings, periods)
    if len(units) > 1:
        first, second = units[0].name, units[1].name
        raise DataError(
            f"A lag needs the panel's unit, and that may be {listing(one.name for one in units)}: "
            f"each has one row in a period. Name it, with cluster={first!r} or cluster={second!r}, "
            f"or in a term such as lag(x, by={first})."
        )
    return units[0] if units else None
