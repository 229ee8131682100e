"""Samples from a formula and a frame."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design import arguments
from hdreg.design.absorbed import Absorbed
from hdreg.design.dropped import absorbed_factors, cluster_factors, fitted_rows
from hdreg.design.lookup import ColumnFinder, joined
from hdreg.design.parsing import specs_of
from hdreg.design.pieces import Values
from hdreg.design.repeats import repeats_of_responses
from hdreg.design.row_options import RowValues
from hdreg.design.row_order import warn_of_row_order
from hdreg.design.sample import Sample, Source
from hdreg.design.spec import ModelSpec
from hdreg.errors import listing
from hdreg.formula.syntax import parse_formula
from hdreg.linalg.workspace import require_workspace
from hdreg.numerics.arrays import Floats, Positions
from hdreg.storage.fingerprint import Guard
from hdreg.storage.indicator_matrix import IndicatorMatrix
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import Rows
from hdreg.tables.snapshot import Snapshot
from hdreg.tables.table import Table
from hdreg.tables.values import quoted

_MOST_ANNOUNCED = 3  # sets of rows, of several responses, that each get their own warning


@dataclass(frozen=True)
class Reading:
    """The responses that are fitted on the same rows: a sample for the first, and the others' y."""

    sample: Sample
    dependence: Dependence
    others: list[tuple[int | None, str, str, Floats]]  # each one's atom, formula, name and y (n,)

    def samples_like(self, first: Sample) -> Iterator[Sample]:
        """A sample for each other response, on the columns of `first`.

        `first` is the first response's sample as it was fitted, which may have lost redundant
        columns since it was read.
        """
        assert first.source is not None
        for atom, formula, response, y in self.others:
            spec = first.source.spec.for_response(atom)
            source = replace(first.source, formula=formula, spec=spec)
            yield replace(first, y=y, response=response, source=source)


def read_frame(
    formula: str,
    table: Table,
    context: Mapping[str, Any],
    missing: str,
    given: RowValues,
    beside: ModelSpec | None = None,
) -> tuple[list[str], list[Reading]]:
    """The names of the formula's responses, and a Reading for each distinct set of their rows.

    Each response loses only the rows that it or the right side lacks, so responses with the same
    gaps share a Reading. `context` has the caller's variables, `missing` is the policy, and
    `given` has the weights, clusters and time. The terms `beside` the formula, such as instruments,
    must be present in the fitted rows too. `.` leaves out their columns, and those behind `given`.
    Rows that are dropped for missing values get a warning.
    """
    index = table.row_index
    header = table.header
    reserved = [header.position(name) for name in given.names if name in header]
    reserved += beside.columns_read if beside else []
    parsed = parse_formula(formula)
    read_specs = partial(specs_of, parsed, table, context, reserved, given.clock, missing == "fill")
    specs = read_specs()
    if given.unit:
        for spec in (specs[0], beside) if beside else specs[:1]:
            given.unit.add_those_of(spec, table)
    if repeats := repeats_of_responses(specs, table):
        specs = read_specs(repeats)
    warn_of_row_order([specs[0], beside] if beside else specs[:1], table, given.ways)

    shared_gaps = Gaps(len(table))
    weights = arguments.screen(given.weights, given.ways, shared_gaps)
    specs[0].find_gaps(table, shared_gaps, response=len(specs) == 1)
    if beside:
        beside.find_gaps(table, shared_gaps, response=False)
    alike: dict[bytes, tuple[Gaps, list[ModelSpec]]] = {}  # by the rows that are incomplete
    for spec in specs:
        gaps = deepcopy(shared_gaps)
        if len(specs) > 1:
            spec.find_response_gaps(table, gaps)
        _, same_rows = alike.setdefault(gaps.incomplete.tobytes(), (gaps, []))
        same_rows.append(spec)

    def label(spec: ModelSpec) -> str:
        """The name of the spec's response."""
        return spec.atoms.label((spec.response or 0,))

    def own_formula(spec: ModelSpec) -> str:
        """The formula with just this spec's response on the left of the ~."""
        if len(specs) == 1:
            return formula
        is_code = (spec.response or 0) >= len(header)
        name = label(spec) if is_code else quoted(label(spec))
        return f"{name} {parsed.right}"

    factors = {**absorbed_factors(specs[0], table), **cluster_factors(given.ways)}
    readings = []
    for gaps, (first, *other_specs) in alike.values():
        rows = fitted_rows(index, gaps, missing, factors)
        if len(alike) > 1:
            gaps.hint += f" This concerns the fit of {listing(map(label, [first, *other_specs]))}."
            first = first.unlearned()  # transforms must see just this response's rows
        fitted_weights = None if weights is None else weights[rows.kept]
        fitted = table.only(rows.kept)
        sample = build_sample(own_formula(first), first, fitted, rows, fitted_weights)
        sample = replace(sample, calendar=given.calendar)
        with fitted.quoting_every_row():
            others = [
                (spec.response, own_formula(spec), *spec.read_response(fitted))
                for spec in other_specs
            ]
        if len(alike) <= _MOST_ANNOUNCED:
            gaps.announce()
        readings.append(Reading(sample, given.dependence(rows), others))
    if len(alike) > _MOST_ANNOUNCED:
        worst = max((gaps for gaps, _ in alike.values()), key=lambda gaps: gaps.incomplete.sum())
        worst.hint += (
            " The other responses lose no more rows, and each one's summary counts its own."
        )
        worst.announce()
    return list(map(label, specs)), readings


def _learn(spec: ModelSpec, table: Table, beside: ModelSpec | None = None) -> Values:
    """The values of the spec's variables, once it has learned its columns from the table's rows.

    It raises before the columns are built if their fit would not have enough memory. `beside` is a
    model that these terms will join.
    """
    values = spec.learn(table, beside)
    (m, q), unformed = spec.shape, spec.unformed
    if m < len(table):  # otherwise the fit has a better message
        sparse = any(piece.sparse for piece in spec.pieces)
        require_workspace(len(table), q, m - unformed, sparse, spec.size(table), unformed)
    return values


def build_sample(
    formula: str,
    spec: ModelSpec,
    table: Table,
    rows: Rows,
    weights: Floats | None,
    given: tuple[str, Floats] | None = None,
) -> Sample:
    """The Sample of a spec on the table's rows, which are the fitted ones.

    The spec learns its levels and transforms here. `weights` (n,) are those of the fitted rows. For
    a spec without a response, as in a first stage, the response's name and values are `given`.
    """
    with table.quoting_every_row():
        response, y = given or spec.read_response(table)
        absorbed = tuple(Absorbed.learn(term, spec.atoms, table) for term in spec.absorbed)
        T, assembly = spec.build(table, _learn(spec, table))
    watch = partial(Guard, what="The array behind the frame")
    source = Source(formula, spec, Snapshot(table, assembly.plain, assembly.checks, watch))
    sample = Sample(y, T, assembly.controls, response, spec.labels, rows, weights, source, absorbed)
    return sample.filled(spec.filled(sample.W))


def column_finder(sample: Sample, context: Mapping[str, Any]) -> ColumnFinder:
    """The lookup of terms and names among the sample's columns, and in the data behind it."""
    return ColumnFinder(sample.labels, sample.spec, context, sample.rows.given)


def locate(
    sample: Sample, wanted: Any, context: Mapping[str, Any]
) -> tuple[Positions, ModelSpec | None]:
    """The model's positions of the `wanted` terms, or a spec of them if they are only in its data.

    `wanted` is formula text, a name or a list. The result is (ascending positions, None) or
    (no positions, spec).
    """
    finder = column_finder(sample, context)
    found = finder.find(wanted)
    return np.unique(np.array(found.positions, dtype=np.intp)), finder.beyond_the_model(found)


@dataclass(frozen=True)
class Extension:
    """A sample without and with some terms of its data, on the same rows."""

    short: Sample
    long: Sample  # the old free, new free, old penalized and new penalized columns; no formula
    added: ModelSpec  # of the new terms alone
    positions: Positions  # in `long`, of the columns of `added`
    members: list[list[int]]  # for each request, its columns among those of `added`


def extend(sample: Sample, requests: Sequence[Any], context: Mapping[str, Any]) -> Extension:
    """The sample with the terms of these `requests` added, each of which is as for `locate`.

    The terms must be in the data and not in the model. One is penalized unless it stands in
    unpen(). If they have missing values, the policy "raise" raises DataError. If rows go, the
    short sample is built again without those rows, with a warning. It then learns its levels and
    transforms anew.
    """
    source = sample.source
    finder = column_finder(sample, context)
    found = [finder.find(request) for request in requests]
    added = finder.beyond_the_model(joined(found))
    assert source is not None and added is not None
    table = source.snapshot.table()
    added = added.with_matrices_in(table)
    gaps = Gaps(len(table.frame))
    gaps.unused[:] = True
    gaps.unused[sample.rows.kept] = False
    added.find_gaps(table, gaps, response=False)
    kept = gaps.rows_to_fit(sample.rows.missing)
    if gaps.counts:  # read the formula again, so that scale() and factors see only these rows
        gaps.hint = " Both the short and the long model are fitted without them."
        gaps.announce()
        within = np.searchsorted(sample.rows.kept, kept)
        weights = None if sample.weights is None else sample.weights[within]
        incomplete = sample.rows.incomplete + len(sample.y) - len(kept)
        rows = replace(sample.rows, kept=kept, incomplete=incomplete)
        given = None
        if source.spec.response is None:
            given = sample.response, sample.y[within]
        spec = source.spec.unlearned()
        fewer = build_sample(source.formula, spec, table.only(kept), rows, weights, given)
        fewer = replace(fewer, calendar=sample.calendar)
        if sample.redundant:
            fewer = fewer.identified(standardize=False)[0]
        return extend(fewer, requests, context)

    with table.quoting_every_row():
        T, assembly = added.build(table, _learn(added, table, source.spec))
    m, added_m = sample.m, T.shape[1]
    labels = [*sample.labels[:m], *added.labels[:added_m]]
    labels += [*sample.labels[m:], *added.labels[added_m:]]
    W = sample.W.beside(added.filled(assembly.controls))
    long = replace(
        sample, T=IndicatorMatrix.join([sample.T, T], len(T)), W=W, labels=labels, source=None
    )
    new_free = np.arange(m, m + added_m)
    new_penalized = np.arange(len(sample.labels) + added_m, len(labels))
    members = [
        [column for term in one.free + one.penalized for column in added.span_of(term)]
        for one in found
    ]
    return Extension(sample, long, added, np.concatenate([new_free, new_penalized]), members)
