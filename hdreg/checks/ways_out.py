"""The way out of a doubt about a fit's standard error, chosen for that fit.

A covariance or a length of block is suggested only once the check on errors has passed under it,
and a test only if it can serve. So no advice leads to a refusal, or back to where it came from.
See docs/methods.md, "Ways out".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdreg.checks.assignment import adopting_units
from hdreg.checks.block_length import advice_on_length
from hdreg.checks.bootstrapping import can_bootstrap
from hdreg.checks.predictability import Predictability
from hdreg.checks.redrawing import Redrawing
from hdreg.checks.serial import least_block_length
from hdreg.covariance.cautions import is_on_blocks
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import HdregError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats
from hdreg.numerics.groups import Groups, is_constant_within, nested_levels

USE_BLOCKS = "Leave out cov_type for the jackknife over blocks of periods."
IF_RANDOM = " if the treatment is as good as randomly assigned"
ON_REDUCED_FORM = (
    "To test for no effect, fit the outcome on the instruments with hdols(), which has ritest() "
    "and wildboottest()."
)

_RANDOM_LEVEL = 0.01  # of the check that the controls do not predict the treatment
_COARSEST = 0.2  # the least p-value of a randomization test that is still worth reporting
_OF_THE_COVARIANCE = (Flaw.NEGATIVE, Flaw.MOSTLY_HIDDEN, Flaw.OVERCONFIDENT)
_OF_A_JOINT_TEST = (Flaw.CROWDED, Flaw.PARTLY_CONCENTRATED)
_SAFER_BY_JACKKNIFE = (Flaw.MOSTLY_HIDDEN, Flaw.CONCENTRATED, Flaw.OVERCONFIDENT, Flaw.FEW_CLUSTERS)


@dataclass(frozen=True)
class Doubted:
    """Some estimates of a fit whose errors are in doubt, and the search for a way out.

    `row_weights` has a matrix (k, n) for each estimate or joint test. `position` is that of the
    first, if it is a single coefficient. A second stage of 2SLS is no fit that `has_tests`.
    """

    est: Estimation
    row_weights: Sequence[Floats]
    position: int | None = None
    has_tests: bool = True

    def way_out(self, doubt: Doubt, owner: str = "") -> str | None:
        """The advice on a doubt about these estimates, or None if nothing would serve.

        `owner` says whose methods the tests are, where the caution is not the fit's own.
        """
        if is_on_blocks(doubt, self.est.dependence):
            if advice := self.by_blocks:
                return advice
            if not (doubt.way is None and self.est.dependence.two_way):
                return self._by_jackknife(doubt)
        if doubt.flaw in _OF_A_JOINT_TEST:
            return None
        return (
            self._by_covariance(doubt)
            or self._by_other_way(doubt)
            or self.by_test(doubt, owner)
            or self._by_jackknife(doubt)
            or (self.by_test(doubt, owner, coarse=True) if doubt.hides_noise else None)
        )

    def _under(self, cov_type: str, dependence: Dependence) -> list[Doubt | None]:
        """The check's finding on each estimate under another covariance."""
        options = replace(self.est.options, cov_type=cov_type, maxlags=None)
        other = replace(self.est, dependence=dependence, options=options)
        return [other.trust.judge(one, other.covariance) for one in self.row_weights]

    def _passes(self, cov_type: str, dependence: Dependence) -> bool:
        """Whether the fit has this covariance, and the check finds no flaw under it."""
        try:
            return not any(self._under(cov_type, dependence))
        except HdregError:
            return False

    @property
    def _is_joint(self) -> bool:
        return len(self.row_weights[0]) > 1

    @property
    def _jackknife(self) -> str:
        """The name of the jackknife's covariance for the fit's rows or clusters."""
        return "CR3" if self.est.dependence.clustered else "HC3"

    @cached_property
    def by_blocks(self) -> str | None:
        """The advice to use the jackknife over blocks of periods, with a length that serves."""
        est = self.est
        least = least_block_length(est, est.display.treatments)
        option = advice_on_length(est.dependence, least, lambda cut: self._passes("CR3", cut))
        if option is None:
            return None
        if est.cov_type == "CR3":
            return f"Pass {option}." if option else None
        return f"Leave out cov_type, and pass {option}." if option else USE_BLOCKS

    def _by_covariance(self, doubt: Doubt) -> str | None:
        """The advice to use the jackknife, if the flaw is the covariance's own."""
        is_another = doubt.flaw in _OF_THE_COVARIANCE and self.est.cov_type != self._jackknife
        if is_another and self._passes(self._jackknife, self.est.dependence):
            return f"Use cov_type={self._jackknife!r}."
        return None

    def _by_other_way(self, doubt: Doubt) -> str | None:
        """The advice to drop a way of clustering whose noise is hidden, if the other's shows."""
        est = self.est
        others = [way for way in est.dependence.clusters if way.name != doubt.way]
        if not (doubt.hides_noise and len(est.dependence.clusters) == 2 and others):
            return None
        alone = replace(est, dependence=Dependence((others[0],)))
        if not self._may_drop(doubt.way):
            return None
        doubts = self._under(alone.cov_type, alone.dependence)
        if any(other and other.hides_noise for other in doubts):
            return None
        return f"Cluster by {others[0].name!r} alone."

    def _may_drop(self, way: str | None) -> bool:
        """Whether a `way` may go although it hides the noise, as the years of an event study may.

        It may for a term of several columns. For a single one it must not look like the unit, whose
        noise is what matters: by having more clusters, being absorbed first, or by having or
        adopting the treatment.
        """
        est, position, dropped = self.est, self.position, self._clusters(way)
        if position is None or dropped is None or not self.has_tests:
            return False
        spec = est.sample.spec
        if spec and len(spec.span_of(spec.term_of(position))) > 1:
            return True
        if dropped.count == max(one.count for one in est.dependence.clusters):
            return False
        if any(factor.name == dropped.name for factor in est.sample.absorbed[:1]):
            return False
        found = Redrawing.of(est, position, dropped)
        return found is None or (found.plan.paths is not None and not found.plan.paths.is_adoption)

    def _clusters(self, way: str | None) -> Groups | None:
        """The fit's clusters of this name, or else its first; None if it has none."""
        clusters = self.est.dependence.clusters
        return min(clusters, key=lambda one: one.name != way, default=None)

    def by_test(self, doubt: Doubt | None, owner: str = "", coarse: bool = False) -> str | None:
        """The advice to use the bootstrap or `ritest()`, if either serves the first estimate.

        The bootstrap assumes less, and comes first unless a few clusters hold the variation.
        `owner` says whose methods these are, and `coarse` is as in `ritest`.
        """
        if self._is_joint:
            return None
        if not self.has_tests:
            return ON_REDUCED_FORM if self.est.dependence.clusters else None
        bootstraps = self.est.dependence.clustered and can_bootstrap(self.est, self.row_weights[0])
        test = None
        if not bootstraps or (doubt and doubt.flaw == Flaw.CONCENTRATED):
            test = self.ritest(doubt.way if doubt else None, coarse)
        if test is None and bootstraps:
            test = self.bootstrap_call
        return test and f"Use {owner}{test}."

    @property
    def bootstrap_call(self) -> str:
        """The call of the bootstrap for the first estimate, as the user would write it."""
        if self.position is None:
            return "wildboottest() with this hypothesis"
        return f"wildboottest({self.est.sample.labels[self.position]!r})"

    def ritest(
        self, way: str | None, coarse: bool = False, of_effect: bool = False, when: str = IF_RANDOM
    ) -> str | None:
        """The call of `ritest()` in words that say `when` it is exact; None if it cannot serve.

        It must be able to reject at 5%, or at 20% if a `coarse` test is better than none. Under two
        ways it re-draws by `way`, if the treatment is constant or adopted within that. The test
        `of_effect` names no treatment, and takes no free column that follows its path.
        """
        est, clusters = self.est, self.est.dependence.clusters
        if self.position is None or (est.dependence.timeline and not clusters):
            return None
        if self.position not in est.terms.candidates:
            return None
        drawn = self._clusters(way)
        units = adopting_units(est, self.position, drawn)
        if units and not (drawn and nested_levels(units.codes, drawn.codes).all()):
            drawn = units
        strata = self._absorbed_strata(self.position, drawn) if drawn else None
        found = Redrawing.of(est, self.position, drawn, strata)
        if found is None or not (found.can_reject or (coarse and found.least_pvalue <= _COARSEST)):
            return None
        if not self._seems_random(found, of_effect):
            return None
        paths = found.plan.paths
        if len(clusters) > 1 and paths and not paths.is_adoption:
            return None
        if of_effect and (found.plan.followers < est.sample.m).any():
            return None
        arguments = []
        if not of_effect and len(est.terms.candidates) > 1:
            arguments.append(repr(est.sample.labels[self.position]))
        if drawn and (len(clusters) != 1 or drawn is not clusters[0]):
            arguments.append(f"cluster={drawn.name!r}")
        if strata:
            is_computed = "(" in strata.name  # and so no column that strata= could name
            labels = f"<each row's {strata.name}>" if is_computed else repr(strata.name)
            arguments.append(f"strata={labels}")
        floor = "" if found.can_reject else f", though its p is at least {found.least_pvalue:.2g}"
        return f"ritest({', '.join(arguments)}), which is exact{when}{floor}"

    def _absorbed_strata(self, position: int, drawn: Groups) -> Groups | None:
        """The finest absorbed factor that holds the `drawn` clusters whole; None for paths.

        The fit compares within it. Re-drawing within it is exact also if the assignment was not.
        """
        sample = self.est.sample
        if not is_constant_within(sample.columns(np.array([position]))[:, 0], drawn.codes):
            return None
        factors = (Groups(absorbed.name, absorbed.codes) for absorbed in sample.absorbed)
        holding = [
            factor
            for factor in factors
            if 1 < factor.count < drawn.count and nested_levels(drawn.codes, factor.codes).all()
        ]
        return max(holding, key=lambda factor: factor.count, default=None)

    def _seems_random(self, found: Redrawing, of_effect: bool) -> bool:
        """Whether the test would have no caution that the treatment is unlike a random one."""
        est = self.est
        if (found.plan.paths or not of_effect) and found.is_atypical:
            return False
        if est.design.q and (of_effect or not est.is_ordinary):
            return Predictability.of(est, found.position).pvalue > _RANDOM_LEVEL
        return True

    def _by_jackknife(self, doubt: Doubt) -> str | None:
        """The advice to report the jackknife's interval as the safest, where nothing passes.

        A joint test has no interval, and the jackknife may refuse it.
        """
        est, dependence = self.est, self.est.dependence
        if doubt.flaw not in _SAFER_BY_JACKKNIFE or est.cov_type == self._jackknife:
            return None
        if self._is_joint:
            return None
        try:
            cut = dependence.in_blocks() if dependence.blocks else dependence
            if any(other and other.hides_noise for other in self._under(self._jackknife, cut)):
                return None
        except HdregError:
            return None
        return (
            f"No error or test is sure here. Report the interval of cov_type={self._jackknife!r}, "
            "which is the safest, as approximate."
        )
