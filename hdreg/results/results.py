"""The results of a fit. Each method hands its work to the module named after the statistic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.bands import joint_bands
from hdreg.analysis.bias_bound import bias_aware_intervals, largest_bound
from hdreg.analysis.description import blocks_table
from hdreg.caution import Caution
from hdreg.checks.fit import fit_cautions
from hdreg.choices import CovType
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.estimates import Estimates
from hdreg.covariance.interface import Homoskedastic
from hdreg.design.arguments import dependence_after_fit
from hdreg.errors import OptionError, require_count, require_level
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats, Mask
from hdreg.ols.variance import ESTIMATES
from hdreg.report.column import Column
from hdreg.report.result import Estimated
from hdreg.report.row_count import RowCount
from hdreg.report.summary import Summary
from hdreg.results import panels
from hdreg.results.column import fit_column
from hdreg.results.hypothesis_methods import HypothesisMethods
from hdreg.results.model_view import ModelView
from hdreg.results.notes import fit_notes
from hdreg.results.plot_methods import PlotMethods
from hdreg.results.prediction_methods import PredictionMethods
from hdreg.results.summary import (
    fit_blocks,
    fit_title,
    shown_with_errors,
    shows_coefficient_without_error,
)
from hdreg.results.treatment_methods import TreatmentMethods


class HDOLSResults(HypothesisMethods, PredictionMethods, TreatmentMethods, PlotMethods, Estimated):
    """The results of a fit, as `hdols` and `HDOLS.fit` return them.

    They are immutable, and costly things are computed on first use. `treatment` may be left out
    wherever there is one unpenalized column besides the intercept.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._est = estimation
        self._row_count = RowCount.of(estimation.sample.rows)

    def __repr__(self) -> str:
        model = repr(self.model).removeprefix("<model ").removesuffix(">")
        return f"<HDOLSResults {model}, {self.regime}; see .summary()>"

    @property
    def _names(self) -> pd.Index:
        return self._est.sample.names

    @property
    def _estimates(self) -> Estimates:
        return self._est.inference.all_estimates

    @property
    def _values(self) -> Floats:
        return self._est.fit.params

    @property
    def _errors(self) -> Floats:
        return self._est.inference.all_errors

    def _more_columns(self) -> dict[str, Mask]:
        return {"penalized": np.arange(len(self._names)) >= self._est.sample.m}

    def _checks(self) -> Iterator[Caution]:
        """The cautions on the fit, and on the coefficients that the default summary shows."""
        return fit_cautions(self._est, shown_with_errors(self._est, top=None, fixed_effects=False))

    def _column(self) -> Column:
        return fit_column(self._est)

    @property
    def model(self) -> ModelView:
        """The data behind the fit."""
        return ModelView(self._est.sample)

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: n less the design's rank, so 0 if it interpolates."""
        return float(self._est.design.df_resid)

    @property
    def regime(self) -> str:
        """The kind of design, whatever the ridge: interpolating, classical or mixed."""
        return self._est.design.regime

    @property
    def ridge(self) -> float:
        """The penalty in use; after ridge="loo" or "backtest", the one that was chosen."""
        return self._est.design.ridge

    @property
    def blocks(self) -> pd.DataFrame:
        """A table with a row for each block of controls: its number of `columns` and `penalty`.

        The terms in no block are its last row, "other controls". Without blocks it has no rows.
        """
        return blocks_table(self._est.sample)

    @property
    def cov_type(self) -> str:
        """The name of the covariance in use, such as "nonrobust" or "CR3"."""
        return self._est.cov_type

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics, `params` over `bse`."""
        return self.params / self.bse

    @property
    def df_inference(self) -> float | pd.Series:
        """The degrees of freedom of the t reference; per coefficient under a robust covariance."""
        covariance = self._est.covariance
        if isinstance(covariance, Homoskedastic):
            return covariance.df
        return self._by_name(self._est.inference.all_estimates.df)

    def conf_int(
        self, alpha: float = 0.05, *, bias_bound: float | None = None, joint: Any = None
    ) -> pd.DataFrame:
        """The coefficients' confidence intervals.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        bias_bound
            Make them hold for any true penalized coefficients of at most this Euclidean norm, per
            standard deviation if the fit is standardized. Each square counts times its block's
            penalty.
        joint
            Terms whose bounds must hold all at once: sup-t bands, from a fixed seed.

        Returns
        -------
        DataFrame
            The bounds in the columns 0 and 1. With `joint`, the rows are just those terms'.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.conf_int().loc["D"].round(2).tolist()
        [1.63, 2.53]
        """
        require_level(alpha)
        if joint is not None:
            if bias_bound is not None:
                raise OptionError("Simultaneous bands allow for no bias. Give joint or bias_bound.")
            chosen = self._est.terms.positions(joint)
            bands = joint_bands(self._est, chosen, alpha)
            return pd.DataFrame(np.column_stack(bands), self._est.sample.label(chosen))
        if bias_bound is None:
            return super().conf_int(alpha)
        bounds = bias_aware_intervals(self._est, alpha, bias_bound)
        return pd.DataFrame(np.column_stack(bounds), self._est.sample.names.copy(deep=True))

    def max_bias_bound(self, treatment: str | None = None, alpha: float = 0.05) -> float:
        """The largest `bias_bound` at which the effect stays significant.

        Parameters
        ----------
        treatment
            An unpenalized column. It may be left out if there is one besides the intercept.
        alpha
            The level of significance.

        Returns
        -------
        float
            0 if the effect is not significant, and infinite if the controls are balanced exactly.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> round(res.max_bias_bound(), 1)
        8.1
        """
        require_level(alpha)
        return largest_bound(self._est, treatment, alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients that have standard errors.

        Returns
        -------
        DataFrame
            Square, and labelled by coefficient.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.cov_params().shape
        (2, 2)
        """
        return covariance_table(self._est)

    def fixef(self) -> dict[str, pd.Series]:
        """The value at every level of each absorbed effect, which is a term after the bar.

        The factor with the most levels carries the intercept. A level that the data leave open,
        such as the first of any other factor, is 0.

        Returns
        -------
        dict
            From each factor's name to a Series over its levels.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> res = hdols("y ~ unpen(D) + x1:x200 | site", df.assign(site=df.index % 2))
        >>> res.fixef()["site"].round(1).to_dict()
        {0: 0.9, 1: 1.0}
        """
        return panels.fixed_effects(self._est)

    def get_robustcov_results(
        self,
        cov_type: CovType | None = None,
        *,
        cluster: Any = None,
        groups: Any = None,
        maxlags: int | None = None,
        block_length: int | None = None,
    ) -> HDOLSResults:
        """The results of this fit under another covariance, without refitting.

        Parameters
        ----------
        cov_type
            As in `hdols`. By default HC2, or with clusters or a time the same as there.
        cluster
            As in `hdols`; by default the fit's own.
        groups
            statsmodels' name for `cluster`.
        maxlags
            For "HAC", as in `hdols`. The fit must have a `time`.
        block_length
            As in `hdols`; by default the fit's own. The fit must have a `time`.

        Returns
        -------
        HDOLSResults
            New results. These are not changed.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.get_robustcov_results(cluster=res.resid.index // 4).cov_type
        'CR3'
        """
        est = self._est
        labels = groups if cluster is None else cluster
        if cluster is not None and groups is not None:
            raise OptionError("cluster and groups are the same argument. Give one of them.")
        clusters = dependence_after_fit(labels, est.sample).clusters
        # "cluster" and the CR types use the fit's own clusters, unless others are given.
        keeps_clusters = cov_type is None or str(cov_type).upper().startswith("C")
        if keeps_clusters and not clusters:
            clusters = est.dependence.clusters
        timeline = est.dependence.timeline
        if timeline:
            timeline = timeline.with_block_length(block_length)
        elif block_length is not None:
            raise OptionError("block_length counts periods, and so needs a fit with time=.")
        if cov_type is None:
            cov_type = "cluster" if clusters or timeline else "HC2"
        # In hdols() "nonrobust" is the default, which a time overrides. Here it was asked for.
        timed = timeline is not None and (bool(clusters) or cov_type != "nonrobust")
        options = est.options.under(cov_type, maxlags, bool(clusters), timed)
        options.require_blocks_for(block_length)
        dependence = options.in_time(Dependence(clusters, timeline))
        return HDOLSResults(replace(est, dependence=dependence, options=options))

    @property
    def sigma2(self) -> pd.Series:
        """The four estimates of the noise variance: "full", "partial", "W" and "Wc".

        See docs/methods.md, "The four variance estimates".
        """
        return pd.Series({name: self._est.fit.sigma2(name) for name in ESTIMATES})

    @property
    def sigma2_name(self) -> str:
        """The name of the estimate in `sigma2` that serves as `scale`."""
        return self._est.sigma2_name

    @property
    def scale(self) -> float:
        """The noise variance behind the nonrobust standard errors."""
        return self._est.fit.sigma2(self._est.sigma2_name)

    def summary(
        self, alpha: float = 0.05, *, top: int | None = None, fixed_effects: bool = False
    ) -> Summary:
        """A summary of the fit on one screen, with its cautions and notes.

        Parameters
        ----------
        alpha
            Intervals have the level 1 - `alpha`.
        top
            How many penalized coefficients to list; by default 5, or all of up to 15.
        fixed_effects
            Whether to list the levels of large unpenalized factors.

        Returns
        -------
        Summary
            Print it, or call `as_text()`, `as_html()`, `as_latex()` or `as_markdown()`.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.summary().as_text().splitlines()[0]
        'hdols: y ~ unpen(D) + x1:x200'
        """
        require_level(alpha)
        if top is not None:
            require_count("top", top, 0)
        est = self._est
        blocks = fit_blocks(est, alpha, top, fixed_effects)
        shown = shown_with_errors(est, top, fixed_effects)
        cautions = tuple(fit_cautions(est, shown))
        notes = fit_notes(est, cautions, shown, shows_coefficient_without_error(est, top))
        return self._summary(fit_title(est.sample), blocks, notes, cautions)


def covariance_table(est: Estimation) -> pd.DataFrame:
    """The labelled covariance matrix of the coefficients that have standard errors."""
    with_errors = np.flatnonzero(~np.isnan(est.inference.all_errors))
    names = est.sample.names[with_errors]
    return pd.DataFrame(est.inference.matrix(with_errors), names, names)
