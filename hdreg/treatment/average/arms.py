"""Least squares within each arm, as predictions for every row and as row weights on the arm's own.

The arms are the treated rows and the untreated ones, of n in all. Outcomes and predictions are
unweighted, and row weights apply to the weighted outcome. See docs/methods.md, "Arm by arm".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.design.sample import Sample
from hdreg.linalg.absorbed import indicators_among
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.prepared_controls import inverse_deviations
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import mul, probe
from hdreg.numerics.rounding import is_rounding
from hdreg.storage.interface import MEAN
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.average.covariates import Covariates

_REPRODUCED = 1e-5  # of a known outcome's spread. A prediction that misses by more is arbitrary


class Arm:
    """The regression on the `rows` of one arm.

    Its terms are the free `covariates` and the penalized `controls`, of which there may be none.
    Both are given for all rows, so that it can predict the other arm too.
    """

    def __init__(
        self, sample: Sample, covariates: Covariates, controls: RawControls, rows: Positions
    ) -> None:
        self.rows = rows
        self._sample = sample
        self._covariates = covariates
        self._arm_covariates = covariates.on_rows(rows)
        self._controls = controls
        self.free = self._arm_covariates.free
        # The columns that are independent within the arm, on all rows.
        self._columns = covariates.columns[:, self._arm_covariates.kept]

    @property
    def spare_rows(self) -> int:
        """The arm's residual degrees of freedom after its free terms, and before any controls."""
        return len(self.rows) - self.free.rank

    @cached_property
    def design(self) -> Factorization:
        """The factorization of the arm's rows, with the controls standardized within the arm."""
        controls = self._controls.select_rows(self.rows)
        sample = self._arm_covariates.sample(self._sample, self._sample.y[self.rows], controls)
        return sample.factorize(standardize=True)

    @cached_property
    def _levels(self) -> sp.csr_matrix:
        """All rows' indicators (n, levels) of the absorbed levels that the arm has.

        They take the arm's fitted effects to all rows. A level that the arm lacks gets 0.
        """
        factors = self._covariates.factors
        return indicators_among([codes[self.rows] for codes in factors], factors)[0]

    def predict(self, outcome: Floats) -> Floats:
        """The predictions (n,) for all rows, from the fit to the arm's rows of `outcome` (n,).

        By Frisch and Waugh's theorem the terms can be fitted in turn: the controls, the free
        columns and then the absorbed effects. Each is fitted to what those before it leave, with
        those after it partialled out. The prediction is arbitrary at a row whose terms lie outside
        the span of the arm's rows.
        """
        predicted = np.zeros(len(outcome))
        if self._controls.q:
            prepared = self.design.controls
            slopes = prepared.scale * self.design.penalized(self.free.split(outcome[self.rows])[0])
            predicted += self._controls.dot(slopes, prepared.moments[:, MEAN])
        coordinates = self.free.split((outcome - predicted)[self.rows])[1]
        predicted += mul(self._columns, self.free.solve(coordinates))
        if effects := self.free.effects:
            remainder = self.free.weigh((outcome - predicted)[self.rows])
            predicted += self._levels @ effects.coefficients(remainder)
        return predicted

    def row_weights(self, shares: Floats) -> Floats:
        """The row weights a (arm's rows,) of the mean prediction: a'y = shares' predict(outcome).

        y is the arm's weighted outcome, and `shares` (n,) says how each row counts in the mean. So
        a must give every term of the regression the mean that it has under the shares.

        It is built for the absorbed effects, the free columns and then the controls. Each adds the
        smallest change in the row weights that balances its own means. That change is orthogonal
        to the earlier terms, so they stay balanced.
        """
        free = self.free
        row_weights = np.zeros(len(self.rows))

        def share_gaps() -> Floats:
            """The shares less the row weights so far (n,): times a raw column, its imbalance."""
            gaps = shares.copy()
            gaps[self.rows] -= free.weigh(row_weights)
            return gaps

        if effects := free.effects:
            row_weights += effects.row_weights(self._levels.T @ shares)
        imbalance = mul(self._columns.T, share_gaps())
        row_weights += mul(free.basis, imbalance @ free.solving_rows(np.arange(free.m)))
        if self._controls.q:
            prepared = self.design.controls
            imbalance = self._controls.rdot(share_gaps(), prepared.moments[:, MEAN])
            standardized = prepared.scale * imbalance
            row_weights += self.design.penalized_weights(standardized[:, None])[:, 0]
        return row_weights

    def reaches(self, known: Floats) -> Mask:
        """A mask (n,) of the rows for which the arm's regression predicts the outcome `known`.

        That outcome (n,) is a combination of the terms without noise. So it is missed only at rows
        whose terms lie outside the span of the arm's rows.
        """
        return is_rounding(np.abs(self.predict(known) - known), known.std() + 1, _REPRODUCED)


@dataclass(frozen=True)
class Arms:
    """The regressions that an average effect needs: both arms' for the ATE, and one for the ATT."""

    sample: Sample
    covariates: Covariates
    controls: RawControls  # the penalized ones that the regressions use, which may be none
    untreated: Arm
    treated: Arm | None  # None for the ATT, where the treated rows' own outcomes serve

    @classmethod
    def of(
        cls,
        sample: Sample,
        covariates: Covariates,
        treated: Mask,
        untreated: Mask,
        estimand: str,
        controls: RawControls | None = None,
    ) -> Arms:
        """The regressions on the `covariates` and any `controls`, for the "ATE" or the "ATT"."""
        used = controls or RawControls(len(treated), [])

        def arm(rows: Mask) -> Arm:
            return Arm(sample, covariates, used, np.flatnonzero(rows))

        of_treated = arm(treated) if estimand == "ATE" else None
        return cls(sample, covariates, used, arm(untreated), of_treated)

    @property
    def signed(self) -> list[tuple[int, Arm]]:
        """Each regression with its sign in the effect: -1 for the untreated, 1 for the treated."""
        if self.treated:
            return [(-1, self.untreated), (1, self.treated)]
        return [(-1, self.untreated)]

    @property
    def spare_rows(self) -> int:
        """The fewest residual degrees of freedom that the free terms leave in any needed arm."""
        return min(arm.spare_rows for _, arm in self.signed)

    @property
    def have_room(self) -> bool:
        """Whether each needed arm has a residual degree of freedom for every free covariate.

        So it could fit them twice over, beside its absorbed groups.
        See docs/methods.md, "Average effects".
        """
        return self.spare_rows >= self.covariates.count

    def effects(self, outcome: Floats) -> Floats:
        """Each row's effect (n,): its predicted outcome if treated, less that if untreated.

        For the ATT a row's own outcome is the first of these, so only the treated rows' effects
        mean anything.
        """
        if_treated = self.treated.predict(outcome) if self.treated else outcome
        return if_treated - self.untreated.predict(outcome)

    def row_weights(self, shares: Floats) -> Floats:
        """The row weights a (n,) of the average effect: a'y = shares' effects(outcome).

        y is the weighted outcome, and `shares` (n,) says how each row counts in the average. For
        the ATT they must be 0 on the untreated rows.
        """
        # For the ATT the treated have no regression, as their own outcomes are averaged.
        row_weights = np.zeros(len(shares)) if self.treated else shares / self.covariates.free.root
        for sign, arm in self.signed:
            row_weights[arm.rows] = sign * arm.row_weights(shares)
        return row_weights

    @cached_property
    def matched(self) -> Mask:
        """A mask (n,) of the rows that each needed arm can predict: for the ATT, the untreated arm.

        Such a row's terms lie in the span of each needed arm's rows. One random combination of all
        the terms is tried as an outcome: the arms predict it exactly only at those rows.
        See docs/methods.md, "Average effects".
        """
        free = self.covariates.free
        # Each kind of term is scaled to about 1 a row, so that none hides another.
        known = mul(free.basis, probe(free.m, 1)[:, 0]) * np.linalg.norm(free.root) / free.root
        for factor, codes in enumerate(self.covariates.factors):
            level_effects = probe(codes.max() + 1, factor + 1)[:, factor]  # other draws for each
            known += level_effects[codes]
        if self.controls.q:
            moments = self.controls.moments
            slopes = probe(self.controls.q, 1)[:, 0] * inverse_deviations(moments, len(known))
            known += self.controls.dot(slopes, moments[:, MEAN])
        return np.all([arm.reaches(known) for _, arm in self.signed], axis=0)
