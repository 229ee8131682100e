"""The cautions and notes of `hdsynth`. Each caution names a way out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.choices import SynthMethodName
from hdreg.errors import counted, listing
from hdreg.numerics.rounding import TIED, whole_part
from hdreg.report import cells
from hdreg.synth.outliers import outside_the_donors, repeated_donors
from hdreg.synth.panel import Panel
from hdreg.synth.study import Study, estimates

_LEVEL = 0.05
_FEW_DONORS = 20
_FEW_OUTSIDE = 0.1 - TIED  # of the treated cells: with less, outlying units cannot carry the mean

_ASSUMES = (
    "It assumes that the treatment has no effect before adoption or on the donors, and that "
    "without it the treated units would have {}."
)
_PARALLEL = "moved in parallel with the donors"
_ALIKE = "moved like donors with the same past"


def cautions(study: Study, method: SynthMethodName) -> Iterator[Caution]:
    """The cautions on a study by this method, worst first.

    They fire for a missing standard error, a failed pre-trend test, treated units outside the
    donors, repeated donors, controls that may bias the estimate, and few donors.
    """
    yield from _without_error(study)
    yield from _before_adoption(study, method)
    yield from _outside(study.panel, method)
    yield from _repeated(study.panel)
    yield from _controls(study, method)
    yield from _few_donors(study)


def notes(study: Study, method: SynthMethodName) -> Iterator[str]:
    """The summary's notes: what the method assumes, and what it did or could not do here."""
    yield _ASSUMES.format(_PARALLEL if method == "did" else _ALIKE)
    if study.rank:
        yield (
            "With so few treated units, the interval takes their noise from the donors' placebos. "
            "It is too narrow for a unit that is far more volatile than they are."
        )
    if method == "interpolator":
        yield "The interpolator fits the earlier noise too. method='ridge' predicts far better."
    if study.backdated is None:
        yield "There is no pre-trend test, as no cohort has two earlier periods that can be used."
    panel = study.panel
    if unseen := panel.adopts.sum() - panel.cohort_sizes.sum():
        yield (
            f"The mean leaves out {counted(int(unseen), 'unit')} with an adoption but no treated "
            "row that can be used."
        )
    controls = study.predictor.controls
    if controls and method != "did" and not controls.are_few:
        yield (
            "With so many controls, each unit's coefficients come from the other units. So a "
            "control of one unit alone, such as its own trend, adds nothing; method='did' fits it."
        )
    if controls and controls.redundant:
        yield (
            f"Dropped {listing(controls.redundant, 3)} from unpen(), as the effects and "
            "the others span that in the untreated cells."
        )
    if controls and controls.idle:
        yield (
            f"{listing(controls.idle, 3)} does nothing, as the effects and any free controls span "
            "it in the untreated cells. To let a unit's trait matter over time, write size:C(year)."
        )


def _without_error(study: Study) -> Iterator[Caution]:
    """The caution for a missing standard error: the panel has no noise, or placebos are lacking."""
    if study.is_exact:
        yield Caution(
            "no_noise",
            "There is no standard error: the donors fit one another exactly, so there is no noise "
            "to measure. Check that the outcome is not computed from the effects or the controls.",
        )
    elif np.isnan(study.mean.variance.value):
        yield Caution(
            "no_placebos",
            "There is no standard error: it needs at least two donors that are seen in the treated "
            "units' periods, to show how far units drift apart. Add donors, or use finer clusters.",
        )


def _before_adoption(study: Study, method: SynthMethodName) -> Iterator[Caution]:
    """The caution for a pre-trend, if the effect of a backdated adoption is significant at 5%."""
    if study.backdated is None:
        return
    pvalue = estimates([study.backdated]).p[0]
    if pvalue <= _LEVEL:
        way_out = "Use method='ridge'" if method == "did" else "Choose closer donors"
        yield Caution(
            "pretrend",
            "The pre-trend test fails: with the adoption moved back, the effect in the "
            f"untreated periods is {cells.number(study.backdated.effect, 3)} "
            f"({cells.p_is(pvalue)}). The estimate may hold a trend or an anticipation. {way_out}, "
            "or date the treatment from its announcement.",
        )


def _outside(panel: Panel, method: SynthMethodName) -> Iterator[Caution]:
    """The caution for treated units whose earlier outcomes lie far outside the donors'.

    It fires if they hold at least a tenth of the treated cells' weight. "sc" cannot leave the range
    of the donors' levels, so for it any level beyond that range counts.
    """
    units_outside = outside_the_donors(panel, within_range=method == "sc")
    cells_outside = units_outside[panel.unit.codes] & panel.treated
    if panel.weights[cells_outside].sum() >= _FEW_OUTSIDE * panel.weights[panel.treated].sum():
        other_method = ", or method='ridge'" if method == "sc" else ""
        yield Caution(
            "outside_donors",
            f"The earlier outcomes of {panel.name_units(cells_outside)} lie far outside the "
            "donors', in their level or in how much they move. The counterfactual extrapolates, "
            f"and the interval can be too narrow. Use logarithms or rates{other_method}.",
        )


def _repeated(panel: Panel) -> Iterator[Caution]:
    """The caution for donors that repeat each other, where the treated units repeat none."""
    if count := repeated_donors(panel):
        yield Caution(
            "repeated_donors",
            f"{count:,} donors have just the same outcomes as another, so their placebos are too "
            "good, and the interval is too narrow. Keep one of each, and drop those that never "
            "move.",
        )


def _controls(study: Study, method: SynthMethodName) -> Iterator[Caution]:
    """The cautions for controls that may bias the estimate.

    One fires if a control is computed from the outcome, and one if the treated units have penalized
    trends of their own. The others fire if the untreated cells do not determine what the controls
    add to the treated ones, or under "sc" to the units' levels.
    """
    if study.panel.from_outcome:
        yield Caution(
            "control_from_outcome",
            f"{listing(study.panel.from_outcome, 3)} is computed from the outcome. If it reads "
            "treated periods, it takes a part of the effect out of the estimate. Leave it out: "
            "every method uses the earlier outcomes already.",
        )
    controls = study.predictor.controls
    if controls and not controls.are_determined:
        yield Caution(
            "undetermined_controls",
            "The untreated cells do not determine what the controls add to the treated ones, so "
            "the smallest coefficients are used. If the controls shift with the treatment, the "
            "estimate holds a part of their effect, which the interval ignores. Put those that do "
            "in unpen(), and leave out any that are seen only under treatment.",
        )
    if controls and not controls.are_few and controls.own_trends:
        harm = "widens the error" if method == "did" else "removes nothing from the estimate"
        yield Caution(
            "own_trend",
            f"{listing(controls.own_trends, 3)} is a control of one unit alone, whose coefficient "
            f"the other units cannot check. Penalized, it {harm}. Put it in unpen(), and use "
            "method='did'.",
        )
    if controls and method == "sc" and controls.guesses_levels:
        yield Caution(
            "undetermined_controls",
            "method='sc' matches the units' levels less what the controls add, but changes within "
            "units do not determine that. So the result depends on where a trend is 0, or on a "
            "reference level. Use method='sdid' or 'ridge', which ignore the levels.",
        )


def donors_per_cell(panel: Panel) -> float:
    """The typical number of untreated clusters in the period of a treated cell.

    It is the weighted harmonic mean over those cells, as a mean's variance falls as 1 / count.
    """
    by_period = panel.clusters_by_period(~panel.treated)
    by_cell = by_period[panel.position[panel.treated]]
    return 1 / float(np.average(1 / by_cell, weights=panel.weights[panel.treated]))


def _few_donors(study: Study) -> Iterator[Caution]:
    """The caution, if a treated cell typically has under 20 donors, unless the error is NaN.

    The count is the harmonic mean number of untreated clusters in those cells' periods, rounded.
    """
    panel = study.panel
    count = whole_part(donors_per_cell(panel) + 0.5)
    if count < _FEW_DONORS and not np.isnan(study.mean.variance.value):
        donors = "donors" if panel.cluster is panel.unit else "clusters of donors"
        yield Caution(
            "few_donors",
            f"There are few {donors}: a treated cell typically has {count}. With under "
            f"{_FEW_DONORS}, a 95% interval may cover only 90% of the time. Add donors"
            + (", and report the placebo rank too." if study.rank else "."),
        )
