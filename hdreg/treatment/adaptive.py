"""The adaptive effect: free the few strong confounders, and average over the many weak ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdreg.analysis.reml import Coordinates, MixedModel
from hdreg.errors import IdentificationError
from hdreg.numerics.blas import Array, column_squares, mul
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SPANNED, TIED
from hdreg.treatment.clusters import Clusters, between, within
from hdreg.treatment.confounders import free_strongest
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.directions import set_free
from hdreg.treatment.distributions import Distribution, NormalMixture, StudentT
from hdreg.treatment.posterior import Posterior, posterior

_FEWEST_DIRECTIONS = 5
_LEAST_SLACK = 0.1  # no residual is inflated by more than this leverage would ask
_EXACT = 1e-24  # a residual with less than this share of a variable's squares is rounding
_FACTOR, _MOST_FACTORS = 5.0, 0.1  # times the mean eigenvalue, and as a share of the directions
_SEARCH_COST = 1.5  # a control chosen for its fit takes this many more degrees of freedom
_NEARLY_ALL = 0.9  # the signal's share from which the controls nearly determine the treatment
_WEAKEST = (0.1, 0.2, 0.5)  # the shares of the directions that the check sets against the rest


def orthonormal(left: Array) -> tuple[Array, Array]:
    """(basis, loadings) with left = basis @ loadings, in order; a column that repeats adds none."""
    basis = np.zeros((len(left), 0))
    for column in left.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if rest @ rest > _EXACT * (column @ column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis, basis.T @ left


def stand_out(values: Array) -> Array:
    """Which directions are common factors, whose coefficients say nothing about the others'."""
    if len(values) == 0:
        return np.zeros(0, dtype=bool)
    last = np.sort(values)[-1 - int(_MOST_FACTORS * len(values))]
    return values > max(_FACTOR * values.mean(), last) * (1 + TIED)


@dataclass(frozen=True)
class Adaptive:
    law: Distribution
    determined: float  # the posterior probability that the controls leave next to no noise in D
    prior_share: float  # near 1 when the interval rests on a signal share that the data do not show


def _determined(found: Posterior, data: Coordinates) -> float:
    """The share is over all directions: those that no control reaches show the noise plainly."""
    share = np.sin(np.pi / 2 * found.angle) ** 2 * len(data.positive) / data.count
    return float(found.mass[share > _NEARLY_ALL].sum())


def _prior_share(found: Posterior) -> float:
    """How much of the angle's prior variance, 1/12, is left, times the grid's part in tau's."""
    angle, between = (found.mass @ (x - found.mass @ x) ** 2 for x in (found.angle, found.mean))
    return float(12 * angle * between / (between + found.mass @ found.variance))


class AdaptiveModel:
    """All that is costly, done once for any combination of the outcomes.

    `outcomes` is a vector, or has a column each. To invert a test in t for an instrument, pass it
    as the treatment with the outcomes [y, D], and call `effect([1, -t]).law.pvalue()`.
    """

    def __init__(self, study: ControlModel, treatment: Array, outcomes: Array) -> None:
        design, clusters = study.design, study.clusters
        left = design.free.split(np.column_stack([treatment, outcomes]))[0]
        left, self._loadings = orthonormal(left)
        columns, directions = study.columns, study.directions
        self.averaged = False  # whether the clusters were replaced by their means
        if clusters is not None:
            grouping = Clusters(design.free, clusters)
            self.averaged = grouping.hold_constant(treatment)
            if self.averaged:
                directions = between(directions, grouping)
            else:
                directions = within(directions, grouping, left)
        self._require_enough(directions.count)
        data, self._rest = directions.split(left)
        if not column_squares(data.rows[:, 0]) > SPANNED / design.n:
            raise Determined
        freed = free_strongest(columns, directions, data)
        self.selected, self._searched = columns.with_copies(freed.positions), len(freed.positions)
        rank, whole = len(directions.values), float(column_squares(data.rows[:, 0]))
        values, rotation, own = set_free(directions.values, freed.coordinates)
        factors = stand_out(values)
        # Both in the coordinates of `directions`: what the mixed model keeps, and what is free.
        self._kept, self._freed = rotation[:, ~factors], np.hstack([own, rotation[:, factors]])
        self._study, self._directions = study, directions
        self._data = Coordinates(
            np.append(values[~factors], data.values[rank:]),
            np.vstack([mul(self._kept.T, data.rows[:rank]), data.rows[rank:]]),
            data.count - self._freed.shape[1],
        )
        if self._is_determined(whole):
            raise Determined(self.selected)
        if self.averaged and study.crossing is not None:
            regressors = span(np.column_stack([left[:, 0], columns.dense(freed.positions)]))
            self._grouping = grouping
            self._row_residuals = left - mul(regressors, mul(regressors.T, left))

    def _require_enough(self, count: int) -> None:
        if count < _FEWEST_DIRECTIONS:
            units = "clusters" if self.averaged else "rows"
            raise IdentificationError(
                f"The adaptive effect needs {_FEWEST_DIRECTIONS} more {units} than there are other "
                f"free terms, and has {count} more. Use more {units} or fewer free terms."
            )

    def holds_noise(self, combination: list[float]) -> bool:
        """Whether the freed controls leave anything of this combination of the outcomes."""
        outcome = self._loadings[:, 1:] @ np.asarray(combination)
        return bool(column_squares(self._data.rows @ outcome) > 1e-14 * (outcome @ outcome))

    def _is_determined(self, whole: float) -> bool:
        """Whether no noise is left in the treatment, in several directions where it would show."""
        data, d = self._data, self._data.rows[:, 0]
        unreached = data.count - len(data.positive)
        alone = unreached > data.count / 2 and column_squares(d[data.values == 0]) < 1e-14 * whole
        return bool(alone or column_squares(d) < 1e-14 * whole)

    @property
    def weak_direction_pvalue(self) -> float:
        """F tests that the treatment's standardized squares are no larger in the weakest ones."""
        data = self._data
        model = MixedModel(Coordinates(data.values, data.rows[:, :1], data.count))
        squares, positive = model.residuals()[0][:, 0] ** 2, data.values > 0
        unreached, k = data.count - int(positive.sum()), data.count
        order = np.argsort(data.values[positive])
        values, totals = data.values[positive][order], np.cumsum(squares[positive][order])
        pvalues = [1.0]
        for share in _WEAKEST:
            taken = max(int(share * k), 2) - unreached
            if taken > 0:  # equal eigenvalues have no order, so a band takes all of them
                taken = int(np.searchsorted(values, values[taken - 1] * (1 + 1e-6)))
            band = unreached + max(taken, 0)
            low = squares[~positive].sum() + (totals[taken - 1] if taken > 0 else 0.0)
            if band < k:
                ratio = low / band / max((1 - low) / (k - band), 1e-300)
                pvalues.append(len(_WEAKEST) * float(special.fdtrc(band, k - band, ratio)))
        return min(pvalues)

    def effect(self, combination: Array | list[float] | None = None) -> Adaptive:
        """The treatment's effect on this combination of the outcomes; by default on the first."""
        outcomes = self._loadings[:, 1:]
        outcome = outcomes[:, 0] if combination is None else outcomes @ np.asarray(combination)
        # Work in units where the treatment, and what it leaves of the outcome, have length one.
        unit, size = self._loadings[0, 0], float(np.linalg.norm(outcome[1:]))
        size *= size**2 > _EXACT * outcome[0] ** 2
        mixture = np.zeros((len(outcome), 2))
        mixture[0, 0], mixture[1:, 1] = 1.0, outcome[1:] / (size or np.inf)
        data = Coordinates(self._data.values, self._data.rows @ mixture, self._data.count)
        d, z = data.rows.T
        if column_squares(z - d * (d @ z) / (d @ d)) <= 1e-20:
            slope = float((outcome[0] + size * (d @ z) / (d @ d)) / unit)
            return Adaptive(StudentT(slope, 0.0, data.count - 1.0), 0.0, 0.0)
        found = posterior(data)
        widening, df = self._robustness(data, mixture, found.weight, found.slope)
        widening *= np.sqrt(1 + _SEARCH_COST * self._searched / data.count)
        means, deviations = outcome[0] + size * found.mean, size * np.sqrt(found.variance)
        law = NormalMixture(found.mass, means / unit, deviations / unit, float(widening), df)
        return Adaptive(law, _determined(found, data), _prior_share(found))

    def _robustness(
        self, data: Coordinates, mixture: Array, weight: Array, slope: Array
    ) -> tuple[float, float]:
        """The sandwich's standard error over the model's (at least 1), and its Satterthwaite df."""
        directions, reached = self._directions, data.values > 0
        (d, z), rest = data.rows.T, self._rest @ mixture
        along = (np.sqrt(weight)[:, None] * np.column_stack([d, z - slope * d]))[reached]
        rest = np.sqrt(weight[-1]) * np.column_stack([rest[:, 0], rest @ [-slope[-1], 1.0]])
        both = mul(directions.vectors, mul(self._kept, along)) + rest
        (v, e), (white_v, white_e) = both.T, directions.precision(both).T
        freed = mul(directions.vectors, self._freed)
        scores, sizes, (crossed, most_df) = white_v * e, white_v * v, (0.0, np.inf)
        if directions.groups is None:
            slack = directions.slack - column_squares(freed.T) - sizes / sizes.sum()
            if self._study.crossing is not None:
                influence = mul(directions.vectors, mul(self._kept, (weight * d)[reached]))
                influence += np.sqrt(weight[-1]) * rest[:, 0]
                residuals = self._row_residuals @ mixture[:, 1]
                by_row = self._grouping.row_scores(scores, influence, residuals)
                crossed, most_df = self._study.crossing_variance(by_row)
        else:
            sums = group_sums(directions.groups)
            crossed, most_df = self._study.crossing_variance(scores)
            scores, sizes = sums @ scores, np.maximum(sums @ sizes, 1e-300)
            taken = column_squares((sums @ (white_v[:, None] * freed)).T) / sizes
            slack = 1 - 1 / len(sizes) - taken - sizes / sizes.sum()
        sandwich = np.sum(scores**2 / np.maximum(slack, _LEAST_SLACK)) + crossed
        ratio = sandwich * (data.count - 1) / (sizes.sum() * (white_e @ e))
        df = min(sizes.sum() ** 2 / (sizes @ sizes), len(sizes) - 1, data.count - 1, most_df)
        return float(np.sqrt(max(ratio, 1.0))), float(df)
