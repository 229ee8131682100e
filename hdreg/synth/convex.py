"""The two methods whose donors' weights are not negative and sum to one.

There are N donors and m treated units. See docs/methods.md, "The other synthetic controls".
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import mul
from hdreg.progress import tracked
from hdreg.synth.simplex import simplex_weights
from hdreg.synth.synthesis import Synthesis, Synthesizer
from hdreg.synth.variance import MOST_PLACEBOS


class Convex(Synthesizer):
    """A synthetic control that is a weighted average of the donors. Each placebo is a refit."""

    _WORK_PER_CELL: float  # of one choice of weights, in operations, as measured

    def work_to_fit(self, earlier: int) -> float:
        count = len(self.donors)
        return self._WORK_PER_CELL * min(count, MOST_PLACEBOS) * count * earlier

    @abstractmethod
    def choose_weights(
        self, before: Floats, after: Floats, treated: Floats
    ) -> tuple[Floats, Floats]:
        """The donors' weights (N,) and the earlier periods' weights (earlier,).

        `before` (N, earlier) and `after` (N, later) hold the donors' outcomes, and `treated`
        (m, earlier) holds the treated units' earlier ones.
        """

    def fit(self, treated: Floats, earlier: Positions, later: Positions) -> Synthesis:
        """The cohort's synthetic control, with a placebo for each of the first 200 donors.

        A placebo treats one donor as the cohort, and chooses weights w on the others. Its gap holds
        that donor's noise and theirs, so it is studentized by dividing by sqrt(1 + |w|^2). If the
        period weights are 0, as for "sc", each treated unit's gaps are taken less its earlier
        mean's distance from the cohort's. That leaves the cohort's mean gap as it is.
        """

        def solve(donors: Floats, units: Floats) -> tuple[Floats, Floats, Floats]:
            """The gaps (units, later) of `units` against `donors`, and the two sets of weights.

            A gap is the distance from the weighted donors, less its weighted earlier values.
            """
            donor_weights, of_periods = self.choose_weights(
                donors[:, earlier], donors[:, later], units[:, earlier]
            )
            apart = units - mul(donors.T, donor_weights)
            gaps = apart[:, later] - mul(apart[:, earlier], of_periods)[:, None]
            return gaps, donor_weights, of_periods

        placebos = []
        studentized = []
        for donor in tracked(range(min(len(self.donors), MOST_PLACEBOS)), "placebos"):
            stand_in = self.donors[[donor]]
            gaps, donor_weights, _ = solve(np.delete(self.donors, donor, axis=0), stand_in)
            placebos.append(gaps[0])
            studentized.append(gaps[0] / np.sqrt(1 + donor_weights @ donor_weights))
        gaps, donor_weights, of_periods = solve(self.donors, treated)
        # The donors match the cohort's mean level, so its units' levels are no part of its noise.
        # Period weights that sum to one have removed them already.
        levels = _centred(treated[:, earlier].mean(axis=1, keepdims=True))
        gaps -= (1 - of_periods.sum()) * levels
        period_weights = np.tile(of_periods[:, None], len(later))
        return Synthesis(
            gaps, donor_weights, period_weights, np.array(placebos), np.array(studentized)
        )


class SyntheticControl(Convex):
    """Abadie, Diamond and Hainmueller's (2010) synthetic control, on the earlier outcomes alone."""

    _WORK_PER_CELL = 1.5e3
    shows_its_fit = True

    def choose_weights(
        self, before: Floats, after: Floats, treated: Floats
    ) -> tuple[Floats, Floats]:
        """The donors' weights that best match the cohort's earlier mean, and period weights of 0.

        The donors' weights w minimize |before'w - the mean row of `treated`|^2 on the simplex.
        There is no intercept, and no earlier gap is subtracted from the later ones.
        """
        return simplex_weights(before.T, treated.mean(axis=0)), np.zeros(before.shape[1])


class SyntheticDiD(Convex):
    """Synthetic difference in differences (Arkhangelsky, Athey, Hirshberg, Imbens, Wager 2021)."""

    _WORK_PER_CELL = 4e3

    def choose_weights(
        self, before: Floats, after: Floats, treated: Floats
    ) -> tuple[Floats, Floats]:
        """The donors' and the periods' weights of that paper's Algorithm 1, each on the simplex.

        The donors' weights w match the cohort's earlier mean path, with the penalty
        sqrt(m * later) * s^2 * earlier * |w|^2, where s^2 is the variance of the donors' earlier
        first differences. The periods' weights match each donor's later mean by its earlier
        outcomes. Both fits have an intercept, which centring removes.
        """
        differences = np.diff(before)
        variance = differences.var(ddof=1) if differences.size > 1 else 0.0
        penalty = np.sqrt(len(treated) * after.shape[1]) * variance * before.shape[1]
        of_donors = simplex_weights(_centred(before.T), _centred(treated.mean(axis=0)), penalty)
        of_periods = simplex_weights(_centred(before), _centred(after.mean(axis=1)))
        return of_donors, of_periods


def _centred(values: Floats) -> Floats:
    """A vector less its mean, or each column of a matrix less its own."""
    return values - values.mean(axis=0)
