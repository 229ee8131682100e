"""Regression with more controls than observations.

Start with model.py, which has the ways in: `hdols`, `hdiv`, `hdsynth` and `HDOLS`. The estimator
itself is in ols/, and docs/architecture.md maps the other packages.
"""

from hdreg import simulate
from hdreg.analysis.bootstrap.results import WildBootstrapTest
from hdreg.analysis.decomposition import Decomposition
from hdreg.analysis.hypotheses import FTest, TermTests, TTest
from hdreg.analysis.ovb import ControlRanking, OmittedVariableBias
from hdreg.analysis.prediction import Prediction
from hdreg.analysis.randomization.results import RandomizationTest
from hdreg.analysis.sensitivity import Sensitivity
from hdreg.caution import Caution
from hdreg.errors import (
    DataError,
    FormulaError,
    HdregError,
    HdregWarning,
    IdentificationError,
    OptionError,
    SizeError,
)
from hdreg.forecasting.results import Backtest
from hdreg.iv.overidentification import Overidentification
from hdreg.iv.results import HDIVResults
from hdreg.memory import set_memory_limit
from hdreg.model import HDOLS, hdiv, hdols, hdsynth
from hdreg.report.comparison.compare import Comparison, compare
from hdreg.report.document import Report
from hdreg.report.result import Interval
from hdreg.report.summary import Summary
from hdreg.results.outcomes import Outcomes
from hdreg.results.results import HDOLSResults
from hdreg.synth.pretrend import PretrendTest
from hdreg.synth.results import HDSynthResults
from hdreg.treatment.debiased_results import DebiasedEffect
from hdreg.treatment.diagnostics import Diagnostics
from hdreg.treatment.omitted.stability import Stability
from hdreg.treatment.results import Effect
from hdreg.treatment.several.results import JointEffects
from hdreg.treatment.side_by_side import Effects

__version__ = "0.4.0"

__all__ = [
    "HDOLS",
    "Backtest",
    "Caution",
    "Comparison",
    "ControlRanking",
    "DataError",
    "DebiasedEffect",
    "Decomposition",
    "Diagnostics",
    "Effect",
    "Effects",
    "FTest",
    "FormulaError",
    "HDIVResults",
    "HDOLSResults",
    "HDSynthResults",
    "HdregError",
    "HdregWarning",
    "IdentificationError",
    "Interval",
    "JointEffects",
    "OmittedVariableBias",
    "OptionError",
    "Outcomes",
    "Overidentification",
    "Prediction",
    "PretrendTest",
    "RandomizationTest",
    "Report",
    "Sensitivity",
    "SizeError",
    "Stability",
    "Summary",
    "TTest",
    "TermTests",
    "WildBootstrapTest",
    "compare",
    "hdiv",
    "hdols",
    "hdsynth",
    "set_memory_limit",
    "simulate",
]
