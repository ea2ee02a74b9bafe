"""What every figure shares: its panels, the text on them, and results looked up by name."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import permutations
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Target: TypeAlias = "Axes | Sequence[Axes] | np.ndarray[Any, Any] | None"
"""Where to draw: one Axes for each panel, or None for a new figure."""

WIDTH = 9.0
"""Inches. At a journal's full page width the smallest text is still about 7 points."""
BLUE, ORANGE, GREY = "#1f5fa8", "#d55e00", "0.45"
_LETTERS_PER_INCH = 13

_SYMBOL = (
    r"(?:[kcmhdMµu]?(?:m|g|s|Pa|W|J|N|mol|bar)|K|Sv|h|hr|hour|d|day|month|yr|year|decade|sr|L|°C)"
)
_POWER = re.compile(rf"({_SYMBOL})(?:\^|\*\*)?\(?([-+]?\d)?\)?")
_DEGREES = re.compile(
    r"\b(?:deg(?:rees?)?[ _.]?(c|f|k)(?:elsius|ahrenheit|elvin)?|celsius)\b", re.I
)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install the extra xmfactor[plot].") from error
    return matplotlib.pyplot


def own_name(names: Iterable[object], name: str) -> str:
    """``name`` as a result spells it: ours gain underscores where the input used them first."""
    return max((str(each) for each in names if str(each).rstrip("_") == name), default=name)


def one_dataset(result: object, source: str) -> xr.Dataset:
    """A result of the call ``source`` as a Dataset. A DataTree must hold just one variable."""
    if isinstance(result, xr.DataTree):
        if len(names := list(result.children)) > 1:
            raise InputError(f"This is a result for {names}. Pass one: result[{names[0]!r}].")
        result = next(iter(result.children.values()), result).to_dataset()
    if not isinstance(result, xr.Dataset):
        raise InputTypeError(f"Expected the Dataset from {source}, not {type(result).__name__}.")
    return result


def plain(text: object, width: int | None = None) -> str:
    """Text that matplotlib shows as it is and not as mathematics, wrapped at ``width`` letters."""
    wrapped = str(text)
    if width:
        # Units in brackets stay on one line.
        glued = re.sub(r"\[.*?]", lambda units: units[0].replace(" ", "\0"), wrapped)
        wrapped = textwrap.fill(glued, width, break_on_hyphens=False).replace("\0", " ")
    return wrapped.replace("$", r"\$")


def typeset(units: str) -> str:
    """Raise the powers of known symbols. Anything else, such as CO2 or $/head, stays as it is.

    >>> [typeset(units) for units in ("m/s", "kg m**-2 s-1", "degC", "t CO2/head")]
    ['m s⁻¹', 'kg m⁻² s⁻¹', '°C', 't CO2/head']
    """
    units = _DEGREES.sub(lambda found: f"°{(found[1] or 'c').upper()}".replace("°K", "K"), units)
    above, *below = (part.strip() for part in units.split("/"))
    if not above or not all(map(_POWER.fullmatch, below)):
        return units
    words = [_raised(word, 1) for word in above.split() if word != "1" or not below]
    return " ".join(words + [_raised(word, -1) for word in below])


def _raised(word: str, sign: int) -> str:
    if not (found := _POWER.fullmatch(word)):
        return word
    power = sign * int(found[2] or 1)
    return found[1] + ("" if power == 1 else str(power).translate(_SUPERSCRIPTS))


def units_of(attrs: Any) -> str:
    """The typeset ``units`` attribute, or "" for a pure number."""
    units = str(attrs.get("units", "")).strip()
    return "" if units == "1" else typeset(units)


def with_units(name: object, units: str) -> str:
    return f"{name} [{units}]" if units else str(name)


def per_deviation(attrs: Any) -> str:
    """The units of a regression map: the field's, per standard deviation of a series."""
    return f"{units_of(attrs)} per s.d.".strip()


def level_text(level: float) -> str:
    """A probability in percent, not rounded: 0.975 is 97.5%."""
    return f"{100 * level:.10g}%"


def title_of(result: xr.Dataset) -> str:
    """The ``title`` of a result, with its window and region if that leaves them out."""
    title, window, region = (result.attrs.get(name, "") for name in ("title", "window", "region"))
    title += f", area mean over {region}" * (region not in title)
    return str(title + f", in means over {window} steps" * (int(window or 1) > 1))


def steps_ahead(lead: object) -> str:
    return f"{lead} step{'' if lead == 1 else 's'} ahead"


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of a panel, before the layout adjusts them."""
    box = ax.get_position().transformed(ax.figure.transSubfigure)
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def entitle(ax: Axes, text: str, size: str = "medium") -> None:
    width = max(28, int(inches(ax)[0] * _LETTERS_PER_INCH))
    ax.set_title(plain(text, width), loc="left", fontsize=size)


def label_x(ax: Axes, text: str) -> None:
    ax.set_xlabel(plain(text, max(20, int(inches(ax)[0] * _LETTERS_PER_INCH))))


def label_y(ax: Axes, text: str) -> None:
    ax.set_ylabel(plain(text, max(14, int(inches(ax)[1] * _LETTERS_PER_INCH))))


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")


def zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.75", linewidth=0.6, zorder=0)


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", frameon=False, **options)


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure whose panels get ``height`` inches, however long its title is."""
    create = pyplot().figure
    from xmfactor.plot.engines import MapLayout

    letters = int(0.8 * width * _LETTERS_PER_INCH)
    heading = "\n".join(plain(line, letters) for line in title.splitlines())
    room = 0.22 * len(heading.splitlines())
    figure = create(figsize=(width, height + room), layout=MapLayout(w_pad=0.06, h_pad=0.05))
    if heading:
        figure.suptitle(heading)
    figure._repr_mimebundle_ = partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: Figure, include: object = None, exclude: object = None) -> None:
    """A notebook shows the figure that ends a cell. Pyplot must not show it a second time."""
    if "inline" in pyplot().get_backend():
        pyplot().close(figure)


def panels(
    ax: Target, count: int, columns: int, size: tuple[float, float], title: str = ""
) -> list[Axes]:
    """The user's Axes, or ``count`` new ones in reading order, each of ``size`` inches."""
    if ax is not None:
        return given_panels(ax, count)
    rows = -(-count // columns)
    figure = new_figure(columns * size[0], rows * size[1] + 0.5, title)
    cells = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(cells[index]) for index in range(count)]


def given_panels(ax: Target, count: int) -> list[Axes]:
    """The user's ``ax`` as a list, checked to hold ``count`` Axes."""
    axes_type = pyplot().Axes
    axes = list(np.ravel(np.array(ax, object)))
    if not all(isinstance(panel, axes_type) for panel in axes):
        raise InputTypeError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
    if len(axes) != count:
        raise InputError(
            f"This plot has {count} panel{'s'[: count != 1]}, but ax holds {len(axes)}. Give "
            "one Axes for each panel, or choose what is drawn with the other arguments."
        )
    return axes


def finish(axes: Sequence[Any], ax: Target) -> Figure:
    """The figure of ``axes``. If it is ours, neighbours with the same axis label it only once."""
    for panel, other in permutations(axes if ax is None else [], 2):
        here, there = panel.get_subplotspec(), other.get_subplotspec()
        if here.get_gridspec() is not there.get_gridspec():
            continue
        is_above = there.num1 == here.num1 + here.get_gridspec().ncols
        if is_above and panel.get_xlim() == other.get_xlim():
            panel.tick_params(labelbottom=False)
            panel.xaxis.get_offset_text().set_visible(False)
            panel.set_xlabel("")
        is_right = there.num1 == here.num1 - 1 and not here.is_first_col()
        if is_right and _is_map_like(panel, other):
            panel.tick_params(labelleft=False)
            panel.set_ylabel("")
    return axes[0].figure.figure


def _is_map_like(panel: Axes, other: Axes) -> bool:
    """Whether two panels are maps of the same cells."""
    return panel.get_box_aspect() is not None and panel.viewLim.bounds == other.viewLim.bounds


def notice(text: str, ax: Target) -> Figure:
    """A figure that says why there is nothing to draw."""
    axes = panels(ax, 1 if ax is None else np.size(np.array(ax, object)), 1, (6.5, 1.2))
    for panel in axes:
        panel.set_axis_off()
    message = plain(text, max(20, int(inches(axes[0])[0] * _LETTERS_PER_INCH)))
    axes[0].text(0.5, 0.5, message, ha="center", va="center", transform=axes[0].transAxes)
    return finish(axes, ax)
