"""The plots of a pair: both qubits' spectra, the cross-spectrum, its coherence and its phase."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.records import Spectrum
from ccqns_lab.io.results import unresolved_bands
from ccqns_lab.plot.canvas import BLUE, GREY, INK, ORANGE, frequency_axis, legend_above, spectrum_axis
from ccqns_lab.plot.spectrum import Truth, band_top
from ccqns_lab.results.result import Result

_SIGMAS_95 = 1.96
_UNIT = "(1/s)\ntwo-sided, of $B$ in rad/s"
Curves = dict[str, Spectrum]


def pair_panels(
    result: Result, truth: Truth | None
) -> Iterator[tuple[str, str, str, Callable[[Axes], None]]]:
    """The name, title, caption and drawing of each. `truth` is a simulated S₀₁."""
    for estimator, suffix, source in (("continuous", "", ""), ("record", "_slow", ", from timed shots")):
        held = {spectrum.quantity: spectrum for spectrum in result.spectra if spectrum.estimator == estimator}
        if not held:
            continue
        fitted = [spectrum for spectrum in result.spectra if spectrum.estimator == "continuous"]
        draw = partial(_draw, top=band_top(replace(result, spectra=tuple(fitted))) if not suffix else None)
        parts = {"Re": held["re_s_01"], "Im": held["im_s_01"]}
        own = {f"Qubit {k}": qubit.spectrum("re_s_plus", estimator) for k, qubit in enumerate(result.qubits)}
        panels: dict[str, tuple[str, str, dict[str, Any]]] = {
            "s_01": (
                "S₀₁",
                "The cross-spectrum. Re is positive where the noise moves both qubits together.",
                {"curves": parts, "label": f"$S_{{01}}$ {_UNIT}", "truth": truth},
            ),
            "own": (
                "Re S̃⁽⁺⁾",
                "Each qubit's whole power spectrum, shared noise included.",
                {"curves": own, "label": rf"Re $\tilde S^{{(+)}}$ {_UNIT}"},
            ),
            "coherence_01": (
                "Coherence",
                "1 means that one noise drives both qubits, and 0 that they are independent.",
                {
                    "curves": {"": held["coherence_01"]},
                    "label": r"$|S_{01}|/\sqrt{S_{00}S_{11}}$",
                    "span": (0, 1.05),
                },
            ),
            "phase_01": (
                "Phase",
                "Of S₀₁, where that is not 0. It rises with frequency if the noise reaches qubit 1 later.",
                {"curves": {"": held["phase_01"]}, "label": "Phase of $S_{01}$ (rad)", "span": (-3.3, 3.3)},
            ),
        }
        for name, (title, caption, options) in panels.items():
            if any(np.isfinite(each.value).any() for each in options["curves"].values()):
                yield name + suffix, title + source, caption, partial(draw, **options)


def drawn_trains(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """A pair's trains once if they are the same, and otherwise each under its qubit's number."""
    drawn: list[PulseSequence] = []
    for sequence in sequences:
        trains = dict.fromkeys(sequence.trains) if isinstance(sequence, PairSequence) else [sequence]
        drawn += [replace(own, name=own.name + f" q{k}" * (len(trains) > 1)) for k, own in enumerate(trains)]
    return drawn


def _draw(
    axes: Axes,
    curves: Curves,
    label: str,
    top: float | None,
    truth: Truth | None = None,
    span: tuple[float, float] | None = None,
) -> None:
    """Fits, up to `top`, with their 95% band. Without a `top`, points with one standard error, by decades."""
    handles, first = list[Any](), next(iter(curves.values()))
    per_unit = frequency_axis(axes, top or 2 * np.pi * 10)
    for (name, spectrum), colour in zip(curves.items(), (BLUE, ORANGE), strict=False):
        shown = spectrum.omega <= (top or np.inf)
        x, value, stderr = spectrum.omega[shown] / per_unit, spectrum.value[shown], spectrum.stderr[shown]
        if top is None:
            handles.append(axes.errorbar(x, value, stderr, fmt="o", ms=3.5, lw=1, color=colour, label=name))
            continue
        if spectrum.quantity == "phase_01":
            value = np.where(np.abs(np.diff(value, prepend=value[0])) > np.pi, np.nan, value)
        half = _SIGMAS_95 * stderr
        axes.fill_between(x, value - half, value + half, color=colour, alpha=0.25, lw=0)
        handles += axes.plot(x, value, color=colour, lw=1.5, label=f"{name}, 95%".removeprefix(", "))
    if truth is not None:
        grid = np.linspace(0, top, 1200) if top else np.geomspace(first.omega.min(), first.omega.max(), 200)
        true = truth(grid)
        handles += axes.plot(
            grid / per_unit, np.c_[true.real, true.imag], "--", color=INK, lw=0.9, label="True"
        )[:1]
    if top:
        bands = [band for curve in curves.values() for band in unresolved_bands(curve) if band[0] < top]
        shade: dict[str, Any] = {"color": GREY, "alpha": 0.18, "lw": 0, "zorder": 0, "label": "Not resolved"}
        handles += [
            axes.axvspan(low / per_unit, high / per_unit, **shade) for low, high in dict.fromkeys(bands)
        ][:1]
        axes.set_xlim(-0.015 * top / per_unit, top / per_unit)
    else:
        axes.set_xscale("log")
    if span:
        axes.set(ylim=span, ylabel=label)
    elif top:
        spectrum_axis(axes.yaxis, label)
    else:
        errors = np.concatenate([curve.stderr for curve in curves.values()])
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(errors.min())))
        axes.set_ylabel(label)
        if first.quantity == "re_s_plus":
            axes.set_ylim(bottom=0)
    axes.axhline(0, color=GREY, lw=0.6, zorder=1)
    if len(handles) > 1:
        legend_above(axes, handles, columns=4)
