"""Three checks on the adaptive effect's assumptions, and the cautions that they raise.

A direction is weak if its eigenvalue is small, and unreached if that is 0.
See docs/methods.md, "The adaptive effect".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from hdreg.caution import Caution
from hdreg.numerics.arrays import Floats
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
_UNIFORM_VARIANCE = 1 / 12  # the prior's, of the angle: an arcsine share has a uniform angle


def weak_direction_pvalue(data: Coordinates) -> float:
    """The p-value of the test that the treatment is no larger in the controls' weakest directions.

    The treatment is the first variable in `data`. Its coordinates are standardized by their REML
    variances, so that the model gives their squares one mean. An F test compares the mean square in
    the weakest tenth, fifth or half of the directions with that in the others. Each such band has
    at least two directions, and includes all the unreached ones. The three tests are joined by
    Bonferroni's rule.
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
        band_size = max(int(share * data.count), 2)
        taken = max(band_size - unreached, 0)  # of the reached directions
        if taken:  # equal eigenvalues have no order, so a band takes all of them
            taken = int(np.searchsorted(values, values[taken - 1] * (1 + EQUAL_EIGENVALUES)))
        inside = unreached + taken
        outside = data.count - inside
        if outside > 0:
            mean_inside = totals[taken] / inside
            mean_outside = (1 - totals[taken]) / outside
            f = mean_inside / max(mean_outside, TINY)
            pvalues.append(len(_WEAKEST) * float(special.fdtrc(inside, outside, f)))
    return min(pvalues)


def reliance_on_prior(posterior: Posterior) -> float:
    """The share of the effect's posterior variance that rests on the prior, roughly from 0 to 1.

    It is the product of two ratios. One is how little was learned of the treatment's signal share:
    the posterior variance of its angle, 2 / pi * arcsin(sqrt(share)), over the prior's 1 / 12. The
    other is how much that matters: the part of the effect's variance that lies between the grid's
    points, and not within them.
    """

    def variance(values: Floats) -> float:
        """The posterior variance of `values`, which has one for each point of the grid."""
        return float(posterior.mass @ (values - posterior.mass @ values) ** 2)

    not_learned = variance(posterior.angle) / _UNIFORM_VARIANCE
    between = variance(posterior.mean)
    within = float(posterior.mass @ posterior.variance)
    return not_learned * between / (between + within)


def chance_of_determined(posterior: Posterior, data: Coordinates) -> float:
    """The posterior probability that the controls explain over 90% of the treatment.

    The signal share is a mean over the directions with a positive eigenvalue. Here it is spread
    over all directions, as those that no control reaches show the noise plainly.
    """
    signal_shares = np.sin(np.pi / 2 * posterior.angle) ** 2
    shares = signal_shares * len(data.positive) / data.count
    return float(posterior.mass[shares > _NEARLY_ALL].sum())


def adaptive_cautions(
    model: AdaptiveModel, effect: AdaptiveEffect, name: str, if_determined: Callable[[], str]
) -> Iterator[Caution]:
    """The cautions on the adaptive effect of the treatment `name`.

    One fires if `weak_direction_pvalue` is at most 1%. Another fires if `reliance_on_prior` is 0.8
    or more, or else if `chance_of_determined` is 1/6 or more. Those two need a posterior, which an
    outcome without noise lacks. `if_determined` gives the advice for the last.
    """
    p = weak_direction_pvalue(model.data)
    if p <= _LEVEL:
        yield Caution(
            "weak_directions",
            f"{name!r} lies unusually far along the controls' weakest directions "
            f"({cells.p_is(p)}). If the confounding does too, the interval misses the effect. Put "
            "the confounders you know in unpen(), or use the fit's conf_int(bias_bound=...).",
        )
    if effect.posterior is None:
        return
    if reliance_on_prior(effect.posterior) >= _PRIOR_DECIDES:
        yield Caution(
            "prior_decides",
            "The prior decides this interval more than the data do: they hardly show how much "
            f"of {name!r} the controls explain. Use fewer controls, or report it beside the fit's "
            "conf_int(bias_bound=...), which has no prior.",
        )
    elif (chance := chance_of_determined(effect.posterior, model.data)) >= _MAYBE_DETERMINED:
        yield Caution(
            "nearly_determined",
            f"The controls may nearly determine {name!r} (posterior probability "
            f"{chance:.2f}). That leaves little variation to learn from, and the "
            f"interval can be too narrow. {if_determined()}",
        )
