"""Where `effect()` and `effects()` start: from their arguments to an estimator and a result."""

from __future__ import annotations

from hdreg.choices import EffectMethod
from hdreg.errors import require_choice
from hdreg.estimation.estimation import Estimation
from hdreg.treatment.average.methods import AverageMethods
from hdreg.treatment.methods import METHODS, EffectMethods
from hdreg.treatment.results import Effect
from hdreg.treatment.setting import AVERAGES


def methods_for(est: Estimation, treatment: object, estimand: object) -> EffectMethods:
    """The estimators for the user's `estimand`: "ate" or "att" in any case, or None if constant."""
    name = estimand.casefold() if isinstance(estimand, str) else estimand
    require_choice("estimand", name, [*AVERAGES, None])
    if isinstance(name, str):
        return AverageMethods(est, treatment, name)
    return EffectMethods(est, treatment)


def estimate_effect(
    est: Estimation, treatment: object, method: EffectMethod, estimand: object
) -> Effect:
    """The result of `effect()`: the effect of a fit's treatment by one method, for an estimand."""
    require_choice("method", method, METHODS)
    methods = methods_for(est, treatment, estimand)
    return Effect(methods, method, methods.estimate(method))
