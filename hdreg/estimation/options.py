"""The options of a fit, checked before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hdreg.covariance.table import COVARIANCES
from hdreg.covariance.working_model import WEIGHT_TYPES
from hdreg.errors import OptionError, require_choice
from hdreg.ols.variance import ESTIMATES

# What fixest, pyfixest, linearmodels and Stata call them.
_ELSEWHERE = {
    **dict.fromkeys(("iid", "unadjusted", "standard"), "'nonrobust'"),
    **dict.fromkeys(("hetero", "robust", "white"), "'HC1'"),
    **dict.fromkeys(("crv1", "clustered"), "'CR1', with cluster='unit',"),
    "crv3": "'CR3', with cluster='unit',",
    "twoway": "'CR1', with cluster='unit + year',",
}


@dataclass(frozen=True)
class Options:
    standardize: bool
    sigma2: str | None
    cov_type: str | None  # None leaves the choice among CR1, CR2 and CR3 to the fit
    ridge: float | str
    weight_type: str = "precision"

    @classmethod
    def checked(
        cls,
        standardize: Any,
        missing: Any,
        sigma2: Any,
        cov_type: Any,
        clustered: bool,
        ridge: Any,
        weight_type: Any = "precision",
    ) -> Options:
        if isinstance(standardize, str) or standardize not in (True, False):
            raise OptionError(f"standardize must be True or False, not {standardize!r}.")
        require_choice("missing", missing, ("drop", "raise"))
        require_choice("sigma2", sigma2, (*ESTIMATES, None))
        require_choice("weight_type", weight_type, WEIGHT_TYPES)
        if not (isinstance(ridge, str) and ridge == "loo"):
            if (
                isinstance(ridge, bool)
                or not isinstance(ridge, Real)
                or not 0 <= float(ridge) < math.inf
            ):
                raise OptionError(f"ridge must be a number of at least 0, or 'loo'; got {ridge!r}.")
            ridge = float(ridge)
        return cls(
            bool(standardize), sigma2, cls.covariance(cov_type, clustered), ridge, weight_type
        )

    @staticmethod
    def covariance(cov_type: Any, clustered: bool) -> str | None:
        """The name in the table of covariances, or None for the default under clusters."""
        spelled = cov_type.casefold() if isinstance(cov_type, str) else ""
        if spelled in _ELSEWHERE:
            raise OptionError(f"cov_type={cov_type!r} is written {_ELSEWHERE[spelled]} here.")
        by_case = {name.casefold(): name for name in COVARIANCES if name != "nonrobust"}
        name = by_case.get(spelled)
        if name is None and spelled != "cluster":
            require_choice("cov_type", cov_type, list(COVARIANCES))
            return None if clustered else "nonrobust"
        needs_clusters = name is None or COVARIANCES[name].clustered
        if needs_clusters and not clustered:
            raise OptionError(f"cov_type={cov_type!r} needs cluster=, a column's name or an array.")
        if clustered and not needs_clusters:
            instead = f"CR{max(spelled[-1], '1')}"
            raise OptionError(f"{name} ignores clusters. Use {instead!r}, or leave out cluster=.")
        return name
