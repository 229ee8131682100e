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
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.report import cells, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A numeric level in a column's name, as in C(time)[T.-2]: the text before, the number, and after.
_LEVEL = re.compile(r"(.*)\[(?:T\.)?([-+]?\d+(?:\.\d+)?)\](.*)")
_LEAD = re.compile(r"(?i)(lead|pre|before|f|m|minus)_?(\d+)$")
_LAG = re.compile(r"(?i)(lag|post|after|l|p|plus)_?(\d+)$")
_SHIFTED = re.compile(r"lag\([^,]*, (?:k=)?(-?\d+)")
# The cautions on numbers that look fine in a figure, and are wrong.
_MISLEADING: set[CautionCode] = {"unidentified", "nearly_absorbed", "error_too_small"}


def fixed_effects(est: Estimation) -> dict[str, pd.Series]:
    """The estimated value at each level of each absorbed effect, by the factor's name."""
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
    """The event time that a coefficient's name states, or None if it states none.

    It is a factor's numeric level, as in C(time)[T.-2]; the k of lag(D, k); or the number that ends
    a dummy's name, which is negative for a lead such as D_lead2 and positive for a lag such as
    post3.
    """
    if level := _LEVEL.fullmatch(label):
        return float(level[2])
    if shifted := _SHIFTED.match(label):
        return float(shifted[1])
    last_word = label.rpartition("_")[2]
    for pattern, sign in ((_LEAD, -1), (_LAG, 1)):
        if named := pattern.fullmatch(last_word) or pattern.fullmatch(label):
            return sign * float(named[2])
    return None


def _event_terms(est: Estimation) -> Positions:
    """The positions of the one unpenalized factor with several columns, all of numeric levels.

    Those levels are taken for event times. No such factor, or several, raises an OptionError.
    """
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


def _references(est: Estimation, label: str, times: Floats) -> list[float]:
    """The event times that serve as the reference: the factor's levels that have no coefficient.

    `label` names one of the factor's coefficients, and `times` are those that are plotted. The list
    is empty if the terms are no factor's levels.
    """
    level = _LEVEL.fullmatch(label)
    source = est.sample.source
    if not (level and source):
        return []
    factor = level[1]  # as the formula writes it, such as C(time)
    for variable in source.spec.variables.values():
        if variable.levels and factor.endswith(variable.label):
            levels = pd.to_numeric(pd.Series(variable.levels), errors="coerce").dropna()
            free_labels = est.sample.labels[: est.sample.m]
            fitted = {_event_time(name) for name in free_labels if factor in name}
            # A level well beyond the range is a code for the units that are never treated.
            near = levels[levels.between(times.min() - 1, times.max() + 1)]
            return [time for time in near.tolist() if time not in fitted]
    return []


def _bands(est: Estimation, positions: Positions, has_variance: Mask, alpha: float) -> Floats:
    """The simultaneous lower and upper bounds (2, k) of the k coefficients at `positions`.

    They cover those that `has_variance` marks. The others get NaN, such as an event time that only
    one unit reaches. A penalized one that is not estimable is passed on, for `joint_bands` to
    refuse.
    """
    drawn = has_variance | ~has_error(est.design, positions)
    bands = np.full((2, len(positions)), np.nan)
    if drawn.any():
        bands[:, drawn] = joint_bands(est, positions[drawn], alpha)
    return bands


def event_study(est: Estimation, terms: Any, alpha: float, joint: bool, ax: Axes | None) -> Axes:
    """A plot of the coefficients of `terms` against their event times, with 1 - `alpha` intervals.

    Without `terms` it takes the one factor of event times. Unless the names state a distinct time
    for each, they are drawn in the model's order, by name. `joint` adds a simultaneous band.
    """
    require_level(alpha)
    positions = _event_terms(est) if terms is None else est.terms.positions(terms)
    labels = est.sample.label(positions)
    stated_times = [time for time in map(_event_time, labels) if time is not None]
    timed = len(set(stated_times)) == len(labels)
    if timed:
        times = np.array(stated_times)
        references = _references(est, labels[0], times)
    else:
        times = np.arange(len(labels))
        references = []
    estimates = est.inference.estimates(positions)
    bands = _bands(est, positions, estimates.error > 0, alpha) if joint else None
    for caution in coefficient_cautions(est, positions):
        if caution.code in _MISLEADING:
            warn(caution)  # a figure has no place for it
    return plots.event_study(
        times,
        estimates.value,
        np.array(estimates.interval(alpha)),
        bands,
        references,
        None if timed else labels,
        cells.percent(1 - alpha),
        est.sample.response,
        ax,
    )
