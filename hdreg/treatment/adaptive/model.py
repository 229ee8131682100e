"""The five steps of the adaptive effect, as docs/methods.md numbers them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.covariance.trust import Doubt
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, mul
from hdreg.numerics.groups import is_constant_within
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, SPANNED, TIED, is_rounding
from hdreg.treatment.adaptive.clusters import ClusterIndicators, ClusterMeans, with_random_effect
from hdreg.treatment.adaptive.posterior import Posterior, posterior
from hdreg.treatment.adaptive.sandwich import AdaptiveSandwich
from hdreg.treatment.confounders import free_strongest
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.directions import Directions, orthonormal_variables, set_free
from hdreg.treatment.distributions import Distribution, NormalMixture, StudentT
from hdreg.treatment.reml import Coordinates

_FEWEST_DIRECTIONS = 5
_FACTOR = 5.0  # a direction with this many times the mean eigenvalue is a common factor
_MOST_FACTORS = 0.1  # as a share of the directions
_SEARCH_COST = 1.5  # a control that was chosen for its fit takes this many more degrees of freedom


@dataclass(frozen=True)
class AdaptiveEffect:
    distribution: Distribution
    posterior: Posterior | None  # None if the outcome has no noise
    row_weights: Array  # of its weighted regression, up to a factor


def _are_factors(values: Array) -> Array:
    """Which directions are common factors, whose coefficients say nothing about the others'."""
    if len(values) == 0:
        return np.zeros(0, dtype=bool)
    first_beyond_the_most = np.sort(values)[-1 - int(_MOST_FACTORS * len(values))]
    return values > max(_FACTOR * values.mean(), first_beyond_the_most) * (1 + TIED)


class AdaptiveModel:
    """Steps 1 and 2, which are costly, done once for any combination of the outcomes.

    `outcomes` is a vector, or has a column each. To test an effect t with an instrument, pass that
    as the treatment with the outcomes [y, D], and take `effect([1, -t])`.
    """

    def __init__(self, model: ControlModel, treatment: Array, outcomes: Array) -> None:
        self._model = model
        self.controls = model.controls
        left = model.design.free.split(np.column_stack([treatment, outcomes]))[0]
        # Orthonormal variables, the treatment first, stand in for those in the user's units.
        self._variables, self._loadings = orthonormal_variables(left)
        self._means: ClusterMeans | None = None
        self._directions = self._allow_for_clusters(treatment)
        self._require_enough_directions()

        data, self._unreached = self._directions.split(self._variables)
        treatment_squares = float(column_squares(data.rows[:, 0]))
        if is_rounding(treatment_squares, beside=1 / model.design.n, rule=SPANNED):
            raise Determined  # the free terms span its cluster means
        self._freed = free_strongest(model.controls, self._directions, data)
        self.selected = model.controls.with_copies(self._freed.positions)
        self.data = self._without_freed(data)
        if self._is_determined(np.sqrt(treatment_squares)):
            raise model.determining(self.selected, self._variables[:, 0])

    @property
    def averaged(self) -> bool:
        """Whether the clusters were replaced by their means."""
        return self._means is not None

    @property
    def freed(self) -> Array:
        """The strong controls' positions in W, without the copies that `selected` has."""
        return self._freed.positions

    @property
    def duals(self) -> Array:
        """A weighted column x has the coordinates duals' x, along the positive values of `data`."""
        return mul(self._directions.duals, self._kept_basis)

    def _allow_for_clusters(self, treatment: Array) -> Directions:
        model = self._model
        if model.clusters is None:
            return model.directions
        indicators = ClusterIndicators(model.design.free, model.clusters)
        if is_constant_within(treatment, model.clusters):
            self._means = ClusterMeans(indicators)
            return self._means.directions(model.directions)
        by_row = replace(model.directions, clusters=model.clusters)
        if model.has_cluster_effects:
            return by_row
        return with_random_effect(by_row, indicators, self._variables)

    def _require_enough_directions(self) -> None:
        count = self._directions.count
        if count < _FEWEST_DIRECTIONS:
            units = "clusters" if self.averaged else "rows"
            raise IdentificationError(
                f"The adaptive effect needs {_FEWEST_DIRECTIONS} more {units} than there are other "
                f"unpenalized terms, and has {count} more. Use more {units} or fewer such terms."
            )

    def _without_freed(self, data: Coordinates) -> Coordinates:
        """The coordinates that are left once the strong controls and the factors are free."""
        rank = len(self._directions.values)
        values, rotation, of_controls = set_free(self._directions.values, self._freed.coordinates)
        factors = _are_factors(values)
        # Both are bases in the coordinates of `_directions`.
        self._kept_basis = rotation[:, ~factors]
        self._freed_basis = np.hstack([of_controls, rotation[:, factors]])
        return Coordinates(
            np.append(values[~factors], data.values[rank:]),
            np.vstack([mul(self._kept_basis.T, data.rows[:rank]), data.rows[rank:]]),
            data.count - self._freed_basis.shape[1],
        )

    def _is_determined(self, length_before: float) -> bool:
        """Whether no noise is left in the treatment.

        If most directions are beyond the controls' reach, noise would show in those alone.
        """
        data = self.data
        d = data.rows[:, 0]
        if data.count - len(data.positive) > data.count / 2:
            d = d[data.values == 0]
        return bool(is_rounding(column_lengths(d), beside=length_before, rule=SOLVED))

    def holds_noise(self, combination: Sequence[float]) -> bool:
        """Whether the freed controls leave anything of this combination of the outcomes."""
        outcome = self._loadings[:, 1:] @ np.asarray(combination)
        left = self.data.rows @ outcome
        return not is_rounding(column_lengths(left), column_lengths(outcome), SOLVED)

    def effect(self, combination: Sequence[float] = (1.0,)) -> AdaptiveEffect:
        """Steps 3 to 5: the treatment's effect on this combination of the outcomes.

        The outcome is b D + c u, for the part u of length one that D leaves. The posterior is found
        for the effect on u of D at length one, and then brought back to the user's units.
        """
        outcome = self._loadings[:, 1:] @ np.asarray(combination)
        treatment_length = self._loadings[0, 0]
        plain_slope = outcome[0] / treatment_length
        residual_length = float(np.linalg.norm(outcome[1:]))
        to_pair = np.zeros((len(outcome), 2))  # takes the variables to (D, u)
        to_pair[0, 0] = 1.0
        if is_rounding(residual_length, beside=outcome[0]):
            residual_length = 0.0
        else:
            to_pair[1:, 1] = outcome[1:] / residual_length
        unit = residual_length / treatment_length

        pair = replace(self.data, rows=self.data.rows @ to_pair)
        d, z = pair.rows.T
        slope = d @ z / (d @ d)
        if is_rounding(column_lengths(z - slope * d), beside=1.0):
            exact = StudentT(float(plain_slope + unit * slope), 0.0, pair.count - 1.0)
            return AdaptiveEffect(exact, None, self._variables[:, 0])

        found = posterior(pair)
        row_weights = self._row_weights(pair, to_pair, found)
        ratio, df = self._sandwich(pair, to_pair, found, row_weights)
        search = 1 + _SEARCH_COST * len(self._freed.positions) / pair.count
        distribution = NormalMixture(
            found.mass,
            means=plain_slope + unit * found.mean,
            deviations=unit * np.sqrt(found.variance),
            widening=float(np.sqrt(max(ratio, 1.0) * search)),
            df=df,
        )
        return AdaptiveEffect(distribution, found, row_weights)

    def doubt(self, effect: AdaptiveEffect) -> Doubt | None:
        return self._model.trust.judge_reference(effect.row_weights[None], effect.distribution.df)

    def _row_weights(self, pair: Coordinates, to_pair: Array, found: Posterior) -> Array:
        """The a with a'y = the sum of weight * d * z over the directions."""
        unreached = self._unreached @ to_pair[:, 0]
        on_units = self._on_units(found.weight, pair.rows[:, 0], unreached)
        if self._means:
            return self._means.row_weights(on_units)
        return self._directions.precision(on_units[:, None])[:, 0]

    def _sandwich(
        self, pair: Coordinates, to_pair: Array, found: Posterior, row_weights: Array
    ) -> tuple[float, float]:
        """Step 4: the sandwich variance over the model's, and its degrees of freedom."""
        d, z = pair.rows.T
        unreached_d, unreached_z = (self._unreached @ to_pair).T
        # The last row of the coordinates is one of the unreached directions, which are all alike.
        unreached_residual = unreached_z - found.slope[-1] * unreached_d
        root = np.sqrt(found.weight)
        regressor = self._on_units(root, d, unreached_d)
        residual = self._on_units(root, z - found.slope * d, unreached_residual)
        freed = mul(self._directions.vectors, self._freed_basis)
        sandwich = AdaptiveSandwich(self._directions, regressor, residual, freed)

        row_scores = sandwich.unit_scores
        if self._means:
            residuals = self._row_residuals @ to_pair[:, 1]
            row_scores = self._means.row_scores(row_scores, row_weights, residuals)
        variance, df = sandwich.variance(row_scores, self._model.dependence)
        return variance / sandwich.model_variance(pair.count), min(df, pair.count - 1.0)

    def _on_units(self, factors: Array, coordinates: Array, unreached: Array) -> Array:
        """The vector with these coordinates and this unreached part, each direction scaled."""
        reached = self.data.values > 0
        along = mul(self._kept_basis, (factors * coordinates)[reached])
        return mul(self._directions.vectors, along) + factors[-1] * unreached

    @cached_property
    def _row_residuals(self) -> Array:
        """What the free terms, the treatment and the freed controls leave of the variables."""
        freed = self._model.controls.dense(self._freed.positions)
        regressors = span(np.column_stack([self._variables[:, 0], freed]))
        return less_projection(self._variables, regressors)
