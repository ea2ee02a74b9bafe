"""``JointFit``, and ``combine``, which makes one."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.api.base import Fit
from xmfactor.api.result import FactorFit
from xmfactor.errors import InputError, InputTypeError, suggestion
from xmfactor.forecast.dynamics import Kind
from xmfactor.forecast.issue import ensembles, forecasts, issue
from xmfactor.forecast.results import Bounds
from xmfactor.model.components import common_factors
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.region import Region
from xmfactor.model.regression import with_joint_sums, without_joint_sums
from xmfactor.model.source import JointData, Source, sources_in
from xmfactor.modes import labelled
from xmfactor.modes.ordering import Order
from xmfactor.numerics.types import Array
from xmfactor.plot import JointPlots
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.layers import PartKey, check_name, stacked
from xmfactor.storage import saved_fit


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(Fit):
    """Fits of several variables or layers, with their factors joined. It is immutable.

    Make one with ``fit(["u", "v"])``, ``fit(layer_dim="level")``, ``xmfactor.combine`` or
    ``xmfactor.load``. Results are a ``DataTree``: what is shared lies at its root, and each
    variable is a child. Layers stay a dimension of their variable.
    """

    joint: Joint
    sources: tuple[Source | None, ...]

    @property
    def _fitted(self) -> Joint:
        return self.joint

    @property
    def fits(self) -> dict[PartKey, FactorFit]:
        """Each part's own fit: a variable's under ``"sst"``, a layer's under ``("hgt", 500)``."""
        return dict(self._fits)

    @cached_property
    def _fits(self) -> dict[PartKey, FactorFit]:
        pairs = zip(self.joint.parts, self.sources, strict=True)
        return {p.key: FactorFit(without_joint_sums(p.state), source) for p, source in pairs}

    @property
    def plot(self) -> JointPlots:
        """``fit.plot()`` draws a row of maps for each of the leading modes."""
        return JointPlots(self)

    def modes(
        self, n: int | None = None, *, by: Order = "predictability", data: JointData | None = None
    ) -> xr.DataTree:
        """The modes of all the variables together.

        Args:
            n: As for ``FactorFit.modes``.
            by: As for ``FactorFit.modes``.
            data: Other raw data, whose series replace those of the training data: a Dataset with
                every variable, or a dict of each one's data.

        Returns:
            At the root, ``series`` and the modes' other properties. In each child, its variable's
            ``pattern``: its regression on the series over the common steps, in its own units.
        """
        analysis = self.analysis
        modes = analysis.modes(by, n)
        root = labelled.modes_dataset(analysis, modes, *self._factors_of(data), self.joint.history)
        return self._with_patterns(root, partial(labelled.mode_patterns, analysis, modes))

    def oscillations(self, *, data: JointData | None = None) -> xr.DataTree:
        """The cycles of all the variables together, as in ``FactorFit.oscillations``.

        Args:
            data: As for ``modes``.

        Returns:
            At the root, ``period``, ``amplitude``, ``phase`` and so on. In each child, ``pattern``.
        """
        analysis = self.analysis
        root = labelled.oscillations_dataset(analysis, *self._factors_of(data), self.joint.history)
        return self._with_patterns(root, partial(labelled.oscillation_patterns, analysis))

    def forecast(
        self,
        steps: int,
        *,
        history: JointData | None = None,
        dynamics: Kind = "auto",
        level: float = 0.9,
        region: Region | Mapping[str, Region] | None = None,
        anomaly: bool = False,
        bounds: Bounds | Mapping[str, Bounds] = None,
        window: int = 1,
        terciles: bool = False,
    ) -> xr.DataTree:
        """Forecast each variable from the past of all of them.

        All start after the latest step of any. A variable that runs on beyond the others is
        forecast from its own past alone, with a warning.

        Args:
            steps: How many steps ahead.
            history: Newer raw data: a Dataset with every variable, or a dict of each one's data.
            dynamics: As in ``FactorFit.forecast``.
            level: The coverage of the intervals.
            region: One region for all, or a dict of regions for some of the variables. A layer
                that has no data in it is NaN.
            anomaly: As in ``FactorFit.forecast``.
            bounds: One pair for all, or a dict such as ``{"rain": (0, None)}``.
            window: As in ``FactorFit.forecast``.
            terciles: As in ``FactorFit.forecast``.

        Returns:
            A tree with a child for each variable, which is like a ``FactorFit``'s forecast.
        """
        names = [each.name for each in self.joint.variables]
        regions = list(map(regions_by_name(region, names).get, names))
        newer = None if history is None else sources_in(history, self.joint)
        forecaster, call = self._forecaster(dynamics), f"forecast({steps}"
        limits = self._each(bounds)
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)
        datasets = self._conforming(forecasts(self.joint, results, regions, level, terciles))
        return self._tree(datasets, "Forecast", results[0].labels.call)

    def ensemble(
        self,
        steps: int,
        members: int = 100,
        *,
        history: JointData | None = None,
        dynamics: Kind = "auto",
        anomaly: bool = False,
        bounds: Bounds | Mapping[str, Bounds] = None,
        window: int = 1,
        random_state: int | np.random.Generator | None = 0,
    ) -> xr.DataTree:
        """Possible futures of all the variables together.

        Where a sample has an El Niño in SST, it has one in the winds.

        Args:
            steps: How many steps ahead.
            members: How many futures.
            history: As in ``forecast``.
            dynamics: As in ``forecast``.
            anomaly: As in ``forecast``.
            bounds: As in ``forecast``.
            window: As in ``forecast``.
            random_state: Seeds the draws.

        Returns:
            A tree with a child for each variable, whose ``forecast`` runs along ``sample``.
        """
        newer = None if history is None else sources_in(history, self.joint)
        forecaster, call = self._forecaster(dynamics), f"ensemble({steps}, {members}"
        limits = self._each(bounds)
        results = issue(forecaster, self.sources, newer, call, steps, window, anomaly, limits)
        arrays = ensembles(forecaster, results, members, random_state)
        datasets = [
            array.to_dataset(name=part.state.frame.own("forecast"))
            for array, part in zip(arrays, self.joint.parts, strict=True)
        ]
        return self._tree(datasets, "Ensemble forecast", results[0].labels.call)

    def _each(self, bounds: Bounds | Mapping[str, Bounds]) -> list[Bounds]:
        """The bounds of each part."""
        if not isinstance(bounds, Mapping):
            return [bounds] * len(self.joint.parts)
        check_variables("bounds", bounds, [each.name for each in self.joint.variables])
        return [bounds.get(part.variable.name) for part in self.joint.parts]

    def _tree(self, results: list[xr.Dataset], kind: str, call: str) -> xr.DataTree:
        history = f"xmfactor: {self.joint.history}.{call}"
        children, time = by_variable(self.joint, results), self.joint.frame.dims.time
        root = xr.Dataset(attrs={"title": f"{kind} of {self.joint.title}", "history": history})
        stamps = [child.coords.variables.get(time) for child in children.values()]
        if all(each is not None and each.identical(stamps[0]) for each in stamps):
            root = root.assign_coords({time: stamps[0]})
        return tree(root, children)

    def _factors_of(self, data: JointData | None) -> tuple[Frame, list[Array]]:
        """The common steps and the parts' factors there, of ``data`` or of the fits."""
        common = common_factors(self.joint, None if data is None else sources_in(data, self.joint))
        return self.joint.shared_labels(common.frame), common.factors

    def _with_patterns(
        self, root: xr.Dataset, pattern: Callable[[int, Frame], xr.DataArray]
    ) -> xr.DataTree:
        """``root``, and a child for each variable with the ``pattern`` of each of its parts."""
        frames = [part.state.frame for part in self.joint.parts]
        results = [
            xr.Dataset({frame.own("pattern"): pattern(index, self.joint.beside_others(frame))})
            for index, frame in enumerate(frames)
        ]
        return tree(root, by_variable(self.joint, results))


def combine(
    fits: Mapping[str, FactorFit | JointFit] | Sequence[FactorFit | JointFit] | JointFit,
    *,
    weights: Mapping[str, float] | None = None,
) -> JointFit:
    """Join the factors of several fits, for their shared modes, oscillations and forecasts.

    The fits may differ in grid, units and options. They need the same calendar, time step and
    members, and share the steps that they have in common. Each fit's data is read once more, for
    its maps of the joint modes. A loaded fit has no data, and the maps are then confined to each
    fit's loadings, as the summary says.

    Args:
        fits: The fits by name, or a list of fits of variables that have names. A ``JointFit``
            brings its layers, or all of its variables.
        weights: How much each named variable's variance counts. By default each counts 1,
            whatever its units and the size of its grid.

    Returns:
        A ``JointFit`` with a variable for each name.

    Examples:
        >>> import xmfactor
        >>> winds = xmfactor.datasets.load_winds()
        >>> u, v = (winds[name].mfactor.fit(seasonal="anomaly") for name in ("uwnd", "vwnd"))
        >>> modes = xmfactor.combine({"u": u, "v": v}).modes(2)
        >>> modes["series"].dims, modes["v"]["pattern"].dims
        (('time', 'mode'), ('mode', 'lat', 'lon'))
    """
    variables: list[Variable] = []
    sources: list[Source | None] = []
    for name, fit in _named(fits):
        variables += _variables(name, fit)
        sources += fit.sources if isinstance(fit, JointFit) else [fit.source]
    names = [check_name(each.name) for each in variables]
    if len(set(names)) < len(names):
        raise InputError(
            f"The variables' names must differ, not be {names}. Name each, as in "
            "combine({'a': first, 'b': second})."
        )
    given = _checked_weights(weights, names)
    weighted = tuple(replace(each, weight=given.get(each.name, each.weight)) for each in variables)
    return JointFit(with_joint_sums(Joint(weighted), sources), tuple(sources))


def _named(fits: Any) -> list[tuple[Any, Any]]:
    fits = [fits] if isinstance(fits, JointFit) else fits
    if not isinstance(fits, Mapping | list | tuple):
        raise InputTypeError(
            f"combine takes a dict of fits, such as {{'sst': fit}}, not {type(fits).__name__}."
        )
    if not fits:
        raise InputError("combine needs at least one fit.")
    return list(fits.items()) if isinstance(fits, Mapping) else [(None, fit) for fit in fits]


def _variables(name: Any, fit: object) -> list[Variable]:
    if isinstance(name, tuple):
        raise InputTypeError(f"{name!r} is one layer. To keep layers, pass their JointFit itself.")
    if isinstance(fit, FactorFit):
        own = fit.state.frame.name or "field"
        return [Variable(own if name is None else name, (fit.state,))]
    if not isinstance(fit, JointFit):
        raise InputTypeError(
            f"combine takes fits, not {type(fit).__name__}. Call .mfactor.fit() on each first."
        )
    variables = list(fit.joint.variables)
    if name is None:
        return variables
    if len(variables) > 1:
        raise InputError(
            f"{name!r} would name several variables, {fit.joint.title}. Pass the fits as a list."
        )
    return [replace(variables[0], name=name)]


def _checked_weights(weights: object, names: list[str]) -> dict[str, float]:
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        raise InputTypeError(f"weights must be a dict, such as {{{names[0]!r}: 2}}.")
    check_variables("weights", weights, names)
    for name, weight in weights.items():
        if not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise InputError(f"The weight of {name!r} must be a number above 0, not {weight!r}.")
    return {name: float(weight) for name, weight in weights.items()}


def load(path: str | os.PathLike[str]) -> FactorFit | JointFit:
    """Read the fit that ``save`` wrote. It does all that needs no training data."""
    saved = saved_fit.read(path)
    if isinstance(saved, Joint):
        return JointFit(saved, (None,) * len(saved.parts))
    return FactorFit(saved)


def regions_by_name(region: Any, names: Sequence[str]) -> Mapping[str, Region | None]:
    """A dict of regions is told from one region by its values, which are dicts or on a grid."""
    if not isinstance(region, Mapping) or not any(
        isinstance(value, Mapping) or name in names for name, value in region.items()
    ):
        return dict.fromkeys(names, region)
    check_variables("region", region, names)
    return region


def check_variables(what: str, given: Mapping[Any, Any], names: Sequence[str]) -> None:
    for name in given:
        if name not in names:
            raise InputError(
                f"{what} names {name!r}, but the variables are {list(names)}."
                f"{suggestion(name, names)}"
            )


def by_variable(joint: Joint, results: Sequence[xr.Dataset]) -> dict[str, xr.Dataset]:
    """One result for each part, as one for each variable."""
    each = iter(results)
    return {
        variable.name: stacked(
            [next(each) for _ in variable.states],
            variable.layer_dim,
            [state.frame for state in variable.states],
        )
        for variable in joint.variables
    }


def tree(root: xr.Dataset, children: Mapping[str, xr.Dataset]) -> xr.DataTree:
    return xr.DataTree(root, {name: xr.DataTree(child) for name, child in children.items()})
