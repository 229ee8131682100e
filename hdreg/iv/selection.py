"""Lasso IV, after Belloni, Chen, Chernozhukov and Hansen (2012) and the choices of R's hdm.

Each variant ends in a simple IV regression of what the controls leave of y on what they leave of D,
with one constructed instrument for each endogenous column.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from hdreg.covariance.conventional import Conventional
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.errors import IdentificationError
from hdreg.iv.estimate import (
    IVEstimate,
    Pieces,
    Scale,
    Strength,
    Unidentified,
    accepted_between,
    partial_combinations,
    require_variation,
)
from hdreg.iv.two_stage import WEAK_BELOW, FirstStage
from hdreg.iv.two_stage import AndersonRubin as TwoStageTest
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.operators import Complement
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.solve import factorize
from hdreg.numerics.blas import Array, column_squares, mul, scale_rows
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.groups import group_sums
from hdreg.numerics.rank import independent_columns, span
from hdreg.progress import tracked
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel
from hdreg.treatment.lasso import plug_in_lasso

SELECT = ("both", "controls", "instruments")


@dataclass(frozen=True)
class LassoIVFit:
    answer: IVEstimate
    controls: Array  # positions
    instruments: Array


class LassoIV:
    """`robust` is False for errors that take the noise as homoskedastic."""

    def __init__(
        self, study: ControlModel, Z: RawControls, ways: list[Array], robust: bool
    ) -> None:
        self._study, self._free, self._Z = study, study.design.free, Z
        self._ways, self._robust = ways, robust
        self._chosen: list[Array] = [np.zeros(0, dtype=int)]

    def _prepared(self, *sets: RawControls) -> PartialledControls:
        joined = RawControls(self._free.n, [part for one in sets for part in one.parts])
        return PartialledControls(PreparedControls(joined, self._free, standardize=True))

    def _less_controls(self, values: Array) -> Array:
        """What the controls that a lasso picks leave of each column, with the weights."""
        fits = [
            plug_in_lasso(self._study.columns, x, self._study.clusters)
            for x in tracked(values.T, "the lasso")
        ]
        self._chosen += [fit.selected for fit in fits]
        return np.column_stack([fit.residual for fit in fits])

    def _covariance(self, residuals: Array, columns: int) -> Covariance:
        """hdm's, which count neither the controls nor the intercept. Other free terms count."""
        n = len(residuals)
        columns += max(self._free.m - (self._free.constant is not None), 0)
        effects = self._free.effects
        if self._robust:
            absorbed = effects.factors if effects else ()
            corrected = bool(self._ways or effects or self._free.rank > 1)
            return Conventional(residuals, columns, absorbed, self._ways, corrected)
        df = n - columns - (effects.rank - 1 if effects else 0)
        return Homoskedastic(float(column_squares(residuals)) / df, df)

    def _first_stage_covariance(self, design: Factorization, response: Array) -> Covariance:
        return self._covariance(design.N.dot(response), design.m)

    def _regress(self, y: Array, D: Array, instruments: Array) -> tuple[Array, Array, float]:
        basis = span(instruments)
        products = mul(basis.T, D)
        if np.linalg.matrix_rank(products / np.sqrt(column_squares(D)), 1e-10) < D.shape[1]:
            raise Unidentified
        weights = np.linalg.pinv(products) @ basis.T
        estimates = weights @ y
        covariance = self._covariance(y - mul(D, estimates), D.shape[1])
        df = covariance.degrees_of_freedom(weights)[0] if self._ways else np.inf
        return estimates, covariance.matrix(weights), float(df)

    def on_controls(self, y: Array, D: Array) -> LassoIVFit:
        """Every instrument is kept, and the rest is 2SLS on the residuals."""
        n, raw = self._free.n, self._Z.dense()
        left, v, Z = self._less_controls(y[:, None])[:, 0], *map(self._less_controls, (D, raw))
        require_variation(v, self._free.split(D)[0])
        Z = Z[:, independent_columns(Z, np.sqrt(column_squares(self._free.weigh(raw))))]
        if Z.shape[1] >= n - self._free.rank - 1:
            raise IdentificationError(
                f"{Z.shape[1]:,} instruments fit the {n:,} rows exactly. Use select='both'."
            )
        estimated = self._regress(left, v, Z)
        design = factorize(RawControls(n, []), Z)
        first = FirstStage(design, Z, True, partial(self._first_stage_covariance, design))
        test = TwoStageTest(first, left, v[:, 0]) if D.shape[1] == 1 else None
        answer = IVEstimate(*estimated, first.strength(v), test)
        return LassoIVFit(answer, np.unique(np.concatenate(self._chosen)), np.arange(0))

    def on_instruments(self, y: Array, D: Array, all_controls: bool) -> LassoIVFit:
        """The instrument is D's fit on the instruments and controls that one lasso picks."""
        free, design, k = self._free, self._study.design, self._Z.q
        both = self._prepared(self._Z, design.controls.columns)
        fits = [plug_in_lasso(both, column, self._study.clusters) for column in D.T]
        noise = np.column_stack([fit.residual for fit in fits])
        picked = np.unique(np.concatenate([fit.selected for fit in fits]))
        fitted = D - scale_rows(1 / free.root, noise)
        plain = free.split(np.column_stack([y, D]))[0]
        if all_controls:
            left, instruments = design.N.dot(plain[:, 0]), design.N.dot(free.split(fitted)[0])
            kept, remove = np.arange(0), design.N.dot
            v = remove(plain[:, 1:])
        else:
            left, instruments = self._less_controls(y[:, None])[:, 0], self._less_controls(fitted)
            v = instruments + noise
            kept = np.unique(np.concatenate([*self._chosen, picked[picked >= k] - k]))
            remove = Complement(span(self._study.columns.dense(kept))).dot
        require_variation(remove(plain[:, 1:]), plain[:, 1:])
        count = D.shape[1]
        estimated = np.full(count, np.nan), np.full((count, count), np.nan), np.inf
        if all((fit.selected < k).any() for fit in fits) and (picked < k).sum() >= count:
            estimated = self._regress(left, v, instruments)
        scores = _SupScore(self._prepared(self._Z), remove, plain, self._study.clusters)
        mixtures = np.eye(count)
        if count > 1 and np.isfinite(estimated[0]).all():
            mixtures = partial_combinations(mul(instruments.T, instruments))
        test = scores if count == 1 else None
        return LassoIVFit(
            IVEstimate(*estimated, scores.strength(mixtures), test), kept, picked[picked < k]
        )


class _SupScore:
    """The largest self-normalized score of an instrument, against Bonferroni's cut.

    It selects no instrument, so it holds however weak they are. `plain` has y and then D.
    """

    def __init__(
        self,
        Z: PartialledControls,
        remove: Callable[[Array], Array],
        plain: Array,
        clusters: Array | None,
    ) -> None:
        self._Z, self._remove, self._sums = Z, remove, group_sums(clusters)
        self._left = remove(plain)

    def _moments(self, variables: Array) -> tuple[Array, Array]:
        """For each instrument: its scores' sums, and their cross products."""
        sums, products = [], []
        for some in block_slices(variables.size, self._Z.q):
            raw = self._Z.dense(np.arange(some.start, some.stop))
            Z = self._remove(raw)
            Z = Z[:, column_squares(Z) > 1e-14 * column_squares(raw)]
            scores = [scale_rows(variable, Z) for variable in variables.T]
            stacked = np.array(scores if self._sums is None else [self._sums @ x for x in scores])
            sums.append(stacked.sum(axis=1).T)
            products.append(np.einsum("aij,bij->jab", stacked, stacked))
        if not any(map(len, sums)):  # the selected controls span every instrument
            raise Unidentified
        return np.concatenate(sums), np.concatenate(products)

    def strength(self, mixtures: Array) -> Strength:
        sums, products = self._moments(mul(self._left[:, 1:], mixtures))
        squares = sums**2 / np.maximum(np.einsum("jaa->ja", products), 1e-300)
        # An F of 10, beyond what the largest of so many reaches by chance.
        threshold = WEAK_BELOW + special.chdtri(1, 0.05 / len(sums)) - special.chdtri(1, 0.05)
        return Strength("largest squared score", squares.max(axis=0), float(threshold))

    @cached_property
    def _parts(self) -> tuple[Scale, Array, Array]:
        scale = Scale.of(*self._left.T)
        return scale, *self._moments(np.column_stack(scale.pair(*self._left.T)))

    def accepted(self, alpha: float) -> Pieces:
        scale, sums, products = self._parts
        forms = special.chdtri(1, alpha / len(sums)) * products - sums[:, :, None] * sums[:, None]
        low, middle, high = forms[:, 0, 0], -2 * forms[:, 0, 1], forms[:, 1, 1]
        crossing = (middle**2 > 4 * low * high) & (high != 0)
        edges = [
            root for row in np.column_stack([high, middle, low])[crossing] for root in np.roots(row)
        ]
        return scale.restored(
            accepted_between(edges, lambda t: bool((low + t * middle + t * t * high >= 0).all()))
        )
