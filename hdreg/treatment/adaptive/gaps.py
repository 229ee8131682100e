"""The adaptive effect's allowance for gaps: what is missing of a confounder still confounds.

A strong control is freed only on the rows that have it. In any other control, a filled cell hides a
value with its column's variance and coefficients, which adds to the variance along every direction.
See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

import numpy as np

from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.treatment.control_model import ControlModel

FEWEST_ROWS = 0.4  # the share that must remain


def hidden_squares(model: ControlModel) -> Floats:
    """The sum of squares (q,) that each control's gaps hide, as a share of all that are seen.

    It is the column's partialled squares times the weight of its gaps over that of the rest.
    """
    filled = model.sample.W.filled
    if filled is None or not model.controls.count:
        return np.zeros(model.controls.q)
    weights = model.design.free.root**2
    in_gaps = filled.T @ weights
    observed = weights.sum() - in_gaps
    odds = np.divide(in_gaps, observed, out=np.zeros(len(in_gaps)), where=observed > 0)
    squares = model.controls.squares
    return squares * odds / squares.sum()


def lacking(model: ControlModel, columns: Positions) -> Mask:
    """Which of the model's rows have a gap in any of these columns of W."""
    rows = np.zeros(model.design.n, dtype=bool)
    if (filled := model.sample.W.filled) is not None:
        rows[filled[:, columns].indices] = True
    return rows


def complete_enough(model: ControlModel) -> list[str]:
    """The names of the blocks that two fifths of the rows have in full, which may be freed."""
    blocks = model.sample.W.blocks.items()
    return [x.name for x, own in blocks if np.mean(~lacking(model, own)) >= FEWEST_ROWS]
