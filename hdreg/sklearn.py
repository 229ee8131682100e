"""The interpolator as a scikit-learn regressor. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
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

from hdreg.design.layout import require_distinct_blocks
from hdreg.design.pieces import densify
from hdreg.errors import DataError, OptionError, listing, suggestion
from hdreg.formula.blocks import checked_penalty
from hdreg.model import HDOLS
from hdreg.numerics.arrays import Floats, Positions
from hdreg.storage.provenance import NO_BLOCK, PenaltyBlock, Provenance
from hdreg.storage.raw_controls import RawControls

__all__ = ["HDOLSRegressor"]

_SPARSE = ("csr", "csc")
_FREE = PenaltyBlock("", 0.0)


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
    blocks
        The features that share a penalty, as in `block()`: a dict from names of blocks to features,
        which are given as for `unpenalized`. A feature belongs to the first block that has it.
    penalties
        A dict from names of `blocks` to their penalties, beside 1 for the features in none. Any
        other block learns its own.

    Attributes
    ----------
    coef_, intercept_
        In the units and the order of the features.
    results_
        The `HDOLSResults`, for standard errors, LOO residuals, `blocks` and `effect()`.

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
        blocks: Mapping[str, Any] | None = None,
        penalties: Mapping[str, float] | None = None,
    ) -> None:
        self.unpenalized = unpenalized
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.ridge = ridge
        self.blocks = blocks
        self.penalties = penalties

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
        free = self._positions("unpenalized", self.unpenalized, names)
        by_block = self._by_block(names, free)
        free = np.union1d(free, by_block.pop(_FREE))
        penalized = np.concatenate(list(by_block.values()))
        order = np.append(free, penalized)  # of the features among the fit's coefficients
        T = np.hstack([np.ones((n, int(self.fit_intercept))), densify(X[:, free])])
        in_order = np.array_equal(penalized, np.arange(width))
        model = HDOLS(y, X if in_order else X[:, penalized], T)
        model._arrays.W = _in_blocks(model._arrays.W, by_block)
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

    def _by_block(self, names: list[str], free: Positions) -> dict[PenaltyBlock, Positions]:
        """The positions of the features that are not `free`, by block: first those in none.

        Those of any block with the penalty 0 are under `_FREE`.
        """
        blocks, penalties = self.blocks or {}, self.penalties or {}
        if not (isinstance(blocks, Mapping) and isinstance(penalties, Mapping)):
            raise OptionError("blocks and penalties are dicts, as in blocks={'few': [0, 1, 2]}.")
        if unknown := [name for name in penalties if name not in blocks]:
            raise OptionError(f"penalties has {listing(unknown)}, which is not among the blocks.")
        require_distinct_blocks(list(map(str, blocks)))
        remaining = np.delete(np.arange(len(names)), free)
        by_block: dict[PenaltyBlock, Positions] = {_FREE: remaining[:0]}
        for name, features in blocks.items():
            penalty = checked_penalty(str(name), penalties.get(name))
            own = np.intersect1d(remaining, self._positions(f"blocks[{name!r}]", features, names))
            if not len(own):
                raise OptionError(
                    f"The block {name!r} is empty: its features are all unpenalized, or in an "
                    "earlier block. Leave it out."
                )
            remaining = np.setdiff1d(remaining, own)
            if penalty == 0:
                by_block[_FREE] = np.append(by_block[_FREE], own)
            else:
                by_block[PenaltyBlock(str(name), penalty)] = own
        return {NO_BLOCK: remaining, **by_block}

    def _listed(self, option: str, given: Any, names: list[str]) -> Iterable[Any]:
        """An `option`'s features as unchecked names or positions, whatever form they came in."""
        if given is None:
            return []
        if isinstance(given, str | Integral):
            return [given]
        if isinstance(given, slice):
            column_names = names if hasattr(self, "feature_names_in_") else []
            return _sliced(option, given, column_names, len(names))
        if np.shape(given) == (len(names),) and np.asarray(given).dtype == bool:
            return np.flatnonzero(given).tolist()
        if not isinstance(given, Iterable):
            return [given]  # `_positions` refuses it
        return given

    def _positions(self, option: str, given: Any, names: list[str]) -> Positions:
        """The ascending positions of an `option`'s `given` features, among those of these `names`.

        A negative position counts from the end. What names no feature raises an OptionError.
        """
        positions = set()
        for item in self._listed(option, given, names):
            if isinstance(item, str):
                if not hasattr(self, "feature_names_in_"):
                    raise OptionError(
                        f"{option} has the name {item!r}, but X has no column names. Give "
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
                    f"{option} takes names, or positions below {len(names):,}; got {item!r}."
                )
        return np.array(sorted(positions), dtype=np.intp)


def _in_blocks(W: RawControls, by_block: Mapping[PenaltyBlock, Positions]) -> RawControls:
    """W with its columns in these blocks, in whose order they stand."""
    if not W.q or len(by_block) == 1:
        return W
    ends = np.cumsum([0, *map(len, by_block.values())])
    parts = [W.parts[0].select(columns=np.arange(start, stop)) for start, stop in pairwise(ends)]
    return RawControls(W.n, parts, [Provenance(block) for block in by_block])


def _sliced(option: str, given: slice, names: list[str], width: int) -> range:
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
            f"{option}={given!r} must have two positions, or two of X's column names."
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
