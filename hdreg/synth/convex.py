"""The two methods whose donors' weights are not negative and sum to one."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul
from hdreg.progress import tracked
from hdreg.synth.simplex import simplex_weights
from hdreg.synth.synthesis import Synthesis, Synthesizer
from hdreg.synth.variance import MOST_PLACEBOS


class Convex(Synthesizer):
    """Each placebo is a fit of its own."""

    @abstractmethod
    def weights(self, before: Array, after: Array, treated: Array) -> tuple[Array, Array]:
        """Of the donors and of the earlier periods. `treated` holds the earlier outcomes."""

    def fit(self, treated: Array, earlier: Array, later: Array) -> Synthesis:
        def solve(donors: Array, units: Array) -> tuple[Array, Array, Array]:
            weights, of_periods = self.weights(
                donors[:, earlier], donors[:, later], units[:, earlier]
            )
            apart = units - mul(donors.T, weights)
            gaps = apart[:, later] - mul(apart[:, earlier], of_periods)[:, None]
            return gaps, weights, of_periods

        placebos = []
        noise = []
        for donor in tracked(range(min(len(self.donors), MOST_PLACEBOS)), "placebos"):
            gaps, weights, _ = solve(np.delete(self.donors, donor, axis=0), self.donors[[donor]])
            placebos.append(gaps[0])
            noise.append(gaps[0] / np.sqrt(1 + weights @ weights))
        gaps, weights, of_periods = solve(self.donors, treated)
        # The donors match the cohort's mean level, so its units' levels are no part of its noise.
        gaps -= (1 - of_periods.sum()) * _centred(treated[:, earlier].mean(axis=1, keepdims=True))
        period_weights = np.tile(of_periods[:, None], len(later))
        return Synthesis(gaps, weights, period_weights, np.array(placebos), np.array(noise))


class SyntheticControl(Convex):
    """Abadie, Diamond and Hainmueller's (2010), on all the earlier outcomes and nothing else."""

    def weights(self, before: Array, after: Array, treated: Array) -> tuple[Array, Array]:
        return simplex_weights(before.T, treated.mean(axis=0)), np.zeros(before.shape[1])


class SyntheticDiD(Convex):
    """Arkhangelsky, Athey, Hirshberg, Imbens and Wager's (2021). Both fits have an intercept."""

    def weights(self, before: Array, after: Array, treated: Array) -> tuple[Array, Array]:
        differences = np.diff(before)
        noise = differences.var(ddof=1) if differences.size > 1 else 0.0
        penalty = np.sqrt(len(treated) * after.shape[1]) * noise * before.shape[1]
        of_donors = simplex_weights(_centred(before.T), _centred(treated.mean(axis=0)), penalty)
        return of_donors, simplex_weights(_centred(before), _centred(after.mean(axis=1)))


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0)
