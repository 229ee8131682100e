"""The options of a fit, checked before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

from hdreg.choices import MissingPolicy, RidgeRule, VarianceName, WeightType
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.table import COVARIANCES
from hdreg.design.row_options import RowOptions
from hdreg.errors import OptionError, require_choice, require_count, warn
from hdreg.ols.variance import ESTIMATES

_NEWEY_WEST = ("nw", "newey_west", "newey-west")
_IN_PANELS = (
    " In a panel that gives Driscoll and Kraay's errors, which sum the rows of each period, and "
    "not Newey and West's within units. For dependence within units alone, use cluster='unit'."
)
# From a covariance's name in fixest, pyfixest, linearmodels or Stata to its spelling here.
_ELSEWHERE = {
    **dict.fromkeys(("iid", "unadjusted", "standard"), "'nonrobust'"),
    **dict.fromkeys(("hetero", "robust", "white"), "'HC1'"),
    **dict.fromkeys(("crv1", "clustered"), "'CR1', with cluster='unit',"),
    "crv3": "'CR3', which has no small-sample factor, with cluster='unit',",
    "twoway": "'CR1', with cluster='unit + year',",
    **dict.fromkeys(
        (*_NEWEY_WEST, "dk", "driscoll-kraay", "hac-groupsum", "kernel"),
        "'HAC', with time='year',",
    ),
}


@dataclass(frozen=True)
class Options:
    """The checked options of a fit, with the meanings that they have in `hdols`."""

    standardize: bool
    sigma2: VarianceName | None  # None leaves the choice to the design
    cov_type: str | None  # None leaves the choice among CR1, CR2 and CR3 to the fit
    ridge: float | RidgeRule  # as it was asked for; the design has the value in use
    weight_type: WeightType = "precision"
    maxlags: int | None = None  # of HAC; None for the default
    weight_type_is_chosen: bool = False

    @classmethod
    def checked(
        cls,
        standardize: Any,
        missing: Any,
        sigma2: Any,
        cov_type: Any,
        ridge: Any,
        weight_type: Any,
        maxlags: Any,
        by_row: RowOptions,
    ) -> Options:
        """The options from the user's raw arguments; an OptionError if any is not allowed.

        `missing` is checked, but not kept. `by_row` tells whether clusters and a time were given.
        """
        if isinstance(standardize, str) or standardize not in (True, False):
            raise OptionError(f"standardize must be True or False, not {standardize!r}.")
        require_choice("missing", missing, get_args(MissingPolicy))
        require_choice("sigma2", sigma2, (*ESTIMATES, None))
        require_choice("weight_type", weight_type, (*get_args(WeightType), None))
        timed = by_row.time is not None
        options = cls(bool(standardize), sigma2, None, _ridge(ridge, timed))
        if weight_type:
            options = replace(options, weight_type=weight_type, weight_type_is_chosen=True)
        options = options.under(cov_type, maxlags, by_row.cluster is not None, timed)
        options.require_blocks_for(by_row.block_length)
        return options

    def under(self, cov_type: Any, maxlags: Any, clustered: bool, timed: bool) -> Options:
        """These options with another `cov_type` and `maxlags`, both checked.

        `clustered` and `timed` say whether the fit has clusters and a time.
        """
        name = _covariance(cov_type, clustered, timed)
        if maxlags is not None:
            require_count("maxlags", maxlags, 0)
            if name != "HAC":
                raise OptionError("maxlags is an option of cov_type='HAC'.")
            maxlags = int(maxlags)
        return replace(self, cov_type=name, maxlags=maxlags)

    def require_blocks_for(self, block_length: int | None) -> None:
        """Raise an OptionError if a `block_length` is given, and this covariance has no blocks."""
        if block_length is not None and self.cov_type and not COVARIANCES[self.cov_type].clustered:
            lags = " HAC has maxlags in its place." if self.cov_type == "HAC" else ""
            raise OptionError(
                f"cov_type={self.cov_type!r} does not use blocks of periods. Leave out either "
                f"cov_type or block_length.{lags}"
            )

    def in_time(self, dependence: Dependence) -> Dependence:
        """The dependence with what this covariance makes of the rows' times.

        HAC correlates the rows within its lags, and a clustered covariance takes blocks of periods
        as a way, also if the fit is yet to choose it. Any other ignores the times, which are kept
        for backtests and cautions. See docs/methods.md, "Rows in time order".
        """
        if self.cov_type == "HAC":
            return dependence.within_lags(self.maxlags)
        if self.cov_type is None or COVARIANCES[self.cov_type].clustered:
            return dependence.in_blocks()
        return Dependence(dependence.clusters, dependence.timeline)


def _ridge(ridge: Any, timed: bool) -> float | RidgeRule:
    """The checked `ridge`: a finite number of at least 0, "loo" or "backtest".

    `timed` says whether the fit has a time. "backtest" needs one, and "loo" warns of one.
    """
    if isinstance(ridge, str) and ridge == "backtest":
        if not timed:
            raise OptionError("ridge='backtest' needs time=, to put the rows in order.")
        return "backtest"
    if isinstance(ridge, str) and ridge == "loo":
        if timed:
            warn(
                "ridge='loo' ignores time: it lets a row's neighbours predict it, and so can "
                "choose far too small a ridge. Use ridge='backtest'."
            )
        return "loo"
    if isinstance(ridge, bool) or not isinstance(ridge, Real) or not 0 <= float(ridge) < math.inf:
        raise OptionError(
            f"ridge must be a number of at least 0, or 'loo' or 'backtest'; got {ridge!r}."
        )
    return float(ridge)


def _covariance(cov_type: Any, clustered: bool, timed: bool) -> str | None:
    """The name of `cov_type` in the table of covariances, or None if the fit is to choose it.

    The fit chooses under "cluster", and under the default "nonrobust" beside clusters or a time.
    Every name but "nonrobust" may come in upper or lower case. Another package's name raises an
    OptionError, as does one that does not suit whether the fit is `clustered` or `timed`.
    """
    spelled = cov_type.casefold() if isinstance(cov_type, str) else ""
    if spelled in _ELSEWHERE:
        in_panels = _IN_PANELS if spelled in _NEWEY_WEST else ""
        raise OptionError(
            f"cov_type={cov_type!r} is written {_ELSEWHERE[spelled]} here.{in_panels}"
        )
    by_case = {name.casefold(): name for name in COVARIANCES if name != "nonrobust"}
    name = by_case.get(spelled)
    if name is None and spelled != "cluster":
        require_choice("cov_type", cov_type, list(COVARIANCES))
        # Only "nonrobust" passes that. It is the default, so clusters or a time override it.
        if clustered or timed:
            return None
        return "nonrobust"
    if name == "HAC":
        _require_time_alone(clustered, timed)
    needs_clusters = name is None or COVARIANCES[name].clustered
    if needs_clusters and not (clustered or timed):
        raise OptionError(f"cov_type={cov_type!r} needs cluster=, a column's name or an array.")
    if clustered and not needs_clusters:
        instead = f"CR{max(spelled[-1], '1')}"  # HC2 becomes CR2, and HC0 becomes CR1
        raise OptionError(f"{name} ignores clusters. Use {instead!r}, or leave out cluster=.")
    return name


def _require_time_alone(clustered: bool, timed: bool) -> None:
    """Raise an OptionError unless the fit has a time and no clusters, as HAC needs."""
    if not timed:
        raise OptionError(
            "cov_type='HAC' needs a fit with time=. If the rows are in order, a period apart, pass "
            "time=range(len(df))."
        )
    if clustered:
        raise OptionError(
            "HAC ignores clusters: it sums all the rows of a period. Leave out cluster=, or leave "
            "out cov_type to cluster by both the unit and blocks of periods."
        )
