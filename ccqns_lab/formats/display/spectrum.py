"""The plot of one part of a second-order spectrum, from every estimator that gave it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ccqns_lab.analysis.result import Result, Spectrum
from ccqns_lab.arrays import Complexes, Floats
from ccqns_lab.conventions import axis_label
from ccqns_lab.formats.display.canvas import BLUE, GREEN, GREY, INK, ORANGE, frequency_axis, legend_above
from ccqns_lab.formats.results import unresolved_bands

Truth = Callable[[Floats], Complexes]

MARKS: dict[str, dict[str, Any]] = {
    "continuous": {"label": "Continuous", "color": BLUE, "marker": "s"},
    "comb": {"label": "Comb", "color": ORANGE, "marker": "o"},
    "kk": {"label": "Kramers–Kronig", "color": GREEN, "marker": "D", "markerfacecolor": "white"},
}
_SIGMAS_95 = 1.96
_WIDE_RANGE = 50.0


def spectra_of(result: Result, quantity: str) -> list[Spectrum]:
    """Each estimator's finite values of the quantity, the best estimator first."""
    held = {each.estimator: each for each in result.spectra if each.quantity == quantity}
    ordered = (_part(held[name], np.isfinite(held[name].value)) for name in MARKS if name in held)
    return [each for each in ordered if each.value.size]


def band_top(result: Result) -> float | None:
    """The highest frequency worth showing: a little past the last at which the data say something."""
    flat = [each for each in result.spectra if each.omega.ndim == 1 and each.omega.size]
    known = [each.omega if each.resolved is None else each.omega[each.resolved] for each in flat]
    reach = max((omega.max() for omega in known if omega.size), default=np.inf)
    return (min(1.15 * reach, 1.03 * max(each.omega.max() for each in flat)) or None) if flat else None


def draw_spectrum(axes: Axes, result: Result, quantity: str, truth: Truth | None = None) -> None:
    """Points with one standard error, the continuous fit with its 95% band, and what is not resolved."""
    top = band_top(result) or 1.0
    per_unit = frequency_axis(axes, top)
    spectra = [_part(each, each.omega <= 1.1 * top) for each in spectra_of(result, quantity)]
    low = _set_scales(axes, result, quantity, spectra, top)
    handles = [_draw_estimator(axes, spectrum, per_unit) for spectrum in spectra]
    if truth is not None:
        omega = np.linspace(low, top, 1200)
        true = truth(omega).real if quantity.startswith("re_") else truth(omega).imag
        handles += axes.plot(omega / per_unit, true, "--", color=INK, lw=0.9, label="True (simulated)")
    bands = [band for each in spectra for band in unresolved_bands(each) if band[0] < top]
    shade: dict[str, Any] = {"color": GREY, "alpha": 0.18, "lw": 0, "zorder": 0, "label": "Not resolved"}
    handles += [axes.axvspan(start / per_unit, end / per_unit, **shade) for start, end in bands][:1]
    axes.set_xlim((low or -0.015 * top) / per_unit, top / per_unit)
    axes.set_ylabel(axis_label(quantity))
    legend_above(axes, handles)


def draw_points(axes: Axes, x: Floats, spectrum: Spectrum) -> Any:
    errors = np.where(np.isfinite(spectrum.stderr), np.abs(spectrum.stderr), np.nan)
    size = 4 if x.size < 40 else 2.5
    return axes.errorbar(
        x, spectrum.value, errors, ls="", ms=size, lw=1, zorder=4, **MARKS[spectrum.estimator]
    )


def _draw_estimator(axes: Axes, spectrum: Spectrum, per_unit: float) -> Any:
    x = spectrum.omega / per_unit
    if spectrum.estimator != "continuous":
        return draw_points(axes, x, spectrum)
    order = np.argsort(x)
    x, value, half = x[order], spectrum.value[order], _SIGMAS_95 * spectrum.stderr[order]
    axes.fill_between(x, value - half, value + half, color=BLUE, alpha=0.25, lw=0)
    return axes.plot(x, value, color=BLUE, lw=1.5, label="Continuous, 95%")[0]


def _set_scales(axes: Axes, result: Result, quantity: str, spectra: list[Spectrum], top: float) -> float:
    """Frame what the data resolve, on logarithmic axes if it spans decades. Returns the lowest frequency."""
    known = [
        each if each.resolved is None or not each.resolved.any() else _part(each, each.resolved)
        for each in spectra
    ]
    omega, value, stderr = (np.concatenate([getattr(each, name) for each in known]) for name in _ARRAYS)
    if not value.size:
        return 0.0
    # A few huge error bars must not flatten the rest.
    margin = np.fmin(
        _SIGMAS_95 * stderr,
        max(0.25 * np.abs(value).max(), 3 * np.nanmedian(np.nan_to_num(stderr, posinf=0))),
    )
    lowest, highest = (value - margin).min(), (value + margin).max()
    if quantity == "re_s_plus" and value.min() > 0 and value.max() > _WIDE_RANGE * 4 * value.min():
        axes.set_yscale("log")
        axes.set_ylim(value.min() / 3, 2 * highest)
    elif (span := max(highest, 0) - min(lowest, 0)) > 0:
        axes.set_ylim(min(lowest, 0) - 0.04 * span * (lowest < 0), max(highest, 0) + 0.06 * span)
        axes.axhline(0, color=GREY, lw=0.6, zorder=1)
    positive = omega[omega > 0]
    if result.target == "decay" and positive.size and top > _WIDE_RANGE * positive.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        return float(positive.min() / 1.5)
    return 0.0


_ARRAYS = ("omega", "value", "stderr")


def _part(spectrum: Spectrum, keep: np.ndarray) -> Spectrum:
    resolved = None if spectrum.resolved is None else spectrum.resolved[keep]
    return replace(spectrum, resolved=resolved, **{name: getattr(spectrum, name)[keep] for name in _ARRAYS})
