"""What the t and F tests need of a set of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.coefficients import NO_NOISE, unidentified_cautions
from hdreg.covariance.cautions import RITEST, doubt_caution
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.report.row_count import RowCount


class Testable(Protocol):
    """Coefficients go by position. `weights` are whatever their `covariance` takes."""

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def params(self) -> Array: ...

    @property
    def covariance(self) -> Covariance: ...

    @property
    def row_count(self) -> RowCount: ...

    def with_errors(self) -> Array:
        """The positions of the coefficients that have standard errors."""

    def row_weights(self, positions: Array) -> Array:
        """A row for each coefficient. Raises if one cannot be tested."""

    def cautions(self, positions: Array, weights: Array, subject: str) -> list[Caution]:
        """On a test of these combinations of the coefficients at `positions`, worst first."""


@dataclass(frozen=True)
class FitCoefficients:
    """The coefficients of a fit, under its own covariance."""

    est: Estimation
    ritest: str = RITEST  # how the user gets a randomization test, as a caution names it

    @property
    def labels(self) -> Sequence[str]:
        return self.est.sample.labels

    @property
    def params(self) -> Array:
        return self.est.fit.params

    @property
    def covariance(self) -> Covariance:
        return self.est.covariance

    @property
    def row_count(self) -> RowCount:
        return RowCount.of(self.est.sample.rows)

    def with_errors(self) -> Array:
        return np.flatnonzero(~np.isnan(self.est.inference.all_errors))

    def row_weights(self, positions: Array) -> Array:
        est = self.est
        if len(lacking := positions[~has_error(est.design, positions)]):
            raise IdentificationError(
                f"{listing(est.sample.label(lacking))} is penalized and has no standard error, so "
                "it cannot be tested. Put it in unpen() to test it."
            )
        return est.design.row_weights(positions)

    def cautions(self, positions: Array, weights: Array, subject: str) -> list[Caution]:
        est = self.est
        if est.sees_no_noise:
            return [NO_NOISE]
        doubt = est.trust.judge(weights, est.covariance)
        treated = np.isin(positions, est.terms.candidates).any()
        ritest = self.ritest if treated else None
        on_the_error = [doubt_caution(doubt, subject, est.dependence, ritest)] if doubt else []
        return [*on_the_error, *unidentified_cautions(est.sample, positions.tolist())]
