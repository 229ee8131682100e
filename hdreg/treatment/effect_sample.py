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
from hdreg.design.subsets import on_rows
from hdreg.errors import HdregError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Positions
from hdreg.numerics.groups import is_binary
from hdreg.report.row_count import RowCount
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.own_lag import TreatedSample, with_own_lag

_NOT_IN_THE_FIT = -1  # the position of an indicator of gaps among the fit's controls
_Same = TypeVar("_Same", bound="EffectSample")


class EffectSample:
    """One treatment of a fit, with the `sample` that its effect is estimated on.

    That may have the treatment's lag, and may lack some of the fit's rows and columns.
    """

    def __init__(self, est: Estimation, treatment: object) -> None:
        self.est = est
        self._in_fit = est.terms.treatment(treatment)  # its position in the fit's own sample
        self.name = est.sample.labels[self._in_fit]
        treated = self._treated_sample()
        self.notes_on_rows = treated.notes
        self._row_count = treated.row_count
        self.sample = treated.sample
        self.position = treated.position  # and in `sample`, which may have its lag too
        self.dependence = treated.dependence
        self._treatment = treated.sample.T[:, treated.position]
        self._outcome = treated.sample.y
        self.is_binary = is_binary(self._treatment)
        self._used_controls = np.arange(est.design.q)  # those of `sample`, in the fit's W
        self.left_out: Positions = np.zeros(0, dtype=np.intp)  # the fit's columns, by `leave_out`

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
        return with_own_lag(self.est, self._in_fit)

    @cached_property
    def _model(self) -> ControlModel:
        """The model without the treatment, built once for all the methods."""
        return self._model_of(self.sample)

    def _model_of(self, sample: Sample) -> ControlModel:
        """The model without the treatment, from `sample` or from it with fewer controls."""
        # The fit tells whether there are singletons only if the sample is still its own.
        is_changed = self.sample is not self.est.sample
        may_have_singletons = is_changed or bool(self.est.design.singletons.any())
        return ControlModel.without(
            sample, [self.position], self.dependence, self._treatment, may_have_singletons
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
        others = self.sample.without_free([self.position])
        free = others.factorize_free().free
        others = on_rows(others, free, rows)
        other = self._copy()
        other._treatment, other._outcome = self._treatment[rows], self._outcome[rows]
        labels = [*others.labels[: others.m], self.name, *others.labels[others.m :]]
        T = np.column_stack([others.T, other._treatment])
        other.sample, other.position = replace(others, T=T, labels=labels), others.m
        other.dependence = self.dependence.only(rows)
        other._row_count = self._row_count.less(
            len(self._outcome) - len(rows), "whose gaps could confound"
        )
        return other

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
