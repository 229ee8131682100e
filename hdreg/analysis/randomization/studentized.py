"""The randomization test of an effect that is adjusted for controls.

Under a constant effect t, y - t D does not depend on the assignment. Nor does u = L (y - t D) for
an adjustment L, nor the choice of the L that leaves the least (Rosenbaum 2002). An assignment with
the partialled values v has the statistic

    sum of v_g'u_g / sqrt(sum of (v_g'u_g)^2)

over the rows or clusters g that are assigned together. As it is studentized, the test also holds in
large samples if the effect varies. See docs/methods.md, "The randomization test of an effect".
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hdreg.analysis.randomization.statistic import ALL_ABSORBED, partialled_draws
from hdreg.analysis.resampled import Resampled, cross_products, squares_at
from hdreg.caution import Caution
from hdreg.errors import IdentificationError
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rounding import CANCELLED, PROJECTED, is_rounding


@dataclass(frozen=True)
class AdjustedOutcome:
    """An outcome less what the controls predict, under each of several adjustments L."""

    design: Factorization  # of the free terms alone
    position: int  # the treatment's, among them
    variables: Floats  # (adjustments, n, 2): the weighted L y and L D, the first with L = Pi
    offered: Mapping[float, range]  # those to choose from, for effects nearest to each of a few
    estimate: float  # the effect's
    cautions: Sequence[Caution]  # on the effect, which bear on its test too


class Studentized(Resampled):
    """The randomization distribution of the studentized statistic, under any constant effect.

    `batches` yields re-drawn assignments (n, draws) of the `treatment`, by any whole `clusters`,
    or `by_paths` of theirs. Every sum is linear or quadratic in the effect, so they are read once.
    """

    # Close together near the interval's usual end, and out to where nothing changes any more. A
    # change of adjustment can leave a gap among the effects that are not rejected.
    _distances = np.concatenate([np.linspace(0, 6, 151), np.geomspace(6.2, 1e9, 80)])

    def __init__(
        self,
        adjusted: AdjustedOutcome,
        treatment: Floats,
        batches: Iterator[Floats],
        clusters: Integers | None,
        by_paths: bool = False,
    ) -> None:
        self.estimate = adjusted.estimate
        self._offered = adjusted.offered
        self._codes = np.arange(len(treatment)) if clusters is None else clusters
        outcome, self._treatment = np.moveaxis(adjusted.variables, 2, 0)
        # Effects are measured from the estimate, so that a large one cancels no digits.
        self._residual = outcome - self.estimate * self._treatment
        if is_rounding(np.abs(self._residual).max(), np.abs(outcome[0]).max(), PROJECTED):
            self._residual[:] = 0.0
        assignments = chain([treatment[:, None]], batches)
        draws = (partialled_draws(adjusted.design, adjusted.position, x) for x in assignments)
        self._draws = np.concatenate([self._sums(partialled) for partialled in draws], axis=2)
        if self._draws.shape[2] == 1:
            raise IdentificationError(ALL_ABSORBED)
        if by_paths:  # a cluster's total says nothing of them, so all the assignments judge alike
            self._losses = self._draws[2:].mean(axis=2)
        else:
            self._losses = self._sums(adjusted.design.free.root[:, None])[2:, :, 0]
        _, slope, squares, _, _ = self._draws[:, self._choice(0.0), 0]
        self._error = float(np.sqrt(squares) / abs(slope))

    def _sums(self, assignments: Floats) -> Floats:
        """The five sums (5, adjustments, draws) that give these `assignments`' statistics.

        They are those of the groups' scores for the residual and for the treatment, and their
        cross products.
        """
        sums = []
        for residual, treatment in zip(self._residual, self._treatment, strict=True):
            first = group_sums(self._codes, residual) @ assignments
            second = group_sums(self._codes, treatment) @ assignments
            sums.append([first.sum(axis=0), second.sum(axis=0), *cross_products(first, second)])
        return np.swapaxes(sums, 0, 1)

    def _choice(self, distance: float) -> int:
        """The adjustment that leaves the least, at an effect this `distance` above the estimate."""
        nearest = min(self._offered, key=lambda anchor: abs(self.estimate + distance - anchor))
        offered = self._offered[nearest]
        return offered[np.argmin(squares_at(self._losses[:, offered], distance))]

    def statistics(self, effect: float) -> Floats:
        distance = effect - self.estimate
        sums = self._draws[:, self._choice(distance)]
        squares = squares_at(sums[2:], distance)
        shown = squares > CANCELLED * (sums[2] + distance**2 * sums[4])
        scores = sums[0] - distance * sums[1]
        return np.divide(scores, np.sqrt(np.abs(squares)), out=np.zeros(len(scores)), where=shown)
