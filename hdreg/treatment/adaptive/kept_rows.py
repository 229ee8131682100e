"""The rows that the adaptive effect keeps when gaps were filled, and its caution on the others.

Its allowance takes a control with gaps to confound as the average control does. It leaves out the
rows that lack one which confounds more. See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.caution import Caution
from hdreg.design.refilling import shares_kept
from hdreg.errors import listing
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.treatment.adaptive.gap_biases import GapBiases
from hdreg.treatment.adaptive.gaps import FEWEST_ROWS, hidden_squares, lacking
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.confounders import Choice
from hdreg.treatment.control_model import ControlModel

_LEAST_VARIATION = 0.2  # the share of the treatment's squares that must remain
_MOST_BIAS = 0.25  # in standard errors, at which a 95% interval still covers 0.94
_MANY_GAPS, _UNEVEN = 10, 0.2  # in one row beyond the usual: a count, and a share of the controls
_MANY_ROWS = 100
_WORTHWHILE = 0.9  # the share of its width that an interval must promise to come down to
_MOST_DOUBT = 0.5  # the deviation of an unknown bias, in the same units


def _first_gap(gaps: Any) -> Positions:
    """The first column (n,) that each row of the sparse mask `gaps` (n, k) lacks; k for none."""
    cells = gaps.tocoo()
    first = np.full(gaps.shape[0], gaps.shape[1])
    np.minimum.at(first, cells.row, cells.col)
    return first


class KeptRows:
    """The rows that remain of a `model`, as those that lack one control after another go.

    Two fifths of the rows must remain, and a fifth of the variation in the unweighted `treatment`
    (n,), which gaps in one arm can take. The whole sample has `count` rows, with the singletons.
    """

    def __init__(self, model: ControlModel, treatment: Floats, count: int) -> None:
        self._model = model
        self._count = count
        self._treatment = treatment
        self._kept = np.ones(model.design.n, dtype=bool)
        self._too_costly: list[Choice] = []
        self._leave_out_the_emptiest()

    def _leave_out_the_emptiest(self) -> None:
        """Leave out the rows that lack far more controls than the fullest two fifths do.

        The allowance spreads the gaps evenly over the rows. It also fails if most cells are gaps.
        """
        gaps, controls = self._model.sample.W.filled, self._model.controls
        if gaps is None or not controls.count:
            return
        counts = gaps @ (controls.squares / controls.squares.sum()) * controls.count
        usual = np.quantile(counts, FEWEST_ROWS, method="inverted_cdf")
        fuller = counts <= usual + max(_MANY_GAPS, _UNEVEN * controls.count)
        if self._are_enough(fuller):
            self._kept = fuller
        is_mostly_gaps = counts[self._kept].mean() > max(_MANY_GAPS, controls.count / 2)
        if is_mostly_gaps or not fuller[self._kept].all():
            self._too_costly.append(int(np.argmax(hidden_squares(self._model))))

    @property
    def rows(self) -> Positions | None:
        """Their positions in the whole sample, or None if all remain."""
        return None if self._kept.all() else self._in_the_sample(self._kept)

    def _in_the_sample(self, rows: Mask) -> Positions:
        """The positions in the whole sample of the model's `rows`, and of the singletons."""
        return np.delete(np.arange(self._count), self._model.rows[~rows])

    def cheaper_than_allowing(self, widening: float) -> Positions | None:
        """The positions of fewer rows that promise a narrower interval, or None.

        The allowance multiplies the width by `widening`. The controls that hide most go first, each
        with the rows that lack it. The variance is taken to fall with what remains hidden, and to
        rise as the rows go. Two fifths of them must remain, or a hundred.
        """
        filled = self._model.sample.W.filled
        if filled is None:
            return None
        gaps = filled[self._kept].tocsc()
        hidden = self._model.controls.squares * np.diff(gaps.indptr)
        order = np.argsort(-hidden, kind="stable")[: np.count_nonzero(hidden)]
        if not len(order):
            return None
        goes_with = _first_gap(gaps[:, order])

        # What remains after each control in that order has gone.
        count = len(goes_with)
        rows = count - np.bincount(goes_with, minlength=len(order) + 1)[:-1].cumsum()
        still_hidden = 1 - hidden[order].cumsum() / hidden.sum()
        variances = (1 + (widening**2 - 1) * still_hidden) * count / np.maximum(rows, 1)
        variances[rows < min(_MANY_ROWS, FEWEST_ROWS * len(self._kept))] = np.inf

        best = int(np.argmin(variances))
        if variances[best] > (widening * _WORTHWHILE) ** 2:
            return None
        fewer = self._kept.copy()
        fewer[self._kept] = goes_with > best
        return self._in_the_sample(fewer)

    def having(self, choices: Sequence[Choice]) -> list[Choice]:
        """The `choices`, the strongest first, for which the rows that lack them could go."""
        return [choice for choice in choices if self._require(choice)]

    def limit_bias(self, found: GapBiases, down_to: float) -> bool:
        """Leave out rows until the gaps' bias is known to be small, and return whether any went.

        It was `found` on the rows that remain now. First go the rows that lack a control whose bias
        is in doubt. Then goes the control that adds most to the total, until one costs too much, or
        the total is `down_to` this share of what it was.
        """
        before = self._kept
        gaps = self._model.sample.W.filled
        if gaps is None:
            return False

        def shares() -> Floats:
            """The share (q,) of the remaining rows that lack each control."""
            return gaps.T @ (self._kept / self._kept.sum())

        # The allowance is rough and wide, so it serves only where the complete rows are too few.
        complete = self._kept & ~lacking(self._model, np.flatnonzero(found.whole))
        at_stake = found.whole if self._are_enough(complete) else found.excess
        at_first = shares()
        per_share = np.divide(at_stake, at_first, out=np.zeros(len(at_first)), where=at_first > 0)
        in_doubt = np.flatnonzero(found.doubt > _MOST_DOUBT)
        self.having(in_doubt[np.argsort(-found.doubt[in_doubt])].tolist())
        biases = per_share * shares()
        goal = max(down_to * abs(at_stake.sum()), _MOST_BIAS)
        while abs(biases.sum()) > goal:
            if not self._require(int(np.argmax(np.sign(biases.sum()) * biases))):
                break
            biases = per_share * shares()
        return not np.array_equal(self._kept, before)

    def cautions(self) -> Iterator[Caution]:
        """The caution, if some controls that confound are missing too often to lose their rows."""
        labels, m = self._model.sample.labels, self._model.sample.m
        names = [x.name if isinstance(x, Offer) else labels[m + x] for x in self._too_costly]
        if names:
            yield Caution(
                "filled_gaps",
                f"The rows that lack {listing(dict.fromkeys(names), 3)} are too many to leave out, "
                "or hold most of the treatment's variation. What is missing may still confound, so "
                "the interval can be far off. Compare the effect under missing='drop'.",
            )

    def _require(self, choice: Choice) -> bool:
        """Leave out the rows that lack a `choice` if enough would remain, and return whether so."""
        blocks = self._model.sample.W.blocks_by_name
        columns = blocks[choice.name] if isinstance(choice, Offer) else np.array([choice])
        fewer = self._kept & ~lacking(self._model, columns)
        if not self._are_enough(fewer):
            self._too_costly.append(choice)
            return False
        self._kept = fewer
        return True

    def _are_enough(self, rows: Mask) -> bool:
        """Whether these rows keep within both limits."""
        if rows.mean() < FEWEST_ROWS:
            return False
        others = sp.csc_matrix(~rows[:, None])
        variation = shares_kept(self._treatment, others, self._model.design.free).item()
        return variation >= _LEAST_VARIATION
