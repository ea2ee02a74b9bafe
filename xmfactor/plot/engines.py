"""Subclasses of matplotlib's layout engine and tick locator.

They are apart from ``canvas`` as they need matplotlib at import, and xmfactor must not.
"""

from __future__ import annotations

from math import ceil
from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import Locator


class MapLayout(ConstrainedLayoutEngine):
    """Makes room for the labels first, and then fits each map into what is left.

    With the shapes fixed throughout, matplotlib gives the labels too little room, and they
    overlap.
    """

    def execute(self, fig: Figure) -> Any:
        shapes = {ax: shape for ax in fig.axes if (shape := ax.get_box_aspect()) is not None}
        for ax in shapes:
            ax.set_box_aspect(None)
        try:
            return super().execute(fig)
        finally:
            for ax, shape in shapes.items():
                ax.set_box_aspect(shape)


class SpacedLocator(Locator):
    """Every label of a list, or every so many where each cannot have ``needed`` inches."""

    def __init__(self, count: int, needed: float) -> None:
        self.count, self.needed = count, needed

    def __call__(self) -> list[float]:
        axis: Any = self.axis
        box = axis.axes.bbox
        length = (box.width if axis.axis_name == "x" else box.height) / axis.axes.figure.dpi
        return list(range(0, self.count, ceil(self.needed * self.count / max(length, 0.1))))
