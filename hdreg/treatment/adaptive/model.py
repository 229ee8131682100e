"""The five steps of the adaptive effect.

1. Allow for clusters, by their means or by a random effect.
2. Free the strong confounders, and then the controls' common factors.
3. Find the effect's posterior, with the other controls' coefficients taken as random.
4. Compare a sandwich variance with the model's.
5. Widen the interval by that ratio, for the search in step 2, and for a t reference.

d and z are the coordinates of the treatment and the outcome along the k directions that step 2
leaves. Units are rows, or cluster means. See docs/methods.md, "The adaptive effect".
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.covariance.trust import Doubt
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, mul
from hdreg.numerics.rank import span
from hdreg.numerics.rounding import SOLVED, SPANNED, TIED, TINY, is_rounding
from hdreg.treatment.adaptive.clusters import allowing_for_clusters, means_of
from hdreg.treatment.adaptive.gaps import complete_enough, hidden_squares
from hdreg.treatment.adaptive.posterior import Posterior, posterior
from hdreg.treatment.adaptive.sandwich import AdaptiveSandwich
from hdreg.treatment.block_directions import Offer
from hdreg.treatment.confounders import Choice, Freed, free_strongest
from hdreg.treatment.control_model import ControlModel, Determined
from hdreg.treatment.directions import orthonormal_variables, set_free
from hdreg.treatment.distributions import Distribution, NormalMixture, StudentT
from hdreg.treatment.influence import PosteriorShift
from hdreg.treatment.reml import Coordinates, likeliest_ratio

_FEWEST_DIRECTIONS = 5
_FACTOR = 5.0  # a direction with this many times the mean eigenvalue is a common factor
_MOST_FACTORS = 0.1  # as a share of the directions
_SEARCH_COST = 1.5  # a control that was chosen for its fit takes this many more degrees of freedom


@dataclass(frozen=True)
class AdaptiveEffect:
    """The adaptive effect on one outcome."""

    distribution: Distribution  # in the user's units, and widened
    posterior: Posterior | None  # for variables at length one; None if the outcome has no noise
    row_weights: Floats  # (n,), of its weighted regression, up to a factor
    scores: Floats  # (n,): each row's part in that regression's error, in the effect's units
    noise_ratio: float = 0.0  # the deviation of the outcome's noise over that of the treatment's
    shift: PosteriorShift | None = None  # what the posterior does to that regression's slope


def _are_factors(values: Floats) -> Mask:
    """A mask of the directions that are common factors, from their positive eigenvalues `values`.

    A factor has over five times the mean eigenvalue, and at most a tenth of the directions are
    factors. Eigenvalues that tie at that limit all stay out. Factors are freed, because their
    coefficients say nothing about the others'. See docs/methods.md, "The adaptive effect".
    """
    if len(values) == 0:
        return np.zeros(0, dtype=bool)
    most = int(_MOST_FACTORS * len(values))
    largest_beyond_the_most = np.sort(values)[-1 - most]
    return values > max(_FACTOR * values.mean(), largest_beyond_the_most) * (1 + TIED)


class AdaptiveModel:
    """The adaptive effect after its costly steps 1 and 2, ready for any combination of outcomes.

    The `treatment` (n,) and the `outcomes`, (n,) or a column each, are unweighted. To test an
    effect t with an instrument, pass that as the treatment with the outcomes [y, D], and take
    `effect([1, -t])`. Raises `Determined` if the controls leave no noise in the treatment.

    `selected` has the positions in W of the freed controls and their copies. `data` has the
    coordinates of the variables, made orthonormal, along the directions that remain once the strong
    controls and the common factors are freed. Any `choices` are freed in place of a search. What
    filled gaps hide enters the posterior.
    """

    def __init__(
        self,
        model: ControlModel,
        treatment: Floats,
        outcomes: Floats,
        choices: Sequence[Choice] | None = None,
    ) -> None:
        self._model = model
        self.controls = model.controls
        partialled = model.design.free.split(np.column_stack([treatment, outcomes]))[0]
        # Orthonormal variables, the treatment first, stand in for those in the user's units.
        self._variables, self._loadings = orthonormal_variables(partialled)
        self._directions = allowing_for_clusters(model, treatment, self._variables)
        self._means = means_of(self._directions)
        self._require_enough_directions()

        data, self._unreached = self._directions.split(self._variables)
        treatment_squares = float(column_squares(data.rows[:, 0]))
        if is_rounding(treatment_squares, beside=1 / model.design.n, rule=SPANNED):
            raise Determined  # the free terms span its cluster means
        if choices is None:
            blocks = complete_enough(model)
            self._freed = free_strongest(model, self._directions, data, blocks=blocks)
        else:
            self._freed = Freed.given(model, self._directions, choices)
        self.selected = self._freed.selected(model)
        self.data = self._without_freed(data)
        if self._is_determined(np.sqrt(treatment_squares)):
            raise model.determining(self.selected, self._variables[:, 0])

    @property
    def averaged(self) -> bool:
        """Whether the clusters were replaced by their means."""
        return self._means is not None

    @property
    def freed(self) -> Positions:
        """The strong controls' positions in W, without the copies that `selected` has."""
        return self._freed.positions

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The strong controls and the blocks' directions that are freed, the strongest first."""
        return self._freed.choices

    @property
    def offers(self) -> list[Offer]:
        """What is freed of each block."""
        return self._freed.offers

    @property
    def units(self) -> float:
        """What takes a control's sum of squares over the rows to that along the directions."""
        return float(self._directions.values.sum() / max(self.controls.squares.sum(), TINY))

    @cached_property
    def _hidden(self) -> dict[int, float]:
        """What the gaps add to every eigenvalue s, and to every s^2, by the power.

        The first is the hidden sum of squares over the number of directions. If the coefficients
        favour strong directions, each column's part of it is times that column's squares.
        """
        hidden = self.units * hidden_squares(self._model) / self._directions.count
        return {1: hidden.sum(), 2: hidden @ (self.units * self.controls.squares)}

    def without_allowance(self) -> AdaptiveModel:
        """A copy that takes the filled cells for data."""
        other = copy(self)
        other._hidden = dict.fromkeys(self._hidden, 0.0)
        return other

    @property
    def duals(self) -> Floats:
        """The matrix (n, r) that gives a partialled column x its coordinates, as duals' x.

        They are those along the r directions in `data` that have a positive eigenvalue.
        """
        return mul(self._directions.duals, self._kept_basis)

    def coefficients(self, combination: Floats) -> Floats:
        """The controls' predicted coefficients (q,) for a `combination` of the variables in `data`.

        They are a ridge regression's at REML's ratio, which leaves the common factors free.
        """
        values, variable = self.data.values, self.data.rows @ combination
        ratio = likeliest_ratio(replace(self.data, rows=variable[:, None]))
        shrunk = (variable / (1 / ratio + values))[values > 0]
        along = mul(self._kept_basis, shrunk) + self._along_factors @ combination
        return self.controls.products(mul(self._directions.duals, along))

    def _require_enough_directions(self) -> None:
        """Raise unless the rows, or the cluster means, outnumber the free terms by five or more."""
        count = self._directions.count
        if count < _FEWEST_DIRECTIONS:
            units = "clusters" if self.averaged else "rows"
            raise IdentificationError(
                f"The adaptive effect needs {_FEWEST_DIRECTIONS} more {units} than there are other "
                f"unpenalized terms, and has {count} more. Use more {units} or fewer such terms."
            )

    def _without_freed(self, data: Coordinates) -> Coordinates:
        """The variables' coordinates once the strong controls and the factors are free (step 2).

        The directions are taken again without those controls, and the factors among them are
        dropped. The rows for the unreached directions stay as they are. It also sets `_kept_basis`
        and `_freed_basis`: what remains and what is freed, in the coordinates of `_directions`.
        """
        rank = len(self._directions.values)
        values, rotation, of_controls = set_free(self._directions.values, self._freed.coordinates)
        factors = _are_factors(values)
        self._kept_basis = rotation[:, ~factors]
        on_factors = mul(rotation[:, factors].T, data.rows[:rank]) / values[factors, None]
        self._along_factors = mul(rotation[:, factors], on_factors)
        self._freed_basis = np.hstack([of_controls, rotation[:, factors]])
        return Coordinates(
            np.append(values[~factors], data.values[rank:]),
            np.vstack([mul(self._kept_basis.T, data.rows[:rank]), data.rows[rank:]]),
            data.count - self._freed_basis.shape[1],
        )

    def _is_determined(self, length_before: float) -> bool:
        """Whether the controls determine the treatment, so that it has no noise of its own.

        They do if the freed controls and factors leave only rounding of `length_before`, its length
        before they were freed. If most directions are unreached, any noise would show in those, so
        they alone are judged. That also catches a treatment that is an exact sum of many weak
        controls.
        """
        data = self.data
        d = data.rows[:, 0]
        unreached_count = data.count - len(data.positive)
        if unreached_count > data.count / 2:
            d = d[data.values == 0]
        return bool(is_rounding(column_lengths(d), beside=length_before, rule=SOLVED))

    def holds_noise(self, combination: Sequence[float]) -> bool:
        """Whether the freed controls and factors leave some of this combination of the outcomes.

        The treatment is not taken out, so an exact multiple of it counts as noise.
        """
        outcome = self._loadings[:, 1:] @ np.asarray(combination)
        z = self.data.rows @ outcome
        return not is_rounding(column_lengths(z), column_lengths(outcome), SOLVED)

    def effect(self, combination: Sequence[float] = (1.0,)) -> AdaptiveEffect:
        """The treatment's effect on this linear combination of the outcomes (steps 3 to 5).

        The partialled outcome is b D + c u, where u has length one and is orthogonal to D. The
        posterior is found for the effect t of D / |D| on u, so that the effect is b + t c / |D|.
        With f freed controls, it is widened by sqrt(max(ratio, 1) * (1 + 1.5 f / k)), for the ratio
        of the sandwich variance to the model's. An outcome that the treatment and all that is free
        fit exactly gets its slope, with an error of 0 and no posterior.
        See docs/methods.md, "The adaptive effect".
        """
        outcome = self._loadings[:, 1:] @ np.asarray(combination)  # on the orthonormal variables
        treatment_length = self._loadings[0, 0]
        plain_slope = outcome[0] / treatment_length  # b
        residual_length = float(np.linalg.norm(outcome[1:]))  # c
        to_pair = np.zeros((len(outcome), 2))  # takes the variables to (D / |D|, u)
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
            return AdaptiveEffect(
                exact, None, self._variables[:, 0], np.zeros(len(self._variables))
            )

        mixture = posterior(pair, self._hidden)
        row_weights = self._row_weights(pair, to_pair, mixture)
        ratio, df, scores = self._sandwich_ratio(pair, to_pair, mixture, row_weights)
        search_charge = 1 + _SEARCH_COST * len(self._freed.choices) / pair.count
        distribution = NormalMixture(
            mixture.mass,
            means=plain_slope + unit * mixture.mean,
            deviations=unit * np.sqrt(mixture.variance),
            widening=float(np.sqrt(max(ratio, 1.0) * search_charge)),
            df=df,
        )
        noise_ratio = unit * mixture.noise_ratio
        weighted_d = mixture.direction_weights * d
        weighted_slope = weighted_d @ z / (weighted_d @ d)
        size = unit * (mixture.mass @ mixture.mean - weighted_slope)
        shift = PosteriorShift(float(size), mixture.rho)
        return AdaptiveEffect(distribution, mixture, row_weights, unit * scores, noise_ratio, shift)

    def doubt(self, effect: AdaptiveEffect) -> Doubt | None:
        """The finding, if any, of the check on errors for the effect's row weights and its df."""
        return self._model.trust.judge_reference(effect.row_weights[None], effect.distribution.df)

    def _row_weights(self, pair: Coordinates, to_pair: Floats, mixture: Posterior) -> Floats:
        """The row weights a (n,) with a'u = sum(w d z), for the posterior's direction weights w.

        u is the outcome's residual on the free terms and the treatment, at length one. `pair` has
        the treatment's coordinates d and u's coordinates z, and `to_pair` (variables, 2) takes the
        orthonormal variables to them. The vector with the coordinates w d is built on the units. It
        is then spread over each cluster's rows, or else multiplied by the precision of the noise.
        """
        unreached_d = self._unreached @ to_pair[:, 0]
        on_units = self._on_units(mixture.direction_weights, pair.rows[:, 0], unreached_d)
        if self._means:
            return self._means.row_weights(on_units)
        return self._directions.precision(on_units[:, None])[:, 0]

    def _sandwich_ratio(
        self, pair: Coordinates, to_pair: Floats, mixture: Posterior, row_weights: Floats
    ) -> tuple[float, float, Floats]:
        """The sandwich variance over the model's, its df, and the slope's scores (n,) (step 4).

        They are those of the regression whose regressor has the coordinates sqrt(w) d, and whose
        residual has sqrt(w) (z - m d), for the posterior's direction weights w and slopes m. `pair`
        has d and z, and `to_pair` (variables, 2) takes the orthonormal variables to them. The
        estimate's `row_weights` serve to share the scores of cluster means among their rows. The
        degrees of freedom are at most k - 1.
        See docs/methods.md, "The adaptive effect".
        """
        d, z = pair.rows.T
        unreached_d, unreached_z = (self._unreached @ to_pair).T
        # The last row of the coordinates is one of the unreached directions, which are all alike.
        unreached_residual = unreached_z - mixture.slope[-1] * unreached_d
        root = np.sqrt(mixture.direction_weights)
        regressor = self._on_units(root, d, unreached_d)
        residual = self._on_units(root, z - mixture.slope * d, unreached_residual)
        freed = mul(self._directions.vectors, self._freed_basis)
        sandwich = AdaptiveSandwich(self._directions, regressor, residual, freed)

        row_scores = sandwich.unit_scores
        if self._means:
            residuals = self._row_residuals @ to_pair[:, 1]
            row_scores = self._means.row_scores(row_scores, row_weights, residuals)
        variance, df = sandwich.variance(row_scores, self._model.dependence)
        ratio = variance / sandwich.model_variance(pair.count)
        scores = sandwich.inflated(row_scores, self._model.clusters) / sandwich.information
        return ratio, min(df, pair.count - 1.0), scores

    def _on_units(self, multipliers: Floats, coordinates: Floats, unreached: Floats) -> Floats:
        """A variable as a vector (units,), with each direction's part scaled by its multiplier.

        `multipliers` and `coordinates` have an entry for each row of `data`. Coordinates cannot
        rebuild the variable's `unreached` part (units,), so that is given whole. It takes the last
        multiplier, which all unreached directions share.
        """
        reached = self.data.values > 0
        along = mul(self._kept_basis, (multipliers * coordinates)[reached])
        return mul(self._directions.vectors, along) + multipliers[-1] * unreached

    @cached_property
    def _row_residuals(self) -> Floats:
        """The variables' residuals (n, variables) on the free terms, treatment and freed controls.

        They are by row, also where clusters were replaced by their means.
        """
        freed = self._freed.columns(self._model)
        regressors = span(np.column_stack([self._variables[:, 0], freed]))
        return less_projection(self._variables, regressors)
