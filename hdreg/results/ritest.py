"""The randomization test."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdreg.design.arguments import groups_after_fit, require_several
from hdreg.errors import (
    IdentificationError,
    OptionError,
    listing,
    require_count,
    require_level,
)
from hdreg.inference.randomization import randomize, shuffles
from hdreg.linalg.blas import Array
from hdreg.report import cells, plots
from hdreg.report.summary import Summary
from hdreg.report.tables import facts
from hdreg.results.base import Interval, Result
from hdreg.results.estimation import Estimation


class RandomizationTest(Result):
    """The two-sided test that the treatment has no effect on any row."""

    def __init__(
        self, est: Estimation, treatment: Any, reps: int, strata: Any, cluster: Any, seed: Any
    ) -> None:
        require_count("reps", reps, 1)
        sample, at = est.sample, est.treatment(treatment)
        self._treatment, self._asked = sample.labels[at], reps
        self._tuned = est.options.ridge == "loo"
        if sample.source and (tied := sample.source.design.built_from_the_same_data(at)):
            raise IdentificationError(
                f"Re-drawing {self._treatment!r} would also change {listing(est.label(tied))}. "
                "The test needs a model in which the treatment is a single column."
            )
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"seed must be a whole number of at least 0; got {seed!r}."
            ) from error
        self._strata = None if strata is None else groups_after_fit("strata", strata, sample)
        self._clusters = None if cluster is False else est.clusters
        if cluster is not None and cluster is not False:
            self._clusters = require_several(groups_after_fit("cluster", cluster, sample))
        codes = (groups.codes if groups else None for groups in (self._strata, self._clusters))
        self._test = randomize(est.fit, at, shuffles(sample.T[:, at], reps, rng, *codes))

    @property
    def estimate(self) -> float:
        return self._test.estimate

    @property
    def pvalue(self) -> float:
        """The share of assignments at least as extreme, counting the observed one."""
        return self._test.pvalue(0.0)

    @property
    def distribution(self) -> Array:
        """The treatment's coefficient under each re-drawn assignment."""
        return self._test.on_y.copy()

    def conf_int(self, alpha: float = 0.05) -> Interval:
        """The constant effects that the test does not reject."""
        require_level(alpha)
        return Interval(*self._test.interval(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        (lower, upper), used = self.conf_int(alpha), len(self._test.on_y)
        pairs = [
            ("Estimate", cells.number(self.estimate)),
            ("p-value", cells.number(self.pvalue, 3)),
            (
                f"{cells.percent(1 - alpha)} interval",
                f"{cells.number(lower, 5)} to {cells.number(upper, 5)}",
            ),
            ("Assignments", f"{used:,}"),
            ("Strata", f"{self._strata.count:,}" if self._strata else "none"),
            ("Clusters", f"{self._clusters.count:,}" if self._clusters else "none"),
        ]
        notes = [
            "The test is exact if the treatment was assigned at random in the way it is re-drawn "
            "here. The interval also assumes the same effect for every row."
        ]
        if self._tuned:
            notes.append(
                "The ridge was tuned on the observed assignment, so the test is approximate."
            )
        if np.isinf(upper - lower):
            notes.append("The interval is unbounded: too few distinct assignments for this level.")
        if used < self._asked:
            notes.append(
                f"Left out {self._asked - used:,} draws that the unpenalized terms absorb."
            )
        return Summary(f"Randomization test of {self._treatment}", [facts(pairs)], notes)

    def plot(self, *, ax: Any = None) -> Any:
        pvalue = cells.number(self.pvalue, 3)
        return plots.histogram(self._test.on_y, self.estimate, pvalue, self._treatment, ax)
