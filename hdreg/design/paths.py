"""A treatment's path over time in each cluster of a panel.

Where a policy starts at some date in some units, what was assigned is a unit's whole path. A *cell*
is a cluster in a period. See docs/methods.md, "Re-drawing paths".
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hdreg.covariance.timeline import Timeline
from hdreg.design.factors import absorbed_factors, formula_factors, index_factors
from hdreg.design.sample import Sample
from hdreg.errors import DataError, listing
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array, Floats, Integers, Mask
from hdreg.numerics.groups import Groups, is_constant_within, nested_levels, renumbered
from hdreg.tables.labels import number_together

NEVER = 2**62  # the adoption of a unit that is never treated: later than any period

_LEAST_FILLED = 0.5  # of the cells, for a factor to be taken for the time without being named
_MOST_DUMMIES = 20  # columns that are tried as "before and after"


def adoptions(treated: Mask, units: Integers, periods: Integers) -> Integers:
    """Each unit's first treated period (units,), or NEVER for a unit that is never treated.

    The arguments have an entry for each row, and `units` numbers the units from 0.
    """
    first = np.full(units.max() + 1, NEVER)
    rows = np.flatnonzero(treated)
    np.minimum.at(first, units[rows], periods[rows])
    return first


def last_untreated(treated: Mask, units: Integers, periods: Integers) -> Integers:
    """Each unit's last untreated period (units,), or -1 for a unit that is always treated."""
    last = np.full(units.max() + 1, -1)
    np.maximum.at(last, units, np.where(treated, -1, periods))
    return last


def adopted_rows(values: Array, units: Integers, periods: Integers) -> Mask | None:
    """The rows (n,) after adoption, or None unless the `values` (n,) are those of an adoption.

    They are if they have two levels, some unit changes from one to the other, and none changes
    back. Either level may be the later one.
    """
    is_high = values == values.max()
    if (values[~is_high] != values.min()).any():
        return None
    for after in (is_high, ~is_high):
        first = adoptions(after, units, periods)
        last = last_untreated(after, units, periods)
        if (last < first).all() and ((first < NEVER) & (last >= 0)).any():
            return after
    return None


@dataclass(frozen=True)
class Paths:
    """The distinct paths of a variable over the periods, and the one that each cluster has."""

    clusters: Groups
    periods: Groups  # numbered in time order
    table: Array  # (paths, periods), in ascending order of the paths' values
    of_cluster: Integers  # (clusters,): each one's row in the table
    is_adoption: bool
    is_balanced: bool  # whether every cell has a row

    @classmethod
    def of(cls, values: Array, clusters: Groups, periods: Groups, alone: Mask) -> Paths:
        """The paths of `values` (n,); a DataError if they vary within a cell.

        A cell without rows needs a value too, as another cluster may draw its path. An adoption is
        completed from its date, and any other path by its last known value. The rows (n,) that are
        `alone` in an absorbed effect count as missing.
        """
        if not _is_constant_in_cells(values, clusters, periods):
            raise DataError(
                f"The treatment varies within a cluster of {clusters.name!r} in one period of "
                f"{periods.name!r}, so it has no path there. Name the units that were assigned "
                "with cluster=, or finer periods with time=."
            )
        seen = _by_cell(np.where(alone, np.nan, values), clusters.codes, periods)
        units, times = np.nonzero(~np.isnan(seen))
        known = seen[units, times]
        after = adopted_rows(known, units, times)
        if after is None:
            whole = np.nan_to_num(_carried(seen), nan=known.min())
        else:
            dates = np.full(clusters.count, NEVER)
            dates[: units.max() + 1] = _common_dates(after, units, times)
            has_adopted = np.arange(periods.count) >= dates[:, None]
            whole = np.where(has_adopted, known[after][0], known[~after][0])
        table, of_cluster = np.unique(whole.astype(values.dtype), axis=0, return_inverse=True)
        is_balanced = len(known) == len(np.unique(units)) * len(np.unique(times))
        return cls(clusters, periods, table, of_cluster.ravel(), after is not None, is_balanced)

    @cached_property
    def of_row(self) -> Integers:
        """The path (n,) of each row's cluster."""
        return self.of_cluster[self.clusters.codes]

    def table_of(self, column: Floats) -> Floats:
        """The table (paths, periods) of a `column` (n,) that depends on path and period alone."""
        return _carried(_by_cell(column, self.of_row, self.periods))

    def moved(self, sources: Integers, table: Array | None = None) -> Array:
        """The values (n, draws) if each cluster takes the path of its source (draws, clusters).

        They are read from this variable's table, or from another `table` (paths, periods).
        """
        table = self.table if table is None else table
        paths = self.of_cluster[sources]
        return table[paths[:, self.clusters.codes], self.periods.codes].T


def _is_constant_in_cells(values: Array, clusters: Groups, periods: Groups) -> bool:
    """Whether the `values` (n,) are constant within each cluster in each period."""
    return is_constant_within(1.0 * values, number_together([clusters.codes, periods.codes]))


def _by_cell(values: Array, groups: Integers, periods: Groups) -> Floats:
    """The table (groups, periods) of the `values` (n,), with NaN in a cell that has no row."""
    shape = int(groups.max()) + 1, periods.count
    what = f"The paths of {shape[0]:,} clusters over {shape[1]:,} periods"
    require_memory(40.0 * shape[0] * shape[1], what, "Use coarser periods.")
    table = np.full(shape, np.nan)
    known = ~np.isnan(values)
    table[groups[known], periods.codes[known]] = values[known]
    return table


def _carried(table: Floats) -> Floats:
    """The table with each NaN replaced by the last value before it in its row, or by the first."""
    return np.asarray(pd.DataFrame(table.T).ffill().bfill()).T


def _common_dates(after: Mask, clusters: Integers, periods: Integers) -> Integers:
    """Each cluster's date of adoption (clusters,), or NEVER, from the rows (n,) `after` adoption.

    Missing rows leave a date open. It is then the earliest at which any cluster is first seen
    treated, among those that its own rows allow. So gaps do not split one date into several.
    """
    first = adoptions(after, clusters, periods)
    known = np.unique(first)
    adopts = first < NEVER
    earliest_allowed = last_untreated(after, clusters, periods)[adopts] + 1
    first[adopts] = known[np.searchsorted(known, earliest_allowed)]
    return first


def periods_of_panel(
    sample: Sample, timeline: Timeline | None, treatment: Floats, clusters: Groups
) -> Groups:
    """The periods over which the `treatment` (n,) has a path in each cluster; or a DataError.

    They are those of the fit's time. Without one they are sought among the absorbed factors, the
    other factors, the index's named levels, and last the dummies, such as "after". Of nested
    factors the coarsest serves, and two that cross are refused.
    """
    if timeline:
        return Groups(timeline.name, timeline.codes)
    for source in (absorbed_factors, formula_factors, index_factors, _dummies):
        found = _coarsest(one for one in source(sample) if _is_time(one, treatment, clusters))
        if len(found) > 1:
            raise DataError(
                f"The treatment varies within the clusters of {clusters.name!r}, and its time may "
                f"be {listing(factor.name for factor in found)}. Name it, as in "
                f"time={found[0].name!r}."
            )
        if found:
            return Groups(found[0].name, renumbered(found[0].codes))
    raise DataError(
        "The treatment varies within a cluster, and the model shows no time that it follows. In a "
        "panel, name the periods with time=. If it was assigned row by row, pass cluster=False, "
        "and any groups that it was assigned within as strata=."
    )


def _dummies(sample: Sample) -> Iterator[Groups]:
    """The two groups of each two-valued column among the model's first 20."""
    for position in range(min(len(sample.labels), _MOST_DUMMIES)):
        column = sample.columns(np.array([position]))[:, 0]
        levels, codes = np.unique(column, return_inverse=True)
        if len(levels) == 2:
            yield Groups(sample.labels[position], codes)


def _is_time(factor: Groups, treatment: Floats, clusters: Groups) -> bool:
    """Whether the `treatment` (n,) follows this factor within the clusters, as it would a time.

    It must be constant in each cell, and yet differ between the clusters in some period. Half of
    the cells must have rows, unless the treatment is an adoption.
    """
    if not _is_constant_in_cells(treatment, clusters, factor):
        return False
    is_nested = nested_levels(factor.codes, clusters.codes).all()
    if is_nested or is_constant_within(treatment, factor.codes):
        return False
    filled = number_together([clusters.codes, factor.codes]).max() + 1
    if filled >= _LEAST_FILLED * clusters.count * len(np.unique(factor.codes)):
        return True
    return adopted_rows(treatment, clusters.codes, factor.codes) is not None


def _coarsest(factors: Iterable[Groups]) -> list[Groups]:
    """The factors that lie within no other. Of two that group the rows alike, the first stays."""
    kept: list[Groups] = []
    for factor in factors:
        if not any(nested_levels(factor.codes, other.codes).all() for other in kept):
            kept = [other for other in kept if not nested_levels(other.codes, factor.codes).all()]
            kept.append(factor)
    return kept
