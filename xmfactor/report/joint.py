"""A joint fit in words, and in a notebook."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from xmfactor.errors import warn
from xmfactor.model.joint import Joint, Variable
from xmfactor.modes.analysis import Analysis
from xmfactor.report import html, summary
from xmfactor.report.cautions import cautions
from xmfactor.report.findings import Findings, percent
from xmfactor.report.summary import Facts, Summary

_NAMED = 3
"""Parts that a shared caution names, before it counts the rest."""
_LISTED = 12
"""Parts in the text's table."""
_HEADINGS = ("part", "share of the variance", "rank", "explained by its factors")


def merged(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """Each part's cautions after its name. Those that differ only in figures are given once."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, own in texts.items():
        for text in own:
            kinds.setdefault(re.sub(r"\d+", "", text), []).append((name, text))
    lines = []
    for (name, text), *others in kinds.values():
        named = "; ".join(other for other, _ in others[:_NAMED])
        more = f" and {len(others) - _NAMED} more" * (len(others) > _NAMED)
        lines.append(f"{name}: {text}" + f" Likewise {named}{more}." * bool(others))
    return lines


def warn_once(caught: Mapping[str, Sequence[Warning]]) -> None:
    """Give each part's warnings, but not the same one for every layer."""
    for category in dict.fromkeys(type(each) for own in caught.values() for each in own):
        texts = {n: [str(w) for w in own if type(w) is category] for n, own in caught.items()}
        for text in merged(texts):
            warn(text, category)


def _variable(variable: Variable) -> str:
    layers = {variable.layer_dim: len(variable.states)} if variable.layer_dim else {}
    state = variable.states[0]
    field = summary.field_text(state.frame, variable.name, layers)
    return f"{field}; {summary.preparation(state)}"


def _leading_facts(joint: Joint) -> Facts:
    steps = summary.steps_text(joint.frame, joint.first.time_plan.time_axis)
    if any(len(joint.step_numbers) < part.state.frame.shape[1] for part in joint.parts):
        steps += ": those that all the parts share"
    return [*(("Variable", _variable(each)) for each in joint.variables), ("Steps", steps)]


def _findings(joint: Joint, analysis: Analysis) -> Findings | None:
    plans = [part.state.time_plan for part in joint.parts]
    return Findings(analysis, plans) if analysis.available else None


def _further_facts(joint: Joint, findings: Findings | None) -> Facts:
    doubts = merged({part.name: cautions(part.state) for part in joint.parts})
    return summary.further_facts(findings, doubts)


def _parts(joint: Joint) -> list[tuple[str, ...]]:
    return [
        (
            part.name,
            percent(share),
            str(part.state.rank),
            f"{np.sum(part.state.arrays['explained_variance_ratio']):.1%}",
        )
        for part, share in zip(joint.parts, joint.shares, strict=True)
    ]


def _about_parts(joint: Joint, most: int | None = None) -> str:
    count = len(joint.parts)
    first = f" The first {most} of {count}:" * (count > (most or count))
    return f"Each was fitted alone, as fit.fits[{joint.parts[0].key!r}] shows.{first}"


def summarize(joint: Joint, analysis: Analysis) -> Summary:
    findings = _findings(joint, analysis)
    lines = summary.opening("JointFit", _leading_facts(joint), findings)
    lines += [*summary.wrapped(_further_facts(joint, findings)), ""]
    lines += [*summary.wrapped([("Parts", _about_parts(joint, _LISTED))]), ""]
    return Summary("\n".join(lines + summary.aligned([_HEADINGS, *_parts(joint)[:_LISTED]])))


def html_repr(joint: Joint, analysis: Analysis) -> str:
    findings, count = _findings(joint, analysis), len(joint.parts)
    parts = html.paragraph(_about_parts(joint)) + html.table(_parts(joint), _HEADINGS)
    sections = [
        html.modes_section(findings, _further_facts(joint, findings)),
        html.section("Summary", html.table(_leading_facts(joint)), True),
        html.section(f"Parts ({count})", parts, count <= _LISTED),
    ]
    return html.page("JointFit", joint.title, sections)
