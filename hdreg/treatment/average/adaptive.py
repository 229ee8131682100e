"""The adaptive average: take the fitted interactions out of y, and estimate a constant effect."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span, unit_columns
from hdreg.numerics.rounding import TINY
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.average.interactions import Interactions, free_interactions
from hdreg.treatment.average.least_squares import AverageEffect
from hdreg.treatment.average.shrinkage import Coefficients, Regression, Shrinkage
from hdreg.treatment.average.target import Target
from hdreg.treatment.directions import Directions
from hdreg.treatment.distributions import Distribution, NormalMixture

_INDEX_RATIOS = (0.02, 3.0)  # the limits on the treatment's ratio g, which wide data hardly show


@dataclass(frozen=True)
class AdaptiveAverage:
    average: AverageEffect
    model: AdaptiveModel  # of the outcome less the interactions
    constant: AdaptiveEffect  # its effect, before the doubt about them


def adaptive_average(target: Target, outcome: Array) -> AdaptiveAverage:
    """The first model serves only to find the strong controls."""
    treatment = 1.0 * target.treated
    root = target.model.design.free.root
    model = AdaptiveModel(target.model, treatment, outcome)
    varying = None
    if model.holds_noise([1.0]):
        varying = _VaryingEffects(target, outcome, model.freed)
        model = AdaptiveModel(target.model, treatment, outcome - varying.fitted / root)
    constant = model.effect()
    weights = constant.row_weights / (constant.row_weights @ (root * treatment))
    distribution = constant.distribution
    if varying:
        variance, weights = varying.allow_for(distribution.error**2, weights)
        distribution = _with_error(distribution, float(np.sqrt(variance)))
    doubt = target.model.trust.judge_reference(weights[None], distribution.df)
    return AdaptiveAverage(AverageEffect(distribution, weights, doubt), model, constant)


def _with_error(distribution: Distribution, error: float) -> Distribution:
    if isinstance(distribution, NormalMixture):
        return replace(distribution, widening=distribution.widening * error / distribution.error)
    return replace(distribution, error=error)


class _VaryingEffects:
    """The interactions of shrinkage.py, and their posterior. `freed` are the strong controls."""

    def __init__(self, target: Target, outcome: Array, freed: Array) -> None:
        self._target = target
        model = target.model
        free = model.design.free
        values = model.directions.values
        seen = min(int(target.smaller_arm.sum()), len(values))
        what = f"Letting the effect vary with {len(values):,} controls on {free.n:,} rows"
        require_memory(8.0 * free.n * (2 * len(values) + 8 * seen), what, "Use method='selection'.")
        directions = replace(model.directions, values=values * free.n / values.sum())
        d, y = free.split(np.column_stack([target.treated, outcome]))[0].T
        strong = unit_columns(model.controls.dense(freed))
        index = _index(directions, less_projection(d, span(strong)))
        self._main = span(np.column_stack([d, strong, index]))

        self._free = free_interactions(target, target.free_arms, self._main)
        # These have the controls' Gram matrix, and stand in for them: W itself is not read.
        components = directions.vectors * np.sqrt(directions.values) / free.root[:, None]
        components -= mul(components.T, target.shares)
        self._weak_squares = float(np.sum(self._by_cluster(components) ** 2))
        self._weak = Interactions.of(_seen_in(target.smaller_arm, components), target, free)
        scale = np.sqrt(free.n / max(len(freed), 1))
        few = np.column_stack([scale * strong, index])
        self._strong = Interactions.of(few / free.root[:, None], target, free)
        unshrunk = np.hstack([self._main, self._free.columns])
        regression = Regression(y, directions, unshrunk, self._weak.columns, self._strong.columns)
        self._posterior = Shrinkage.likeliest(regression)
        self._mean = self._posterior.mean()

    @property
    def _parts(self) -> list[tuple[Interactions, Array]]:
        of_free = self._mean.unshrunk[self._main.shape[1] :]
        mean = self._mean
        return [(self._free, of_free), (self._weak, mean.weak), (self._strong, mean.strong)]

    @property
    def fitted(self) -> Array:
        """The interactions' part of the weighted outcome."""
        return np.sum([mul(part.columns, slopes) for part, slopes in self._parts], axis=0)

    def allow_for(self, variance: float, weights: Array) -> tuple[float, Array]:
        """From the variance and the row weights of the constant effect, those of the average."""
        target = self._target
        # The fitted interactions took some of the smaller arm's noise with them.
        smaller = target.smaller_arm
        taken = min((self._posterior.fitted_df + self._free.count) / smaller.sum(), 1.0)
        variance /= 1 - taken * np.sum(weights[smaller] ** 2) / (weights @ weights)

        of_free, of_weak, of_strong = (mul(part.columns.T, weights) for part, _ in self._parts)
        imbalance = Coefficients(np.pad(of_free, (self._main.shape[1], 0)), of_weak, of_strong)
        doubt, correction = self._posterior.combination(imbalance)
        variance += self._robust(doubt, weights, correction)

        effects = np.sum([mul(part.modifiers, slopes) for part, slopes in self._parts], axis=0)
        return variance + self._sampling_variance(effects), weights - correction

    def _sampling_variance(self, effects: Array) -> float:
        """Of the target's mean effect. The true effects vary more than these shrunk ones."""
        target = self._target
        parts = self._by_cluster(self._weak.modifiers)
        unseen = self._posterior.total_variance(parts, self._weak_squares)
        return target.variance(target.sampling_scores(effects)) + unseen

    def _by_cluster(self, modifiers: Array) -> Array:
        """Each row's or cluster's part in their mean over the target."""
        parts = scale_rows(self._target.shares, modifiers)
        sums = group_sums(self._target.model.clusters)
        return parts if sums is None else sums @ parts

    def _robust(self, doubt: float, weights: Array, correction: Array) -> float:
        """The doubt about the correction, where the noise is unequal or clustered.

        Such noise also ties the correction to the constant effect, as when it favours noisy rows.
        """
        residuals = self._posterior.residuals(self._mean)
        relative = residuals / max(np.sqrt(np.mean(residuals**2)), TINY)

        def excess(row_weights: Array) -> float:
            return self._target.variance(row_weights * relative) - row_weights @ row_weights

        ratio = 1 + excess(correction) / max(float(correction @ correction), TINY)
        tied = excess(weights - correction) - excess(weights) - excess(correction)
        return doubt * max(ratio, 1.0) + self._posterior.noise * max(tied, 0.0)


def _index(directions: Directions, d: Array) -> Array:
    """The ridge's fit to the treatment, over the spread that its coefficients have a priori."""
    ratio = np.clip(directions.likeliest_ratio(d), *_INDEX_RATIOS)
    signal = ratio * directions.values
    fitted = mul(directions.vectors, signal / (1 + signal) * mul(directions.vectors.T, d))
    noise = d @ (d - fitted) / directions.count
    return fitted / np.sqrt(ratio * noise)


def _seen_in(arm: Array, modifiers: Array) -> Array:
    """Only their span on the rows of this arm meets the data, so they need no more columns."""
    if arm.sum() >= modifiers.shape[1]:
        return modifiers
    return mul(modifiers, thin_qr(modifiers[arm].T)[0])
