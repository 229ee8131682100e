"""Samples from a formula and a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdreg.design import arguments
from hdreg.design.design import Design
from hdreg.design.lookup import find_columns
from hdreg.design.pieces import Values
from hdreg.design.sample import Sample, Source
from hdreg.linalg.blas import Array
from hdreg.linalg.fingerprint import Guard
from hdreg.linalg.raw_controls import RawControls, store
from hdreg.linalg.solve import require_workspace
from hdreg.tables.labels import Groups
from hdreg.tables.missing import Gaps
from hdreg.tables.rows import Rows
from hdreg.tables.snapshot import Snapshot
from hdreg.tables.table import Table


def read_frame(
    formula: str, data: Any, context: Mapping[str, Any], missing: str, cluster: Any, weights: Any
) -> tuple[Sample, Groups | None]:
    table = Table.read(data)
    given = {k: v for k, v in {"cluster": cluster, "weights": weights}.items() if v is not None}
    index, header = table.row_index, table.header
    series = {k: arguments.read(k, v, index, table) for k, v in given.items()}
    names = map(arguments.column_name, given.values())
    reserved = [header.position(name) for name in names if name is not None and name in header]
    design = Design.parse(formula, table, context, reserved)

    gaps = Gaps(len(table))
    numbers = arguments.screen(series.get("weights"), series.get("cluster"), gaps)
    design.find_gaps(table, gaps, response=True)
    rows = Rows(index, gaps.rows_to_fit(missing), int(gaps.incomplete.sum()), missing)
    gaps.announce()
    kept = None if numbers is None else numbers[rows.kept]
    sample = _build(formula, design, table.only(rows.kept), rows, kept)
    return sample, None if cluster is None else arguments.groups("cluster", series["cluster"], rows)


def _learn(design: Design, table: Table, beside: Design | None = None) -> Values:
    values = design.learn(table, beside)
    m, q = design.shape
    if m < len(table):  # otherwise the fit has a better message
        require_workspace(
            len(table), q, m, any(piece.sparse for piece in design.pieces), design.size(table)
        )
    return values


def _is_view(block: Any) -> bool:
    return isinstance(block, np.ndarray) and not block.flags.writeable


def _build(formula: str, design: Design, table: Table, rows: Rows, weights: Array | None) -> Sample:
    with table.quoting_every_row():
        response, y = design.read_response(table)
        T, blocks, plain = design.build(table, _learn(design, table))
    W = RawControls(len(y), [store(block, borrowed=_is_view(block)) for block in blocks])
    checks = [part.require_unchanged for part in W.parts]
    snapshot = Snapshot(table, plain, checks, partial(Guard, what="The array behind the frame"))
    return Sample(
        y, T, W, response, design.labels, rows, weights, Source(formula, design, snapshot)
    )


def locate(sample: Sample, wanted: Any, context: Mapping[str, Any]) -> tuple[Array, Design | None]:
    """The positions of terms in the model, or else the terms that are only in its data."""
    design = sample.source.design if sample.source else None
    positions, outside = find_columns(wanted, sample.labels, design, context)
    return np.array(positions, dtype=np.intp), outside


def extend(sample: Sample, wanted: Any, context: Mapping[str, Any]) -> tuple[Sample, Sample, Array]:
    """The sample without and with some terms of its data, on the same rows, and their positions."""
    source, added = sample.source, locate(sample, wanted, context)[1]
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
        fewer = _build(source.formula, source.design.unlearned(), table.only(kept), rows, weights)
        return extend(fewer, wanted, context)

    with table.quoting_every_row():
        T, blocks, _ = added.build(table, _learn(added, table, source.design))
    m, new = sample.m, T.shape[1]
    labels = [*sample.labels[:m], *added.labels[:new], *sample.labels[m:], *added.labels[new:]]
    W = RawControls(len(T), [*sample.W.parts, *map(store, blocks)])
    long = replace(sample, T=np.hstack([sample.T, T]), W=W, labels=labels, source=None)
    return sample, long, np.r_[m : m + new, len(sample.labels) + new : len(labels)]
