"""From a formula and a long frame to a `Panel`, with an error for each way that it can fail."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdreg.design.absorbed import Absorbed
from hdreg.design.data import read_data
from hdreg.design.from_formula import read_frame
from hdreg.design.row_options import RowOptions, RowValues
from hdreg.design.sample import Sample
from hdreg.design.times import read_calendar
from hdreg.design.units import NamedGrouping, labels_of
from hdreg.errors import DataError, FormulaError, OptionError, counted, listing, warn
from hdreg.formula.clock import Clock
from hdreg.formula.elsewhere import refuse_varying_slopes
from hdreg.formula.expansion import Expansion
from hdreg.formula.syntax import Formula, Side, parse_formula
from hdreg.formula.terms import Atoms
from hdreg.numerics.arrays import Floats, Integers
from hdreg.numerics.groups import nested_levels, renumbered
from hdreg.report.row_count import RowCount
from hdreg.storage.provenance import NO_BLOCK
from hdreg.synth.panel import Panel
from hdreg.synth.treatment import SHAPE, Treatment
from hdreg.tables.calendar import Calendar
from hdreg.tables.labels import number_labels
from hdreg.tables.table import Table

_NAME_OF_A_TIME = re.compile(r"(^|[\W_])(t|time|date|period|year|yr|quarter|qtr|month|week|day)s?$")
_YEARS = range(1800, 2101)


@dataclass(frozen=True)
class _Factor:
    """The unit or the time on every original row. As the unit, it is also an input of lags."""

    text: str
    codes: Integers  # -1 where it is missing
    labels: pd.Series  # of an interaction, those of its first variable

    def on_every_row(self, table: Table) -> pd.Series:
        """The code of each row, or NaN. The table is the fitted one, as there are no new rows."""
        return pd.Series(self.codes).where(self.codes >= 0)

    @property
    def looks_like_time(self) -> bool:
        """Whether it is named like a time, or holds dates or numbers from 1800 to 2100.

        This only words warnings and errors: the formula's order decides which factor is the time.
        """
        levels = number_labels(self.text, self.labels)[1]
        if _NAME_OF_A_TIME.search(self.text.casefold()):
            return True
        if levels.dtype.kind in "iuf":
            return bool(_YEARS[0] <= levels.min() and levels.max() <= _YEARS[-1])
        return isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex)


def read_panel(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    missing: str,
    by_row: RowOptions,
    freq: Any = None,
) -> Panel:
    """The panel that a formula such as "y ~ treated | unit + year" describes in a long frame.

    `context` has the caller's variables, `missing` is the policy for missing values, and `by_row`
    has any weights and clusters. The other terms become the controls. The unit and the time are
    read first and from all rows, so that lags follow them, and a dropped row can date an adoption.
    This raises unless each cell has at most one row, and the treatment is 0 or 1 and stays on.
    """
    table = read_data(data, formula, by_row)
    parsed = parse_formula(formula)
    unit, time = _unit_and_time(parsed, table, context)
    given = by_row.read(table.row_index, table)
    if (time.codes >= 0).any():  # otherwise no row can be fitted, which has its own message
        calendar = _calendar(unit, time, freq)
        periods = calendar.periods(time.labels)
        # A lag's own time= counts in its units, as it does without a clock. Dates have none.
        has_units = calendar.dates is None or not _are_plain_dates(time.labels)
        column = None if has_units else time.text
        given = replace(given, clock=Clock(calendar, table.row_index, periods, column, unit=unit))
    responses, readings = read_frame(formula, table, context, missing, given)
    if len(responses) > 1:
        raise FormulaError(f"hdsynth() takes one response, not {listing(responses)}. Fit each.")
    sample = readings[0].sample
    sample.require_finite_response()
    _require_plain_controls(sample)
    treatment = Treatment.of(sample, parsed, table)
    controls = sample.only(np.delete(np.arange(len(sample.labels)), treatment.columns))
    panel = Panel(
        replace(controls, absorbed=()),
        treatment.name,
        sample.absorbed[0],
        _clusters(given, sample, sample.absorbed[0]),
        calendar,
        periods[sample.rows.kept].astype(np.int64),
        treatment.adoption(unit.codes, periods),
        from_outcome=_from_outcome(sample),
        row_count=RowCount.of(sample.rows),
    )
    _require_one_row_a_cell(panel)
    _require_zero_or_one(panel, treatment.values)
    _require_lasting(panel, treatment, _swap(unit, time) if unit.looks_like_time else "")
    _check_units_without_treatment(panel, treatment, unit)
    if unit.looks_like_time and not time.looks_like_time:
        warn(f"{unit.text!r} looks like the time, but is taken for the unit. {_swap(unit, time)}")
    return panel


def _are_plain_dates(times: pd.Series) -> bool:
    """Whether times that read as dates are held as dates or text, and not as numbers or periods."""
    return times.dtype.kind in "MOU" and not isinstance(times.dtype, pd.PeriodDtype)


def _unit_and_time(
    formula: Formula, table: Table, context: Mapping[str, Any]
) -> tuple[_Factor, _Factor]:
    """The unit and the time: the factors after the |, which must be just those two."""
    effects = list({frozenset(effect): effect for effect in formula.absorbed}.values())
    if len(effects) != 2:
        more = " Other effects can be controls, such as C(region):C(year)."
        raise FormulaError(
            f"hdsynth() needs the unit and then the time after the |, as in {SHAPE}, but the "
            f"formula has {counted(len(effects), 'factor')} there."
            + (more if len(effects) > 2 else "")
        )
    atoms = Atoms(table.header, rows=len(table))
    expansion = Expansion(Side(), atoms, context)
    factors: list[_Factor] = []
    for effect in effects:
        for node in effect:
            refuse_varying_slopes(node.text, table.header)
        term = tuple(dict.fromkeys(map(expansion.atom, effect)))
        name = atoms.label(term)
        if factors and len(term) > 1:
            raise FormulaError(f"The time must be one column, not {name!r}. Make a date of them.")
        named = NamedGrouping(name, "effect", tuple(atoms[atom] for atom in term))
        factors.append(_Factor(name, named.on(table).codes, labels_of(named.parts[0], table)))
    return factors[0], factors[1]


def _from_outcome(sample: Sample) -> tuple[str, ...]:
    """The labels of the terms that read all of the `outcome_columns`, as the outcome's lags do."""
    assert sample.source is not None
    spec, outcome = sample.source.spec, sample.source.outcome_columns
    reading = (term for term in spec.spans if outcome <= spec.atoms.value_columns(term))
    return tuple(map(spec.atoms.label, reading)) if outcome else ()


def _swap(unit: _Factor, time: _Factor) -> str:
    """The sentence that tells the user to exchange the unit and the time in the formula."""
    return f"The unit comes first: write '| {time.text} + {unit.text}'."


def _calendar(unit: _Factor, time: _Factor, freq: Any) -> Calendar:
    """The calendar of the time, under the user's `freq`.

    If it is no time but the unit looks like one, the error says to exchange the two.
    """
    try:
        return read_calendar(time.text, time.labels, freq)
    except DataError as error:
        if time.looks_like_time or not unit.looks_like_time:
            raise
        raise DataError(f"{time.text!r} is not a time. {_swap(unit, time)}") from error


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
    if renumbered(cells).max() + 1 < len(cells):
        repeated = pd.Index(cells).duplicated()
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


def _require_lasting(panel: Panel, treatment: Treatment, swap: str) -> None:
    """Raise unless the treatment is 1 in every row from its unit's adoption on.

    `swap` is the advice to exchange the unit and the time, if that is the likely cause.
    """
    off = panel.treated & (treatment.values != 1)
    if not off.any():
        return
    keep_on = "Treat a unit from its adoption on, or drop its later rows."
    way_out = swap or f"{treatment.reading_of_levels} {keep_on}".strip()
    first = panel.calendar.label(panel.period[off].min())
    raise DataError(
        f"The treatment {panel.treatment!r} switches off again for {panel.name_units(off)}, as at "
        f"{panel.calendar.name} {first}. {way_out}"
    )


def _check_units_without_treatment(panel: Panel, treatment: Treatment, unit: _Factor) -> None:
    """Warn of units that were dropped as their treatment is missing throughout, or raise.

    A missing date of adoption may mean never, or unknown. If every other unit adopts, the two
    readings differ most, so the user must choose.
    """
    rows = treatment.unknown_rows(unit.codes)
    if len(rows) == 0:
        return
    message = (
        f"The treatment {treatment.name!r} is missing in every row of {counted(len(rows), 'unit')} "
        f"({listing(unit.labels.iloc[rows], 4)}). If they are never treated, make it a column "
        "of the data that is 0 for them, as df.year >= df.start is, so that they serve as donors. "
        "If that is not known, drop them."
    )
    if panel.adopts.all():
        raise DataError(message)
    warn(message)


def _require_plain_controls(sample: Sample) -> None:
    """Raise for controls in blocks or with filled gaps, for which no method here allows."""
    if blocks := [block.name for block in sample.W.blocks if block != NO_BLOCK]:
        raise FormulaError(
            f"hdsynth() takes no blocks or matrices, such as {listing(blocks)}. Give their terms "
            "as ordinary controls."
        )
    if sample.rows.filled:
        raise OptionError(
            f"hdsynth() does not fill gaps, and the controls have some in {sample.rows.filled:,} "
            "rows: a mean in a unit's series would pass for a shock. Interpolate them within each "
            "unit, or use missing='drop' with method='did'."
        )
