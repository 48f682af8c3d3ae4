"""The spectrum over many decades, with the measurement that constrains each band: as a panel, and as data."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.conventions import Convention, axis_label
from ccqns_lab.plot.canvas import AMBER, BLUE, GREEN, GREY, INK, ORANGE, PINK, SKY, legend_above
from ccqns_lab.plot.spectrum import Truth
from ccqns_lab.results.result import Result

_COLOURS = {"record": GREEN, "echo": AMBER, "CPMG": BLUE, "spin lock": PINK, "trains": ORANGE, "decays": SKY}
_SIGMAS_95 = 1.96
_CONVENTIONS = (
    Convention(),
    *(
        Convention(sides=sides, of="qubit_frequency", unit=unit)
        for unit in ("Hz", "rad/s")
        for sides in (1, 2)
    ),  # type: ignore[arg-type]
)


class _Stretch(NamedTuple):
    """One band's points. `value` is the upper bound, if that is all there is."""

    label: str
    colour: str
    hertz: Floats
    value: Floats
    low: Floats
    high: Floats


def draw_decades(axes: Axes, result: Result, truth: Truth | None = None) -> None:
    stretches, handles = _stretches(result), dict[str, Any]()
    for stretch in stretches:
        style = ":" if stretch.label == "Upper bound" else "-"
        axes.fill_between(stretch.hertz, stretch.low, stretch.high, color=stretch.colour, alpha=0.25, lw=0)
        (handles[stretch.label],) = axes.plot(
            stretch.hertz, stretch.value, style, color=stretch.colour, lw=1.6, label=stretch.label
        )
    axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)", ylabel=axis_label("re_s_plus"))
    (left, right), (bottom, top) = _ranges(result, stretches)
    for low, high in _gaps(result):
        if left < low and high < right:
            axes.axvspan(low, high, color=GREY, alpha=0.18, lw=0)
            handles["Gap"] = Patch(color=GREY, alpha=0.18, lw=0, label="Gap")
    if level := _relaxation_level(result):
        handles["T1"] = axes.axhline(level, color=GREY, lw=0.9, ls="-.", label="As strong as T1")
    if truth is not None:
        hertz, true = _true(result, truth)
        (handles["True"],) = axes.plot(hertz, true, "--", color=INK, lw=0.7, label="True")
    axes.set(xlim=(left, right), ylim=(bottom, top))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(numticks=12))
        axis.set_minor_formatter(NullFormatter())
    legend_above(axes, list(handles.values()), columns=4)


def explorer_data(result: Result, truth: Truth | None) -> dict[str, Any]:
    """What explorer.js draws, in Hz and 1/s, with the factors that lead to other conventions."""
    stretches = _stretches(result)
    units = [
        {
            "label": convention.label,
            "x": 1 if convention.unit == "Hz" or convention == Convention() else 2 * np.pi,
        }
        | {"y": float(convention.density(1.0)), "power": 1}
        for convention in _CONVENTIONS
    ]
    root = units[1] | {"label": "One-sided amplitude density of the qubit frequency (Hz/√Hz)", "power": 0.5}
    return {
        "stretches": [
            {key: _short(value) for key, value in stretch._asdict().items()} for stretch in stretches
        ],
        "gaps": _gaps(result),
        "relaxation": _relaxation_level(result),
        "truth": truth and list(map(_short, _true(result, truth))),
        "ranges": _ranges(result, stretches),
        "units": [*units, root],
    }


def _stretches(result: Result) -> list[_Stretch]:
    spectrum, found = result.spectrum(), []
    for band in (band for band in result.bands if band.kind != "gap"):
        own = np.flatnonzero((spectrum.omega >= band.low) & (spectrum.omega <= band.high))
        hertz = np.concatenate([[band.low], spectrum.omega[own], [band.high]]) / (2 * np.pi)
        own = np.concatenate([own[:1], own, own[-1:]])
        if band.kind == "bound":
            upper = np.asarray(spectrum.upper)[own]
            found.append(_Stretch("Upper bound", INK, hertz, upper, upper, upper))
        else:
            value = spectrum.value[own].clip(1e-300)
            factor = np.exp(_SIGMAS_95 * np.minimum(spectrum.stderr[own] / value, 1))
            label, colour = band.source[:1].upper() + band.source[1:], _COLOURS.get(band.source, BLUE)
            found.append(_Stretch(label, colour, hertz, value, value / factor, value * factor))
    return found


def _gaps(result: Result) -> list[tuple[float, float]]:
    return [(band.low / (2 * np.pi), band.high / (2 * np.pi)) for band in result.bands if band.kind == "gap"]


def _relaxation_level(result: Result) -> float:
    """The spectrum that would dephase as fast as T1 does, or 0."""
    return 1 / (4 * result.estimates["t1_s"].value) if "t1_s" in result.estimates else 0.0


def _true(result: Result, truth: Truth) -> tuple[Floats, Floats]:
    omega = result.spectrum().omega[1:]
    return omega / (2 * np.pi), truth(omega).real.clip(1e-30)


def _ranges(result: Result, stretches: list[_Stretch]) -> tuple[tuple[float, float], tuple[float, float]]:
    spectrum = result.spectrum()
    hertz = np.concatenate([stretch.hertz for stretch in stretches] or [spectrum.omega[1:] / (2 * np.pi)])
    values = np.concatenate([stretch.value for stretch in stretches] or [spectrum.value[1:]])
    return (hertz.min() / 1.3, hertz.max() * 1.3), (values.min() / 4, values.max() * 4)


def _short(values: str | Floats) -> str | list[float]:
    return values if isinstance(values, str) else [float(f"{value:.7g}") for value in values]
