"""A sample with endogenous columns and instruments, and the checks that every method shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdreg.choices import (
    Selected,
)
from hdreg.covariance.dependence import Dependence
from hdreg.design.instruments import Instruments, endogenous_positions
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, counted, listing, warn
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import INPUT, SOLVED, is_rounding
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_FEW_TERMS = 10  # among more instruments than this, one that is absorbed is dropped with a warning
_PLAIN = Options(standardize=False, sigma2=None, cov_type="nonrobust", ridge=0.0)


def is_wide(controls: Factorization) -> bool:
    """Whether the controls span nearly anything, so that spanning an instrument says nothing."""
    return controls.rank > 3 * controls.df_resid


class IVModel:
    """The sample has the endogenous columns `D` among its free ones, at `positions`."""

    def __init__(
        self,
        sample: Sample,
        dependence: Dependence,
        endogenous: str,
        instruments: Instruments,
        options: Options,
        select: Selected,
    ) -> None:
        self.dependence = dependence
        self.instruments = instruments
        self.options = options
        self.select = select
        # The free terms alone show which of them are redundant, or collinear with D.
        free_alone = replace(sample, W=sample.W.select(np.arange(0)))
        narrow = Estimation.of(free_alone, dependence, _PLAIN)
        self.sample = replace(narrow.sample, W=sample.W)
        self.free = narrow.design.free
        self._has_singletons = bool(narrow.design.singletons.any())
        self.folded = narrow.display.folded

        self.positions = endogenous_positions(self.sample, endogenous)
        self.exogenous = np.delete(np.arange(self.sample.m), self.positions)
        self.names = self.sample.label(self.positions.tolist())
        self.D = np.asarray(self.sample.T[:, self.positions])
        self.y = sample.y
        self.require_noise(self.free.split(self.y)[0])

    def control_model(self, treatment: Array) -> ControlModel:
        """The model without the endogenous columns, for the effect of this variable."""
        return ControlModel.without(
            self.sample, self.positions, self.dependence, treatment, self._has_singletons
        )

    def beyond_exogenous(self, values: Array) -> Array:
        """What the exogenous free terms leave of some columns, with the weights."""
        return self.free.beyond_others(values, self.positions)

    def require_noise(self, noise: Array) -> None:
        """Else every test would divide one rounding error by another."""
        if is_rounding(column_lengths(noise), column_lengths(self.free.weigh(self.y)), INPUT):
            raise IdentificationError(
                f"The outcome {self.sample.response!r} is constant, or the regressors fit it "
                "exactly, or one cluster holds all that the instruments move. No noise is left to "
                "judge an estimate by. Remove what is made from the outcome, or check the clusters."
            )

    def require_instruments(self, varies: Array, rank: int) -> None:
        """`varies` marks the instruments that the other terms do not span; `rank` is theirs."""
        terms = self.instruments.terms
        if absorbed := [name for name, columns in terms.items() if not varies[columns].any()]:
            effects = listing(factor.name for factor in self.sample.absorbed)
            by = f"the fixed effects of {effects}, or the controls" if effects else "the controls"
            cause = (
                f"The instrument {listing(absorbed)} is constant, or absorbed by {by}: nothing of "
                f"it is left to move {listing(self.names)}."
            )
            if len(terms) <= _FEW_TERMS or rank < len(self.names):
                raise IdentificationError(f"{cause} Remove it, or what absorbs it.")
            warn(f"{cause} It is left out.")
        if rank < len(self.names):
            raise IdentificationError(
                f"There are too few instruments: {counted(len(self.names), 'endogenous column')} "
                f"({listing(self.names)}), and {counted(rank, 'independent instrument')}. Each "
                "needs one of its own."
            )

    def instruments_on(self, rows: Array) -> RawControls:
        given = self.instruments.columns
        return given if len(rows) == given.n else given.select_rows(rows)

    def usable_instruments(self, given: RawControls, controls: Factorization) -> Array:
        """The positions of those that the controls do not span. Wide controls do not count."""
        Z = PartialledControls(PreparedControls(given, controls.free, True))
        varies = Z.squares > 0
        if controls.rank and not is_wide(controls):
            for some in block_slices(controls.n, Z.q):
                left = controls.N.dot(Z.dense(np.arange(some.start, some.stop)))
                varies[some] &= ~is_rounding(column_lengths(left), np.sqrt(Z.squares[some]), SOLVED)
        self.require_instruments(varies, int(varies.sum()))
        return np.flatnonzero(varies)
