"""What a panel study reports: the absorbed effects, and an event study."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdreg.analysis.bands import joint_bands
from hdreg.caution import CautionCode
from hdreg.checks.coefficients import coefficient_cautions
from hdreg.covariance.coefficients import has_error
from hdreg.errors import OptionError, listing, require_level, warn
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.report import cells, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = re.compile(r"(.*)\[(?:T\.)?([-+]?\d+(?:\.\d+)?)\](.*)")
_LEAD = re.compile(r"(?i)(lead|pre|before|f|m|minus)_?(\d+)$")
_LAG = re.compile(r"(?i)(lag|post|after|l|p|plus)_?(\d+)$")
_SHIFTED = re.compile(r"lag\([^,]*, (?:k=)?(-?\d+)")
# The cautions on numbers that look fine in a figure, and are wrong.
_MISLEADING: set[CautionCode] = {"unidentified", "nearly_absorbed", "error_too_small"}


def fixed_effects(est: Estimation) -> dict[str, pd.Series]:
    effects = est.sample.effects
    if effects is None:
        raise OptionError("The model has no effects after |. Those in unpen() are in params.")
    return {
        factor.name: pd.Series(
            est.fit.effects[effects.levels(k)], factor.levels.copy(deep=True), name=factor.name
        )
        for k, factor in enumerate(est.sample.absorbed)
    }


def _event_time(label: str) -> float | None:
    if level := _LEVEL.fullmatch(label):
        return float(level[2])
    if shifted := _SHIFTED.match(label):
        return float(shifted[1])
    for pattern, sign in ((_LEAD, -1), (_LAG, 1)):
        if named := pattern.fullmatch(label.rpartition("_")[2]) or pattern.fullmatch(label):
            return sign * float(named[2])
    return None


def _event_terms(est: Estimation) -> Array:
    source = est.sample.source
    factors = dict(source.spec.unpenalized_factors()) if source else {}
    timed = [
        name
        for name, span in factors.items()
        if len(span) > 1 and all(map(_LEVEL.fullmatch, est.sample.label(span)))
    ]
    if len(timed) != 1:
        choice = f"one of {listing(timed)}" if timed else "a factor of event times, or dummies"
        raise OptionError(f"Name the event study's terms: {choice}.")
    return np.array(factors[timed[0]])


def _references(est: Estimation, label: str, times: Array) -> list[float]:
    """The factor's levels that have no coefficient."""
    level = _LEVEL.fullmatch(label)
    source = est.sample.source
    if not (level and source):
        return []
    for variable in source.spec.variables.values():
        if variable.levels and level[1].endswith(variable.label):
            every = pd.to_numeric(pd.Series(variable.levels), errors="coerce").dropna()
            fitted = {_event_time(x) for x in est.sample.labels[: est.sample.m] if level[1] in x}
            # One beyond the range is a code for the units that are never treated.
            near = every[every.between(times.min() - 1, times.max() + 1)]
            return [time for time in near.tolist() if time not in fitted]
    return []


def _bands(est: Estimation, positions: Array, has_variance: Array, alpha: float) -> Array:
    """Over those that have an error, as an end that a single unit reaches has none."""
    drawn = has_variance | ~has_error(est.design, positions)  # a penalized one is refused
    bands = np.full((2, len(positions)), np.nan)
    if drawn.any():
        bands[:, drawn] = joint_bands(est, positions[drawn], alpha)
    return bands


def event_study(est: Estimation, terms: Any, alpha: float, joint: bool, ax: Axes | None) -> Axes:
    require_level(alpha)
    positions = _event_terms(est) if terms is None else est.terms.positions(terms)
    labels = est.sample.label(positions)
    found = [time for time in map(_event_time, labels) if time is not None]
    timed = len(set(found)) == len(labels)
    times = np.array(found) if timed else np.arange(len(labels))
    references = _references(est, labels[0], times) if timed else []
    own = est.inference.estimates(positions)
    bands = _bands(est, positions, own.error > 0, alpha) if joint else None
    for caution in coefficient_cautions(est, positions):
        if caution.code in _MISLEADING:
            warn(caution)  # a figure has no place for it
    return plots.event_study(
        times,
        own.value,
        np.array(own.interval(alpha)),
        bands,
        references,
        None if timed else labels,
        cells.percent(1 - alpha),
        est.sample.response,
        ax,
    )
