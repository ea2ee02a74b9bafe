"""The summary of a fit of one field or several: its facts, and their layout as text."""

from __future__ import annotations

import textwrap
from typing import Any, TypeAlias

import numpy as np

from xmfactor.model.joint import Joint, Variable
from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.numerics.autoregression import ar1
from xmfactor.prepare.labels import Frame
from xmfactor.report.cautions import cautions, merged
from xmfactor.report.findings import Findings, numbered, percent

PART_HEADINGS = ("part", "share of the variance", "rank", "explained by its factors")
LISTED_PARTS = 12
_WIDTH = 88
_INDENT = 13

Facts: TypeAlias = list[tuple[str, str]]
"""Headings, and the text under each."""
Fitted: TypeAlias = FitState | Joint
"""What a ``FactorFit`` or a ``JointFit`` holds."""


class Summary(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def stamp(label: Any) -> str:
    """A time label without the parts that are zero."""
    text = str(label).replace("T", " ").split(".000")[0].removesuffix(" 00:00:00")
    return text.removesuffix(":00") if text.count(":") == 2 else text


def summarize(fitted: Fitted, analysis: Analysis) -> Summary:
    """What was fitted, what was found, and then how, or for a joint fit in which parts."""
    findings = Findings(analysis) if analysis.available else None
    lines = [f"<xmfactor.{class_name(fitted)}>", *_wrapped(input_facts(fitted)), ""]
    if findings:
        lines += _wrapped([("Modes", findings.headline)])
        lines += ["", *_aligned([findings.headings, *findings.rows()]), ""]
        lines += _wrapped([("", findings.note)])
    lines += [*_wrapped(further_findings(fitted, findings)), ""]
    if isinstance(fitted, FitState):
        lines += _wrapped(method_facts(fitted))
    else:
        count = len(fitted.parts)
        first = f" The first {LISTED_PARTS} of {count}:" * (count > LISTED_PARTS)
        lines += [*_wrapped([("Parts", about_parts(fitted) + first)]), ""]
        lines += _aligned([PART_HEADINGS, *part_rows(fitted)[:LISTED_PARTS]])
    return Summary("\n".join(lines))


def class_name(fitted: Fitted) -> str:
    return "FactorFit" if isinstance(fitted, FitState) else "JointFit"


def input_facts(fitted: Fitted) -> Facts:
    """What was fitted."""
    frame = fitted.frame
    if isinstance(fitted, FitState):
        field = _field(frame, frame.name or "unnamed", {})
        return [("Field", field), ("Steps", _steps(frame, fitted))]
    steps = _steps(frame, fitted.first)
    if any(frame.shape[1] < part.state.frame.shape[1] for part in fitted.parts):
        steps += ": those that all the parts share"
    return [*(("Variable", _variable(each)) for each in fitted.variables), ("Steps", steps)]


def further_findings(fitted: Fitted, findings: Findings | None) -> Facts:
    """What follows the table of modes, or stands in its place."""
    if isinstance(fitted, FitState):
        doubts = cautions(fitted)
    else:
        doubts = merged({part.name: cautions(part.state) for part in fitted.parts})
    found = [("Modes", "None, as the fit has no factors that vary.")]
    if findings:
        found = [("Largest", text) for text in findings.largest()]
        found += [("Oscillation", text) for text in findings.oscillations()]
        doubts += findings.cautions()
    return found + [("Caution", text) for text in doubts]


def method_facts(state: FitState) -> Facts:
    """How the fit of one field was made."""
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


def about_parts(joint: Joint) -> str:
    return f"Each was fitted alone, as fit.fits[{joint.parts[0].key!r}] shows."


def part_rows(joint: Joint) -> list[tuple[str, ...]]:
    """The table under ``PART_HEADINGS``."""
    return [
        (
            part.name,
            percent(share),
            str(part.state.rank),
            f"{np.sum(part.state.arrays['explained_variance_ratio']):.1%}",
        )
        for part, share in zip(joint.parts, joint.shares, strict=True)
    ]


def leading_factors(state: FitState, count: int) -> list[tuple[int, int, float, float]]:
    """Row and column labels, explained share and lag-1 autocorrelation, the largest share first."""
    shares = state.arrays["explained_variance_ratio"]
    factors, lags = state.known_factors()
    memory = ar1(factors / (np.abs(factors).max(initial=0) or 1), lags)
    largest = np.argsort(-shares, axis=None, kind="stable")[:count]
    places = (divmod(int(index), shares.shape[1]) for index in largest)
    return [(i + 1, j + 1, float(shares[i, j]), float(memory[i, j])) for i, j in places]


def _field(frame: Frame, name: str, layers: dict[str, int]) -> str:
    units = frame.attrs.get("units", "").strip()
    sizes = [(d, n) for d, n in zip(frame.dims, frame.shape, strict=True) if d in frame.order]
    shape = ", ".join(f"{dim}: {size}" for dim, size in [*sizes, *layers.items()])
    return f"{name}{f' [{units}]' if units else ''} ({shape})"


def _variable(variable: Variable) -> str:
    layers = {variable.layer_dim: len(variable.states)} if variable.layer_dim else {}
    state = variable.states[0]
    return f"{_field(state.frame, variable.name, layers)}; {_preparation(state)}"


def _steps(frame: Frame, state: FitState) -> str:
    count = f"{frame.shape[1]} {state.time_plan.time_axis.frequency}".strip()
    if not frame.has_time:
        return count
    # Unlike the values, the index keeps its time zone.
    stamps = frame.time.to_index()
    return f"{count}, {stamp(stamps[0])} to {stamp(stamps[-1])}"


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
    share = state.arrays["explained_variance_ratio"].sum()
    text = f"They explain {share:.1%} of the anomaly variance."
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


def _wrapped(facts: Facts) -> list[str]:
    return [
        line
        for heading, text in facts
        for line in textwrap.wrap(
            text,
            _WIDTH,
            initial_indent=f"{heading and heading + ':':<{_INDENT}}",
            subsequent_indent=" " * _INDENT,
        )
    ]


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
