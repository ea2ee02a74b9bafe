"""A fit in a notebook, in xarray's manner. It reads no data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from html import escape

from xmfactor.model.joint import Joint
from xmfactor.model.schema import DIAGNOSTICS, SCHEMA
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.report import summary
from xmfactor.report.findings import Findings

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
.xmf.xmf p { margin: 2px 0 6px 1em; padding-left: 6px; }
.xmf-share { display: inline-block; min-width: 3.3em; }
.xmf-bar { display: inline-block; height: 0.7em; background: var(--jp-brand-color1, #4a90d9); }
"""


class _Markup(str):
    """HTML of our own. Any other text is escaped on its way into a table."""


def html_repr(fitted: summary.Fitted, analysis: Analysis) -> str:
    """The facts of ``summarize``, in sections that fold."""
    findings = Findings(analysis) if analysis.available else None
    modes = _modes(findings) if findings else ""
    sections = [_section("Modes", modes + _table(summary.further_findings(fitted, findings)), True)]
    if isinstance(fitted, FitState):
        title, sections = fitted.frame.title, sections + _field_sections(fitted)
    else:
        title, sections = fitted.title, sections + _joint_sections(fitted)
    header = (
        f'<div class="xmf-header"><span class="xmf-quiet">xmfactor.{summary.class_name(fitted)}'
        f"</span> <b>{_text(title)}</b></div>"
    )
    return f'<div><style>{_STYLE}</style><div class="xmf">{header}{"".join(sections)}</div></div>'


def _field_sections(state: FitState) -> list[str]:
    facts = [*summary.input_facts(state), *summary.method_facts(state)]
    sections = [_section("Summary", _table(facts), True)]
    if total := state.rank[0] * state.rank[1]:
        count = f"{_SHOWN} of {total}" if total > _SHOWN else total
        sections.append(_section(f"Leading factors ({count})", _factors(state)))
    for title, names in (("Arrays", _PUBLIC), ("Diagnostics", DIAGNOSTICS)):
        rows = [_describe(state, name) for name in names if name in state.arrays]
        sections.append(_section(f"{title} ({len(rows)})", _table(rows)))
    settings = asdict(state.settings)
    return [*sections, _section(f"Settings ({len(settings)})", _table(settings.items()))]


def _joint_sections(joint: Joint) -> list[str]:
    rows = summary.part_rows(joint)
    parts = f"<p>{_text(summary.about_parts(joint))}</p>{_table(rows, summary.PART_HEADINGS)}"
    return [
        _section("Summary", _table(summary.input_facts(joint)), True),
        _section(f"Parts ({len(rows)})", parts, len(rows) <= summary.LISTED_PARTS),
    ]


def _modes(findings: Findings) -> str:
    shares = findings.modes.shares
    rows = [
        (label, _share(share, max(shares.max(), 1e-9)), *rest)
        for (label, _, *rest), share in zip(findings.rows(), shares, strict=False)
    ]
    return (
        f"<p>{_text(findings.headline)}</p>{_table(rows, findings.headings)}"
        f'<p class="xmf-quiet">{_text(findings.note)}</p>'
    )


def _factors(state: FitState) -> str:
    leading = summary.leading_factors(state, _SHOWN)
    largest = max(leading[0][2], 1e-9)
    rows = [
        (f"({row}, {col})", _share(share, largest), f"{memory:.2f}")
        for row, col, share, memory in leading
    ]
    return _table(rows, ("factor", "explained variance", "lag-1 autocorrelation"))


def _share(share: float, largest: float) -> _Markup:
    return _Markup(
        f'<span class="xmf-share">{share:.1%}</span> '
        f'<span class="xmf-bar" style="width: {3.5 * max(share, 0) / largest:.2f}em"></span>'
    )


def _describe(state: FitState, name: str) -> tuple[str, str, str]:
    entry = SCHEMA[name]
    sizes = zip(map(state.frame.dim, entry.roles), state.arrays[name].shape, strict=True)
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes if dim is not None)
    return name if name in _PUBLIC else state.frame.own(name), f"({shape})", entry.long_name


def _text(value: object) -> str:
    if isinstance(value, _Markup):
        return value
    # MathJax would typeset what lies between two dollar signs of one element.
    return escape(str(value)).replace("$", "<span>$</span>")


def _table(rows: Iterable[tuple[object, ...]], headings: tuple[str, ...] = ()) -> str:
    head = "".join(f'<th scope="col">{_text(heading)}</th>' for heading in headings)
    body = "".join(
        f'<tr><th scope="row">{_text(first)}</th>'
        f"{''.join(f'<td>{_text(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table>{head and f'<thead><tr>{head}</tr></thead>'}<tbody>{body}</tbody></table>"


def _section(title: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{_text(title)}</summary>{content}</details>"
