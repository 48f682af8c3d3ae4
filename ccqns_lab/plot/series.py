"""Plots of a qubit along an axis: its quantities, maps, stability, defects and flux noise."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import CLOCK, FLUX, FREQUENCY
from ccqns_lab.core.records import Diagnostic, Series
from ccqns_lab.core.series import is_decay_time, unit_of
from ccqns_lab.plot.canvas import GREEN, literal, new_panel, own_style
from ccqns_lab.plot.diagnostics import draw_diagnostic
from ccqns_lab.plot.wording import label, scale_of
from ccqns_lab.results.series import Course, Findings, SeriesResult
from ccqns_lab.targets.series import group_name

# More series than the first have only their traces drawn, and more than the second only the map of all.
_MOST_IN_FULL, _MOST_DRAWN = 2, 12
_MOST_TICKS = 12

Plot = tuple[str, Figure]


class _Axis:
    """The column, in a unit that suits it. Dates count from the first."""

    def __init__(self, result: SeriesResult) -> None:
        at = np.concatenate([course.trace.at for course in result.courses])
        self.names, self.origin, self.unit, self.title = result.names, 0.0, 1.0, literal(result.column, 40)
        if result.column == CLOCK:
            self.origin = at.min() if at.min() > 100 * np.ptp(at) else 0.0
            self.unit, name = next(
                own for own in ((3600, "h"), (60, "min"), (1, "s")) if np.ptp(at) > 3 * own[0] or own[0] == 1
            )
            self.title = f"Time{' from the first point' * bool(self.origin)} ({name})"
        elif result.column == FREQUENCY:
            self.unit, self.title = _scaled("Qubit frequency", at, "Hz")
        elif result.column == FLUX:
            self.title = "Flux (Φ₀)"

    def __call__(self, at: Floats) -> Floats:
        return (at - self.origin) / self.unit

    def mark(self, axes: Axes) -> None:
        axes.set_xlabel(self.title)
        if self.names:
            places = range(0, len(self.names), 1 + (len(self.names) - 1) // _MOST_TICKS)
            axes.set_xticks(places, [literal(self.names[place]) for place in places], rotation=30, ha="right")


def series_plots(result: SeriesResult) -> list[Plot]:
    """Each with its title."""
    if not result.courses:
        return []
    axis, alike, plots = _Axis(result), defaultdict(list), list[Plot]()
    for course in result.courses:
        alike[course.trace.quantity].append(course)
    with own_style():
        plots += [_map_of_groups(own, axis) for own in alike.values() if len(own) > 1]
        for findings in result.findings if len(result.findings) <= _MOST_DRAWN else ():
            prefix = f"{group_name(findings.group)}: " * bool(findings.group)
            own = _plots_of(findings, axis, in_full=len(result.findings) <= _MOST_IN_FULL)
            plots += [(prefix + title, figure) for title, figure in own]
    return plots


def _plots_of(findings: Findings, axis: _Axis, *, in_full: bool) -> Iterator[Plot]:
    if series := findings.plots.get("defects"):
        x, y = _scaled("Qubit frequency", series[0].x, "Hz"), _scaled("T1", series[0].y, "s")
        figure, axes = _drawn(series, x, y)
        for hertz, _ in findings.parking:
            axes.axvline(hertz / x[0], color=GREEN, ls="--", lw=0.9)
        yield "Defects, with the best places to park dashed", figure
    if series := findings.plots.get("flux_noise"):
        x = (1e9, "Slope |∂f/∂Φ| (GHz/Φ₀)")
        yield "Dephasing against the slope", _drawn(series, x, (1e6, "1/T2 of the echo (1/µs)"))[0]
    for course in findings.courses:
        name = label(course.trace.quantity)
        yield name, _trace(course, axis)
        if in_full and course.readings and len(course.readings[0]) > 1:
            at, delays, left = course.readings
            unit, title = _scaled("Delay", delays, "s")
            yield f"{name}: the curves", _map(axis, at, delays / unit, left.T, title, "Remaining signal")[0]
        if in_full:
            yield from _stability(course, name)


def _scaled(name: str, values: Floats, unit: str) -> tuple[float, str]:
    power, shown = scale_of(float(np.nanmedian(np.abs(values))), unit)
    return 10.0**power, f"{name} ({shown})"


def _drawn(
    series: Sequence[Series], x: tuple[float, str], y: tuple[float, str], *, log: bool = False
) -> tuple[Figure, Axes]:
    """`x` and `y` are each a unit and a title."""
    scaled = tuple(
        replace(own, x=own.x / x[0], y=own.y / y[0], stderr=None if own.stderr is None else own.stderr / y[0])
        for own in series
    )
    figure, axes = new_panel()
    draw_diagnostic(axes, Diagnostic("", "", x[1], y[1], scaled, log, log))
    return figure, axes


def _trace(course: Course, axis: _Axis) -> Figure:
    trace, events = course.trace, course.events
    series = [Series("Measured", axis(trace.at), trace.value, trace.stderr)]
    if events and not course.wanders:
        edges = np.repeat([trace.at[0], *(event.at for event in events), trace.at[-1]], 2)[1:-1]
        levels = [events[0].before.value, *(event.after.value for event in events)]
        series.append(Series("Levels", axis(edges), np.repeat(levels, 2), curve=True))
    for event in events if course.wanders else ():
        ends = np.array([event.before.value, event.after.value])
        series.append(Series("Jumps", axis(np.full(2, event.at)), ends, curve=True))
    y = _scaled(label(trace.quantity), trace.value, unit_of(trace.quantity))
    figure, axes = _drawn(series, (1.0, ""), y)
    if is_decay_time(trace.quantity):
        axes.set_ylim(0, None)
    axis.mark(axes)
    return figure


def _stability(course: Course, name: str) -> Iterator[Plot]:
    unit = unit_of(course.trace.quantity)
    power, shown = scale_of(float(np.median(course.trace.stderr)), unit) if unit != "1/s" else (0, "s⁻¹")
    squared = "s⁻²" if unit == "1/s" else f"{shown}²"
    for own, title, x, y in (
        (course.allan, "Allan deviation", "Averaging time (s)", (10.0**power, f"Allan deviation ({shown})")),
        (course.spectrum, "spectrum", "Frequency (Hz)", (100.0**power, f"Two-sided PSD ({squared}/Hz)")),
    ):
        if own and len(own.x) > 1 and own.value.all():
            series = Series("Measured", *own[:3]), Series("Shot noise", own.x, own.shot_noise, curve=True)
            figure, axes = _drawn(series, (1.0, x), y, log=True)
            axes.set_ylim(min(own.value.min(), own.shot_noise.min()) / y[0] / 2, None)
            axes.tick_params(which="minor", labelbottom=own.x[-1] < 5 * own.x[0])
            yield f"{name}: {title}", figure


def _map(axis: _Axis, at: Floats, y: Floats, values: Floats, title: str, key: str) -> tuple[Figure, Axes]:
    """A cell reaches no further than the usual step, so that gaps stay blank."""
    figure, axes = new_panel()
    x = axis(at)
    step = np.median(np.diff(x)) if x[1:].size else 1.0
    half = np.pad(np.minimum(np.diff(x) / 2, step), 1, constant_values=step / 2)
    edges = np.column_stack([x - half[:-1], x + half[1:]]).ravel()
    cells = np.full((len(y), len(edges) - 1), np.nan)
    cells[:, ::2] = values
    rows = np.concatenate([[1.5 * y[0] - y[1] / 2], (y[1:] + y[:-1]) / 2, [1.5 * y[-1] - y[-2] / 2]])
    figure.colorbar(axes.pcolormesh(edges, rows, cells, cmap="viridis"), ax=axes, label=key)
    axes.set_ylabel(title)
    axis.mark(axes)
    return figure, axes


def _map_of_groups(courses: Sequence[Course], axis: _Axis) -> Plot:
    """One row for each qubit, or for each value of another column. A row takes its nearest value."""
    traces = [course.trace for course in courses]
    at = np.unique(np.concatenate([trace.at for trace in traces]))
    at = at[:: max(len(at) // max(len(trace.at) for trace in traces), 1 + len(at) // 1000)]
    values = np.full((len(traces), len(at)), np.nan)
    for row, trace in zip(values, traces, strict=True):
        nearest = np.interp(at, trace.at, np.arange(len(trace.at))).round().astype(int)
        reach = 0.75 * np.median(np.diff(trace.at)) if len(trace.at) > 1 else 0.0
        row[:] = np.where(np.abs(trace.at[nearest] - at) <= reach, trace.value[nearest], np.nan)
    name = label(traces[0].quantity)
    unit, key = _scaled(name, values, unit_of(traces[0].quantity))
    figure, axes = _map(axis, at, np.arange(len(traces), dtype=float), values / unit, "", key)
    rows = range(0, len(traces), 1 + (len(traces) - 1) // _MOST_TICKS)
    axes.set_yticks(rows, [literal(group_name(traces[row].group), 24) for row in rows])
    return f"{name} of all", figure
