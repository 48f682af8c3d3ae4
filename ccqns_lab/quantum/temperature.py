"""The effective temperature at each frequency, from Re S̃⁽⁻⁾/Re S̃⁽⁺⁾ = −tanh(ħω/2k_BT)."""

import numpy as np
from scipy.constants import hbar, k

from ccqns_lab.analysis.result import Diagnostic, Estimate, Series
from ccqns_lab.arrays import Floats
from ccqns_lab.continuous.model import NoiseModel

_RESOLVED = 3.0


def effective_temperature(omega: Floats, ratio: Floats, ratio_stderr: Floats) -> tuple[Floats, Floats]:
    """T in kelvin and its standard error, for 0 < |ratio| < 1. It is negative for an inverted bath."""
    half_beta = -np.arctanh(ratio)
    temperature = hbar * omega / (2 * k * half_beta)
    return temperature, np.abs(temperature / half_beta) * ratio_stderr / (1 - ratio**2)


def thermometry(
    omega: Floats, minus: Floats, minus_stderr: Floats, model: NoiseModel, *, detected: bool
) -> tuple[tuple[Diagnostic, ...], dict[str, Estimate]]:
    """Plots of the ratio and the temperature, and the temperatures by frequency.

    Where the ratio cannot be told from 0, the temperature has no upper bound and is left out.
    """
    plus, hertz = model.spectrum(omega).real, omega / (2 * np.pi)
    ratio = minus / plus
    stderr = np.hypot(minus_stderr, ratio * model.spectrum_stderr(omega).real) / plus
    series = Series("measured", hertz / 1e6, -ratio, stderr)
    plots = [Diagnostic("asymmetry", "Spectral asymmetry", "Frequency (MHz)", "−Re S̃⁽⁻⁾/Re S̃⁽⁺⁾", (series,))]
    known = detected & (np.abs(ratio) > _RESOLVED * stderr) & (np.abs(ratio) < 1)
    kelvin, errors = effective_temperature(omega[known], ratio[known], stderr[known])
    if known.any():
        series = Series("measured", hertz[known] / 1e6, kelvin * 1e3, errors * 1e3)
        plots.append(
            Diagnostic(
                "temperature", "Effective temperature", "Frequency (MHz)", "Temperature (mK)", (series,)
            )
        )
    return tuple(plots), {
        f"temperature_at_{frequency:.0f}hz_k": Estimate(float(value), float(error), "K")
        for frequency, value, error in zip(hertz[known], kelvin, errors, strict=True)
    }
