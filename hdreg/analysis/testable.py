"""What the t and F tests need of a set of estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.coefficients import NO_NOISE, unidentified_cautions
from hdreg.checks.gaps import gap_cautions
from hdreg.checks.ways_out import Doubted
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.coefficients import has_error
from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Positions
from hdreg.report.row_count import RowCount


class Testable(Protocol):
    """A set of coefficients with their covariance, as the t and F tests take it.

    Coefficients go by their position in `labels` and `params`. Row weights are whatever the
    `covariance` takes: a fit's have a column for each row of data, and a known matrix takes a
    column for each coefficient.
    """

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def params(self) -> Floats: ...

    @property
    def covariance(self) -> Covariance: ...

    @property
    def row_count(self) -> RowCount: ...

    def with_errors(self) -> Positions:
        """The positions of the coefficients that have standard errors."""

    def row_weights(self, positions: Positions) -> Floats:
        """The row weights of each coefficient at `positions`; raises if one can have no error."""

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """The cautions on a test of some combinations of the coefficients, worst first.

        `row_weights` has a row for each combination, and `positions` are the coefficients that they
        involve. `subject` names the test in a sentence.
        """


@dataclass(frozen=True)
class FitCoefficients:
    """The coefficients of a fit, under its own covariance."""

    est: Estimation
    has_tests: bool = True  # whether a caution may offer ritest() and wildboottest()

    @property
    def labels(self) -> Sequence[str]:
        return self.est.sample.labels

    @property
    def params(self) -> Floats:
        return self.est.fit.params

    @property
    def covariance(self) -> Covariance:
        return self.est.covariance

    @property
    def row_count(self) -> RowCount:
        return RowCount.of(self.est.sample.rows)

    def with_errors(self) -> Positions:
        return np.flatnonzero(~np.isnan(self.est.inference.all_errors))

    def row_weights(self, positions: Positions) -> Floats:
        """The row weights (k, n) of the coefficients at `positions`; each must have an error."""
        est = self.est
        lacking = positions[~has_error(est.design, positions)]
        if len(lacking):
            raise IdentificationError(
                f"{listing(est.sample.label(lacking))} is penalized and has no standard error, so "
                "it cannot be tested. List it in effect([...]), which frees it and tests it."
            )
        return est.design.row_weights(positions)

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """The cautions on a test of the estimates with these `row_weights` (k, n), worst first.

        A fit whose noise variance is 0 only because rows repeat gets just that caution. Otherwise
        one fires if the check on errors finds a flaw, and one if a coefficient at `positions`
        depends on a dropped redundant column, or on filled gaps.
        """
        est = self.est
        if est.repeats_hide_noise:
            return [NO_NOISE]
        doubt = est.trust.judge(row_weights, est.covariance)
        on_the_error = []
        if doubt:
            single = int(positions[0]) if len(positions) == 1 else None
            way_out = Doubted(est, [row_weights], single, self.has_tests).way_out(doubt)
            on_the_error.append(doubt_caution(doubt, subject, est.dependence, way_out))
        tested = [j for j in positions.tolist() if j != est.design.free.constant]
        on_gaps = gap_cautions(est.sample, est.dependence, tested)
        return [*on_the_error, *unidentified_cautions(est.sample, positions.tolist()), *on_gaps]
