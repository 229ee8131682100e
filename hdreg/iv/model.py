"""A sample with endogenous columns and instruments, and the checks that every method shares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdreg.choices import Selected
from hdreg.covariance.dependence import Dependence
from hdreg.design.instruments import Instruments, endogenous_positions
from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError, counted, listing, warn
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.partialled import PartialledControls
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import INPUT, SOLVED, is_rounding
from hdreg.storage.raw_controls import RawControls
from hdreg.treatment.control_model import ControlModel

_FEW_TERMS = 10  # among more instruments than this, one that is absorbed is dropped with a warning
_PLAIN = Options(standardize=False, sigma2=None, cov_type="nonrobust", ridge=0.0)


def is_wide(controls: Factorization) -> bool:
    """Whether the controls' rank is over three times the residual degrees of freedom.

    They then span nearly anything, so that spanning an instrument says nothing against it.
    """
    return controls.rank > 3 * controls.df_resid


class IVModel:
    """A sample with endogenous columns and instruments, from which every method of `hdiv` starts.

    The endogenous columns `D` (n, p) stand among the sample's free ones, at `positions`, and are
    called `names`. `exogenous` has the positions of the other free columns. `free` is all the free
    terms, factorized. `D` and `y` are unweighted. `sample` has lost its redundant free columns.
    Raises `IdentificationError` if the free terms, D included, fit y exactly.
    """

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

    def way_to(self, method: str) -> str:
        """The option for a `method` other than 2SLS in words, with what must go for it."""
        refused = {
            "ridge": bool(self.options.ridge),
            "sigma2": self.options.sigma2 is not None,
            "cov_type": self.options.cov_type == "HAC",
            "one of the two ways": method == "jackknife" and self.dependence.two_way,
        }
        without = " and ".join(name for name in refused if refused[name])
        return f"method={method!r}" + (f", without {without}" if without else "")

    def control_model(self, treatment: Floats) -> ControlModel:
        """The model without the endogenous columns, and without the singletons that it then has.

        The `treatment` (n,) serves only to order two ways of clustering.
        """
        return ControlModel.without(
            self.sample, self.positions, self.dependence, treatment, self._has_singletons
        )

    def beyond_exogenous(self, values: Floats) -> Floats:
        """The weighted residuals of the unweighted `values` (n, k) on the exogenous free terms."""
        return self.free.beyond_others(values, self.positions)

    def require_noise(self, noise: Floats) -> None:
        """Raise if the vector `noise` has a length that is only rounding beside the outcome's.

        It holds residuals, or other measures of their length. Without noise, every test would
        divide one rounding error by another.
        """
        if is_rounding(column_lengths(noise), column_lengths(self.free.weigh(self.y)), INPUT):
            raise IdentificationError(
                f"The outcome {self.sample.response!r} is constant, or the regressors fit it "
                "exactly, or one cluster holds all that the instruments move. No noise is left to "
                "judge an estimate by. Remove what is made from the outcome, or check the clusters."
            )

    def require_instruments(self, varies: Mask, rank: int) -> None:
        """Raise if the instruments are too few, or if the other terms absorb one of their terms.

        `varies` marks the instruments' columns that the other terms do not span, and `rank` is
        their rank. It must reach the number of endogenous columns. If it does, and there are over
        ten terms, an absorbed one gets just a warning.
        """
        terms = self.instruments.terms
        absorbed = [name for name, columns in terms.items() if not varies[columns].any()]
        if absorbed:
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

    def instruments_on(self, rows: Positions) -> RawControls:
        """The instruments' columns on these ascending `rows`, without a copy if that is all."""
        given = self.instruments.columns
        if len(rows) == given.n:
            return given
        return given.select_rows(rows)

    def usable_instruments(self, given: RawControls, controls: Factorization) -> Positions:
        """The positions of the `given` instruments that the free terms and `controls` do not span.

        Wide controls span nearly anything, so then only the free terms count. This raises or warns
        as `require_instruments` does, with the number of such columns for their rank: they may
        still repeat each other.
        """
        Z = PartialledControls(PreparedControls(given, controls.free, True))
        varies = Z.squares > 0
        if controls.rank and not is_wide(controls):
            for batch in block_slices(controls.n, Z.q):
                residuals = controls.N.dot(Z.dense(np.arange(batch.start, batch.stop)))
                lengths = np.sqrt(Z.squares[batch])
                varies[batch] &= ~is_rounding(column_lengths(residuals), lengths, SOLVED)
        self.require_instruments(varies, int(varies.sum()))
        return np.flatnonzero(varies)
