"""Users' frames and arrays: their rows, names, labels and values. Nothing here knows a formula."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
