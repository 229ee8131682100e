"""Which rows may be correlated. Every standard error in the package starts from this."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hdreg.covariance.timeline import Blocks, Timeline
from hdreg.errors import IdentificationError, OptionError
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import Groups, intersection, renumbered

_BARTLETT_DF = 1.5  # times the periods over maxlags + 1: the kernel's degrees of freedom


@dataclass(frozen=True)
class Dependence:
    """Rows may be correlated if they share a cluster in any of the `ways`: none, one or two.

    A `timeline` counts once `in_blocks` or `within_lags` has made a way of it.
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
        return next((way for way in self.ways if isinstance(way, Blocks)), None)

    @property
    def groupings(self) -> list[Array | None]:
        """Each way's codes. Independent rows are one grouping, None, with a group for each row."""
        return [way.codes for way in self.ways] or [None]

    @property
    def cells(self) -> Array | None:
        """The codes of the cells that two ways share; None if each row is its own."""
        first, second = self.ways
        return intersection(first.codes, second.codes)

    def in_blocks(self) -> Dependence:
        """With blocks of periods as the last way, if the rows have times."""
        if self.timeline is None:
            return self
        if len(self.clusters) > 1:
            raise OptionError(
                "With time=, blocks of periods are the second way of clustering, so cluster takes "
                "only one. Name the unit alone."
            )
        return Dependence((*self.clusters, self.timeline.blocks()), self.timeline)

    def within_lags(self, maxlags: int | None) -> Dependence:
        """For HAC. By default, Newey and West's (1994) rule, and at least the outcomes' overlap.

        Its way serves only the check on an error: blocks with the same degrees of freedom.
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
        count = min(max(round(_BARTLETT_DF * periods / (maxlags + 1)), 2), periods)
        return Dependence((timeline.cut_into(count),), timeline, maxlags)

    def only(self, rows: Array) -> Dependence:
        """Blocks are cut anew, so that the rows which were left out change nothing."""
        clusters = tuple(replace(x, codes=renumbered(x.codes[rows])) for x in self.clusters)
        fewer = Dependence(clusters, self.timeline.only(rows) if self.timeline else None)
        return fewer.in_blocks() if self.blocks else fewer

    def require_several(self) -> None:
        several = [way.name for way in self.clusters if way.count > 1]
        for way in self.ways:
            if way.count < 2:
                raise IdentificationError(
                    f"{way.name!r} puts every row in one cluster, and clustering needs at least "
                    "two." + (f" Cluster by {several[0]!r} alone." if several else "")
                )


INDEPENDENT = Dependence()
