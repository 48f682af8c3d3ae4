"""The truth about a simulated qubit, by quadrature, and how a result of `auto` compares with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qubit_families import FAMILIES, LARGEST_UNEVENNESS, between, line
from scipy.optimize import brentq
from scipy.special import j0

from ccqns_lab import Result
from ccqns_lab.io.limits import LimitsTable
from ccqns_sim import Device
from ccqns_sim.noise.channel import quadrature

MAIN_BAND, LEAST_SHARE = 0.1, 0.1


def draw(name: str, seed: int) -> Device:
    """A qubit of the families of qubits.py, with its limits, a detuning and an amplitude error.

    One in two gets a further line in the main band, which costs a matched train of length T2 from 1 to 4.
    """
    family, random = FAMILIES[name], np.random.default_rng([seed, 2])
    while True:
        keys = family.noise(random)
        star, echo = (decay_time(Device(**keys), pulses, family.cycle) for pulses in (0, 1))
        if star > 0.03 * echo:
            break
    top = MAIN_BAND * family.limits.max_rabi / (2 * np.pi)
    if random.random() < 0.5 and top > 3 / echo:
        center = between(random, 2 / echo, top / 1.05)
        unit = Device(noise=[line(center, between(random, 0.03, 1) * min(1 / echo, center / 20), 1)]).noise[0]
        keys["noise"].append(line(center, unit.fwhm_hz, between(random, 1.1, 4) / _line(unit, echo)[2]))
    error = between(random, LARGEST_UNEVENNESS / 30, LARGEST_UNEVENNESS) * random.choice([-1, 1])
    return Device(
        **keys,
        detuning_hz=random.normal(0, 0.1 / star),
        amplitude_error=error,
        limits=LimitsTable.of(family.limits),
    )


def decay_time(device: Device, pulses: int, scale: float) -> float:
    """When a Ramsey signal or an echo first falls to 1/e."""
    smooth = [each for each in device.noise if each.kind not in ("white", "tone")]
    omega, weights = quadrature(smooth, np.append(0, np.geomspace(1e-9, 1e4, 3000)) / scale)
    weighted = weights * sum(each.density(omega) for each in smooth)
    white = sum(each.level_per_s for each in device.noise if each.kind == "white")

    def excess(time: float) -> float:
        def power(omega: np.ndarray) -> np.ndarray:
            return (
                16 * np.sin(omega * time / 4) ** 4 if pulses else 4 * np.sin(omega * time / 2) ** 2
            ) / omega**2

        left = np.exp(-2 / np.pi * weighted @ power(omega) - time * (2 * white + device.relaxation_rate / 2))
        for tone in (each for each in device.noise if each.kind == "tone"):
            left *= j0(2 * tone.amplitude_rad_per_s * np.sqrt(power(2 * np.pi * tone.frequency_hz)))
        return left - 1 / np.e

    times = scale * np.geomspace(1e-3, 300, 300)
    past = next(index for index, time in enumerate(times) if excess(time) < 0)
    return brentq(excess, times[past - 1], times[past], xtol=1e-6 * times[past])


@dataclass(frozen=True)
class Score:
    """`error` and `covered` are over the main band, or NaN if T1 hides it. `times` are relative errors."""

    status: str
    error: float
    covered: float
    times: tuple[float, ...]
    due: int
    found: int
    false_lines: int


def main_band(device: Device, echo: float) -> np.ndarray:
    """From 1/T2 to a tenth of the peak Rabi rate, where dephasing is at least a tenth of the decay."""
    omega = np.geomspace(2 * np.pi / echo, MAIN_BAND * device.limits.limits().max_rabi, 120)
    dephasing = 2 * device.spectrum(omega).real
    return omega[dephasing > LEAST_SHARE * (dephasing + device.relaxation_rate / 2)]


def score(result: Result, device: Device, scale: float) -> Score:
    star, echo = (decay_time(device, pulses, scale) for pulses in (0, 1))
    omega = main_band(device, echo)
    value, stderr = (each.real for each in result.model.spectrum_with_stderr(omega))
    truth, top = device.spectrum(omega).real, MAIN_BAND * device.limits.limits().max_rabi
    true_times = {"t2_star_s": star, "t2_echo_s": echo} | (
        {"t1_s": device.t1_us / 1e6} if device.t1_us else {}
    )
    times = [
        result.estimates[k].value / time - 1 if k in result.estimates else np.inf
        for k, time in true_times.items()
    ]
    lines = [_line(each, echo) for each in device.noise if each.kind in ("gaussian_line", "tone")]
    centers = np.array([each.center.value for each in result.lines])
    due = [center for center, _, exponent in lines if exponent >= 1 and 2 * np.pi / echo < center < top]
    return Score(
        status=result.status,
        error=float(np.median(np.abs(value / truth - 1))) if omega.size else np.nan,
        covered=float(np.mean(np.abs(value - truth) < 1.96 * stderr)) if omega.size else np.nan,
        times=tuple(times),
        due=len(due),
        found=sum(bool((np.abs(centers / each - 1) < 0.02).any()) for each in due),
        false_lines=sum(
            all(abs(each - center) > max(fwhm, 0.05 * center) for center, fwhm, _ in lines)
            for each in centers
        ),
    )


def _line(source: Any, time: float) -> tuple[float, float, float]:
    """Its centre and FWHM in rad/s, and the exponent that it costs a matched train of this length."""
    if source.kind == "tone":
        return 2 * np.pi * source.frequency_hz, 0.0, (2 / np.pi) ** 3 * np.pi * source.variance * time**2
    center, fwhm = 2 * np.pi * source.center_hz, 2 * np.pi * source.fwhm_hz
    offsets = np.linspace(-3, 3, 601) * fwhm
    seen = np.trapezoid(
        source.density(center + offsets) * np.sinc(offsets * time / (2 * np.pi)) ** 2, offsets
    )
    return center, fwhm, (2 / np.pi) ** 3 * seen * time**2
