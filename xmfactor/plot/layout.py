"""A layout for maps. It subclasses matplotlib's, so import this only when drawing."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine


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
