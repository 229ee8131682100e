"""`effect.ritest()`: the treatment is re-drawn against the outcome as the effect adjusted it.

The effect's leave-out matrix L is held fixed. Under a constant effect t, L (y - t D) does not
depend on the assignment (Rosenbaum 2002), and the statistic is linear in t.
See docs/methods.md, "The randomized effect".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdreg.analysis.randomization.results import AdjustedOutcome
from hdreg.caution import has_code
from hdreg.errors import OptionError
from hdreg.ols.fit import Fit
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.omitted.origin import Origin

_VARYING = "its interval is for an effect that is the same in every row"
_USE_THE_FIT = "The fit's own ritest() takes this model."


def adjusted_outcome(origin: Origin) -> AdjustedOutcome:
    """The randomized effect's adjusted outcome, fitted on the free terms; else an OptionError."""
    origin.require_constant("ritest", _VARYING)
    if origin.method != "randomized":
        raise OptionError(
            f"ritest() is for an experiment, and this effect is by method={origin.method!r}. If "
            "the treatment was assigned at random, use effect(method='randomized').ritest()."
        )
    est = origin.est
    methods = EffectMethods(est, origin.treatment)
    if methods.sample is not est.sample:
        raise OptionError(
            "With time=, the effect holds the treatment's lag fixed, which a new assignment would "
            f"change. {_USE_THE_FIT}"
        )
    if has_code(origin.effect.cautions, "interacted"):
        raise OptionError(
            "Some unpenalized terms are made from the treatment, so the effect's adjustment would "
            f"change with the assignment. Penalize them, or leave them out. {_USE_THE_FIT}"
        )
    methods.leave_out(origin.omitted)
    outcome, treatment = methods.adjusted_variables().T
    free = replace(methods.sample.only(np.arange(methods.sample.m)), y=outcome)
    fit = Fit(free.factorize(standardize=False), outcome, free.T)
    cautions = [caution for caution in origin.effect.cautions if caution.code == "not_randomized"]
    return AdjustedOutcome(fit, methods.position, treatment, cautions)
