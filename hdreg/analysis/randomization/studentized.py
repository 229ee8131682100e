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
from hdreg.caution import Caution
from hdreg.errors import IdentificationError
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.groups import group_sums
from hdreg.numerics.permutation import is_as_extreme, permutation_pvalue
from hdreg.numerics.rounding import CANCELLED, PROJECTED, SOLVED, is_rounding

# The effects that are tried on each side, in standard errors: close together near the interval's
# usual end, and out to where nothing changes any more.
_DISTANCES = np.concatenate([np.linspace(0, 6, 151), np.geomspace(6.2, 1e9, 80)])
_BISECTIONS = 45


@dataclass(frozen=True)
class AdjustedOutcome:
    """An outcome less what the controls predict, under each of several adjustments L."""

    design: Factorization  # of the free terms alone
    position: int  # the treatment's, among them
    variables: Floats  # (adjustments, n, 2): the weighted L y and L D, the first with L = Pi
    offered: Mapping[float, range]  # those to choose from, for effects nearest to each of a few
    estimate: float  # the effect's
    cautions: Sequence[Caution]  # on the effect, which bear on its test too


def _cross_products(first: Floats, second: Floats) -> Floats:
    """The sums (3, columns) of first^2, first * second and second^2, for two (groups, columns)."""
    pairs = ((first, first), (first, second), (second, second))
    return np.array([np.einsum("ij,ij->j", a, b) for a, b in pairs])


def _squares_at(products: Floats, distance: float) -> Floats:
    """The sums of (first - distance * second)^2, from their `_cross_products`."""
    return products[0] - 2 * distance * products[1] + distance**2 * products[2]


class Studentized:
    """The randomization distribution of the studentized statistic, under any constant effect.

    `batches` yields re-drawn assignments (n, draws) of the `treatment`, by any whole `clusters`.
    Every sum is linear or quadratic in the effect, so the draws are read once.
    """

    name = "t statistic"

    def __init__(
        self,
        adjusted: AdjustedOutcome,
        treatment: Floats,
        batches: Iterator[Floats],
        clusters: Integers | None,
    ) -> None:
        self.estimate = adjusted.estimate
        self._offered = adjusted.offered
        self._codes = np.arange(len(treatment)) if clusters is None else clusters
        outcome, self._treatment = np.moveaxis(adjusted.variables, 2, 0)
        # Effects are measured from the estimate, so that a large one cancels no digits.
        self._residual = outcome - self.estimate * self._treatment
        if is_rounding(np.abs(self._residual).max(), np.abs(outcome[0]).max(), PROJECTED):
            self._residual[:] = 0.0
        self._losses = self._sums(adjusted.design.free.root[:, None])[2:, :, 0]
        assignments = chain([treatment[:, None]], batches)
        draws = (partialled_draws(adjusted.design, adjusted.position, x) for x in assignments)
        self._draws = np.concatenate([self._sums(partialled) for partialled in draws], axis=2)
        if self._draws.shape[2] == 1:
            raise IdentificationError(ALL_ABSORBED)
        _, slope, squares, _, _ = self._draws[:, self._choice(0.0), 0]
        self._error = float(np.sqrt(squares) / abs(slope))  # sets the scale of the search
        self.rounding = PROJECTED * abs(self.estimate)

    def _sums(self, assignments: Floats) -> Floats:
        """The five sums (5, adjustments, draws) that give these `assignments`' statistics.

        They are those of the groups' scores for the residual and for the treatment, and their
        cross products.
        """
        sums = []
        for residual, treatment in zip(self._residual, self._treatment, strict=True):
            first = group_sums(self._codes, residual) @ assignments
            second = group_sums(self._codes, treatment) @ assignments
            sums.append([first.sum(axis=0), second.sum(axis=0), *_cross_products(first, second)])
        return np.swapaxes(sums, 0, 1)

    def _choice(self, distance: float) -> int:
        """The adjustment that leaves the least, at an effect this `distance` above the estimate."""
        nearest = min(self._offered, key=lambda anchor: abs(self.estimate + distance - anchor))
        offered = self._offered[nearest]
        return offered[np.argmin(_squares_at(self._losses[:, offered], distance))]

    def _statistics(self, effect: float) -> Floats:
        """The statistics under this `effect`: the observed one, and then each draw's."""
        distance = effect - self.estimate
        sums = self._draws[:, self._choice(distance)]
        squares = _squares_at(sums[2:], distance)
        shown = squares > CANCELLED * (sums[2] + distance**2 * sums[4])
        scores = sums[0] - distance * sums[1]
        return np.divide(scores, np.sqrt(np.abs(squares)), out=np.zeros(len(scores)), where=shown)

    @property
    def observed(self) -> float:
        """The statistic under the observed assignment and no effect."""
        return float(self._statistics(0.0)[0])

    @property
    def on_y(self) -> Floats:
        """The statistic (draws,) of each re-drawn assignment, under no effect."""
        return self._statistics(0.0)[1:]

    def pvalue(self, effect: float) -> float:
        """The two-sided p-value of the hypothesis that every row has this `effect`."""
        sizes = np.abs(self._statistics(effect))
        return permutation_pvalue(is_as_extreme(sizes[1:], sizes[0], 0.0, SOLVED))

    def interval(self, alpha: float) -> tuple[float, float]:
        """The ends of the interval of the effects with a p-value above alpha."""
        return self._end(alpha, -1.0), self._end(alpha, 1.0)

    def _end(self, alpha: float, side: float) -> float:
        """The farthest effect on this `side` of the estimate that the test does not reject.

        It is sought on a grid, and then by bisection. A change of adjustment can leave a gap among
        those effects. The search stops at one that holds 0, so that it agrees with the p-value.
        """
        distances = (self._error or self.rounding or 1.0) * _DISTANCES
        if (to_zero := -side * self.estimate) > 0:
            distances = np.union1d(distances, [to_zero])
            if self.pvalue(0.0) <= alpha:
                distances = distances[distances <= to_zero]

        def accepts(distance: float) -> bool:
            return self.pvalue(self.estimate + side * distance) > alpha

        last = next((k for k in reversed(range(len(distances))) if accepts(distances[k])), 0)
        if last == len(distances) - 1:
            return side * np.inf
        inside, outside = distances[last : last + 2]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
        return float(self.estimate + side * inside)
