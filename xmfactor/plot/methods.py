"""``fit.plot``: arguments in, calls down."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Protocol

from xmfactor.errors import check_choice, check_count, check_level
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.modes.ordering import Order
from xmfactor.plot import factors as by_factor
from xmfactor.plot import ranks
from xmfactor.plot.canvas import Target, pyplot
from xmfactor.plot.factors import Factor, Selection
from xmfactor.plot.forecast_plots import Forecastable, ForecastPlots
from xmfactor.plot.loadings import loadings
from xmfactor.plot.modes import modes, oscillations
from xmfactor.plot.pictures import picture_of
from xmfactor.plot.scenes import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable(Forecastable, Protocol):
    """What the figures need of a ``FactorFit``, whose layer lies above this one."""

    @property
    def analysis(self) -> Analysis: ...


class FitPlots(ForecastPlots):
    """The figures of a fit. Each method returns the matplotlib Figure that it drew on.

    ``factors`` is a number of leading factors, by explained variance, or the
    ``(row_factor, col_factor)`` labels of one, or a list of such labels. ``ax`` is an Axes of
    your own for each panel, in place of a new figure. ``projection`` is a cartopy projection, or
    None for plain longitude and latitude. By default a polar cap is drawn as one if cartopy is
    installed, and any other map is plain.
    """

    _fit: Plottable

    def __init__(self, fit: Plottable) -> None:
        super().__init__(fit, lambda data: Source.like(data, fit.state, timed=True))
        self._state = fit.state

    def __call__(self, factors: Selection | None = None, *, projection: Any = "auto") -> Figure:
        """The leading modes, or the given ``factors``, each as a map beside its series."""
        if factors is None:
            return self.modes(projection=projection)
        picture = picture_of(self._state.frame, projection, None)
        return self._each(lambda fit, chosen, _: by_factor.overview(fit, chosen, picture), factors)

    def modes(
        self,
        n: int | None = None,
        *,
        by: Order = "predictability",
        projection: Any = "auto",
        ax: Target = None,
    ) -> Figure:
        """Each mode of ``fit.modes`` as a map, beside its series.

        Args:
            n: How many. By default those that can be forecast on held-out steps, up to four.
            by: As for ``fit.modes``.
            projection: For the maps.
            ax: Two Axes for each mode: the map's and then the series'.
        """
        scene = Scene.of(self._state, projection, ax)
        return modes(scene, self._fit.analysis, n, by, ax)

    def oscillations(
        self, oscillation: int = 1, *, projection: Any = "auto", ax: Target = None
    ) -> Figure:
        """One of ``fit.oscillations``: half its cycle as maps, its phase diagram and its series.

        Args:
            oscillation: Its label. By default the clearest.
            projection: For the maps.
            ax: Six Axes: four for the maps, then the phase diagram's and the series'. A profile's
                whole cycle is one section, so that it takes three.
        """
        scene = Scene.of(self._state, projection, ax)
        return oscillations(scene, self._fit.analysis, oscillation, ax)

    def patterns(
        self, factors: Selection = 8, *, projection: Any = "auto", ax: Target = None
    ) -> Figure:
        """Maps in the input's units per standard deviation of the factor, each on its own scale."""
        picture = picture_of(self._state.frame, projection, ax)
        return self._each(partial(by_factor.patterns, picture=picture), factors, ax)

    def factors(self, factors: Selection = 8, *, ax: Target = None) -> Figure:
        """The series of ``fit.factors``. An ensemble is drawn as its members and their mean."""
        return self._each(by_factor.series, factors, ax)

    def spectrum(self, factors: Selection = 6, *, ax: Target = None) -> Figure:
        """The spectral density of each standardized factor, beside that of a matching AR(1)."""
        return self._each(by_factor.spectra, factors, ax)

    def loadings(
        self,
        side: Literal["row", "col"] | None = None,
        *,
        kind: Literal["auto", "line", "bar", "heatmap"] = "auto",
        level: float = 0.95,
        ax: Target = None,
    ) -> Figure:
        """The loadings against their coordinates, with the intervals of ``loading_errors``.

        Args:
            side: The rows or the columns alone.
            kind: Lines and bars have a panel for each factor, and a heat map one for each side.
                ``"auto"`` is lines for numbers, bars for labels, and a heat map above rank 8.
            level: The coverage of the intervals.
            ax: An Axes for each panel, the rows' first.
        """
        check_choice("side", side, (None, "row", "col"))
        check_choice("kind", kind, ("auto", "line", "bar", "heatmap"))
        check_level("level", level)
        if self._state.rank == (0, 0):
            return by_factor.no_factors(self._state, ax)
        return loadings(self._state, [side] if side else ["row", "col"], kind, level, ax)

    def eigenvalues(self, count: int | None = None, *, ax: Target = None) -> Figure:
        """The eigenvalues of M and S above their ratios, with a line after each chosen rank.

        Args:
            count: How many to show. By default 12, or four more than the largest rank.
            ax: Axes in two columns: four rows, or two for a fit that has no S.
        """
        count = None if count is None else check_count("count", count)
        return ranks.eigenvalues(self._state, count, ax)

    def rank_path(self, *, ax: Target = None) -> Figure:
        """Each rank that the rule tried, with its test or its held-out skill."""
        return ranks.rank_path(self._state, ax)

    def _each(
        self,
        draw: Callable[[FitState, list[Factor], Target], Figure],
        factors: Selection,
        ax: Target = None,
    ) -> Figure:
        pyplot()
        if self._state.rank == (0, 0):
            return by_factor.no_factors(self._state, ax)
        return draw(self._state, by_factor.select(self._state, factors), ax)
