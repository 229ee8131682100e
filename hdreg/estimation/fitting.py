"""From a sample to its fit: one factorization, the choice of ridge, and any number of responses."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hdreg.choices import RidgeRule
from hdreg.covariance.timeline import Timeline
from hdreg.design.sample import Sample
from hdreg.forecasting.history import History
from hdreg.forecasting.tuning import best_ridge
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.ridge_path import RidgePath
from hdreg.numerics.arrays import Floats
from hdreg.ols.fit import Fit, coefficients
from hdreg.ols.response import Response
from hdreg.ols.variance import NoiseVariance

_TOGETHER = 32  # responses whose coefficients come from one pass over W


class _Batch:
    """Several responses of one design. The first that needs its coefficients finds them all."""

    def __init__(self, design: Factorization, responses: list[Floats]) -> None:
        self._design = design
        self._responses = responses

    @cached_property
    def params(self) -> Floats:
        """The coefficients (m + q, k) of all k responses, from one pass over W."""
        return coefficients(Response(self._design, np.column_stack(self._responses)))


class _BatchedFit(Fit):
    """A fit that reads its coefficients from one `column` of a batch's."""

    def __init__(self, variance: NoiseVariance, sample: Sample, batch: _Batch, column: int) -> None:
        super().__init__(variance.design, sample.y, sample.T, variance)
        self._batch = batch
        self._column = column

    def _solve(self) -> Floats:
        return self._batch.params[:, self._column]


def fit_each(
    design: Factorization,
    samples: list[Sample],
    ridge: float | RidgeRule,
    timeline: Timeline | None,
) -> list[Fit]:
    """A fit on this design for each of some samples that differ only in y.

    Under `ridge` "loo" or "backtest" each response tunes its own ridge, and "backtest" needs the
    `timeline`. Fits with the same ridge share what depends on the design alone.
    """
    for sample in samples:
        sample.require_finite_response()
    if ridge == "backtest":
        assert timeline is not None
        ridges = [best_ridge(History.of(sample, design, timeline)) for sample in samples]
    elif ridge == "loo":
        path = RidgePath(design, samples[0].y)
        ridges = [path.of(sample.y).best() for sample in samples]
    else:
        ridges = [float(ridge)] * len(samples)
    variances = {value: NoiseVariance(design.under(value)) for value in set(ridges)}
    if len(samples) > 1 and len(variances) == 1:
        return list(_in_batches(variances[ridges[0]], samples))
    return [
        Fit(variances[value].design, sample.y, sample.T, variances[value])
        for sample, value in zip(samples, ridges, strict=True)
    ]


def _in_batches(variance: NoiseVariance, samples: list[Sample]) -> Iterator[Fit]:
    """A fit for each sample, on the design of `variance`, with several solved at a time."""
    for start in range(0, len(samples), _TOGETHER):
        members = samples[start : start + _TOGETHER]
        batch = _Batch(variance.design, [sample.y for sample in members])
        for column, sample in enumerate(members):
            yield _BatchedFit(variance, sample, batch, column)
