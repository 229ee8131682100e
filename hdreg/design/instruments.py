"""A sample with endogenous columns, and its instruments on the same rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdreg.covariance.dependence import Dependence
from hdreg.design.built_from import terms_built_from
from hdreg.design.data import read_data
from hdreg.design.from_formula import build_sample, locate, read_frame
from hdreg.design.row_options import RowOptions
from hdreg.design.sample import Sample
from hdreg.design.spec import ModelSpec
from hdreg.errors import FormulaError, listing, warn
from hdreg.formula.clock import Clock
from hdreg.formula.expansion import Expansion
from hdreg.formula.expressions import Expression
from hdreg.formula.instruments import split_instruments
from hdreg.formula.syntax import Dot, parse_formula, parse_terms, summands
from hdreg.formula.terms import Atoms, Terms
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Positions
from hdreg.storage.raw_controls import RawControls, store
from hdreg.tables.table import DENSE, Table

_INSTRUMENT_IT = "Give it an instrument, as in [D + D:m ~ z + z:m] + m"


@dataclass(frozen=True)
class Instruments:
    """The excluded instruments, on the sample's rows.

    Factors keep every level unless they were given contrasts, so the columns may be collinear.
    """

    columns: RawControls
    labels: list[str]
    terms: dict[str, range]  # the positions of each term's columns, by the term's name
    spec: ModelSpec
    first_stage: str  # what follows the ~ in its formula


def _spec(text: str, table: Table, context: Mapping[str, Any], clock: Clock | None) -> ModelSpec:
    """The spec of the instruments that this text names.

    All its terms are held as penalized ones, so that factors keep every level and sparse columns
    stay sparse. It has no intercept and no response.
    """
    side = parse_terms(text)
    atoms = Atoms(table.header, clock=clock, rows=len(table))
    if any(isinstance(node, Dot) for node in summands(side.root)):
        raise FormulaError(
            "Name the instruments, as in z1:z140 or cols('z*'). '.' is for controls."
        )
    expansion = Expansion(side, atoms, context, numeric=table.kinds == DENSE)
    chosen = expansion.run()
    if expansion.blocks or expansion.matrices:
        raise FormulaError("block() is for the controls. Give the instruments as columns.")
    terms = chosen.unpenalized | chosen.penalized
    if not terms:
        raise FormulaError(f"{text!r} names no instrument. The intercept is a control.")
    return ModelSpec(atoms, Terms(), terms, readings=expansion.readings)


def _names(spec: ModelSpec) -> dict[frozenset[str], str]:
    """The name of each term and of the response, keyed so that a:b equals b:a and C(g) equals g.

    The intercept and the absorbed effects are left out. C(g, contr.sum) does not equal g.
    """

    def factor(atom: int) -> str:
        """The atom's name, without any C() around it."""
        label = spec.atoms.label((atom,))
        return label[2:-1] if label.startswith("C(") else label

    response = [] if spec.response is None else [(spec.response,)]
    terms = [*spec.unpenalized, *spec.penalized, *response]
    return {frozenset(map(factor, term)): spec.atoms.label(term) for term in terms if term}


def read_instrumented(
    formula: str, data: Any, context: Mapping[str, Any], missing: str, options: RowOptions
) -> tuple[Sample, Dependence, str, Instruments]:
    """The sample, its dependence, the text of its endogenous terms, and the instruments.

    The sample is that of the outcome's equation, with the endogenous columns in T, on the rows that
    have the instruments too. It refuses several responses, an instrument that is also a term or the
    response of that equation, and a control or instrument that is computed row by row from an
    endogenous term.
    """
    parts = split_instruments(formula)
    table = read_data(data, formula, options)
    written = set(summands(parse_formula(parts.exogenous).side.root))
    in_both = written.intersection(summands(parse_terms(parts.endogenous).root))
    if in_both:
        node = next(iter(in_both))
        raise FormulaError(
            f"{getattr(node, 'text', parts.endogenous)!r} is both endogenous and a control. Write "
            "it only before the instruments' ~."
        )
    given = options.read(table.row_index, table)
    spec = _spec(parts.instruments, table, context, given.clock)
    responses, readings = read_frame(parts.structural, table, context, missing, given, beside=spec)
    if len(responses) > 1:
        raise FormulaError(
            f"hdiv() takes one response, not {listing(responses)}. Fit each in turn."
        )
    sample = readings[0].sample
    assert sample.source is not None
    model_names = _names(sample.source.spec)
    instrument_names = _names(spec)
    if twice := [name for key, name in instrument_names.items() if key in model_names]:
        raise FormulaError(
            f"The instrument {listing(twice)} is also a control, an endogenous term or the "
            "response. An instrument must be excluded from the outcome's equation; the controls "
            "already serve as their own."
        )
    _refuse_functions_of_endogenous(sample, parts.endogenous, spec)
    fitted = table.only(sample.rows.kept)
    with fitted.quoting_every_row():
        values = spec.learn(fitted)
        require_memory(spec.size(fitted), "Building the instruments", "Use fewer of them.")
        built = spec.build(fitted, values)[1].values
    columns = RawControls(len(fitted), [store(_owned(block)) for block in built])
    terms = {spec.atoms.label(term): span for term, span in spec.spans.items()}
    instruments = Instruments(columns, spec.labels, terms, spec, parts.first_stage)
    return sample, readings[0].dependence, parts.endogenous, instruments


def _owned(block: Any) -> Any:
    """The block, copied if it is a view of the user's frame, as no snapshot watches it."""
    if isinstance(block, np.ndarray) and not block.flags.writeable:
        return np.array(block)
    return block


def _refuse_functions_of_endogenous(sample: Sample, text: str, instruments: ModelSpec) -> None:
    """Raise if a control or an instrument is a function of an endogenous term, as D:x is of D.

    `text` names the endogenous terms. Code that may read other rows gets only a warning, since it
    may leave out the row's own value, as a leave-out mean does.
    """
    assert sample.source is not None
    model = sample.source.spec
    endogenous = Terms.of(map(model.term_at, endogenous_positions(sample, text).tolist()))
    endogenous_keys = {tuple(sorted(term)) for term in endogenous}
    for term, spec in itertools.product(endogenous, (model, instruments)):
        for other in terms_built_from(sample.source, term, spec):
            if spec is model and tuple(sorted(other)) in endogenous_keys:
                continue
            name, source = spec.atoms.label(other), model.atoms.label(term)
            role = "control" if spec is model else "instrument"
            cause = f"The {role} {name!r} is made from the endogenous {source!r}"
            code = [spec.atoms[atom] for atom in other]
            if all(x.traits.elementwise for x in code if isinstance(x, Expression)):
                way_out = _INSTRUMENT_IT if spec is model else "Remove it"
                raise FormulaError(
                    f"{cause}, and so is endogenous too. {way_out}. If you do take it for "
                    "exogenous, make it a column of the data."
                )
            warn(f"{cause}, but is taken for exogenous. It is not, if it uses the row's own value.")


def first_stage_sample(
    sample: Sample,
    endogenous: Positions,
    position: int,
    instruments: Instruments,
    used: Iterable[str],
) -> Sample:
    """The sample of a first stage: one endogenous column on the instruments and the controls.

    `endogenous` holds the positions in T of all the endogenous columns, and `position` that of the
    response. The free terms are the instruments whose names are `used` and the exogenous free
    terms. The penalized terms, the absorbed effects, the rows and the weights stay the same.
    """
    source = sample.source
    assert source is not None
    spec = source.spec.unlearned()
    atoms = spec.atoms
    given = instruments.spec.unlearned()
    by_label = {given.atoms.label(tuple(sorted(term))): term for term in given.penalized}

    def renumber(atom: int) -> int:
        """The number among the model's atoms of an atom of the instruments."""
        meaning = given.atoms[atom]
        if isinstance(meaning, str):  # both number the data's columns alike
            return atom
        return atoms.number(meaning)

    added = Terms.of(tuple(map(renumber, by_label[label])) for label in used)
    exogenous = spec.unpenalized - Terms.of(map(source.spec.term_at, endogenous.tolist()))
    readings = spec.readings | given.readings
    first = ModelSpec(
        atoms,
        added | exogenous,
        spec.penalized,
        readings=readings,
        absorbed=spec.absorbed,
        layout=spec.layout,
        fills_gaps=spec.fills_gaps,
    )
    name = sample.labels[position]
    formula = f"{name} ~ {instruments.first_stage}"
    response = name, np.array(sample.T[:, position])
    table = source.snapshot.table()
    built = build_sample(formula, first, table, sample.rows, sample.weights, response)
    return replace(built, calendar=sample.calendar)


def endogenous_positions(sample: Sample, text: str) -> Positions:
    """The ascending positions in T of the columns of the endogenous terms that `text` names."""
    assert sample.source is not None
    positions = locate(sample, text, sample.source.spec.context)[0]
    if not len(positions) or "Intercept" in (sample.labels[position] for position in positions):
        raise FormulaError(f"{text!r} must be endogenous terms of the model, without an intercept.")
    return positions
