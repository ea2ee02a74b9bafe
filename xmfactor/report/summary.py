"""A fit in words."""

from __future__ import annotations

import textwrap
from typing import Any, TypeAlias

import numpy as np

from xmfactor.model.state import FitState
from xmfactor.modes.analysis import Analysis
from xmfactor.numerics.types import Array
from xmfactor.prepare.labels import Frame
from xmfactor.report.cautions import cautions
from xmfactor.report.findings import Findings
from xmfactor.time.axis import TimeAxis

_WIDTH = 88
_INDENT = 13
_NOISE_REASONS = {
    "given": "It was given.",
    "ratio": "The eigenvalues of S drop by the greatest ratio after these.",
    "least-variance": "It leaves the factors least variance while removing only white noise.",
    "none": "Denoising does not apply.",
}
"""For files of format 1, which hold no ``noise_rank_reason``."""
_NO_FILTER = "No filter removes white noise alone, so the factors are plain projections."

Facts: TypeAlias = list[tuple[str, str]]
"""Headings, and the text under each."""


class Summary(str):
    """Text that a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def stamp(label: Any) -> str:
    """A time label without the parts that are zero."""
    text = str(label).replace("T", " ").split(".000")[0].removesuffix(" 00:00:00")
    return text.removesuffix(":00") if text.count(":") == 2 else text


def field_facts(state: FitState) -> Facts:
    """What was fitted."""
    frame = state.frame
    steps = steps_text(frame, state.time_plan.time_axis)
    return [("Field", field_text(frame, frame.name or "unnamed", {})), ("Steps", steps)]


def field_text(frame: Frame, name: str, layers: dict[str, int]) -> str:
    units = frame.attrs.get("units", "").strip()
    sizes = [(d, n) for d, n in zip(frame.dims, frame.shape, strict=True) if d in frame.order]
    shape = ", ".join(f"{dim}: {size}" for dim, size in [*sizes, *layers.items()])
    return f"{name}{f' [{units}]' if units else ''} ({shape})"


def steps_text(frame: Frame, time_axis: TimeAxis) -> str:
    count = f"{frame.shape[1]} {time_axis.frequency}".strip()
    if not frame.has_time:
        return count
    # Unlike the values, the index keeps its time zone.
    stamps = frame.time.to_index()
    return f"{count}, {stamp(stamps[0])} to {stamp(stamps[-1])}"


def findings_of(state: FitState, analysis: Analysis) -> Findings | None:
    return Findings(analysis, [state.time_plan]) if analysis.available else None


def further_facts(findings: Findings | None, doubts: list[str]) -> Facts:
    """What follows the table of modes, or stands in its place."""
    found = [("Modes", "None, as the fit has no factors that vary.")]
    if findings:
        found = [("Oscillation", text) for text in findings.cycles()]
        doubts = [*doubts, *findings.cautions()]
    return found + [("Caution", text) for text in doubts]


def method_facts(state: FitState) -> Facts:
    """How the fit was made."""
    settings = state.settings
    dims = ", ".join(dim for dim in state.frame.dims[2:] if dim in state.frame.order)
    facts = [
        ("Prepared", preparation(state)),
        ("Rank", f"{state.rank} in ({dims}). Rule: {settings.rank_rule}. {settings.rank_reason}"),
    ]
    if state.rank != (0, 0):
        facts += [("Factors", _factors(state)), ("Noise rank", _noise(state))]
    return [*facts, ("Method", _method(state))]


def preparation(state: FitState) -> str:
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
    text = f"They explain {share:.1%} of the anomaly variance. Their number is no count of modes."
    close = [
        f"{word} factor{'s' * (int(flags.sum()) > 1)} {_labels(np.flatnonzero(flags) + 1)}"
        for word, flags in zip(("row", "column"), state.pair("@_unresolved"), strict=True)
        if flags.any()
    ]
    if close:
        text += f" By North's rule {' and '.join(close)} may mix, so read the modes instead."
    return text


def _labels(numbers: Array) -> str:
    """Such as "2, 3, 5 to 12"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)


def _noise(state: FitState) -> str:
    rank, rule = state.settings.noise_rank, state.settings.noise_rank_rule
    older = _NO_FILTER if (rank, rule) == ((0, 0), "least-variance") else _NOISE_REASONS.get(rule)
    return f"{rank}. Rule: {rule}. {state.settings.noise_rank_reason or older or ''}".strip()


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


def leading_factors(state: FitState, count: int) -> list[tuple[int, int, float, float]]:
    """Labels, explained share and lag-one autocorrelation, the largest share first."""
    shares = state.arrays["explained_variance_ratio"]
    factors, lags = state.known_factors()
    present, past = lags.pairs(1)
    rows = []
    for index in np.argsort(-shares, axis=None, kind="stable")[:count]:
        i, j = divmod(int(index), shares.shape[1])
        series = factors[:, i, j] / (np.abs(factors[:, i, j]).max() or 1)
        memory = np.mean(series[present] * series[past]) / (np.mean(series**2) or 1)
        rows.append((i + 1, j + 1, float(shares[i, j]), float(memory)))
    return rows


def summarize(state: FitState, analysis: Analysis) -> Summary:
    findings = findings_of(state, analysis)
    lines = opening("FactorFit", field_facts(state), findings)
    lines += [*wrapped(further_facts(findings, cautions(state))), ""]
    return Summary("\n".join(lines + wrapped(method_facts(state))))


def opening(kind: str, facts: Facts, findings: Findings | None) -> list[str]:
    """What was fitted, and the table of its modes."""
    lines = [f"<xmfactor.{kind}>", *wrapped(facts), ""]
    if findings:
        lines += wrapped([("Modes", findings.headline)])
        lines += ["", *aligned([findings.headings, *findings.rows()]), ""]
        lines += wrapped([("", findings.note)])
    return lines


def wrapped(facts: Facts) -> list[str]:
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


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
