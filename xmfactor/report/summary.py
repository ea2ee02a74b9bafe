"""The summary of a fit of one field or several: its sections, and their layout as text."""

from __future__ import annotations

import textwrap

import numpy as np

from xmfactor.errors import time_span
from xmfactor.model.joint import Joint, Variable
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.report import findings
from xmfactor.report.cautions import cautions, merged
from xmfactor.report.findings import Table, numbered, percent

LISTED_ROWS = 12
"""How many rows of a table the text shows."""
_WIDTH = 88
_INDENT = 13


class Summary(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fitted: FitState | Joint, analysis: Analysis) -> Summary:
    """The ``sections`` as text. ``fitted`` is what a ``FactorFit`` or a ``JointFit`` holds."""
    tables = [table for section in sections(fitted, analysis).values() for table in section]
    texts = [_aligned(table) if table.headings else _wrapped(table) for table in tables]
    return Summary(f"<xmfactor.{class_name(fitted)}>\n" + "\n\n".join(texts))


def class_name(fitted: FitState | Joint) -> str:
    return "FactorFit" if isinstance(fitted, FitState) else "JointFit"


def sections(fitted: FitState | Joint, analysis: Analysis) -> dict[str, list[Table]]:
    """What was fitted, what was found, and how, by title. The text and the HTML both show these.

    A fit of one field says how it was made. A joint fit lists its parts, which each say so.
    """
    joint = analysis.joint
    if isinstance(fitted, FitState):
        data = [("Field", _field(fitted, fitted.frame.name or "unnamed", {}))]
        how = {"Method": [Table(_method_facts(fitted))]}
    else:
        data = [("Variable", _variable(each)) for each in joint.variables]
        how = {"Parts": _parts(joint)}
    return {"Data": [Table([*data, ("Steps", _steps(joint))])], "Modes": _findings(analysis), **how}


def _findings(analysis: Analysis) -> list[Table]:
    """The modes, the oscillations and every caution."""
    trends = list(findings.trend_mode(analysis)) if analysis.available else []
    # A trend that is spread over several modes shows only in the factors.
    own = {part.name: cautions(part.state, not trends) for part in analysis.joint.parts}
    doubts = merged(own) if len(own) > 1 else own.popitem()[1]
    if not analysis.available:
        none = "There are none, as the fit has no factors that vary."
        return [Table([("Modes", none), *(("Caution", text) for text in doubts)])]
    doubts += [*trends, *findings.map_cautions(analysis), *findings.period_cautions(analysis)]
    below = [
        ("", findings.MODES_NOTE),
        *(("Largest", text) for text in findings.largest_mode(analysis)),
        *(("Oscillation", text) for text in findings.oscillations(analysis)),
        *(("Caution", text) for text in doubts),
    ]
    above = [("Modes", findings.headline(analysis))]
    return [Table(above), findings.mode_table(analysis), Table(below)]


def _method_facts(state: FitState) -> list[tuple[str, str]]:
    settings = state.settings
    dims = ", ".join(dim for dim in state.frame.dims[2:] if dim in state.frame.order)
    facts = [
        ("Prepared", _preparation(state)),
        ("Rank", f"{state.rank} in ({dims}). Rule: {settings.rank_rule}. {settings.rank_reason}"),
    ]
    if state.rank != (0, 0):
        rule = f"Rule: {settings.noise_rank_rule}. {settings.noise_rank_reason}".strip()
        facts += [("Factors", _factors(state)), ("Noise rank", f"{settings.noise_rank}. {rule}")]
    return [*facts, ("Method", _method(state))]


def _parts(joint: Joint) -> list[Table]:
    about = f"Each was fitted alone, as fit.fits[{joint.parts[0].key!r}] shows."
    rows = [
        (part.name, float(share), str(part.state.rank), f"{_explained(part.state):.1%}")
        for part, share in zip(joint.parts, joint.shares, strict=True)
    ]
    headings = "part", "share of the variance", "rank", "explained by its factors"
    return [Table([("Parts", about)]), Table(rows, headings)]


def _explained(state: FitState) -> float:
    return float(state.arrays["explained_variance_ratio"].sum())


def _field(state: FitState, name: str, layers: dict[str, int]) -> str:
    frame = state.frame
    units = frame.attrs.get("units", "").strip()
    sizes = [(d, n) for d, n in zip(frame.dims, frame.shape, strict=True) if d in frame.order]
    shape = ", ".join(f"{dim}: {size}" for dim, size in [*sizes, *layers.items()])
    return f"{name}{f' [{units}]' if units else ''} ({shape})"


def _variable(variable: Variable) -> str:
    layers = {variable.layer_dim: len(variable.states)} if variable.layer_dim else {}
    state = variable.states[0]
    return f"{_field(state, variable.name, layers)}; {_preparation(state)}"


def _steps(joint: Joint) -> str:
    frame = joint.frame
    text = f"{frame.shape[1]} {joint.first.time_plan.time_axis.frequency}".strip()
    if frame.has_time:
        # Unlike the values, the index keeps its time zone.
        stamps = frame.time.to_index()
        text += f", {time_span(stamps)}"
    fewer = any(frame.shape[1] < part.state.frame.shape[1] for part in joint.parts)
    return text + ": those that all the parts share" * fewer


def _preparation(state: FitState) -> str:
    settings, time_plan = state.settings, state.time_plan
    masked = 1 - state.climatology.observed.mean()
    level = f"climatology by {time_plan.seasons.kind}" if time_plan.seasons else "mean"
    if time_plan.smoothing:
        cycle = state.climatology.cycle
        count = 0 if cycle is None else cycle.shape[1] // 2
        level = f"climatology of {count} harmonics"
    steps = {
        "seasonal differences": time_plan.pairs,
        f"{level} removed": True,
        f"period {time_plan.period_steps} steps": settings.seasonal,
        "detrended": settings.detrend,
        "standardized": settings.standardize,
        f"{settings.weights} weights": settings.weights,
        f"{masked:.0%} of cells masked": masked,
        "gaps filled": settings.gaps == "moving",
    }
    return ", ".join(text for text, done in steps.items() if done)


def _factors(state: FitState) -> str:
    text = f"They explain {_explained(state):.1%} of the anomaly variance."
    if np.prod(state.rank) > 1:
        text += " Several factors can make up one mode: see fit.modes()."
    close = [
        numbered(f"{word} factor", flags)
        for word, flags in zip(("row", "column"), state.pair("@_unresolved"), strict=True)
        if flags.any()
    ]
    if close:
        text += (
            f" The eigenvalues of {' and '.join(close)} are too close to their neighbours' to tell "
            "apart (North's rule). That does not affect the modes."
        )
    return text


def _method(state: FitState) -> str:
    settings = state.settings
    parts = [settings.method]
    if not settings.method.endswith("pca"):
        parts.append(f"lags={settings.lags}")
    if settings.loadings_from == "balanced":
        parts.append("balanced against strong white noise")
    if settings.loadings_from == "scale-free":
        parts.append("scale-free loadings kept, as strong noise drew the iteration away")
    elif settings.iterations or not settings.converged:
        outcome = "converged" if settings.converged else "NOT converged"
        parts.append(
            f"{outcome} in {settings.iterations} iteration{'s' * (settings.iterations != 1)}"
        )
    if settings.rotation:
        parts.append(f"{settings.rotation} rotation")
    reads = f"{settings.reads} read{'s' * (settings.reads != 1)}"
    return f"{', '.join(parts)}; {settings.solver} solver, {reads} of the data"


def _wrapped(table: Table) -> str:
    return "\n".join(
        textwrap.fill(
            str(text),
            _WIDTH,
            initial_indent=f"{label and f'{label}:':<{_INDENT}}",
            subsequent_indent=" " * _INDENT,
        )
        for label, text in table.rows
    )


def _aligned(table: Table) -> str:
    rows = [
        [cell if isinstance(cell, str) else percent(cell) for cell in row]
        for row in (table.headings, *table.rows[:LISTED_ROWS])
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    more = len(table.rows) - LISTED_ROWS
    lines = ["".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join(lines + [f"  and {more} more"] * (more > 0))
