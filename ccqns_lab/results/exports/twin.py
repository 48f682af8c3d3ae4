"""The keys of a device file that simulates the fitted qubit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ccqns_lab.control.channels import CHANNELS, DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.results.exports.parts import NoiseParts, highest_measured
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import model_of
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import peak_factor
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pulse_errors import PulseErrors

Table = dict[str, Any]

# Straight lines between so many points follow 1/f to 0.2%.
_POINTS_PER_DECADE = 24
# Quasi-static noise gets a corner this far below the trains' resolution, where no echo feels it.
_STILL = 1e-7
_NARROWEST = 0.01  # Of the resolution.


def twin_of(result: Result) -> Table:
    model, estimates = model_of(result), {key: own.value for key, own in result.estimates.items()}
    parts, top = NoiseParts.of(model), highest_measured(result)
    keys: Table = {
        "detuning_hz": -model.detuning.value / math.tau,
        "amplitude_error": estimates.get("amplitude_error", model.amplitude_error.value),
        "read_1_given_0": float(np.clip(estimates.get("p1_given_0", 0), 0, 0.5)),
        "read_0_given_1": float(np.clip(estimates.get("p0_given_1", 0), 0, 0.5)),
    }
    if (rate := model.relaxation).value > 0 and rate.is_clear:
        keys["t1_us"] = 1e6 / rate.value
    if "hyperfine_splitting_hz" in estimates:
        lines = 2 if any("has 2 frequencies" in warning for warning in result.warnings) else 3
        keys["hyperfine"] = {"splitting_hz": estimates["hyperfine_splitting_hz"], "lines": lines}
    for errors in model.noise.all(PulseErrors):
        keys["pulse_errors"] = _pulse_errors(errors.width, *model.noise.values_of(errors).clip(0, 0.2))
    noise = list(_gaussian(parts.gaussian, model, DEPHASING, top))
    for tone in parts.tones:
        phase = {} if tone.phase is None else {"phase_pi": tone.phase / math.pi}
        noise.append(
            {"kind": "tone", "amplitude_rad_per_s": tone.amplitude, "frequency_hz": tone.omega / math.tau}
            | phase
        )
    noise += [
        {
            "kind": "telegraph",
            "amplitude_rad_per_s": amplitude,
            "rate_per_s": jumps,
            "upper_probability": upper,
        }
        for amplitude, jumps, upper in parts.telegraphs
    ]
    for axis in (axis for axis in "xy" if CHANNELS[axis] in model.noise.channels):
        noise += [own | {"axis": axis} for own in _gaussian(model.noise, model, CHANNELS[axis], top)]
    return keys | {"noise": noise}


def limits_of_twin(result: Result) -> Iterator[str]:
    yield "Above the measured band the spectrum is kept from rising, and ends in a white floor."
    yield "Leakage counts as loss in the pulses, and thermal population as readout error."
    if len(model_of(result).noise.terms) > 1:
        yield "Noise in the drive, and correlations between the axes, are left out."


def _pulse_errors(width: float, loss: float, by_area: float, by_power: float) -> Table:
    """A spin lock's two laws become one, which has their value and slope at a quarter of the peak rate."""
    rabi = math.tau / width / 4
    linear, square = rabi / math.pi * by_area, rabi / math.pi * by_power * rabi * width / (1.5 * math.pi)
    if not linear + square:
        return {"loss": loss}
    exponent = 1 + square / (linear + square)
    return {
        "loss": loss,
        "lock_loss_per_s": linear + square,
        "lock_rabi_hz": rabi / math.tau,
        "lock_exponent": exponent,
    }


def _gaussian(noise: Noise, model: NoiseModel, channel: Channel, top: float) -> Iterator[Table]:
    bins, own_lines = model.bins, []
    for index, line in enumerate(noise.lines):
        center, fwhm, weight = noise.line(index)
        if line.channel == channel and line.shape != "lorentzian":
            own_lines.append(line)
            fwhm = max(fwhm, _NARROWEST * bins.resolution)
            height = peak_factor("gaussian") * weight / fwhm
            yield {
                "kind": "gaussian_line",
                "height_per_s": height,
                "center_hz": abs(center) / math.tau,
                "fwhm_hz": fwhm / math.tau,
            }
    smooth = noise.without(own_lines)
    slowest = min(bins.edges[1] / 4, *(background.spline.scale for background in noise.backgrounds))
    omega = np.geomspace(slowest, bins.top, 2 + int(_POINTS_PER_DECADE * math.log10(bins.top / slowest)))
    for center, fwhm, _ in map(smooth.line, range(len(smooth.lines))):
        omega = np.union1d(
            omega, np.abs(center + fwhm * np.sinh(np.linspace(-5, 5, 61))).clip(slowest, bins.top)
        )
    omega = omega[np.diff(np.log(omega), prepend=-np.inf) > 1e-5]
    # Every other bin is a narrow one about a point.
    narrow = FrequencyBins(np.outer(omega, [1 - 1e-6, 1 + 1e-6]).ravel(), bins.resolution, bins.top)
    levels = smooth.on_bins(narrow, channel)[0][::2].copy()
    past = min(int(omega.searchsorted(top)), len(omega) - 1)
    levels[past:] = np.minimum.accumulate(levels[past:])
    if channel == DEPHASING:
        levels, static = _within_variance(smooth, bins, omega, levels)
        if static > 0:
            still = _STILL * bins.resolution
            yield {"kind": "lorentzian", "level_per_s": 2 * static / still, "cutoff_hz": still / math.tau}
    floor = float(levels.min())
    yield {"kind": "white", "level_per_s": floor}
    yield {
        "kind": "tabulated",
        "frequency_hz": (omega / math.tau).tolist(),
        "level_per_s": (levels - floor).tolist(),
    }


def _within_variance(
    noise: Noise, bins: FrequencyBins, omega: Floats, levels: Floats
) -> tuple[Floats, float]:
    """The levels and a static variance, which together have the slow variance that the trains saw.

    A record puts in the spectrum what the trains take for static, and may hold more than they saw in a round.
    """
    count = min(6, len(bins.widths))
    seen = noise.static("static_variance") + noise.on_bins(bins)[0][:count] @ bins.widths[:count] / np.pi
    grid = np.concatenate([[0], omega[omega < bins.edges[count]], bins.edges[count : count + 1]])
    for first in range(int(omega.searchsorted(bins.centres[0])) + 1):
        flattened = np.append(np.full(first, levels[first]), levels[first:])
        if (left := seen - np.trapezoid(np.interp(grid, omega, flattened), grid) / np.pi) >= 0:
            break
    return flattened, float(left)
