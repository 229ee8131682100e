"""Which rows may be correlated. Every standard error in the package starts from this."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hdreg.covariance.timeline import Blocks, Timeline
from hdreg.covariance.units import Grouping
from hdreg.errors import IdentificationError, OptionError
from hdreg.numerics.arrays import Integers, Mask, Positions
from hdreg.numerics.groups import Groups, intersection, renumbered

_BARTLETT_DF = 1.5  # times the periods over maxlags + 1: the kernel's degrees of freedom


@dataclass(frozen=True)
class Dependence:
    """Which rows may be correlated: those that share a cluster in any of the `ways`.

    There are no ways, one or two. A `timeline` counts only once `in_blocks` or `within_lags` has
    made a way of it.
    """

    ways: tuple[Groups, ...] = ()
    timeline: Timeline | None = None
    maxlags: int | None = None  # if given, rows are correlated up to this many periods apart

    @property
    def clustered(self) -> bool:
        return bool(self.ways)

    @property
    def two_way(self) -> bool:
        return len(self.ways) == 2

    @property
    def clusters(self) -> tuple[Groups, ...]:
        """The ways that the user named, which leaves out the blocks of periods."""
        return tuple(way for way in self.ways if not isinstance(way, Blocks))

    @property
    def blocks(self) -> Blocks | None:
        """The way that is made of blocks of periods, or None if there is none."""
        return next((way for way in self.ways if isinstance(way, Blocks)), None)

    @property
    def groupings(self) -> list[Integers | None]:
        """Each way's codes. Independent rows are one grouping, None, with a group for each row."""
        return [way.codes for way in self.ways] or [None]

    @property
    def cells(self) -> Integers | None:
        """The codes of the cells that two ways share; None if each row is its own."""
        first, second = self.ways
        return intersection(first.codes, second.codes)

    @property
    def named_groupings(self) -> list[Grouping]:
        """The groupings that may be a panel's units: the clusters, and those of the timeline."""
        clusters = [Grouping(way.name, "cluster", way.codes) for way in self.clusters]
        return [*clusters, *(self.timeline.groupings if self.timeline else ())]

    def in_blocks(self) -> Dependence:
        """This dependence with blocks of periods as its last way; unchanged if rows have no times.

        It raises if there are already two ways of clusters, or periods for under 4 blocks.
        See docs/methods.md, "Rows in time order".
        """
        if self.timeline is None:
            return self
        if len(self.clusters) > 1:
            raise OptionError(
                "With time=, blocks of periods are the second way of clustering, so cluster takes "
                "only one. Name the unit alone."
            )
        return Dependence((*self.clusters, self.timeline.blocks()), self.timeline)

    def within_lags(self, maxlags: int | None) -> Dependence:
        """The dependence for HAC, in which rows up to `maxlags` periods apart are correlated.

        P periods have rows. The default is Newey and West's (1994) floor(4 (P / 100)^(2/9)), but at
        least horizon - 1, by which outcomes overlap. P < maxlags + 2 raises an IdentificationError.
        The result drops any clusters, and its only way serves the check on errors:
        1.5 P / (maxlags + 1) blocks, rounded and within 2 and P, which have about the kernel's
        degrees of freedom. See docs/methods.md, "Rows in time order".
        """
        timeline = self.timeline
        assert timeline is not None
        periods = len(timeline.distinct)
        if maxlags is None:
            maxlags = max(int(4 * (periods / 100) ** (2 / 9)), timeline.horizon - 1)
        if periods < maxlags + 2:
            raise IdentificationError(
                f"There are too few periods: {timeline.name!r} has {periods:,} in the fitted rows, "
                f"and HAC with maxlags={maxlags} needs {maxlags + 2:,}. Use fewer lags."
            )
        kernel_df = round(_BARTLETT_DF * periods / (maxlags + 1))
        count = min(max(kernel_df, 2), periods)
        return Dependence((timeline.cut_into(count),), timeline, maxlags)

    def only(self, rows: Positions | Mask) -> Dependence:
        """The dependence among just these rows, with the clusters numbered from 0 again.

        Blocks of periods are cut anew, so that the rows which were left out change nothing.
        """
        clusters = tuple(replace(way, codes=renumbered(way.codes[rows])) for way in self.clusters)
        fewer = Dependence(clusters, self.timeline.only(rows) if self.timeline else None)
        if self.maxlags is not None:
            return fewer.within_lags(self.maxlags)
        return fewer.in_blocks() if self.blocks else fewer

    def require_several(self) -> None:
        """Raise an IdentificationError unless every way has at least two clusters."""
        several = [way.name for way in self.clusters if way.count > 1]
        for way in self.ways:
            if way.count < 2:
                way_out = f" Cluster by {several[0]!r} alone." if several else ""
                raise IdentificationError(
                    f"{way.name!r} puts every row in one cluster, and clustering needs at least "
                    f"two.{way_out}"
                )


INDEPENDENT = Dependence()
