"""The check for confounding by a few of many blocks of correlated controls.

No single control then stands out, and the weak directions hold no confounding at all. The model
spreads it over them all the same, and so corrects the estimate too far.
See docs/methods.md, "The adaptive effect".
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.numerics.blas import mul, row_squares, scale_rows
from hdreg.numerics.rounding import TINY
from hdreg.numerics.search import leading
from hdreg.report import cells
from hdreg.treatment.adaptive.model import AdaptiveEffect, AdaptiveModel
from hdreg.treatment.adaptive.posterior import POWERS
from hdreg.treatment.confounders import evidence_cut
from hdreg.treatment.distributions import NormalMixture
from hdreg.treatment.reml import MixedModel

_FAR = 1.1  # standard errors. Tuned by simulation, as is the next
_PLAUSIBLE = 1 / 3  # a Bayes factor
_CORRELATED = 0.5  # in `neighbours`: as in blocks of three with correlations of 0.5
_EXAMINED = 500  # controls


def block_cautions(model: AdaptiveModel, effect: AdaptiveEffect) -> Iterator[Caution]:
    """The caution that the confounding may lie in a few blocks of correlated controls.

    The rival is the part of the posterior in which s^2 takes the place of each eigenvalue s, so
    that the coefficients favour the strong directions. An exactly fitted outcome has no posterior,
    and no caution. The caution fires if all of these hold:

    - the controls are correlated, with at least 0.5 `neighbours`;
    - the rival's mean is over 1.1 standard errors from that of the whole posterior;
    - the rival's Bayes factor is at least 1/3, or some block stands out.
    """
    posterior, mixture = effect.posterior, effect.distribution
    if posterior is None or not isinstance(mixture, NormalMixture):
        return
    favoured = posterior.power == 2
    mass = posterior.mass[favoured].sum()
    if not mass or neighbours(model) < _CORRELATED:
        return
    rival = float(posterior.mass[favoured] @ mixture.means[favoured] / mass)
    posterior_mean = posterior.mass @ mixture.means
    if abs(rival - posterior_mean) <= _FAR * mixture.error:
        return
    # The Bayes factor for s^2 is its posterior odds over its prior odds.
    is_plausible = mass / POWERS[2] >= _PLAUSIBLE * (1 - mass) / POWERS[1]
    if is_plausible or a_block_stands_out(model):
        yield Caution(
            "block_confounding",
            "The confounding may lie in a few blocks of correlated controls. The estimate would "
            f"then be near {cells.number(rival, 3)}, and the interval can miss the effect. If you "
            "know the blocks, put their means in unpen(); if not, report both estimates.",
        )


def neighbours(model: AdaptiveModel) -> float:
    """The sum of a typical control's squared correlations with the others, beyond what is free.

    For q standardized controls with the eigenvalues s, all the squared correlations sum to q^2
    sum(s^2) / sum(s)^2. A control's part of that includes 1 for itself, and about q / k from chance
    over k directions. So the result is q (sum(s^2) / sum(s)^2 - 1 / k) - 1, which is near 0 for
    independent controls.
    """
    values, count = model.data.positive, model.data.count
    if len(values) == 0:
        return 0.0
    concentration = values @ values / values.sum() ** 2
    return float((concentration - 1 / count) * model.controls.count - 1)


def a_block_stands_out(model: AdaptiveModel) -> bool:
    """Whether, for some control w, the column W W'w has the evidence for which one would be freed.

    That column sums all the controls, each times its product with w, and so is about the mean of
    w's block. Its coordinates are w's times the eigenvalues. Only 500 are examined: those with the
    largest squared scores against the REML residuals of the treatment and the outcome.
    """
    controls, values, duals = model.controls, model.data.positive, model.duals
    residuals, whiteners = MixedModel(model.data).residuals()
    weighted = scale_rows(values, (whiteners * residuals)[: len(values)])
    scores = row_squares(controls.products(mul(duals, weighted)))
    likeliest = leading(scores / np.maximum(controls.squares, TINY), _EXAMINED)
    blocks = scale_rows(values, mul(duals.T, controls.dense(likeliest)))
    evidence = MixedModel(model.data, blocks).evidence()
    return bool(evidence.sum(axis=0).max(initial=0.0) > evidence_cut(len(evidence), controls))
