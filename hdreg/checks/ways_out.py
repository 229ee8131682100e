"""The way out of a doubt about a fit's standard error, chosen for that fit.

A covariance or a length of block is suggested only once the check on errors has passed under it,
and a test only if it can serve. So no advice leads to a refusal, or back to where it came from.
See docs/methods.md, "Ways out".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hdreg.checks.block_length import advice_on_length
from hdreg.checks.resampling import Redrawing, can_bootstrap
from hdreg.checks.serial import least_block_length
from hdreg.covariance.cautions import is_on_blocks
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.trust import Doubt, Flaw
from hdreg.errors import HdregError
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Floats
from hdreg.numerics.groups import Groups

USE_BLOCKS = "Leave out cov_type for the jackknife over blocks of periods."
IF_RANDOM = " if the treatment is as good as randomly assigned"
ON_REDUCED_FORM = (
    "To test for no effect, fit the outcome on the instruments with hdols(), which has ritest() "
    "and wildboottest()."
)

_COARSEST = 0.2  # the least p-value of a randomization test that is still worth reporting
_OF_THE_COVARIANCE = (Flaw.NEGATIVE, Flaw.MOSTLY_HIDDEN, Flaw.OVERCONFIDENT)
_OF_A_JOINT_TEST = (Flaw.CROWDED, Flaw.PARTLY_CONCENTRATED)
_SAFER_BY_JACKKNIFE = (Flaw.CONCENTRATED, Flaw.OVERCONFIDENT, Flaw.FEW_CLUSTERS)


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
            or self.by_test(doubt.way, owner, coarse=doubt.hides_noise)
            or self._by_jackknife(doubt)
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
        if self._is_assigned_by(doubt.way):  # then that way's noise is the one that matters
            return None
        doubts = self._under(alone.cov_type, alone.dependence)
        if any(other and other.hides_noise for other in doubts):
            return None
        return f"Cluster by {others[0].name!r} alone."

    def _is_assigned_by(self, way: str | None) -> bool:
        """Whether the first estimate is of a treatment that the clusters of a `way` have or adopt.

        A column of a larger term, as of an event study, does not count.
        """
        est, position = self.est, self.position
        if position is None or position not in est.terms.candidates:
            return False
        spec = est.sample.spec
        if spec and len(spec.span_of(spec.term_of(position))) > 1:
            return False
        found = Redrawing.of(est, position, self._clusters(way))
        return found is not None and (found.plan.paths is None or found.plan.paths.is_adoption)

    def _clusters(self, way: str | None) -> Groups | None:
        """The fit's clusters of this name, or else its first; None if it has none."""
        clusters = self.est.dependence.clusters
        return min(clusters, key=lambda one: one.name != way, default=None)

    def by_test(self, way: str | None, owner: str = "", coarse: bool = False) -> str | None:
        """The advice to use the bootstrap or else `ritest()`, if either serves the first estimate.

        `way` names the clusters at fault, and `owner` says whose methods these are. `coarse` is as
        in `ritest`.
        """
        if len(self.row_weights[0]) > 1:
            return None
        if not self.has_tests:
            return ON_REDUCED_FORM if self.est.dependence.clusters else None
        if self.est.dependence.clustered and can_bootstrap(self.est, self.row_weights[0]):
            return f"Use {owner}{self.bootstrap_call}."
        test = self.ritest(way, coarse=coarse)
        return f"Use {owner}{test}." if test else None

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
        drawn = self._clusters(way)
        found = Redrawing.of(est, self.position, drawn)
        if found is None or not (found.can_reject or (coarse and found.least_pvalue <= _COARSEST)):
            return None
        paths = found.plan.paths
        if len(clusters) > 1 and paths and not paths.is_adoption:
            return None
        if of_effect and (found.plan.followers < est.sample.m).any():
            return None
        arguments = []
        if not of_effect and len(est.terms.candidates) > 1:
            arguments.append(repr(est.sample.labels[self.position]))
        if drawn and len(clusters) > 1:
            arguments.append(f"cluster={drawn.name!r}")
        floor = "" if found.can_reject else f", though its p is at least {found.least_pvalue:.2g}"
        return f"ritest({', '.join(arguments)}), which is exact{when}{floor}"

    def _by_jackknife(self, doubt: Doubt) -> str | None:
        """The advice to report the jackknife's interval as the safest, where nothing passes."""
        est = self.est
        if doubt.flaw not in _SAFER_BY_JACKKNIFE or est.cov_type == self._jackknife:
            return None
        return (
            f"No error or test is sure here. Report the interval of cov_type={self._jackknife!r}, "
            "which is the safest, as approximate."
        )
