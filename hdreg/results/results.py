"""The results of a fit. Each method hands its work to the module named after the statistic."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from hdreg.design.arguments import clusters_after_fit
from hdreg.design.new_rows import read_new_rows
from hdreg.errors import OptionError, require_count, require_level
from hdreg.formula.callers import callers_names
from hdreg.inference.covariance import Homoskedastic
from hdreg.inference.ridge import RidgePath
from hdreg.inference.variance import ESTIMATES
from hdreg.linalg.blas import Array
from hdreg.memory import require_memory
from hdreg.report.summary import Summary
from hdreg.results import figures, panels
from hdreg.results.base import Result, tidy_table
from hdreg.results.bias_bound import bias_aware_intervals, largest_bound
from hdreg.results.column import Column, fit_column
from hdreg.results.debiased import DebiasedEffect
from hdreg.results.diagnostics import Diagnostics
from hdreg.results.effect import Effect, Effects, estimate_effect
from hdreg.results.estimation import Estimation
from hdreg.results.hypotheses import FTest, TermTests, TTest
from hdreg.results.model_view import ModelView
from hdreg.results.options import Options
from hdreg.results.ovb import ControlRanking, OmittedVariableBias
from hdreg.results.prediction import Prediction
from hdreg.results.ritest import RandomizationTest
from hdreg.results.sensitivity import Sensitivity
from hdreg.results.summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HDOLSResults(Result):
    """What `hdols` and `HDOLS.fit` return. Immutable; costly things are computed on first use.

    `treatment` may be left out wherever there is one unpenalized column besides the intercept.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._est = estimation

    def __repr__(self) -> str:
        return f"<HDOLSResults {repr(self.model)[7:-1]}, {self.regime}; see .summary()>"

    def _by_coefficient(self, values: Array) -> pd.Series:
        return pd.Series(values, self._est.names.copy(deep=True), copy=True)

    def _column(self) -> Column:
        return fit_column(self._est)

    @property
    def model(self) -> ModelView:
        return ModelView(self._est.sample)

    @property
    def nobs(self) -> float:
        """The number of fitted rows; a float, as in statsmodels."""
        return float(self._est.design.n)

    @property
    def df_resid(self) -> float:
        """The rows less the rank of the design. Zero when it interpolates."""
        return float(self._est.design.df_resid)

    @property
    def regime(self) -> str:
        """The kind of design, whatever the ridge: interpolating, classical or mixed."""
        return self._est.design.regime

    @property
    def ridge(self) -> float:
        return self._est.design.ridge

    @property
    def cov_type(self) -> str:
        return self._est.cov_type

    @property
    def params(self) -> pd.Series:
        """All coefficients, the unpenalized first."""
        return self._by_coefficient(self._est.fit.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. NaN for a penalized coefficient, unless it is estimable."""
        return self._by_coefficient(self._est.all_errors)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self._by_coefficient(self._est.all_estimates.p)

    @property
    def df_inference(self) -> float | pd.Series:
        """The degrees of freedom of the t reference; per coefficient under a robust covariance."""
        if isinstance(covariance := self._est.covariance, Homoskedastic):
            return covariance.df
        return self._by_coefficient(self._est.all_estimates.df)

    def conf_int(
        self, alpha: float = 0.05, *, bias_bound: float | None = None, joint: Any = None
    ) -> pd.DataFrame:
        """Lower and upper bounds, in the columns 0 and 1.

        With `bias_bound`, they hold for any true penalized coefficients of at most that
        Euclidean norm (per standard deviation if the fit is standardized). With `joint` terms,
        the rows are just those, and their bounds hold all at once (sup-t bands, from a fixed seed).
        """
        require_level(alpha)
        if joint is not None:
            if bias_bound is not None:
                raise OptionError("Simultaneous bands allow for no bias. Give joint or bias_bound.")
            chosen = self._est.positions(joint)
            bands = panels.joint_bands(self._est, chosen, alpha)
            return pd.DataFrame(np.column_stack(bands), self._est.label(chosen))
        if bias_bound is None:
            bounds = self._est.all_estimates.interval(alpha)
        else:
            bounds = bias_aware_intervals(self._est, alpha, bias_bound)
        return pd.DataFrame(np.column_stack(bounds), self._est.names.copy(deep=True))

    def max_bias_bound(self, treatment: str | None = None, alpha: float = 0.05) -> float:
        """The largest `bias_bound` at which the effect stays significant; 0 if it is not."""
        require_level(alpha)
        return largest_bound(self._est, treatment, alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table."""
        require_level(alpha)
        table = tidy_table(self._est.all_estimates, self.params.index, alpha)
        return table.assign(penalized=np.arange(len(table)) >= self._est.sample.m)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients that have standard errors."""
        return self._est.covariance_table()

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each hypothesis on its own. Give text such as "D = 0", a matrix R, or (R, r)."""
        return TTest(self._est, r_matrix)

    def f_test(self, r_matrix: Any) -> FTest:
        """Test the hypotheses jointly."""
        return FTest(self._est, r_matrix)

    def wald_test_terms(self) -> TermTests:
        """For each term whose coefficients have standard errors, the test that they are all 0."""
        return TermTests(self._est)

    def fixef(self) -> dict[str, pd.Series]:
        """For each effect after the bar, its value at every level.

        The factor with the most levels carries the intercept. A level that the data leave open,
        such as the first of any other factor, is 0.
        """
        return panels.fixed_effects(self._est)

    def get_robustcov_results(
        self, cov_type: str | None = None, *, cluster: Any = None, groups: Any = None
    ) -> HDOLSResults:
        """The same fit under another covariance: by default HC2, or CR2 or CR3 with clusters.

        `groups` is statsmodels' name for `cluster`.
        """
        est, labels = self._est, groups if cluster is None else cluster
        if cluster is not None and groups is not None:
            raise OptionError("cluster and groups are the same argument. Give one of them.")
        clusters = clusters_after_fit(labels, est.sample)
        if cov_type is None or str(cov_type).upper().startswith("C"):
            clusters = clusters or est.clusters
        if cov_type is None:
            cov_type = "cluster" if clusters else "HC2"
        options = replace(est.options, cov_type=Options.covariance(cov_type, clusters is not None))
        return HDOLSResults(replace(est, clusters=clusters, options=options))

    @property
    def sigma2(self) -> pd.Series:
        """The four estimates of the noise variance."""
        return pd.Series({name: self._est.fit.sigma2(name) for name in ESTIMATES})

    @property
    def sigma2_name(self) -> str:
        """Which of them `scale` is."""
        return self._est.sigma2_name

    @property
    def scale(self) -> float:
        """The noise variance behind the nonrobust standard errors."""
        return self._est.fit.sigma2(self._est.sigma2_name)

    @property
    def resid(self) -> pd.Series:
        return self._est.series(self._est.fit.resid / self._est.design.free.root)

    @property
    def fittedvalues(self) -> pd.Series:
        return self._est.sample.y - self.resid

    @property
    def rsquared(self) -> float:
        return self._est.fit.explained(self._est.fit.resid)

    @property
    def loo_resid(self) -> pd.Series:
        """Each y less its prediction from the other rows. NaN for a singleton fixed effect."""
        return self._est.series(self._est.fit.loo / self._est.design.free.root)

    @property
    def loo_rmse(self) -> float:
        return self._est.fit.loo_rmse

    @property
    def loo_rsquared(self) -> float:
        return self._est.fit.explained(self._est.fit.loo)

    def loo_params(self, terms: Any = None) -> pd.DataFrame:
        """Rows x coefficients, each row from the fit without it. By default the unpenalized."""
        est = self._est
        chosen = np.arange(est.sample.m) if terms is None else est.positions(terms)
        what = f"A table of {est.design.n:,} x {len(chosen):,} LOO coefficients"
        require_memory(32.0 * est.design.n * len(chosen), what, "Ask for fewer terms.")
        values = est.fit.params[chosen] + est.fit.loo_shift(chosen)
        return pd.DataFrame(values, est.sample.rows.index.copy(deep=True), est.label(chosen))

    def ridge_path(self) -> pd.DataFrame:
        """`loo_rmse` at 50 values of the ridge, which are the index."""
        path = RidgePath(self._est.design, self._est.sample.y)
        return pd.DataFrame(
            {"loo_rmse": path.loo_rmse(path.grid)}, pd.Index(path.grid, name="ridge")
        )

    def predict(self, newdata: Any = None, T: Any = None) -> pd.Series:
        """A value per row, NaN where an input is missing. After `HDOLS`, call predict(W, T)."""
        if newdata is None and T is None:
            return self.fittedvalues
        rows = read_new_rows(self._est.sample, newdata, T)
        return pd.Series(rows.spread(self._est.predict(rows)), rows.index.copy())

    def get_prediction(self, newdata: Any, T: Any = None) -> Prediction:
        """Predictions whose `summary_frame()` has jackknife+ intervals."""
        return Prediction(self._est, read_new_rows(self._est.sample, newdata, T))

    def summary(
        self, alpha: float = 0.05, *, top: int | None = None, fixed_effects: bool = False
    ) -> Summary:
        """One screen. `top` sets how many penalized coefficients it lists."""
        require_level(alpha)
        if top is not None:
            require_count("top", top, 0)
        return summarize(self._est, alpha, top, fixed_effects)

    @overload
    def ovb(self, omitted: None = None, treatment: str | None = None) -> ControlRanking: ...
    @overload
    def ovb(
        self, omitted: str | Iterable[str], treatment: str | None = None
    ) -> OmittedVariableBias: ...
    def ovb(
        self, omitted: str | Iterable[str] | None = None, treatment: str | None = None
    ) -> ControlRanking | OmittedVariableBias:
        """The bias from omitting some terms, or without `omitted`, from each control alone.

        `omitted` is formula terms or a list of columns. Terms in the model are dropped to make
        the short model; terms only in the data are added to make the long one.
        """
        if omitted is None:
            return ControlRanking(self._est, treatment)
        context = ChainMap(dict(callers_names()), dict(self._est.context))
        return OmittedVariableBias(self._est, omitted, treatment, context)

    def ritest(
        self,
        treatment: str | None = None,
        reps: int = 1999,
        strata: Any = None,
        cluster: Any = None,
        seed: Any = 0,
    ) -> RandomizationTest:
        """Re-draw the treatment `reps` times: within `strata`, and by whole clusters.

        `cluster` defaults to the fit's clusters; False re-draws row by row.
        """
        return RandomizationTest(self._est, treatment, reps, strata, cluster, seed)

    def sensitivity(
        self,
        treatment: str | None = None,
        benchmark: Any = None,
        kd: Any = 1,
        ky: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """How strong an unobserved confounder must be to change the conclusion.

        `benchmark` is formula terms taken together, or a list of such. The bounds are for a
        confounder `kd` times as related to the treatment and `ky` (default `kd`) to the outcome.
        """
        return Sensitivity(self._est, treatment, benchmark, kd, ky, alpha)

    def effect(self, treatment: str | None = None, method: str = "adaptive") -> Effect:
        """The treatment's effect, as one estimate and interval to report.

        Every method standardizes the controls, ignores the fit's ridge, allows for unequal
        variances, and keeps the fit's rows, weights, clusters and free terms.

        Parameters
        ----------
        treatment : str, optional
            An unpenalized column.
        method : {"adaptive", "selection", "randomized"}
            For an observational study, for post-double-selection, and for an experiment.

        Returns
        -------
        Effect
            Read its `cautions` before you report it.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> effect = hdols("y ~ unpen(D) + x1:x200", df).effect("D", method="randomized")
        >>> round(effect.estimate), effect.cautions
        (2, ())
        """
        return estimate_effect(self._est, treatment, method)

    def effects(self, treatment: str | None = None, alpha: float = 0.05) -> Effects:
        """Every method of `effect`, beside the fit's own estimate and one without the controls.

        Parameters
        ----------
        treatment : str, optional
            An unpenalized column.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        Effects
            With a `table`, a `summary()` and a forest `plot()`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> list(hdols("y ~ unpen(D) + x1:x200", df).effects().table.index)
        ['adaptive', 'selection', 'randomized', 'fit', 'no controls']
        """
        return Effects(self._est, treatment, alpha)

    def debiased(self, treatment: str | None = None) -> DebiasedEffect:
        """An estimate for a treatment that the penalized controls may drive."""
        return DebiasedEffect(self._est, treatment)

    def diagnostics(self, treatment: str | None = None) -> Diagnostics:
        """Predictability of the treatment, imbalance, influential rows and the REML noise."""
        return Diagnostics(self._est, treatment)

    def plot_coefficients(
        self, terms: Any = None, *, top: int = 10, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Some terms with their intervals; by default the unpenalized and the `top` largest."""
        return figures.coefficients(self._est, terms, top, alpha, ax)

    def iplot(
        self, terms: Any = None, *, alpha: float = 0.05, joint: bool = True, ax: Axes | None = None
    ) -> Axes:
        """An event study, by fixest's name: coefficients in time order, and a `joint` band.

        `terms` is by default the one unpenalized factor whose levels are numbers.
        """
        return panels.event_study(self._est, terms, alpha, joint, ax)

    def plot_loo(self, *, ax: Axes | None = None) -> Axes:
        """LOO residuals against LOO predictions."""
        return figures.loo(self._est, ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Standardized LOO residuals against normal quantiles."""
        return figures.qq(self._est, ax)

    def plot_influence(self, treatment: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The change in the treatment's coefficient when each row is left out."""
        return figures.influence(self._est, treatment, ax)

    def plot_ridge_path(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The LOO error against the ridge, or else an unpenalized term's coefficient."""
        return figures.ridge_path(self._est, term, ax)
