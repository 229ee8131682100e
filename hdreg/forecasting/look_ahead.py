"""Which of a formula's terms let a later row into an earlier one."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hdreg.design.row_dependence import same_on_subset
from hdreg.design.sample import Sample
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import shifted_in
from hdreg.numerics.arrays import Array
from hdreg.tables.table import Table

_FILLS_FROM_LATER = re.compile(r"\.(bfill|backfill|interpolate)\(")
_LEAD = re.compile(r"(?:\blag\(.*?, (?:k=|offset=)?|\.shift\()-(\d+)")
_CUTS = (0.25, 0.5, 0.75)  # the shares of the periods that are kept in a trial


def terms_that_look_ahead(sample: Sample, periods: Array) -> list[str]:
    """Leads, transforms that learn as scale() does, and code whose values later rows change."""
    if sample.source is None:
        return []
    spec = sample.source.spec
    found = [code.text for code in spec.code if _plainly_looks_ahead(code)]
    response = None if spec.response is None else spec.atoms[spec.response]
    if isinstance(response, Expression) and _has_learned(response):
        found.append(response.text)
    doubtful = [
        code
        for code in spec.code
        if code.text not in found and (not code.traits.elementwise or any(code.nested))
    ]
    if doubtful:
        table = sample.source.snapshot.table()
        found += [code.text for code in doubtful if any(_failed_trials(code, table, periods))]
    return found


def lead_of_response(sample: Sample) -> int:
    """How many periods ahead the response is, where its text says so; else 0."""
    return max(map(int, _LEAD.findall(sample.response)), default=0)


def _has_learned(code: Expression) -> bool:
    return code.has_learned or any(inner.has_learned for inner in code.nested)


def _plainly_looks_ahead(code: Expression) -> bool:
    if shifted := shifted_in(code):
        return any(step.offset < 0 for step in shifted.steps)
    return _has_learned(code) or bool(_FILLS_FROM_LATER.search(code.text))


def _failed_trials(code: Expression, table: Table, periods: Array) -> Iterator[bool]:
    """Run it without the later fitted rows. A lag or a fill sees the dropped rows too."""
    fitted = np.arange(len(table)) if table.rows is None else table.rows
    for cut in np.quantile(periods, _CUTS):
        later = periods > cut
        if not code.traits.elementwise:
            early = np.flatnonzero(~later)
            yield not same_on_subset(code, code.read(table), early, early)
        for inner in code.nested:
            kept = np.delete(np.arange(len(table.frame)), fitted[later])
            yield not same_on_subset(inner, inner.read(table.only(None)), kept, fitted[~later])
