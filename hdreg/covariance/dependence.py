"""Which rows may be correlated. Every standard error in the package starts from this."""

from __future__ import annotations

from dataclasses import dataclass

from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array
from hdreg.numerics.groups import Groups, intersection, renumbered


@dataclass(frozen=True)
class Dependence:
    """Rows may be correlated if they share a cluster in any of the `ways`: none, one or two."""

    ways: tuple[Groups, ...] = ()

    @property
    def clustered(self) -> bool:
        return bool(self.ways)

    @property
    def two_way(self) -> bool:
        return len(self.ways) == 2

    @property
    def groupings(self) -> list[Array | None]:
        """Each way's codes. Independent rows are one grouping, None, with a group for each row."""
        return [way.codes for way in self.ways] or [None]

    @property
    def cells(self) -> Array | None:
        """The codes of the cells that two ways share; None if each row is its own."""
        first, second = self.ways
        return intersection(first.codes, second.codes)

    def only(self, rows: Array) -> Dependence:
        return Dependence(tuple(Groups(x.name, renumbered(x.codes[rows])) for x in self.ways))

    def require_several(self) -> None:
        several = [way.name for way in self.ways if way.count > 1]
        for way in self.ways:
            if way.count < 2:
                raise IdentificationError(
                    f"{way.name!r} puts every row in one cluster, and clustering needs at least "
                    "two." + (f" Cluster by {several[0]!r} alone." if several else "")
                )


INDEPENDENT = Dependence()
