"""The adaptive effect's allowance for gaps: what is missing of a confounder still confounds.

A strong control is freed only on the rows that have it. In any other control, a filled cell hides a
value with its column's variance and coefficients, which adds to the variance along every direction.
See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hdreg.caution import Caution
from hdreg.errors import listing
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.confounders import Choice
from hdreg.treatment.control_model import ControlModel

_FEWEST_ROWS = 0.4  # the share that must remain
_LEAST_VARIATION = 0.2  # the share of the treatment's squares that must remain


def hidden_share(model: ControlModel) -> float:
    """The sum of squares that the gaps hide in the controls, over the one that is seen.

    A column's part is its partialled squares times the weight of its gaps over that of the rest.
    """
    filled = model.sample.W.filled
    if filled is None or not model.controls.count:
        return 0.0
    weights = model.design.free.root**2
    in_gaps = filled.T @ weights
    observed = weights.sum() - in_gaps
    odds = np.divide(in_gaps, observed, out=np.zeros(len(in_gaps)), where=observed > 0)
    squares = model.controls.squares
    return float(squares @ odds / squares.sum())


def _lacking(model: ControlModel, columns: Positions) -> Mask:
    """Which of the model's rows have a gap in any of these columns of W."""
    lacking = np.zeros(model.design.n, dtype=bool)
    if (filled := model.sample.W.filled) is not None:
        lacking[filled[:, columns].indices] = True
    return lacking


def complete_enough(model: ControlModel) -> list[str]:
    """The names of the blocks that two fifths of the rows have in full, which may be freed."""
    blocks = model.sample.W.blocks.items()
    return [x.name for x, own in blocks if np.mean(~_lacking(model, own)) >= _FEWEST_ROWS]


def columns_of(choice: Choice, model: ControlModel) -> Positions:
    """The positions in W of the columns that a choice reads: its block's, or its own."""
    return model.blocks[choice.name].positions if isinstance(choice, Offer) else np.array([choice])


class CompleteRows(NamedTuple):
    """The rows that have the strong controls, and which of those can be freed on them."""

    kept: Mask  # (n,)
    freed: list[Choice]
    penalized: list[Choice]  # they would cost too many rows


def complete_rows(
    model: ControlModel, treatment: Floats, choices: Sequence[Choice]
) -> CompleteRows:
    """The model's rows less those that lack one of the `choices`, which go the strongest first.

    A choice stays penalized if under two fifths of the rows would remain, or under a fifth of the
    variation in the unweighted `treatment` (n,), as when the gaps are nearly all in one arm.
    """
    free = model.design.free
    partialled = free.split(treatment)[0] / free.root
    weights = free.root**2

    def squares(rows: Mask) -> float:
        """The weighted sum of squares of the partialled treatment about its mean in these rows."""
        centred = partialled[rows] - np.average(partialled[rows], weights=weights[rows])
        return float(weights[rows] @ centred**2)

    kept = np.ones(model.design.n, dtype=bool)
    least_squares = _LEAST_VARIATION * squares(kept)
    freed, penalized = [], []
    for choice in choices:
        columns = columns_of(choice, model)
        fewer = kept & ~_lacking(model, columns)
        if fewer.mean() >= _FEWEST_ROWS and squares(fewer) >= least_squares:
            kept = fewer
            freed.append(choice)
        else:
            penalized.append(choice)
    return CompleteRows(kept, freed, penalized)


def penalized_cautions(model: ControlModel, penalized: Sequence[Choice]) -> Iterator[Caution]:
    """The caution, if some strong controls stay `penalized`, as too many rows lack them."""
    labels, m = model.sample.labels, model.sample.m
    names = [x.name if isinstance(x, Offer) else labels[m + x] for x in penalized]
    if names:
        yield Caution(
            "filled_gaps",
            f"The strong control {listing(dict.fromkeys(names), 3)} is missing too often to be "
            "freed, so the allowance for its gaps may fall short. Compare the effect with it in "
            "unpen(), which drops the rows that lack it.",
        )
