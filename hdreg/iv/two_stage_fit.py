"""2SLS on a sample: which instruments count, the two fits, and the cautions.

There are K instruments Z, and p endogenous columns D with the coefficients tau. `two_stage.py` has
the mathematics. See docs/methods.md, "2SLS".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hdreg.caution import Caution
from hdreg.checks.predictability import LEVEL, Predictability
from hdreg.covariance.interface import Covariance
from hdreg.errors import IdentificationError, counted
from hdreg.estimation.estimation import Estimation
from hdreg.iv.anderson_rubin import AndersonRubin
from hdreg.iv.estimate import IVEstimate
from hdreg.iv.model import IVModel, is_wide
from hdreg.iv.two_stage import FirstStage
from hdreg.linalg.submodel import without
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, mul
from hdreg.numerics.rank import independent_columns
from hdreg.numerics.rounding import is_rounding
from hdreg.ols.fit import Fit
from hdreg.report import cells
from hdreg.storage.indicator_matrix import IndicatorMatrix, free_product

_MOST_TESTED = 5  # instruments, for confounding
_LARGE_BIAS = 0.25  # in standard errors
_MANY_INSTRUMENTS = 0.1  # as a share of the rows


class TwoStageFit:
    """The two stages of 2SLS for one model, and their estimate.

    `first` regresses any response on the instruments and controls. `second` is a fit with every
    coefficient and its standard error. `estimate` has the endogenous columns' alone, with the
    instruments' strength and, if p = 1, the Anderson-Rubin test.
    """

    def __init__(self, model: IVModel) -> None:
        self._model = model
        reduced, Z, estimable = _reduced_form_on_usable(model)
        self._reduced = reduced = replace(reduced, options=model.options)
        covariance_for = partial(_covariance_for, reduced)
        self.first = FirstStage(reduced.design, Z, estimable, covariance_for, reduced.trust)

        tau = self.first.estimates(model.y, model.D)
        self.second = self._second_stage(tau)
        covariance = self.second.inference.matrix(model.positions)
        test = AndersonRubin(self.first, model.y, model.D[:, 0]) if len(tau) == 1 else None
        self.estimate = IVEstimate(tau, covariance, np.nan, self.first.strength(model.D), test)

    def _second_stage(self, tau: Floats) -> Estimation:
        """The fit of y - (D - fitted) tau, with the first stage's fitted values in D's place.

        Its coefficients on those are the estimate `tau` (p,). Its residuals are then y less the fit
        with D itself, which are the structural ones, so a fit's usual errors are those of 2SLS. It
        keeps the reduced form's ridge and penalties, so a rule for either is applied only once, to
        the fit of y on the instruments and the controls.
        """
        model, reduced = self._model, self._reduced
        free_part = free_product(reduced.sample.T, reduced.design.unpenalized(model.D))
        fitted = self.first.fitted(model.D, free_part)
        T = IndicatorMatrix.join([model.sample.T[:, model.exogenous], fitted], len(fitted))
        original_order = np.argsort(np.append(model.exogenous, model.positions))
        y = model.y - mul(model.D - fitted, tau)
        sample = replace(model.sample, T=T[:, original_order], y=y, W=reduced.sample.W)
        options = replace(model.options, ridge=reduced.design.ridge, cov_type=reduced.cov_type)
        return Estimation.of(sample, model.dependence, options)

    @cached_property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions on the bias of the estimate. `second` has those on its errors."""
        return (*self._confounded(), *self._many_instruments())

    def _confounded(self) -> Iterator[Caution]:
        """The caution for an instrument that the controls predict, if the fit cannot balance them.

        It fires if one of the first five instruments fails the check for confounding at 5%, after
        Bonferroni's correction. Estimable instruments are balanced exactly, and are not tested.
        """
        if self.first.estimable:
            return
        tested = self.first.positions[:_MOST_TESTED].tolist()
        pvalues = [Predictability.of(self._reduced, position).pvalue for position in tested]
        least, worst = min(zip(pvalues, tested, strict=True))
        p = least * len(tested)  # Bonferroni's
        if p <= LEVEL:
            yield Caution(
                "confounded_instrument",
                f"The controls predict the instrument {self._reduced.sample.labels[worst]!r} "
                f"({cells.p_is(p)}), and this fit cannot balance them all. Then the estimate and "
                "the Anderson-Rubin set can both miss every time. Use "
                f"{self._model.way_to('adaptive')}.",
            )

    def _many_instruments(self) -> Iterator[Caution]:
        """The caution that many instruments bias 2SLS towards OLS.

        It needs K >= p + 3. It then fires if Nagar's bias is over a quarter of a standard error for
        some endogenous column, or if K is over a tenth of the rows.
        """
        model, count = self._model, self.first.count
        if count < 3 + len(model.names):
            return
        residual = model.y - mul(model.D, self.estimate.values)
        bias = self.first.nagar_bias(model.D, residual)
        ratio = np.max(np.abs(bias) / self.second.inference.errors(model.positions))
        if ratio > _LARGE_BIAS or count > _MANY_INSTRUMENTS * len(model.y):
            yield Caution(
                "many_instruments",
                f"With {count:,} instruments, 2SLS is biased towards OLS, here by about "
                f"{ratio:.2g} standard errors or more. Use {model.way_to('jackknife')}.",
            )


def _covariance_for(est: Estimation, response: Floats) -> Covariance:
    """The covariance that the fit's estimates would have with this `response` (n,) in place of y.

    The design's factorization is reused, so nothing is solved again.
    """
    fit = Fit(est.design, response, est.sample.T, est.fit.variance)
    return replace(est, sample=replace(est.sample, y=response), fit=fit).covariance


def _reduced_form_on_usable(model: IVModel) -> tuple[Estimation, Floats, bool]:
    """The reduced form, the instruments (n, K) that it keeps, and whether they are estimable.

    Estimable means that the controls leave residuals of them, and there is no ridge. An instrument
    is dropped if the exogenous free terms and the other instruments span it. In the mixed regime
    the controls count towards that too, unless they are wide and would leave too few instruments.
    This raises if too few remain, or if the first stage fits exactly only because of them.
    """
    given = model.instruments.columns
    what = f"2SLS with {given.q:,} instruments"
    require_memory(64.0 * given.n * given.q, what, "Use method='jackknife'.")
    Z = given.dense()
    lengths = column_lengths(model.free.weigh(Z))
    partialled = model.beyond_exogenous(Z)
    varies = ~is_rounding(column_lengths(partialled), beside=lengths)
    kept = independent_columns(partialled, lengths)
    if len(kept) < len(model.names):
        model.require_instruments(varies, len(kept))  # raises

    reduced = _reduced_form(model, Z, kept)
    design = reduced.design
    estimable = design.regime == "classical" and not design.ridge
    if design.regime == "interpolating" and not design.ridge:
        # If the fit interpolates only with the instruments, its fitted values are D itself.
        of_instruments = np.arange(design.m - len(kept), design.m)
        if without(design, of_instruments).loses_directions:
            raise _exact_first_stage(len(kept), design.n)
    elif design.regime == "mixed" and not design.ridge:
        # An instrument that the controls span is a control, unless they span nearly anything.
        controls = model.sample.without_free(model.positions).factorize(standardize=True)
        residuals = controls.N.dot(partialled)
        beyond = independent_columns(residuals, lengths, controls.zero)
        estimable = len(beyond) >= len(model.names) or not is_wide(controls)
        if estimable:
            varies &= ~is_rounding(column_lengths(residuals), lengths, controls.zero)
            if len(model.names) <= len(beyond) < len(kept):
                reduced = _reduced_form(model, Z, beyond)
            if len(beyond) != len(kept):
                kept = beyond
    model.require_instruments(varies, len(kept))
    return reduced, Z[:, kept], estimable


def _reduced_form(model: IVModel, Z: Floats, kept: Positions) -> Estimation:
    """The fit of y with the `kept` columns of Z as its last free ones, in place of the endogenous.

    Its `cov_type` is "nonrobust", whatever the model's. It raises if the free terms then use up all
    the rows.
    """
    sample = model.sample
    n = len(Z)
    exogenous = sample.only(model.exogenous)
    absorbed_rank = sample.effects.rank if sample.effects else 0
    if exogenous.m + len(kept) + absorbed_rank >= n:
        raise _exact_first_stage(len(kept), n)
    names = [model.instruments.labels[position] for position in kept.tolist()]
    reduced = replace(
        exogenous,
        T=IndicatorMatrix.join([exogenous.T, Z[:, kept]], n),
        W=sample.W,
        labels=[*exogenous.labels, *names, *sample.labels[sample.m :]],
    )
    return Estimation.of(reduced, model.dependence, replace(model.options, cov_type="nonrobust"))


def _exact_first_stage(count: int, n: int) -> IdentificationError:
    """The error to raise when `count` instruments and the controls fit all n rows exactly."""
    return IdentificationError(
        f"The first stage fits exactly: {counted(count, 'instrument')} and the controls use up "
        f"all {n:,} rows, so 2SLS would be OLS. Use method='jackknife'; if it is the "
        "controls that are many, method='selection' or a ridge."
    )
