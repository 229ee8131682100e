"""t and F tests of linear hypotheses, with statsmodels' names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import IdentificationError, OptionError, listing, require_level
from hdreg.formula.hypotheses import parse_constraints
from hdreg.inference.covariance import Estimates, wald_test
from hdreg.linalg.blas import Array, mul
from hdreg.report import cells
from hdreg.report.summary import Summary
from hdreg.report.tables import Table
from hdreg.results.base import Result, inference_table
from hdreg.results.estimation import Estimation


def _read(est: Estimation, hypotheses: Any) -> tuple[Array, Array, Array]:
    """The coefficients involved, and R and r of R b = r over them."""
    if isinstance(hypotheses, list | tuple) and all(isinstance(h, str) for h in hypotheses):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        used, matrix, values = parse_constraints(hypotheses, est.sample.labels)
        return np.array(used, dtype=np.intp), matrix, values
    paired = isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0]) > 0
    given = hypotheses if paired else (hypotheses, 0.0)
    try:
        matrix = np.atleast_2d(np.asarray(given[0], dtype=float))
        values = np.broadcast_to(np.ravel(np.asarray(given[1], dtype=float)), len(matrix))
    except (TypeError, ValueError) as error:
        raise OptionError(
            "Give hypotheses as text, such as 'D = 0', as R, or as (R, r)."
        ) from error
    positions = np.arange(len(est.sample.labels))
    if matrix.shape[1] != len(positions):
        positions = np.flatnonzero(~np.isnan(est.all_errors))
    if matrix.shape[1:] != positions.shape:
        raise OptionError(
            f"R needs a column for each coefficient ({len(est.sample.labels):,}), or for each one "
            f"with a standard error ({len(positions):,}); it has the shape {matrix.shape}."
        )
    return positions, matrix, values


def _contrasts(est: Estimation, hypotheses: Any) -> tuple[Array, Array, Array, Array]:
    """R, the estimates R b, their null values, and their row weights."""
    positions, matrix, null = _read(est, hypotheses)
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all() and len(matrix)):
        raise OptionError("Each hypothesis must involve a coefficient, with finite multipliers.")
    used = matrix.any(axis=0)
    positions, matrix = positions[used], matrix[:, used]
    if len(lacking := positions[~est.has_error(positions)]):
        raise IdentificationError(
            f"{listing(est.label(lacking))} is penalized and has no standard error, so it cannot "
            "be tested. Put it in unpen() to test it."
        )
    weights = mul(matrix, est.design.weights(positions))
    if np.isnan(est.covariance.variances(weights)).any():
        raise IdentificationError(
            f"This hypothesis has no standard error under {est.cov_type}. The summary says why."
        )
    return matrix, matrix @ est.fit.params[positions], null, weights


class TTest(Result):
    """One t test per hypothesis. As in statsmodels, values are arrays with an entry each."""

    def __init__(self, est: Estimation, hypotheses: Any) -> None:
        _, self._effect, self._null, weights = _contrasts(est, hypotheses)
        errors = np.sqrt(est.covariance.variances(weights))
        self._test = Estimates(
            self._effect - self._null, errors, est.covariance.degrees_of_freedom(weights)
        )
        self._text = hypotheses if isinstance(hypotheses, str) else "R b = r"

    @property
    def effect(self) -> Array:
        return self._effect.copy()

    @property
    def sd(self) -> Array:
        return self._test.error.copy()

    @property
    def tvalue(self) -> Array:
        return self._test.t

    @property
    def statistic(self) -> Array:
        return self._test.t

    @property
    def pvalue(self) -> Array:
        """For a single hypothesis it has no dimension, as in statsmodels, so float() works."""
        return np.squeeze(self._test.p)

    @property
    def df_denom(self) -> float | Array:
        df = self._test.df
        return float(df[0]) if (df == df[0]).all() else df.copy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        require_level(alpha)
        return np.column_stack(self._test.interval(alpha)) + self._null[:, None]

    @property
    def _labels(self) -> list[str]:
        return [f"c{at}" for at in range(len(self._effect))]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        columns = [self._effect, self.sd, self.tvalue, self._test.p, *self.conf_int(alpha).T]
        names = ["coef", "std err", "t", "P>|t|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(dict(zip(names, columns, strict=True)), self._labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        require_level(alpha)
        table = inference_table(self._labels, self._test, alpha, show_df=True, null=self._null)
        return Summary(f"t test of {self._text}", [table])


class FTest(Result):
    """The joint test of all the hypotheses."""

    def __init__(self, est: Estimation, hypotheses: Any) -> None:
        matrix, effect, null, weights = _contrasts(est, hypotheses)
        kept = _independent(matrix, null)
        self._f, self._rank, self._df, self._p = wald_test(
            est.covariance, weights[kept], (effect - null)[kept]
        )
        self._text = hypotheses if isinstance(hypotheses, str) else "R b = r"

    @property
    def fvalue(self) -> float:
        return self._f

    @property
    def statistic(self) -> float:
        return self._f

    @property
    def pvalue(self) -> float:
        return self._p

    @property
    def df_num(self) -> int:
        return self._rank

    @property
    def df_denom(self) -> float:
        return self._df

    def summary(self) -> Summary:
        row = [
            cells.number(self._f),
            str(self._rank),
            cells.degrees(self._df),
            cells.number(self._p, 4),
        ]
        table = Table([row], ["F", "df_num", "df_denom", "p-value"], align="rrrr")
        return Summary(f"F test of {self._text}", [table])


def _independent(matrix: Array, null: Array) -> Array:
    """The hypotheses that the others do not imply."""
    from scipy.linalg import qr

    lengths = np.linalg.norm(matrix, axis=1)
    unit, values = matrix / lengths[:, None], null / lengths
    kept = np.sort(qr(unit.T, pivoting=True)[2][: np.linalg.matrix_rank(unit)])
    implied = unit @ np.linalg.lstsq(unit[kept], values[kept], rcond=None)[0]
    if not np.allclose(implied, values, rtol=0, atol=1e-9 * np.abs(values).max()):
        raise OptionError("The hypotheses contradict each other.")
    return kept
