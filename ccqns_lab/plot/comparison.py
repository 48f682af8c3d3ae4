"""The results of several qubits, side by side."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from ccqns_lab.core.conventions import axis_label
from ccqns_lab.plot.canvas import PALETTE, legend_above, literal, new_panel, own_style
from ccqns_lab.plot.wording import TIMES, label, scale_of
from ccqns_lab.results.result import Result

_SIGMAS_95 = 1.96
_MOST_LABELS = 24


@own_style()
def comparison_figures(results: Mapping[str, Result]) -> list[tuple[str, str, Figure]]:
    """Each with its title and caption. The spectra share a panel in groups that the colours tell apart."""
    fitted, size = [(name, result) for name, result in results.items() if result.spectra], len(PALETTE)
    caption = "Shading is a 95% interval. A dotted line is an upper bound, and a dashed one is not resolved."
    figures = [
        ("Dephasing spectra", caption, _spectra(dict(fitted[first : first + size])))
        for first in range(0, len(fitted), size)
    ]
    if any(key in result.estimates for result in results.values() for key in TIMES):
        figures.append(("Decay times", "Bars are 95% intervals.", _times(results)))
    return figures


def _spectra(results: Mapping[str, Result]) -> Figure:
    figure, axes = new_panel()
    for (name, result), colour in zip(results.items(), PALETTE, strict=False):
        spectrum = result.spectrum()
        omega, value = spectrum.omega, spectrum.value.clip(1e-300)
        known, bounded = (_within(result, kind) for kind in (True, False))
        factor = np.exp(_SIGMAS_95 * np.minimum(spectrum.stderr / value, 1))
        hertz, shown = omega / (2 * np.pi), np.where(known, value, np.nan)
        axes.fill_between(hertz, shown / factor, shown * factor, color=colour, alpha=0.18, lw=0)
        axes.plot(hertz, shown, color=colour, lw=1.5, label=literal(name))
        if not result.bands:
            axes.plot(hertz, value, "--", color=colour, lw=0.7)
        elif bounded.any():
            axes.plot(hertz, np.where(bounded, np.asarray(spectrum.upper), np.nan), ":", color=colour, lw=1.5)
    over_decades = any(result.bands for result in results.values())
    axes.set(xscale="log" if over_decades else "linear", yscale="log")
    axes.set(xlabel="Frequency (Hz)", ylabel=axis_label("re_s_plus"))
    legend_above(axes, columns=4)
    return figure


def _within(result: Result, measured: bool) -> np.ndarray:
    """The points of the spectrum that are measured, or else those that have only a bound."""
    spectrum = result.spectrum()
    omega = spectrum.omega
    if not result.bands:
        return np.full(omega.shape, measured) & (True if spectrum.resolved is None else spectrum.resolved)
    own = [band for band in result.bands if band.kind != "gap" and (band.kind != "bound") == measured]
    return np.any([omega < 0, *((omega >= each.low) & (omega <= each.high) for each in own)], axis=0)


def _times(results: Mapping[str, Result]) -> Figure:
    figure, axes = new_panel()
    found = {
        key: [
            (place, result.estimates[key])
            for place, result in enumerate(results.values())
            if key in result.estimates
        ]
        for key in TIMES
    }
    power, unit = scale_of(max(each.value for own in found.values() for _, each in own), "s")
    for shift, (key, own), colour, marker in zip(
        (-0.15, 0, 0.15), found.items(), PALETTE[::-1], cycle("osD")
    ):
        if own:
            places, values, errors = np.array([(place, each.value, each.stderr) for place, each in own]).T
            scaled, bars = values / 10.0**power, _SIGMAS_95 * errors / 10.0**power
            axes.errorbar(places + shift, scaled, bars, fmt=marker, color=colour, ms=5, label=label(key))
    step = 1 + len(results) // _MOST_LABELS
    names = [literal(name) for name in results]
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 * (len(names) > 6))
    axes.set(xlim=(-0.5, len(names) - 0.5), ylim=(0, None), ylabel=f"Time ({unit})")
    legend_above(axes)
    return figure
