"""The plot of one part of a second-order spectrum, from every estimator that gave it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.records import Spectrum
from ccqns_lab.io.results import unresolved_bands
from ccqns_lab.plot.canvas import BLUE, GREEN, GREY, INK, ORANGE, frequency_axis, legend_above, spectrum_axis
from ccqns_lab.results.result import Result

Truth = Callable[[Floats], Complexes]

MARKS: dict[str, dict[str, Any]] = {
    "continuous": {"label": "Continuous", "color": BLUE, "marker": "s"},
    "comb": {"label": "Comb", "color": ORANGE, "marker": "o"},
    "kk": {"label": "Kramers–Kronig", "color": GREEN, "marker": "D", "fillstyle": "none"},
}
_SIGMAS_95 = 1.96
_WIDE_BAND, _WIDE_RANGE = 10.0, 200.0
_POWERS = ("re_s_plus", "re_s_xx", "re_s_yy", "s_amplitude")
_WIDEST_ZOOM = 4.0
_ARRAYS = ("omega", "value", "stderr")


def spectra_of(result: Result, quantity: str) -> list[Spectrum]:
    """Each estimator's finite values of the quantity, the best estimator first."""
    held = {spectrum.estimator: spectrum for spectrum in result.spectra if spectrum.quantity == quantity}
    ordered = (_part(held[name], np.isfinite(held[name].value)) for name in MARKS if name in held)
    return [each for each in ordered if each.value.size]


def band_top(result: Result) -> float | None:
    """The highest frequency worth showing: a little past the last at which the data say something."""
    flat = [spectrum for spectrum in result.spectra if spectrum.omega.ndim == 1 and spectrum.omega.size]
    if not flat:
        return None
    reach = max(_resolved(each).omega.max() for each in flat)
    if result.target == "axes":
        # Rotary echoes resolve z near their Rabi rate, far above where the channels are told apart.
        reach = min(_resolved(each).omega.max() for each in flat if each.quantity in _POWERS)
        reach = max(
            reach,
            min(each.omega.max() for each in flat) / _WIDEST_ZOOM,
            *(line.center.value for line in result.lines),
        )
    # Sharp pulses resolve a faint tail far above the band that a bispectrum is about.
    planes = [
        np.abs(spectrum.omega).max()
        for spectrum in result.spectra
        if spectrum.omega.ndim == 2 and spectrum.omega.size
    ]
    lines = [line.center.value for line in result.lines]
    reach = min(reach, max(3 * max(planes, default=np.inf), *lines, 0))
    return min(1.15 * reach, 1.03 * max(each.omega.max() for each in flat)) or None


def draw_spectrum(axes: Axes, result: Result, quantity: str, truth: Truth | None = None) -> None:
    """Points with one standard error, the continuous fit with its 95% band, and what is not resolved."""
    top = band_top(result) or 1.0
    per_unit = frequency_axis(axes, top)
    if quantity in _POWERS[1:] and (whole := result.spectrum(quantity)).upper is not None:
        return _draw_bound(axes, whole, top, per_unit)
    spectra = [_part(each, each.omega <= 1.1 * top) for each in spectra_of(result, quantity)]
    known = [_resolved(spectrum) for spectrum in spectra]
    omega, value, stderr = (np.concatenate([getattr(each, name) for each in known]) for name in _ARRAYS)
    low = omega[omega > 0].min(initial=top) / 1.5
    wide = top > _WIDE_BAND * low and _spans_decades(result)
    _frame_values(axes, value, stderr, logarithmic=wide and quantity in _POWERS, positive=quantity in _POWERS)
    if wide:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        low = 0.0
    handles = [_draw_estimator(axes, spectrum, per_unit) for spectrum in spectra]
    if truth is not None:
        grid = np.union1d((np.geomspace if wide else np.linspace)(low, top, 600), omega)
        true = truth(grid).real if quantity.startswith("re_") else truth(grid).imag
        handles += axes.plot(grid / per_unit, true, "--", color=INK, lw=0.9, label="True")
    bands = [band for spectrum in spectra for band in unresolved_bands(spectrum) if band[0] < top]
    shade: dict[str, Any] = {"color": GREY, "alpha": 0.18, "lw": 0, "zorder": 0, "label": "Not resolved"}
    handles += [axes.axvspan(start / per_unit, end / per_unit, **shade) for start, end in bands][:1]
    axes.set_xlim((low or -0.015 * top) / per_unit, top / per_unit)
    spectrum_axis(axes.yaxis, axis_label(quantity))
    legend_above(axes, handles, columns=3 if bands else 4)


def _draw_bound(axes: Axes, spectrum: Spectrum, top: float, per_unit: float) -> None:
    shown = spectrum.omega <= top
    x, upper = spectrum.omega[shown] / per_unit, np.asarray(spectrum.upper)[shown]
    area = axes.fill_between(x, 0, upper, color=GREY, alpha=0.35, lw=0, label="Not found: 95% upper bound")
    axes.set(xlim=(0, top / per_unit), ylim=(0, 2.5 * np.median(upper)))
    spectrum_axis(axes.yaxis, axis_label(spectrum.quantity))
    legend_above(axes, [area], columns=1)


def _spans_decades(result: Result) -> bool:
    """Whether the power spectrum's values do, or its frequencies, which then lie on a logarithmic grid."""
    if not (spectra := spectra_of(result, "re_s_plus")):
        return False
    omega, value = spectra[0].omega, _resolved(spectra[0]).value
    return bool(
        omega.max() > _WIDE_BAND / 2 * np.median(omega) or value.max() > _WIDE_RANGE * value.min() > 0
    )


def draw_points(axes: Axes, x: Floats, spectrum: Spectrum) -> Any:
    errors = np.where(np.isfinite(spectrum.stderr), np.abs(spectrum.stderr), np.nan)
    size = (4 if x.size < 40 else 2.5) * (1.25 if spectrum.estimator == "kk" else 1)
    return axes.errorbar(
        x, spectrum.value, errors, ls="", ms=size, lw=1, zorder=4, **MARKS[spectrum.estimator]
    )


def _draw_estimator(axes: Axes, spectrum: Spectrum, per_unit: float) -> Any:
    x = spectrum.omega / per_unit
    if spectrum.estimator != "continuous":
        return draw_points(axes, x, spectrum)
    order = np.argsort(x)
    x, value, half = x[order], spectrum.value[order], _SIGMAS_95 * spectrum.stderr[order]
    floor = 0.0 if spectrum.quantity in _POWERS else -np.inf
    axes.fill_between(x, np.maximum(value - half, floor), value + half, color=BLUE, alpha=0.25, lw=0)
    return axes.plot(x, value, color=BLUE, lw=1.5, label="Continuous, 95%")[0]


def _frame_values(axes: Axes, value: Floats, stderr: Floats, *, logarithmic: bool, positive: bool) -> None:
    """Fit the y axis to these values, logarithmically if asked to or if they span decades."""
    if not value.any():
        return
    # A few huge error bars must not flatten the rest.
    typical = np.median(np.nan_to_num(stderr, posinf=0))
    margin = np.fmin(_SIGMAS_95 * stderr, max(0.25 * np.abs(value).max(), 3 * typical))
    lowest, highest = min((value - margin).min(), 0), max((value + margin).max(), 0)
    positive = positive and value.min() > 0
    if positive and (logarithmic or value.max() > _WIDE_RANGE * value.min()):
        axes.set_yscale("log")
        axes.set_ylim(max(value.min() / 4, 1e-9 * highest), 3 * highest)
    else:
        pad = 0.05 * (highest - lowest)
        axes.set_ylim(0 if positive else lowest - pad, highest + pad)
        axes.axhline(0, color=GREY, lw=0.6, zorder=1)


def _resolved(spectrum: Spectrum) -> Spectrum:
    """The part that the data resolve, or the whole if they resolve none."""
    if spectrum.resolved is None or not spectrum.resolved.any():
        return spectrum
    return _part(spectrum, spectrum.resolved)


def _part(spectrum: Spectrum, keep: np.ndarray) -> Spectrum:
    resolved = None if spectrum.resolved is None else spectrum.resolved[keep]
    arrays = {name: getattr(spectrum, name)[keep] for name in _ARRAYS}
    return replace(spectrum, resolved=resolved, weakest_line=None, upper=None, **arrays)
