"""Plots that test a result: the loop's scores, and whatever an estimator offers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1 import make_axes_locatable

from ccqns_lab.core.records import Diagnostic, Iteration, Series
from ccqns_lab.plot.canvas import GREY, INK, PALETTE, frequency_axis, legend_above, literal

_MOST_LABELS = 12
_CROWD = 10


def draw_scores(axes: Axes, iterations: Sequence[Iteration]) -> None:
    """χ of each interval in each iteration that scored any."""
    handles: list[Any] = []
    for each, per_unit, style in _scored(axes, iterations):
        handles.append(axes.stairs(each.scores, each.omega / per_unit, lw=1.4, **style))
        if each.interval is not None:
            flagged = np.divide(each.interval, per_unit)
            axes.fill_between(flagged, 0, each.chi or 0, color=style["color"], alpha=0.15, lw=0)
    levels = {iteration.threshold for iteration in iterations if iteration.threshold is not None}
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
    per_unit = frequency_axis(axes, max(iteration.omega.max(initial=0) for iteration in iterations))
    for index, iteration in enumerate(iterations):
        if iteration.scores.size:
            yield (
                iteration,
                per_unit,
                {"color": PALETTE[index % len(PALETTE)], "label": f"Iteration {index + 1}"},
            )


def draw_diagnostic(axes: Axes, diagnostic: Diagnostic) -> None:
    """Series of one label share a colour and an entry in the legend."""
    colours: dict[str, str] = {}
    handles: dict[str, Any] = {}
    for series in diagnostic.series:
        colour = colours.setdefault(series.label, PALETTE[len(colours) % len(PALETTE)])
        handles.setdefault(series.label, _draw_series(axes, series, colour))
    if diagnostic.log_x:
        axes.set_xscale("log")
    if diagnostic.log_y:
        axes.set_yscale("log")
    elif axes.get_ylim()[0] < 0 < axes.get_ylim()[1]:
        axes.axhline(0, color=GREY, lw=0.6, zorder=0)
    axes.set(xlabel=diagnostic.x_label, ylabel=diagnostic.y_label)
    if any(series.residual is not None for series in diagnostic.series):
        _draw_residual_panel(axes, diagnostic, colours)
    labelled = [handle for label, handle in handles.items() if label]
    if len(labelled) > 1:
        widest = max(map(len, handles))
        legend_above(axes, labelled[:_MOST_LABELS], columns=max(1, min(4, 52 // (widest + 5))))


def _draw_residual_panel(above: Axes, diagnostic: Diagnostic, colours: dict[str, str]) -> None:
    axes = make_axes_locatable(above).append_axes("bottom", "30%", pad=0.12, sharex=above)
    axes.spines[["top", "right"]].set_visible(False)
    axes.axhspan(-2, 2, color=GREY, alpha=0.18, lw=0)
    for series in diagnostic.series:
        if series.residual is not None:
            axes.plot(series.x, series.residual, "o", ms=2.2, alpha=0.7, color=colours[series.label])
    reach = max(3.5, *np.abs(axes.get_ylim()))
    axes.set(xlabel=diagnostic.x_label, ylabel="Residual (σ)", ylim=(-reach, reach))
    above.set_xlabel("")
    above.tick_params(labelbottom=False, which="both")


def _draw_series(axes: Axes, series: Series, colour: str) -> Any:
    style: dict[str, Any] = {"color": colour, "label": literal(series.label, 48)}
    if series.curve:
        order = np.argsort(series.x, kind="stable")
        return axes.plot(series.x[order], series.y[order], lw=1.2, zorder=3, **style)[0]
    errors = None if series.stderr is None else np.where(np.isfinite(series.stderr), series.stderr, np.nan)
    style |= {"ms": 2.2, "lw": 0.5, "alpha": 0.6} if len(series.x) > 2 * _CROWD else {"ms": 4, "lw": 1}
    return axes.errorbar(series.x, series.y, errors, fmt="o", **style)


def windows(diagnostic: Diagnostic) -> list[Diagnostic]:
    """The plot, cut in two if most of its axis is an empty gap between two crowds of points."""
    x = np.unique(np.concatenate([np.zeros(0), *(series.x for series in diagnostic.series)]))
    if diagnostic.log_x or x.size < 2 * _CROWD:
        return [diagnostic]
    last = int(np.diff(x).argmax())
    if x[last + 1] - x[last] < np.ptp(x) / 2 or not _CROWD <= last + 1 <= x.size - _CROWD:
        return [diagnostic]
    sides = (lambda series: series.x <= x[last], lambda series: series.x > x[last])
    return [
        replace(diagnostic, series=tuple(_part(series, side(series)) for series in diagnostic.series))
        for side in sides
    ]


def _part(series: Series, keep: np.ndarray) -> Series:
    arrays = {name: value[keep] for name, value in vars(series).items() if isinstance(value, np.ndarray)}
    return replace(series, **arrays)
