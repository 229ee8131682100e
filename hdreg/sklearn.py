"""The interpolator as a scikit-learn regressor. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any, Literal

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "hdreg.sklearn needs scikit-learn 1.6 or later, which is hdreg's 'sklearn' extra. Run "
        '`pip install ".[sklearn]"` in a clone of hdreg.'
    ) from error

from hdreg.design.pieces import densify
from hdreg.errors import DataError, OptionError, suggestion
from hdreg.model import HDOLS
from hdreg.numerics.arrays import Floats, Positions

__all__ = ["HDOLSRegressor"]

_SPARSE = ("csr", "csc")


class HDOLSRegressor(RegressorMixin, BaseEstimator):
    """Least squares with the smallest norm on all but the `unpenalized` features.

    Parameters
    ----------
    unpenalized
        The features to leave free: names or positions, a slice, or a mask. Names need a frame.
    fit_intercept
        Whether to add a free intercept.
    standardize, ridge
        As in `hdols`. `ridge` is `Ridge`'s alpha, or "loo".

    Attributes
    ----------
    coef_, intercept_
        In the units and the order of the features.
    results_
        The `HDOLSResults`, for standard errors, LOO residuals and `effect()`.

    Examples
    --------
    >>> from hdreg import simulate
    >>> from hdreg.sklearn import HDOLSRegressor
    >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
    >>> model = HDOLSRegressor(unpenalized=["D"]).fit(df.drop(columns="y"), df["y"])
    >>> print(model.coef_[0].round(2), model.results_.bse["D"].round(2))
    2.08 0.23
    """

    def __init__(
        self,
        unpenalized: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        ridge: float | Literal["loo"] = 0.0,
    ) -> None:
        self.unpenalized = unpenalized
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.ridge = ridge

    def __sklearn_tags__(self) -> Any:
        """The tags that scikit-learn reads, which say that X may be sparse."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> HDOLSRegressor:
        """This estimator, fitted to X and y. Rows meet by position, as everywhere in scikit-learn.

        Parameters
        ----------
        X
            The features, dense or sparse.
        y
            The response.
        sample_weight
            A weight per row, as in weighted least squares.

        Returns
        -------
        HDOLSRegressor
            This estimator.
        """
        X, y = validate_data(
            self, X, y, accept_sparse=_SPARSE, y_numeric=True, ensure_min_samples=2
        )
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise OptionError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        n, width = X.shape
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(width))))
        free = self._free_positions(names)
        penalized = np.delete(np.arange(width), free)
        order = np.append(free, penalized)  # of the features among the fit's coefficients
        T = np.hstack([np.ones((n, int(self.fit_intercept))), densify(X[:, free])])
        model = HDOLS(y, X[:, penalized] if len(free) else X, T)
        intercept_name = "const" if "Intercept" in names else "Intercept"
        intercept = [intercept_name] if self.fit_intercept else []
        model._arrays.labels = [*intercept, *(names[j] for j in order.tolist())]
        self.results_ = model.fit(
            standardize=self.standardize,
            missing="raise",
            weights=_weights(sample_weight, n),
            ridge=self.ridge,
        )
        params = self.results_.params.to_numpy()
        self.coef_ = params[len(intercept) :][np.argsort(order)]
        self.intercept_ = float(params[0]) if intercept else 0.0
        return self

    def predict(self, X: Any) -> Floats:
        """The predictions: the features times the coefficients, plus the intercept.

        Parameters
        ----------
        X
            The features, in the order of the fit.

        Returns
        -------
        ndarray
            A value per row.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return X @ self.coef_ + self.intercept_

    def _listed_free(self, names: list[str]) -> Iterable[Any]:
        """The option `unpenalized` as unchecked names or positions, whatever form it came in."""
        given = self.unpenalized
        if given is None:
            return []
        if isinstance(given, str | Integral):
            return [given]
        if isinstance(given, slice):
            column_names = names if hasattr(self, "feature_names_in_") else []
            return _sliced(given, column_names, len(names))
        if np.shape(given) == (len(names),) and np.asarray(given).dtype == bool:
            return np.flatnonzero(given).tolist()
        if not isinstance(given, Iterable):
            return [given]  # `_free_positions` refuses it
        return given

    def _free_positions(self, names: list[str]) -> Positions:
        """The ascending positions of the `unpenalized` features, among features of these names.

        A negative position counts from the end. What names no feature raises an OptionError.
        """
        positions = set()
        for item in self._listed_free(names):
            if isinstance(item, str):
                if not hasattr(self, "feature_names_in_"):
                    raise OptionError(
                        f"unpenalized has the name {item!r}, but X has no column names. Give "
                        "positions; or in a Pipeline, call set_output(transform='pandas')."
                    )
                if item not in names:
                    raise OptionError(f"X has no column {item!r}.{suggestion(item, names)}")
                positions.add(names.index(item))
            elif (
                isinstance(item, Integral)
                and not isinstance(item, bool)
                and -len(names) <= int(item) < len(names)
            ):
                positions.add(int(item) % len(names))
            else:
                raise OptionError(
                    f"unpenalized takes names, or positions below {len(names):,}; got {item!r}."
                )
        return np.array(sorted(positions), dtype=np.intp)


def _sliced(given: slice, names: list[str], width: int) -> range:
    """The positions that a slice of positions, or of column `names`, takes from `width` columns.

    As in ColumnTransformer, a slice of names includes its end.
    """
    ends = (given.start, given.stop)
    if all(end is None or end in names for end in ends):
        start, stop = (None if end is None else names.index(end) for end in ends)
        runs_backwards = isinstance(given.step, Integral) and int(given.step) < 0
        if stop is not None and runs_backwards:
            stop = stop - 1 if stop else None  # -1 would mean the last column
        elif stop is not None:
            stop += 1
        given = slice(start, stop, given.step)
    try:
        return range(width)[given]
    except (TypeError, ValueError):
        raise OptionError(
            f"unpenalized={given!r} must have two positions, or two of X's column names."
        ) from None


def _weights(given: Any, n: int) -> Floats | None:
    """The checked weights (n,) from a `sample_weight`, which may be one number; or else None."""
    if given is None:
        return None
    weights = np.asarray(given, dtype=float)
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise DataError(f"sample_weight must have the shape {(n,)}, not {weights.shape}.")
    if not weights.any():
        raise DataError("Every sample weight is zero, so there is nothing to fit.")
    return weights
