"""Lasso IV, after Belloni, Chen, Chernozhukov and Hansen (2012) and the choices of R's hdm.

Each variant ends in a simple IV regression of what the controls leave of y on what they leave of D.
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
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, column_squares, mul, scale_rows
from hdreg.numerics.rank import independent_columns, orthonormal_basis, span
from hdreg.numerics.rounding import PROJECTED
from hdreg.progress import tracked
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.lasso import plug_in_lasso

SELECT = ("both", "controls", "instruments")

_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True)
class LassoIVFit:
    estimate: IVEstimate
    controls: Array  # the positions of those that were selected
    instruments: Array


@dataclass(frozen=True)
class _Regression:
    """The last step's part of an `IVEstimate`."""

    values: Array
    errors: Errors

    @classmethod
    def missing(cls, count: int) -> _Regression:
        unknown = np.full((count, count), np.nan)
        return cls(unknown[0], Errors(unknown, np.inf, [], np.ones(count)))

    def completed(self, strength: Strength, test: RobustTest | None) -> IVEstimate:
        errors = self.errors
        return IVEstimate(self.values, errors.matrix, errors.df, strength, test, errors.doubts)


class LassoIV:
    """`robust` is False for errors that take the noise as homoskedastic."""

    def __init__(
        self, model: ControlModel, Z: RawControls, dependence: Dependence, robust: bool
    ) -> None:
        self._model = model
        self._free = model.design.free
        self._Z = Z
        self._dependence = dependence
        self._trust = TrustCheck(dependence, self._free.root)
        self._robust = robust

    def on_controls(self, y: Array, D: Array) -> LassoIVFit:
        """Every instrument is kept, and the rest is 2SLS on the lassos' residuals."""
        n, p = D.shape
        given = self._Z.dense()
        residuals, selected = self._less_selected(np.column_stack([y, D, given]))
        left = residuals[:, 0]
        v = residuals[:, 1 : 1 + p]
        Z = residuals[:, 1 + p :]
        require_variation(v, self._free.split(D)[0])
        Z = Z[:, independent_columns(Z, column_lengths(self._free.weigh(given)))]
        if Z.shape[1] >= n - self._free.rank - 1:
            raise IdentificationError(
                f"{Z.shape[1]:,} instruments fit the {n:,} rows exactly. Use select='both'."
            )
        removed = self._model.controls.dense(selected)
        found = self._regress(left, v, Z, removed)
        design = factorize(RawControls(n, []), Z)
        covariance = partial(self._first_stage_covariance, design, Z, removed)
        first = FirstStage(design, Z, True, covariance, self._trust)
        calibrate = self._dependence.clustered or Z.shape[1] > 1  # or else it inverts hdm's t test
        test = AndersonRubin(first, left, v[:, 0], calibrate) if p == 1 else None
        return LassoIVFit(found.completed(first.strength(v), test), selected, _NONE)

    def on_instruments(self, y: Array, D: Array, all_controls: bool) -> LassoIVFit:
        """The instrument is D's fit on the instruments and controls that one lasso picks.

        Then either `all_controls` are removed from every variable, or those that a lasso picks.
        """
        free, design = self._free, self._model.design
        K, p = self._Z.q, D.shape[1]
        candidates = self._partialled(self._Z, design.controls.columns)
        fits = [plug_in_lasso(candidates, column, self._model.lasso_clusters) for column in D.T]
        noise = np.column_stack([fit.residual for fit in fits])
        fitted = D - scale_rows(1 / free.root, noise)
        picked = np.unique(np.concatenate([fit.selected for fit in fits]))
        picked_instruments = picked[picked < K]
        picked_controls = picked[picked >= K] - K

        variables = free.split(np.column_stack([y, D]))[0]
        if all_controls:
            selected = _NONE
            removed = design.spectrum()[1] if design.rank else np.zeros((design.n, 0))
            remove = design.N.dot
            left = remove(variables[:, 0])
            v = remove(variables[:, 1:])
            instruments = remove(free.split(fitted)[0])
        else:
            residuals, of_fitted = self._less_selected(fitted)
            of_outcome = plug_in_lasso(self._model.controls, y, self._model.lasso_clusters)
            residuals = np.column_stack([of_outcome.residual, residuals])
            selected = reduce(np.union1d, [of_fitted, of_outcome.selected, picked_controls])
            removed = span(self._model.controls.dense(selected))
            remove = Complement(removed).dot
            # A clustered penalty is often too large to find again the controls that D's fit
            # holds. They would then act as instruments.
            if self._dependence.clustered and not np.isin(picked_controls, of_fitted).all():
                residuals = remove(free.split(np.column_stack([y, fitted]))[0])
                noise = remove(noise)
            left, instruments = residuals[:, 0], residuals[:, 1:]
            v = instruments + noise
        require_variation(remove(variables[:, 1:]), variables[:, 1:])

        found = _Regression.missing(p)
        combinations = np.eye(p)
        each_has_one = all((fit.selected < K).any() for fit in fits)
        if each_has_one and len(picked_instruments) >= p:
            found = self._regress(left, v, instruments, removed)
            combinations = given_the_others(mul(instruments.T, instruments))
        scores = SupScore(self._partialled(self._Z), remove, variables, self._model.dependence)
        test = scores if p == 1 else None
        estimate = found.completed(scores.strength(combinations), test)
        return LassoIVFit(estimate, selected, picked_instruments)

    def _partialled(self, *sets: RawControls) -> PartialledControls:
        joined = RawControls(self._free.n, [part for one in sets for part in one.parts])
        return PartialledControls(PreparedControls(joined, self._free, standardize=True))

    def _less_selected(self, columns: Array) -> tuple[Array, Array]:
        """Each column's weighted residual on the controls that a lasso picks; and all of those."""
        fits = [
            plug_in_lasso(self._model.controls, column, self._model.lasso_clusters)
            for column in tracked(columns.T, "the lasso")
        ]
        selected = np.unique(np.concatenate([fit.selected for fit in fits]))
        return np.column_stack([fit.residual for fit in fits]), selected

    def _regress(self, y: Array, D: Array, instruments: Array, removed: Array) -> _Regression:
        """2SLS, as (B'D)^+ B'y for a basis B of the instruments, without the `removed` controls."""
        basis = span(instruments)
        products = mul(basis.T, D)
        if orthonormal_basis(products / column_lengths(D), PROJECTED).shape[1] < D.shape[1]:
            raise Unidentified
        weights = np.linalg.pinv(products) @ basis.T
        values = weights @ y
        covariance = self._covariance(y - mul(D, values), weights.T, removed)
        df = covariance.degrees_of_freedom(weights)[0] if self._dependence.clustered else np.inf
        matrix = covariance.matrix(weights)
        return _Regression(
            values, Errors.checked(matrix, float(df), weights, covariance, self._trust)
        )

    def _covariance(self, residuals: Array, regressors: Array, removed: Array) -> Covariance:
        """hdm's, which count neither the controls nor the intercept. Other free terms count."""
        free, effects = self._free, self._free.effects
        has_intercept = free.constant is not None and not effects
        columns = regressors.shape[1] + free.m - has_intercept
        if not self._robust:
            df = len(residuals) - columns - (effects.rank - 1 if effects else 0)
            return Homoskedastic(float(column_squares(residuals)) / df, df)
        absorbed = effects.factors if effects else ()
        correction = usual_correction(len(residuals), columns, absorbed, self._dependence)
        if not (self._dependence.clustered or effects or free.rank > 1):
            correction = replace(correction, factor=1.0)
        maker = self._model.residual_maker(regressors, removed)
        return unadjusted(residuals, self._dependence, correction, maker)

    def _first_stage_covariance(
        self, design: Factorization, Z: Array, removed: Array, response: Array
    ) -> Covariance:
        return self._covariance(design.N.dot(response), Z, removed)
