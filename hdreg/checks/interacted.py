"""Where a coefficient holds, if its column also stands in interactions or has a curve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.design.interactions import interactions_with
from hdreg.design.sample import Sample
from hdreg.errors import listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.numerics.groups import is_binary

_MOST_TRIED = 5


def interaction_cautions(
    sample: Sample, position: int, free_only: bool = False
) -> Iterator[Caution]:
    """The caution that a free column's coefficient is the effect where its partners are 0.

    Its partners are the variables that the column at `position` interacts with, and it fires if
    there are any. `free_only` ignores those of the penalized interactions.
    """
    partners = interactions_with(sample, position).partners
    names = [name for name, column in partners.items() if column < sample.m or not free_only]
    if not names:
        return
    way_out = (
        "Report it as such, after centring them; for one average slope, leave those terms out."
    )
    if is_binary(sample.columns(np.array([position]))):
        way_out = "For an average, use effect(estimand='ate') or 'att'."
    yield Caution(
        "interacted",
        f"{sample.labels[position]!r} also stands in interactions, so its coefficient is the "
        f"effect where {listing(names, 4)} {'is' if len(names) == 1 else 'are all'} 0, or for a "
        f"factor at its reference level. {way_out}",
    )


def curve_cautions(sample: Sample, position: int, functions: Positions) -> Iterator[Caution]:
    """The caution that a free column's coefficient is no effect, as functions of it are held fixed.

    `functions` are their positions in the model, such as that of I(age**2) for age.
    """
    if len(functions):
        name = sample.labels[position]
        yield Caution(
            "interacted",
            f"{name!r} also enters through {listing(sample.label(functions), 3)}, so its "
            "coefficient is no constant effect. Beside a square, it is the slope where that is 0. "
            "For the slope elsewhere, centre it there in every term; for one average slope, leave "
            "those terms out.",
        )


def interaction_notes(est: Estimation) -> list[str]:
    """The note that says where a coefficient holds, if a free column stands in interactions.

    Only the first five displayed free columns, bar the intercept, are tried. The note is on the
    first binary such column, or the first if none is binary. A fit reports just the coefficients
    that the user wrote, so for a fit this is no caution; for an effect it is one.
    """
    sample = est.sample
    tried = est.display.treatments[:_MOST_TRIED]
    interacted = [position for position in tried if interactions_with(sample, position).partners]
    if not interacted:
        return []
    binary = [
        position for position in interacted if is_binary(sample.columns(np.array([position])))
    ]
    chosen = binary[0] if binary else interacted[0]
    return [str(caution) for caution in interaction_cautions(sample, chosen)]
