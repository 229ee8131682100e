"""The caution on blocks of correlated confounders, against its literal form."""

import re

import numpy as np
import pandas as pd
import pytest

from hdreg import hdols
from hdreg.treatment.adaptive.blocks import neighbours
from hdreg.treatment.adaptive.model import AdaptiveModel
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question
from tests.cautions import codes, text_of
from tests.treatment import oracles
from tests.treatment.studies import Arrays, names


def blocks(seed, n=100, count=16, size=15):
    """Two of the blocks confound, and the effect is 0."""
    rng, q = np.random.default_rng(seed), count * size
    W = rng.normal(size=(n, count)).repeat(size, axis=1) + rng.normal(size=(n, q))
    shared = W[:, : 2 * size].sum(axis=1) / W[:, : 2 * size].sum(axis=1).std()
    D, y = shared + rng.normal(size=(2, n))
    frame = pd.DataFrame(W, columns=names("x", q)).assign(D=D, y=y)
    return Arrays(frame, np.ones((n, 1)), q, np.ones(n), [], [], False)


@pytest.mark.parametrize(("count", "size"), [(300, 1), (50, 1), (60, 5), (30, 10)])
def test_it_counts_a_controls_correlated_neighbours(count, size):
    """Each has size - 1 of them, at a correlation of 0.5."""
    data = blocks(0, 200, count, size)
    methods = EffectMethods(
        Question.of(hdols(f"y ~ unpen(D) + x1:x{data.q}", data.frame)._est, "D")
    )
    model = AdaptiveModel(methods._model, data["D"], data["y"])
    literal = oracles.AdaptiveModel(data, "D", data["y"])
    s = literal.s
    assert neighbours(model) == pytest.approx(data.q * (s @ s / s.sum() ** 2 - 1 / len(s)) - 1)
    if len(literal.factors) == 0:  # blocks that were freed as factors no longer count
        assert neighbours(model) == pytest.approx((size - 1) / 4, abs=0.25)


def test_it_fires_by_its_rule_and_names_a_better_estimate():
    reasons, errors = set(), []
    for data in map(blocks, range(25)):
        effect = hdols(f"y ~ unpen(D) + x1:x{data.q}", data.frame).effect()
        fired = "block_confounding" in codes(effect)
        model = oracles.AdaptiveModel(data, "D", data["y"])
        found = model.effect(data["y"], cells=(12, 12, 6)).posterior
        mass = found.mass[found.squared].sum()
        rival = np.average(found.mean[found.squared], weights=found.mass[found.squared])
        far = abs(rival - found.mass @ found.mean) > 1.1 * effect.std_error
        plausible, stands_out = 9 * mass / (1 - mass) >= 1 / 3, model.a_block_stands_out(data["y"])
        assert fired == (far and (plausible or stands_out))
        reasons.add((far, plausible, stands_out))
        if fired:
            named = re.search(r"near (\S+),", text_of(effect, "block_confounding"))
            assert float(named[1]) == pytest.approx(rival, abs=0.02)
            errors.append([effect.estimate, rival])
    assert {(True, False, True), (False, True, True)} <= reasons
    own, of_rival = np.abs(errors).mean(axis=0)
    assert of_rival < own / 2
