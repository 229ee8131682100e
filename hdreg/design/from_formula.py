"""Samples from a formula and a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdreg.design import rowwise
from hdreg.design.design import Design
from hdreg.design.lookup import find_columns
from hdreg.design.pieces import Values
from hdreg.design.rowwise import Groups
from hdreg.design.sample import Rows, Sample, Source
from hdreg.linalg.blas import Array
from hdreg.linalg.raw_controls import RawControls, store
from hdreg.linalg.solve import require_workspace
from hdreg.tables.missing import Gaps
from hdreg.tables.snapshot import Snapshot
from hdreg.tables.table import Table, as_frame


def read_frame(
    formula: str, data: Any, context: Mapping[str, Any], missing: str, cluster: Any, weights: Any
) -> tuple[Sample, Groups | None]:
    table = Table(as_frame(data))
    given = {"cluster": cluster, "weights": weights}
    index, header = table.index, table.header
    series = {k: rowwise.read(k, v, index, table) for k, v in given.items() if v is not None}
    # df["w"] names its column just as "w" does.
    names = (v if rowwise.is_name(v) else getattr(v, "name", None) for v in given.values())
    reserved = tuple(header.position(str(n)) for n in names if n is not None and str(n) in header)
    design = Design.parse(formula, table, context, reserved)

    gaps = Gaps(len(table))
    numbers = rowwise.screen(series.get("weights"), series.get("cluster"), gaps)
    design.find_gaps(table, gaps, response=True)
    rows = Rows(index, gaps.rows_to_fit(missing), int(gaps.incomplete.sum()), missing)
    gaps.announce()
    kept = None if numbers is None else numbers[rows.kept]
    sample = _build(formula, design, table.only(rows.kept), rows, kept, reserved)
    return sample, None if cluster is None else rowwise.groups(series["cluster"], rows)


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


def _build(
    formula: str,
    design: Design,
    table: Table,
    rows: Rows,
    weights: Array | None,
    reserved: tuple[int, ...],
) -> Sample:
    response, y = design.read_response(table)
    T, blocks, plain = design.build(table, _learn(design, table))
    source = Source(formula, design, Snapshot(table, plain), reserved)
    W = RawControls(len(y), [store(block, borrowed=_is_view(block)) for block in blocks])
    return Sample(y, T, W, response, design.labels, rows, weights, source)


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
        design = Design.parse(source.formula, table, source.design.context, source.reserved)
        rows = replace(sample.rows, kept=kept)
        fewer = _build(source.formula, design, table.only(kept), rows, weights, source.reserved)
        return extend(fewer, wanted, context)

    T, blocks, _ = added.build(table, _learn(added, table, source.design))
    m, new = sample.m, T.shape[1]
    labels = [*sample.labels[:m], *added.labels[:new], *sample.labels[m:], *added.labels[new:]]
    W = RawControls(len(T), [*sample.W.parts, *map(store, blocks)])
    long = replace(sample, T=np.hstack([sample.T, T]), W=W, labels=labels, source=None)
    return sample, long, np.r_[m : m + new, len(sample.labels) + new : len(labels)]
