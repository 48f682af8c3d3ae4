"""Plots that test a result: the loop's scores, and whatever an estimator offers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ccqns_lab.analysis.result import Diagnostic, Iteration, Series
from ccqns_lab.arrays import Floats
from ccqns_lab.formats.display.canvas import GREY, INK, PALETTE, frequency_axis, legend_above, literal

_MOST_LABELS = 12
_GAP = 8.0


def draw_scores(axes: Axes, iterations: Sequence[Iteration]) -> None:
    """χ of each interval in each iteration that scored any."""
    handles: list[Any] = []
    for each, per_unit, style in _scored(axes, iterations):
        handles.append(axes.stairs(each.scores, each.omega / per_unit, lw=1.4, **style))
        if each.interval is not None:
            flagged = np.divide(each.interval, per_unit)
            axes.fill_between(flagged, 0, each.chi or 0, color=style["color"], alpha=0.15, lw=0)
    levels = {each.threshold for each in iterations if each.threshold is not None}
    thresholds = [axes.axhline(level, color=INK, ls="--", lw=0.8, label="Threshold") for level in levels]
    axes.set_ylabel("Kramers–Kronig score χ")
    axes.set_ylim(-0.02 * axes.get_ylim()[1], None)
    legend_above(axes, handles[-_MOST_LABELS:] + thresholds[:1], columns=4)


def draw_residuals(axes: Axes, iterations: Sequence[Iteration]) -> None:
    """The signed residual behind each iteration's scores."""
    handles = []
    for each, per_unit, style in _scored(axes, iterations):
        eta = each.residual / np.where(each.scale > 0, each.scale, np.nan)
        handles += axes.plot(each.omega / per_unit, eta, "o-", ms=4, lw=1, **style)
    axes.axhline(0, color=GREY, lw=0.6, zorder=0)
    axes.set_ylabel("Kramers–Kronig residual Δ / its scale")
    legend_above(axes, handles[-_MOST_LABELS:], columns=4)


def _scored(axes: Axes, iterations: Sequence[Iteration]) -> Iterator[tuple[Iteration, float, dict[str, Any]]]:
    """Each iteration that has scores, with the rad/s in a unit of the x axis, and its colour and label."""
    per_unit = frequency_axis(axes, max(each.omega.max(initial=0) for each in iterations))
    for index, each in enumerate(iterations):
        if each.scores.size:
            yield each, per_unit, {"color": PALETTE[index % len(PALETTE)], "label": f"Iteration {index + 1}"}


def draw_diagnostic(axes: Axes, diagnostic: Diagnostic) -> None:
    """Series of one label share a colour and an entry in the legend."""
    colours: dict[str, str] = {}
    handles: dict[str, Any] = {}
    for series in diagnostic.series:
        colour = colours.setdefault(series.label, PALETTE[len(colours) % len(PALETTE)])
        handles.setdefault(series.label, _draw_series(axes, series, colour, log_x=diagnostic.log_x))
    if diagnostic.log_x:
        axes.set_xscale("log")
    if diagnostic.log_y:
        axes.set_yscale("log")
    elif axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
        axes.axhline(0, color=GREY, lw=0.6, zorder=0)
    axes.set(xlabel=diagnostic.x_label, ylabel=diagnostic.y_label)
    labelled = [handle for label, handle in handles.items() if label]
    if len(labelled) > 1:
        widest = max(map(len, handles))
        legend_above(axes, labelled[:_MOST_LABELS], columns=max(1, min(4, 52 // (widest + 5))))


def _draw_series(axes: Axes, series: Series, colour: str, *, log_x: bool) -> Any:
    style: dict[str, Any] = {"color": colour, "label": literal(series.label, 48)}
    if series.curve:
        return axes.plot(*_broken_at_gaps(series, log_x=log_x), lw=1.2, zorder=3, **style)[0]
    errors = None if series.stderr is None else np.where(np.isfinite(series.stderr), series.stderr, np.nan)
    style |= {"ms": 2.2, "lw": 0.5, "alpha": 0.6} if len(series.x) > 25 else {"ms": 4, "lw": 1}
    return axes.errorbar(series.x, series.y, errors, fmt="o", **style)


def _broken_at_gaps(series: Series, *, log_x: bool) -> tuple[Floats, Floats]:
    """A model's curve says nothing between two windows of points, so it is not drawn across."""
    order = np.argsort(series.x, kind="stable")
    x, y = series.x[order].astype(float), series.y[order].astype(float)
    steps = np.diff(np.log(np.maximum(x, np.finfo(float).tiny)) if log_x else x)
    beside = np.maximum(np.roll(steps, 1), np.roll(steps, -1))
    gaps = np.flatnonzero((steps > _GAP * beside) & (beside > 0) & (steps > 0.2 * steps.sum())) + 1
    return np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan)
