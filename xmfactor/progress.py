"""Progress bars, for terminals and notebooks."""

from __future__ import annotations

import sys
import threading
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """One bar for a job of several parts.

    By default it shows only once they take a while, and only to a person: never in a log.
    """

    def __init__(self, show: bool | None, unit: str = "B") -> None:
        self._show, self._unit = show, unit
        self._bar: Any = None
        self._reads = 0

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def start_read(self, label: str, n_bytes: int) -> None:
        self._reads += 1
        self.start(f"read {self._reads}: {label}", n_bytes)

    def start(self, label: str, amount: int) -> None:
        if self._bar is not None:
            self._bar.total += amount
            self._bar.set_description(label, refresh=False)
        elif self._show or (self._show is None and (_on_terminal() or _in_notebook())):
            self._bar = _bar_class(_in_notebook() and find_spec("ipywidgets") is not None)(
                total=amount,
                desc=label,
                unit=self._unit,
                unit_scale=self._unit == "B",
                delay=0 if self._show else _QUIET_SECONDS,
                miniters=1,
                leave=False,
            )

    def advance(self, amount: int) -> None:
        if self._bar is not None:
            self._bar.update(amount)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@cache
def _bar_class(widgets: bool) -> Any:
    # tqdm.auto would choose, but it warns in a notebook without widgets.
    base = import_module("tqdm.notebook" if widgets else "tqdm").tqdm
    # tqdm's own class leaves a thread running, and its lock fixes multiprocessing's start method.
    bar: Any = type("Bar", (base,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar
