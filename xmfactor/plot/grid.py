"""The cells of a field as a map, or as a heat map where they are not on the globe."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.plot.canvas import inches, plain, pyplot
from xmfactor.plot.coast import coastlines
from xmfactor.plot.ruler import Ruler, cell_edges, degree_text, degrees
from xmfactor.prepare.labels import Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, QuadMesh

MASKED = "0.72"
_WIDEST_CELL = 60
"""Degrees of longitude between neighbours, above which a grid is taken to wind round a pole."""


@dataclass(frozen=True)
class Colours:
    low: float
    high: float
    name: str = "RdBu_r"

    @classmethod
    def centred(cls, values: Array) -> Colours:
        limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        return cls(-limit, limit)

    @classmethod
    def spanning(cls, values: Array) -> Colours:
        """Diverging if the values have both signs."""
        known = values[np.isfinite(values)]
        if not known.size or known.min() < 0 < known.max() or not np.ptp(known):
            return cls.centred(values)
        return cls(float(known.min()), float(known.max()), "viridis")


@dataclass(frozen=True)
class Grid:
    x: Ruler
    y: Ruler
    cells: Array
    """For each patch that is drawn, the flat index of its cell, or -1 for none."""
    corners: tuple[Array, Array]
    centres: tuple[Array, Array]
    """The x and y of each cell, shaped ``(row, column)``."""

    @classmethod
    def of_frame(cls, frame: Frame) -> Grid:
        return cls.of(frame.coords, dict(zip(frame.dims[2:], frame.shape[2:], strict=True)))

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset, sizes: dict[Any, int]) -> Grid:
        """``sizes`` has the row dimension and then the column dimension."""
        latitude, longitude = degrees(data, "row"), degrees(data, "col")
        if (
            latitude is not None
            and longitude is not None
            and set(latitude.dims) == set(longitude.dims) == set(sizes)
            and min(sizes.values()) > 1
        ):
            lon, lat = (c.transpose(*sizes).values.astype(float) for c in (longitude, latitude))
            return cls._curvilinear(lon, np.where(np.abs(lat) <= 90, lat, np.nan))
        rows, cols = (Ruler.of(data, dim, size) for dim, size in sizes.items())
        return cls.rectilinear(rows, cols)

    @classmethod
    def rectilinear(cls, rows: Ruler, cols: Ruler, keep_sides: bool = False) -> Grid:
        """Rows run up the page, unless that would lay north on its side."""
        cells = rows.order[:, None] * len(cols.order) + cols.order
        across, up = np.meshgrid(*(r.positions[np.argsort(r.order)] for r in (cols, rows)))
        if not keep_sides and (rows.kind == "longitude" or cols.kind == "latitude"):
            return cls(rows, cols, cells.T, (rows.edges, cols.edges), (up, across))
        return cls(cols, rows, cells, (cols.edges, rows.edges), (across, up))

    @classmethod
    def _curvilinear(cls, lon: Array, lat: Array) -> Grid:
        lon = np.where(np.isfinite(lat) & (np.abs(lon) <= 720), lon, np.nan)
        smooth = np.unwrap(lon, period=360, axis=1)
        smooth += (np.unwrap(smooth[:, 0], period=360) - smooth[:, 0])[:, None]
        if all(np.all(np.abs(np.diff(smooth, axis=axis)) < _WIDEST_CELL) for axis in (0, 1)):
            lon, cells = smooth, np.arange(lon.size).reshape(lon.shape)
            east, north = (cell_edges(cell_edges(values).T).T for values in (lon, lat))
        else:
            lon, east, north, cells = _nearest_cells(lon, lat)
        north = np.clip(north, -90, 90)
        x = Ruler.sorted("longitude", "longitude", np.array([east.min(), east.max()]))
        y = Ruler.sorted("latitude", "latitude", np.array([north.min(), north.max()]))
        return cls(x, y, cells, (east, north), (lon, lat))

    @property
    def is_map(self) -> bool:
        return (self.x.kind, self.y.kind) == ("longitude", "latitude")

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        x, y = self.corners
        return float(x.min()), float(x.max()), float(y.min()), float(y.max())

    @property
    def shape(self) -> float:
        """The height of a panel over its width. On a map, distances are true in the middle."""
        west, east, south, north = self.extent
        if not self.is_map:
            return float(np.clip(self.cells.shape[0] / self.cells.shape[1], 0.35, 0.8))
        squeeze = 1 if east - west > 180 else np.cos(np.radians((south + north) / 2))
        return float(np.clip((north - south) / (east - west) / squeeze, 0.15, 1.8))

    @property
    def label_room(self) -> float:
        """Inches for tick labels that may have to stand upright."""
        return 0.06 * max(map(len, self.x.labels), default=0)

    def panel_height(self, width: float) -> float:
        """The inches that a map of about ``width`` needs, with its title."""
        return float(np.clip(self.shape * width, 0.8, 2.1)) + 0.45

    def name(self, row: int, col: int) -> str:
        """One cell in words."""
        x, y = (float(values[row, col]) for values in self.centres)
        if self.is_map:
            return (
                f"{degree_text('latitude', round(y, 2))}, {degree_text('longitude', round(x, 2))}"
            )
        return f"{self.y.name(y)}, {self.x.name(x)}"

    def draw(self, ax: Axes, values: Array, colours: Colours, fill: bool = False) -> QuadMesh:
        """Draw ``(row, column)``. With ``fill``, the panel keeps the shape that it has."""
        from matplotlib.colors import ListedColormap

        patches = np.where(self.cells >= 0, values.ravel()[self.cells], np.nan)
        paint = partial(ax.pcolormesh, *self.corners, rasterized=True, **self.placing(ax))
        shades = pyplot().get_cmap(colours.name)
        if not self.placing(ax):
            shades = shades.with_extremes(bad=MASKED)
        elif np.isnan(patches).any():
            # Cartopy can cut cells at the map's edge only if missing ones are transparent.
            holes = np.ma.masked_array(np.zeros(patches.shape), ~np.isnan(patches))
            paint(holes, cmap=ListedColormap([MASKED]))
        mesh = paint(
            np.ma.masked_invalid(patches), cmap=shades, vmin=colours.low, vmax=colours.high
        )
        self.dress(ax, fill)
        return mesh

    def dress(self, ax: Axes, fill: bool = False) -> None:
        """Add the coastlines, limits and ticks. A cartopy Axes keeps limits of its own."""
        if self.is_map:
            self._draw_coast(ax)
        if self.placing(ax):
            return
        west, east, south, north = self.extent
        ax.set(xlim=(west, east), ylim=(north, south) if self.y.downward else (south, north))
        if not fill:
            ax.set_box_aspect(self.shape)
        self.x.dress(ax, "x")
        self.y.dress(ax, "y")
        if self.is_map:
            # The degree signs on the ticks say what the axes are.
            ax.set(xlabel="", ylabel="")

    def placing(self, ax: Axes) -> dict[str, Any]:
        """What a cartopy Axes needs to know of our coordinates."""
        if not (self.is_map and hasattr(ax, "projection")):
            return {}
        from cartopy.crs import PlateCarree

        return {"transform": PlateCarree()}

    def _draw_coast(self, ax: Axes) -> None:
        from matplotlib.collections import LineCollection

        if lines := coastlines(*self.extent):
            coast = LineCollection(lines, colors="0.2", linewidths=0.5, **self.placing(ax))
            coast.set(gid="coastlines", in_layout=False)
            ax.add_collection(coast, autolim=False)


def colour_bar(ax: Axes, mesh: Collection, label: str, extend: str = "neither") -> None:
    """A bar as tall as the panel, which takes no room from it."""
    from matplotlib import ticker, transforms

    height = inches(ax)[1]
    panel: Any = ax.transAxes
    from_edge = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(1, 0, panel)
    inches_by_share = transforms.blended_transform_factory(from_edge, panel)
    inset = ax.inset_axes((0.08, 0, 0.11, 1), transform=inches_by_share)
    centred = np.sum(mesh.get_clim()) == 0
    locator = ticker.MaxNLocator(4 if height < 1.6 else 6, steps=[1, 2, 5], symmetric=centred)
    # A common factor above the bar would run into the title.
    digits = ticker.StrMethodFormatter("{x:g}")
    bar = ax.figure.colorbar(mesh, cax=inset, ticks=locator, format=digits, extend=extend)
    bar.set_label(plain(label, max(14, int(height * 15))), fontsize="small")
    inset.tick_params(labelsize="small")


def _on_sphere(lon: Array, lat: Array) -> Array:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _nearest_cells(lon: Array, lat: Array) -> tuple[Array, Array, Array, Array]:
    """A regular raster of the cells, for a grid that no cut of the globe lays flat.

    Returns the longitudes within the raster, its edges to the east and north, and its cells.
    """
    from scipy.spatial import KDTree

    points = _on_sphere(lon, lat)
    placed = np.flatnonzero(np.isfinite(lon))
    spacing = np.fmax(*(np.linalg.norm(np.gradient(points, axis=a), axis=-1) for a in (0, 1)))
    reach = 0.8 * np.where(np.isnan(spacing), np.nanmedian(spacing), spacing).ravel()
    margin = np.degrees(np.median(reach))
    around = np.unique(lon.ravel()[placed] % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    regional = gaps.max() > max(4 * margin, 90)
    west = around[np.argmax(gaps)] - margin if regional else 0.0
    east = west + np.linspace(0, 360 - (gaps.max() - 2 * margin) * regional, 721)
    north = np.linspace(max(np.nanmin(lat) - margin, -90), min(np.nanmax(lat) + margin, 90), 361)
    pixels = _on_sphere(*np.meshgrid((east[1:] + east[:-1]) / 2, (north[1:] + north[:-1]) / 2))
    distance, nearest = KDTree(points.reshape(-1, 3)[placed]).query(pixels)
    cells = np.where(distance <= reach[placed[nearest]], placed[nearest], -1)
    return west + (lon - west) % 360, east, north, cells
