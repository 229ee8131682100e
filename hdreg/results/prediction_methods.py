"""The methods of a fit that concern residuals, leaving rows out, and new rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.analysis.prediction import Prediction, predicted_means
from hdreg.design.new_rows import read_new_rows
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.goodness import loo_rmse, r_squared
from hdreg.forecasting.results import Backtest
from hdreg.linalg.ridge_path import RidgePath
from hdreg.memory import require_memory


class PredictionMethods:
    """The methods of a fit for its residuals, for leave-one-out (LOO) figures, and for new rows.

    Residuals are in the response's own units. The fit's own carry the square roots of the weights,
    which are divided out here.
    """

    _est: Estimation

    @property
    def resid(self) -> pd.Series:
        """The residuals, y less the fitted values. They are 0 in an interpolating fit."""
        return self._est.sample.series(self._est.fit.resid / self._est.design.free.root)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values in sample, which are y itself in an interpolating fit."""
        return self._est.sample.y - self.resid

    @property
    def rsquared(self) -> float:
        """The R2 in sample, with the weights. It is 1 in an interpolating fit."""
        return r_squared(self._est.fit, self._est.fit.resid)

    @property
    def loo_resid(self) -> pd.Series:
        """The LOO residuals: each y less its prediction from the other rows.

        They are (R y)_i / R_ii for the residual operator R, and take no refit. A row that the free
        terms fit exactly, such as a singleton fixed effect, has NaN.
        See docs/methods.md, "The estimator".
        """
        return self._est.sample.series(self._est.fit.loo / self._est.design.free.root)

    @property
    def loo_rmse(self) -> float:
        """The root mean square of `loo_resid`, with the weights."""
        return loo_rmse(self._est.fit)

    @property
    def loo_rsquared(self) -> float:
        """The R2 of the LOO predictions. It can be negative."""
        return r_squared(self._est.fit, self._est.fit.loo)

    def loo_params(self, terms: Any = None) -> pd.DataFrame:
        """The coefficients from the fit without each row.

        Without row i, a coefficient a'y moves by -a_i times the row's LOO residual, so nothing is
        refitted.
        See docs/methods.md, "The estimator".

        Parameters
        ----------
        terms
            Formula text or a list of columns; by default the unpenalized ones.

        Returns
        -------
        DataFrame
            A row for each row left out, and a column per coefficient.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.loo_params("D").shape
        (100, 1)
        """
        est = self._est
        chosen = np.arange(est.sample.m) if terms is None else est.terms.positions(terms)
        what = f"A table of {est.design.n:,} x {len(chosen):,} LOO coefficients"
        require_memory(32.0 * est.design.n * len(chosen), what, "Ask for fewer terms.")
        values = est.fit.params[chosen] + est.fit.loo_shift(chosen)
        return pd.DataFrame(values, est.sample.rows.index.copy(deep=True), est.sample.label(chosen))

    def ridge_path(self) -> pd.DataFrame:
        """The LOO error at 50 values of the ridge.

        Returns
        -------
        DataFrame
            `loo_rmse`, indexed by the ridge.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> res.ridge_path().shape
        (50, 1)
        """
        path = RidgePath(self._est.design, self._est.sample.y)
        return pd.DataFrame(
            {"loo_rmse": path.loo_rmse(path.grid)}, pd.Index(path.grid, name="ridge")
        )

    def backtest(self, window: int | None = None, start: Any = None) -> Backtest:
        """The forecasts of each period from a fit to the rows whose outcomes were known by then.

        The fit must have a `time`. Each window learns its own scaling, and its own ridge if that
        is tuned.

        Parameters
        ----------
        window
            The periods in a rolling window, or None for an expanding one.
        start
            The first time to forecast. By default the middle period, or the first that has a
            whole rolling window.

        Returns
        -------
        Backtest
            With `forecasts`, `errors`, `rmse`, and `rsquared` and `pvalue` against the free terms.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0).assign(year=range(1920, 2020))
        >>> test = hdols("y ~ unpen(D) + x1:x200", df, time="year").backtest(start=2000)
        >>> len(test.forecasts)
        20
        """
        est, timeline = self._est, self._est.dependence.timeline
        return Backtest(est.sample, est.design, timeline, est.options.ridge, window, start)

    def predict(self, newdata: Any = None, T: Any = None) -> pd.Series:
        """The predictions for new rows; without any, the fitted values.

        Parameters
        ----------
        newdata
            A frame with the formula's columns. After `HDOLS`, the new rows of W.
        T
            After `HDOLS`, the new rows of T.

        Returns
        -------
        Series
            On the new rows' index, with NaN where an input is missing.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> hdols("y ~ unpen(D) + x1:x200", df[:98]).predict(df[98:]).round(1).to_dict()
        {98: 0.7, 99: 0.7}
        """
        if newdata is None and T is None:
            return self.fittedvalues
        rows = read_new_rows(self._est.sample, newdata, T)
        return pd.Series(rows.spread(predicted_means(self._est.fit, rows)), rows.index.copy())

    def get_prediction(self, newdata: Any, T: Any = None) -> Prediction:
        """The predictions for new rows, with jackknife+ intervals, or a backtest's under a `time`.

        See docs/methods.md, "Prediction and REML".

        Parameters
        ----------
        newdata
            A frame with the formula's columns. After `HDOLS`, the new rows of W.
        T
            After `HDOLS`, the new rows of T.

        Returns
        -------
        Prediction
            Its `summary_frame()` has the intervals.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> res = hdols("y ~ unpen(D) + x1:x200", df[:98])
        >>> list(res.get_prediction(df[98:]).summary_frame())
        ['mean', 'obs_ci_lower', 'obs_ci_upper']
        """
        return Prediction(self._est, read_new_rows(self._est.sample, newdata, T))
