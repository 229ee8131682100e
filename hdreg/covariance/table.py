"""The one table from a `cov_type` to the covariance of a fit's estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from hdreg.covariance.corrections import Correction, hac_correction, usual_correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.sandwich import Sandwich
from hdreg.covariance.two_way import FlooredTwoWay, for_each_way
from hdreg.covariance.unadjusted import unadjusted
from hdreg.covariance.working_model import SamplingNoise
from hdreg.errors import OptionError, require_choice
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.arrays import Integers
from hdreg.ols.response import Response


@dataclass(frozen=True)
class CovarianceInputs:
    """All that a covariance may ask of a fit."""

    response: Response
    dependence: Dependence
    absorbed: Sequence[Integers]  # each factor's codes
    sampling: bool  # whether the weights say who was sampled, rather than how noisy a row is
    homoskedastic: Callable[[], Homoskedastic]  # put off, as it has to estimate the noise variance


@dataclass(frozen=True)
class CovarianceType:
    """One row of the table: how to build a `cov_type`, and what it needs of the fit."""

    build: Callable[[CovarianceInputs], Covariance]
    clustered: bool = False  # whether it needs clusters, or blocks of periods in their place
    unadjusted: bool = False  # whether it takes the residuals as they are, and so needs some


def _homoskedastic(inputs: CovarianceInputs) -> Covariance:
    return inputs.homoskedastic()


def _conventional(inputs: CovarianceInputs, corrected: bool = True) -> Covariance:
    """The covariance HC1, or CR1 if there are clusters; or HC0, if it is not `corrected`.

    HC0 drops the small-sample factor, and keeps the degrees of freedom.
    """
    design = inputs.response.design
    columns = design.m + design.rank
    correction = usual_correction(design.n, columns, inputs.absorbed, inputs.dependence)
    if not corrected:
        correction = replace(correction, factor=1.0)
    return _from_residuals(inputs, correction)


def _hac(inputs: CovarianceInputs) -> Covariance:
    """The HAC covariance: Newey-West for a series, and Driscoll-Kraay if rows share periods."""
    design, timeline = inputs.response.design, inputs.dependence.timeline
    assert timeline is not None
    correction = hac_correction(design.n, design.n - design.df_resid, len(timeline.distinct))
    return _from_residuals(inputs, correction)


def _from_residuals(inputs: CovarianceInputs, correction: Correction) -> Covariance:
    """The covariance from the fit's residuals as they are, with this small-sample correction.

    It is given the residual maker too, so that the check on errors can find the hidden noise.
    """
    design = inputs.response.design
    # A ridge leaves more of the noise than N does, and hides only what the free terms fit.
    residual_maker = design.beyond_free if design.ridge else design.N
    return unadjusted(inputs.response.resid, inputs.dependence, correction, residual_maker)


def _adjusted(inputs: CovarianceInputs, jackknife: bool = False) -> Covariance:
    """The covariance HC2 or CR2, or for the `jackknife` HC3 or CR3, by the fit's dependence.

    Under two ways of clustering, no variance is below that of either way alone.
    """
    design = inputs.response.design
    noise = SamplingNoise(design) if inputs.sampling and design.free.weighted else None
    one_way = partial(Sandwich, inputs.response, jackknife, noise=noise)
    return for_each_way(inputs.dependence, one_way, FlooredTwoWay)


COVARIANCES = {
    "nonrobust": CovarianceType(_homoskedastic),
    "HC0": CovarianceType(partial(_conventional, corrected=False), unadjusted=True),
    "HC1": CovarianceType(_conventional, unadjusted=True),
    "HC2": CovarianceType(_adjusted),
    "HC3": CovarianceType(partial(_adjusted, jackknife=True)),
    "CR1": CovarianceType(_conventional, clustered=True, unadjusted=True),
    "CR2": CovarianceType(_adjusted, clustered=True),
    "CR3": CovarianceType(partial(_adjusted, jackknife=True), clustered=True),
    "HAC": CovarianceType(_hac, unadjusted=True),
}


def covariance_named(cov_type: str, inputs: CovarianceInputs) -> Covariance:
    """The covariance of a fit's estimates under this `cov_type`.

    An unknown name raises an OptionError, as do HC0, HC1, CR1 and HAC for a design that fits most
    rows exactly (see `_require_residuals`).
    """
    require_choice("cov_type", cov_type, list(COVARIANCES))
    if COVARIANCES[cov_type].unadjusted:
        _require_residuals(inputs.response.design, cov_type)
    return COVARIANCES[cov_type].build(inputs)


def default_cov_type(design: Factorization, dependence: Dependence, is_ordinary: bool) -> str:
    """The `cov_type` that `cluster=` or `time=` stands for when none is named.

    It is CR3 with a time, with a ridge, or unless the fit `is_ordinary` least squares.
    Otherwise it is CR2; or CR1 under two ways of clustering, or if the absorbed factors beside
    the largest have too many levels for leverages to be found.
    """
    if not is_ordinary or design.ridge or dependence.timeline:
        return "CR3"
    effects = design.free.effects
    if dependence.two_way or (effects and not effects.allows_leverages):
        return "CR1"
    return "CR2"


def _require_residuals(design: Factorization, cov_type: str) -> None:
    """Raise an OptionError if the design's columns fit over half of the rows exactly.

    Rows that the free terms alone fit do not count, and a classical design always passes. A ridge
    changes nothing: the test is N_ii = 0.
    """
    if design.regime == "classical":
        return
    fitted = ~design.has_residual[~design.singletons]
    if 2 * fitted.sum() > len(fitted):
        way_out = f"Use '{cov_type[:2]}2' or '{cov_type[:2]}3'."
        if cov_type == "HAC":
            way_out = "Leave out cov_type: time= alone gives the jackknife over blocks of periods."
        raise OptionError(
            f"{cov_type} is built on the in-sample residuals, which vanish when the fit "
            f"interpolates and are too small when it nearly does. {way_out}"
        )
