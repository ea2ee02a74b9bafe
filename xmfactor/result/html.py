"""A fit in a notebook."""

from __future__ import annotations

from html import escape

from xmfactor.result.record import Record
from xmfactor.result.summary import summarize


def html_repr(record: Record) -> str:
    return f"<pre>{escape(summarize(record))}</pre>"
