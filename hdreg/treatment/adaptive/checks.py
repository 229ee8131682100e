"""Three checks on the adaptive effect's assumptions, and the cautions that they raise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from hdreg.caution import Caution
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import TINY
from hdreg.report import cells
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.adaptive.posterior import Posterior
from hdreg.treatment.reml import EQUAL_EIGENVALUES, Coordinates, MixedModel

_LEVEL = 0.01
_WEAKEST = (0.1, 0.2, 0.5)  # the shares of the directions that are set against the rest
_PRIOR_DECIDES = 0.8
_NEARLY_ALL = 0.9  # the signal's share from which the controls nearly determine the treatment
_MAYBE_DETERMINED = 1 / 6  # a posterior probability
_UNIFORM_VARIANCE = 1 / 12


def weak_direction_pvalue(data: Coordinates) -> float:
    """F tests that the treatment's standardized squares are no larger in the weakest directions.

    The treatment is the first variable. The tests are joined by Bonferroni's rule.
    """
    treatment = replace(data, rows=data.rows[:, :1])
    squares = MixedModel(treatment).residuals()[0][:, 0] ** 2  # they sum to 1
    reached = data.values > 0
    unreached = data.count - int(reached.sum())
    order = np.argsort(data.values[reached])
    values = data.values[reached][order]
    # The squares of the unreached directions, and then of the weakest 1, 2, ... with them.
    totals = squares[~reached].sum() + np.append(0.0, np.cumsum(squares[reached][order]))

    pvalues = [1.0]
    for share in _WEAKEST:
        taken = max(max(int(share * data.count), 2) - unreached, 0)
        if taken:  # equal eigenvalues have no order, so a band takes all of them
            taken = int(np.searchsorted(values, values[taken - 1] * (1 + EQUAL_EIGENVALUES)))
        inside = unreached + taken
        outside = data.count - inside
        if outside > 0:
            f = (totals[taken] / inside) / max((1 - totals[taken]) / outside, TINY)
            pvalues.append(len(_WEAKEST) * float(special.fdtrc(inside, outside, f)))
    return min(pvalues)


def reliance_on_prior(found: Posterior) -> float:
    """Near 1 when the interval rests on a signal share of the treatment that the data do not show.

    It is the product of two shares. One is how little was learned of that signal share: the
    posterior variance of its angle, over the prior's. The other is how much that matters: the part
    of the effect's variance that lies between the grid's points.
    """

    def variance(values: Array) -> float:
        return float(found.mass @ (values - found.mass @ values) ** 2)

    not_learned = variance(found.angle) / _UNIFORM_VARIANCE
    between = variance(found.mean)
    return not_learned * between / (between + float(found.mass @ found.variance))


def chance_of_determined(found: Posterior, data: Coordinates) -> float:
    """The posterior probability that the controls explain nearly all of the treatment.

    The share is taken over all directions, as those that no control reaches show the noise plainly.
    """
    shares = np.sin(np.pi / 2 * found.angle) ** 2 * len(data.positive) / data.count
    return float(found.mass[shares > _NEARLY_ALL].sum())


def adaptive_cautions(model: AdaptiveModel, effect: AdaptiveEffect, name: str) -> Iterator[Caution]:
    """`name` is that of the treatment."""
    if (p := weak_direction_pvalue(model.data)) <= _LEVEL:
        yield Caution(
            "weak_directions",
            f"{name!r} lies unusually far along the controls' weakest directions "
            f"({cells.p_is(p)}). If the confounding does too, the interval misses the effect. Put "
            "the confounders you know in unpen(), or use conf_int(bias_bound=...).",
        )
    if effect.posterior is None:
        return
    if reliance_on_prior(effect.posterior) >= _PRIOR_DECIDES:
        yield Caution(
            "prior_decides",
            "The prior decides this interval more than the data do: they hardly show how much "
            f"of {name!r} the controls explain. Use more rows, or fewer controls.",
        )
    elif (chance := chance_of_determined(effect.posterior, model.data)) >= _MAYBE_DETERMINED:
        yield Caution(
            "nearly_determined",
            f"The controls may nearly determine {name!r} (posterior probability "
            f"{chance:.2f}). That leaves little variation to learn from, and the "
            "interval can be too narrow. Remove controls that cannot affect the outcome, or use "
            "more rows.",
        )
