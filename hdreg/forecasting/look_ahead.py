"""Which of a formula's terms let a later row into an earlier one."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hdreg.design.row_dependence import same_on_subset
from hdreg.design.sample import Sample
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import shifted_in
from hdreg.numerics.arrays import Integers
from hdreg.tables.table import Table

_FILLS_FROM_LATER = re.compile(r"\.(bfill|backfill|interpolate)\(")
_LEAD = re.compile(r"(?:\blag\(.*?, (?:k=|offset=)?|\.shift\()-(\d+)")
_CUTS = (0.25, 0.5, 0.75)  # the shares of the periods that are kept in a trial


def terms_that_look_ahead(sample: Sample, periods: Integers) -> list[str]:
    """The text of each term whose value on a row depends on the rows of later periods.

    Those are leads, backward fills, transforms that learn from all rows as scale() does, and any
    other code whose values change when the later rows are removed. The response counts only if it
    has learned. `periods` (n,) is in the order of the sample. A fit on arrays has no such terms.
    """
    if sample.source is None:
        return []
    spec = sample.source.spec
    terms = [code.text for code in spec.code if _plainly_looks_ahead(code)]
    response = None if spec.response is None else spec.atoms[spec.response]
    if isinstance(response, Expression) and _has_learned(response):
        terms.append(response.text)
    suspects = [code for code in spec.code if code.text not in terms and _may_read_other_rows(code)]
    if suspects:
        table = sample.source.snapshot.table()
        terms += [code.text for code in suspects if any(_failed_trials(code, table, periods))]
    return terms


def lead_of_response(sample: Sample) -> int:
    """The number of periods by which the response leads, read from its text; 0 if it shows none.

    It is k for lag(y, -k) or y.shift(-k), and the largest k if there are several.
    """
    return max(map(int, _LEAD.findall(sample.response)), default=0)


def _may_read_other_rows(code: Expression) -> bool:
    """Whether the code is not plainly row by row, or has a lag or a fill inside it."""
    return not code.traits.elementwise or any(code.nested)


def _has_learned(code: Expression) -> bool:
    """Whether a transform in the code, or in code nested in it, has kept something of the rows."""
    return code.has_learned or any(inner.has_learned for inner in code.nested)


def _plainly_looks_ahead(code: Expression) -> bool:
    """Whether the code is known without a trial to use later rows.

    It is if it is a lead of a column, has learned from the rows, or fills gaps from later values.
    """
    if shifted := shifted_in(code):
        return any(step.offset < 0 for step in shifted.steps)
    return _has_learned(code) or bool(_FILLS_FROM_LATER.search(code.text))


def _failed_trials(code: Expression, table: Table, periods: Integers) -> Iterator[bool]:
    """Whether an earlier row's value changed, in each trial without the later fitted rows.

    The rows are cut at each quartile of their `periods`. The code is tried on the earlier fitted
    rows. A lag or a fill inside it also sees the rows that the fit dropped, so its trial keeps
    them.
    """
    fitted = np.arange(len(table)) if table.rows is None else table.rows
    for cut in np.quantile(periods, _CUTS):
        later = periods > cut
        if not code.traits.elementwise:
            early = np.flatnonzero(~later)
            yield not same_on_subset(code, code.read(table), early, early)
        for inner in code.nested:
            kept = np.delete(np.arange(len(table.frame)), fitted[later])
            yield not same_on_subset(inner, inner.read(table.only(None)), kept, fitted[~later])
