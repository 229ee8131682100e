"""Whether `ritest()` can serve a treatment, from a few draws of its design alone.

The test holds if the real assignment could have been any of the re-drawn ones. If the other terms
explain far more of it than of them, it rejects too often. See docs/methods.md, "Ways out".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdreg.checks.assignment import Assignment, assigned_units
from hdreg.checks.draws import treatment_draws
from hdreg.errors import HdregError
from hdreg.estimation.estimation import Estimation
from hdreg.linalg.submodel import without
from hdreg.numerics.arrays import Array, Floats
from hdreg.numerics.blas import column_lengths, column_squares
from hdreg.numerics.groups import Groups, group_sums
from hdreg.numerics.permutation import log_arrangements
from hdreg.numerics.rounding import ACCURACY, SOLVED, is_rounding

_LEVEL = 0.05
_LEVEL_IF_DRAWN = 0.04  # random draws repeat the real assignment by chance, so p needs some room
_DRAWS = 49
_LEAST_TIES = 3  # among those draws, for their share to tell more than the count of assignments
_ATYPICAL = 0.7  # of the draws' median. With so much less variation, a test at 5% rejects 10%


@dataclass(frozen=True)
class Redrawing:
    """What `ritest()` would do under a `plan` for the free column at `position`."""

    est: Estimation
    position: int
    plan: Assignment

    @classmethod
    def of(
        cls, est: Estimation, position: int, clusters: Groups | None, strata: Groups | None = None
    ) -> Redrawing | None:
        """The re-drawing of the column at `position` by these `clusters`; None if it is refused."""
        if position not in est.terms.candidates:
            return None
        try:
            plan = Assignment(est, position, strata.codes if strata else None, clusters)
            assigned_units(plan.values, plan.strata, plan.cluster_codes)
        except HdregError:
            return None
        return cls(est, position, plan)

    def _partialled(self, columns: Floats) -> Floats:
        """What the terms that do not change with an assignment leave of these `columns` (n, k).

        In an ordinary fit those are all the others. Otherwise only the free ones count.
        """
        est, plan = self.est, self.plan
        own = plan.redraw.positions if plan.redraw else [self.position]
        changing = np.union1d(own, plan.followers).astype(np.intp)
        partialled = est.design.free.beyond_others(columns, changing[changing < est.sample.m])
        if est.is_ordinary and not est.design.ridge:
            return without(est.design, changing).null_dot(partialled)
        return partialled

    @cached_property
    def _measures(self) -> tuple[float, Floats, int]:
        """The variation of the real assignment, that of each draw, and how many draws tie with it.

        The variation is the partialled sum of squares. For paths, whose statistic allows for that,
        it is the effective number of clusters. A draw that the other terms absorb is left out.
        """
        real = self._partialled(self.est.sample.columns(np.array([self.position])))
        direction = real[:, 0] / column_lengths(real[:, 0])
        variations, ties = [], 0
        for batch in treatment_draws(self.plan, self.position, _DRAWS, np.random.default_rng(0)):
            drawn = self._partialled(batch)
            lengths = column_lengths(drawn)
            is_left = ~is_rounding(
                lengths, column_lengths(self.est.design.free.weigh(batch)), SOLVED
            )
            ties += int(np.sum(is_left & (np.abs(direction @ drawn) >= (1 - SOLVED) * lengths)))
            variations.append(self._variation(drawn[:, is_left]))
        return self._variation(real).item(), np.concatenate([np.zeros(0), *variations]), ties

    def _variation(self, partialled: Floats) -> Floats:
        """The sums of squares (k,) of the columns, or for paths their effective clusters."""
        if self.plan.paths is None:
            return column_squares(partialled)
        shares = group_sums(self.plan.cluster_codes) @ partialled**2
        return shares.sum(axis=0) ** 2 / column_squares(shares)

    @property
    def is_atypical(self) -> bool:
        """Whether the real assignment has less variation than all the draws, and 0.7 of theirs."""
        real, drawn, _ = self._measures
        if not len(drawn):
            return False
        return bool(real < drawn.min() * (1 - SOLVED) and real < _ATYPICAL * np.median(drawn))

    @cached_property
    def least_pvalue(self) -> float:
        """The p-value of an overwhelming effect: the share of assignments that tie with the real.

        With two values in equal numbers, each assignment ties with its reverse.
        """
        plan = self.plan
        values: Array
        if plan.paths:
            _, values, strata = plan.pool()
        else:
            values, strata = assigned_units(plan.values, plan.strata, plan.cluster_codes)
        counts = np.unique(values, return_counts=True)[1]
        reverses = 2 if len(counts) == 2 and counts[0] == counts[1] else 1
        assignments = log_arrangements(values, strata)
        by_count = reverses * math.exp(-assignments)
        _, drawn, ties = self._measures
        has_all = plan.paths is not None and assignments <= math.log(_DRAWS + 1) + ACCURACY
        # The effects can absorb some assignments, or make others alike.
        has_more_ties = ties >= max(_LEAST_TIES, 2 * len(drawn) * by_count)
        if has_all or has_more_ties or not len(drawn):
            return (1 + ties) / (1 + len(drawn))
        return by_count

    @property
    def can_reject(self) -> bool:
        """Whether the assignments are enough for a test at 5%."""
        return self.least_pvalue <= (_LEVEL if self.plan.paths else _LEVEL_IF_DRAWN) + ACCURACY
