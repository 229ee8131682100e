"""The cautions and notes of `hdsynth`. Each caution names a way out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdreg.caution import Caution
from hdreg.choices import SynthMethodName
from hdreg.errors import counted, listing
from hdreg.numerics.arrays import Floats
from hdreg.numerics.rounding import TIED, TINY, whole_part
from hdreg.report import cells
from hdreg.synth.imputation import ImputedGaps
from hdreg.synth.outliers import outside_the_donors, repeated_donors
from hdreg.synth.panel import Panel
from hdreg.synth.study import Study, all_cells, estimates

_LEVEL = 0.05
_FEW_DONORS = 20
_TOLERATED_SIZE = 0.1  # of a test at that level, as in the check on errors
_WIDE_RANGE = 5  # the largest outcome over the least, from which a logarithm changes the picture
_FEW_OUTSIDE = 0.1 - TIED  # of the treated cells: with less, outlying units cannot carry the mean

LEAVE_OUT_INFERENCE = "Leave out inference=, for an error that allows for that."

_ASSUMES = (
    "It assumes that the treatment has no effect before adoption or on the donors, and that "
    "without it the treated units would have {}."
)
_PARALLEL = "moved in parallel with the donors"
_ALIKE = "moved like donors with the same past"


def cautions(study: Study, method: SynthMethodName) -> Iterator[Caution]:
    """The cautions on a study by this method, worst first.

    They fire for a missing or too small error, a failed pre-trend test, treated units outside the
    donors, repeated donors, controls that may bias the estimate, and few donors.
    """
    yield from _without_error(study)
    yield from _too_plain(study)
    yield from _before_adoption(study, method)
    yield from _outside(study.panel, method)
    yield from _repeated(study.panel)
    yield from _controls(study, method)
    yield from _few_donors(study)


def notes(study: Study, method: SynthMethodName) -> Iterator[str]:
    """The summary's notes: what the method assumes, and what it did or could not do here."""
    yield _ASSUMES.format(_PARALLEL if method == "did" else _ALIKE)
    if study.predictor.is_plain:
        yield (
            "The errors are did2s's. They are too small at an event time or for a cohort with "
            "under ten treated clusters."
        )
    elif study.rank:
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
        way_out = "Report the estimate without an error."
        if study.panel.cluster is not study.panel.unit:
            way_out = "Use finer clusters, or leave out cluster=."
        yield Caution(
            "no_placebos",
            "There is no standard error: it needs at least two donors that are seen in the treated "
            f"units' periods, to show how far units drift apart. {way_out}",
        )


def _too_plain(study: Study) -> Iterator[Caution]:
    """The caution, if a test at 5% with did2s's error would reject over 10% of true hypotheses."""
    gaps = study.after
    if not (isinstance(gaps, ImputedGaps) and study.predictor.is_plain):
        return
    size = gaps.plain_size(all_cells(gaps))
    if size > _TOLERATED_SIZE and not np.isnan(study.mean.variance.value):
        yield Caution(
            "overconfident",
            "The treated clusters or the donors are too few or too unequal for did2s's error: a "
            f"test at 5% may reject up to {size:.0%} of true hypotheses. {LEAVE_OUT_INFERENCE}",
        )


def _before_adoption(study: Study, method: SynthMethodName) -> Iterator[Caution]:
    """The caution for a pre-trend, if the effect of a backdated adoption is significant at 5%."""
    if study.backdated is None:
        return
    pvalue = estimates([study.backdated]).p[0]
    if pvalue <= _LEVEL:
        way_out = "report it beside pretrend, which shows how large its bias may be"
        if method == "did" and _takes_any_method(study):
            way_out = "use method='ridge', which matches trends"
        yield Caution(
            "pretrend",
            "The pre-trend test fails: with the adoption moved back, the effect in the "
            f"untreated periods is {cells.number(study.backdated.effect, 3)} "
            f"({cells.p_is(pvalue)}). The estimate may hold a trend or an anticipation. If the "
            f"treatment was announced earlier, date it from then. Otherwise {way_out}.",
        )


def _takes_any_method(study: Study) -> bool:
    """Whether the panel is balanced, and has no weights, clusters or controls of a single unit."""
    panel, controls = study.panel, study.predictor.controls
    if controls and (controls.of_one_cluster or controls.own_trends):
        return False
    is_balanced = len(panel.period) == len(panel.unit.levels) * len(panel.periods)
    return is_balanced and panel.sample.weights is None and panel.cluster is panel.unit


def _outside(panel: Panel, method: SynthMethodName) -> Iterator[Caution]:
    """The caution for treated units whose earlier outcomes lie far outside the donors'.

    It fires if they hold at least a tenth of the treated cells' weight. "sc" cannot leave the range
    of the donors' levels, so for it any level beyond that range counts.
    """
    units_outside = outside_the_donors(panel, within_range=method == "sc")
    cells_outside = units_outside[panel.unit.codes] & panel.treated
    if panel.weights[cells_outside].sum() >= _FEW_OUTSIDE * panel.weights[panel.treated].sum():
        way_out = "Report it as an extrapolation."
        if method == "sc" and not outside_the_donors(panel, within_range=False).any():
            way_out = "Use method='ridge', which need not match the level."
        elif panel.sample.y.min() > 0 and panel.sample.y.max() > _WIDE_RANGE * panel.sample.y.min():
            way_out = "Use the outcome's logarithm, or a rate."
        elif not cells_outside[panel.treated].all():
            way_out = "Leave out those units, or report it as an extrapolation."
        yield Caution(
            "outside_donors",
            f"The earlier outcomes of {panel.name_units(cells_outside)} lie far outside the "
            "donors', in their level or in how much they move. The counterfactual extrapolates, "
            f"and the interval can be too narrow. {way_out}",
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


def donors_per_cell(panel: Panel) -> Floats:
    """The typical number of untreated clusters for the treated cells up to each period (periods,).

    It is the weighted harmonic mean over those cells, as a mean's variance falls as 1 / count.
    Before the first adoption it is 0.
    """
    donors = np.maximum(panel.clusters_by_period(~panel.treated), 1)
    cells = np.bincount(panel.position, panel.weights * panel.treated)
    return np.cumsum(cells) / np.maximum(np.cumsum(cells / donors), TINY)


def _few_donors(study: Study) -> Iterator[Caution]:
    """The caution, if a treated cell typically has under 20 donors, unless the error is NaN.

    The count is the harmonic mean number of untreated clusters in those cells' periods, rounded.
    Where the donors run out over time, the way out is the last period up to which they suffice.
    """
    panel = study.panel
    counts = np.array([whole_part(count + 0.5) for count in donors_per_cell(panel)])
    if counts[-1] >= _FEW_DONORS or np.isnan(study.mean.variance.value):
        return
    donors = "donors" if panel.cluster is panel.unit else "clusters of donors"
    as_it_is = "that same interval as a 90% one" + (
        ", with the placebo rank." if study.rank else "."
    )
    way_out = f"Report {as_it_is}"
    if len(enough := panel.periods[counts >= _FEW_DONORS]):
        last = panel.calendar.label(enough[-1])
        way_out = f"End the panel with {last}, for the effect until then; or report {as_it_is}"
    yield Caution(
        "few_donors",
        f"There are few {donors}: a treated cell typically has {counts[-1]}. With under "
        f"{_FEW_DONORS}, a 95% interval may cover only 90% of the time. {way_out}",
    )
