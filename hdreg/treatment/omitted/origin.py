"""The fit and the choices behind an effect, and the regressions that they lead to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdreg.checks.gaps import gapped_columns
from hdreg.choices import EffectsRow
from hdreg.covariance.dependence import Dependence
from hdreg.design.built_from import controls_built_from
from hdreg.design.entangled import product_notes
from hdreg.design.term_groups import GroupRequest, TermGroups, by_term
from hdreg.errors import IdentificationError, OptionError, listing
from hdreg.estimation.estimation import Estimation
from hdreg.estimation.options import Options
from hdreg.linalg.submodel import is_estimable
from hdreg.numerics.arrays import Positions
from hdreg.numerics.groups import is_constant_within
from hdreg.report.row_count import RowCount
from hdreg.storage.provenance import NO_BLOCK, OTHER_CONTROLS, REMAINDER
from hdreg.tables.rows import Rows
from hdreg.treatment.checked import METHODS
from hdreg.treatment.control_model import adjusted_cov_type
from hdreg.treatment.estimands import methods_for
from hdreg.treatment.estimate import EffectEstimate
from hdreg.treatment.question import Question
from hdreg.treatment.setting import CONSTANT

_ROWS_EACH = 2  # for each control, from which least squares stands for the effect's model
_UNITS_EACH = 2  # for each group, as every group costs the mixed model a degree of freedom
_UNITS_BY_TERM = 4  # for each term, from which every one has a row by default


@dataclass(frozen=True)
class Origin:
    """An effect with the fit that it came from. Positions are those of the fit's columns."""

    question: Question
    method: EffectsRow
    estimand: str | None  # "ate" or "att"; None for a constant effect, as the fit's own always is
    effect: EffectEstimate
    row_count: RowCount
    omitted: Positions  # the columns that the effect lacks, if it is a step of `stability()`
    rows: Rows  # the user's, that it rests on
    dependence: Dependence  # of those rows
    holds_lag: bool  # whether the treatment's lag is held fixed

    @property
    def est(self) -> Estimation:
        return self.question.est

    @property
    def treatment(self) -> str:
        """The name of the treatment's column."""
        return self.question.name

    @property
    def position(self) -> int:
        """The treatment's position in the fit."""
        return self.question.position

    @property
    def method_in_words(self) -> str:
        """The method as reports name it: what was done, where that is not the method's own idea."""
        if not self.effect.uses_every_control:
            return self.method
        return "regression adjustment" if self.estimand else "least squares"

    def require_estimate(self, name: str) -> None:
        """Raise an OptionError unless one of the three methods gave an estimate, for `name`()."""
        if self.method not in METHODS:
            raise OptionError(
                f"The row {self.method!r} is a benchmark, and has no {name}(). Call it on one of "
                f"{listing(METHODS)}."
            )
        if np.isnan(self.effect.distribution.estimate):
            raise OptionError(f"There is no estimate for {name}(). {self.effect.cautions[-1]}")

    def require_constant(self, name: str, reason: str) -> None:
        """Raise an OptionError that gives this `reason`, if the effect is an ATE or an ATT."""
        self.require_estimate(name)
        if self.estimand:
            raise OptionError(
                f"{name}() does not take estimand={self.estimand!r}: {reason}. Call it on the "
                "effect without an estimand. stability() takes either."
            )


class EffectModel:
    """The sample that an effect was estimated on, with least squares on any part of it.

    The randomized effect's sample lacks the controls that are made from the treatment. A subgroup's
    has all the rows, unless it is to be `within` that.
    """

    def __init__(self, origin: Origin, within: bool = False) -> None:
        self.origin = origin
        fitted = origin.est.sample
        self._methods = methods_for(origin.question)
        self._methods.leave_out(origin.omitted)
        if origin.method == "randomized":
            self._methods.leave_out(fitted.m + controls_built_from(fitted, origin.position))
        if origin.method == "adaptive" and self._methods.estimand == CONSTANT:
            self._methods = self._methods.refilled()
        self._methods = self._methods.on_rows(origin.effect.rows)
        self.share_of_rows = 1.0  # that it has of the effect's, by their weights
        if within and origin.question.subgroups:
            weights = self._methods.sample.weights
            is_in_it = self._methods.is_in_subgroup(self._methods.sample)
            self.share_of_rows = float(np.average(is_in_it, weights=weights))
            self._methods = self._methods.on_rows(np.flatnonzero(is_in_it))
        self._unused = self._methods.left_out
        self.sample = self._methods.sample
        self.position = self._methods.position
        self.dependence = self._methods.dependence
        self.treatment = np.asarray(self.sample.T[:, self.position])
        self.strong = self.own(fitted.m + origin.effect.selected)  # freed, or selected

    def own(self, positions: Positions) -> Positions:
        """The positions in `sample` of those of the fit's columns at `positions` that it has."""
        own = self._methods.own_positions(positions)
        fitted = self.origin.est.sample
        levels_became_effects = len(self.sample.absorbed) > len(fitted.absorbed)
        if levels_became_effects and np.sum(own < self.sample.m) < np.sum(positions < fitted.m):
            raise OptionError(
                "With the treatment's lag held fixed, a large factor in unpen() is absorbed, and "
                f"so stays in every model. Leave out {listing(fitted.label(positions[:1]))}."
            )
        return own

    @property
    def gapped(self) -> Positions:
        """The positions in the fit of the columns that have filled cells on the effect's rows."""
        fitted = self.origin.est.sample
        return np.flatnonzero(fitted.names.isin(self.sample.label(gapped_columns(self.sample))))

    def least_squares(self, columns: Positions) -> tuple[Estimation, int]:
        """The fit on the sample's ascending `columns`, and the treatment's position in it.

        Its covariance is HC2, under clusters CR2, and with a time CR3.
        """
        cov_type = adjusted_cov_type(self.dependence)
        options = Options(True, None, cov_type, 0.0, self.origin.est.options.weight_type)
        est = Estimation.of(self.sample.only(columns).evenly_penalized(), self.dependence, options)
        return est, int(np.searchsorted(columns, self.position))

    @cached_property
    def ordinary(self) -> tuple[Estimation, Positions] | None:
        """The least-squares fit that stands for the effect's model, with its columns; or None.

        For double selection that is its final regression. Otherwise it has every control, if there
        are two rows for each and they do not span the treatment.
        """
        columns = np.arange(len(self.sample.labels))
        if self.origin.method == "selection":
            columns = np.append(columns[: self.sample.m], self.strong)
            return self.least_squares(columns)[0], columns
        design = self.origin.est.design
        penalized = min(design.rank, self.sample.W.q)
        if _ROWS_EACH * penalized > self.share_of_rows * (design.rank + design.df_resid):
            return None
        est, position = self.least_squares(columns)
        return (est, columns) if is_estimable(est.design, position) else None

    def _units(self, by_rows: bool) -> int:
        """The rows less the free terms; or unless `by_rows`, any clusters treated as wholes."""
        design = self.origin.est.design
        counts = [design.rank + design.df_resid]
        if not by_rows:
            ways = self.dependence.ways
            counts += [way.count for way in ways if is_constant_within(self.treatment, way.codes)]
        return min(counts)

    def groups(self, wanted: Any, context: Mapping[str, Any]) -> TermGroups:
        """The `wanted` groups in the fit, and last any "other controls" that they leave.

        Without any, each block is a group. Without blocks each penalized term is; or if those are
        too many, each that the effect freed or selected.
        """
        fitted = self.origin.est.sample
        controls = np.arange(fitted.m, len(fitted.labels))
        controls = np.setdiff1d(controls, [*self._unused, self.origin.position])
        if wanted is not None:
            groups = self._named(wanted, context)
        else:
            groups = self._by_block(controls) or self._by_term(controls)
        if reserved := {OTHER_CONTROLS, REMAINDER} & groups.members.keys():
            raise OptionError(
                f"The table has a row {min(reserved)!r} of its own. Give that group or term "
                "another name, in a dict."
            )
        others = np.setdiff1d(controls, groups.positions)
        if len(others):
            groups = replace(groups, members={**groups.members, OTHER_CONTROLS: others})
        self.require_constant_without(self.own(groups.positions))
        return groups

    def require_constant_without(self, columns: Positions) -> None:
        """Raise an OptionError if the fit's constant would be lost with these `columns`."""
        kept = np.setdiff1d(np.arange(self.sample.m), columns)
        if self.origin.est.design.spans_constant:
            short = self.sample.only(kept).factorize(standardize=False)
            if not short.spans_constant:
                raise OptionError(
                    "The model without these controls would have no intercept. Fit it with an "
                    "unpenalized one."
                )

    def _named(self, wanted: Any, context: Mapping[str, Any]) -> TermGroups:
        """The user's groups, with just the columns that the effect uses."""
        est = self.origin.est
        request = GroupRequest(est.sample, wanted, context)
        if outside := request.outside:
            names = map(outside.atoms.label, outside.unpenalized | outside.penalized)
            raise OptionError(
                f"{listing(names)} is in the data, but not a term of the model. Fit it with them."
            )
        groups = request.in_model(self.origin.position, est.design.free.constant)
        if est.design.free.constant in groups.positions.tolist():
            raise OptionError("The intercept stays in every model. Take it out of the groups.")
        if not len(self._unused):
            return groups
        used = {name: np.setdiff1d(own, self._unused) for name, own in groups.members.items()}
        empty = [name for name, own in used.items() if not len(own)]
        if empty and (groups.named or len(empty) == len(used)):
            raise OptionError(f"The group {empty[0]!r} is empty: this effect uses none of it.")
        return replace(groups, members={name: own for name, own in used.items() if len(own)})

    def _by_block(self, controls: Positions) -> TermGroups | None:
        """A group for each block that has some of the `controls`, or None if none has."""
        fitted = self.origin.est.sample
        blocks = {x.name: own for x, own in fitted.W.blocks.items() if x != NO_BLOCK}
        used = {name: np.intersect1d(fitted.m + own, controls) for name, own in blocks.items()}
        members = {name: own for name, own in used.items() if len(own)}
        return TermGroups(members, named=True) if members else None

    def _by_term(self, controls: Positions) -> TermGroups:
        """A group for each term of the `controls`; if they are too many, for each strong one."""
        fitted = self.origin.est.sample
        if not len(controls):
            raise OptionError(
                "The model has no penalized controls. If it has unpenalized ones, name those to "
                "leave out, or pass '.' for all of them."
            )
        terms = by_term(controls.tolist(), fitted.labels, fitted.spec)
        by_rows = self.origin.method != "selection" and self.ordinary is not None
        if len(terms.members) <= max(self._units(by_rows) // _UNITS_BY_TERM, 1):
            return terms
        strong = set((fitted.m + self.origin.effect.selected).tolist())
        members = {name: own for name, own in terms.members.items() if not strong.isdisjoint(own)}
        return TermGroups(members, abridged=True)

    def notes_on(self, groups: TermGroups) -> Iterator[str]:
        """The notes on what the model without the `groups` holds fixed, and on their choice."""
        est, fitted = self.origin.est, self.origin.est.sample
        apart = {self.origin.position, *groups.positions.tolist(), *self._unused.tolist()}
        free = [j for j in est.terms.candidates if j not in apart]
        terms = by_term(free, fitted.labels, fitted.spec)
        if held := [*(factor.name for factor in fitted.absorbed), *terms.members]:
            yield f"Every estimate holds {listing(held, 4)} fixed."
        yield from self._methods.notes_on_rows
        yield from product_notes(fitted, groups.members)
        if groups.abridged:
            yield "The terms are too many to list, so only any strong ones have a row. Name groups."

    def require_room_for(self, groups: TermGroups) -> None:
        """Raise an IdentificationError if the mixed model cannot tell so many groups apart."""
        count = len(groups.members.keys() - {OTHER_CONTROLS})
        most = max(self._units(by_rows=False) // _UNITS_EACH, 1)
        if count > most and not groups.abridged:
            raise IdentificationError(
                f"There are {count:,} groups or terms, and the rows or clusters can tell at most "
                f"{most:,} apart. Join them in a dict, as in {{'first': 'x1:x50'}}."
            )
