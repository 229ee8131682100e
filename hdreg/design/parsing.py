"""From a parsed formula and a frame's columns to the terms of a model."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from hdreg.design.layout import BlockLayout
from hdreg.design.spec import ModelSpec
from hdreg.errors import FormulaError
from hdreg.formula.clock import Clock
from hdreg.formula.elsewhere import refuse_varying_slopes
from hdreg.formula.expansion import PENALIZED, REMOVED, Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.syntax import Code, Cols, Formula, Name, Node, Side, Span, Sum
from hdreg.formula.terms import ONE, Atoms, Terms
from hdreg.tables.table import DENSE, SPARSE, Table


def specs_of(
    formula: Formula,
    table: Table,
    context: Mapping[str, Any],
    reserved: Collection[int],
    clock: Clock | None,
    fills_gaps: bool,
    repeats: Collection[str] = (),
) -> list[ModelSpec]:
    """A spec for each response of the formula, all with the same terms on the right.

    `context` has the caller's variables, and `clock` the time for lags. `.` leaves alone the
    `reserved` columns, such as the cluster, and those behind the responses and the absorbed
    effects. The intercept is free unless it is removed, penalized, or spanned by those effects.
    Ranges and cols() leave out the column of a response that reads just one. Ranges of lags
    leave out the responses, and the terms that are named as their `repeats`. A response that is
    also a term on the right raises FormulaError.
    """
    atoms = Atoms(table.header, clock=clock, rows=len(table))
    left_side = Expansion(Side(formula.responses), atoms, context)
    responses = _responses(formula.responses, left_side)
    for factor in itertools.chain(*formula.absorbed):
        refuse_varying_slopes(factor.text, table.header)
    effects = Terms.of(tuple(map(left_side.atom, effect)) for effect in formula.absorbed)
    written = (tuple(dict.fromkeys(map(left_side.atom, effect))) for effect in formula.absorbed)
    absorbed = list({tuple(sorted(term)): term for term in written}.values())  # a:b is b:a
    response_columns = [atoms.columns(response) for response in responses]
    in_effects = (column for atom in effects.atoms.tolist() for column in atoms.columns(atom))
    expansion = Expansion(
        formula.side,
        atoms,
        context,
        # With I(y - y0) as the response, y0 may well be a control.
        response=[columns[0] for columns in response_columns if len(columns) == 1],
        reserved=[*reserved, *itertools.chain(*response_columns), *in_effects],
        bytes_per_column=0 if (table.kinds == SPARSE).any() else 8 * len(table),
        numeric=table.kinds == DENSE,
        outcomes={
            *(atoms.label((atom,)) for atom in responses),
            *_rescaled_columns(responses, atoms),
            *repeats,
        },
    )
    chosen = expansion.run()
    for term in zip(responses):
        if term in chosen.penalized or term in chosen.unpenalized or term in effects:
            raise FormulaError(
                f"The response {atoms.label(term)!r} is also on the right of ~. Remove it."
            )
    free, penalized = chosen.unpenalized, chosen.penalized
    if chosen.intercept == PENALIZED:
        penalized |= ONE
    elif chosen.intercept != REMOVED and not absorbed:
        free |= ONE
    if not (free or penalized or absorbed):
        raise FormulaError("The formula has no terms and no intercept: nothing is left to fit.")
    readings, swept = expansion.readings, expansion.swept
    layout = BlockLayout.of(expansion, atoms, table.row_index).on(table, atoms, free, penalized)
    spec = ModelSpec(
        atoms, free, penalized, responses[0], readings, swept, absorbed, layout, fills_gaps
    )
    spec.lagged = expansion.lagged
    spec.spared = [name for atom in responses if (name := atoms.label((atom,))) in expansion.spared]
    return [spec, *map(spec.for_response, responses[1:])]


def _responses(left: Node, expansion: Expansion) -> list[int]:
    """The atoms of the responses on the left of the ~.

    They may be columns, code and ranges of columns, joined by +. Anything else is refused.
    """
    items = left.items if isinstance(left, Sum) else ((True, left),)
    if not all(added and isinstance(item, Name | Code | Span | Cols) for added, item in items):
        raise FormulaError(
            "The left of ~ must be one response, or several joined by +. Write I(a - b) for a "
            "difference."
        )
    return expansion.run().penalized.singles.tolist()


def _rescaled_columns(responses: list[int], atoms: Atoms) -> Iterator[str]:
    """The name of each column that a response is a function of alone, as np.log(y) is of y.

    As a control, such a column would give the response away. The y of a lead of y would not, and is
    not among them.
    """
    for response in responses:
        code = atoms[response]
        if isinstance(code, Expression) and len(code.own_columns) == len(code.inputs):
            first, *others = dict.fromkeys(code.own_columns)
            if not others:
                yield first
