"""The outcome's equation at the estimate, and the first stages as fits of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.instruments import first_stage_sample
from hdreg.design.new_rows import read_new_rows
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, OptionError
from hdreg.estimation.estimation import Estimation
from hdreg.iv.methods import IVFit
from hdreg.iv.model import IVModel
from hdreg.numerics.arrays import Floats
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.rank import independent_columns
from hdreg.ols.fit import Fit
from hdreg.results.results import HDOLSResults


@dataclass(frozen=True)
class OutcomeEquation:
    """The structural equation at the estimate, which gives residuals and predictions.

    It is y = T tau + W beta + the absorbed effects + residual, where T holds the actual endogenous
    columns, and not their first-stage fits.
    """

    sample: Sample
    params: Floats  # (m + q,): tau and then beta, for all of the sample's columns
    fit: Fit  # a fit with this equation's residuals and absorbed effects

    @classmethod
    def of(cls, model: IVModel, iv_fit: IVFit) -> OutcomeEquation:
        """The structural equation that goes with a method's estimate.

        2SLS has it in its second stage, whose residuals are the structural ones. The jackknife and
        the lasso estimate only the endogenous columns' coefficients. So y less those columns' part
        is fitted by least squares to the exogenous free terms and the controls that the method held
        fixed. Other controls get 0. That fit standardizes the controls, and has no ridge. This
        raises for "adaptive", and if the lasso's estimate is NaN.
        """
        sample = model.sample
        if iv_fit.two_stage:
            second = iv_fit.two_stage.second
            return cls(second.sample, second.fit.params, second.fit)
        if iv_fit.controls is None:
            raise OptionError(
                "method='adaptive' averages over the controls' coefficients, and so has no "
                "residuals or predictions. Use another method."
            )
        values = iv_fit.estimate.values
        if np.isnan(values).any():
            raise IdentificationError(" ".join(iv_fit.cautions))
        used = np.append(model.exogenous, sample.m + iv_fit.controls)
        controls = replace(sample.only(used).evenly_penalized(), y=model.y - mul(model.D, values))
        fit = Fit(controls.factorize(standardize=True), controls.y, controls.T)
        params = np.zeros(sample.m + sample.W.q)
        params[used] = fit.params
        params[model.positions] = values
        return cls(sample, params, fit)

    @property
    def residuals(self) -> pd.Series:
        """The structural residuals in the outcome's units, without the roots of the weights."""
        return self.sample.series(self.fit.resid / self.fit.design.free.root)

    def predict(self, newdata: Any) -> pd.Series:
        """The predictions for a frame of new rows, with NaN where an input is missing."""
        rows = read_new_rows(self.sample, newdata, None)
        effects = None if rows.levels is None else self.fit.effects
        means = rows.predict(self.params, effects)
        return pd.Series(rows.spread(means), rows.index.copy())


def first_stage_fits(model: IVModel, iv_fit: IVFit) -> dict[str, HDOLSResults]:
    """Each endogenous column's fit on the controls and the free instruments, by its name.

    After 2SLS they take the ridge, the penalties and the `cov_type` that it used, and choose none
    anew. Raises `IdentificationError` if the instruments cannot all be free, as when they are too
    many.
    """
    options = iv_fit.two_stage.second.options if iv_fit.two_stage else model.options
    dependence = options.in_time(model.dependence)
    used = _independent_terms(model)
    fits = {}
    for name, position in zip(model.names, model.positions.tolist(), strict=True):
        sample = first_stage_sample(
            model.sample, model.positions, position, model.instruments, used
        )
        if iv_fit.two_stage:
            sample = replace(sample, W=iv_fit.two_stage.second.sample.W)
        try:
            fits[name] = HDOLSResults(Estimation.of(sample, dependence, options))
        except IdentificationError as error:
            raise IdentificationError(
                f"The first stage cannot be fitted with every instrument free. {error}"
            ) from None
    return fits


def _independent_terms(model: IVModel) -> list[str]:
    """The names of the instruments' terms that a first stage can hold as free terms.

    A term of one column is left out if the exogenous free terms and the other such terms span it.
    Terms of several columns all stay, as a fit drops a factor's redundant levels itself. All terms
    stay if those of one column are as many as the rows or more, and the fit then refuses them.
    """
    terms = model.instruments.terms
    single = {span[0]: name for name, span in terms.items() if len(span) == 1}
    if len(single) >= len(model.y):  # too many for a fit, which says so
        return list(terms)
    positions = np.array(sorted(single), dtype=np.intp)
    Z = model.instruments.columns.select(positions).dense()
    kept = independent_columns(model.beyond_exogenous(Z), column_lengths(model.free.weigh(Z)))
    repeated = {single[position] for position in np.delete(positions, kept).tolist()}
    return [name for name in terms if name not in repeated]
