"""The groups of columns that a user names for a decomposition: in a dict, a list, or by term."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdreg.design.entangled import entangled_groups, require_separable
from hdreg.design.from_formula import Extension, column_finder, extend
from hdreg.design.lookup import Found, joined
from hdreg.design.sample import Sample
from hdreg.design.spec import ModelSpec
from hdreg.errors import HdregError, OptionError, listing
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Positions

# Groups as a user gives them: formula text, a list of terms, or a dict from names to either.
Grouped = str | Iterable[str] | Mapping[str, str | Iterable[str]]

REST = "."


@dataclass(frozen=True)
class TermGroups:
    """Groups of a model's columns that do not overlap, in the order in which they are reported."""

    members: dict[str, Positions]  # each group's ascending positions in the model
    named: bool = False  # whether the user made the groups in a dict, or else they are terms
    abridged: bool = False  # whether the terms were too many, so that only some are groups
    entangled: Sequence[str] = ()  # those whose columns depend on which redundant ones were dropped

    @property
    def positions(self) -> Positions:
        """The ascending positions of the columns of all the groups."""
        return np.sort(np.concatenate([np.zeros(0, dtype=np.intp), *self.members.values()]))


class GroupRequest:
    """The user's groups, looked up in a sample.

    `wanted` is a dict from names to terms, a list with a group in each entry, or formula text with
    a group for each term. "." stands for every term that no other group has, but the intercept and
    the treatment's. `outside` is the spec of the terms if they are only in the data, and else None.
    """

    def __init__(self, sample: Sample, wanted: Any, context: Mapping[str, Any]) -> None:
        self._sample = sample
        self._context = context
        self._named = isinstance(wanted, Mapping)
        self._is_text = not self._named and not _is_list(wanted)
        self._requests = _requests_by_name(wanted)
        finder = column_finder(sample, context)
        self._found: dict[str, Found] = {}
        for name, request in self._requests.items():
            if _is_rest(request):
                continue
            try:
                found = self._found[name] = finder.find(request)
                if self._named and (found.free or found.penalized):
                    finder.beyond_the_model(found)
            except HdregError as error:
                if self._named:
                    raise type(error)(f"In the group {name!r}: {error}") from None
                raise
        self._together = joined(self._found.values())
        self.outside = finder.beyond_the_model(self._together)
        rests = [name for name in self._requests if name not in self._found]
        if len(rests) > 1:
            raise OptionError(f"The groups {listing(rests)} overlap: each is '.'. Keep one.")
        if rests and self.outside:
            raise OptionError(
                f"The group {rests[0]!r} has terms of the model, and the others have terms that "
                "are only in the data. Give one kind at a time."
            )

    @property
    def mentioned(self) -> set[int]:
        """The positions of the model's columns that the groups name, apart from any "."."""
        return set(self._together.positions)

    def require_without(self, treatment: int) -> None:
        """Raise an OptionError that names the group, if one has the column at this position."""
        label = self._sample.labels[treatment]
        for name, found in self._found.items():
            if treatment in found.positions:
                where = f"It is in the group {name!r}." if self._named else "Leave it out."
                raise OptionError(f"The treatment {label!r} cannot also be omitted. {where}")

    def in_model(self, treatment: int, constant: int | None) -> TermGroups:
        """The groups among the sample's columns, beside the treatment and any `constant`."""
        self.require_without(treatment)
        columns = {name: self._found[name].positions for name in self._found}
        for name in self._requests.keys() - self._found.keys():
            taken = self.mentioned
            columns[name] = [j for j in self._controls(treatment, constant) if j not in taken]
            if not columns[name]:
                raise OptionError(f"The group {name!r} is empty: no other term is left for '.'.")
        spec = self._sample.spec
        ordered = {name: columns[name] for name in self._requests}
        groups = self._groups(ordered, self._sample.labels, spec)
        emptied: Collection[Term] = self._together.emptied
        if spec and len(self._found) < len(self._requests):  # "." takes them all
            emptied = spec.spans.keys()
        require_separable(self._sample, groups.positions, emptied)
        with_emptied = [name for name, found in self._found.items() if found.emptied]
        entangled = entangled_groups(self._sample, groups.members, with_emptied)
        return replace(groups, entangled=entangled)

    def _controls(self, treatment: int, constant: int | None) -> list[int]:
        """The positions of every column but the intercept and those of the treatment's term."""
        sample = self._sample
        kept = {treatment, constant}
        if sample.source:
            spec = sample.source.spec
            kept |= {*spec.span_of(spec.term_of(treatment)), *spec.span_of(())}
        return [j for j in range(len(sample.labels)) if j not in kept]

    def added(self) -> tuple[Extension, TermGroups]:
        """The sample with the terms that are only in the data, and their groups in the long one."""
        extension = extend(self._sample, list(self._requests.values()), self._context)
        columns = dict(zip(self._requests, extension.members, strict=True))
        groups = self._groups(columns, extension.added.labels, extension.added)
        members = {name: extension.positions[own] for name, own in groups.members.items()}
        return extension, TermGroups(members, groups.named)

    def _groups(
        self, columns: dict[str, list[int]], labels: Sequence[str], spec: ModelSpec | None
    ) -> TermGroups:
        """The groups from each request's `columns`, in the model with these `labels` and `spec`."""
        if self._is_text:
            (positions,) = columns.values()
            return by_term(positions, labels, spec)
        return TermGroups(dict(self._without_overlap(columns, labels)), self._named)

    def _without_overlap(
        self, columns: dict[str, list[int]], labels: Sequence[str]
    ) -> Iterator[tuple[str, Positions]]:
        """Each group's name and positions; an OptionError if one is empty or two overlap.

        A list may repeat a term, or a single column of one. Its first mention counts.
        """
        owners: dict[int, str] = {}
        for name, positions in columns.items():
            own = set(positions)
            if self._named and not own:
                raise OptionError(f"The group {name!r} is empty: its terms have no columns.")
            for earlier in dict.fromkeys(owners[j] for j in positions if j in owners):
                theirs = set(columns[earlier])
                repeats = own == theirs or 1 in (len(own), len(theirs))
                if self._named or not repeats:
                    shared = listing(labels[j] for j in sorted(own & theirs))
                    raise OptionError(
                        f"The groups {earlier!r} and {name!r} overlap: both have {shared}. Put "
                        "each term in one group."
                    )
            if new := sorted(j for j in own if j not in owners):
                owners |= dict.fromkeys(new, name)
                yield name, np.array(new, dtype=np.intp)


def by_term(positions: Iterable[int], labels: Sequence[str], spec: ModelSpec | None) -> TermGroups:
    """A group for each term that has columns at these `positions`, in the order of their mention.

    A term of which only some columns are there, and a model without a `spec`, go by column.
    """
    wanted = dict.fromkeys(positions)
    names: dict[int, str] = {}
    if spec:
        for term, span in spec.written_spans():
            if all(j in wanted for j in span):
                names |= dict.fromkeys(span, spec.atoms.label(term))
    members: dict[str, list[int]] = {}
    for position in wanted:
        members.setdefault(names.get(position) or labels[position], []).append(position)
    return TermGroups({name: np.sort(columns) for name, columns in members.items()})


def _is_list(wanted: Any) -> bool:
    return isinstance(wanted, Iterable) and not isinstance(wanted, str)


def _is_rest(request: Any) -> bool:
    return isinstance(request, str) and request.strip() == REST


def _is_empty(request: Any) -> bool:
    if isinstance(request, str):
        return not request.strip()
    return request is None or request == []


def _requests_by_name(wanted: Any) -> dict[str, Any]:
    """The user's request for each group, under the group's name as text."""
    if not _is_list(wanted):
        return {str(wanted): wanted}
    if not isinstance(wanted, Mapping):
        # An entry stays in a list of its own, so that it is looked up and never evaluated.
        entries = {str(entry): entry if _is_rest(entry) else [entry] for entry in wanted}
        if not entries:
            raise OptionError(f"{wanted!r} names no column.")
        return entries
    if not wanted:
        raise OptionError("{} names no group. Give some, as in {'family': 'married + children'}.")
    requests: dict[str, Any] = {}
    for key, request in wanted.items():
        name = str(key)
        if name in requests:
            raise OptionError(f"Two groups are named {name!r}. Rename one.")
        requests[name] = list(request) if _is_list(request) else request
        if _is_empty(requests[name]):
            raise OptionError(f"The group {name!r} is empty. Give its terms, or leave it out.")
    return requests
