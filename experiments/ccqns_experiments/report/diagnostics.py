"""Plots that test a result: the loop's scores, and whatever an estimator offers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ccqns_lab.analysis.result import Diagnostic, Iteration, Series
from ccqns_lab.formats.display.canvas import GREY, INK, PALETTE, frequency_axis, legend_above, literal

_MOST_LABELS = 12


def draw_scores(axes: Axes, iterations: Sequence[Iteration]) -> None:
    """χ of each interval in each iteration that scored any."""
    scored = [(number, each) for number, each in enumerate(iterations, 1) if each.scores.size]
    per_unit = frequency_axis(axes, max(each.omega.max() for _, each in scored))
    handles: list[Any] = []
    for number, each in scored:
        colour = PALETTE[(number - 1) % len(PALETTE)]
        edges = each.omega / per_unit
        handles.append(axes.stairs(each.scores, edges, color=colour, lw=1.4, label=f"Iteration {number}"))
        if each.interval is not None:
            axes.fill_between(
                np.divide(each.interval, per_unit), 0, each.chi or 0, color=colour, alpha=0.15, lw=0
            )
    thresholds = {each.threshold for _, each in scored if each.threshold is not None}
    handles += [axes.axhline(level, color=INK, ls="--", lw=0.8, label="Threshold") for level in thresholds][
        :1
    ]
    axes.set_ylabel("Kramers–Kronig score χ")
    axes.set_ylim(bottom=0)
    legend_above(axes, handles[-_MOST_LABELS:], columns=4)


def draw_diagnostic(axes: Axes, diagnostic: Diagnostic) -> None:
    """A curve shares the colour of the points before it, or of those with its label."""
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
    labelled = [handle for label, handle in handles.items() if label]
    if labelled:
        widest = max(map(len, handles))
        legend_above(axes, labelled[:_MOST_LABELS], columns=max(1, min(4, 52 // (widest + 5))))


def _draw_series(axes: Axes, series: Series, colour: str) -> Any:
    style: dict[str, Any] = {"color": colour, "label": literal(series.label, 48)}
    if series.curve:
        order = np.argsort(series.x, kind="stable")
        return axes.plot(series.x[order], series.y[order], lw=1.2, zorder=3, **style)[0]
    crowded = len(series.x) > 25
    errors = None if series.stderr is None else np.where(np.isfinite(series.stderr), series.stderr, np.nan)
    return axes.errorbar(
        series.x,
        series.y,
        errors,
        fmt="o",
        ms=2.2 if crowded else 4,
        lw=0.5 if crowded else 1,
        alpha=0.6 if crowded else 1,
        **style,
    )
