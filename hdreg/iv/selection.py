"""Lasso IV, after Belloni, Chen, Chernozhukov and Hansen (2012) and the choices of R's hdm.

Each variant ends in 2SLS of what the controls leave of y (n,) on what they leave of the endogenous
columns D (n, p). Write r(x) for the residual of x on the free terms and the controls that a lasso
picks for it. See docs/methods.md, "Selection".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from hdreg.covariance.corrections import usual_correction
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.trust import TrustCheck
from hdreg.covariance.unadjusted import unadjusted
from hdreg.errors import IdentificationError
from hdreg.iv.anderson_rubin import AndersonRubin
from hdreg.iv.estimate import (
    Errors,
    IVEstimate,
    Strength,
    Unidentified,
    given_the_others,
    require_variation,
)
from hdreg.iv.sets import RobustTest
from hdreg.iv.sup_score import SupScore
from hdreg.iv.two_stage import FirstStage
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.solve import factorize
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, column_squares, mul, scale_rows
from hdreg.numerics.rank import independent_columns, orthonormal_basis, span
from hdreg.numerics.rounding import PROJECTED
from hdreg.progress import tracked
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.lasso import plug_in_lasso

_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True)
class LassoIVFit:
    """The estimate of lasso IV, and what its lassos selected."""

    estimate: IVEstimate
    controls: Positions  # of the selected ones in W; empty if all are kept
    instruments: Positions  # of the selected ones in Z; empty if all are kept


@dataclass(frozen=True)
class _Regression:
    """The coefficients (p,) of the final 2SLS regression, and their errors."""

    values: Floats
    errors: Errors

    @classmethod
    def missing(cls, count: int) -> _Regression:
        """An estimate of `count` coefficients that are all NaN, for too few instruments."""
        unknown = np.full((count, count), np.nan)
        return cls(unknown[0], Errors(unknown, np.inf, [], np.ones(count)))

    def completed(self, strength: Strength, test: RobustTest | None) -> IVEstimate:
        """The `IVEstimate` that joins this regression to a first-stage strength and a test."""
        errors = self.errors
        return IVEstimate(self.values, errors.matrix, errors.df, strength, test, errors.doubts)


class LassoIV:
    """The estimator that selects among the controls of `model`, the instruments `Z`, or both.

    `dependence` has the ways of clustering for its errors. `robust` is False for errors that take
    the noise as homoskedastic.
    """

    def __init__(
        self, model: ControlModel, Z: RawControls, dependence: Dependence, robust: bool
    ) -> None:
        self._model = model
        self._free = model.design.free
        self._Z = Z
        self._dependence = dependence
        self._trust = TrustCheck(dependence, self._free.root)
        self._robust = robust

    def on_controls(self, y: Floats, D: Floats) -> LassoIVFit:
        """The fit that selects only controls: 2SLS of r(y) on r(D), with r(z) for each instrument.

        Instruments whose residuals repeat others are dropped. The effective F and the
        Anderson-Rubin test are those of this last regression. See docs/methods.md, "Selection".
        """
        n, p = D.shape
        given = self._Z.dense()
        residuals, selected = self._less_selected(np.column_stack([y, D, given]))
        outcome = residuals[:, 0]
        v = residuals[:, 1 : 1 + p]
        Z = residuals[:, 1 + p :]
        require_variation(v, self._free.split(D)[0])
        Z = Z[:, independent_columns(Z, column_lengths(self._free.weigh(given)))]
        if Z.shape[1] >= n - self._free.rank - 1:
            raise IdentificationError(
                f"{Z.shape[1]:,} instruments fit the {n:,} rows exactly. Use select='both'."
            )
        removed = self._model.controls.dense(selected)
        regression = self._regress(outcome, v, Z, removed)
        design = factorize(RawControls(n, []), Z)
        covariance = partial(self._first_stage_covariance, design, Z, removed)
        first = FirstStage(design, Z, estimable=True, covariance=covariance, trust=self._trust)
        calibrate = self._dependence.clustered or Z.shape[1] > 1  # or else it inverts hdm's t test
        test = AndersonRubin(first, outcome, v[:, 0], calibrate) if p == 1 else None
        return LassoIVFit(regression.completed(first.strength(v), test), selected, _NONE)

    def on_instruments(self, y: Floats, D: Floats, all_controls: bool) -> LassoIVFit:
        """The fit that selects instruments, and controls too unless it keeps `all_controls`.

        One lasso for each column of D picks among the instruments and the controls together, and
        gives the fit D^. With `all_controls` and their residual maker N, the estimate is 2SLS of
        N y on N D with the instruments N D^. Otherwise it is 2SLS of r(y) on r(D^) + D - D^ with
        the instruments r(D^). But under clusters, if the lassos for D^ miss a control that D^
        holds, every control that any lasso picked is removed from y, D and D^ alike.

        It is NaN unless each column picks an instrument, and p are picked in all. The strength and
        the test come from `SupScore`, which uses all the instruments, picked or not. The test is
        None unless p = 1. See docs/methods.md, "Selection".
        """
        free, design = self._free, self._model.design
        K, p = self._Z.q, D.shape[1]
        candidates = self._partialled(self._Z, design.controls.columns)  # the K instruments first
        fits = [plug_in_lasso(candidates, column, self._model.lasso_clusters) for column in D.T]
        first_residuals = np.column_stack([fit.residual for fit in fits])
        fitted = D - scale_rows(1 / free.root, first_residuals)
        picked = np.unique(np.concatenate([fit.selected for fit in fits]))
        picked_instruments = picked[picked < K]
        picked_controls = picked[picked >= K] - K

        # `removed` is a basis of the controls that are held fixed, and `remove` takes them out.
        partialled = free.split(np.column_stack([y, D]))[0]
        if all_controls:
            selected = _NONE
            removed = design.spectrum()[1] if design.rank else np.zeros((design.n, 0))
            remove = design.N.dot
            outcome = remove(partialled[:, 0])
            v = remove(partialled[:, 1:])
            instruments = remove(free.split(fitted)[0])
        else:
            residuals, for_fitted = self._less_selected(fitted)
            outcome_fit = plug_in_lasso(self._model.controls, y, self._model.lasso_clusters)
            residuals = np.column_stack([outcome_fit.residual, residuals])
            selected = reduce(np.union1d, [for_fitted, outcome_fit.selected, picked_controls])
            removed = span(self._model.controls.dense(selected))
            remove = Complement(removed).dot
            # A clustered penalty is often too large to find again the controls that D's fit
            # holds. They would then act as instruments, so all that were picked are removed.
            if self._dependence.clustered and not np.isin(picked_controls, for_fitted).all():
                residuals = remove(free.split(np.column_stack([y, fitted]))[0])
                first_residuals = remove(first_residuals)
            outcome, instruments = residuals[:, 0], residuals[:, 1:]
            v = instruments + first_residuals
        require_variation(remove(partialled[:, 1:]), partialled[:, 1:])

        regression = _Regression.missing(p)
        combinations: Floats = np.eye(p)
        each_has_one = all((fit.selected < K).any() for fit in fits)
        if each_has_one and len(picked_instruments) >= p:
            regression = self._regress(outcome, v, instruments, removed)
            combinations = given_the_others(mul(instruments.T, instruments))
        scores = SupScore(self._partialled(self._Z), remove, partialled, self._model.dependence)
        test = scores if p == 1 else None
        estimate = regression.completed(scores.strength(combinations), test)
        return LassoIVFit(estimate, selected, picked_instruments)

    def _partialled(self, *sets: RawControls) -> PartialledControls:
        """The columns of these sets side by side, standardized and with the free terms removed."""
        joined = reduce(RawControls.beside, sets)
        return PartialledControls(PreparedControls(joined, self._free, standardize=True))

    def _less_selected(self, columns: Floats) -> tuple[Floats, Positions]:
        """The residuals r(x) (n, k) of the columns, and the controls that any of their lassos pick.

        Each column has its own lasso. The residuals carry the square roots of the weights.
        """
        fits = [
            plug_in_lasso(self._model.controls, column, self._model.lasso_clusters)
            for column in tracked(columns.T, "the lasso")
        ]
        selected = np.unique(np.concatenate([fit.selected for fit in fits]))
        return np.column_stack([fit.residual for fit in fits]), selected

    def _regress(self, y: Floats, D: Floats, instruments: Floats, removed: Floats) -> _Regression:
        """The 2SLS regression of y (n,) on D (n, p), with its checked errors.

        The coefficients are (B'D)^+ B'y, for an orthonormal basis B of the `instruments`. The
        controls are already out of all three, which carry the square roots of the weights.
        `removed` spans them, so that the check on errors knows how much noise they took. The
        reference is normal, or under clusters t. Raises `Unidentified` unless B'D has rank p.
        """
        basis = span(instruments)
        products = mul(basis.T, D)
        rank = orthonormal_basis(products / column_lengths(D), PROJECTED).shape[1]
        if rank < D.shape[1]:
            raise Unidentified
        row_weights = np.linalg.pinv(products) @ basis.T
        values = row_weights @ y
        covariance = self._covariance(y - mul(D, values), row_weights.T, removed)
        df = np.inf  # as in hdm, the reference is normal
        if self._dependence.clustered:
            df = covariance.degrees_of_freedom(row_weights)[0]
        matrix = covariance.matrix(row_weights)
        errors = Errors.checked(matrix, float(df), row_weights, covariance, self._trust)
        return _Regression(values, errors)

    def _covariance(self, residuals: Floats, regressors: Floats, removed: Floats) -> Covariance:
        """The covariance that hdm would give a regression with these residuals (n,).

        Its small-sample factor counts the `regressors` (n, k) and the free terms, but neither the
        intercept nor the `removed` controls. Those enter only the residual maker, for the check on
        errors. A robust covariance is CR1 under clusters, HC0 if there is at most one free column
        and no absorbed effect, and else HC1. See docs/methods.md, "Selection".
        """
        free, effects = self._free, self._free.effects
        has_intercept = free.constant is not None or effects is not None
        columns = regressors.shape[1] + free.m - has_intercept
        if not self._robust:
            df = len(residuals) - columns
            if effects:
                df -= effects.rank
            return Homoskedastic(float(column_squares(residuals)) / df, df)
        absorbed = effects.factors if effects else ()
        correction = usual_correction(len(residuals), columns, absorbed, self._dependence)
        if not (self._dependence.clustered or effects or free.rank > 1):
            correction = replace(correction, factor=1.0)
        maker = self._model.residual_maker(regressors, removed)
        return unadjusted(residuals, self._dependence, correction, maker)

    def _first_stage_covariance(
        self, design: Factorization, Z: Floats, removed: Floats, response: Floats
    ) -> Covariance:
        """The covariance for the regression of a response (n,) on the instruments Z (n, K).

        `design` is Z's factorization, and `removed` spans the controls that were taken out before.
        """
        return self._covariance(design.N.dot(response), Z, removed)
