"""What a randomization test re-draws: which rows may swap, and which columns follow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.analysis.randomization.arms import chance, constant_side
from hdreg.design.redraw import Redraw
from hdreg.errors import IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array
from hdreg.numerics.rounding import PROJECTED
from hdreg.storage.interface import MEAN, SQUARES

# A column is taken for an arm if a random assignment would so seldom avoid its rows. The free
# dummies of a short model are likely arms; among many others, one may avoid them by chance.
_LIKELY_ARM, _UNLIKELY_ARM = 0.1, 0.001
_FEW_COLUMNS = 20


class Assignment:
    """`values` are shuffled within `strata`, which keep the rows of other `arms` as they are."""

    def __init__(
        self, est: Estimation, at: int, strata: Array | None, clusters: Array | None
    ) -> None:
        self._est, self._at, self._clusters = est, at, clusters
        self.values = self._treatment = est.sample.columns(np.array([at]))[:, 0]
        self._given = np.zeros(est.design.n, dtype=np.intp) if strata is None else strata
        self.arms: list[int] = []
        self.held = np.zeros(est.design.n, dtype=bool)
        self.redraw: Redraw | None = None
        tied = self._hold_own_levels()
        self._hold_other_arms(tied)
        self.strata = strata
        if self.arms:
            # A held row can swap only with held rows of its own value, which changes nothing.
            kinds = np.unique(self.values, return_inverse=True)[1] + 1
            held_as = np.where(self.held, kinds, 0)
            combined = self._given * (kinds.max() + 1) + held_as
            self.strata = np.unique(combined, return_inverse=True)[1]

    def _hold(self, at: int, side: Array) -> None:
        if self._clusters is not None:
            side = (np.bincount(self._clusters, side) > 0)[self._clusters]
        if (side & ~self.held).any():
            self.arms.append(at)
            self.held |= side

    def _column(self, at: int) -> Array:
        return self._est.sample.columns(np.array([at]))[:, 0]

    def _hold_own_levels(self) -> set[int]:
        """Deal with the columns that are built from the treatment's data, and return them."""
        est, source = self._est, self._est.sample.source
        if source is None or not (tied := source.spec.built_from_the_same_data(self._at)):
            return set()
        spec = source.spec
        term_of = {at: term for term, span in spec.spans.items() for at in span}

        def behind(at: int) -> set[int]:
            return {column for atom in term_of[at] for column in spec.atoms.columns(atom)}

        assigned = behind(self._at)
        following = []
        for at in tied:
            alike = at < est.sample.m and behind(at) == assigned
            side = constant_side(self._treatment, self._column(at)) if alike else None
            if side is None:
                following.append(at)
            else:
                self._hold(at, side)
        coded = any(term_of[at] == term_of[self._at] for at in following)
        if coded or (following and len(assigned) > 1):
            raise IdentificationError(
                f"Re-drawing {est.sample.labels[self._at]!r} would also change "
                f"{listing(est.sample.label(following))}. Test the assigned variable's own column "
                "or, for a factor, one level against the reference in the default coding."
            )
        if following:
            self.redraw = Redraw(source, assigned.pop())
            self.values = self.redraw.codes
        return set(tied)

    def _hold_other_arms(self, tied: set[int]) -> None:
        for at, level in self._candidates(tied | {self._at}):
            column = self._column(at)
            if (side := constant_side(self._treatment, column)) is None:
                continue
            level = level if column[side][0] else min(level, 10 * _UNLIKELY_ARM)
            left = self._treatment[~(side | self.held)]
            swappable = len(left) > 0 and np.ptp(left) > 0
            if swappable and chance(self._treatment, side, self._given, self._clusters) < level:
                self._hold(at, side)

    def _candidates(self, excluded: set[int]) -> Iterator[tuple[int, float]]:
        """Columns that could be arms, each with the chance below which it is taken for one."""
        est, sample = self._est, self._est.sample
        spans = sample.source.spec.spans.values() if sample.source else ()
        excluded = excluded | {at for span in spans if len(span) > 2 for at in span}
        free = [at for at in est.terms.candidates if at not in excluded]
        level = _LIKELY_ARM if len(free) <= _FEW_COLUMNS else _UNLIKELY_ARM / len(free)
        yield from ((at, level) for at in free)
        moments = sample.W.moments
        dummies = np.isclose(moments[:, SQUARES], est.design.n * moments[:, MEAN], rtol=PROJECTED)
        if dummies.any():
            treated = 1.0 * (self._treatment != self._treatment.min())
            apart = np.flatnonzero(dummies & (sample.W.rdot(treated, np.zeros(sample.W.q)) == 0))
            largest = apart[np.argsort(-moments[apart, MEAN], kind="stable")[:_FEW_COLUMNS]]
            count = int(dummies.sum())
            level = 10 * _UNLIKELY_ARM if count <= _FEW_COLUMNS else _UNLIKELY_ARM / count
            yield from ((at, level) for at in (largest + sample.m).tolist() if at not in excluded)
