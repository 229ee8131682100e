"""Plots from numbers that are ready to draw.

Each draws on the Axes `ax`, or on a new figure's if that is None, and returns it. `treatment` and
`response` are names for the axes' labels, and `level` is text such as "95%".
"""

from hdreg.report.plots.canvas import as_picture, panels
from hdreg.report.plots.estimates import (
    coefficients,
    confidence_curve,
    forest,
    forest_of,
    histogram,
)
from hdreg.report.plots.fit import influence, path, quantiles, residuals
from hdreg.report.plots.in_time import (
    Curve,
    TimeAxis,
    counterfactual,
    effects_in_time,
    event_study,
    forecasts,
    impulse_response,
    placebos,
)
from hdreg.report.plots.omitted import Steps, balance, bars, contours, waterfall

__all__ = [
    "Curve",
    "Steps",
    "TimeAxis",
    "as_picture",
    "balance",
    "bars",
    "coefficients",
    "confidence_curve",
    "contours",
    "counterfactual",
    "effects_in_time",
    "event_study",
    "forecasts",
    "forest",
    "forest_of",
    "histogram",
    "impulse_response",
    "influence",
    "panels",
    "path",
    "placebos",
    "quantiles",
    "residuals",
    "waterfall",
]
