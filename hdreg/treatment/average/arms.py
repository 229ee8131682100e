"""Least squares within each arm, as predictions for every row and as weights on the arm's own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.design.sample import Sample
from hdreg.linalg.absorbed import indicators_among
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import mul, probe
from hdreg.numerics.rounding import is_rounding
from hdreg.storage.interface import MEAN
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.average.covariates import Covariates

_REPRODUCED = 1e-5  # of a known outcome's spread. A prediction that misses by more is arbitrary


class Arm:
    """The regression on the `rows` of one arm. `controls` are the penalized ones that it uses."""

    def __init__(
        self, sample: Sample, covariates: Covariates, controls: RawControls, rows: Array
    ) -> None:
        self.rows = rows
        self._sample = sample
        self._everyone = covariates
        self._own = covariates.on_rows(rows)
        self._controls = controls
        self.free = self._own.free
        self._columns = covariates.columns[:, self._own.kept]

    @property
    def spare_rows(self) -> int:
        """Those that the free terms leave."""
        return len(self.rows) - self.free.rank

    @cached_property
    def design(self) -> Factorization:
        controls = self._controls.select_rows(self.rows)
        own = self._own.sample(self._sample, self._sample.y[self.rows], controls)
        return own.factorize(standardize=True)

    @cached_property
    def _levels(self) -> Any:
        """Takes the arm's effects to all rows. A level that the arm lacks gets 0."""
        factors = self._everyone.factors
        return indicators_among([codes[self.rows] for codes in factors], factors)[0]

    def predict(self, outcome: Array) -> Array:
        """For all rows, from the outcome of the arm's."""
        predicted = np.zeros(len(outcome))
        if self._controls.q:
            prepared = self.design.controls
            slopes = prepared.scale * self.design.penalized(self.free.split(outcome[self.rows])[0])
            predicted += self._controls.dot(slopes, prepared.moments[:, MEAN])
        coordinates = self.free.split((outcome - predicted)[self.rows])[1]
        predicted += mul(self._columns, self.free.solve(coordinates))
        if effects := self.free.effects:
            rest = self.free.weigh((outcome - predicted)[self.rows])
            predicted += self._levels @ effects.coefficients(rest)
        return predicted

    def row_weights(self, shares: Array) -> Array:
        """The a with a'y = shares' predict(y), for the arm's weighted y.

        Each kind of term in turn adds the weights that close what is still open of its means.
        """
        free = self.free
        weights = np.zeros(len(self.rows))

        def still_open() -> Array:
            gap = shares.copy()
            gap[self.rows] -= free.weigh(weights)
            return gap

        if effects := free.effects:
            weights += effects.row_weights(self._levels.T @ shares)
        open_means = mul(self._columns.T, still_open())
        weights += mul(free.basis, open_means @ free.solving_rows(np.arange(free.m)))
        if self._controls.q:
            prepared = self.design.controls
            open_means = self._controls.rdot(still_open(), prepared.moments[:, MEAN])
            weights += self.design.penalized_weights((prepared.scale * open_means)[:, None])[:, 0]
        return weights

    def reaches(self, known: Array) -> Array:
        """The rows for which it recovers an outcome that its terms make without noise."""
        return is_rounding(np.abs(self.predict(known) - known), known.std() + 1, _REPRODUCED)


@dataclass(frozen=True)
class Arms:
    """The ATT needs no regression for the treated, whose own outcomes serve."""

    sample: Sample
    covariates: Covariates
    controls: RawControls
    untreated: Arm
    treated: Arm | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        covariates: Covariates,
        treated: Array,
        estimand: str,
        controls: RawControls | None = None,
    ) -> Arms:
        used = controls or RawControls(len(treated), [])

        def arm(rows: Array) -> Arm:
            return Arm(sample, covariates, used, np.flatnonzero(rows))

        of_treated = arm(treated) if estimand == "ATE" else None
        return cls(sample, covariates, used, arm(~treated), of_treated)

    @property
    def signed(self) -> list[tuple[int, Arm]]:
        """Each regression, with its sign in the effect."""
        return [(-1, self.untreated), *([(1, self.treated)] if self.treated else [])]

    @property
    def spare_rows(self) -> int:
        return min(arm.spare_rows for _, arm in self.signed)

    @property
    def have_room(self) -> bool:
        """Whether each could fit the free covariates twice over, beside its groups."""
        return self.spare_rows >= self.covariates.count

    def effects(self, outcome: Array) -> Array:
        """Each row's. For the ATT only those of the treated mean anything."""
        if_treated = self.treated.predict(outcome) if self.treated else outcome
        return if_treated - self.untreated.predict(outcome)

    def row_weights(self, shares: Array) -> Array:
        """The a with a'y = shares' effects(y), for the weighted y."""
        weights = shares / self.covariates.free.root
        for sign, arm in self.signed:
            weights[arm.rows] = sign * arm.row_weights(shares)
        return weights

    @cached_property
    def matched(self) -> Array:
        """The rows whose effect the regressions determine: tried on one random mixture."""
        free = self.covariates.free
        known = mul(free.basis, probe(free.m, 1)[:, 0]) * np.linalg.norm(free.root) / free.root
        for at, codes in enumerate(self.covariates.factors):
            known += probe(codes.max() + 1, at + 1)[codes, at]
        if self.controls.q:
            moments = self.controls.moments
            slopes = probe(self.controls.q, 1)[:, 0] * inverse_deviations(moments, len(known))
            known += self.controls.dot(slopes, moments[:, MEAN])
        return np.all([arm.reaches(known) for _, arm in self.signed], axis=0)
