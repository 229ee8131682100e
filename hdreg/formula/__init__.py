"""From a formula and a frame to y, W and T. Nothing here knows how a model is fitted."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
