"""Samples from a formula and a frame."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design import arguments
from hdreg.design.absorbed import Absorbed
from hdreg.design.lookup import find_columns
from hdreg.design.pieces import Values
from hdreg.design.row_options import RowValues
from hdreg.design.sample import Sample, Source
from hdreg.design.spec import ModelSpec
from hdreg.errors import listing
from hdreg.formula.syntax import parse_formula
from hdreg.linalg.solve import require_workspace
from hdreg.numerics.arrays import Array
from hdreg.storage.fingerprint import Guard
from hdreg.storage.indicator_matrix import IndicatorMatrix
from hdreg.storage.raw_controls import RawControls, store
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import Rows
from hdreg.tables.snapshot import Snapshot
from hdreg.tables.table import Table
from hdreg.tables.values import quoted


@dataclass(frozen=True)
class Reading:
    """The responses that have the same rows: a sample for the first, and the others' values."""

    sample: Sample
    dependence: Dependence
    others: list[tuple[int | None, str, str, Array]]  # each one's atom, formula, name and values

    def samples_like(self, first: Sample) -> Iterator[Sample]:
        """The other responses on the columns of `first`, which may have lost redundant ones."""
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
    """The names of the responses, and a reading for each set of rows that they have.

    The terms `beside` the formula, such as instruments, must be present in those rows too.
    """
    index = table.row_index
    header = table.header
    reserved = [header.position(name) for name in given.names if name in header]
    reserved += beside.columns_read if beside else []
    parsed = parse_formula(formula)
    specs = ModelSpec.parse(parsed, table, context, reserved, given.clock)

    shared = Gaps(len(table))
    numbers = arguments.screen(given.weights, given.ways, shared)
    specs[0].find_gaps(table, shared, response=len(specs) == 1)
    if beside:
        beside.find_gaps(table, shared, response=False)
    alike: dict[bytes, tuple[Gaps, list[ModelSpec]]] = {}
    for spec in specs:
        gaps = deepcopy(shared)
        if len(specs) > 1:
            spec.find_response_gaps(table, gaps)
        alike.setdefault(gaps.incomplete.tobytes(), (gaps, []))[1].append(spec)

    def label(spec: ModelSpec) -> str:
        return spec.atoms.label((spec.response or 0,))

    def own_formula(spec: ModelSpec) -> str:
        is_code = (spec.response or 0) >= len(header)
        name = label(spec) if is_code else quoted(label(spec))
        return f"{name} {parsed.right}" if len(specs) > 1 else formula

    readings = []
    for gaps, (first, *rest) in alike.values():
        rows = Rows(index, gaps.rows_to_fit(missing), int(gaps.incomplete.sum()), missing)
        if len(alike) > 1:
            gaps.hint += f" This concerns the fit of {listing(map(label, [first, *rest]))}."
            first = first.unlearned()  # transforms must see just this response's rows
        kept = None if numbers is None else numbers[rows.kept]
        fitted = table.only(rows.kept)
        sample = build_sample(own_formula(first), first, fitted, rows, kept)
        sample = replace(sample, calendar=given.calendar)
        with fitted.quoting_every_row():
            others = [(d.response, own_formula(d), *d.read_response(fitted)) for d in rest]
        gaps.announce()
        readings.append(Reading(sample, given.dependence(rows), others))
    return list(map(label, specs)), readings


def _learn(spec: ModelSpec, table: Table, beside: ModelSpec | None = None) -> Values:
    values = spec.learn(table, beside)
    (m, q), unformed = spec.shape, spec.unformed
    if m < len(table):  # otherwise the fit has a better message
        sparse = any(piece.sparse for piece in spec.pieces)
        require_workspace(len(table), q, m - unformed, sparse, spec.size(table), unformed)
    return values


def _is_view(block: Any) -> bool:
    return isinstance(block, np.ndarray) and not block.flags.writeable


def build_sample(
    formula: str,
    spec: ModelSpec,
    table: Table,
    rows: Rows,
    weights: Array | None,
    given: tuple[str, Array] | None = None,
) -> Sample:
    """A spec without a response is `given` its name and values."""
    with table.quoting_every_row():
        response, y = given or spec.read_response(table)
        absorbed = tuple(Absorbed.learn(term, spec.atoms, table) for term in spec.absorbed)
        T, blocks, plain = spec.build(table, _learn(spec, table))
    W = RawControls(len(y), [store(block, borrowed=_is_view(block)) for block in blocks])
    checks = [part.require_unchanged for part in W.parts]
    snapshot = Snapshot(table, plain, checks, partial(Guard, what="The array behind the frame"))
    source = Source(formula, spec, snapshot)
    return Sample(y, T, W, response, spec.labels, rows, weights, source, absorbed)


def locate(
    sample: Sample, wanted: Any, context: Mapping[str, Any]
) -> tuple[Array, ModelSpec | None]:
    """The positions of terms in the model, or else the terms that are only in its data."""
    spec = sample.source.spec if sample.source else None
    positions, outside = find_columns(wanted, sample.labels, spec, context)
    return np.array(positions, dtype=np.intp), outside


def extend(sample: Sample, wanted: Any, context: Mapping[str, Any]) -> tuple[Sample, Sample, Array]:
    """The sample without and with some terms of its data, on the same rows, and their positions."""
    source = sample.source
    added = locate(sample, wanted, context)[1]
    assert source is not None and added is not None
    table = source.snapshot.table()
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
        rows = replace(sample.rows, kept=kept)
        given = (sample.response, sample.y[within]) if source.spec.response is None else None
        spec = source.spec.unlearned()
        fewer = build_sample(source.formula, spec, table.only(kept), rows, weights, given)
        fewer = fewer.identified(False)[0] if sample.redundant else fewer
        return extend(fewer, wanted, context)

    with table.quoting_every_row():
        T, blocks, _ = added.build(table, _learn(added, table, source.spec))
    m, new = sample.m, T.shape[1]
    labels = [*sample.labels[:m], *added.labels[:new], *sample.labels[m:], *added.labels[new:]]
    W = RawControls(len(T), [*sample.W.parts, *map(store, blocks)])
    long = replace(
        sample, T=IndicatorMatrix.join([sample.T, T], len(T)), W=W, labels=labels, source=None
    )
    return sample, long, np.r_[m : m + new, len(sample.labels) + new : len(labels)]
