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

from xmfactor.api.joint_forecasts import JointForecasts
from xmfactor.api.joint_parts import by_variable, check_variables, tree
from xmfactor.api.result import FactorFit
from xmfactor.errors import InputError, InputTypeError, check_choice, check_count
from xmfactor.model.components import common_factors
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.joint_data import JointData, sources_in
from xmfactor.model.regression import with_joint_sums, without_joint_sums
from xmfactor.model.source import Source
from xmfactor.modes import labelled
from xmfactor.modes.analysis import Analysis
from xmfactor.modes.ordering import ORDERS, Order
from xmfactor.numerics.types import Array
from xmfactor.plot import JointPlots
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.layers import Key, check_name
from xmfactor.report.html import html_repr
from xmfactor.report.summary import Summary, summarize
from xmfactor.storage import saved_joint
from xmfactor.storage.files import check_target


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(JointForecasts):
    """Fits of several variables or layers, with their factors joined. It is immutable.

    Make one with ``fit(["u", "v"])``, ``fit(layer_dim="level")``, ``xmfactor.combine`` or
    ``xmfactor.load``. Results are a ``DataTree``: what is shared lies at its root, and each
    variable is a child. Layers stay a dimension of their variable.
    """

    @property
    def fits(self) -> dict[Key, FactorFit]:
        """Each part's own fit: a variable's under ``"sst"``, a layer's under ``("hgt", 500)``."""
        return dict(self._fits)

    @cached_property
    def _fits(self) -> dict[Key, FactorFit]:
        pairs = zip(self.joint.parts, self.sources, strict=True)
        return {p.key: FactorFit(without_joint_sums(p.state), source) for p, source in pairs}

    @cached_property
    def analysis(self) -> Analysis:
        """Modes and oscillations as plain arrays, for the package's own layers."""
        return Analysis(self.joint)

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
        check_choice("by", by, ORDERS)
        analysis = self.analysis
        modes = analysis.modes(by, None if n is None else check_count("n", n))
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

    def summary(self) -> Summary:
        """What was found, and in which parts, as text."""
        return summarize(self.joint, self.analysis)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write one NetCDF file, or a Zarr store if ``path`` ends in ``.zarr``.

        A failure leaves any existing file as it was. ``xmfactor.load`` reads it back.
        """
        check_target(path, overwrite)
        saved_joint.write(self.joint, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return html_repr(self.joint, self.analysis)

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
