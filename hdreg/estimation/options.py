"""The options of a fit, checked before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hdreg.covariance.working_model import WEIGHT_TYPES
from hdreg.errors import OptionError, require_choice
from hdreg.ols.variance import ESTIMATES

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3")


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
        name = cov_type.upper() if isinstance(cov_type, str) else ""
        if name not in ("CLUSTER", *COV_TYPES):
            require_choice("cov_type", cov_type, COV_TYPES)
            return None if clustered else "nonrobust"
        if clustered and name.startswith("HC"):
            instead = f"CR{max(name[2], '1')}"
            raise OptionError(f"{name} ignores clusters. Use {instead!r}, or leave out cluster=.")
        if not clustered and name.startswith("C"):
            raise OptionError(f"cov_type={cov_type!r} needs cluster=, a column's name or an array.")
        return None if name == "CLUSTER" else name
