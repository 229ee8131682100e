"""The way out of a doubt about an effect's standard error, chosen for that effect.

See docs/methods.md, "Ways out".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.checks.block_length import advice_on_length
from hdreg.checks.redrawing import Redrawing
from hdreg.checks.serial import least_block_length
from hdreg.checks.ways_out import IF_RANDOM, Doubted
from hdreg.choices import EffectsRow
from hdreg.covariance.cautions import is_on_blocks
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.design.built_from import functions_of
from hdreg.design.interactions import interactions_with
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.groups import is_constant_within
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.own_lag import with_own_lag

_OF_THE_FIT = "the fit's "


def _coefficient(est: Estimation, position: int) -> Doubted:
    """The fit's coefficient at `position`, as an estimate in doubt."""
    return Doubted(est, [est.design.row_weights(np.array([position]))], position)


def way_out_for_fit(est: Estimation, position: int, doubt: Doubt) -> str | None:
    """The advice on a fit's own coefficient, for a result that reports it among others."""
    return _coefficient(est, position).way_out(doubt, _OF_THE_FIT)


@dataclass(frozen=True)
class DoubtedEffect:
    """An effect whose error is in doubt, and the search for a way out.

    `trial` gives a method's estimate under some dependence, or None if the method refuses.
    """

    est: Estimation
    position: int  # the treatment's, in the fit
    method: EffectsRow
    dependence: Dependence
    trial: Callable[[EffectsRow, Dependence], EffectEstimate | None]
    is_average: bool

    def way_out(self, doubt: Doubt) -> str | None:
        """The advice on the doubt, or None if nothing would serve."""
        if self.method == "fit":
            return way_out_for_fit(self.est, self.position, doubt)
        if advice := self.without_tests(doubt):
            return advice
        if is_on_blocks(doubt, self.dependence):
            return self.by_test(doubt) if doubt.way is None and self.dependence.two_way else None
        is_last_chance = doubt.hides_noise or self.method == "randomized"
        advice = self.by_test(doubt, coarse=is_last_chance)
        if advice is None and self._adaptive and self._adaptive.shows_noise:
            return "No test is sure here. Report method='adaptive', which is the safest."
        return advice

    def without_tests(self, doubt: Doubt) -> str | None:
        """The advice to use another method or other blocks of periods, if either would serve."""
        is_unadjusted = doubt.flaw in (Flaw.OVERCONFIDENT, Flaw.FEW_CLUSTERS, Flaw.NEGATIVE)
        if is_unadjusted and self._adaptive and not self._adaptive.doubt:
            return "Use method='adaptive'."
        if not is_on_blocks(doubt, self.dependence):
            return None
        least = least_block_length(self.est, [self.position])
        option = advice_on_length(self.dependence, least, self._passes)
        uses_blocks = self.est.cov_type.startswith("CR")
        return option and f"Fit with {option}{'' if uses_blocks else ' and no cov_type'}."

    @cached_property
    def _adaptive(self) -> EffectEstimate | None:
        """The adaptive effect, as an alternative to double selection; otherwise None."""
        return self.trial("adaptive", self.dependence) if self.method == "selection" else None

    def _passes(self, dependence: Dependence) -> bool:
        """Whether the method has an estimate under this dependence, with no doubt on its error."""
        estimate = self.trial(self.method, dependence)
        return estimate is not None and estimate.doubt is None

    def by_test(self, doubt: Doubt | None, coarse: bool = False) -> str | None:
        """The advice to use a test by resampling, if one serves the treatment's constant effect.

        An experiment gets its own `ritest()`. Otherwise the tests of a fit by least squares come
        first, as a wide fit's coefficient is biased.
        """
        coefficient = _coefficient(self.est, self.position)
        is_experiment = self.method == "randomized"
        named = "" if len(self.est.terms.candidates) == 1 else f"{self._name!r}, "
        owner = f"effect({named}method='randomized')."
        if is_experiment and not self.is_average:
            owner = "its "
        way, when = doubt.way if doubt else None, "" if is_experiment else IF_RANDOM
        advice = None
        # A coarse test comes only after both that can reject at 5%.
        for is_coarse in dict.fromkeys([False, coarse]):
            if not advice and self._can_be_redrawn and (is_experiment or not self.est.is_ordinary):
                test = coefficient.ritest(way, is_coarse, of_effect=True, when=when)
                advice = test and f"Use {owner}{test}."
            advice = advice or coefficient.by_test(doubt, _OF_THE_FIT, is_coarse)
        if advice is None and is_experiment and self._can_be_redrawn and self._varies_in_clusters:
            advice = f"If it was assigned row by row, use {owner}ritest(cluster=False)."
        if advice and self._adds_a_lag:
            advice += " First put the treatment's lag in unpen(), as the effect holds it fixed."
        if advice and self.is_average:
            return f"{advice} It tests a constant effect."
        return advice

    @cached_property
    def _adds_a_lag(self) -> bool:
        """Whether the effect holds a lag fixed that the fit's free terms lack."""
        return with_own_lag(self.est, self.position).sample is not self.est.sample

    @cached_property
    def _can_be_redrawn(self) -> bool:
        """Whether the randomized effect has a `ritest()`: no lag or free term is made from it."""
        sample = self.est.sample
        if self._adds_a_lag:
            return False
        products = interactions_with(sample, self.position).partners.values()
        return all(j >= sample.m for j in (*products, *functions_of(sample, self.position)))

    @property
    def _varies_in_clusters(self) -> bool:
        """Whether the treatment varies within the fit's one way of clusters, and has no paths."""
        dependence = self.est.dependence
        if len(dependence.clusters) != 1 or dependence.timeline:
            return False
        treatment = np.asarray(self.est.sample.T[:, self.position])
        if is_constant_within(treatment, dependence.clusters[0].codes):
            return False
        return Redrawing.of(self.est, self.position, dependence.clusters[0]) is None

    @property
    def _name(self) -> str:
        return self.est.sample.labels[self.position]
