"""Whether rows that were given no time look serially dependent.

A series is persistent if values k rows apart differ more than neighbours do. Sorting a
cross-section gives it a smooth trend, but leaves the noise around that trend independent. So unlike
an autocorrelation, this comparison of near rows does not take a sorted file for a time series.
See docs/methods.md, "Rows in time order".
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from hdreg.caution import Caution
from hdreg.checks.block_length import BlockCheck
from hdreg.covariance.dependence import Dependence
from hdreg.design.sample import Sample
from hdreg.estimation.display import largest
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.numerics.arrays import Array, Floats

_CRITICAL = 2.75  # of a one-sided normal score
_LEAST_RATIO = 1.1  # of the squared differences; a first autocorrelation of about 0.1
_FEWEST_PAIRS, _MOST_ROWS = 30, 20_000
_ROWS_PER_STEP, _FARTHEST = 40, 5  # k grows with the rows, as a trend then moves less in each
_MOST_TRIED = 5  # of the treatments, and of the controls

_WAY_OUT = (
    "If they are dated, pass time= with that column, and for a panel also cluster= with its unit. "
    "If they are sorted by a group, such as a village, pass cluster= with that."
)


class SerialCheck:
    """The check for serial dependence among a sample's first 20,000 rows.

    Rows are taken in the order of a date index without repeats, or else as they stand. Row t is
    compared with the rows t + 1 and t + k, where k is n / 40, within 2 and 5. It does not count if
    it shares a cluster with either, as the errors allow for that.
    """

    def __init__(self, sample: Sample, dependence: Dependence) -> None:
        index = sample.rows.index
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_unique
        order = np.argsort(index.asi8) if dated else np.arange(len(index))
        self._order = order[:_MOST_ROWS]
        self._far_step = int(np.clip(len(self._order) // _ROWS_PER_STEP, 2, _FARTHEST))
        starts = max(len(self._order) - self._far_step, 0)
        self._counted = np.full(starts, True)  # a mask of the rows t
        for way in dependence.ways:
            start, near, far = self._steps(way.codes[self._order])
            self._counted &= (start != far) & (start != near)

    def _steps(self, ordered: Array) -> tuple[Array, Array, Array]:
        """The values at the rows t, t + 1 and t + k, for each t that has a row k further on."""
        k = self._far_step
        return ordered[:-k], ordered[1 : 1 - k], ordered[k:]

    @property
    def applies(self) -> bool:
        """Whether at least 30 rows count."""
        return bool(self._counted.sum() >= _FEWEST_PAIRS)

    def is_persistent(self, values: Floats) -> bool:
        """Whether the `values` (n,) of rows k apart differ clearly more than those of neighbours.

        For their ranks r, let u_t = (r_{t+k} - r_t)^2 - (r_{t+1} - r_t)^2. Each difference is taken
        about its mean, which removes most of a trend. The mean of u must exceed 2.75 standard
        errors, and the first squares must exceed the second by 10%.
        See docs/methods.md, "Rows in time order".
        """
        ranks = pd.Series(values[self._order]).rank().to_numpy()
        start, near, far = self._steps(ranks)
        near_steps = (near - start)[self._counted]
        far_steps = (far - start)[self._counted]
        near_squares = (near_steps - near_steps.mean()) ** 2
        far_squares = (far_steps - far_steps.mean()) ** 2
        excess = far_squares - near_squares
        significant = excess.mean() > _CRITICAL * excess.std() / np.sqrt(len(excess))
        return bool(significant and far_squares.mean() > _LEAST_RATIO * near_squares.mean())

    def cautions(
        self, residuals: Floats, regressors: Iterable[tuple[str, Floats]]
    ) -> Iterator[Caution]:
        """The caution for serial dependence, if the residuals and a regressor are both persistent.

        A score is the product of the two, so it is not persistent unless both are. `regressors` has
        pairs of a name and values (n,), and is read only up to the first that is persistent.
        """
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


def serial_check(sample: Sample, dependence: Dependence) -> SerialCheck | BlockCheck:
    """The check for persistence: of the blocks if rows have a time, or else of their order."""
    return BlockCheck(dependence) if dependence.timeline else SerialCheck(sample, dependence)


def serial_cautions(
    est: Estimation, treatments: list[int], controls: bool = False
) -> Iterator[Caution]:
    """The caution for serial dependence in a fit, if its residuals and a regressor are persistent.

    The regressors are the columns at the first five positions in `treatments`. With `controls`, the
    five controls that are most related to the outcome are tried too, though in a fit with a time
    only if it has no treatment. A fit that shows no noise passes.
    See docs/methods.md, "Rows in time order".
    """
    check = serial_check(est.sample, est.dependence)
    if check.applies and (residuals := _residuals(est)) is not None:
        controls = controls and not (treatments and est.dependence.timeline)
        yield from check.cautions(residuals, _regressors(est, treatments, controls))


def least_block_length(est: Estimation, treatments: list[int]) -> int:
    """The shortest block to suggest for the `treatments`, or without any for the controls."""
    check, residuals = BlockCheck(est.dependence), _residuals(est)
    if residuals is None:
        return check.least_length(0.0)
    regressors = _regressors(est, treatments, controls=not treatments)
    persistences = (check.persistence(residuals, values) for _, values in regressors)
    return check.least_length(max(persistences, default=0.0))


def _is_narrow(est: Estimation) -> bool:
    """Whether the residual degrees of freedom exceed n / 2, so that residuals show the noise."""
    return 2 * est.design.df_resid > est.design.n


def _residuals(est: Estimation) -> Floats | None:
    """The unweighted residuals (n,), in a wide fit on the free terms alone; None without noise."""
    residuals = est.fit.null if _is_narrow(est) else est.fit.partialled
    return None if shows_no_noise(est.fit, residuals) else residuals / est.design.free.root


def _regressors(
    est: Estimation, treatments: list[int], controls: bool
) -> Iterator[tuple[str, Floats]]:
    """The name and the unweighted residual (n,) of each regressor, computed on demand.

    A treatment is less its fit on the other terms, or in a wide fit on the other free ones.
    """
    design, free = est.design, est.design.free
    for position in treatments[:_MOST_TRIED]:
        # Each is a multiple of the column's residual, and the checks ignore the factor.
        if position >= design.m:  # a penalized one, which an effect frees
            partialled = design.controls.split(np.array([position - design.m]))[0][:, 0]
        elif _is_narrow(est):
            partialled = design.A([position])[0]
        else:
            partialled = free.basis @ free.own_direction(position)
        yield est.sample.labels[position], partialled / free.root
    if controls and design.rank:
        yield from _best_predictors(est)


def _best_predictors(est: Estimation) -> Iterator[tuple[str, Floats]]:
    """The name and partialled values (n,) of the five controls most related to the outcome.

    They are ranked by |w'y| per standard deviation of w, for the partialled outcome y. The values
    are without the roots of the weights. A control that the free terms span is skipped.
    """
    controls, free = est.design.controls, est.design.free
    relations = np.abs(controls.rdot(est.fit.partialled)) * controls.per_deviation
    positions = np.sort(largest(relations, _MOST_TRIED))
    partialled, _, absorbed = controls.split(positions)
    names = est.sample.control_labels(positions[~absorbed])
    yield from zip(names, partialled.T[~absorbed] / free.root, strict=True)
