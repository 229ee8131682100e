"""The lines under a summary: what a reader must know about this particular fit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdreg.analysis.bias_bound import biased_terms
from hdreg.checks.adoption import staggered_notes
from hdreg.checks.coefficients import NO_NOISE, coefficient_cautions
from hdreg.checks.interacted import interaction_notes
from hdreg.checks.predictability import LEVEL, Predictability
from hdreg.checks.serial import serial_cautions
from hdreg.covariance.table import COVARIANCES
from hdreg.covariance.working_model import WEIGHT_TYPES
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, SizeError, counted, listing
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import r_squared, shows_no_noise
from hdreg.linalg.prepared_controls import is_constant
from hdreg.numerics.arrays import Array
from hdreg.numerics.groups import effective_size
from hdreg.report import cells
from hdreg.storage.interface import SPREAD

LIMIT = (
    "The intervals ignore the bias left by the penalized controls. That is harmless for a term "
    "that was randomized. If the controls drive a term, its interval can miss almost every time."
)

_SIX_DIGITS = 1e-6  # as many as a summary prints
_SCALE_RATIO = 25
_MOST_TESTED = 5
_HANDFUL = 10  # effective rows
_CLEARLY_NEGATIVE = -0.1  # plain OLS with nothing to explain has a LOO R2 just below 0


def cautions(est: Estimation, inferred: Array) -> Iterator[str]:
    """The checks that fired, worst first. `inferred` holds the coefficients shown with an error."""
    yield from _meaningless(est)
    yield from serial_cautions(est, est.display.treatments, controls=True)
    yield from _confounding(est)
    yield from thin_evidence(est, inferred)


def notes(est: Estimation, lacking_errors: bool) -> Iterator[str]:
    """What follows the cautions. `lacking_errors` says whether some coefficients show none."""
    design = est.design
    biased = biased_terms(est)
    yield from interaction_notes(est)
    yield from staggered_notes(est)
    if biased:
        yield LIMIT
    if biased and design.ridge:
        yield "A ridge adds confounding bias, as it leaves the controls less well balanced."
    yield from working_model(est, est.display.treatments)
    yield from time_in_errors(est)
    yield from _prediction(est)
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
            "To test one, put it in unpen()."
        )


def _confounding(est: Estimation) -> Iterator[str]:
    design = est.design
    tested = biased_terms(est)[:_MOST_TESTED] if design.rank < design.q else []
    found = {at: p for at in tested if (p := Predictability.of(est, at).pvalue) <= LEVEL}
    if found:
        names = ", ".join(f"{est.sample.labels[at]!r} ({cells.p_is(p)})" for at, p in found.items())
        yield (
            f"The controls predict {names}, so the interval above can be far off. If that is a "
            "treatment, report effect(). diagnostics() names the controls."
        )


def _scales(est: Estimation) -> Iterator[str]:
    moments = est.design.controls.moments
    spreads = moments[~is_constant(moments), SPREAD]
    if len(spreads) and not est.options.standardize:
        ratio = math.sqrt(spreads.max() / spreads.min())
        if ratio > _SCALE_RATIO:
            yield (
                f"The scales of the penalized columns differ by a factor of {ratio:,.0f}, and the "
                "fit depends on them. Consider standardize=True."
            )


def _meaningless(est: Estimation) -> Iterator[str]:
    design, fit = est.design, est.fit
    if est.sees_no_noise:
        yield NO_NOISE
    elif shows_no_noise(fit, fit.partialled):
        yield (
            "The unpenalized terms fit the response exactly, or it is constant, so the standard "
            "errors, tests and R2 mean nothing."
        )
    elif design.regime == "classical" and shows_no_noise(fit, fit.resid):
        yield "The fit is exact up to rounding, so the standard errors and tests mean nothing."
    if design.rounding_error > _SIX_DIGITS:
        digits = max(int(-math.log10(design.rounding_error)), 1)
        yield (
            "The design is so close to singular that only about "
            f"{counted(digits, 'digit')} of each result can be "
            "relied on. Look for columns or rows that nearly repeat."
        )


def time_in_errors(est: Estimation) -> Iterator[str]:
    """What a covariance that the user chose makes of the time."""
    dependence = est.dependence
    way_out = "Leave out cov_type for the jackknife over blocks of periods."
    if dependence.maxlags is not None:
        yield f"HAC intervals are often too narrow for persistent series. {way_out}"
    elif dependence.timeline and not dependence.blocks:
        yield f"{est.cov_type} ignores time, and takes the rows as independent. {way_out}"


def _prediction(est: Estimation) -> Iterator[str]:
    if not est.shows_loo:
        effects = est.design.free.effects
        yield (
            "The leave-one-out (LOO) figures are left out: they need each row's leverage, which "
            + (
                "is slow to find with a second factor of thousands of levels. loo_resid has them."
                if effects and effects.allows_leverages
                else "cannot be found with a second factor this large."
            )
        )
        return
    if est.dependence.timeline:
        yield (
            "The LOO figures ignore time: a row's neighbours help to predict it, so they can be "
            "far too good. backtest() has the error of real forecasts."
        )
        return
    design, fit = est.design, est.fit
    score = r_squared(fit, fit.loo)
    plain = design.rank == design.q and design.q + design.m < design.n / 2
    if score < (_CLEARLY_NEGATIVE if plain else 0):
        tuned = est.options.ridge == "loo" or not design.q
        way_out = "Use fewer terms" if tuned else "To predict, use ridge='loo'"
        yield (
            f"The fit predicts worse than the mean of y: its LOO error is "
            f"{math.sqrt(1 - score):.3g} times as large. {way_out}"
            + ("; for an effect, use effect()." if est.display.treatments and design.q else ".")
        )


def _variance(est: Estimation) -> Iterator[str]:
    design, fit = est.design, est.fit
    if not est.robust:
        if fit.variance.rests_on_few_rows and est.options.sigma2 is None:
            yield (
                f"The variance estimate in use is {est.sigma2_name}: of Wc and partial, it has "
                "more degrees of freedom in this design."
            )
        if est.sigma2_name == "W":
            yield 'The variance estimate "W" includes the mean of y, and is usually far too large.'
    if design.free.rank == 0:
        yield 'The variance estimate "W" is undefined without unpenalized columns.'


def thin_evidence(est: Estimation, inferred: Array) -> Iterator[str]:
    design = est.design
    yield from coefficient_cautions(est, inferred)
    tested = np.array(est.display.treatments[:_MOST_TESTED], dtype=np.intp)
    sizes = [effective_size(design.free.weigh(weights)) for weights in design.row_weights(tested)]
    if sizes and min(sizes) < min(_HANDFUL, design.n / 4):
        yield (
            f"The estimate for {est.sample.labels[tested[np.argmin(sizes)]]!r} rests on a handful "
            f"of rows: its effective sample size is {min(sizes):.1f} of {design.n:,}. "
            "diagnostics() names them; fewer or coarser controls spread the weight."
        )


def working_model(est: Estimation, treatments: list[int]) -> Iterator[str]:
    """What the weights are taken to mean, and the p-values under the other meaning."""
    if not est.design.free.weighted or COVARIANCES[est.cov_type].unadjusted:
        return
    if not est.robust:
        yield (
            "The standard errors take the weights as precisions: noise of variance 1 / weight. For "
            "sampling or population weights, choose a robust cov_type."
        )
        return
    own = est.options.weight_type
    other = next(name for name in WEIGHT_TYPES if name != own)
    meaning = "1 / weight" if own == "precision" else "constant"
    note = f"{est.cov_type} takes the noise variance as {meaning} (weight_type={own!r})."
    tested = np.array(treatments[:_MOST_TESTED], dtype=np.intp)
    with suppress(IdentificationError, SizeError):
        rival = (
            replace(est, options=replace(est.options, weight_type=other))
            .inference.estimates(tested)
            .p
        )
        low, high = np.sort([est.inference.estimates(tested).p, rival], axis=0)
        by_half = (high > 2 * low) & (high > 0.001) & (low < 0.2)  # in the range that readers heed
        across_five_percent = (low < 0.05) & (high > 0.05)
        differ = by_half | across_five_percent
        if differ.any():
            pairs = zip(est.sample.label(tested[differ]), rival[differ], strict=True)
            changed = ", ".join(f"{name!r} has {cells.p_is(p)}" for name, p in pairs)
            note += (
                f" Under weight_type={other!r}, {changed}. Use 'sampling' for survey and "
                "population weights, and 'precision' if a row is a mean of that many."
            )
    yield note


def dropped_terms(sample: Sample) -> Iterator[str]:
    if sample.redundant:
        yield (
            f"Dropped {counted(len(sample.redundant), 'column')} of unpenalized factors that the "
            f"other terms already span: {listing(sample.redundant, 3)}."
            + (" They act as further reference levels." if sample.relative else "")
        )


def _rows(est: Estimation) -> Iterator[str]:
    design, rows = est.design, est.sample.rows
    if zero := len(rows.original) - design.n - rows.incomplete:
        yield f"Dropped {counted(zero, 'row')} for a weight of 0."
    if est.shows_loo and (lone := int(design.singletons.sum())):
        yield (
            f"No LOO residual exists for {counted(lone, 'row')} that the unpenalized terms alone "
            "fit exactly, such as singleton fixed effects. LOO figures leave them out."
        )
    if (effects := est.sample.effects) and (sets := effects.connected_sets) > 1:
        yield (
            f"The absorbed effects fall into {sets:,} sets that share no row, so fixef() values "
            "compare only within a set."
        )
    if est.fit.variance.rests_on_few_rows:
        dependent = int(design.has_residual.sum())
        yield (
            f"The design is wide but does not interpolate: {counted(dependent, 'row')} repeat or "
            "combine others. If they are copies of one unit, LOO figures and intervals are "
            "optimistic."
        )
