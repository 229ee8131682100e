"""Where `effect()` and `effects()` start: from an estimand to its estimators."""

from __future__ import annotations

from hdreg.errors import require_choice
from hdreg.estimation.estimation import Estimation
from hdreg.treatment.average.methods import AverageMethods
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.setting import AVERAGES


def methods_for(est: Estimation, treatment: object, estimand: object) -> EffectMethods:
    """The estimators for the user's `estimand`: "ate" or "att" in any case, or None if constant."""
    name = estimand.casefold() if isinstance(estimand, str) else estimand
    require_choice("estimand", name, [*AVERAGES, None])
    if isinstance(name, str):
        return AverageMethods(est, treatment, name)
    return EffectMethods(est, treatment)
