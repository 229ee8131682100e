"""The cautions of a fit: which checks it gets, and the words of those that no other result has."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.adoption import staggered_cautions
from hdreg.checks.balance import biased_terms
from hdreg.checks.coefficients import NO_NOISE, coefficient_cautions
from hdreg.checks.gaps import gap_cautions
from hdreg.checks.overlap import overlap_cautions
from hdreg.checks.predictability import LEVEL, Predictability
from hdreg.checks.serial import serial_cautions
from hdreg.checks.ways_out import USE_BLOCKS, Doubted
from hdreg.choices import WeightType
from hdreg.covariance.table import COVARIANCES
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, SizeError, counted, listing
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import shows_no_noise
from hdreg.estimation.options import Options
from hdreg.numerics.arrays import Positions
from hdreg.numerics.blas import column_lengths, probe
from hdreg.numerics.groups import effective_size
from hdreg.numerics.rounding import EPS
from hdreg.report import cells

CHECK_THE_OUTCOME = "Leave out any term that the outcome is computed from, or that repeats it."

_SIX_DIGITS = 1e-6  # as many as a summary prints
_NOTICEABLE = 1e-4  # of the partialled response's length
_OF_THE_LARGEST = 0.05  # of the magnified sizes, for a column or a row to be named
_MOST_TESTED = 5  # treatments
_HANDFUL = 10  # effective rows


def fit_cautions(est: Estimation, shown: Positions) -> Iterator[Caution]:
    """The cautions of a fit whose coefficients at `shown` are reported, worst first.

    Beside a treatment, a doubt about a control's own error changes no decision, and is a note.
    """
    treatments = treatments_among(est, shown)
    yield from noise_cautions(est)
    yield from _ill_conditioned(est)
    yield from _ill_parted(est)
    yield from serial_cautions(est, treatments, controls=True)
    yield from overlap_cautions(est.sample, est.dependence, est.options)
    yield from confounding_cautions(est, treatments)
    of_controls = shown[shown >= est.sample.m].tolist()
    yield from gap_cautions(est.sample, est.dependence, treatments or of_controls)
    yield from staggered_cautions(est)
    yield from coefficient_cautions(est, shown, of_controls=not treatments)
    yield from few_effective_rows(est, treatments)
    yield from option_cautions(est, treatments)


def treatments_among(est: Estimation, shown: Positions) -> list[int]:
    """The positions among `shown` that a reader may take for an effect: free, and no intercept."""
    positions = set(shown.tolist())
    return [j for j in est.display.treatments if j in positions]


def noise_cautions(est: Estimation) -> Iterator[Caution]:
    """The caution for a response that shows no noise.

    It fires if repeated rows hide the noise, if the free terms fit the response exactly, or if
    ordinary least squares does.
    """
    fit = est.fit
    if est.repeats_hide_noise:
        yield NO_NOISE
    elif shows_no_noise(fit, fit.partialled):
        yield Caution(
            "no_noise",
            "The unpenalized terms fit the response exactly, or it is constant, so the standard "
            f"errors, tests and R2 mean nothing. {CHECK_THE_OUTCOME}",
        )
    elif est.is_ordinary and shows_no_noise(fit, fit.resid):
        yield Caution(
            "no_noise",
            "The fit is exact up to rounding, so the standard errors and tests mean nothing. "
            f"{CHECK_THE_OUTCOME}",
        )


def _ill_conditioned(est: Estimation) -> Iterator[Caution]:
    """The caution for a nearly singular design, whose relative rounding error exceeds 1e-6."""
    design = est.design
    if design.rounding_error > _SIX_DIGITS:
        digits = max(int(-math.log10(design.rounding_error)), 1)
        yield Caution(
            "ill_conditioned",
            f"The design is so close to singular that only about {counted(digits, 'digit')} of "
            f"each result can be relied on. {_nearly_repeated(est)}",
        )


def _nearly_repeated(est: Estimation) -> str:
    """The advice that names the columns of a nearly singular design, or a wide one's rows.

    They are those that the fit of a generic response magnifies most.
    """
    design = est.design
    generic = design.free.split(probe(design.n, 1)[:, 0])[0]
    if design.q + design.free.rank >= design.n:
        sizes = np.abs(design.P.dot(generic))
        rows = est.sample.rows.index[sizes >= _OF_THE_LARGEST * sizes.max()]
        return f"The rows {listing(rows, 4)} nearly repeat each other: keep one of each kind."
    free = design.unpenalized(generic / design.free.root) * column_lengths(design.free.factor)
    sizes = np.abs(np.append(free, design.penalized(generic) * design.controls.units))
    names = est.sample.label(np.flatnonzero(sizes >= _OF_THE_LARGEST * sizes.max()))
    return f"The columns {listing(names, 4)} nearly span each other: leave one out, or centre them."


def _ill_parted(est: Estimation) -> Iterator[Caution]:
    """The caution if rounding decides how collinear columns of a tall design share their part.

    Say they have the length L, as penalized. A far shorter column of the length l, which adds f to
    the fit, then moves their parts by about eps (L / l)^2 f. The fitted values stay right.
    """
    design = est.design
    if design.ridge or not design.rank < design.q < design.n:
        return
    lengths = design.controls.units
    parts = np.abs(est.fit.params[design.m :]) * lengths / design.controls.scale
    pull = EPS * np.sum(parts / lengths**2)
    tolerated = _NOTICEABLE * column_lengths(est.fit.partialled)
    at_risk = np.flatnonzero(pull * lengths**2 > tolerated)
    if len(at_risk) and len(collinear := at_risk[~design.estimable[at_risk]]):
        names = listing(est.sample.variables_at(design.m + collinear), 3)
        yield Caution(
            "ill_conditioned",
            f"The collinear columns {names} are penalized so much less than others that rounding "
            "moves their coefficients, and those of the terms that span them, such as the "
            "intercept. The fitted values are right. Use standardize=True, or unpen() for them.",
        )


def confounding_cautions(
    est: Estimation, treatments: list[int], way_out: str = "report effect()"
) -> Iterator[Caution]:
    """The caution for `treatments` that the controls predict, and that the fit cannot balance.

    A coefficient a'y has the bias a'W beta, so only those with W'a != 0 are tested, and only the
    first five. It names those whose `Predictability` has a p-value of at most 5%. A design of full
    column rank gets no such caution, even under a ridge. `way_out` is what to do instead.
    """
    if est.design.rank == est.design.q:
        return
    tested = [j for j in biased_terms(est) if j in treatments][:_MOST_TESTED]
    pvalues = {est.sample.labels[j]: Predictability.of(est, j).pvalue for j in tested}
    predicted = [f"{name!r} ({cells.p_is(p)})" for name, p in pvalues.items() if p <= LEVEL]
    if predicted:
        yield Caution(
            "confounding",
            f"The controls predict {', '.join(predicted)}, so the estimate and its interval can be "
            f"far off. If that is a treatment, {way_out}. diagnostics() names the controls.",
        )


def few_effective_rows(est: Estimation, treatments: list[int]) -> Iterator[Caution]:
    """The caution for the treatment with the least effective sample size, if that is a handful.

    The size is Kish's, (sum |a_i|)^2 / sum a_i^2, for the estimate's row weights a on the
    unweighted y. A handful is under 10, and under a quarter of the rows. Only the first five
    `treatments` are tried.
    """
    design = est.design
    tested = np.array(treatments[:_MOST_TESTED], dtype=np.intp)
    sizes = [effective_size(design.free.weigh(row)) for row in design.row_weights(tested)]
    handful = min(_HANDFUL, design.n / 4)
    if sizes and min(sizes) < handful:
        position = int(tested[np.argmin(sizes)])
        yield Caution(
            "few_effective_rows",
            f"The estimate for {est.sample.labels[position]!r} rests on a handful of rows: its "
            f"effective sample size is {min(sizes):.1f} of {design.n:,}, and diagnostics() names "
            f"them. {_beyond_a_handful(est, position, handful)}",
        )


def _beyond_a_handful(est: Estimation, position: int, handful: float) -> str:
    """The advice on an estimate that rests on few rows, by whether the other terms make it so."""
    root = est.design.free.root
    column = np.asarray(est.sample.T[:, position])
    if effective_size(root**2 * (column - np.average(column, weights=root**2))) >= handful:
        return "Fewer or coarser controls spread the weight."
    if test := Doubted(est, [], position).ritest(None):
        return f"Use {test}."
    return "Report it as an estimate for those rows."


def option_cautions(est: Estimation, treatments: list[int]) -> Iterator[Caution]:
    """The cautions on the user's choice of `cov_type`, `sigma2` and `weight_type`.

    They fire if the covariance ignores the fit's `time`, if nonrobust errors use sigma2="W" or
    sampling weights, and if the leverage-adjusted errors of a weighted fit give one of the first
    five `treatments` a p-value that depends much on a `weight_type` that was not chosen.
    """
    dependence = est.dependence
    if dependence.timeline and not dependence.blocks and dependence.maxlags is None:
        yield Caution(
            "ignores_time",
            f"{est.cov_type} ignores time, and takes the rows as independent. {USE_BLOCKS}",
        )
    if not est.robust and est.sigma2_name == "W":
        yield Caution(
            "inflated_variance",
            "sigma2='W' counts the mean of y and the unpenalized effects as noise, so the errors "
            "are usually far too large. Leave out sigma2.",
        )
    if not est.robust:
        yield from sampling_cautions(est.sample, est.options)
    is_adjusted = est.robust and not COVARIANCES[est.cov_type].unadjusted
    if est.design.free.weighted and is_adjusted and not est.options.weight_type_is_chosen:
        yield from _weight_type(est, np.array(treatments[:_MOST_TESTED], dtype=np.intp))


def sampling_cautions(sample: Sample, options: Options) -> Iterator[Caution]:
    """The caution for nonrobust errors, if the weights vary and were called sampling weights."""
    if options.weight_type == "sampling" and sample.weights is not None and np.ptp(sample.weights):
        yield Caution(
            "ignores_sampling",
            "Nonrobust errors take the weights as precisions, whatever the weight_type, and under "
            "sampling weights are usually far too small. Pass cov_type='HC2', or cluster=.",
        )


def _weight_type(est: Estimation, tested: Positions) -> Iterator[Caution]:
    """The caution for p-values that would read differently under the other `weight_type`.

    Those of the coefficients at `tested` do if they cross 5%, or differ by a factor of over 2 with
    the larger above 0.001 and the smaller below 0.2. There is no caution if the other type cannot
    be computed.
    """
    other: WeightType = "sampling" if est.options.weight_type == "precision" else "precision"
    try:
        under_other = replace(est, options=replace(est.options, weight_type=other))
        other_pvalues = under_other.inference.estimates(tested).p
    except (IdentificationError, SizeError):
        return
    low, high = np.sort([est.inference.estimates(tested).p, other_pvalues], axis=0)
    heeded = (high > 0.001) & (low < 0.2)
    by_half = (high > 2 * low) & heeded
    across_five_percent = (low < 0.05) & (high > 0.05)
    differ = by_half | across_five_percent
    if differ.any():
        pairs = zip(est.sample.label(tested[differ]), other_pvalues[differ], strict=True)
        changed = ", ".join(f"{name!r} has {cells.p_is(p)}" for name, p in pairs)
        yield Caution(
            "weight_type_matters",
            f"Under weight_type={other!r}, {changed}. Pass weight_type='sampling' for survey and "
            "population weights, or weight_type='precision' if a row is a mean of that many.",
        )
