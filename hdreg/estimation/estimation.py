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
from hdreg.design.sample import Sample
from hdreg.errors import OptionError
from hdreg.estimation.display import Display
from hdreg.estimation.fitting import fit_each
from hdreg.estimation.goodness import shows_no_noise
from hdreg.estimation.options import Options
from hdreg.estimation.terms import TermLookup
from hdreg.linalg.factorization import Factorization
from hdreg.ols.fit import Fit
from hdreg.ols.variance import LOO_ESTIMATES


@dataclass(frozen=True)
class Estimation:
    """Coefficients go by position, the unpenalized first.

    `terms` finds them by name, `inference` has their errors, and `display` says which to show.
    """

    sample: Sample
    fit: Fit
    dependence: Dependence
    options: Options

    def __post_init__(self) -> None:
        self.dependence.require_several()
        if self.options.sigma2 == "W" and not self.design.free.rank:
            raise OptionError("sigma2='W' needs an unpenalized column, and this model has none.")
        if self.options.cov_type and COVARIANCES[self.options.cov_type].unadjusted:
            self.covariance  # noqa: B018  (a fit without residuals is refused at once)

    @classmethod
    def of(cls, sample: Sample, dependence: Dependence, options: Options) -> Estimation:
        return cls.of_each(sample, dependence, options, lambda first: ())[0]

    @classmethod
    def of_each(
        cls,
        sample: Sample,
        dependence: Dependence,
        options: Options,
        others: Callable[[Sample], Iterable[Sample]],
    ) -> list[Estimation]:
        """One factorization, for the sample and for the `others` that differ only in y."""
        sample, design = sample.identified(options.standardize)
        samples = [sample, *others(sample)]
        fits = fit_each(design, samples, options.ridge, dependence.timeline)
        return [cls(one, fit, dependence, options) for one, fit in zip(samples, fits, strict=True)]

    def refit(self, sample: Sample) -> Fit:
        """Another set of columns under the same scaling and ridge."""
        design = sample.factorize(self.options.standardize).under(self.design.ridge)
        return Fit(design, sample.y, sample.T)

    @property
    def design(self) -> Factorization:
        return self.fit.design

    @property
    def cov_type(self) -> str:
        return self.options.cov_type or default_cov_type(self.design, self.dependence)

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def sigma2_name(self) -> str:
        return self.options.sigma2 or self.fit.variance.default

    @property
    def shows_loo(self) -> bool:
        """LOO figures need leverages. Costly ones are not found just to be printed."""
        if not self.design.has_costly_leverages or self.options.ridge == "loo":
            return True
        if self.robust:
            return not COVARIANCES[self.cov_type].unadjusted
        return self.sigma2_name in LOO_ESTIMATES

    @cached_property
    def sees_no_noise(self) -> bool:
        """Whether the variance estimate is zero only because rows are repeated whole."""
        fit, design = self.fit, self.design
        if design.regime != "mixed" or design.ridge or self.robust or self.sigma2_name == "W":
            return False
        residuals = fit.resid if self.sigma2_name == "Wc" else fit.loo[~design.singletons]
        return shows_no_noise(fit, residuals)

    @cached_property
    def covariance(self) -> Covariance:
        absorbed = [factor.codes for factor in self.sample.absorbed]
        inputs = CovarianceInputs(
            self.fit, self.dependence, absorbed, self._sampling, self._homoskedastic
        )
        return covariance_named(self.cov_type, inputs)

    @property
    def _sampling(self) -> bool:
        return self.options.weight_type == "sampling"

    def _homoskedastic(self) -> Homoskedastic:
        sigma2 = np.nan if self.sees_no_noise else self.fit.sigma2(self.sigma2_name)
        return Homoskedastic(sigma2, self.fit.variance.degrees_of_freedom(self.sigma2_name))

    @cached_property
    def inference(self) -> CoefficientInference:
        return CoefficientInference(self.fit, self.covariance)

    @property
    def trust(self) -> TrustCheck:
        return TrustCheck(self.dependence, self.design.free.root, self._sampling)

    @property
    def terms(self) -> TermLookup:
        return TermLookup(self.sample, self.design.free.constant)

    @cached_property
    def display(self) -> Display:
        return Display(self.sample, self.fit)
