"""Small fields to draw, and ways to read what a figure shows."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.text import Text

import xmfactor


def field(steps=96, shape=(6, 8)):
    data = xmfactor.simulate(steps, shape, rank=(1, 2), noise_rank=(0, 0)).y
    data = data.rename("sst").assign_attrs(long_name="sea temperature", units="K")
    return data.assign_coords(time=pd.date_range("2000-01", periods=steps, freq="MS"))


def fitted(data, **options):
    return data.mfactor.fit(**{"rank": (1, 2), "noise_rank": (0, 0), **options})


def mesh_of(ax):
    (mesh,) = (artist for artist in ax.collections if isinstance(artist, QuadMesh))
    return mesh


def cells_of(ax):
    return mesh_of(ax).get_array().filled(np.nan)


def line_of(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line


def title_of(ax):
    return ax.get_title("left")


def legible_texts(figure):
    """The texts that are painted, having checked that none overlaps another or the edge."""
    boxes, paint = {}, Text.draw

    def record(text, renderer):
        paint(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = text.get_window_extent(renderer).padded(-0.5)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    clashes = [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
    clipped = [text for text, box in boxes.items() if figure.bbox.count_contains(box.corners()) < 4]
    assert (clashes, clipped) == ([], [])
    return [text.get_text() for text in boxes]
