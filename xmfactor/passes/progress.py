"""Progress bars, for terminals and notebooks."""

from __future__ import annotations

import warnings
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """One bar for a job of several parts. By default it shows only once they take a while."""

    def __init__(self, show: bool | None, unit: str = "B") -> None:
        self._show, self._unit = show, unit
        self._bar: Any = None

    def start(self, label: str, amount: int) -> None:
        if self._show is False:
            return
        if self._bar is not None:
            self._bar.total += amount
            self._bar.set_description(label, refresh=False)
            return
        with warnings.catch_warnings():
            # A notebook without widgets gets a text bar, which is no cause for a warning.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm
        self._bar = tqdm(
            total=amount,
            desc=label,
            unit=self._unit,
            unit_scale=self._unit == "B",
            delay=0 if self._show else _QUIET_SECONDS,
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
