"""The contributions of groups of controls to an effect's gap, where least squares cannot serve.

Let a be the treatment's row weights in the short model, and r = y - tau D at the effect's estimate.
Then short - tau = a'r = sum of c_g + a'e, for c_g = l_g'gamma and the imbalances l_g = W_g'a. Each
c_g is predicted under the mixed model of r. Its variance has four parts: the prediction's, one
for the choice of the freed directions, the effect's times the squared slope of c_g in tau, and that
of sampling the imbalance.
See docs/methods.md, "The decomposition of an effect".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from hdreg.analysis.gelbach import ImbalanceSampling, by_group, contribution_estimates, is_open
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, mul, scale_rows
from hdreg.numerics.rounding import TINY
from hdreg.storage.indicator_matrix import compressed
from hdreg.storage.raw_controls import RawControls, store
from hdreg.treatment.adaptive.clusters import allowing_for_clusters, means_of
from hdreg.treatment.adaptive.sandwich import AdaptiveSandwich
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions, orthonormal_variables
from hdreg.treatment.omitted.flat import (
    FlatPrior,
    imbalances_beside,
    small_groups,
    sparse_column_squares,
)
from hdreg.treatment.omitted.mixed import GeneralizedFit, fits_by_share, padded, posterior_median
from hdreg.treatment.omitted.origin import EffectModel
from hdreg.treatment.reml import Coordinates

_FEWEST_DF = 3


class _Predicted(NamedTuple):
    """The mixed model's predictions, for k groups and then their total."""

    contributions: Floats  # (k + 1,)
    variances: Floats  # (k + 1,), given the effect and the imbalances
    slopes: Floats  # (k + 1,): the fall in each contribution per unit of the effect
    flat: Floats  # (h,): the flat coefficients
    dual: Floats  # (rows,): the random coefficients are M' times this
    signal: Floats  # (): the prior variance of a random coefficient


def _averaged(by_share: Sequence[_Predicted], mass: Floats) -> _Predicted:
    """The posterior means of the predictions, with the variance between the shares added."""
    means = _Predicted(*(mass @ np.array(values) for values in zip(*by_share, strict=True)))
    between = mass @ np.array([(x.contributions - means.contributions) ** 2 for x in by_share])
    return means._replace(variances=means.variances + between)


def _with_groups_as_controls(effect: EffectModel, free: Positions) -> ControlModel:
    """The model without the treatment, in which T's columns at `free` are the first of W."""
    sample = effect.sample
    if len(free):
        rest = sample.without_free(free)
        W = RawControls(len(sample.y), [store(compressed(sample.T[:, free]))]).beside(sample.W)
        labels = [*rest.labels[: rest.m], *sample.label(free), *sample.labels[sample.m :]]
        sample = replace(rest, W=W, labels=labels)
    position = effect.position - int(np.sum(free < effect.position))
    return ControlModel.without(sample, [position], effect.dependence, effect.treatment)


def _split(directions: Directions, partialled: Floats) -> tuple[Coordinates, Floats]:
    """The coordinates of the `partialled` treatment and r (n, 2), and r's unreached part.

    Each is split at length one, so that its units do not round the other away.
    """
    lengths = np.maximum(column_lengths(partialled), TINY)
    data, unreached = directions.split(partialled / lengths)
    return replace(data, rows=data.rows * lengths), unreached[:, 1] * lengths[1]


class MixedContributions:
    """The contributions of the groups with these `members`, which have all the sample's controls.

    Free columns among them count as controls with a flat prior. `sampling` is of the model without
    any group.
    """

    def __init__(
        self, effect: EffectModel, members: Sequence[Positions], sampling: ImbalanceSampling
    ) -> None:
        self._distribution = effect.origin.effect.distribution
        self._sampling = sampling
        self._whole_count = len(effect.treatment)  # of the rows, with the singletons
        self._confounded = effect.origin.method != "randomized"

        # The groups' columns, free or not, are the controls W.
        grouped = np.sort(np.concatenate(members))
        free = grouped[grouped < effect.sample.m]
        self._members = [np.searchsorted(grouped, columns) for columns in members]
        self._model = model = _with_groups_as_controls(effect, free)

        # The treatment and r, along the controls' directions.
        treatment = model.on_rows(effect.treatment)
        residual = model.sample.y - self._distribution.estimate * treatment
        self._partialled = model.design.free.split(np.column_stack([treatment, residual]))[0]
        variables = orthonormal_variables(self._partialled)[0]
        self._directions = allowing_for_clusters(model, treatment, variables)
        self._data, self._unreached = _split(self._directions, self._partialled)

        # The imbalances l of each group and of them all, and the prior that they call for.
        self._row_weights = model.on_rows(sampling.row_weights[0])
        imbalances = model.controls.products(self._row_weights)
        loadings = by_group(imbalances, self._members)
        self._loadings = sp.hstack([loadings, sp.csc_matrix(loadings.sum(axis=1))], format="csc")
        self._freed = self._freed_columns(np.searchsorted(grouped, np.append(free, effect.strong)))
        self._rivals: tuple[Floats, ...] = ()  # the directions that might be freed in each group
        along = np.zeros(len(imbalances))
        if self._confounded:
            self._rivals = imbalances, imbalances_beside(model, self._row_weights, self._freed)
            along = np.mean(self._rivals, axis=0)
        self._prior = self._flat_prior(along)

        self._predicted, self._median = self._over_the_shares()
        self._median_predictor = self._predictor(self._median, self._prior)

    def _over_the_shares(self) -> tuple[_Predicted, GeneralizedFit]:
        """The predictions averaged over the signal's share, and the fit at its posterior median."""
        regression = self._data, self._data.rows[:, 1], padded(self._prior.coordinates, self._data)
        likelihoods, predictions = [], []
        for fit in fits_by_share(*regression):
            likelihoods.append(fit.log_likelihood)
            predictions.append(self._predict(fit))
        mass = special.softmax(likelihoods)
        return _averaged(predictions, mass), posterior_median(*regression, mass)

    def _freed_columns(self, strong: Positions) -> Mask:
        """The columns with a flat prior: the `strong`, and unless randomized the small groups.

        A chance imbalance is unrelated to the coefficients, so shrinking them is then no bias.
        """
        varying = self._model.controls.squares > 0
        freed = np.isin(np.arange(len(varying)), strong) & varying
        if not self._confounded:
            return freed
        return small_groups(self._members, freed, varying, self._directions.count)

    def _flat_prior(self, along: Floats) -> FlatPrior:
        """The prior that is flat for the freed columns, and in each group `along` a vector (q,)."""
        prior = FlatPrior.along(self._model, self._directions, self._freed, along, self._members)
        if self._directions.count - prior.rotation.shape[1] < _FEWEST_DF:
            raise IdentificationError(
                "The groups leave no rows or clusters to show the noise. Use fewer groups, or keep "
                "the unpenalized terms out of them."
            )
        return prior

    @cached_property
    def _images(self) -> Floats:
        """The coordinates M l (rows, k + 1) of the controls times each group's imbalances."""
        indexes = self._model.design.controls.dot(self._loadings)
        return padded(mul(self._directions.duals.T, indexes), self._data)

    def _along(self, prior: FlatPrior) -> Floats:
        """The imbalances H'l (d, k + 1) along the directions that a `prior` is meant to free."""
        return (prior.directions.T @ self._loadings).toarray()

    def _predictor(self, fit: GeneralizedFit, prior: FlatPrior) -> Floats:
        """The weights A (rows, k + 1) on r's coordinates that predict the contributions."""
        return fit.predictor(mul(prior.rotation.T, self._along(prior)), self._images)

    def _of_direction(self) -> Floats:
        """The squared difference (k + 1,) between the predictions under the two rival directions.

        The plain imbalances take too much from a freed group if the others confound beside it.
        Those beside the freed columns take too little if the others are correlated with it. The
        data seldom tell which holds, so the prediction frees their mean. Both are taken at the
        median share.
        """
        if not self._rivals:
            return np.zeros(self._loadings.shape[1])
        z, predictions = self._data.rows[:, 1], []
        for prior in map(self._flat_prior, self._rivals):
            flat = padded(prior.coordinates, self._data)
            fit = GeneralizedFit.of(self._data, z, flat, self._median.ratio)
            predictions.append(z @ self._predictor(fit, prior))
        return (predictions[0] - predictions[1]) ** 2

    def _predict(self, fit: GeneralizedFit) -> _Predicted:
        """The predictions A'z at one share, with the variances sigma^2 (|A|^2 + g |M'A - l|^2)."""
        d, z = self._data.rows.T
        A = self._predictor(fit, self._prior)
        crossed = np.sum(A * self._images, axis=0)
        missed = self._data.values @ A**2 - 2 * crossed + sparse_column_squares(self._loadings)
        return _Predicted(
            contributions=z @ A,
            variances=fit.noise * (column_squares(A) + fit.ratio * np.maximum(missed, 0.0)),
            slopes=d @ A,
            flat=fit.coefficients,
            dual=fit.ratio * fit.whitener * fit.residual,
            signal=np.array(fit.ratio * fit.noise),
        )

    @cached_property
    def _coefficients(self) -> Floats:
        """The predicted coefficients gamma (q,) of the standardized controls."""
        predicted, prior, duals = self._predicted, self._prior, self._directions.duals
        of_flat = prior.directions @ (prior.rotation @ predicted.flat)
        return of_flat + self._model.controls.products(mul(duals, predicted.dual[: duals.shape[1]]))

    @cached_property
    def _indexes(self) -> Floats:
        """The partialled indexes W_g gamma_g (n, k + 1) at the predicted coefficients."""
        indexes = self._model.design.controls.dot(by_group(self._coefficients, self._members))
        return np.column_stack([indexes, indexes.sum(axis=1)])

    def _of_sampling(self) -> Floats:
        """The variances (k + 1,) from sampling the imbalances.

        Shrunken coefficients understate how much an index varies. So each is at least what the
        group's random coefficients give it under their prior.
        """
        model = self._model
        unweighted = scale_rows(1 / model.design.free.root, self._indexes)
        indexes = model.on_every_row(unweighted, self._whole_count)
        by_column = model.controls.score_squares(self._row_weights, model.clusters)
        by_column = self._predicted.signal * by_column * ~self._freed
        of_prior = [*(by_column[columns].sum() for columns in self._members), by_column.sum()]
        return np.maximum(self._sampling.variances(indexes), of_prior)

    def _robust(self) -> tuple[Floats, Floats]:
        """Each prediction's sandwich variance over the model's (k + 1,), and its df.

        They are those of the adaptive effect's step 4, for the regressor V^(1/2) A and the whitened
        residual, at the median share.
        """
        fit, directions = self._median, self._directions
        rank = len(directions.values)
        A = self._median_predictor[:rank]
        regressors = mul(directions.vectors, scale_rows(1 / fit.whitener[:rank], A))
        residual = mul(directions.vectors, fit.residual[:rank]) + self._unreached
        flat = mul(directions.vectors, fit.basis[:rank])
        means = means_of(directions)
        ratios, degrees = np.ones(A.shape[1]), np.full(A.shape[1], float(fit.df))
        for group in np.flatnonzero(A.any(axis=0) & (fit.noise > 0)):
            sandwich = AdaptiveSandwich(
                directions, regressors[:, group], residual, flat, spanned=True
            )
            scores = sandwich.unit_scores
            if means:
                row_residuals = self._partialled[:, 1] - self._indexes[:, -1]
                scores = means.row_scores(scores, mul(directions.duals, A[:, group]), row_residuals)
            variance, df = sandwich.variance(scores, self._model.dependence)
            ratios[group] = variance / sandwich.model_variance(fit.df + 1)
            degrees[group] = min(df, fit.df)
        return ratios, degrees

    def _left_open(self) -> Floats:
        """The size (k + 1,) of each contribution's part that collinear flat columns leave open."""
        rotation = self._prior.rotation
        undetermined = less_projection(self._along(self._prior), rotation)
        return np.abs(rotation @ self._predicted.flat) @ np.abs(undetermined)

    @property
    def shrunken(self) -> list[bool]:
        """Whether each group has columns that vary and are not freed."""
        random = (self._model.controls.squares > 0) & ~self._freed
        return [bool(random[columns].any()) for columns in self._members]

    def total_row_weights(self) -> Floats:
        """The row weights (n,) on r of the sum of the contributions, at the median share."""
        duals = self._directions.duals
        row_weights = mul(duals, self._median_predictor[: duals.shape[1], -1])
        return self._model.on_every_row(row_weights, self._whole_count)

    def estimates(self) -> Estimates:
        """The groups' contributions and then their total, with errors and degrees of freedom.

        An error is NaN if collinear columns leave much of the contribution open.
        """
        predicted = self._predicted
        ratios, degrees = self._robust()
        of_prediction = np.maximum(ratios, 1.0) * predicted.variances
        of_effect = (predicted.slopes * self._distribution.error) ** 2
        errors = np.sqrt(of_prediction + self._of_direction() + of_effect + self._of_sampling())
        gross = abs(self._loadings).T @ np.abs(self._coefficients)
        errors[is_open(self._left_open(), errors, gross)] = np.nan
        degrees = np.fmin(degrees, min(self._sampling.df, self._distribution.df))
        return contribution_estimates(predicted.contributions, errors, degrees)
