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
from hdreg.memory import set_memory_limit
from hdreg.model import HDOLS, hdols
from hdreg.results.compare import compare
from hdreg.results.results import HDOLSResults

__version__ = "0.1.0"

__all__ = [
    "HDOLS",
    "DataError",
    "FormulaError",
    "HDOLSResults",
    "HdregError",
    "HdregWarning",
    "IdentificationError",
    "OptionError",
    "SizeError",
    "compare",
    "hdols",
    "set_memory_limit",
    "simulate",
]
