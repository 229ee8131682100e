"""Predictions for new rows, with jackknife+ intervals."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from hdreg.design.new_rows import NewRows
from hdreg.errors import require_level, warn
from hdreg.inference.jackknife import jackknife_plus, order_statistic
from hdreg.linalg.storage import block_slices
from hdreg.progress import tracked
from hdreg.report.summary import Summary
from hdreg.results.base import Result, number_table
from hdreg.results.estimation import Estimation


class Prediction(Result):
    def __init__(self, est: Estimation, rows: NewRows) -> None:
        self._est, self._rows, self._mean = est, rows, est.predict(rows)

    @property
    def predicted_mean(self) -> pd.Series:
        return pd.Series(self._rows.spread(self._mean), self._rows.index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, and `obs_ci_lower` to `obs_ci_upper` for a new outcome."""
        require_level(alpha)
        design, rows = self._est.design, self._rows
        if reason := self._why_unbounded(alpha):
            warn(reason)
        if self._est.clusters:
            warn(
                "Jackknife+ leaves out rows, not clusters: for a new cluster it may be too narrow."
            )
        bounds = np.empty((2, len(self._mean)))
        for some in tracked(
            block_slices(max(design.n, design.q // 4), len(self._mean)), "predicting"
        ):
            W = rows.W.select_rows(np.arange(some.start, some.stop)).local()
            levels = None if rows.levels is None else rows.levels[some]
            bounds[:, some] = jackknife_plus(
                self._est.fit, rows.T[some], W, self._mean[some], alpha, levels
            )
        columns = {"mean": self._mean, "obs_ci_lower": bounds[0], "obs_ci_upper": bounds[1]}
        return pd.DataFrame({k: rows.spread(v) for k, v in columns.items()}, rows.index.copy())

    def _why_unbounded(self, alpha: float) -> str:
        count = int((~self._est.design.singletons).sum())
        if order_statistic(count, alpha):
            return ""
        return (
            f"{count} rows are too few for alpha={alpha:g}, so the intervals are unbounded: a new "
            f"row misses by more than all {count} LOO residuals one time in {count + 1}. Fit at "
            f"least {math.ceil(1 / alpha - 1 - 1e-9):,} rows, or use an alpha of "
            f"{math.ceil(1000 / (count + 1)) / 1000:g} or more."
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        table = number_table(self.summary_frame(alpha), "Rows", 10)
        note = "Jackknife+ intervals are for new rows that are drawn like the fitted ones."
        notes = list(filter(None, [self._why_unbounded(alpha), note]))
        return Summary(f"Predictions with {100 * (1 - alpha):g}% intervals", [table], notes)
