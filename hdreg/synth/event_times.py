"""The effects by event time as a set of estimates: their tests, and a band that covers them all.

See docs/methods.md, "Event times together".
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.bands import critical_values
from hdreg.analysis.restrictions import relabelled
from hdreg.caution import Caution
from hdreg.covariance.interface import Covariance, KnownMatrix
from hdreg.errors import IdentificationError, OptionError, listing, warn
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_squares
from hdreg.synth.cautions import LEAVE_OUT_INFERENCE
from hdreg.synth.study import Study, estimates

_FEW_UNITS = 10  # treated, for an error without placebos


@dataclass(frozen=True)
class _WithOwnDegrees(KnownMatrix):
    """A known covariance of estimates that each have their own degrees of freedom."""

    own_df: Floats  # (p,)

    @property
    def common_df(self) -> Any:
        return None

    def _mean_df(self, weights: Floats) -> Floats:
        """The harmonic means (k,) of the estimates' df, by each row of the `weights` (k, p)."""
        with np.errstate(divide="ignore"):
            return weights.sum(axis=1) / (weights @ (1 / self.own_df))

    def degrees_of_freedom(self, row_weights: Floats) -> Floats:
        """The df (k,) of each combination: a mean of the estimates', by their part in its error."""
        return self._mean_df(np.abs(row_weights) * np.sqrt(self.known.diagonal()))

    def joint_reference(self, row_weights: Floats) -> tuple[float, float]:
        """Hotelling's reference (df, c), with the mean of the df of the estimates in the test."""
        if len(row_weights) == 1:
            return float(self.degrees_of_freedom(row_weights)[0]), 1.0
        eta = float(self._mean_df(column_squares(row_weights)[None])[0])
        df = eta - len(row_weights) + 1
        return df, 1.0 if np.isinf(eta) else df / eta


class EventTimes:
    """A study's mean gaps by event time, as the t and F tests take them.

    In a hypothesis, that of event time k is named effect[k]. `raised` has the study's cautions.
    """

    def __init__(self, study: Study, raised: Sequence[Caution]) -> None:
        self._study, self._raised = study, raised
        self.times = pd.Index(list(study.by_time), name="event_time")
        self.labels = [f"effect[{time}]" for time in self.times]
        self._estimates = estimates(list(study.by_time.values()))
        self.params = self._estimates.value
        self.row_count = study.panel.row_count

    def with_errors(self) -> Positions:
        return np.flatnonzero(~np.isnan(self._estimates.error))

    @property
    def matrix(self) -> Floats:
        """The covariance of the event times that have errors."""
        return self._study.covariance[np.ix_(self.with_errors(), self.with_errors())]

    @property
    def covariance(self) -> Covariance:
        df = self._estimates.df[self.with_errors()]
        if self._study.predictor.is_plain:
            return KnownMatrix(self.matrix, float(df.min()))
        return _WithOwnDegrees(self.matrix, np.nan, df)

    def row_weights(self, positions: Positions) -> Floats:
        """The rows (k, p) of the identity that pick these event times from the `matrix`."""
        if len(lacking := np.setdiff1d(positions, self.with_errors())):
            raise IdentificationError(
                f"The effect at the event time {listing(self.times[lacking])} has no standard "
                "error. Leave it out."
            )
        return 1.0 * np.equal.outer(positions, self.with_errors())

    def cautions(self, positions: Positions, row_weights: Floats, subject: str) -> list[Caution]:
        """The study's cautions, and one if the units behind the tested event times are too few."""
        count = len(row_weights)
        own = list(self._too_plain(positions, max(_FEW_UNITS, 2 * count), subject))
        if not own and count > 1 and self.covariance.is_too_thin_for(row_weights):
            own.append(
                Caution(
                    "too_many_hypotheses",
                    f"The units are too few for {subject}, so it can mislead, or have no power. "
                    "Test fewer event times, or their mean.",
                )
            )
        return [*own, *self._raised]

    def _too_plain(self, positions: Positions, least: int, subject: str) -> Iterator[Caution]:
        """The caution, if an event time has did2s's error and under `least` treated clusters."""
        averages = list(self._study.by_time.values())
        units = min(min(averages[j].units for j in positions), self._study.treated_clusters)
        if self._study.predictor.is_plain and units < least:
            yield Caution(
                "overconfident",
                f"An event time in {subject} has as few as {units} treated, so did2s's error is "
                f"too small there. {LEAVE_OUT_INFERENCE}",
            )

    def warn_if_too_narrow(self, positions: Positions) -> None:
        """Issue that caution as a warning, for a band or a figure, which has no place for it."""
        for caution in self._too_plain(positions, _FEW_UNITS, "the band"):
            warn(caution)

    def by_label(self, hypotheses: Any) -> Any:
        """The user's `hypotheses`, with each label that is an event time replaced by its name."""
        return relabelled(hypotheses, self._names)

    def _names(self, labels: list[Any] | pd.Index) -> list[Any] | pd.Index:
        """The labels, with each whole number replaced by the name of that event time."""
        if isinstance(labels, pd.Index) and labels.equals(pd.RangeIndex(len(self.times))):
            return labels  # they are positions
        return [f"effect[{x}]" if isinstance(x, Integral) else x for x in labels]

    def positions(self, times: Any) -> Positions:
        """The ascending positions of some event `times`; for True, of all that have an error."""
        if times is True or times is np.True_:
            if not len(self.with_errors()):
                raise IdentificationError("No event time has a standard error. See the cautions.")
            return self.with_errors()
        is_list = pd.api.types.is_list_like(times) and not isinstance(times, Mapping)
        given = list(times) if is_list else [times]
        if not given or not all(isinstance(time, Real) and time in self.times for time in given):
            raise OptionError(
                f"joint takes True, or some of the event times from {self.times[0]} to "
                f"{self.times[-1]}; got {times!r}."
            )
        return np.unique(self.times.get_indexer(given))

    def band(self, positions: Positions, alpha: float) -> tuple[Floats, Floats]:
        """The ends of intervals that cover all the effects at `positions` with chance 1 - alpha."""
        chosen = self.row_weights(positions)
        self.warn_if_too_narrow(positions)
        covariance = chosen @ self.matrix @ chosen.T
        df, rng = self._estimates.df[positions], np.random.default_rng(0)
        critical = critical_values(covariance, df, False, alpha, rng)
        half = critical * self._estimates.error[positions]
        return self.params[positions] - half, self.params[positions] + half
