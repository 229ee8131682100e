"""The cautions on a subgroup: that it is small, and that it seems to be made from the outcome."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.design.subgroups import Subgroups
from hdreg.errors import counted, listing
from hdreg.numerics.arrays import Mask

MERGE_IT = "Merge the subgroup with another, or report it as approximate."
_FEW = 10  # rows or clusters


def outcome_cautions(subgroups: Subgroups) -> Iterator[Caution]:
    """The caution for subgroups whose outcomes do not overlap, as if they were cut from those."""
    if subgroups.splitting_outcome:
        yield Caution(
            "groups_from_outcome",
            f"The outcomes of the subgroups by {listing(subgroups.splitting_outcome)} do not "
            "overlap. If they were cut from the outcome, no comparison within them is an effect: "
            "use something that was known before the treatment.",
        )


def size_cautions(parts: dict[str, Mask], dependence: Dependence) -> Iterator[Caution]:
    """The caution, if some part of a subgroup has under ten rows or clusters.

    `parts` has a mask of the rows of each arm, or of the whole subgroup, by a noun for its rows.
    """
    sizes = []
    for noun, rows in parts.items():
        sizes.append((int(rows.sum()), counted(int(rows.sum()), noun)))
        for way in dependence.clusters:
            count = len(np.unique(way.codes[rows]))
            sizes.append((count, f"{noun}s in {counted(count, 'cluster')} of {way.name!r}"))
    count, text = min(sizes)
    if count < _FEW:
        yield Caution(
            "small_subgroup",
            f"The subgroup is small: it has {text}. The interval leans on normal errors, and can "
            f"be too narrow. {MERGE_IT}",
        )
