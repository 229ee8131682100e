"""The notes under a fit's summary: what its numbers assume, and why any is missing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hdreg.analysis.description import LEARNED
from hdreg.caution import Caution, has_code
from hdreg.checks.balance import biased_terms
from hdreg.checks.coefficients import doubtful_controls
from hdreg.checks.fit import treatments_among
from hdreg.checks.interacted import interaction_notes
from hdreg.checks.ways_out import Doubted
from hdreg.covariance.table import COVARIANCES
from hdreg.design.sample import Sample
from hdreg.errors import counted, listing
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import r_squared
from hdreg.linalg.prepared_controls import inverse_deviations, is_constant
from hdreg.numerics.arrays import Positions
from hdreg.numerics.blas import probe
from hdreg.numerics.rounding import INPUT, is_rounding
from hdreg.storage.indicator_matrix import free_product, free_squares
from hdreg.storage.interface import MEAN, SPREAD
from hdreg.tables.labels import number_together

IGNORES_BIAS = (
    "The intervals ignore the bias left by the penalized controls. That is harmless for a term "
    "that was randomized. If the controls drive a term, its interval can miss almost every time."
)

_SCALE_RATIO = 25  # of the largest standard deviation to the least, above which a note is due
_CLEARLY_NEGATIVE = -0.1  # plain OLS with nothing to explain has a LOO R2 just below 0


def fit_notes(
    est: Estimation, cautions: Sequence[Caution], shown: Positions, lacking_errors: bool
) -> Iterator[str]:
    """The notes of a fit's summary, less those that its `cautions` have said already.

    The summary has errors for the coefficients at `shown`, and `lacking_errors` is whether it also
    lists one without.
    """
    design = est.design
    biased = bool(biased_terms(est))
    confounded = has_code(cautions, "confounding")
    yield from interaction_notes(est)
    if biased and not confounded:
        yield IGNORES_BIAS
    if biased and design.ridge:
        yield "A ridge adds confounding bias, as it leaves the controls less well balanced."
    if est.sample.W.has_learned and (design.ridge or design.rank < design.q):
        yield LEARNED
    yield from covariance_notes(est)
    yield from control_notes(est, shown)
    yield from _prediction(est, names_effect=not confounded)
    # Scaling matters to a biased coefficient, and to the predictions of a wide or ridge fit.
    if biased or (not est.display.treatments and (design.ridge or design.q + design.m > design.n)):
        yield from _scales(est)
    yield from _variance(est)
    yield from _rows(est)
    yield from dropped_terms(est.sample)
    if lacking_errors and design.ridge:
        yield "Penalized coefficients have no standard errors, as a ridge biases them."
    elif lacking_errors:
        yield (
            "A penalized coefficient has no standard error where the data do not determine it. "
            "To test some, list them in effect([...]), which frees each in turn."
        )


def _scales(est: Estimation) -> Iterator[str]:
    """The note that advises standardizing, if the penalized columns' scales differ widely.

    The ratio is that of the largest standard deviation to the least, among the columns of one block
    that vary and are in no matrix.
    """
    W, moments = est.sample.W, est.design.controls.moments
    compared = W.in_no_matrix[~is_constant(moments[W.in_no_matrix])]
    by_block = [np.intersect1d(compared, own) for own in W.blocks.values()] or [compared]
    spreads = (moments[own, SPREAD] for own in by_block if len(own))
    ratio = max((math.sqrt(spread.max() / spread.min()) for spread in spreads), default=1.0)
    if ratio > _SCALE_RATIO and not est.options.standardize:
        yield (
            f"The scales of the penalized columns differ by a factor of {ratio:,.0f}, and the "
            "fit depends on them. Consider standardize=True."
        )


def covariance_notes(est: Estimation) -> Iterator[str]:
    """The notes on what the covariance assumes of the weights, and on the limit of HAC."""
    weighted = est.design.free.weighted and not COVARIANCES[est.cov_type].unadjusted
    if weighted and est.robust:
        weight_type = est.options.weight_type
        variance = "1 / weight" if weight_type == "precision" else "constant"
        yield (
            f"{est.cov_type} takes the noise variance as {variance} (weight_type={weight_type!r})."
        )
    elif weighted and est.options.weight_type == "precision":
        yield (
            "The standard errors take the weights as precisions: noise of variance 1 / weight. For "
            "sampling or population weights, choose a robust cov_type."
        )
    if est.dependence.maxlags is not None:
        yield " ".join(["HAC intervals are often too narrow for persistent series.", *_blocks(est)])


def _blocks(est: Estimation) -> Iterator[str]:
    """The advice to use blocks of periods, if they would serve the first treatment."""
    for position in est.display.treatments[:1]:
        if advice := Doubted(est, [est.design.row_weights(np.array([position]))]).by_blocks:
            yield advice


def control_notes(est: Estimation, shown: Positions) -> Iterator[str]:
    """The note on the doubtful errors of controls among `shown`, beside a treatment."""
    if treatments_among(est, shown) and (names := doubtful_controls(est, shown)):
        yield (
            f"The errors are missing or cannot be trusted for {listing(names, 3)}. That does not "
            "bear on the other terms. t_test() of such a control says why."
        )


def _prediction(est: Estimation, names_effect: bool) -> Iterator[str]:
    """The note on the LOO figures, if they are missing, ignore time, or show a poor fit.

    `names_effect` is whether the last may point to effect(), as no caution has.
    """
    if not est.shows_loo:
        effects = est.design.free.effects
        if effects and effects.allows_leverages:
            reason = (
                "is slow to find with a second factor of thousands of levels. loo_resid has them."
            )
        else:
            reason = "cannot be found with a second factor this large."
        yield (
            "The leave-one-out (LOO) figures are left out: they need each row's leverage, which "
            + reason
        )
        return
    if est.dependence.timeline:
        yield (
            "The LOO figures ignore time: a row's neighbours help to predict it, so they can be "
            "far too good. backtest() has the error of real forecasts."
        )
        return
    design, fit = est.design, est.fit
    loo_rsquared = r_squared(fit, fit.loo)
    plain_ols = design.rank == design.q and design.q + design.m < design.n / 2
    if loo_rsquared < (_CLEARLY_NEGATIVE if plain_ols else 0):
        tuned = est.options.ridge == "loo" or not design.q
        way_out = "Use fewer terms" if tuned else "To predict, use ridge='loo'"
        if names_effect and est.display.treatments and design.q:
            way_out += "; for an effect, use effect()"
        yield (
            f"The fit predicts worse than the mean of y: its LOO error is "
            f"{math.sqrt(1 - loo_rsquared):.3g} times as large. {way_out}."
        )


def _variance(est: Estimation) -> Iterator[str]:
    """The notes on why the default noise variance was chosen, and on an undefined estimate "W"."""
    design, fit = est.design, est.fit
    if not est.robust and fit.variance.rests_on_few_rows and est.options.sigma2 is None:
        yield (
            f"The variance estimate in use is {est.sigma2_name}: of Wc and partial, it has more "
            "degrees of freedom in this design."
        )
    if design.free.rank == 0:
        yield 'The variance estimate "W" is undefined without unpenalized columns.'


def dropped_terms(sample: Sample) -> Iterator[str]:
    """The note on any columns of unpenalized factors that were dropped as redundant."""
    if sample.redundant:
        yield (
            f"Dropped {counted(len(sample.redundant), 'column')} of unpenalized factors that the "
            f"other terms already span: {listing(sample.redundant, 3)}."
            + (" They act as further reference levels." if sample.relative else "")
        )


def _rows(est: Estimation) -> Iterator[str]:
    """The notes on singletons, unconnected sets of effects, and a wide fit's repeated rows."""
    design = est.design
    if est.shows_loo and design.singletons.any():
        lone = int(design.singletons.sum())
        yield (
            f"No LOO residual exists for {counted(lone, 'row')} that the unpenalized terms alone "
            "fit exactly, such as singleton fixed effects. LOO figures leave them out."
        )
    effects = est.sample.effects
    if effects and effects.connected_sets > 1:
        sets = effects.connected_sets
        yield (
            f"The absorbed effects fall into {sets:,} sets that share no row, so fixef() values "
            "compare only within a set."
        )
    if est.fit.variance.rests_on_few_rows:
        cause = "its columns are collinear"
        if repeats := _repeated_rows(est.sample):
            cause = (
                f"it has {counted(repeats, 'repeated row')}. If those are copies of one unit, LOO "
                "figures and intervals are optimistic"
            )
        yield f"The design is wide but does not interpolate: {cause}."


def _repeated_rows(sample: Sample) -> int:
    """The number of rows that equal an earlier one in every term.

    One generic combination of the standardized columns is formed, which only equal rows share.
    """
    W, moments = sample.W, sample.W.moments
    generic = probe(sample.m + W.q, 1)[:, 0]
    free_scales = np.sqrt(free_squares(sample.T) / W.n)
    combined = free_product(sample.T, generic[: sample.m] / free_scales)
    combined += W.dot(generic[sample.m :] * inverse_deviations(moments, W.n), moments[:, MEAN])
    levels = number_together([np.zeros(W.n, dtype=np.intp), *(x.codes for x in sample.absorbed)])
    order = np.lexsort((combined, levels))
    is_equal = is_rounding(np.abs(np.diff(combined[order])), np.abs(combined).max(), INPUT)
    return int(np.sum(is_equal & (np.diff(levels[order]) == 0)))
