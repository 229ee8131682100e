"""The rows and columns of a fit that an effect is estimated on."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from hdreg.choices import EffectsRow
from hdreg.covariance.dependence import Dependence
from hdreg.design.filling import gap_indicators
from hdreg.design.refilling import refilled
from hdreg.design.sample import Sample
from hdreg.errors import HdregError, IdentificationError
from hdreg.numerics.arrays import Mask, Positions
from hdreg.numerics.groups import is_binary
from hdreg.report.row_count import RowCount
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.own_lag import with_own_lag
from hdreg.treatment.question import Question
from hdreg.treatment.shared_work import SharedWork
from hdreg.treatment.treated import TreatedSample, without_variation

_NOT_IN_THE_FIT = -1  # the position of an indicator of gaps among the fit's controls
_Same = TypeVar("_Same", bound="EffectSample")


class EffectSample:
    """One treatment of a fit, with the `sample` that its effect is estimated on.

    That may have the treatment's lag, and may lack some of the fit's rows and columns.
    """

    def __init__(self, question: Question, shared: SharedWork | None = None) -> None:
        self.question = question
        self.est = est = question.est
        self.name = question.name
        self._in_fit = question.position  # its position in the fit's own sample
        self._shared = shared or SharedWork()
        # The controls of `sample`, by their positions in the fit's W.
        self._used_controls = np.setdiff1d(np.arange(est.design.q), self._in_fit - est.sample.m)
        self.left_out: Positions = np.zeros(0, dtype=np.intp)  # the fit's columns, by `leave_out`
        self._take(self._treated_sample())

    def _take(self, treated: TreatedSample) -> None:
        """Make this the sample that the effect is estimated on, before any estimate."""
        self.sample = treated.sample
        self.position = treated.position  # in `sample`, which may have its lag too
        self.dependence = treated.dependence
        self.notes_on_rows = treated.notes
        self._row_count = treated.row_count
        self._lags = treated.lags
        self._treatment = treated.treatment
        self._outcome = treated.sample.y
        self.is_binary = is_binary(self._treatment)

    @property
    def holds_lag(self) -> bool:
        """Whether the treatment's lag is held fixed."""
        return bool(self._lags)

    @property
    def _treated(self) -> TreatedSample:
        """The sample as it stands, with its treatment, dependence and count of rows."""
        on_rows = self._row_count, self.notes_on_rows, self._lags
        return TreatedSample(self.sample, self.position, self.dependence, *on_rows)

    def _on(self: _Same, treated: TreatedSample) -> _Same:
        """A copy that is estimated on this sample, which has the same controls."""
        other = self._copy()
        other._take(treated)
        return other

    def own_positions(self, positions: Positions) -> Positions:
        """The positions in `sample` of those of the fit's columns at `positions` that it has."""
        fitted, own = self.est.sample, self.sample
        free = set(fitted.label(positions[positions < fitted.m].tolist()))
        in_T = [j for j in range(own.m) if own.labels[j] in free]
        in_W = np.flatnonzero(
            np.isin(self._used_controls, positions[positions >= fitted.m] - fitted.m)
        )
        return np.append(np.array(in_T, dtype=np.intp), own.m + in_W)

    def leave_out(self, positions: Positions) -> None:
        """Take the fit's columns at these `positions` out of the sample, before any estimate."""
        sample, omitted = self.sample, self.own_positions(positions)
        self.left_out = np.union1d(self.left_out, positions)
        if len(omitted):
            kept = np.delete(np.arange(len(sample.labels)), omitted)
            self.sample = sample.only(kept)
            self.position = int(np.searchsorted(kept, self.position))
            self._used_controls = self._used_controls[kept[kept >= sample.m] - sample.m]

    def _treated_sample(self) -> TreatedSample:
        """The sample that the effect is estimated on."""
        est, position = self.est, self._in_fit
        controls = est.design.controls
        if self.question.is_penalized and controls.is_spanned_by_free(position - est.sample.m):
            raise without_variation(self.name, est.sample.columns(np.array([position])), "")
        treated, filled = with_own_lag(est, position), est.sample.W.filled
        if not self.question.is_penalized or filled is None:
            return treated
        gaps = filled[:, [position - est.sample.m]].nonzero()[0]
        if not len(gaps):
            return treated
        if est.dependence.timeline:
            raise IdentificationError(
                f"{self.name!r} has gaps that were filled, and so has its lag. Fit it in unpen()."
            )
        observed = np.delete(np.arange(len(est.sample.y)), gaps)
        treated = treated.on_rows(observed, f"without {self.name!r}")
        treated.require_variation(" on the rows that have it")
        return treated

    @cached_property
    def _model(self) -> ControlModel:
        """The model without the treatment, built once for all the methods."""
        return self._model_of(self.sample)

    def _model_of(self, sample: Sample) -> ControlModel:
        """The model without the treatment, from `sample` or from it with fewer controls."""
        # The fit tells whether there are singletons, unless rows went or free columns came.
        fitted = self.est.sample
        added = set(sample.labels[: sample.m]) - {self.name, *fitted.labels[: fitted.m]}
        is_changed = bool(added) or len(sample.y) < len(fitted.y)
        may_have_singletons = is_changed or bool(self.est.design.singletons.any())
        return ControlModel.without(
            sample,
            [self.position],
            self.dependence,
            self._treatment,
            may_have_singletons,
            self._shared,
        )

    def row_count(self, method: EffectsRow) -> RowCount:
        """The count of the rows that a method uses, with the reasons why it drops the others.

        All but "fit" drop the singletons and, if the treatment's lag is held fixed, the rows that
        lack one.
        """
        if method == "fit":
            return RowCount.of(self.est.sample.rows)
        try:
            informative = len(self._model.rows)
        except HdregError:  # the method has refused too, for the same reason
            return self._row_count
        return replace(self._row_count, singletons=self._row_count.used - informative)

    def is_in_subgroup(self, sample: Sample) -> Mask:
        """A mask of the rows of a `sample` from the fit that are in the question's subgroup."""
        assert self.question.subgroups is not None
        codes = self.est.sample.on_rows_of(sample, self.question.subgroups.codes)
        return codes == self.question.level

    def _copy(self: _Same) -> _Same:
        """A copy that has forgotten all that it worked out, so that its sample may be changed."""
        other = copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        return other

    def on_rows(self: _Same, rows: Positions | None) -> _Same:
        """A copy on the sample's ascending `rows`, whose gaps are harmless; None for all."""
        if rows is None:
            return self
        return self._on(self._treated.on_rows(rows, "whose gaps could confound"))

    def under(self: _Same, dependence: Dependence) -> _Same:
        """A copy whose rows have another `dependence`, such as shorter blocks of periods."""
        other = self._copy()
        other.dependence = dependence
        return other

    def refilled(self: _Same) -> _Same:
        """A copy whose gaps are filled by the other free terms; itself if that changes nothing."""
        if self.sample.W.filled is None:
            return self
        W = refilled(self.sample.without_free([self.position]))
        if W is self.sample.W:
            return self
        other = self._copy()
        other.sample = replace(self.sample, W=W)
        return other

    @property
    def with_gap_indicators(self: _Same) -> _Same:
        """A copy whose controls end with the indicators of their gaps; without gaps, itself."""
        sample = self.sample
        if sample.W.filled is None or _NOT_IN_THE_FIT in self._used_controls:
            return self
        indicators, of_columns = gap_indicators(sample.W)
        names = (f"missing({label})" for label in sample.control_labels(of_columns))
        other = self._copy()
        other.sample = replace(
            sample, W=sample.W.beside(indicators), labels=[*sample.labels, *names], source=None
        )
        other._used_controls = np.append(self._used_controls, [_NOT_IN_THE_FIT] * indicators.q)
        return other

    def _in_the_fit(self, positions: Positions) -> Positions:
        """The positions in the fit's W of the sample's controls at these, less any indicators."""
        in_fit = self._used_controls[positions]
        return in_fit[in_fit != _NOT_IN_THE_FIT]
