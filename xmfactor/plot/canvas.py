"""What every figure shares: its colours, its text, and results looked up by name."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import xarray as xr

from xmfactor.errors import InputError, InputTypeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.colors import Colormap as Colormap
    from matplotlib.figure import Figure as Figure
else:
    # Matplotlib is optional, and these names serve only in annotations.
    Axes = Colormap = Figure = Any

BLUE, ORANGE, GREY = "#1f5fa8", "#d55e00", "0.45"
LETTERS_PER_INCH = 13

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
    """``name`` as a result spells it. It ends in underscores if the input had the same name."""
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


def variables(result: xr.Dataset, names: Sequence[str], source: str) -> list[xr.DataArray]:
    """The named variables of a result of the call ``source``, which must have them all."""
    own = [own_name(result.data_vars, name) for name in names]
    if not set(own) <= set(result.data_vars):
        raise InputError(
            f"Expected the result of {source}, with {list(names)}. This Dataset has "
            f"{list(result.data_vars)}."
        )
    return [result[name] for name in own]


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
    return f"{units_of(attrs) or 'change'} per s.d."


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


def entitle(ax: Axes, text: str) -> None:
    width = max(28, int(inches(ax)[0] * LETTERS_PER_INCH))
    ax.set_title(plain(text, width), loc="left", fontsize="medium")


def label_x(ax: Axes, text: str) -> None:
    ax.set_xlabel(plain(text, max(20, int(inches(ax)[0] * LETTERS_PER_INCH))))


def label_y(ax: Axes, text: str) -> None:
    ax.set_ylabel(plain(text, max(14, int(inches(ax)[1] * LETTERS_PER_INCH))))


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")


def zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.75", linewidth=0.6, zorder=0)


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", frameon=False, **options)
