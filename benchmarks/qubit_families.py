"""Random qubits of five kinds, each with the sequences that docs/design.md leads to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq

from ccqns_lab import DriveLimits, PulseSequence, design_sequences, standard_sequence
from ccqns_sim import Device

MHZ = 2e6 * np.pi
HARMONICS = 8
LARGEST_UNEVENNESS = 0.005


@dataclass(frozen=True)
class Qubit:
    """Besides any compression in the device, each train's amplitude is off by up to `unevenness`."""

    device: Device
    sequences: list[PulseSequence]
    limits: DriveLimits
    shots: int
    unevenness: float


@dataclass(frozen=True)
class Family:
    """`noise` draws a device's keys. A shot of full contrast takes `repeats` real ones."""

    noise: Callable[[Generator], dict]
    cycle: float
    limits: DriveLimits
    repeats: int = 1


def between(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def white(level: float) -> dict:
    return {"kind": "white", "level_per_s": level}


def pink(level: float, reference_hz: float, exponent: float) -> dict:
    """A true power law, over seven decades around its reference."""
    cutoffs = {"low_cutoff_hz": reference_hz / 1e3, "high_cutoff_hz": reference_hz * 1e4}
    shape = {"level_per_s": level, "reference_hz": reference_hz, "exponent": exponent}
    return {"kind": "power_law", **shape, **cutoffs}


def slow(t2_star: float, cutoff_hz: float) -> dict:
    """A Lorentzian whose variance, level·π·cutoff, would end a Ramsey signal at this time."""
    return {
        "kind": "lorentzian",
        "level_per_s": 0.5 / t2_star**2 / (np.pi * cutoff_hz),
        "cutoff_hz": cutoff_hz,
    }


def line(center_hz: float, fwhm_hz: float, height: float) -> dict:
    return {"kind": "gaussian_line", "center_hz": center_hz, "fwhm_hz": fwhm_hz, "height_per_s": height}


def readout(random: Generator, low: float, high: float) -> dict:
    return {key: random.uniform(low, high) for key in ("read_1_given_0", "read_0_given_1")}


def transmon(random: Generator) -> dict:
    noise = [white(between(random, 5e2, 4e3)), pink(between(random, 3e3, 6e4), 1e3, random.uniform(0.8, 1.1))]
    if random.random() < 0.4:  # Photons in the resonator.
        cutoff = between(random, 1e5, 1e6)
        noise.append({"kind": "lorentzian", "level_per_s": between(random, 1e3, 6e3), "cutoff_hz": cutoff})
    return {"noise": noise, "t1_us": between(random, 50, 200), **readout(random, 0.01, 0.05)}


def flux_tunable(random: Generator) -> dict:
    noise = [
        white(between(random, 1e3, 5e3)),
        pink(between(random, 1e5, 1.5e6), 1e3, random.uniform(0.85, 1)),
    ]
    if random.random() < 0.5:
        fwhm = between(random, 2e3, 5e4)
        noise.append(line(random.uniform(2.5e5, 1.2e6), fwhm, between(random, 1e9, 4e9) / fwhm))
    return {"noise": noise, "t1_us": between(random, 15, 60), **readout(random, 0.01, 0.06)}


def spin(random: Generator) -> dict:
    charge = pink(between(random, 3e5, 1.5e6), 1e3, random.uniform(0.8, 1.2))
    return {"noise": [slow(between(random, 1.5e-6, 6e-6), 10), charge], **readout(random, 0.03, 0.12)}


def nv(random: Generator) -> dict:
    noise = [slow(between(random, 2e-6, 6e-6), between(random, 200, 2000)), white(between(random, 5e2, 3e3))]
    if random.random() < 0.5:  # The Larmor precession of ¹³C.
        noise.append(line(random.uniform(1.5e5, 6e5), between(random, 5e3, 2e4), between(random, 3e4, 2e5)))
    dark = random.uniform(0.47, 0.485)
    return {
        "noise": noise,
        "t1_us": between(random, 1e3, 5e3),
        "read_1_given_0": dark,
        "read_0_given_1": dark,
    }


def ion(random: Generator) -> dict:
    noise = [white(between(random, 2, 12)), pink(between(random, 30, 1000), 1, random.uniform(0.9, 1.2))]
    mains, amplitude, steady = random.choice([50, 60]), between(random, 30, 200), random.random() < 0.5
    # Two in three are triggered on the mains or shielded from it.
    for harmonic in (1, 3, 5)[: max(random.integers(9) - 5, 0)]:
        hertz, size = float(harmonic * mains), amplitude / harmonic
        tone = {"kind": "tone", "frequency_hz": hertz, "amplitude_rad_per_s": size}
        noise.append(tone if steady else line(hertz, 0.1, size**2 / 0.426))
    return {"noise": noise, **readout(random, 0.002, 0.01)}


_FAST = DriveLimits(min_width=20e-9, max_rabi=25 * MHZ)
FAMILIES = {
    "Transmon": Family(transmon, 10e-6, _FAST),
    "Flux-tunable": Family(flux_tunable, 5e-6, _FAST),
    "Spin": Family(spin, 10e-6, DriveLimits(min_width=100e-9, max_rabi=5 * MHZ)),
    "NV centre": Family(nv, 10e-6, _FAST, repeats=1000),
    "Ion": Family(ion, 20e-3, DriveLimits(min_width=10e-6, max_rabi=0.05 * MHZ, grid=100e-9)),
}


def decay_time(device: Device, pulses: int, scale: float) -> float:
    """The 1/e time of a Ramsey signal or an echo, from the true spectrum. Tones are left out."""
    omega = np.geomspace(1e-7, 1e3, 4000) / scale
    spectrum = device.spectrum(omega).real

    def exponent(time: float) -> float:
        phase = omega * time
        power = (16 * np.sin(phase / 4) ** 4 if pulses else 4 * np.sin(phase / 2) ** 2) / omega**2
        return 2 / np.pi * np.trapezoid(spectrum * power, omega) + time * device.relaxation_rate / 2

    return brentq(lambda time: exponent(time) - 1, 1e-3 * scale, 100 * scale)


@cache
def _comb(family: Family) -> tuple[PulseSequence, ...]:
    return design_sequences("psd", HARMONICS, cycle=family.cycle, limits=family.limits).sequences


def draw(name: str, seed: int) -> Qubit:
    """A qubit with T2*/T2 from 0.03 to 1. Its trains last about T2, and one Ramsey train about T2*."""
    family, random = FAMILIES[name], np.random.default_rng(seed)
    while True:
        keys = family.noise(random)
        t2_star, t2_echo = (decay_time(Device(**keys), pulses, family.cycle) for pulses in (0, 1))
        if t2_star > 0.03 * t2_echo:
            break
    repetitions = int(np.clip(round(t2_echo / family.cycle * between(random, 0.7, 1.4)), 2, 10))
    sequences = [replace(each, repetitions=repetitions) for each in _comb(family)]
    if random.random() < 0.5:
        sequences.append(standard_sequence("ramsey", cycle=0.7 * t2_star, limits=family.limits))
    unevenness, flaw = between(random, LARGEST_UNEVENNESS / 30, LARGEST_UNEVENNESS), random.integers(3)
    if flaw == 1:
        keys["compression"] = {
            "fraction": unevenness,
            "reference_rabi_hz": family.limits.max_rabi / (2 * np.pi),
        }
    keys["detuning_hz"] = random.normal(0, 0.03 / t2_star)
    shots = round(between(random, 200, 1e4)) * family.repeats
    return Qubit(Device(**keys), sequences, family.limits, shots, unevenness * (flaw == 2))
