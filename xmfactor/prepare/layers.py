"""Splitting the input of a joint fit into one field for each variable and layer."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.screening import NoCellsError
from xmfactor.errors import InputError, InputTypeError, naming, suggestion
from xmfactor.numerics.types import Array
from xmfactor.passes import blocks
from xmfactor.prepare.alignment import align_labels
from xmfactor.prepare.axes import as_dataset, find_field, find_time, renamings
from xmfactor.prepare.coordinates import stacked_dims, with_plain_indexes
from xmfactor.prepare.field import Field, open_field
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.on_disk import is_unread
from xmfactor.prepare.values import readable
from xmfactor.prepare.weights import Weights

PartKey: TypeAlias = str | tuple[str, Hashable]
"""A variable's name, or its name and a layer's label."""
Names: TypeAlias = list[str] | tuple[str, ...]
GivenDims: TypeAlias = tuple[str | None, str | None, str | None, str | None]
"""The rows, columns, time and members, as the user named them."""

_ALL_LAYERS = "xmfactor_layers"
"""A coordinate in each layer's frame, with the labels of all. Results get every one of them, also
those that had no data to fit."""
_MOST_LAYERS = 4096
"""Far above the levels of any model, which number under 200. Each layer is a fit of its own."""


def part_name(key: PartKey, layer_dim: str | None) -> str:
    """A part in words, such as "u, level 850"."""
    if isinstance(key, str):
        return key
    label = f"{key[1]:.7g}" if isinstance(key[1], float) else key[1]
    return f"{key[0]}, {layer_dim} {label}"


def check_name(name: object) -> str:
    """Return ``name`` if it can name a variable of a joint fit, and so a DataTree node."""
    if not isinstance(name, str):
        raise InputTypeError(f"Each variable of a joint fit is named by text, not by {name!r}.")
    if "/" in name or name in ("", ".", ".."):
        raise InputError(f"{name!r} cannot name a node of a DataTree. Rename that variable.")
    return name


@dataclass(frozen=True)
class Stack:
    """One variable of a joint fit: a field and weights for each layer, or for the whole."""

    name: str
    layer_dim: str | None
    fields: list[Field]
    weights: list[Weights]
    runs: tuple[int, ...] | None = None
    """The lengths of the Dask chunks along the layers, if there are any."""

    def read_together(self) -> list[range]:
        """The positions of the layers, grouped by the chunks that they share."""
        ends = np.cumsum([0, *(self.runs or [1] * len(self.fields))])
        return list(map(range, ends, ends[1:]))

    def name_of(self, index: int) -> str:
        """The layer at this position in words, for messages."""
        dim, frame = self.layer_dim, self.fields[index].frame
        return self.name if dim is None else part_name((self.name, layer_label(frame, dim)), dim)

    def way_out(self, index: int) -> str:
        """How to leave out a faulty layer. Empty for the first: the options may be at fault."""
        dim = self.layer_dim
        return f" To do without this layer, use data.drop_isel({{{dim!r}: {index}}})." * (index > 0)

    @contextmanager
    def skipping_empty(self, index: int, n_fitted: int) -> Iterator[None]:
        """Pass over a layer that has no data, unless it is the last and none has been fitted."""
        try:
            yield
        except NoCellsError as error:
            if n_fitted or index < len(self.fields) - 1:
                return
            if index:
                raise NoCellsError(f"No layer has anything to fit. {error}") from None
            raise


def open_stacks(
    data: Any, var: str | Names | None, layer_dim: str | None, dims: GivenDims, weights: Weights
) -> list[Stack]:
    """Open each variable of a joint fit. The arguments are those of ``fit``.

    A variable that lacks ``layer_dim``, as SST beside winds does, is a single field.
    """
    data = as_dataset(data)
    if layer_dim is not None and layer_dim in dims:
        raise InputError(f"layer_dim={layer_dim!r} is also named as another dimension.")
    arrays = [find_field(data, name, (*dims, layer_dim)) for name in _names(var)]
    present = list(dict.fromkeys(dim for array in arrays for dim in array.dims))
    if layer_dim is not None and layer_dim not in present:
        raise InputError(
            f"There is no dimension {layer_dim!r} for the layers: the data has {tuple(present)}."
            f"{suggestion(layer_dim, present)}"
        )
    return [_stack(data, array, layer_dim, dims, weights) for array in arrays]


def _names(var: str | Names | None) -> Sequence[str | None]:
    names: Sequence[Any] = var if isinstance(var, list | tuple) else [var]
    if not all(name is None or isinstance(name, str) for name in names):
        raise InputTypeError(f"var must be the name of a variable, or a list of them, not {var!r}.")
    if not names or len(set(names)) < len(names):
        raise InputError(f"var must name each variable once, and at least one, not be {var!r}.")
    return names


def _stack(
    data: Any, array: xr.DataArray, layer_dim: str | None, dims: GivenDims, weights: Weights
) -> Stack:
    var: Any = array.name if isinstance(data, xr.Dataset) else None
    name = check_name("field" if array.name is None else array.name)
    with naming(name):
        if layer_dim is None or layer_dim not in array.dims:
            if isinstance(weights, xr.DataArray) and layer_dim in weights.dims:
                # A variable's overall size does not count, so any thickness will do.
                weights = weights.mean(layer_dim, keep_attrs=True)
            return Stack(name, None, [open_field(data, var, *dims)], [weights])
        if array.sizes[layer_dim] > _MOST_LAYERS:
            raise InputError(
                f"layer_dim={layer_dim!r} has {array.sizes[layer_dim]:,} layers, and each would "
                f"be a fit of its own. Select at most {_MOST_LAYERS:,}, or make that dimension a "
                "side of the grid with stack()."
            )
        array = _labelled(with_plain_indexes(array), layer_dim)
        count, chunks = array.sizes[layer_dim], None
        if not _apart_on_disk(array, layer_dim):
            time = find_time(array, dims[2], layer_dim, *dims[:2], dims[3])
            array = readable(array, time)
            if array.chunks is not None:
                # Join chunks along time, or each layer would have a great many tiny ones.
                elements = blocks.BLOCK_BYTES // array.dtype.itemsize
                longer = blocks.grown(array.chunks, elements, (array.dims.index(time),))
                array = array.copy(deep=False, data=array.data.rechunk(longer))
            chunks = array.variable.chunksizes.get(layer_dim)
        whole = array if var is None else _with_variable(data, array, layer_dim)
        labels = {_ALL_LAYERS: array[layer_dim].to_index().rename(None)}
        fields = []
        for index in range(count):
            field = open_field(whole.isel({layer_dim: index}), var, *dims)
            frame = replace(field.frame, coords=field.frame.coords.assign_coords(labels))
            fields.append(replace(field, frame=frame))
        by_layer = _layer_weights(weights, array, layer_dim)
    return Stack(name, layer_dim, fields, by_layer, chunks)


def _labelled(array: xr.DataArray, layer_dim: str) -> xr.DataArray:
    if layer_dim in stacked_dims(array):
        array = array.reset_index(layer_dim)
    labels = array[layer_dim].variable
    index = labels.to_index()
    if not len(index) or not index.is_unique or index.hasnans:
        raise InputError(
            f"The layers along {layer_dim!r} must each have a label of their own, and there must "
            f"be at least one. Number them with data.drop_vars({layer_dim!r})."
        )
    return array.assign_coords({layer_dim: labels})


def _with_variable(data: xr.Dataset, array: xr.DataArray, layer_dim: str) -> xr.Dataset:
    """A Dataset of ``array`` and all that has no layers, such as the bounds and dates of steps."""
    layered = [name for name, values in data.variables.items() if layer_dim in values.dims]
    return data.drop_vars([*layered, *array.coords], errors="ignore").assign({array.name: array})


def _apart_on_disk(array: xr.DataArray, layer_dim: str) -> bool:
    """Whether one layer can be read from the file without the others."""
    on_disk = array.encoding.get("preferred_chunks")
    apart = on_disk.get(layer_dim) == 1 if on_disk else layer_dim not in array.dims[-2:]
    return is_unread(array.variable) and apart


def _layer_weights(weights: Weights, array: xr.DataArray, layer_dim: str) -> list[Weights]:
    count = array.sizes[layer_dim]
    if not isinstance(weights, xr.DataArray) or layer_dim not in weights.dims:
        return [weights] * count
    labels = array[layer_dim].coords.to_dataset()
    aligned = align_labels(weights, labels, {layer_dim: count}, "weights array")
    return [aligned.isel({layer_dim: index}, drop=True) for index in range(count)]


def layer_position(labels: Array, label: Any, layer_dim: str | None) -> int:
    """The position of ``label`` among the layers' ``labels``."""
    if labels.dtype.kind in "fiu" and isinstance(label, Real):
        # Labels may have been stored in single precision.
        found = np.flatnonzero(
            np.isclose(labels, float(label), 2e-7 * (labels.dtype.kind == "f"), 0)
        )
    else:
        found = np.flatnonzero([each == label for each in labels])
    if len(found) != 1:
        raise InputError(
            f"{label!r} must be one of the labels of {layer_dim!r}, which are {labels}."
        )
    return int(found[0])


def layer_of(data: Any, layer_dim: str, label: Hashable) -> Any:
    """The layer of other data that has this label, or this position if the data has no labels."""
    if layer_dim not in data.dims:
        raise InputError(f"The new data has no dimension {layer_dim!r}, as the fit's layers had.")
    return data.isel({layer_dim: layer_position(data[layer_dim].values, label, layer_dim)})


def layer_label(frame: Frame, layer_dim: str) -> Any:
    """The label of the layer that ``frame`` describes, as a plain Python value."""
    label = frame.coords[layer_dim].values[()]
    is_plain = isinstance(label, np.number | np.str_) and label.dtype.kind != "m"
    return label.item() if is_plain else label


def stacked(
    layers: Sequence[xr.Dataset | None], layer_dim: str | None, frames: Sequence[Frame]
) -> xr.Dataset:
    """One variable's results as one Dataset, which can be a node of a DataTree.

    Args:
        layers: The result of each fitted layer, or None where it has none.
        layer_dim: The dimension of the layers, which comes just ahead of the grid's. None for a
            variable with no layers.
        frames: The ``Frame`` of each fitted layer.

    Returns:
        The results, with NaN in each layer that has none or that had no data to fit.
    """
    found = [layer for layer in layers if layer is not None]
    if layer_dim is None:
        return for_tree(found[0])
    grid = frames[0].dims[2:]
    whole = xr.concat(found, layer_dim, "all", "different", "equals", join="outer")
    for name, array in whole.data_vars.items():
        own = list(array.dims[1:])
        own.insert(next((i for i, d in enumerate(own) if d in grid), len(own)), layer_dim)
        whole[name] = array.variable.transpose(*own)
    whole = _with_all_layers(whole, layer_dim, frames)
    return for_tree(whole.assign_attrs(layer_dim=layer_dim))


def _with_all_layers(whole: xr.Dataset, layer_dim: str, frames: Sequence[Frame]) -> xr.Dataset:
    fitted = [frame.coords[layer_dim].values[()] for frame in frames]
    labels = frames[0].coords[_ALL_LAYERS].values if _ALL_LAYERS in frames[0].coords else fitted
    if len(labels) == whole.sizes[layer_dim]:
        return whole
    # NaN would turn booleans and text into objects, which no file can hold.
    blanks = {"b": False, "U": ""}
    fills = {n: blanks[v.dtype.kind] for n, v in whole.variables.items() if v.dtype.kind in blanks}
    attrs = whole[layer_dim].attrs
    return whole.reindex({layer_dim: xr.Variable(layer_dim, labels, attrs)}, fill_value=fills)


def for_tree(result: xr.Dataset) -> xr.Dataset:
    """``result`` with "_" for each "/" in its names, as a DataTree would read those as paths."""
    return result.rename(renamings(result, "/"))
