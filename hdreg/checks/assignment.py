"""What a randomization test re-draws: which rows may swap, and which columns follow.

To test arm A of a trial against the control, only rows in those two may swap: under the null
hypothesis the other arms' outcomes are not known. An arm shows as a 0/1 column on one side of which
the treatment never varies. See docs/methods.md, "The treatment's geometry".
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, islice, product

import numpy as np
from scipy.special import gammaln

from hdreg.checks.followers import constant_within, following_the_path, require_effects_stay
from hdreg.design.factors import absorbed_factors, formula_factors
from hdreg.design.paths import Paths, adopted_rows, periods_of_panel
from hdreg.design.redraw import Redraw
from hdreg.errors import DataError, IdentificationError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.numerics.arrays import Array, Floats, Integers, Mask, Positions
from hdreg.numerics.groups import Groups, is_constant_within, nested_levels, singleton_rows
from hdreg.numerics.permutation import log_arrangements
from hdreg.numerics.rounding import PROJECTED
from hdreg.storage.interface import MEAN, SQUARES

# A column is taken for an arm if a random assignment would so seldom avoid its rows. The free
# dummies of a short model are likely arms; among many others, one may avoid them by chance.
_LIKELY_ARM, _UNLIKELY_ARM = 0.1, 0.001
_FEW_COLUMNS = 20
_MOST_FACTORS = 5  # that are tried as a panel's units and periods
_LEAST_PERIODS = 3  # over two, a treatment that is never taken back is common by chance


class Assignment:
    """The plan for re-drawing the treatment at `position`: its `values`, shuffled within `strata`.

    Those strata refine the given ones, so that the `held` rows (n,) of other arms keep their
    assignment. `arms` lists the columns that showed such arms. If other columns are built from the
    treatment, `redraw` rebuilds them, and `values` are the codes of the assigned variable.

    A treatment that varies within the `clusters` is re-drawn by its `paths`, over the `periods` or
    those that the model shows. `values` then number each row's path, and the columns at `followers`
    move with it.
    """

    def __init__(
        self,
        est: Estimation,
        position: int,
        strata: Integers | None,
        clusters: Groups | None,
        periods: Groups | None = None,
    ) -> None:
        self._est, self._position = est, position
        self.cluster_codes = None if clusters is None else clusters.codes
        treatment = est.sample.columns(np.array([position]))[:, 0]
        self.paths: Paths | None = None
        self._follows = np.zeros(len(est.sample.labels), dtype=bool)
        if clusters and _varies_within(treatment, clusters.codes):
            timeline = est.dependence.timeline
            periods = periods or periods_of_panel(est.sample, timeline, treatment, clusters)
            self.paths = Paths.of(treatment, clusters, periods, self._alone)
            require_effects_stay(est, self.paths)
            self._follows = following_the_path(est, self.paths)
            self._follows[position] = False
        self.values: Array = treatment if self.paths is None else self.paths.of_row
        self._treatment = self.values
        self._given_strata = np.zeros(est.design.n, dtype=np.intp) if strata is None else strata
        self.arms: list[int] = []
        self.held = np.zeros(est.design.n, dtype=bool)
        self.redraw: Redraw | None = None
        self.assigned_paths = self.paths  # of the variable that `redraw` reads, if there is one
        tied = self._hold_own_levels()
        self.followers = np.setdiff1d(np.flatnonzero(self._follows), list(tied)).astype(np.intp)
        self._hold_other_arms(tied | set(self.followers.tolist()))
        self.strata = strata
        if self.arms:
            # A held row can swap only with held rows of its own value, which changes nothing.
            kinds = np.unique(self.values, return_inverse=True)[1] + 1
            held_as = np.where(self.held, kinds, 0)
            combined = self._given_strata * (kinds.max() + 1) + held_as
            self.strata = np.unique(combined, return_inverse=True)[1]

    @cached_property
    def _alone(self) -> Mask:
        """Whether each row (n,) is a singleton of the absorbed effects, under any assignment."""
        absorbed = [factor.codes for factor in self._est.sample.absorbed]
        return singleton_rows(absorbed) if absorbed else np.zeros(self._est.design.n, dtype=bool)

    def pool(self) -> tuple[Positions, Integers, Integers | None]:
        """The clusters that swap their paths, with each one's path and stratum.

        One whose rows are all singletons shows nothing under any path, and keeps its own.
        """
        paths, strata = assigned_units(self.values, self.strata, self.cluster_codes)
        assert self.cluster_codes is not None
        members = np.flatnonzero(np.bincount(self.cluster_codes, ~self._alone))
        return members, paths[members], None if strata is None else strata[members]

    def _hold(self, position: int, side: Mask) -> None:
        """Hold the rows on `side`, with their whole clusters, as the arm that a column shows.

        The column's `position` is noted in `arms` only if it holds any new rows.
        """
        if self.cluster_codes is not None:
            side = (np.bincount(self.cluster_codes, side) > 0)[self.cluster_codes]
        if (side & ~self.held).any():
            self.arms.append(position)
            self.held |= side

    def _column(self, position: int) -> Floats:
        """The unweighted column (n,) at `position`; for paths, its largest value in the cluster."""
        column = self._est.sample.columns(np.array([position]))[:, 0]
        if self.paths is None:
            return column
        largest = np.full(self.paths.clusters.count, -np.inf)
        np.maximum.at(largest, self.paths.clusters.codes, column)
        return largest[self.paths.clusters.codes]

    def _hold_own_levels(self) -> set[int]:
        """Deal with the other columns built from the treatment's data, and return their positions.

        A free two-valued column of the same variables marks another arm if the treatment is
        constant on one side of it, and those rows are held. Any other such column, as an
        interaction, must follow each draw, and sets up `redraw`. That is refused if it is in the
        treatment's own term and there are no paths, or if the treatment is built from several
        variables.
        """
        est, source = self._est, self._est.sample.source
        if source is None:
            return set()
        spec = source.spec
        tied = spec.built_from_the_same_data(self._position)
        if not tied:
            return set()
        term_of = {position: term for term, span in spec.spans.items() for position in span}

        def behind(position: int) -> set[int]:
            """The columns of the data that the model's column at `position` is built from."""
            return {column for atom in term_of[position] for column in spec.atoms.columns(atom)}

        assigned = behind(self._position)
        if self.paths and len(assigned) > 1:  # as in treated:after, whose parts need no rebuilding
            is_settled = self._follows | constant_within(est, self.paths.periods.codes)
            tied = [position for position in tied if not is_settled[position]]
        following = []
        for position in tied:
            alike = position < est.sample.m and behind(position) == assigned
            alike = alike and not self._follows[position]
            side = _constant_side(self._treatment, self._column(position)) if alike else None
            if side is None:
                following.append(position)
            else:
                self._hold(position, side)
        coded = any(term_of[position] == term_of[self._position] for position in following)
        if (coded and not self.paths) or (following and len(assigned) > 1):
            raise IdentificationError(
                f"Re-drawing {est.sample.labels[self._position]!r} would also change "
                f"{listing(est.sample.label(following))}. Test the assigned variable's own column "
                "or, for a factor, one level against the reference in the default coding."
            )
        if following:
            if self.paths and coded:  # units pass through the levels, so none is another arm
                self.arms.clear()
                self.held[:] = False
            self.redraw = Redraw(source, assigned.pop())
            self.values = self.redraw.codes
            if self.paths:
                self.assigned_paths = Paths.of(
                    self.values, self.paths.clusters, self.paths.periods, self._alone
                )
                self.values = self.assigned_paths.of_row
        return set(tied)

    def _hold_other_arms(self, tied: set[int]) -> None:
        """Hold the rows of each arm that shows in a dummy outside the `tied` columns.

        A dummy is any two-valued column among the `_candidates`. The treatment must be constant on
        one side of it, and still vary among the other rows that are not held. The `_chance` of that
        must be below the candidate's threshold, and below 0.01 if the side is the dummy's zeros.
        """
        for position, threshold in self._candidates(tied | {self._position}):
            column = self._column(position)
            if (side := _constant_side(self._treatment, column)) is None:
                continue
            if not column[side][0]:  # a dummy's zeros are a less likely arm than its ones
                threshold = min(threshold, 10 * _UNLIKELY_ARM)
            remaining = self._treatment[~(side | self.held)]
            swappable = len(remaining) > 0 and np.ptp(remaining) > 0
            if (
                swappable
                and _chance(self._treatment, side, self._given_strata, self.cluster_codes)
                < threshold
            ):
                self._hold(position, side)

    def _candidates(self, excluded: set[int]) -> Iterator[tuple[int, float]]:
        """The position of each column that could be an arm, with the chance below which it is one.

        First come the free columns but the intercept, with the threshold 0.1. Then come the 20 most
        frequent penalized dummies that are 0 wherever the treatment is above its least value, with
        0.01. The `excluded` are skipped, as are terms of more than two columns. With over 20 free
        candidates, or over 20 penalized dummies in all, that kind's threshold is 0.001 over their
        number, as some miss the treatment by chance.
        """
        est, sample = self._est, self._est.sample
        spans = sample.source.spec.spans.values() if sample.source else ()
        excluded = excluded | {position for span in spans if len(span) > 2 for position in span}
        free = [position for position in est.terms.candidates if position not in excluded]
        threshold = _LIKELY_ARM if len(free) <= _FEW_COLUMNS else _UNLIKELY_ARM / len(free)
        yield from ((position, threshold) for position in free)
        moments = sample.W.moments
        # The squares of a 0/1 column have the same sum as its values.
        dummies = np.isclose(moments[:, SQUARES], est.design.n * moments[:, MEAN], rtol=PROJECTED)
        if dummies.any():
            treated = 1.0 * (self._treatment != self._treatment.min())
            overlaps = sample.W.rdot(treated, np.zeros(sample.W.q))
            apart = np.flatnonzero(dummies & (overlaps == 0))
            largest = apart[np.argsort(-moments[apart, MEAN], kind="stable")[:_FEW_COLUMNS]]
            count = int(dummies.sum())
            threshold = 10 * _UNLIKELY_ARM if count <= _FEW_COLUMNS else _UNLIKELY_ARM / count
            yield from (
                (position, threshold)
                for position in (largest + sample.m).tolist()
                if position not in excluded
            )


def adopting_units(est: Estimation, position: int, named: Groups | None) -> Groups | None:
    """The model's factor whose units adopt the treatment at `position` and keep it, or None.

    Another of its first five factors must serve as the time, with three periods or more. If the
    treated units have the first labels, either could pass for the unit. So the `named` clusters are
    tried first, and are taken for the time only of a factor that is written before them.
    """
    treatment = est.sample.columns(np.array([position]))[:, 0]
    written = chain(absorbed_factors(est.sample), formula_factors(est.sample))
    factors = list(islice(written, _MOST_FACTORS))
    pairs = list(product(factors, factors))
    if named:
        places = [k for k, factor in enumerate(factors) if _are_alike(factor, named)]
        earlier = factors[: places[0]] if places else factors
        pairs = [*product([named], factors), *product(earlier, factors)]
    for units, periods in pairs:
        crosses = not nested_levels(periods.codes, units.codes).all()
        if periods.count < _LEAST_PERIODS or not crosses:
            continue
        if is_constant_within(treatment, periods.codes):  # no unit could swap its path
            continue
        if adopted_rows(treatment, units.codes, periods.codes) is not None:
            return units
    return None


def _are_alike(first: Groups, second: Groups) -> bool:
    """Whether two groupings put the same rows together."""
    return all(nested_levels(a.codes, b.codes).all() for a, b in ((first, second), (second, first)))


def assigned_units(
    values: Array, strata: Integers | None, clusters: Integers | None
) -> tuple[Array, Integers | None]:
    """The `values` and the `strata` of the rows, or of the `clusters` if there are any.

    It raises if either varies within a cluster, or if every stratum has a single value.
    """
    if clusters is not None:
        if _varies_within(values, clusters):
            raise DataError(
                "The variable behind the treatment varies within a cluster, so it was not "
                "assigned by cluster. Make the treatment a column of its own."
            )
        if strata is not None and _varies_within(strata, clusters):
            raise DataError("A cluster spans several strata. Each must lie within one stratum.")
        first = np.unique(clusters, return_index=True)[1]
        values = values[first]
        strata = None if strata is None else strata[first]
    if log_arrangements(values, strata) == 0:
        raise IdentificationError(
            "Re-drawing the treatment changes nothing: it is constant within every stratum, or "
            "there are no rows outside the other arms to swap with."
        )
    return values, strata


def _varies_within(values: Array, groups: Integers) -> bool:
    """Whether two rows of some group differ in their `values` (n,)."""
    one_each = np.empty(groups.max() + 1, dtype=values.dtype)
    one_each[groups] = values
    return bool((values != one_each[groups]).any())


def _constant_side(treatment: Array, column: Floats) -> Mask | None:
    """The rows at one value of a two-valued column in which the treatment is constant, or None.

    The higher value is tried first. A column with any other number of values gives None.
    """
    high = column == column.max()
    if high.all() or (column[~high] != column.min()).any():
        return None
    return next((side for side in (high, ~high) if np.ptp(treatment[side]) == 0), None)


def _chance(treatment: Array, side: Mask, strata: Integers, clusters: Integers | None) -> float:
    """The probability that a random assignment gives all rows on a `side` the value they now share.

    The treatment is shuffled within `strata`, by whole `clusters` if there are any. A cluster is on
    the side if any of its rows is. In a stratum of N rows or clusters, of which K have that value
    and s are on the side, the hypergeometric probability is K! (N - s)! / ((K - s)! N!). The strata
    are independent, so those multiply.
    """
    same = treatment == treatment[side][0]
    if clusters is not None:
        first = np.unique(clusters, return_index=True)[1]
        side = np.bincount(clusters, side) > 0
        same = same[first]
        strata = strata[first]
    sizes = np.bincount(strata)
    alike = np.bincount(strata, same)
    on_side = np.bincount(strata, side)
    with np.errstate(invalid="ignore"):
        favourable = gammaln(alike + 1) - gammaln(alike - on_side + 1)
    possible = gammaln(sizes + 1) - gammaln(sizes - on_side + 1)
    return float(np.exp(np.sum(favourable - possible)))
