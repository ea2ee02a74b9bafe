"""A fit in a notebook, in xarray's manner. It reads no data."""

from __future__ import annotations

from dataclasses import asdict
from html import escape

import numpy as np

from xmfactor.model.joint import Joint
from xmfactor.model.schema import DIAGNOSTICS, SCHEMA
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.numerics.autoregression import ar1
from xmfactor.report.findings import Table, percent
from xmfactor.report.summary import LISTED_ROWS, class_name, sections

_SHOWN = 8
_PUBLIC = ("row_loadings", "col_loadings", "factors", "explained_variance_ratio")

# Where the page sets no variables, text inherits its colour and greys are translucent, which
# suits any background.
_STYLE = """
.xmf { --xmf-rule: var(--jp-border-color2, var(--xr-border-color, rgba(128, 128, 128, 0.35)));
  color: var(--jp-content-font-color0, inherit); max-width: 720px; line-height: 1.5;
  font-size: var(--jp-content-font-size1, 14px); }
.xmf-header { padding: 6px 0; margin-bottom: 4px; border-bottom: 1px solid var(--xmf-rule);
  overflow-wrap: anywhere; }
.xmf-header > * { margin-right: 0.6em; }
.xmf-quiet, .xmf summary { opacity: 0.75; }
.xmf summary { display: list-item; cursor: pointer; padding: 3px 0; font-weight: 500; }
.xmf summary:hover { opacity: 1; }
.xmf.xmf table { border: 0; border-collapse: collapse; table-layout: auto; color: inherit;
  font-size: inherit; width: calc(100% - 1em); margin: 0 0 6px 1em; }
.xmf.xmf tr { background: none; border: 0; }
.xmf.xmf tbody tr:nth-child(even) { background: rgba(128, 128, 128, 0.1); }
.xmf.xmf th, .xmf.xmf td { border: 0; padding: 1px 12px 1px 6px; text-align: left;
  vertical-align: top; }
.xmf.xmf th { font-weight: 600; white-space: nowrap; }
.xmf.xmf td { overflow-wrap: anywhere; }
.xmf.xmf thead + tbody td { white-space: nowrap; }
.xmf details { overflow-x: auto; }
.xmf.xmf thead { border-bottom: 1px solid var(--xmf-rule); }
.xmf-share { display: inline-block; min-width: 3.3em; }
.xmf-bar { display: inline-block; height: 0.7em; background: var(--jp-brand-color1, #4a90d9); }
"""


def html_repr(fitted: FitState | Joint, analysis: Analysis) -> str:
    """The summary's sections, which fold, and after them the arrays of a fit of one field."""
    single = isinstance(fitted, FitState)
    body = [_section(*each, is_open=True) for each in sections(fitted, analysis).items()]
    if single:
        body += [_section(*each, is_open=False) for each in _details(analysis.joint.first).items()]
    title = analysis.joint.first.frame.title if single else analysis.joint.title
    header = (
        f'<div class="xmf-header"><span class="xmf-quiet">xmfactor.{class_name(fitted)}'
        f"</span> <b>{_text(title)}</b></div>"
    )
    return f'<div><style>{_STYLE}</style><div class="xmf">{header}{"".join(body)}</div></div>'


def _details(state: FitState) -> dict[str, list[Table]]:
    found = {}
    if total := state.rank[0] * state.rank[1]:
        count = f"{_SHOWN} of {total}" if total > _SHOWN else total
        found[f"Leading factors ({count})"] = [_leading_factors(state)]
    for title, names in (("Arrays", _PUBLIC), ("Diagnostics", DIAGNOSTICS)):
        rows = [_describe(state, name) for name in names if name in state.arrays]
        found[f"{title} ({len(rows)})"] = [Table(rows)]
    settings = [(name, str(value)) for name, value in asdict(state.settings).items()]
    return found | {f"Settings ({len(settings)})": [Table(settings)]}


def _leading_factors(state: FitState) -> Table:
    shares = state.arrays["explained_variance_ratio"]
    factors, lags = state.known_factors()
    memory = ar1(factors / (np.abs(factors).max(initial=0) or 1), lags)
    largest = np.argsort(-shares, axis=None, kind="stable")[:_SHOWN]
    rows = [
        (f"({i + 1}, {j + 1})", float(shares[i, j]), f"{memory[i, j]:.2f}")
        for i, j in zip(*np.unravel_index(largest, shares.shape), strict=True)
    ]
    return Table(rows, ("factor", "explained variance", "lag-1 autocorrelation"))


def _describe(state: FitState, name: str) -> tuple[str, str, str]:
    entry = SCHEMA[name]
    sizes = zip(map(state.frame.dim, entry.roles), state.arrays[name].shape, strict=True)
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes if dim is not None)
    return name if name in _PUBLIC else state.frame.own(name), f"({shape})", entry.long_name


def _text(value: object) -> str:
    # MathJax would typeset what lies between two dollar signs of one element.
    return escape(str(value)).replace("$", "<span>$</span>")


def _table(table: Table) -> str:
    shares = [cell for row in table.rows for cell in row if not isinstance(cell, str)]

    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return f"<td>{_text(value)}</td>"
        width = 3.5 * max(value, 0) / max(*shares, 1e-9)
        return (
            f'<td><span class="xmf-share">{percent(value)}</span> '
            f'<span class="xmf-bar" style="width: {width:.2f}em"></span></td>'
        )

    head = "".join(f'<th scope="col">{_text(heading)}</th>' for heading in table.headings)
    body = "".join(
        f'<tr><th scope="row">{_text(first)}</th>{"".join(map(cell, rest))}</tr>'
        for first, *rest in table.rows
    )
    return f"<table>{head and f'<thead><tr>{head}</tr></thead>'}<tbody>{body}</tbody></table>"


def _section(title: str, tables: list[Table], is_open: bool) -> str:
    """A long list of parts starts folded, even in a section that ``is_open``."""
    is_open &= all(len(table.rows) <= LISTED_ROWS for table in tables if table.headings)
    content = "".join(map(_table, tables))
    return f"<details{' open' * is_open}><summary>{_text(title)}</summary>{content}</details>"
