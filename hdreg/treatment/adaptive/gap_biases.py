"""How far each control's gaps may bias the adaptive effect, beyond what it allows for.

Its allowance takes a control with gaps to confound as the average control does, and the gaps to
fall anywhere. See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdreg.design.refilling import shares_kept
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import mul
from hdreg.numerics.rank import unit_columns
from hdreg.numerics.search import leading
from hdreg.treatment.adaptive.gaps import hidden_squares
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.control_model import ControlModel

_MOST_PAIRED = 1000  # controls whose gaps are compared with each other


class GapBiases(NamedTuple):
    """Three figures for each control (q,)."""

    whole: Floats  # its estimated bias, over the deviation that the effect has from noise alone
    excess: Floats  # that less the bias that is allowed for, over the posterior's deviation
    doubt: Floats  # the deviation of the estimated bias, over the posterior's


def gap_biases(
    model: ControlModel, treatment: Floats, adaptive: AdaptiveModel, effect: AdaptiveEffect
) -> GapBiases:
    """The biases of the `effect` of an unweighted `treatment` (n,), from the model's gaps.

    What a control confounds on the rows that have it, it also confounds on the others, in
    proportion to the treatment's variation that is lost with them.
    """
    posterior, gaps, squares = effect.posterior, model.sample.W.filled, model.controls.squares
    is_penalized = squares > 0
    is_penalized[adaptive.selected] = False
    if posterior is None or gaps is None or not is_penalized.any():
        return GapBiases(*np.zeros((3, len(squares))))
    estimate = posterior.mass @ posterior.mean
    of_noise = posterior.mass @ posterior.variance
    deviation = np.sqrt(of_noise + posterior.mass @ (posterior.mean - estimate) ** 2)
    in_treatment = is_penalized * adaptive.coefficients(np.array([1.0, 0.0]))
    in_outcome = is_penalized * adaptive.coefficients(np.array([-estimate, 1.0]))

    count = adaptive.data.count
    kept = np.clip(shares_kept(treatment, gaps, model.design.free), 1 / count, 1.0)
    root_odds = np.sqrt(1 / kept - 1)
    confounding = _confounding(model, root_odds * in_treatment, root_odds * in_outcome)
    average = np.mean((in_treatment * in_outcome)[is_penalized])
    allowed = is_penalized * average * hidden_squares(model)

    information = count * posterior.direction_weights @ adaptive.data.rows[:, 0] ** 2
    whole, excess = adaptive.units / information * np.array([confounding, confounding - allowed])
    variances = adaptive.units * (squares + hidden_squares(model)) / count
    doubt = np.abs(in_outcome) * (1 - kept) * np.sqrt(variances / (kept * information))
    return GapBiases(whole / np.sqrt(of_noise), excess / deviation, doubt / deviation)


def _confounding(model: ControlModel, first: Floats, second: Floats) -> Floats:
    """Each control's part (q,) of the hidden cross product of W `first` and W `second`.

    Two controls add their own cross product as far as they are missing together, as in a wave of a
    survey. That is worked out for those that matter most alone.
    """
    parts = first * second * model.controls.squares
    paired = leading(np.abs(parts), _MOST_PAIRED)
    if len(paired) > 1:
        columns = model.controls.dense(paired)
        root = model.design.free.root[:, None]
        gaps = model.design.free.weigh(1.0 * model.sample.W.filled[:, paired].toarray())
        centred = unit_columns(gaps - root * mul(root.T, gaps) / np.sum(root**2))
        together = mul(columns.T, columns) * mul(centred.T, centred)
        parts[paired] = second[paired] * mul(together, first[paired])
    return parts
