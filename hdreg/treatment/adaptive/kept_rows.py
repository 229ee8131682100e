"""The rows that the adaptive effect keeps when gaps were filled, and its caution on the others.

Its allowance takes a control with gaps to confound as the average control does. It leaves out the
rows that lack one which confounds more. See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hdreg.caution import Caution
from hdreg.errors import listing
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import mul
from hdreg.treatment.adaptive.gaps import FEWEST_ROWS, lacking
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.confounders import Choice
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.reml import likeliest_ratio

_LEAST_VARIATION = 0.2  # the share of the treatment's squares that must remain
_MOST_BIAS = 0.25  # in standard errors, at which a 95% interval still covers 0.94


def excess_biases(model: AdaptiveModel, effect: AdaptiveEffect) -> Floats:
    """The bias (q,) from each control's gaps beyond that allowed for, in the effect's deviations.

    A control's bias is its hidden squares times its coefficients in both equations, which ridge
    regressions predict. The allowance has their mean product in place of the control's own.
    """
    posterior, data, hidden = effect.posterior, model.data, model.hidden_squares
    is_penalized = model.controls.squares > 0
    is_penalized[model.selected] = False
    if posterior is None or not hidden[is_penalized].any() or not len(data.positive):
        return np.zeros(len(hidden))
    estimate = posterior.mass @ posterior.mean
    deviation = np.sqrt(posterior.mass @ (posterior.variance + (posterior.mean - estimate) ** 2))
    d, z = data.rows.T

    def coefficients(variable: Floats) -> Floats:
        """The controls' predicted coefficients (q,) for a variable with these coordinates."""
        ratio = likeliest_ratio(replace(data, rows=variable[:, None]))
        shrunk = (variable / (1 / ratio + data.values))[data.values > 0]
        return model.controls.products(mul(model.duals, shrunk))

    products = coefficients(d) * coefficients(z - estimate * d)
    excess = is_penalized * (products - products[is_penalized].mean())
    treatment_squares = data.count * posterior.direction_weights @ d**2
    return excess * hidden / treatment_squares / deviation


class KeptRows:
    """The rows that remain of a `model`, as those that lack one control after another go.

    Two fifths of the rows must remain, and a fifth of the variation in the unweighted `treatment`
    (n,), which gaps in one arm can take. The whole sample has `count` rows, with the singletons.
    """

    def __init__(self, model: ControlModel, treatment: Floats, count: int) -> None:
        free = model.design.free
        self._model = model
        self._count = count
        self._treatment = free.split(treatment)[0] / free.root
        self._weights = free.root**2
        self._kept = np.ones(model.design.n, dtype=bool)
        self._least_squares = _LEAST_VARIATION * self._squares(self._kept)
        self._too_costly: list[Choice] = []

    @property
    def rows(self) -> Positions | None:
        """Their positions in the whole sample, or None if all remain."""
        if self._kept.all():
            return None
        return np.delete(np.arange(self._count), self._model.rows[~self._kept])

    def having(self, choices: Sequence[Choice]) -> list[Choice]:
        """The `choices`, the strongest first, for which the rows that lack them could go."""
        return [choice for choice in choices if self._require(choice)]

    def limit_bias(self, biases: Floats) -> bool:
        """Leave out rows until the gaps' total bias is small, and return whether any went.

        `biases` (q,) are those of the controls on the rows that remain now. The control that adds
        most to the total goes first, and the first that would cost too much ends it.
        """
        before = self._kept
        gaps = self._model.sample.W.filled
        if gaps is None:
            return False

        def shares() -> Floats:
            """The share (q,) of the remaining rows that lack each control."""
            return gaps.T @ (self._kept / self._kept.sum())

        at_first = shares()
        per_share = np.divide(biases, at_first, out=np.zeros(len(biases)), where=at_first > 0)
        while abs(biases.sum()) > _MOST_BIAS:
            if not self._require(int(np.argmax(np.sign(biases.sum()) * biases))):
                break
            biases = per_share * shares()
        return self._kept is not before

    def cautions(self) -> Iterator[Caution]:
        """The caution, if some controls that confound are missing too often to lose their rows."""
        labels, m = self._model.sample.labels, self._model.sample.m
        names = [x.name if isinstance(x, Offer) else labels[m + x] for x in self._too_costly]
        if names:
            yield Caution(
                "filled_gaps",
                f"Too many rows lack {listing(dict.fromkeys(names), 3)} to be left out. What is "
                "missing still confounds, so the interval can be far off. Compare the effect with "
                "that in unpen(), which drops the rows that lack it, or under missing='drop'.",
            )

    def _require(self, choice: Choice) -> bool:
        """Leave out the rows that lack a `choice` if enough would remain, and return whether so."""
        blocks = self._model.blocks
        columns = blocks[choice.name].positions if isinstance(choice, Offer) else np.array([choice])
        fewer = self._kept & ~lacking(self._model, columns)
        if fewer.mean() < FEWEST_ROWS or self._squares(fewer) < self._least_squares:
            self._too_costly.append(choice)
            return False
        self._kept = fewer
        return True

    def _squares(self, rows: Mask) -> float:
        """The weighted sum of squares of the partialled treatment about its mean in these rows."""
        values, weights = self._treatment[rows], self._weights[rows]
        return float(weights @ (values - np.average(values, weights=weights)) ** 2)
