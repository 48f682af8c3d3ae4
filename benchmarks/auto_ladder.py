"""The usual way to a spectrum: CPMG at doubling pulse counts, inverted by the first harmonic or by `fwdd`.

The ladder is favoured. It is placed around the true decay times, and is given the true T1 and contrast.
"""

import numpy as np
from auto_qubits import MAIN_BAND, decay_time, main_band
from scipy.optimize import brentq

from ccqns_lab import DriveLimits, PulseSequence
from ccqns_lab.control.ladder import flip_train
from ccqns_sim import Device, simulate

TIMES = np.array([0.4, 0.6, 0.85, 1.15, 1.5])  # Of the decay time.


def ladder_errors(device: Device, scale: float, shots: int, seed: int) -> tuple[float, float]:
    """The median errors over the main band, by the first harmonic and by `fwdd`."""
    echo = decay_time(device, 1, scale)
    trains = _trains(device, device.limits.limits(), echo)
    counts = simulate(trains, device, shots=shots // (2 * len(trains)), seed=seed)
    contrast = 1 - device.read_1_given_0 - device.read_0_given_1
    pulses, times = np.array([(each.repetitions, each.duration) for each in trains]).T
    left = np.array([-np.diff(counts.grid(each.name).mean[2:4, 1])[0] / 2 / contrast for each in trains])
    left = left.clip(0.02) * np.exp(times * device.relaxation_rate / 2)
    if not (omega := main_band(device, echo)).size:
        return np.nan, np.nan
    estimates = _first_harmonic(pulses, times, left, omega), _by_fwdd(pulses, times, left, omega, echo)
    harmonic, peer = (float(np.median(np.abs(each / device.spectrum(omega).real - 1))) for each in estimates)
    return harmonic, peer


def _trains(device: Device, limits: DriveLimits, echo: float) -> list[PulseSequence]:
    smooth = [each for each in device.noise if each.kind not in ("gaussian_line", "tone")]

    def exponent(time: float, pulses: int) -> float:
        level = sum(float(each.density(np.array(np.pi * pulses / time))) for each in smooth)
        return time * (2 * level + device.relaxation_rate / 2) - 1

    trains: list[PulseSequence] = []
    for pulses in (2 ** np.arange(12)).tolist():
        time = brentq(exponent, echo / 100, 1e4 * echo, args=(pulses,), xtol=echo / 1000)
        trains += [flip_train(f"cpmg{pulses}_{each}", pulses, each * time / pulses, limits) for each in TIMES]
        if np.pi * pulses / time > MAIN_BAND * limits.max_rabi:
            break
    return trains


def _first_harmonic(pulses: np.ndarray, times: np.ndarray, left: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """One rate for each pulse count, scaled to be exact for white noise, and joined on log axes."""
    points = []
    for count in np.unique(pulses):
        time, exponent = times[pulses == count], -np.log(left[pulses == count])
        weights = (time * left[pulses == count]) ** 2
        level = np.average(exponent / (2 * time), weights=weights)
        points.append((np.average(np.log(np.pi * count / time), weights=weights), np.log(max(level, 1e-9))))
    return np.exp(np.interp(np.log(omega), *np.transpose(points)))


def _by_fwdd(
    pulses: np.ndarray, times: np.ndarray, left: np.ndarray, omega: np.ndarray, unit: float
) -> np.ndarray:
    """Its joint fit of a power law, a Lorentzian and white noise, with delta filters. Its χ is t·S/π."""
    import fwdd

    counts = [int(each) for each in np.unique(pulses)]
    start = [{"A": [3.0], "alpha": [1.0]}, {"omega_0": [0.0], "gamma": [30.0], "A": [1.0]}, {"C": [0.3]}, {}]
    found = fwdd.fit_coherence_decay_combined(
        {each: left[pulses == each] for each in counts},
        {each: times[pulses == each] / unit for each in counts},
        fwdd.noise_spectrum_combination,
        start,
        {each: {"N": each, "tau_p": 0.0, "integration_method": "trapezoid"} for each in counts},
        counts,
        bounds=[(0, None), (0.3, 3), (0, 0), (1, None), (0, None), (0, None)],
        delta=True,
    )[0]
    return fwdd.noise_spectrum_combination(omega * unit, *found) / (2 * np.pi * unit)
