"""A fit with its sample, dependence and options, and the covariance that they call for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.covariance.coefficients import CoefficientInference
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.table import COVARIANCES, CovarianceInputs, covariance_named, default_cov_type
from hdreg.covariance.trust import TrustCheck
from hdreg.design.penalties import has_open_penalties, with_learned_penalties
from hdreg.design.sample import Sample
from hdreg.errors import OptionError
from hdreg.estimation.display import Display
from hdreg.estimation.fitting import fit_each
from hdreg.estimation.goodness import shows_no_noise
from hdreg.estimation.options import Options
from hdreg.estimation.terms import TermLookup
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import column_lengths, probe
from hdreg.numerics.rounding import SOLVED, is_rounding
from hdreg.ols.fit import Fit
from hdreg.ols.variance import LOO_ESTIMATES
from hdreg.storage.indicator_matrix import free_squares


@dataclass(frozen=True)
class Estimation:
    """A fit with its sample, the dependence of its rows, and the user's options.

    Coefficients go by position, the unpenalized first. `terms` finds them by name, `inference` has
    their errors, and `display` says which to show.
    """

    sample: Sample
    fit: Fit
    dependence: Dependence  # which rows may be correlated
    options: Options

    def __post_init__(self) -> None:
        """Refuse a single cluster, and a `sigma2` or `cov_type` that this fit cannot supply."""
        self.dependence.require_several()
        if self.options.sigma2 == "W" and not self.design.free.rank:
            raise OptionError("sigma2='W' needs an unpenalized column, and this model has none.")
        if self.options.cov_type and COVARIANCES[self.options.cov_type].unadjusted:
            self.covariance  # noqa: B018  (a fit without residuals is refused at once)

    @classmethod
    def of(cls, sample: Sample, dependence: Dependence, options: Options) -> Estimation:
        """The estimation of a sample with a single response."""
        return cls.of_each(sample, dependence, options, lambda first: ())[0]

    @classmethod
    def of_each(
        cls,
        sample: Sample,
        dependence: Dependence,
        options: Options,
        others: Callable[[Sample], Iterable[Sample]],
    ) -> list[Estimation]:
        """An estimation for the sample and each of its other responses, from one factorization.

        `others` is given the sample as it is fitted, without any redundant columns, and returns the
        samples that differ from it only in y. If penalties are to be learned, each response learns
        its own, and so has a factorization of its own.
        """
        if has_open_penalties(sample):
            sample = sample.with_independent_free_terms()
            each = (sample, *others(sample))
            learned = (with_learned_penalties(one, options.standardize) for one in each)
            return [cls.of(one, dependence, options) for one in learned]
        sample, design = sample.identified(options.standardize)
        samples = [sample, *others(sample)]
        fits = fit_each(design, samples, options.ridge, dependence.timeline)
        return [cls(one, fit, dependence, options) for one, fit in zip(samples, fits, strict=True)]

    def refit(self, sample: Sample) -> Fit:
        """The fit of a sample with other columns or rows, under this fit's `standardize` and ridge.

        A ridge that was tuned keeps its value, as do learned penalties. Only a block that is new
        learns its own. Standardized columns are scaled by this sample's own deviations. Collinear
        free columns raise, and are not dropped.
        """
        sample = with_learned_penalties(sample, self.options.standardize)
        design = sample.factorize(self.options.standardize).under(self.design.ridge)
        return Fit(design, sample.y, sample.T)

    @property
    def design(self) -> Factorization:
        return self.fit.design

    @property
    def cov_type(self) -> str:
        """The name of the covariance in use: the user's, or the default for clusters or time."""
        if self.options.cov_type:
            return self.options.cov_type
        return default_cov_type(self.design, self.dependence, self.is_ordinary)

    @cached_property
    def is_ordinary(self) -> bool:
        """Whether the free coefficients are those of ordinary least squares, but for any ridge.

        They are in a classical design. They also are in a tall one whose controls only repeat each
        other, the constant or the free terms, as all the dummies of a factor do: dropping some
        would change nothing but the intercept. One generic combination of the other free
        coefficients shows that, as its row weights then balance the controls.
        """
        design = self.design
        if design.regime != "mixed" or design.ridge:
            return design.regime == "classical"
        if design.q + design.free.rank > design.n or design.has_residual.mean() <= 0.5:
            return False
        generic = probe(design.m, 1)[:, 0] * np.sqrt(free_squares(self.sample.T))
        if design.free.constant is not None:
            generic[design.free.constant] = 0.0
        if not generic.any():
            return True
        row_weights = design.free_weights(generic[None]).T
        controls = design.controls
        imbalance = controls.rdot(row_weights)[:, 0] / controls.units
        size = column_lengths(row_weights[:, 0])
        unbalanced = np.flatnonzero(~is_rounding(np.abs(imbalance), size, SOLVED))
        # A control that the free terms span has the coefficient 0, as if it were dropped.
        return all(map(controls.is_spanned_by_free, unbalanced.tolist()))

    @property
    def robust(self) -> bool:
        """Whether the covariance is any but the homoskedastic one."""
        return self.cov_type != "nonrobust"

    @property
    def sigma2_name(self) -> str:
        """The name of the noise variance in use: the user's, or the design's default."""
        return self.options.sigma2 or self.fit.variance.default

    @property
    def shows_loo(self) -> bool:
        """Whether reports show the leave-one-out (LOO) figures.

        They need leverages, which are costly if the absorbed effects have many levels. In that case
        they are shown only where leverages are needed anyway: for ridge="loo", for HC2, HC3, CR2
        and CR3, and for nonrobust errors from a LOO estimate of the noise variance.
        """
        if not self.design.has_costly_leverages or self.options.ridge == "loo":
            return True
        if self.robust:
            return not COVARIANCES[self.cov_type].unadjusted
        return self.sigma2_name in LOO_ESTIMATES

    @cached_property
    def repeats_hide_noise(self) -> bool:
        """Whether the noise variance behind nonrobust errors is zero only because rows repeat.

        In the mixed regime without a ridge, the estimate can rest on the rows that repeat others.
        If their y repeats too, their residuals vanish, however noisy y is. The test is on the
        ordinary residuals for "Wc", and on the fit's LOO residuals for "partial" and "full". It is
        False for "W", and under any robust covariance.
        See docs/methods.md, "The four variance estimates".
        """
        fit, design = self.fit, self.design
        if design.regime != "mixed" or design.ridge or self.robust or self.sigma2_name == "W":
            return False
        if self.sigma2_name == "Wc":
            return shows_no_noise(fit, fit.resid)
        return shows_no_noise(fit, fit.loo[~design.singletons])

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance that `cov_type` names, for any estimates that are linear in y."""
        absorbed = [factor.codes for factor in self.sample.absorbed]
        inputs = CovarianceInputs(
            self.fit, self.dependence, absorbed, self._sampling, self._homoskedastic
        )
        return covariance_named(self.cov_type, inputs)

    @property
    def _sampling(self) -> bool:
        """Whether the weights are sampling weights, and not precisions."""
        return self.options.weight_type == "sampling"

    def _homoskedastic(self) -> Homoskedastic:
        """The covariance sigma^2 a'a of an estimate a'y, on Satterthwaite's degrees of freedom.

        sigma^2 is NaN if the fit `repeats_hide_noise`, so that no standard error is falsely 0.
        See docs/methods.md, "The four variance estimates".
        """
        sigma2 = np.nan if self.repeats_hide_noise else self.fit.sigma2(self.sigma2_name)
        return Homoskedastic(sigma2, self.fit.variance.degrees_of_freedom(self.sigma2_name))

    @cached_property
    def inference(self) -> CoefficientInference:
        """The coefficients' standard errors and degrees of freedom, found on demand."""
        return CoefficientInference(self.fit, self.covariance)

    @property
    def trust(self) -> TrustCheck:
        """The check of whether a standard error can be trusted, for these clusters and weights.

        See docs/methods.md, "The check on errors".
        """
        return TrustCheck(self.dependence, self.design.free.root, self._sampling)

    @property
    def terms(self) -> TermLookup:
        """The lookup from the names that a user gives to the coefficients' positions."""
        return TermLookup(self.sample, self.design.free.constant)

    @cached_property
    def display(self) -> Display:
        """The choice of the coefficients that reports show."""
        return Display(self.sample, self.fit)
