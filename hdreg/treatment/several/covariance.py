"""The joint covariance of several effects, as the t and F tests and the bands take it.

Each effect's scores give the correlations, which are scaled to the effects' own errors.
Coefficients of one regression keep its covariance whole. See docs/methods.md, "Their covariance".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.caution import Caution, gathered
from hdreg.covariance.cautions import doubt_caution
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance, KnownMatrix
from hdreg.covariance.trust import Support
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Integers, Positions
from hdreg.numerics.blas import mul, row_squares
from hdreg.numerics.groups import Groups, renumbered
from hdreg.numerics.rank import correlation, span, unit_columns
from hdreg.report.row_count import RowCount
from hdreg.treatment.influence import (
    Combination,
    Influence,
    joint_covariance,
    row_weights_on,
    rows_of,
)
from hdreg.treatment.omitted.origin import Origin


@dataclass(frozen=True)
class _Joined(KnownMatrix):
    """The covariance of p effects, whose combinations take their df from the row weights."""

    own_df: Floats  # (p,)
    of_rows: Floats  # (n, p): the effects' row weights, at the length of their errors
    outcomes: Integers  # (p,): the response of each
    dependence: Dependence

    @property
    def common_df(self) -> None:  # type: ignore[override]
        return None

    def _effective(self, combinations: Floats) -> float:
        """The effective number of rows or clusters behind some `combinations` (k, p) together."""
        used = np.flatnonzero(combinations.any(axis=0))
        shocks = span(mul(self.of_rows[:, used], combinations[:, used].T))
        return min(Support.of(shocks, codes).effective for codes in self.dependence.groupings)

    @cached_property
    def _alone(self) -> Floats:
        """The effective number (p,) of each effect by itself."""
        return np.array([self._effective(row[None]) for row in np.eye(len(self.own_df))])

    def _degrees(self, combinations: Floats) -> float:
        """The effective number for the `combinations`, times its effects' df over their own.

        That ratio is a harmonic mean, by their parts in the errors. One effect keeps its df.
        Different outcomes have different noise, so they get just the mean of their df.
        """
        used = np.flatnonzero(combinations.any(axis=0))
        errors = np.sqrt(self.known.diagonal())
        parts = row_squares(span((combinations * errors).T))[used] ** 0.5  # however it is written
        effective = 1.0
        alone: Floats = np.ones(len(used))
        if len(used) > 1 and not np.ptp(self.outcomes[used]):
            effective, alone = self._effective(combinations), self._alone[used]
        inverse = float(np.average(alone / self.own_df[used], weights=parts))
        return effective / inverse if inverse else np.inf

    def degrees_of_freedom(self, row_weights: Floats) -> Floats:
        return np.array([self._degrees(row[None]) for row in row_weights])

    def joint_reference(self, row_weights: Floats) -> tuple[float, float]:
        """Hotelling's reference (df, c) for a Wishart matrix on the combinations' df."""
        eta = self._degrees(row_weights)
        df = eta - len(row_weights) + 1
        return df, 1.0 if np.isinf(eta) else df / eta


class JointCovariance:
    """Several effects as a set of coefficients to test, by their `labels`.

    `clusters` has each way's codes on all the user's rows.
    """

    def __init__(
        self,
        origins: Sequence[Origin],
        labels: list[str],
        clusters: Sequence[Groups],
        row_count: RowCount,
    ) -> None:
        self._origins = origins
        self._clusters = clusters
        self.labels = labels
        self.row_count = row_count
        self.params = np.array([x.effect.distribution.estimate for x in origins])
        self.errors = np.array([x.effect.distribution.error for x in origins])

    def with_errors(self) -> Positions:
        return np.flatnonzero(self.errors > 0)

    @cached_property
    def _combinations(self) -> list[Combination]:
        """The error of each effect that has one, as a combination of estimates' influences."""
        influences = (self._origins[j].effect.influence for j in self.with_errors())
        return [Combination.of(influence) for influence in influences if influence]

    @cached_property
    def _influences(self) -> list[Influence]:
        """The influences in those combinations, each once."""
        return list(dict.fromkeys(part for one in self._combinations for part in one.parts))

    @cached_property
    def _regression(self) -> Estimation | None:
        """The regression whose coefficients all the effects with errors are, if there is one."""
        fits = [influence.regression for influence in self._influences]
        return fits[0] if fits and all(est is fits[0] for est in fits) else None

    @cached_property
    def covariance(self) -> Covariance:
        if self._regression:
            return self._regression.covariance
        influences, rows = self._influences, rows_of(self._influences)
        needed_bytes = 8.0 * len(influences) * (4 * len(rows) + 10 * len(influences))
        require_memory(
            needed_bytes, f"The covariance of {len(influences):,} effects", "Name fewer."
        )
        places = {influence: place for place, influence in enumerate(influences)}
        multipliers = np.zeros((len(self._combinations), len(influences)))
        for row, one in zip(multipliers, self._combinations, strict=True):
            row[[places[part] for part in one.parts]] = one.multipliers

        dependence = self._dependence(rows)
        matrix = multipliers @ joint_covariance(influences, dependence) @ multipliers.T
        matrix += np.diag([one.own_variance for one in self._combinations])
        errors = self.errors[self.with_errors()]
        matrix = correlation(matrix) * np.outer(errors, errors)
        row_weights = unit_columns(mul(row_weights_on(rows, influences), multipliers.T)) * errors
        origins = [self._origins[j] for j in self.with_errors()]
        outcomes = renumbered(np.array([id(x.est) for x in origins]))
        own_df = np.array([x.effect.distribution.df for x in origins])
        return _Joined(matrix, np.nan, own_df, row_weights, outcomes, dependence)

    def _dependence(self, rows: Positions) -> Dependence:
        """The dependence of these of the user's `rows`, with the blocks of the longest horizon."""
        ways = tuple(replace(way, codes=renumbered(way.codes[rows])) for way in self._clusters)
        fits = {id(x.est): x.est for x in self._origins}.values()
        timed = [(est, est.dependence.timeline) for est in fits if est.dependence.timeline]
        if not timed:
            return Dependence(ways)
        periods = np.zeros(len(timed[0][0].sample.rows.original), dtype=np.int64)
        for est, timeline in timed:
            periods[est.sample.rows.kept] = timeline.periods
        longest = max((timeline for _, timeline in timed), key=lambda timeline: timeline.horizon)
        return Dependence(ways, replace(longest, periods=periods[rows], groupings=())).in_blocks()

    @cached_property
    def matrix(self) -> Floats:
        """The covariance of all the effects: NaN for one without an error, 0 for an exact one."""
        known = self.with_errors()
        matrix = 0.0 * np.outer(self.errors, self.errors)
        if len(known):
            matrix[np.ix_(known, known)] = self.covariance.matrix(self.row_weights(known))
        return matrix

    def require_errors(self, positions: Positions) -> None:
        """Raise an IdentificationError if an effect at these `positions` has no standard error."""
        if len(lacking := np.setdiff1d(positions, self.with_errors())):
            names = listing(self.labels[j] for j in lacking)
            raise IdentificationError(f"The effect {names} has no standard error. Leave it out.")

    def row_weights(self, positions: Positions) -> Floats:
        """What the `covariance` takes for the effects at these `positions`, a row for each."""
        self.require_errors(positions)
        if self._regression:
            places = np.searchsorted(self.with_errors(), positions)
            return np.array([self._influences[k].row_weights for k in places])
        return 1.0 * np.equal.outer(positions, self.with_errors())

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """The caution if the rows cannot support a joint test, and those of the effects in it."""
        raised = gathered((self.labels[j], self._origins[j].effect.cautions) for j in positions)
        return [*self._on_joint_test(row_weights, subject), *raised]

    def _on_joint_test(self, row_weights: Floats, subject: str) -> list[Caution]:
        """The caution, if a test of several combinations rests on too few rows or clusters."""
        if len(row_weights) == 1:
            return []
        if est := self._regression:
            doubt = est.trust.judge(row_weights, est.covariance)
            return [doubt_caution(doubt, subject, est.dependence)] if doubt else []
        if not self.covariance.is_too_thin_for(row_weights):
            return []
        return [
            Caution(
                "too_many_hypotheses",
                f"The rows, clusters or blocks of periods are too few for {subject}, so it can "
                "mislead, or have no power. Test fewer effects, or their mean.",
            )
        ]
