"""From a formula and a long frame to a `Panel`, with an error for each way that it can fail."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.checks.adoption import NEVER, adoptions
from hdreg.design.absorbed import Absorbed
from hdreg.design.from_formula import read_frame
from hdreg.design.row_options import RowOptions, RowValues
from hdreg.design.sample import Sample
from hdreg.design.times import warn_if_sparse
from hdreg.errors import DataError, FormulaError, OptionError, counted, listing, warn
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.groups import nested_levels
from hdreg.report.row_count import RowCount
from hdreg.synth.panel import Panel
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_labels
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers

_SHAPE = "'y ~ treated | unit + year'"
_WITH_CONTROLS = "'y ~ unpen(treated) + x1:x200 | unit + year'"
_NAME_OF_A_TIME = re.compile(r"(^|[\W_])(t|time|date|period|year|yr|quarter|qtr|month|week|day)s?$")
_YEARS = range(1800, 2101)


def read_panel(
    formula: str, data: Any, context: Mapping[str, Any], missing: str, by_row: RowOptions
) -> Panel:
    """The panel that a formula such as "y ~ treated | unit + year" describes in a long frame.

    `context` has the caller's variables, `missing` is the policy for missing values, and `by_row`
    has any weights and clusters. The other terms become the controls. This raises unless each cell
    has at most one row, and the treatment is 0 or 1 and never switches off. It warns if the unit
    looks like a time and the time does not. A row that was dropped for a missing value can still
    date its unit's adoption.
    """
    table = Table.read(data)
    given = by_row.read(table.row_index, table)
    responses, readings = read_frame(formula, table, context, missing, given)
    if len(responses) > 1:
        raise FormulaError(f"hdsynth() takes one response, not {listing(responses)}. Fit each.")
    sample = readings[0].sample
    sample.require_finite_response()
    unit, time = _unit_and_time(sample)
    columns = _treatment_columns(sample)
    treatment = sample.labels[columns[-1]]
    values = sample.columns(columns[-1:])[:, 0]
    calendar = _calendar(unit, time)
    period_of_level = calendar.periods(pd.Series(time.levels)).astype(np.int64)
    period = period_of_level[time.codes]
    controls = sample.only(np.delete(np.arange(len(sample.labels)), columns))
    panel = Panel(
        replace(controls, absorbed=()),
        treatment,
        unit,
        _clusters(given, sample, unit),
        calendar,
        period,
        adoption=np.full(len(period), NEVER),  # until the treatment's values have been checked
        from_outcome=_from_outcome(sample),
        row_count=RowCount.of(sample.rows),
    )
    _require_one_row_a_cell(panel)
    _require_zero_or_one(panel, values)
    treated = values == 1
    first_treated = adoptions(treated, unit.codes, period)
    panel = replace(panel, adoption=first_treated[unit.codes])
    _require_lasting(panel, treated)
    if _looks_like_time(unit) and not _looks_like_time(time):
        warn(f"{unit.name!r} looks like the time, but is taken for the unit. {_swap(unit, time)}")
    warn_if_sparse(calendar, "Event time")
    return _dated_by_dropped_rows(panel, sample, table)


def _unit_and_time(sample: Sample) -> tuple[Absorbed, Absorbed]:
    """The unit and the time: the formula's absorbed factors, which must be just those two."""
    if len(sample.absorbed) != 2:
        more = " Other effects can be controls, such as C(region):C(year)."
        raise FormulaError(
            f"hdsynth() needs the unit and then the time after the |, as in {_SHAPE}, but the "
            f"formula has {counted(len(sample.absorbed), 'factor')} there."
            + (more if len(sample.absorbed) > 2 else "")
        )
    unit, time = sample.absorbed
    if time.levels.nlevels > 1:
        raise FormulaError(f"The time must be one column, not {time.name!r}. Make a date of them.")
    return unit, time


def _treatment_columns(sample: Sample) -> Positions:
    """The positions of the treatment's columns, of which the last marks the treated rows.

    The treatment is the first free term, or the only term. It must have one column; or two if it is
    a penalized factor, which has a dummy for every level.
    """
    assert sample.source is not None
    spans = [span for term, span in sample.source.spec.spans.items() if term]
    if not spans or (sample.m == 0 and len(spans) > 1):
        raise FormulaError(
            f"hdsynth() needs one treatment, as in {_SHAPE}. Beside controls it stands first in "
            f"unpen(), as in {_WITH_CONTROLS}."
        )
    columns = np.array(spans[0])
    has_every_level = sample.m == 0 and len(columns) == 2  # as a penalized factor does
    if len(columns) != 1 and not has_every_level:
        raise DataError(
            "The treatment must be one column of 0 and 1, but it is coded as "
            f"{listing(sample.label(columns), 4)}. Write it as I(status == 'treated')."
        )
    return columns


def _from_outcome(sample: Sample) -> tuple[str, ...]:
    """The labels of the terms that read every data column that the outcome does, as its lags do."""
    assert sample.source is not None
    spec = sample.source.spec
    atoms = spec.atoms
    if spec.response is None:
        return ()
    outcome = set(atoms.columns(spec.response))
    return tuple(
        atoms.label(term)
        for term in spec.spans
        if outcome and outcome <= {column for atom in term for column in atoms.columns(atom)}
    )


def _swap(unit: Absorbed, time: Absorbed) -> str:
    """The sentence that tells the user to exchange the unit and the time in the formula."""
    return f"The unit comes first: write '| {time.name} + {unit.name}'."


def _looks_like_time(factor: Absorbed) -> bool:
    """Whether a factor is named like a time, or has dates or numbers from 1800 to 2100 as levels.

    It only words warnings and errors: the order in the formula decides which factor is the time.
    """
    levels = factor.levels
    if _NAME_OF_A_TIME.search(factor.name.casefold()):
        return True
    if levels.dtype.kind in "iuf":
        return bool(_YEARS[0] <= levels.min() and levels.max() <= _YEARS[-1])
    return isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex)


def _calendar(unit: Absorbed, time: Absorbed) -> Calendar:
    """The calendar of the time's levels.

    If they are no times but the unit's look like them, the error says to exchange the two.
    """
    try:
        return Calendar.learn(time.name, pd.Series(time.levels))
    except DataError as error:
        if not _looks_like_time(unit):
            raise
        raise DataError(f"{time.name!r} is not a time. {_swap(unit, time)}") from error


def _clusters(given: RowValues, sample: Sample, unit: Absorbed) -> Absorbed:
    """The clusters: the user's groups of units, or `unit` itself if they add nothing to it.

    The labels are sorted as text, so that the order of the rows does not matter. This raises for
    two ways of clustering, or if a unit lies in several clusters.
    """
    if not given.ways:
        return unit
    if len(given.ways) > 1:
        raise OptionError(
            "hdsynth() clusters in one way, by the units or by groups of them: its errors compare "
            "whole paths over time. Name one."
        )
    name = str(given.ways[0].name)
    codes, labels = number_labels(name, given.ways[0].iloc[sample.rows.kept])
    labels, order = labels.astype(str).sort_values(return_indexer=True)
    codes = np.argsort(order)[codes]
    nested = nested_levels(unit.codes, codes)
    if not nested.all():
        raise OptionError(
            f"Each unit must lie in one cluster, but {name!r} changes within "
            f"{listing(unit.levels[~nested], 4)}. Cluster by the unit, or by groups of units."
        )
    if len(labels) == len(unit.levels):
        return unit
    return Absorbed(name, codes, labels)


def _require_one_row_a_cell(panel: Panel) -> None:
    """Raise if some unit has several rows in one period."""
    cells = panel.unit.codes * len(panel.periods) + panel.position
    repeated = pd.Index(cells).duplicated()
    if repeated.any():
        first = panel.calendar.label(panel.period[repeated][0])
        raise DataError(
            f"A unit has one row for each {panel.calendar.name!r}, but there are repeated rows for "
            f"{panel.name_units(repeated)}, as in {first}. Drop or average them, or name a finer "
            "unit."
        )


def _require_zero_or_one(panel: Panel, values: Floats) -> None:
    """Raise unless the treatment's `values` (n,) are all 0 or 1, and some are 1."""
    other = (values != 0) & (values != 1)
    if other.any():
        raise DataError(
            f"The treatment {panel.treatment!r} must be 0 or 1, but is {values[other][0]:g} or "
            f"the like for {panel.name_units(other)}. For any dose, write I({panel.treatment} > 0)."
            + (" The treatment is the first term in unpen()." if panel.sample.m else "")
        )
    if not values.any():
        raise DataError(f"The treatment {panel.treatment!r} is 0 in every row: no unit is treated.")


def _require_lasting(panel: Panel, treated: Mask) -> None:
    """Raise unless the data's `treated` (n,) holds in every row from its unit's adoption on."""
    off = panel.treated & ~treated
    if not off.any():
        return
    unit, time = panel.unit, panel.calendar.name
    way_out = "Treat a unit from its adoption on, or drop its later rows."
    if unit.name.casefold() != time.casefold() and _looks_like_time(unit):
        way_out = f"The unit comes first: write '| {time} + {unit.name}'."
    raise DataError(
        f"The treatment {panel.treatment!r} switches off again for {panel.name_units(off)}, as at "
        f"{time} {panel.calendar.label(panel.period[off][0])}. {way_out}"
    )


def _dated_by_dropped_rows(panel: Panel, sample: Sample, table: Table) -> Panel:
    """The panel with a unit's adoption moved earlier, if a dropped row shows it treated before.

    A row without an outcome can still be the first in which its unit is treated. Such rows are read
    only if the treatment is a plain column of the `table`, and count only if the `sample` has their
    unit and their time. This raises if the earlier adoption means that the treatment switches off
    in a kept row.
    """
    dropped = np.delete(np.arange(len(table)), sample.rows.kept)
    if len(dropped) == 0 or panel.treatment not in table.header:
        return panel
    assert sample.source is not None
    spec, dropped_rows = sample.source.spec, table.only(dropped)
    values = as_numbers(dropped_rows.column(table.header.position(panel.treatment)))
    pairs = zip(sample.absorbed, spec.absorbed, strict=True)
    units, times = (factor.locate(term, spec.atoms, dropped_rows) for factor, term in pairs)
    treated = np.asarray(values == 1) & (units >= 0) & (times >= 0)
    periods = panel.calendar.periods(pd.Series(sample.absorbed[1].levels)).astype(np.int64)
    first_treated = panel.by_unit(panel.adoption)
    np.minimum.at(first_treated, units[treated], periods[times[treated]])
    redated = replace(panel, adoption=first_treated[panel.unit.codes])
    _require_lasting(redated, panel.treated)
    return redated
