"""An effect's `sensitivity()`: what a confounder that is not in the data would do to it.

The bias is sqrt(R2_y R2_D / (1 - R2_D)) times the deviation of the outcome's noise over that of the
treatment's, under the method's own model. It shifts the effect's own interval (Chernozhukov,
Cinelli, Newey, Sharma and Syrgkanis 2022). See docs/methods.md, "The sensitivity of an effect".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from hdreg.analysis.confounder import (
    NO_VARIATION,
    SPANNED_BENCHMARK,
    Confounding,
    TreatmentGeometry,
    equal_strength,
)
from hdreg.analysis.sensitivity import Stressed
from hdreg.covariance.estimates import Estimates
from hdreg.errors import IdentificationError, OptionError
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, column_squares, less_projection, mul, row_squares
from hdreg.numerics.rank import orthonormal_basis, span, unit_columns
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.report.result import OwnTests
from hdreg.treatment.adaptive.clusters import allowing_for_clusters
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.directions import orthonormal_variables
from hdreg.treatment.distributions import Distribution, StudentT
from hdreg.treatment.estimate import DistributionTest
from hdreg.treatment.omitted.mixed import fits_by_share, padded, posterior_median
from hdreg.treatment.omitted.origin import EffectModel, Origin
from hdreg.treatment.reml import Coordinates

_VARYING = "its formula for the bias is that of a constant effect"
_MOST_COLUMNS = 0.25  # of the directions: a larger benchmark would explain much by chance


@dataclass(frozen=True, kw_only=True)
class ShiftedEffect(Confounding):
    """What a confounder would do to an effect: move its whole interval by the bias."""

    distribution: Distribution

    def estimates(self, r2_d: Floats, r2_y: Floats) -> Estimates:
        """The effect, and then the shifted one for each confounder, with their own intervals."""
        values = np.append(self.estimate, self.adjusted(r2_d, r2_y))
        has_noise = np.append(True, r2_y < 1)
        unknown = StudentT(np.nan, np.nan, np.nan)
        tests = [
            DistributionTest(self.distribution.shifted(value - self.estimate) if known else unknown)
            for value, known in zip(values, has_noise, strict=True)
        ]
        errors = np.where(has_noise, self.error, np.nan)
        return OwnTests(values, errors, np.full(len(values), self.df), tests)

    def robustness(self, alpha: float | None = None) -> float:
        """The R2 whose bias takes the estimate to zero; with `alpha`, its interval's nearer end."""
        if alpha is None:
            return super().robustness()
        lower, upper = self.distribution.interval(alpha)
        if np.isnan(lower):
            return np.nan
        return equal_strength(max(lower, -upper) / self.unit)


def effect_under_stress(origin: Origin) -> Stressed:
    """The effect with its scale for a confounder's bias, and a measure of benchmarks."""
    origin.require_constant("sensitivity", _VARYING)
    model = EffectModel(origin, within=True)
    effect = origin.effect.distribution
    unit = origin.effect.noise_ratio * np.sqrt(model.share_of_rows)
    if model.ordinary:
        geometry = TreatmentGeometry(model.ordinary[0].fit, model.position)
        unit = geometry.confounding(effect.error, effect.df, exact_ols=False).unit
    if is_rounding(unit, beside=effect.estimate):
        raise IdentificationError(NO_VARIATION)
    df = origin.effect.df
    confounding = ShiftedEffect(effect.estimate, effect.error, df, unit, distribution=effect)
    return Stressed(
        origin.est,
        origin.position,
        confounding,
        partial(_strength, model),
        origin.row_count,
        list(_notes(model)),
        origin.effect.cautions,
        model.ordinary[0].design.df_resid if model.ordinary else None,
        model.gapped,
    )


def _notes(model: EffectModel) -> Iterator[str]:
    """The notes on what the two R2 are shares of, and on the adjusted intervals."""
    method, question = model.origin.method, model.origin.question
    if question.subgroups:
        subgroup = question.subgroups.in_words(question.level)
        yield f"Each R2 is a share within the rows where {subgroup}."
    yield (
        f"An adjusted interval is the {model.origin.method_in_words} effect's own, shifted by a "
        "bias that is taken as known. A fit with the confounder would have another error, and a "
        "larger one if it explains much of the treatment."
    )
    if method == "selection":
        yield "R2 here is a share of what the selected controls leave."
    elif not model.ordinary:
        yield (
            "R2 here is a share of the noise: of what all the controls would leave in the "
            "population. With this many, the size of that noise is itself an estimate."
        )
        if method == "adaptive" and model.dependence.clustered:
            yield "The noise is that of the effect's model for clusters, not that of single rows."


def _strength(model: EffectModel, positions: Positions) -> tuple[float, float]:
    """The partial R2, with treatment and with outcome, of the fit's columns at `positions`."""
    benchmark = model.own(positions)
    if not len(benchmark):
        raise OptionError("This effect uses none of the benchmark's columns. Choose another.")
    if benchmark[0] < model.sample.m:
        model.require_constant_without(benchmark)
    if not model.ordinary:
        return _in_the_mixed_model(model, benchmark)
    est, columns = model.ordinary
    if not np.isin(benchmark, columns).all():  # it was not selected
        columns = np.union1d(columns, benchmark)
        est = model.least_squares(columns)[0]
    geometry = TreatmentGeometry(est.fit, model.position)
    if not geometry.classical:
        raise IdentificationError(
            "The benchmark and the selected controls determine the treatment. Choose a smaller one."
        )
    return geometry.strength(np.searchsorted(columns, benchmark), model.sample.columns(benchmark))


def _in_the_mixed_model(model: EffectModel, benchmark: Positions) -> tuple[float, float]:
    """A benchmark's two partial R2 when the other controls' coefficients are random.

    The benchmark and the strong controls have flat priors. The adaptive effect's clusters are
    allowed for as in its step 1. Sampling weights are left out.
    """
    _require_few(benchmark, len(model.treatment))  # before its columns are formed
    kept = np.delete(np.arange(len(model.sample.labels)), benchmark)
    others = model.sample.only(kept)
    if model.origin.est.options.weight_type == "sampling":  # light rows would pass for quiet ones
        others = replace(others, weights=None)
    position = int(np.searchsorted(kept, model.position))
    without = ControlModel.without(others, [position], model.dependence, model.treatment)
    free, treatment = without.design.free, without.on_rows(model.treatment)
    pair = unit_columns(free.split(np.column_stack([treatment, without.sample.y]))[0])
    columns = without.on_rows(model.sample.columns(benchmark))
    partialled = free.split(columns)[0]
    varies = ~is_rounding(column_lengths(partialled), column_lengths(free.weigh(columns)))
    basis = span(partialled[:, varies])
    directions = without.directions
    if model.origin.method == "adaptive":  # a cluster's random effect must not stand in for it
        beside = orthonormal_variables(less_projection(pair, basis))[0]
        directions = allowing_for_clusters(without, treatment, beside)
    _require_few(benchmark, directions.count)
    data = directions.split(np.column_stack([pair, basis]))[0]
    strong = np.flatnonzero(np.isin(kept, model.strong)) - others.m
    flat = padded(mul(directions.duals.T, without.controls.dense(strong)), data)
    d, y, X = data.rows[:, 0], data.rows[:, 1], data.rows[:, 2:]
    return _share(data, d, flat, X), _share(data, y, np.column_stack([flat, d]), X)


def _require_few(benchmark: Positions, units: int) -> None:
    """Raise if a benchmark has more columns than a quarter of the rows or clusters."""
    if len(benchmark) > max(_MOST_COLUMNS * units, 1):
        raise IdentificationError(
            f"The benchmark has {len(benchmark):,} columns, which would explain much by chance: "
            f"these rows or clusters allow {int(_MOST_COLUMNS * units):,} at most. Choose fewer."
        )


def _share(data: Coordinates, target: Floats, given: Floats, benchmark: Floats) -> float:
    """The `benchmark`'s share of its own part and the noise of a `target`, beside those `given`.

    All are coordinates. Its part is the fall in the whitened residual's squares beyond chance, over
    the trace of the precision that is left beside the `given`. That is the variance that it
    explains if the other controls do not predict it, and is less if they do.
    """
    before = span(given)
    own = orthonormal_basis(less_projection(benchmark, before), SOLVED)
    if not own.shape[1]:
        raise IdentificationError(SPANNED_BENCHMARK)
    flat = np.hstack([before, own])
    mass = special.softmax([fit.log_likelihood for fit in fits_by_share(data, target, flat)])
    fit = posterior_median(data, target, flat, mass)
    of_given, of_benchmark = np.hsplit(fit.basis, [before.shape[1]])
    unlisted = data.count - len(data.values)  # a few rows stand for all the unreached directions
    precision = fit.whitener**2 @ (1 - row_squares(of_given)) + unlisted
    fall = float(column_squares(mul(of_benchmark.T, fit.whitened)))
    explained = max(fall - own.shape[1] * fit.noise, 0.0) / precision
    return float(explained / (explained + fit.noise))
