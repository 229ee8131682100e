"""Which terms are functions of another: D:age and I(D**2) are of D, and its lag is not."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from hdreg.design.changes import pools_rows, read_same_rows
from hdreg.design.reach import reads_own_row
from hdreg.design.sample import Sample, Source
from hdreg.design.spec import ModelSpec
from hdreg.formula.expressions import Expression
from hdreg.formula.shifted import shifted_in
from hdreg.formula.terms import Atoms, Term, Terms
from hdreg.linalg.prepared_controls import is_constant
from hdreg.numerics import rank
from hdreg.numerics.arrays import Floats, Mask, Positions
from hdreg.numerics.blas import row_squares
from hdreg.numerics.rounding import SPANNED, is_rounding
from hdreg.storage.indicator_matrix import IndicatorMatrix
from hdreg.storage.interface import MEAN, SPREAD
from hdreg.storage.raw_controls import RawControls, store

_HIGHEST_POWER = 4


def variables_of(source: Source, atoms: Atoms, term: Term) -> frozenset[str]:
    """The names of the variables that a term reads on its own row. A lag counts as one itself."""
    variables: set[str] = set()
    for atom in term:
        meaning = atoms[atom]
        if isinstance(meaning, str):
            variables.add(meaning)
        elif isinstance(meaning, Expression):
            variables |= read_on_own_row(source, meaning)
    return frozenset(variables)


def read_on_own_row(source: Source, code: Expression) -> set[str]:
    """The names of the variables that some code reads on its own row, with its nested code.

    A difference counts as its column. A lag does not read its own row's value, and so stands under
    its own name. The columns in by= and time= are no variables.
    """
    if shifted := shifted_in(code):
        return {shifted.column if shifted.reads_own_row else shifted.identity}
    variables = set(code.own_columns)
    for inner in code.nested:
        table = source.table_for([inner])
        own = {name for name in inner.own_columns if reads_own_row(inner, name, table)}
        variables |= own or {inner.identity}
    return variables


def terms_built_from(source: Source, term: Term, spec: ModelSpec) -> Iterator[Term]:
    """The terms of `spec` that read every variable that a `term` of the source's own spec reads.

    Free, penalized and absorbed terms are all searched, and `term` itself is among the results if
    `spec` has it. They need not be functions of it: x is among those of I(x > 0). The intercept
    reads nothing, and gives none.
    """
    atoms = spec.atoms
    header = atoms.header
    wanted = variables_of(source, source.spec.atoms, term)
    columns = {column for atom in term for column in source.spec.atoms.columns(atom)}
    coded = range(len(header), len(header) + len(atoms.others))
    related = (atom for atom in coded if not columns.isdisjoint(atoms.columns(atom)))
    reading = {header.position(name) for name in wanted if name in header}
    reading |= {atom for atom in related if wanted & variables_of(source, atoms, (atom,))}
    for terms in (spec.unpenalized, spec.penalized, Terms.of(spec.absorbed)):
        # Among thousands of plain columns, only these can matter.
        singles = terms.singles[np.isin(terms.singles, list(reading))]
        candidates = [(atom,) for atom in singles.tolist()] + list(terms.others.values())
        for other in candidates:
            if not reading.isdisjoint(other) and wanted <= variables_of(source, atoms, other):
                yield other


def controls_built_from(sample: Sample, position: int) -> Positions:
    """The ascending positions in W of the controls that are made from a free column.

    `position` is that column's in T. For D they include D:age and I(D**2) but not lag(D), and for
    I(x > 0) they include x. Without a formula, only `functions_of` it show.
    """
    functions = functions_of(sample, position)
    controls = (functions[functions >= sample.m] - sample.m).tolist()
    if sample.source:
        spec = sample.source.spec
        for term in terms_built_from(sample.source, spec.term_at(position), spec):
            columns = spec.span_of(term)
            controls += [column - sample.m for column in columns if column >= sample.m]
    return np.unique(controls).astype(np.intp)


def functions_of(sample: Sample, position: int) -> Positions:
    """The positions in the model of the other columns that are functions of a free column alone.

    They are the code that reads just the same columns on the same rows, such as I(age**2) for age
    or diff(age**2) for diff(age); and any column whose values are a polynomial in it and its
    logarithm, such as a ready-made square. A column with two values has none, as they would be
    collinear with it.
    """
    values = sample.columns(np.array([position]))[:, 0]
    if len(np.unique(values)) < 3:
        return np.zeros(0, dtype=np.intp)
    found = np.flatnonzero(_are_polynomials_in(values, sample)).tolist()
    if source := sample.source:
        spec, treatment = source.spec, source.spec.term_at(position)
        for term in terms_on_same_rows(source, treatment, alone=True):
            if not pools(source, term, treatment):
                found += spec.span_of(term)
        found = np.setdiff1d(found, factor_columns(sample, position)).tolist()
    return np.setdiff1d(found, [position]).astype(np.intp)


def factor_columns(sample: Sample, position: int) -> range:
    """The positions of all the columns of the factor that has this free column; else none."""
    if sample.source is None:
        return range(0)
    spec = sample.source.spec
    term = spec.term_of(position)
    variable = spec.variables.get(term[0]) if len(term) == 1 else None
    return spec.spans[term] if variable and variable.levels else range(0)


def pools(source: Source, term: Term, treatment: Term) -> bool:
    """Whether a term pools the data behind a `treatment` over rows, as a group's mean of it does.

    That is never so for a treatment that reads other rows itself.
    """
    atoms = source.spec.atoms
    return is_by_row(atoms, treatment) and any(
        pools_rows(code, name, source.table_for([code]))
        for code in atoms.parts(term)
        if isinstance(code, Expression) and code.may_read_other_rows
        for name in atoms.value_columns(treatment).intersection(code.value_columns)
    )


def terms_on_same_rows(source: Source, treatment: Term, alone: bool) -> Iterator[Term]:
    """The model's terms that read all the columns behind a `treatment`, on just the rows it does.

    They read those columns `alone`, as lag(x**2) does beside lag(x); or else further ones too, as
    I(lag(x) * z) does. Neither x nor lag(x, 2) is among them.
    """
    atoms = source.spec.atoms
    columns = atoms.value_columns(treatment)

    def has_columns(term: Term) -> bool:
        read = atoms.value_columns(term)
        return read == columns if alone else read > columns

    @cache
    def is_alike(part: Term) -> bool:
        table = source.snapshot.table(atoms.column_names((*treatment, *part)))
        return read_same_rows(atoms.parts(treatment), atoms.parts(part), columns, table)

    if is_by_row(atoms, treatment):
        terms = filter(has_columns, terms_built_from(source, treatment, source.spec))
        return (term for term in terms if is_by_row(atoms, readers(atoms, term, columns)))
    shifted = (term for term in source.spec.spans if not is_by_row(atoms, term))
    return (x for x in shifted if has_columns(x) and is_alike(readers(atoms, x, columns)))


def readers(atoms: Atoms, term: Term, columns: frozenset[str]) -> Term:
    """The atoms of a term that read any of these `columns`."""
    return tuple(atom for atom in term if not columns.isdisjoint(atoms.value_columns((atom,))))


def is_by_row(atoms: Atoms, term: Term) -> bool:
    """Whether a term holds no lag, difference or fill."""
    code = [part for part in atoms.parts(term) if isinstance(part, Expression)]
    return not any(shifted_in(one) or any(one.nested) for one in code)


def _are_polynomials_in(values: Floats, sample: Sample) -> Mask:
    """Whether each of the model's columns varies, and is spanned by powers of the `values` (n,).

    Those are the first four, and the logarithm if it has one. With under twice as many rows as
    that, any column might be, so none counts.
    """
    standard = (values - values.mean()) / values.std()
    curves = np.vander(standard, _HIGHEST_POWER + 1)[:, :-1]
    if values.min() > 0:
        curves = np.column_stack([curves, np.log(values)])
    if len(values) < 2 * (curves.shape[1] + 1):
        return np.zeros(len(sample.labels), dtype=bool)
    basis = rank.span(curves - curves.mean(axis=0))
    T = sample.T
    T_positions: Positions = np.arange(sample.m)
    if isinstance(T, IndicatorMatrix):
        T_positions, T = T.formed_at, T.formed
    found = np.zeros(len(sample.labels), dtype=bool)
    free = RawControls(len(values), [store(T)])
    for columns, positions in ((free, T_positions), (sample.W, sample.m + np.arange(sample.W.q))):
        moments = columns.moments
        explained = row_squares(columns.rdot(basis, moments[:, MEAN]))
        is_spanned = is_rounding(moments[:, SPREAD] - explained, moments[:, SPREAD], SPANNED)
        found[positions] = is_spanned & ~is_constant(moments)
    return found
