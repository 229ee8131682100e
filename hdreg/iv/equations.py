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
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.rank import independent_columns
from hdreg.ols.fit import Fit
from hdreg.results.results import HDOLSResults


@dataclass(frozen=True)
class OutcomeEquation:
    """y = T tau + W beta + the absorbed effects + residual, with the actual endogenous columns."""

    sample: Sample
    params: Array  # for all of the sample's columns
    fit: Fit  # of which the residuals and the effects count

    @classmethod
    def of(cls, model: IVModel, found: IVFit) -> OutcomeEquation:
        """Other methods than 2SLS fit y - D tau to their controls by least squares."""
        sample = model.sample
        if found.two_stage:
            second = found.two_stage.second
            return cls(second.sample, second.fit.params, second.fit)
        if found.controls is None:
            raise OptionError(
                "method='adaptive' averages over the controls' coefficients, and so has no "
                "residuals or predictions. Use another method."
            )
        values = found.estimate.values
        if np.isnan(values).any():
            raise IdentificationError(" ".join(found.cautions))
        used = np.append(model.exogenous, sample.m + found.controls)
        controls = replace(sample.only(used), y=model.y - mul(model.D, values))
        fit = Fit(controls.factorize(standardize=True), controls.y, controls.T)
        params = np.zeros(sample.m + sample.W.q)
        params[used] = fit.params
        params[model.positions] = values
        return cls(sample, params, fit)

    @property
    def residuals(self) -> pd.Series:
        return self.sample.series(self.fit.resid / self.fit.design.free.root)

    def predict(self, newdata: Any) -> pd.Series:
        rows = read_new_rows(self.sample, newdata, None)
        means = rows.predict(self.params, None if rows.levels is None else self.fit.effects)
        return pd.Series(rows.spread(means), rows.index.copy())


def first_stage_fits(model: IVModel, found: IVFit) -> dict[str, HDOLSResults]:
    """Each endogenous column on the controls, with the instruments free."""
    options = found.two_stage.second.options if found.two_stage else model.options
    dependence = options.in_time(model.dependence)
    used = _independent_terms(model)
    fits = {}
    for name, at in zip(model.names, model.positions.tolist(), strict=True):
        sample = first_stage_sample(model.sample, model.positions, at, model.instruments, used)
        try:
            fits[name] = HDOLSResults(Estimation.of(sample, dependence, options))
        except IdentificationError as error:
            raise IdentificationError(
                f"The first stage cannot be fitted with every instrument free. {error}"
            ) from None
    return fits


def _independent_terms(model: IVModel) -> list[str]:
    """The instruments' terms, less single columns that others span. A fit thins factors itself."""
    terms = model.instruments.terms
    single = {span[0]: name for name, span in terms.items() if len(span) == 1}
    if len(single) >= len(model.y):  # too many for a fit, which says so
        return list(terms)
    positions = np.array(sorted(single), dtype=np.intp)
    Z = model.instruments.columns.select(positions).dense()
    kept = independent_columns(model.beyond_exogenous(Z), column_lengths(model.free.weigh(Z)))
    repeated = {single[at] for at in np.delete(positions, kept).tolist()}
    return [name for name in terms if name not in repeated]
