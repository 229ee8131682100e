"""The cautions of `hdiv`: on its rows, estimates, first stage and Anderson-Rubin set."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.coefficients import coefficient_cautions
from hdreg.checks.fit import (
    few_effective_rows,
    option_cautions,
    sampling_cautions,
    treatments_among,
)
from hdreg.checks.gaps import FIT_THE_COMPLETE_ROWS, filled_caution, gapped_controls_predict
from hdreg.checks.overlap import overlap_cautions
from hdreg.checks.serial import serial_cautions, serial_check
from hdreg.checks.ways_out import ON_REDUCED_FORM
from hdreg.choices import IVMethod
from hdreg.covariance.cautions import doubt_caution, doubt_cautions, is_on_blocks
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import IdentificationError
from hdreg.iv.anderson_rubin import AndersonRubin
from hdreg.iv.methods import IVFit
from hdreg.iv.model import IVModel
from hdreg.iv.sup_score import SupScore
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Positions
from hdreg.numerics.blas import column_lengths, probe, scale_rows
from hdreg.numerics.rounding import is_rounding

_MOST_TESTED = 5  # instruments, against the controls with gaps
_MOST_INVERTED = 10  # instruments for which the test of 2SLS is inverted unasked


def iv_cautions(
    model: IVModel, fit: IVFit, method: IVMethod, shown: Positions
) -> Iterator[Caution]:
    """The cautions of a fit that reports the coefficients at `shown`, less those on its set.

    They fire for serial dependence, for a biased estimate or a flawed error, and for a first stage
    that is weak or cannot be judged. `anderson_rubin_cautions` has those on the set.
    """
    yield from _on_the_rows(model, fit)
    yield from overlap_cautions(model.sample, model.dependence, model.options)
    yield from _on_gaps(model)
    yield from _on_the_estimates(model, fit, shown)
    yield from first_stage_cautions(model, fit, method)


def first_stage_cautions(model: IVModel, fit: IVFit, method: IVMethod) -> Iterator[Caution]:
    """The cautions for instruments that are weak, or whose strength the clusters cannot show."""
    if _is_strength_unknown(fit):
        yield _unknown_strength(model)
    yield from _weakness(model, fit, method)


def inverts_unasked(fit: IVFit) -> bool:
    """Whether there is an Anderson-Rubin set that costs little enough for a summary to show it.

    That needs a single endogenous column, and for 2SLS at most ten instruments.
    """
    is_costly = fit.two_stage is not None and fit.count > _MOST_INVERTED
    return fit.estimate.test is not None and not is_costly


def anderson_rubin_cautions(model: IVModel, fit: IVFit, alpha: float) -> Iterator[Caution]:
    """The cautions for a set at the level 1 - `alpha` that is refused, unreliable or empty.

    The set is computed only if `inverts_unasked` holds, so an empty one may otherwise go unseen.
    """
    test = fit.estimate.test
    is_empty = False
    if test and inverts_unasked(fit):
        try:
            is_empty = not test.accepted(alpha)
        except IdentificationError as refusal:
            yield Caution("no_anderson_rubin", str(refusal))
            return
    yield from _on_the_joint_test(model, fit)
    if is_empty:
        yield Caution(
            "empty_anderson_rubin",
            "The Anderson-Rubin set is empty, as the instruments contradict each other: some are "
            "invalid, or the effect varies. Estimate with each instrument alone to see which.",
        )


def _on_gaps(model: IVModel) -> Iterator[Caution]:
    """The caution, if controls with filled gaps predict the instruments.

    Up to five are tested singly. Of more, five generic combinations stand for them all.
    """
    if model.sample.W.filled is None:
        return
    given = model.instruments.columns
    mixtures = np.eye(given.q) if given.q <= _MOST_TESTED else probe(given.q, _MOST_TESTED)
    Z = given.dot(scale_rows(inverse_deviations(given.moments, given.n), mixtures))
    varies = ~is_rounding(
        column_lengths(model.beyond_exogenous(Z)), column_lengths(model.free.weigh(Z))
    )
    others = model.sample.without_free(model.positions)
    if any(gapped_controls_predict(others, z, model.dependence) for z in Z.T[varies]):
        yield filled_caution("the instruments", FIT_THE_COMPLETE_ROWS)


def _on_the_rows(model: IVModel, fit: IVFit) -> Iterator[Caution]:
    """The caution, if the residuals and an endogenous column both look serially dependent.

    For 2SLS it tests the structural residuals y - D tau and the first stage's fitted D (its first
    five columns), each less its fit on the other terms. For the other methods it tests what all the
    free terms, D included, leave of y, and what the exogenous ones leave of D.
    """
    if fit.two_stage:
        yield from serial_cautions(fit.two_stage.second, model.positions.tolist())
        return
    root = model.free.root
    partialled = model.beyond_exogenous(model.D).T / root
    endogenous = zip(model.names, partialled, strict=True)
    check = serial_check(model.sample, model.dependence)
    yield from check.cautions(model.free.split(model.y)[0] / root, endogenous)


def _on_the_estimates(model: IVModel, fit: IVFit, shown: Positions) -> Iterator[Caution]:
    """The method's own cautions, and those on the errors of the coefficients at `shown`.

    The latter fire for each flaw that the check on errors finds. Only 2SLS reads `shown`, as the
    other methods report just the endogenous columns. It also gets an `hdols` fit's cautions on few
    effective rows and on its options.
    """
    if fit.two_stage is None:
        yield from fit.cautions
        if model.select == "controls" and model.options.cov_type == "nonrobust":
            yield from sampling_cautions(model.sample, model.options)
        doubts = dict(zip(model.names, fit.estimate.doubts, strict=False))
        yield from doubt_cautions(doubts, model.dependence, lambda doubt, _: _way_out(model, doubt))
        return
    second = fit.two_stage.second
    yield from fit.two_stage.cautions
    yield from coefficient_cautions(second, shown, has_tests=False, of_controls=False)
    yield from few_effective_rows(second, treatments_among(second, shown))
    yield from option_cautions(second, model.positions.tolist())


def _way_out(model: IVModel, doubt: Doubt) -> str | None:
    """The advice on a doubt about the error of a method other than 2SLS, if there is any."""
    if doubt.flaw == Flaw.NEGATIVE:
        return None
    if not is_on_blocks(doubt, model.dependence):
        return ON_REDUCED_FORM if model.dependence.clustered else None
    if doubt.flaw == Flaw.FEW_CLUSTERS:
        return "Compare it with method='2sls', whose errors allow for that."
    return None


def _on_the_joint_test(model: IVModel, fit: IVFit) -> Iterator[Caution]:
    """The caution for an Anderson-Rubin test of several instruments with an unreliable covariance.

    It concerns the Wald test of 2SLS and of select="controls", and fires if the check on errors
    finds a flaw worse than few clusters. With one instrument, few clusters or an unknown strength,
    another caution has said it all.
    """
    test = fit.estimate.test
    if not isinstance(test, AndersonRubin) or fit.count == 1 or _is_strength_unknown(fit):
        return
    doubt = test.doubt
    if doubt is None:
        return
    if doubt.flaw in (Flaw.UNDEFINED, Flaw.FORCED_TO_ZERO):
        yield Caution("no_anderson_rubin", test.refusal())
    elif doubt.flaw < Flaw.FEW_CLUSTERS:
        subject = f"the Anderson-Rubin test of {fit.count:,} instruments"
        way_out = f"Use fewer instruments, or {model.way_to('jackknife')}."
        yield doubt_caution(doubt, subject, model.dependence, way_out)


def _is_strength_unknown(fit: IVFit) -> bool:
    return bool(np.isnan(fit.estimate.strength.statistics).any())


def _unknown_strength(model: IVModel) -> Caution:
    """The caution for a first-stage statistic that is NaN, as the residuals hide the noise."""
    if model.dependence.clustered:
        units = "cluster, as with judge dummies clustered by judge or one treated cluster"
        way_out = "Fit without clusters to see it"
    else:
        units = "row that it rests on"
        way_out = "Merge rare levels"
    return Caution(
        "unknown_strength",
        "The strength of the instruments is unknown, and an Anderson-Rubin set cannot be trusted: "
        f"the first stage has about a coefficient for each {units}, so its residuals hide the "
        f"noise. {way_out}, or use {model.way_to('jackknife')}.",
    )


def _weakness(model: IVModel, fit: IVFit, method: IVMethod) -> Iterator[Caution]:
    """A caution for each endogenous column whose first-stage statistic is below its threshold.

    The adaptive interval allows for weak instruments, so it is not called misleading. Over B blocks
    of periods the lasso's largest squared score is at most B, and then the way out is another
    method.
    """
    strength = fit.estimate.strength
    way_out = "Report anderson_rubin()." if fit.estimate.test else "Instrument fewer terms."
    has_wald_interval = method != "adaptive" and not np.isnan(fit.estimate.values).any()
    wald = " The usual interval can mislead." if has_wald_interval else ""
    blocks = model.dependence.blocks
    if blocks and isinstance(fit.estimate.test, SupScore):
        way_out = f"Over {blocks.count} blocks of periods it can be no more than that; see '2sls'."
    for name, statistic in zip(model.names, strength.statistics, strict=True):
        if statistic < strength.threshold:
            yield Caution(
                "weak_instruments",
                f"The instruments are weak for {name!r}: the {strength.measure} is "
                f"{statistic:.3g}, below {strength.threshold:.3g}.{wald} {way_out}",
            )
