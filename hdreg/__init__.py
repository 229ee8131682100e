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
from hdreg.model import HDOLS, hdiv, hdols
from hdreg.report.compare import compare
from hdreg.results.results import HDOLSResults

__version__ = "0.2.0"

__all__ = [
    "HDOLS",
    "DataError",
    "FormulaError",
    "HDIVResults",
    "HDOLSResults",
    "HdregError",
    "HdregWarning",
    "IdentificationError",
    "OptionError",
    "SizeError",
    "compare",
    "hdiv",
    "hdols",
    "set_memory_limit",
    "simulate",
]
