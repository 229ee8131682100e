"""The adaptive average: take the fitted interactions out of y, and estimate a constant effect.

The interactions are centred on the target, so the constant effect that remains is its average.
See docs/methods.md, "The adaptive average".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import less_projection, mul, scale_rows, thin_qr
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import span, unit_columns
from hdreg.numerics.rounding import TINY
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.average.interactions import Interactions, free_interactions
from hdreg.treatment.average.least_squares import AverageEffect
from hdreg.treatment.average.shrinkage import Coefficients, Regression, Shrinkage
from hdreg.treatment.average.target import Target
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import Directions
from hdreg.treatment.distributions import Distribution, NormalMixture
from hdreg.treatment.influence import PosteriorShift

_INDEX_RATIOS = (0.02, 3.0)  # the limits on the treatment's ratio g, which wide data hardly show


@dataclass(frozen=True)
class AdaptiveAverage:
    """The adaptive average, and the constant effect behind it, which its checks read."""

    average: AverageEffect
    model: AdaptiveModel  # of the outcome less the interactions
    constant: AdaptiveEffect  # that model's effect, before the interactions widen its interval


def adaptive_average(target: Target, outcome: Floats) -> AdaptiveAverage:
    """The average effect over the `target` on the unweighted `outcome` (n,), with many controls.

    A first adaptive model finds the strong controls. The interactions' posterior mean is then taken
    out of the outcome, and the estimate is the adaptive effect on what remains, for which the
    strong controls are chosen anew. Its interval is widened for the fitted interactions and for
    sampling. An outcome that the free terms and the freed controls and factors fit exactly, without
    the treatment, gets no interactions. See docs/methods.md, "The adaptive average".
    """
    two = target.two_arms(target.covariates)
    treatment, outcome = 1.0 * two.treated, two.on_own(outcome)
    root = two.model.design.free.root
    model = AdaptiveModel(two.model, treatment, outcome)
    varying = None
    if model.holds_noise([1.0]):
        strong = target.model.sample.W.select(model.freed).dense()
        two = target.two_arms(target.covariates.beside(strong), penalized=True)
        varying = _VaryingEffects(two, outcome, model.freed)
        model = AdaptiveModel(two.model, treatment, outcome - varying.fitted / root)
    constant = model.effect()
    row_weights = constant.row_weights / (constant.row_weights @ (root * treatment))
    distribution, scores = constant.distribution, two.on_whole(constant.scores)
    shift = constant.shift
    if varying:
        variance, row_weights = varying.variance_and_row_weights(distribution.error**2, row_weights)
        distribution = _with_error(distribution, float(np.sqrt(variance)))
        scores = varying.scores(row_weights)
        shift = _diluted(constant, two.model, variance - target.model.variance(scores))
    doubt = two.model.trust.judge_reference(row_weights[None], distribution.df)
    average = AverageEffect(distribution, two.on_whole(row_weights), doubt, scores, shift)
    return AdaptiveAverage(average, model, constant)


def _diluted(
    constant: AdaptiveEffect, model: ControlModel, left_open: float
) -> PosteriorShift | None:
    """The `constant` effect's shift, for an average that leaves more of its variance `left_open`.

    What the interactions add is no confounding, so the alignment falls with that part.
    """
    of_constant = constant.distribution.error**2 - model.variance(constant.scores)
    if constant.shift is None or of_constant >= left_open:
        return constant.shift
    share = of_constant / left_open if of_constant > 0 else 0.0
    return constant.shift._replace(alignment=constant.shift.alignment * np.sqrt(share))


def _with_error(distribution: Distribution, error: float) -> Distribution:
    """The distribution, stretched about its estimate until it has this standard error."""
    if isinstance(distribution, NormalMixture):
        return replace(distribution, widening=distribution.widening * error / distribution.error)
    return replace(distribution, error=error)


class _VaryingEffects:
    """The treatment's interactions, and their posterior under the model of shrinkage.py.

    The `outcome` (n,) is unweighted, and `freed` has the f strong controls' positions in W. There
    are three kinds of interaction. The free ones, with the free terms, are not shrunk. The weak
    ones are with all the controls, scaled to a sum of squares of n. The strong ones are with the
    freed controls, scaled to n / f each, and with the index of the chance of treatment. Among
    further arms, the chance of being in one of these two has an index as well.
    See docs/methods.md, "The adaptive average".
    """

    def __init__(self, target: Target, outcome: Floats, freed: Positions) -> None:
        self._target = target
        model = target.model
        free = model.design.free
        values = model.directions.values
        weak_count = min(int(target.smaller_arm.sum()), len(values))
        what = f"Letting the effect vary with {len(values):,} controls on {free.n:,} rows"
        needed_bytes = 8.0 * free.n * (2 * len(values) + 8 * weak_count)
        require_memory(needed_bytes, what, "Use method='selection'.")
        directions = _scaled(model.directions, free.n)
        d, y = free.split(np.column_stack([target.treated, outcome]))[0].T
        strong = unit_columns(model.controls.dense(freed))
        index = _index(directions, less_projection(d, span(strong)))[:, None]
        if target.whole is not target:
            index = np.column_stack([index, _index_of_two_arms(target, freed)])
        self._main = span(np.column_stack([d, strong, index]))  # main effects, with flat priors

        self._free = free_interactions(target, target.free_arms, self._main)
        # These have the controls' Gram matrix, and stand in for them: W itself is not read.
        components = directions.vectors * np.sqrt(directions.values) / free.root[:, None]
        components -= mul(components.T, target.centring)
        self._weak_squares = float(np.sum(self._by_cluster(components) ** 2))
        self._weak = Interactions.of(_seen_in(target.smaller_arm, components), target, free)
        scale = np.sqrt(free.n / max(len(freed), 1))
        strong_and_index = np.column_stack([scale * strong, index])
        self._strong = Interactions.of(strong_and_index / free.root[:, None], target, free)
        unshrunk = np.hstack([self._main, self._free.columns])
        regression = Regression(
            y, directions, unshrunk, self._weak.columns, self._strong.columns, index.shape[1]
        )
        self._posterior = Shrinkage.likeliest(regression)
        self._mean = self._posterior.mean()

    @property
    def _parts(self) -> list[tuple[Interactions, Floats]]:
        """The free, weak and strong interactions, each with its coefficients' posterior mean."""
        mean = self._mean
        of_free = mean.unshrunk[self._main.shape[1] :]
        return [(self._free, of_free), (self._weak, mean.weak), (self._strong, mean.strong)]

    @property
    def fitted(self) -> Floats:
        """The posterior mean (n,) of the interactions' part of the partialled outcome."""
        return np.sum([mul(part.columns, slopes) for part, slopes in self._parts], axis=0)

    def variance_and_row_weights(
        self, constant_variance: float, constant_row_weights: Floats
    ) -> tuple[float, Floats]:
        """The variance and the row weights (n,) of the average, from those of the constant effect.

        The constant effect has the row weights a, with a'D = 1. Taking out the fitted interactions
        changed it by u'y, the posterior mean of a' times their part of y. So the average has the
        row weights a - u. Its variance is the sum of

        - constant_variance / (1 - omega min(nu / n_S, 1)), where the interactions take nu degrees
          of freedom from the smaller arm's n_S rows, and omega is that arm's share of a'a;
        - the posterior variance of a' times the interactions' part of y, made robust;
        - the sampling variance of the target's mean effect.

        See docs/methods.md, "The adaptive average".
        """
        a = constant_row_weights
        # The fitted interactions took some of the smaller arm's noise with them.
        smaller = self._target.smaller_arm
        share_taken = min((self._posterior.fitted_df + self._free.count) / smaller.sum(), 1.0)
        share_lost = share_taken * np.sum(a[smaller] ** 2) / float(a @ a)
        variance = constant_variance / (1 - share_lost)

        of_free, of_weak, of_strong = (mul(part.columns.T, a) for part, _ in self._parts)
        of_unshrunk = np.pad(of_free, (self._main.shape[1], 0))  # the main effects stay in y
        imbalance = Coefficients(of_unshrunk, of_weak, of_strong)
        posterior_variance, u = self._posterior.combination(imbalance)
        variance += self._robust_variance(posterior_variance, a, u)

        return float(variance + self._sampling_variance()), a - u

    @cached_property
    def _sampling_scores(self) -> Floats:
        """The scores of the whole target's rows in the mean of the fitted effects."""
        target = self._target
        effects = np.sum([mul(part.modifiers, slopes) for part, slopes in self._parts], axis=0)
        return target.sampling_scores(target.sign_of_smaller_arm * effects)

    def scores(self, row_weights: Floats) -> Floats:
        """The scores of the whole target's rows in the average with these `row_weights` (n,)."""
        of_noise = row_weights * self._posterior.residuals(self._mean)
        return self._target.on_whole(of_noise) + self._sampling_scores

    def _sampling_variance(self) -> float:
        """The variance of the target's mean effect about the population's.

        The fitted effects are shrunk, so the true ones vary more than they do. To their own
        sampling variance it therefore adds the posterior variance of each row's or cluster's part
        in the mean, from the weak interactions. See docs/methods.md, "The adaptive average".
        """
        parts = self._by_cluster(self._weak.modifiers)
        posterior_variance = self._posterior.total_variance(parts, self._weak_squares)
        return self._target.whole.model.variance(self._sampling_scores) + posterior_variance

    def _by_cluster(self, modifiers: Floats) -> Floats:
        """Each row's or cluster's part (groups, p) in the target's mean of `modifiers` (n, p)."""
        parts = scale_rows(self._target.shares, modifiers)
        sums = group_sums(self._target.model.clusters)
        return parts if sums is None else sums @ parts

    def _robust_variance(self, posterior_variance: float, a: Floats, u: Floats) -> float:
        """The variance that the correction u'y adds to a'y, under unequal or clustered noise.

        `a` (n,) are the constant effect's row weights, and `u` (n,) those of the correction for the
        interactions. Let V(x) be the robust variance of x'e over the mean of e^2, for the posterior
        mean e of the noise. It is near x'x for equal, independent noise. The result is

            posterior_variance * max(V(u) / u'u, 1)
            + noise variance * max(V(a - u) - V(a) - V(u) + 2 a'u, 0)

        The second term is the covariance that such noise gives the two estimates, as when the
        correction favours noisy rows. See docs/methods.md, "The adaptive average".
        """
        residuals = self._posterior.residuals(self._mean)
        standardized = residuals / max(np.sqrt(np.mean(residuals**2)), TINY)

        def excess(row_weights: Floats) -> float:
            """The excess V(x) - x'x of the robust variance over the model's, for row weights x."""
            robust = self._target.model.variance(row_weights * standardized)
            return robust - float(row_weights @ row_weights)

        ratio = 1 + excess(u) / max(float(u @ u), TINY)
        covariance = excess(a - u) - excess(a) - excess(u)
        of_correction = posterior_variance * max(ratio, 1.0)
        return of_correction + self._posterior.noise_variance * max(covariance, 0.0)


def _scaled(directions: Directions, n: int) -> Directions:
    """The directions of the controls at the scale where their eigenvalues sum to n."""
    return replace(directions, values=directions.values * n / directions.values.sum())


def _index_of_two_arms(target: Target, freed: Positions) -> Floats:
    """The partialled index (n,) of the chance of being in the target's two arms, among all.

    The other arms' rows lie along it, and so does the step from these rows' mean to that of all.
    """
    model = target.whole.model
    in_two = model.free.split(1.0 * (target.whole.treated | target.whole.untreated))[0]
    residual = less_projection(in_two, span(model.controls.dense(freed)))
    index = _index(_scaled(model.directions, model.free.n), residual)
    return target.model.free.split(target.on_own(index / model.free.root))[0]


def _index(directions: Directions, d: Floats) -> Floats:
    """An index (n,) of the chance of treatment: the ridge's fit m to `d`, on the controls' scale.

    `d` is the treatment's residual on the free terms and the freed controls. The ridge is at REML's
    ratio g, held between 0.02 and 3. The index is m / sqrt(g d'(d - m) / k), whose divisor is the
    prior standard deviation of the ridge's coefficients.
    See docs/methods.md, "The adaptive average".
    """
    ratio = np.clip(directions.likeliest_ratio(d), *_INDEX_RATIOS)
    signal = ratio * directions.values
    fitted = mul(directions.vectors, signal / (1 + signal) * mul(directions.vectors.T, d))
    noise_variance = d @ (d - fitted) / directions.count
    return fitted / np.sqrt(ratio * noise_variance)


def _seen_in(arm: Mask, modifiers: Floats) -> Floats:
    """The `modifiers` (n, p), rotated into no more columns than the `arm` has rows.

    Their interactions are 0 outside the arm, so the data see only the combinations that its rows
    span. The rotation is orthonormal, so coefficients keep their prior. Those that it drops would
    keep it as their posterior too.
    """
    if arm.sum() >= modifiers.shape[1]:
        return modifiers
    return mul(modifiers, thin_qr(modifiers[arm].T)[0])
