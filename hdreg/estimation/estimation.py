"""A fit with its sample, clusters and options, and the covariance that they call for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.covariance.coefficients import CoefficientInference
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.robust import CONVENTIONAL, robust_covariance
from hdreg.design.arguments import require_several
from hdreg.design.sample import Sample
from hdreg.errors import OptionError
from hdreg.estimation.display import Display
from hdreg.estimation.fitting import fit_each
from hdreg.estimation.goodness import shows_no_noise
from hdreg.estimation.options import Options
from hdreg.estimation.terms import TermLookup
from hdreg.linalg.factorization import Factorization
from hdreg.ols.fit import Fit
from hdreg.tables.labels import Groups


@dataclass(frozen=True)
class Estimation:
    """Coefficients go by position, the unpenalized first.

    `terms` finds them by name, `inference` has their errors, and `display` says which to show.
    """

    sample: Sample
    fit: Fit
    clusters: Groups | None
    options: Options

    def __post_init__(self) -> None:
        if self.clusters:
            require_several(self.clusters)
        if self.options.sigma2 == "W" and not self.design.free.rank:
            raise OptionError("sigma2='W' needs an unpenalized column, and this model has none.")
        if self.options.cov_type in CONVENTIONAL:
            self.covariance  # noqa: B018  (a fit without residuals is refused at once)

    @classmethod
    def of(cls, sample: Sample, clusters: Groups | None, options: Options) -> Estimation:
        return cls.of_each(sample, clusters, options, lambda first: ())[0]

    @classmethod
    def of_each(
        cls,
        sample: Sample,
        clusters: Groups | None,
        options: Options,
        others: Callable[[Sample], Iterable[Sample]],
    ) -> list[Estimation]:
        """One factorization, for the sample and for the `others` that differ only in y."""
        sample, design = sample.identified(options.standardize)
        samples = [sample, *others(sample)]
        fits = fit_each(design, samples, options.ridge)
        return [cls(one, fit, clusters, options) for one, fit in zip(samples, fits, strict=True)]

    def refit(self, sample: Sample) -> Fit:
        """Another set of columns under the same scaling and ridge."""
        design = sample.factorize(self.options.standardize).under(self.design.ridge)
        return Fit(design, sample.y, sample.T)

    @property
    def design(self) -> Factorization:
        return self.fit.design

    @property
    def cov_type(self) -> str:
        if self.options.cov_type:
            return self.options.cov_type
        if self.design.regime != "classical" or self.design.ridge:
            return "CR3"
        return "CR1" if len(self.ways) == 2 else "CR2"

    @property
    def ways(self) -> list[Groups]:
        """The ways of clustering: none, one or two."""
        if not self.clusters:
            return []
        return [self.clusters, self.clusters.second] if self.clusters.second else [self.clusters]

    @property
    def robust(self) -> bool:
        return self.cov_type != "nonrobust"

    @property
    def sigma2_name(self) -> str:
        return self.options.sigma2 or self.fit.variance.default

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
        if self.robust:
            clusters = [way.codes for way in self.ways]
            absorbed = [factor.codes for factor in self.sample.absorbed]
            sampling = self.options.weight_type == "sampling"
            return robust_covariance(self.fit, self.cov_type, clusters, absorbed, sampling)
        sigma2 = np.nan if self.sees_no_noise else self.fit.sigma2(self.sigma2_name)
        return Homoskedastic(sigma2, self.fit.variance.degrees_of_freedom(self.sigma2_name))

    @cached_property
    def inference(self) -> CoefficientInference:
        return CoefficientInference(self.fit, self.covariance)

    @property
    def terms(self) -> TermLookup:
        return TermLookup(self.sample, self.design.free.constant)

    @cached_property
    def display(self) -> Display:
        return Display(self.sample, self.fit)
