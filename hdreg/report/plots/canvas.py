"""What every plot shares: its Axes, colours, labels and legend."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hdreg.errors import require_extra
from hdreg.report.cells import index_label, one_line, shorten
from hdreg.report.content import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREY = "#1f5f9e", "#c0392b", "#777777"

_DOTS_PER_INCH = 150


def axes_for(ax: Axes | None, rows: int = 0) -> Axes:
    """The given Axes, or else a new figure's, whose height suits any labelled `rows`."""
    if ax is not None:
        return ax
    return panels(1, rows)[0]


def panels(count: int, rows: int = 0) -> Any:
    """An array of this many Axes on a new figure, one above the other, each for any `rows`."""
    require_extra("matplotlib", "matplotlib", "plot", "Plots")
    import matplotlib.pyplot as plt

    height = 1.4 + 0.28 * max(rows, 2) if rows else 1.6 + 2.8 / count
    size = (7.0, count * height)
    return plt.subplots(count, figsize=size, layout="constrained", squeeze=False)[1][:, 0]


def as_picture(draw: Callable[[], Any], caption: str) -> Picture:
    """The new figure that `draw` makes, as an image. It is closed, so no notebook shows it."""
    require_extra("matplotlib", "matplotlib", "plot", "Plots")
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure = np.ravel(draw())[0].figure
    try:
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH)
        return Picture(stream.getvalue(), figure.get_figwidth(), one_line(caption))
    finally:
        plt.close(figure)


def as_label(name: Any, most: int = 36) -> str:
    """A name as a label: on one line, cut to `most` characters, and with dollar signs escaped.

    A bare dollar sign would start matplotlib's mathematics.
    """
    return shorten(one_line(index_label(name)), most).replace("$", r"\$")


def name_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Write the labels on the y axis at 0, 1, 2 and so on, with the first at the top."""
    ax.set_yticks(range(len(labels)), [as_label(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)


def add_legend(ax: Axes) -> None:
    """Put the legend above the plot, and above any multiplier of the y axis, such as 1e6."""
    ax.get_yticklabels()  # so that the formatter has chosen its multiplier
    has_multiplier = bool(ax.yaxis.get_major_formatter().get_offset())
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=1.8 if has_multiplier else 0.5,  # in units of the font's size
        ncols=3,
        frameon=False,
        fontsize="small",
    )
