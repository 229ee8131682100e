"""A fit joined to its labels and its covariance: what every kind of result is computed from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdreg.covariance.conventional import Conventional
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.interface import Covariance, Homoskedastic
from hdreg.covariance.robust import CONVENTIONAL, robust_covariance
from hdreg.design.arguments import require_several
from hdreg.design.from_formula import locate
from hdreg.design.new_rows import NewRows
from hdreg.design.sample import Sample
from hdreg.errors import OptionError, listing
from hdreg.estimation.options import Options
from hdreg.estimation.ridge import RidgePath
from hdreg.linalg.factorization import Factorization
from hdreg.numerics.blas import Array, column_squares
from hdreg.numerics.blocks import block_slices
from hdreg.ols.fit import Fit, SharedWork
from hdreg.ols.variance import NoiseVariance
from hdreg.progress import tracked
from hdreg.tables.labels import Groups

_MANY_LEVELS = 10
_MANY_BESIDE_EFFECTS = 50  # where effects are absorbed, a factor in unpen() is there to be read
_MANY_INDICATORS = 20
_TOGETHER = 32  # outcomes whose coefficients come from one pass over W


def largest(sizes: Array, count: int) -> Array:
    """The positions of the largest, in descending order."""
    top = np.argpartition(-sizes, count)[:count] if count < len(sizes) else np.arange(len(sizes))
    return top[np.argsort(-sizes[top], kind="stable")]


@dataclass(frozen=True)
class Estimation:
    """Coefficients are addressed by position, with the unpenalized ones first."""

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
        path = RidgePath(design, sample.y) if isinstance(options.ridge, str) else None
        shared: dict[float, NoiseVariance] = {}
        estimations = []
        for one in (sample, *others(sample)):
            one.require_finite_response()
            ridge = path.of(one.y).best() if path else float(options.ridge)
            if ridge not in shared:
                shared[ridge] = NoiseVariance(design.under(ridge))
            fit = Fit(shared[ridge].design, one.y, one.T, shared[ridge])
            estimations.append(cls(one, fit, clusters, options))
        for start in range(0, len(estimations) - 1, _TOGETHER) if len(shared) == 1 else ():
            work = SharedWork(fit.design)
            for est in estimations[start : start + _TOGETHER]:
                est.fit.join(work)
        return estimations

    def refit(self, sample: Sample) -> Fit:
        """Another set of columns under the same scaling and ridge."""
        return Fit(
            sample.factorize(self.options.standardize).under(self.design.ridge), sample.y, sample.T
        )

    @property
    def design(self) -> Factorization:
        return self.fit.design

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(list(self.sample.labels))

    def label(self, positions: Any) -> list[str]:
        return [self.sample.labels[at] for at in positions]

    def predict(self, rows: NewRows) -> Array:
        return rows.predict(self.fit.params, None if rows.levels is None else self.fit.effects)

    def series(self, values: Array, name: str | None = None) -> pd.Series:
        """One value per fitted row. Index and values are the caller's to change."""
        return pd.Series(values, self.sample.rows.index.copy(deep=True), name=name, copy=True)

    @property
    def cov_type(self) -> str:
        classical = self.design.regime == "classical" and not self.design.ridge
        usual = "CR1" if len(self.ways) == 2 else "CR2"
        return self.options.cov_type or (usual if classical else "CR3")

    @property
    def ways(self) -> list[Groups]:
        """The ways of clustering: none, one or two."""
        return [way for way in (self.clusters, self.clusters and self.clusters.second) if way]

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
        return fit.is_rounding(float(column_squares(residuals)))

    @cached_property
    def covariance(self) -> Covariance:
        if self.robust:
            clusters, absorbed = ([x.codes for x in xs] for xs in (self.ways, self.sample.absorbed))
            sampling = self.options.weight_type == "sampling"
            return robust_covariance(self.fit, self.cov_type, clusters, absorbed, sampling)
        sigma2 = np.nan if self.sees_no_noise else self.fit.sigma2(self.sigma2_name)
        return Homoskedastic(sigma2, self.fit.variance.degrees_of_freedom(self.sigma2_name))

    def has_error(self, positions: Array) -> Array:
        """Unpenalized coefficients always do; penalized ones if they are estimable."""
        known, penalized = np.ones(len(positions), dtype=bool), positions >= self.sample.m
        if penalized.any():
            known[penalized] = self.design.estimable[positions[penalized] - self.sample.m]
        return known

    def _per_coefficient(self, statistic: Any, positions: Array) -> Array:
        values, known = np.full(len(positions), np.nan), np.flatnonzero(self.has_error(positions))
        for some in tracked(block_slices(self.design.n, len(known)), "standard errors"):
            values[known[some]] = statistic(self.design.weights(positions[known[some]]))
        return values

    def errors(self, positions: Array) -> Array:
        return np.sqrt(self._per_coefficient(self.covariance.variances, positions))

    def degrees_of_freedom(self, positions: Array) -> Array:
        if isinstance(self.covariance, Homoskedastic | Conventional):
            return np.where(self.has_error(positions), self.covariance.df, np.nan)
        known = self._robust_degrees  # each costs a pass over the factorization
        new = np.array([at for at in positions.tolist() if at not in known], dtype=np.intp)
        found = self._per_coefficient(self.covariance.degrees_of_freedom, new)
        known.update(zip(new.tolist(), found, strict=True))
        return np.array([known[at] for at in positions.tolist()], dtype=float)

    @cached_property
    def _robust_degrees(self) -> dict[int, float]:
        return {}

    def estimates(self, positions: Array) -> Estimates:
        values = self.fit.tau if (positions < self.sample.m).all() else self.fit.params
        return Estimates(
            values[positions], self.errors(positions), self.degrees_of_freedom(positions)
        )

    @cached_property
    def all_errors(self) -> Array:
        return self.errors(np.arange(len(self.sample.labels)))

    @cached_property
    def all_estimates(self) -> Estimates:
        df = self.degrees_of_freedom(np.arange(len(self.sample.labels)))
        return Estimates(self.fit.params, self.all_errors, df)

    def covariance_table(self) -> pd.DataFrame:
        known = np.flatnonzero(~np.isnan(self.all_errors))
        matrix = self.covariance.matrix(self.design.weights(known))
        return pd.DataFrame(matrix, self.names[known], self.names[known])

    def positions(self, terms: Any, context: Mapping[str, Any] | None = None) -> Array:
        """The columns of terms that must be in the model."""
        positions, outside = locate(self.sample, terms, context or self.context)
        if outside is not None:
            names = map(outside.atoms.label, outside.unpenalized | outside.penalized)
            raise OptionError(f"{listing(names)} is in the data, but not a term of the model.")
        return positions

    @property
    def context(self) -> Mapping[str, Any]:
        return self.sample.source.spec.context if self.sample.source else {}

    @property
    def candidates(self) -> list[int]:
        """The unpenalized columns that could be a treatment."""
        return [at for at in range(self.sample.m) if at != self.design.free.constant]

    def treatment(self, name: Any, excluded: Any = (), penalized: bool = False) -> int:
        """The treatment's position. Most statistics need it unpenalized."""
        if name is None:
            candidates = [at for at in self.candidates if at not in excluded]
            if len(candidates) == 1:
                return candidates[0]
            raise OptionError(
                f"The treatment is ambiguous: {listing(self.label(candidates))} are all "
                "unpenalized. Name one with treatment=."
                if candidates
                else "The model has no treatment: no unpenalized column besides the intercept. "
                "Put the treatment in unpen()"
                + (", or name it with treatment=." if penalized else ".")
            )
        free = self.sample.labels[: self.sample.m]
        found = [free.index(name)] if name in free else self.positions(name).tolist()
        if len(found) != 1:
            raise OptionError(
                f"The treatment {name!r} is ambiguous: it has the columns "
                f"{listing(self.label(found))}. Name one."
            )
        if found[0] >= self.sample.m and not penalized:
            raise OptionError(
                f"The treatment {name!r} is penalized, so its coefficient is shrunk towards zero. "
                f"Fit it as unpen({name})."
            )
        if found[0] == self.design.free.constant and not penalized:
            raise OptionError(f"{name!r} is constant, and cannot be a treatment.")
        return found[0]

    @cached_property
    def fixed_effects(self) -> dict[str, list[int]]:
        """The unpenalized columns that reports fold into a line, by the name of that line."""
        source, T, folded = self.sample.source, self.sample.T, {}
        if source is not None:
            for label, span in source.spec.unpenalized_factors():
                if len(span) > (_MANY_BESIDE_EFFECTS if self.sample.absorbed else _MANY_LEVELS):
                    folded[label] = list(span)
        taken = {at for span in folded.values() for at in span}
        rest = [at for at in self.candidates if at not in taken]
        most = _MANY_BESIDE_EFFECTS if self.sample.absorbed else _MANY_INDICATORS
        if len(rest) > most:  # dummies that the user made: keep the first in view
            indicators = [at for at in rest if np.isin(T[:, at], (0, 1)).all()]
            if len(indicators) > most:
                folded["other indicators"] = indicators[5:]
        return folded

    @property
    def in_view(self) -> Array:
        """The unpenalized columns that are not folded."""
        folded = [at for span in self.fixed_effects.values() for at in span]
        return np.delete(np.arange(self.sample.m), folded)

    @property
    def treatments(self) -> list[int]:
        return [at for at in self.in_view.tolist() if at != self.design.free.constant]

    def largest_penalized(self, count: int) -> Array:
        """By size on the scale that the penalty applies to."""
        sizes = np.abs(self.fit.params[self.sample.m :] / self.design.controls.scale)
        return largest(sizes, count) + self.sample.m
