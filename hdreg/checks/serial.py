"""Whether rows that were given no time look serially dependent.

A series is persistent if values k rows apart differ more than neighbours do. Sorting a
cross-section gives it a smooth trend, but leaves the noise around that trend independent. So unlike
an autocorrelation, this comparison of near rows does not take a sorted file for a time series.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.estimation.display import largest
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.numerics.arrays import Array

_CRITICAL = 2.75  # of a one-sided normal score
_LEAST_RATIO = 1.1  # of the squared differences; a first autocorrelation of about 0.1
_FEWEST_PAIRS, _MOST_ROWS = 30, 20_000
_ROWS_PER_STEP, _FARTHEST = 40, 5  # k grows with the rows, as a trend then moves less in each
_MOST_TRIED = 5  # of the treatments, and of the controls

_WAY_OUT = (
    "Pass time= with the column that dates the rows; for a panel, also cluster= with its unit."
)


class SerialCheck:
    """Rows are taken in the order of a date index, or else as they stand.

    Pairs of rows in one cluster do not count, as the errors allow for them.
    """

    def __init__(self, sample: Sample, dependence: Dependence) -> None:
        index = sample.rows.index
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_unique
        self._order = (np.argsort(index.asi8) if dated else np.arange(len(index)))[:_MOST_ROWS]
        self._far = k = int(np.clip(len(self._order) // _ROWS_PER_STEP, 2, _FARTHEST))
        self._counted = np.full(max(len(self._order) - k, 0), dependence.timeline is None)
        for way in dependence.ways:
            codes = way.codes[self._order]
            self._counted &= (codes[:-k] != codes[k:]) & (codes[:-k] != codes[1 : 1 - k])

    @property
    def applies(self) -> bool:
        return bool(self._counted.sum() >= _FEWEST_PAIRS)

    def is_persistent(self, values: Array) -> bool:
        """By ranks, and about their mean step, which takes out most of a trend."""
        k = self._far
        ranks = pd.Series(values[self._order]).rank().to_numpy()
        near = (ranks[1 : 1 - k] - ranks[:-k])[self._counted]
        far = (ranks[k:] - ranks[:-k])[self._counted]
        near = (near - near.mean()) ** 2
        far = (far - far.mean()) ** 2
        excess = far - near
        significant = excess.mean() > _CRITICAL * excess.std() / np.sqrt(len(excess))
        return bool(significant and far.mean() > _LEAST_RATIO * near.mean())

    def cautions(
        self, residuals: Array, regressors: Iterable[tuple[str, Array]]
    ) -> Iterator[Caution]:
        """Both the residuals and a regressor must be persistent, or else the scores are not."""
        if self.applies and self.is_persistent(residuals):
            for name, values in regressors:
                if self.is_persistent(values):
                    yield Caution(
                        "serial_dependence",
                        "The rows look serially dependent: neighbours are alike in the residuals "
                        f"and in {name!r}. Then intervals are too narrow, and LOO figures too "
                        f"good. {_WAY_OUT}",
                    )
                    return


def serial_cautions(
    est: Estimation, treatments: list[int], controls: bool = False
) -> Iterator[Caution]:
    """For the free columns at these positions, and perhaps for the penalized ones."""
    check = SerialCheck(est.sample, est.dependence)
    if not check.applies:
        return
    design, fit, free = est.design, est.fit, est.design.free
    # A wide fit's residuals show little, so there the free terms alone are taken out.
    narrow = 2 * design.df_resid > design.n
    residuals = fit.null if narrow else fit.partialled
    if shows_no_noise(fit, residuals):
        return

    def regressors() -> Iterator[tuple[str, Array]]:
        for at in treatments[:_MOST_TRIED]:
            left = design.A([at])[0] if narrow else free.basis @ free.own_direction(at)
            yield est.sample.labels[at], left / free.root
        if controls and design.rank:
            yield from _best_predictors(est)

    yield from check.cautions(residuals / free.root, regressors())


def _best_predictors(est: Estimation) -> Iterator[tuple[str, Array]]:
    """The controls that are most related to the outcome, as the free terms leave them."""
    controls, free = est.design.controls, est.design.free
    relations = np.abs(controls.rdot(est.fit.partialled)) * controls.per_deviation
    positions = np.sort(largest(relations, _MOST_TRIED))
    left, _, absorbed = controls.prepare.split(
        controls.columns.select(positions).dense(), controls.moments[positions]
    )
    names = est.sample.control_labels(positions[~absorbed])
    yield from zip(names, left.T[~absorbed] / free.root, strict=True)
