"""Plots from plain arrays.

Each draws on the Axes `ax`, or on a new figure's if that is None, and returns it. `treatment` and
`response` are names for the axes' labels, and `level` is text such as "95%".
"""

from hdreg.report.plots.canvas import panels
from hdreg.report.plots.estimates import coefficients, confidence_curve, forest, histogram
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
