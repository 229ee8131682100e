"""Lasso IV, after Belloni, Chen, Chernozhukov and Hansen (2012) and the choices of R's hdm.

Each variant ends in a simple IV regression of what the controls leave of y on what they leave of D.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from hdreg.covariance.conventional import Conventional
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.errors import IdentificationError
from hdreg.iv.estimate import IVEstimate, Unidentified, given_the_others, require_variation
from hdreg.iv.sup_score import SupScore
from hdreg.iv.two_stage import AndersonRubin, FirstStage
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.solve import factorize
from hdreg.numerics.blas import Array, column_lengths, column_squares, mul, scale_rows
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


class LassoIV:
    """`robust` is False for errors that take the noise as homoskedastic."""

    def __init__(
        self, model: ControlModel, Z: RawControls, ways: list[Array], robust: bool
    ) -> None:
        self._model = model
        self._free = model.design.free
        self._Z = Z
        self._ways = ways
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
        values, covariance, df = self._regress(left, v, Z)
        design = factorize(RawControls(n, []), Z)
        first = FirstStage(design, Z, True, partial(self._first_stage_covariance, design))
        test = AndersonRubin(first, left, v[:, 0]) if p == 1 else None
        estimate = IVEstimate(values, covariance, df, first.strength(v), test)
        return LassoIVFit(estimate, selected, _NONE)

    def on_instruments(self, y: Array, D: Array, all_controls: bool) -> LassoIVFit:
        """The instrument is D's fit on the instruments and controls that one lasso picks.

        Then either `all_controls` are removed from every variable, or those that a lasso picks.
        """
        free, design = self._free, self._model.design
        K, p = self._Z.q, D.shape[1]
        candidates = self._partialled(self._Z, design.controls.columns)
        fits = [plug_in_lasso(candidates, column, self._model.clusters) for column in D.T]
        noise = np.column_stack([fit.residual for fit in fits])
        fitted = D - scale_rows(1 / free.root, noise)
        picked = np.unique(np.concatenate([fit.selected for fit in fits]))
        picked_instruments = picked[picked < K]
        picked_controls = picked[picked >= K] - K

        variables = free.split(np.column_stack([y, D]))[0]
        if all_controls:
            selected = _NONE
            remove = design.N.dot
            left = remove(variables[:, 0])
            v = remove(variables[:, 1:])
            instruments = remove(free.split(fitted)[0])
        else:
            residuals, selected = self._less_selected(np.column_stack([y, fitted]))
            selected = np.union1d(selected, picked_controls)
            remove = Complement(span(self._model.controls.dense(selected))).dot
            left, instruments = residuals[:, 0], residuals[:, 1:]
            v = instruments + noise
        require_variation(remove(variables[:, 1:]), variables[:, 1:])

        values = np.full(p, np.nan)
        covariance = np.full((p, p), np.nan)
        df = np.inf
        combinations = np.eye(p)
        each_has_one = all((fit.selected < K).any() for fit in fits)
        if each_has_one and len(picked_instruments) >= p:
            values, covariance, df = self._regress(left, v, instruments)
            combinations = given_the_others(mul(instruments.T, instruments))
        scores = SupScore(self._partialled(self._Z), remove, variables, self._model.clusters)
        test = scores if p == 1 else None
        estimate = IVEstimate(values, covariance, df, scores.strength(combinations), test)
        return LassoIVFit(estimate, selected, picked_instruments)

    def _partialled(self, *sets: RawControls) -> PartialledControls:
        joined = RawControls(self._free.n, [part for one in sets for part in one.parts])
        return PartialledControls(PreparedControls(joined, self._free, standardize=True))

    def _less_selected(self, columns: Array) -> tuple[Array, Array]:
        """Each column's weighted residual on the controls that a lasso picks; and all of those."""
        fits = [
            plug_in_lasso(self._model.controls, column, self._model.clusters)
            for column in tracked(columns.T, "the lasso")
        ]
        selected = np.unique(np.concatenate([fit.selected for fit in fits]))
        return np.column_stack([fit.residual for fit in fits]), selected

    def _regress(self, y: Array, D: Array, instruments: Array) -> tuple[Array, Array, float]:
        """2SLS, as (B'D)^+ B'y for a basis B of the instruments: estimates, covariance and df."""
        basis = span(instruments)
        products = mul(basis.T, D)
        if orthonormal_basis(products / column_lengths(D), PROJECTED).shape[1] < D.shape[1]:
            raise Unidentified
        weights = np.linalg.pinv(products) @ basis.T
        values = weights @ y
        covariance = self._covariance(y - mul(D, values), D.shape[1])
        df = covariance.degrees_of_freedom(weights)[0] if self._ways else np.inf
        return values, covariance.matrix(weights), float(df)

    def _covariance(self, residuals: Array, columns: int) -> Covariance:
        """hdm's, which count neither the controls nor the intercept. Other free terms count."""
        free, effects = self._free, self._free.effects
        columns += free.m if free.constant is None else free.m - 1
        if self._robust:
            absorbed = effects.factors if effects else ()
            corrected = bool(self._ways or effects or free.rank > 1)
            return Conventional(residuals, columns, absorbed, self._ways, corrected)
        df = len(residuals) - columns - (effects.rank - 1 if effects else 0)
        return Homoskedastic(float(column_squares(residuals)) / df, df)

    def _first_stage_covariance(self, design: Factorization, response: Array) -> Covariance:
        return self._covariance(design.N.dot(response), design.m)
