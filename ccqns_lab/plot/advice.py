"""Error budgets and tailored sequences, in words and as a figure."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ccqns_lab.control.filters import train_filter
from ccqns_lab.core.records import Estimate
from ccqns_lab.design.tailoring.advice import TAILORED, Advice
from ccqns_lab.plot import canvas
from ccqns_lab.plot.wording import amount, power_of_ten, scale_of
from ccqns_lab.results.budget import ErrorBudget
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import Bands

_SOURCES = {
    "t1": "T1",
    "slow": "Slow noise",
    "background_x": "Noise along x",
    "background_y": "Noise along y",
}
# A source that stays below this share of the total, with twice its error, is not listed.
_LEAST_SHARE = 0.005
_SAMPLES = 1500


class BudgetRow(NamedTuple):
    """One source in words. `share` is of the total, from 0 to 1."""

    source: str
    part: str
    share: float
    gain: str


def budget_rows(budget: ErrorBudget, model: NoiseModel) -> Iterator[BudgetRow]:
    total = max(budget.total.value, 1e-300)
    lines = {
        f"line{number}": f"Line {number}, {amount(line.center.value / math.tau, 'Hz')}"
        + f" ({line.channel})" * (line.channel != "z")
        for number, line in enumerate(model.lines, 1)
    }
    for source, part in budget.parts.items():
        if abs(part.value) + 2 * part.stderr > _LEAST_SHARE * total:
            left = budget.without[source].value
            gain = "all of it" if left < total / 1000 else f"{total / left:#.3g}".rstrip(".") + "×"
            name = (_SOURCES | lines).get(source, source.capitalize())
            yield BudgetRow(name, figure_of(part), min(max(part.value / total, 0), 1), gain)


def figure_of(infidelity: Estimate) -> str:
    """With a power of ten below 0.01, where zeros would have to be counted."""
    size = max(abs(infidelity.value), infidelity.stderr)
    power = math.floor(math.log10(size)) if 0 < size < 0.01 else 0
    text = amount(infidelity.value / 10.0**power, "", max(infidelity.stderr, 1e-3 * size) / 10.0**power)
    return f"({text}) × {power_of_ten(power)}" if power else text


def recommendation(advice: Advice) -> str:
    first, gain = advice.sequences[0].name, advice.gain
    if gain is None:
        return f"Use {first}. No tailored sequence fits the limits."
    factor = f"{amount(gain.value, '', max(gain.stderr, 0.01))} times"
    if first == TAILORED:
        return f"Use {first}. The best standard sequence, {advice.standard}, has {factor} its error."
    return f"Use {first}. Tailoring gains nothing significant: {first} has {factor} the tailored error."


@canvas.own_style()
def advice_figure(advice: Advice, model: NoiseModel, measured: Bands) -> Figure:
    """The drives of the tailored and the best standard sequence, and their filters over the spectrum."""
    shown = [sequence for sequence in advice.sequences if sequence.name in (TAILORED, advice.standard)]
    figure = canvas.new_figure(6.4, 3.6 + 1.3 * len(shown), ConstrainedLayoutEngine())
    *rows, below = map(canvas.styled, figure.subplots(len(shown) + 1, height_ratios=[1] * len(shown) + [2.6]))
    longest = max(each.duration for each in shown)
    power, time_unit = scale_of(longest, "s")
    per_unit, unit = canvas.frequency_unit(max(max(each.peak_rabi() for each in shown), 1))
    for axes, sequence in zip(rows, shown, strict=True):
        times = sequence.knots(24)
        drive = sequence.drive(times) / per_unit
        axes.plot(times / 10.0**power, drive.real, color=canvas.ORANGE, lw=1.2, label="about x")
        axes.plot(times / 10.0**power, drive.imag, color=canvas.BLUE, lw=1.2, label="about y")
        axes.set(xlim=(0, longest / 10.0**power), ylabel=f"Ω/2π ({unit})")
        axes.set_title(sequence.name, loc="left", fontsize=10)
    canvas.legend_above(rows[0])
    rows[-1].set_xlabel(f"Time ({time_unit})")
    _draw_filters(below, advice, model, measured)
    return figure


def _draw_filters(axes: Axes, advice: Advice, model: NoiseModel, measured: Bands) -> None:
    shown = [sequence for sequence in advice.sequences if sequence.name in (TAILORED, advice.standard)]
    top = max(math.pi * (1.6 * len(each.pulses) + 4) / each.duration for each in shown)
    centers = [line.center.value for line in model.lines if line.center.value < top]
    omega = np.union1d(np.linspace(top / 200, top, _SAMPLES), centers)
    per_unit = canvas.frequency_axis(axes, top)
    for sequence, color in zip(shown, (canvas.GREEN, canvas.PINK), strict=False):
        weight = (np.abs(train_filter(sequence, omega)) ** 2).sum(axis=0)
        axes.semilogy(omega / per_unit, weight, color=color, lw=1.2, label=sequence.name)
    axes.set(xlim=(0, top / per_unit), ylabel="Filter Σ|F|² (s²)")
    axes.set_ylim(1e-6 * (peak := max(line.get_ydata().max() for line in axes.lines)), 2 * peak)  # type: ignore[union-attr]
    behind = axes.twinx()
    handles = [
        *axes.lines,
        *behind.semilogy(omega / per_unit, model.spectrum(omega).real, color=canvas.INK, lw=1, label="noise"),
    ]
    behind.set_ylabel("Re S̃⁽⁺⁾ (1/s)")
    behind.spines["top"].set_visible(False)
    gaps = np.reshape([0, *np.ravel(sorted(measured)), np.inf], (-1, 2)).clip(0, top) / per_unit
    spans = [
        axes.axvspan(*gap, color=canvas.GREY, alpha=0.2, lw=0, label="not measured")
        for gap in gaps
        if gap[1] - gap[0] > 0.005 * top / per_unit
    ]
    canvas.legend_above(axes, [*handles, *spans[:1]], columns=4)
