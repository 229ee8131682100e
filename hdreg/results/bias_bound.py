"""Intervals that hold for any penalized coefficients up to a given norm."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from hdreg.errors import OptionError
from hdreg.inference.bias_bound import half_width, imbalance_norms, largest_harmless_bias
from hdreg.linalg.blas import Array
from hdreg.results.estimation import Estimation


def bias_aware_intervals(est: Estimation, alpha: float, bound: Any) -> tuple[Array, Array]:
    if isinstance(bound, bool) or not isinstance(bound, Real) or not 0 <= float(bound) < math.inf:
        raise OptionError(f"bias_bound must be a finite number of at least 0; got {bound!r}.")
    all_of = est.all_estimates
    lower, upper = all_of.interval(alpha)  # right as it is for estimable penalized coefficients
    for at, norm in enumerate(imbalance_norms(est.design, np.arange(est.sample.m))):
        half = half_width(all_of.error[at], all_of.df[at], float(bound) * norm, alpha)
        lower[at], upper[at] = all_of.value[at] - half, all_of.value[at] + half
    return lower, upper


def largest_bound(est: Estimation, treatment: Any, alpha: float) -> float:
    where = np.array([est.treatment(treatment)])
    own, norm = est.estimates(where), float(imbalance_norms(est.design, where)[0])
    bias = largest_harmless_bias(own.value[0], own.error[0], own.df[0], alpha)
    return float(bias / norm if norm else math.inf if bias > 0 else bias)
