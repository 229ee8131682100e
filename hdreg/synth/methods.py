"""The five methods of `hdsynth`, by name."""

from __future__ import annotations

from typing import NamedTuple

from hdreg.choices import SynthInference, SynthMethodName
from hdreg.estimation.options import Options
from hdreg.synth.comparable import for_imputation, for_synthesis
from hdreg.synth.convex import SyntheticControl, SyntheticDiD
from hdreg.synth.gaps import Predictor
from hdreg.synth.imputation import Imputation
from hdreg.synth.interpolator import Interpolator
from hdreg.synth.panel import Panel
from hdreg.synth.ridge import Ridge
from hdreg.synth.staggered import Staggered
from hdreg.synth.synthesis import Synthesizer


class SynthMethod(NamedTuple):
    """A method of `hdsynth`: its title in a summary, and the class that predicts one cohort."""

    title: str
    synthesizer: type[Synthesizer] | None  # None for imputation


SYNTH_METHODS = {
    "ridge": SynthMethod("synthetic control by ridge", Ridge),
    "interpolator": SynthMethod("synthetic control by the interpolator", Interpolator),
    "sdid": SynthMethod("synthetic difference in differences", SyntheticDiD),
    "sc": SynthMethod("synthetic control", SyntheticControl),
    "did": SynthMethod("difference in differences by imputation", None),
}


def predictor(
    panel: Panel, method: SynthMethodName, options: Options, inference: SynthInference
) -> Predictor:
    """The method applied to the panel, less the cells that it cannot predict.

    "did" imputes from unit and period effects. The others build a synthetic control for each
    cohort. See docs/methods.md, "Counterfactuals".
    """
    synthesizer = SYNTH_METHODS[method].synthesizer
    if synthesizer is None:
        return Imputation(*for_imputation(panel), options, plain=inference == "sandwich")
    return Staggered(for_synthesis(panel, method), options, synthesizer)
