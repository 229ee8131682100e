"""An effect's `ritest()`: the adjusted outcomes that the treatment is re-drawn against.

See docs/methods.md, "The randomization test of an effect".
"""

from __future__ import annotations

import numpy as np

from hdreg.analysis.randomization.studentized import AdjustedOutcome
from hdreg.caution import has_code
from hdreg.errors import OptionError
from hdreg.numerics.arrays import Floats
from hdreg.report.result import DEFAULT_ALPHA
from hdreg.treatment.confounders import Choice
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.omitted.origin import Origin
from hdreg.treatment.randomized import blind_predictors, every_adjustment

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
    if origin.question.subgroups:
        raise OptionError("ritest() takes no subgroup. Fit on its rows, and test that effect.")
    if origin.question.is_penalized:
        raise OptionError(
            f"ritest() needs the treatment in unpen(), and {origin.treatment!r} is not."
        )
    methods = EffectMethods(origin.question)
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
    sample, effect = methods.sample, origin.effect.distribution
    anchors = np.append(0.0, np.nan_to_num(effect.interval(DEFAULT_ALPHA), nan=effect.estimate))
    variables, offered = _adjustments(methods.with_gap_indicators, anchors)
    return AdjustedOutcome(
        sample.factorize_free(),
        methods.position,
        variables,
        offered,
        effect.estimate,
        [caution for caution in origin.effect.cautions if caution.code == "not_randomized"],
    )


def _adjustments(methods: EffectMethods, anchors: Floats) -> tuple[Floats, dict[float, range]]:
    """The pairs (L y, L D) as (adjustments, n, 2), and their places for each of the `anchors`.

    An anchor is an effect t, and its adjustments free the strong predictors of y - t D. Those that
    the effect itself frees were chosen beside the treatment, which would make the test too bold.
    """
    sample, model = methods.sample, methods.randomized_model[0]
    pair = np.column_stack([sample.y, sample.T[:, methods.position]])[model.rows]
    adjusted: list[Floats] = []
    places: dict[frozenset[Choice], range] = {}  # by the freed controls, which anchors often share
    offered = {}
    for anchor in anchors.tolist():
        freed = blind_predictors(model, pair @ [1.0, -anchor])
        controls = frozenset(freed.choices)
        if controls not in places:
            start = len(adjusted)
            adjusted.extend(every_adjustment(model, freed, pair))
            places[controls] = range(start, len(adjusted))
        offered[anchor] = places[controls]
    return np.stack([model.on_every_row(one, len(sample.y)) for one in adjusted]), offered
