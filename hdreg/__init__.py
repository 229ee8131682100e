"""Regression with more controls than observations."""

from hdreg import simulate
from hdreg.errors import (
    DataError,
    FormulaError,
    HdregError,
    HdregWarning,
    IdentificationError,
    OptionError,
    SizeError,
)
from hdreg.iv.results import HDIVResults
from hdreg.memory import set_memory_limit
from hdreg.model import HDOLS, hdiv, hdols, hdsynth
from hdreg.report.compare import compare
from hdreg.results.results import HDOLSResults
from hdreg.synth.results import HDSynthResults

__version__ = "0.3.0"

__all__ = [
    "HDOLS",
    "DataError",
    "FormulaError",
    "HDIVResults",
    "HDOLSResults",
    "HDSynthResults",
    "HdregError",
    "HdregWarning",
    "IdentificationError",
    "OptionError",
    "SizeError",
    "compare",
    "hdiv",
    "hdols",
    "hdsynth",
    "set_memory_limit",
    "simulate",
]
