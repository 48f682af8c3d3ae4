"""Plots of what was played: pulses, filters and G matrices."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection

from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import CombMatrix
from ccqns_lab.plot.canvas import BLUE, ORANGE, PANEL_INCHES, frequency_axis, frequency_unit, literal
from ccqns_lab.plot.wording import amount, scale_of

MOST_CURVES = 24
"""More sequences than this are drawn as a map, one row each."""

_MOST_DRAWN, _MOST_PULSES = 160, 2000
_SAMPLES = 700
_SAMPLES_PER_TOOTH = 3


def drawable(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """As many of the sequences, evenly picked, as a picture can tell apart."""
    simple = [sequence for sequence in sequences if len(sequence.pulses) <= _MOST_PULSES]
    return simple[:: 1 + (len(simple) - 1) // _MOST_DRAWN] if simple else []


def rows_height(count: int) -> float:
    """Inches for a panel with a row for each of so many sequences."""
    return max(PANEL_INCHES[1], 0.9 + 0.2 * min(count, MOST_CURVES))


def draw_pulses(axes: Axes, sequences: Sequence[PulseSequence]) -> None:
    """The drive over one cycle. Each sample is the mean over its step, so no pulse falls between two."""
    edges = np.linspace(0, 1, _SAMPLES + 1)
    drives = np.array(
        [
            np.diff(sequence.drive_area(edges * sequence.cycle)) * _SAMPLES / sequence.cycle
            for sequence in sequences
        ]
    )
    per_unit, unit = frequency_unit(np.abs(drives).max())
    x = (edges[1:] + edges[:-1]) / 2
    cycles = {amount(sequence.cycle, "s") for sequence in sequences}
    axes.set_xlabel(
        f"Time / cycle of {cycles.pop()}" if len(cycles) == 1 else "Time / the sequence's own cycle"
    )
    if len(sequences) > MOST_CURVES:
        signed = drives.imag if all(sequence.drives_y_only for sequence in sequences) else np.abs(drives)
        _draw_map(axes, signed / per_unit, (0, 1), f"Rabi rate Ω/2π ({unit})")
    else:
        peaks = np.maximum(np.abs(drives).max(axis=1), 1e-30)[:, None]
        _draw_curves(axes, x, [(drives.imag / peaks, BLUE), (drives.real / peaks, ORANGE)])
        right = axes.secondary_yaxis("right")
        right.set_yticks(
            range(len(sequences)), [f"{sequence.peak_rabi() / per_unit:.3g}" for sequence in sequences]
        )
        right.tick_params(length=0, labelsize=8.5)
        right.set_ylabel(f"Peak Rabi rate Ω/2π ({unit})")
    _name_ticks(axes.yaxis, [sequence.name for sequence in sequences])


def draw_filters(axes: Axes, sequences: Sequence[PulseSequence], top: float | None) -> None:
    """Each train's Σ|F_a|² over the band, as a share of its own peak."""
    top = top or 8 * max(sequence.fundamental for sequence in sequences)
    per_unit = frequency_axis(axes, top)
    omega = np.linspace(0, top, _SAMPLES)
    weights = np.array([_filter_weight(sequence, omega) for sequence in sequences])
    weights /= np.maximum(weights.max(axis=1, keepdims=True), 1e-300)
    title = "Σ|F(ω)|² / its peak"
    if len(sequences) > MOST_CURVES:
        _draw_map(axes, weights, (0, top / per_unit), title)
    else:
        _draw_curves(axes, omega / per_unit, [(weights, BLUE)])
        axes.set_ylabel(title)
    _name_ticks(axes.yaxis, [sequence.name for sequence in sequences])


def draw_matrix(axes: Axes, matrix: CombMatrix) -> None:
    power, unit = scale_of(np.abs(matrix.values).max(), "s")
    _draw_map(axes, matrix.values / 10.0**power, (-0.5, len(matrix.points) - 0.5), f"G ({unit})")
    _name_ticks(axes.yaxis, matrix.sequences)
    _name_ticks(axes.xaxis, matrix.points, most=12)
    if max(map(len, matrix.points)) > 3:
        axes.tick_params(axis="x", labelrotation=90)
    axes.set_xlabel("Comb point, in harmonics of the cycle")
    axes.set_title(f"{literal(matrix.label, 40)}: condition number {matrix.condition:.3g}", fontsize=10)


def draw_leakage(axes: Axes, sequences: Sequence[PulseSequence], leakage: Floats) -> None:
    axes.barh(range(len(sequences)), 100 * leakage, color=BLUE)
    axes.set(xlabel="zz weight above the highest harmonic (%)", ylim=(len(sequences) - 0.4, -0.6))
    _name_ticks(axes.yaxis, [sequence.name for sequence in sequences])


def _filter_weight(sequence: PulseSequence, omega: Floats) -> Floats:
    # Teeth narrower than the grid would be hit or missed by chance, so a long train is cut short.
    resolved = max(math.floor(sequence.fundamental / (_SAMPLES_PER_TOOTH * omega[1])), 1)
    shortened = replace(sequence, repetitions=min(sequence.repetitions, resolved))
    return (np.abs(train_filter(shortened, omega)) ** 2).sum(axis=0)


def _draw_curves(axes: Axes, x: Floats, layers: list[tuple[Floats, str]]) -> None:
    """Rows of filled curves between −1 and 1, the first on top."""
    signed = any((rows < -0.05).any() for rows, _ in layers)
    height, base = (0.45, 0.0) if signed else (0.8, 0.35)
    outline = np.concatenate([x[:1], x, x[-1:]])
    for rows, colour in layers:
        shapes = [
            np.column_stack([outline, index + base - height * np.pad(row, 1)])
            for index, row in enumerate(rows)
            if colour == BLUE or np.abs(row).max() > 1e-6
        ]
        axes.add_collection(PolyCollection(shapes, facecolor=f"{colour}60", edgecolor=colour, linewidth=0.6))
    axes.set(xlim=(x[0] - 0.01 * x[-1], 1.01 * x[-1]), ylim=(len(layers[0][0]) - 0.4, -0.6))
    axes.spines["left"].set_visible(False)


def _draw_map(axes: Axes, values: Floats, span: tuple[float, float], title: str) -> None:
    largest = np.abs(values).max() or 1.0
    signed = values.min() < -0.01 * largest
    image = axes.imshow(
        values,
        cmap="RdBu" if signed else "Blues",
        vmin=-largest if signed else 0,
        vmax=largest,
        aspect="auto",
        interpolation="nearest",
        extent=(*span, len(values) - 0.5, -0.5),
    )
    axes.figure.colorbar(image, ax=axes, label=title, pad=0.02)


def _name_ticks(axis: Axis, names: Sequence[str], most: int = MOST_CURVES) -> None:
    step = 1 if len(names) <= most else math.ceil(len(names) / 12)
    axis.set_ticks(
        range(0, len(names), step), [literal(name) for name in names[::step]], fontsize=8.5, usetex=False
    )
    axis.set_tick_params(length=0 if step == 1 else 2)
