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
_FEWEST_FOR_STRAY_GAPS = 0.8


def hidden_squares(model: ControlModel) -> Floats:
    """The sum of squares (q,) that each control's gaps hide.

    It is the column's partialled squares times the weight of its gaps over that of the rest.
    """
    filled = model.sample.W.filled
    if filled is None or not model.controls.count:
        return np.zeros(model.controls.q)
    weights = model.design.free.root**2
    in_gaps = filled.T @ weights
    observed = weights.sum() - in_gaps
    odds = np.divide(in_gaps, observed, out=np.zeros(len(in_gaps)), where=observed > 0)
    return model.controls.squares * odds


def lacking(model: ControlModel, columns: Positions) -> Mask:
    """Which of the model's rows have a gap in any of these columns of W."""
    rows = np.zeros(model.design.n, dtype=bool)
    if (filled := model.sample.W.filled) is not None:
        rows[filled[:, columns].indices] = True
    return rows


def complete_enough(model: ControlModel) -> list[str]:
    """The names of the blocks that may be freed, which takes the rows that lack any of their cells.

    Four fifths of the rows must remain; or two fifths, if the others lack most of the block.
    """
    filled, names = model.sample.W.filled, []
    for block, columns in model.sample.W.blocks.items():
        lost = np.mean(lacking(model, columns))
        hidden = filled[:, columns].mean() if lost else 0.0
        if 1 - lost >= (FEWEST_ROWS if hidden >= lost / 2 else _FEWEST_FOR_STRAY_GAPS):
            names.append(block.name)
    return names
