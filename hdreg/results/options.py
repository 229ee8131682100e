"""The options of a fit, checked before any work is done."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from hdreg.errors import OptionError, require_choice
from hdreg.inference.variance import ESTIMATES

COV_TYPES = ("nonrobust", "HC2", "HC3", "CR2", "CR3")


@dataclass(frozen=True)
class Options:
    standardize: bool
    sigma2: str | None
    cov_type: str | None  # None leaves the choice between CR2 and CR3 to the regime
    ridge: float | str

    @classmethod
    def checked(
        cls, standardize: Any, missing: Any, sigma2: Any, cov_type: Any, clustered: bool, ridge: Any
    ) -> Options:
        if isinstance(standardize, str) or standardize not in (True, False):
            raise OptionError(f"standardize must be True or False, not {standardize!r}.")
        require_choice("missing", missing, ("drop", "raise"))
        require_choice("sigma2", sigma2, (*ESTIMATES, None))
        if not (isinstance(ridge, str) and ridge == "loo"):
            if (
                isinstance(ridge, bool)
                or not isinstance(ridge, Real)
                or not 0 <= float(ridge) < math.inf
            ):
                raise OptionError(f"ridge must be a number of at least 0, or 'loo'; got {ridge!r}.")
            ridge = float(ridge)
        return cls(bool(standardize), sigma2, cls.covariance(cov_type, clustered), ridge)

    @staticmethod
    def covariance(cov_type: Any, clustered: bool) -> str | None:
        name = cov_type.upper() if isinstance(cov_type, str) else None
        if name in ("HC0", "HC1", "CR0", "CR1"):
            raise OptionError(
                f"{name} is built on the in-sample residuals, which vanish when the fit "
                "interpolates and are too small when it nearly does. "
                f"Use '{name[:2]}2' or '{name[:2]}3'."
            )
        if name not in ("CLUSTER", *COV_TYPES):
            require_choice("cov_type", cov_type, COV_TYPES)
            return None if clustered else "nonrobust"
        if clustered and name in ("HC2", "HC3"):
            raise OptionError(f"{name} ignores clusters. Use 'CR{name[2]}', or leave out cluster=.")
        if not clustered and name not in ("HC2", "HC3"):
            raise OptionError(f"cov_type={cov_type!r} needs cluster=, a column's name or an array.")
        return None if name == "CLUSTER" else name
