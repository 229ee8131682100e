"""`effect.ritest()`: the outcome, adjusted as the randomized effect may adjust it, to test against.

See docs/methods.md, "The randomization test of an effect".
"""

from __future__ import annotations

import numpy as np

from hdreg.analysis.randomization.studentized import AdjustedOutcome
from hdreg.caution import has_code
from hdreg.errors import OptionError
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.omitted.origin import Origin

_VARYING = "its interval is for an effect that is the same in every row"
_USE_THE_FIT = "The fit's own ritest() takes this model."


def adjusted_outcome(origin: Origin) -> AdjustedOutcome:
    """The randomized effect's outcome under each of its adjustments; or else an OptionError."""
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
    free = methods.sample.only(np.arange(methods.sample.m)).factorize(standardize=False)
    cautions = [caution for caution in origin.effect.cautions if caution.code == "not_randomized"]
    return AdjustedOutcome(
        free,
        methods.position,
        methods.adjusted_variables(),
        origin.effect.distribution.estimate,
        cautions,
    )
