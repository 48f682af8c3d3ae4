"""The qubits of tailor.py. Each is measured once, and its result folder is kept."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from auto_qubits import MAIN_BAND, decay_time, draw
from qubit_families import FAMILIES, between, line, pink
from scipy.special import j0

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab import DecayPoint, analyze_decay
from ccqns_lab.io.results import write_result
from ccqns_sim import Device, SimulatedBackend, bundled_device
from ccqns_sim.noise.channel import quadrature

LINED_IDLE, LINED_PULSES = 20e-6, 16
SHOTS = 4000  # For each point of a decay, over the squared contrast.


@dataclass(frozen=True)
class Case:
    """A qubit, and the idle period and the number of pulses to design for."""

    name: str
    device: Device
    seed: int
    idle: float
    pulses: int

    def measured(self, store: Path, *, auto: bool) -> Path:
        """By `auto` on the simulator, which takes minutes, or else by a fixed set of decays."""
        folder = store / f"{self.name}{'' if auto else '_decays'}"
        if (folder / "summary.json").exists():
            return folder
        with warnings.catch_warnings(action="ignore"):
            if auto:
                experiment = AutoExperiment([0])
                experiment.analysis.set_options(plot=False)
                backend = SimulatedBackend(self.device, seed=self.seed)
                write_result(folder, experiment.analysis.result(run_adaptive(experiment, backend)))
            else:
                write_result(folder, analyze_decay(list(self._decays())))
        return folder

    def _decays(self) -> Iterator[DecayPoint]:
        """T1, Ramsey, CPMG of 1 to 64 pulses and a scan of CPMG-8, for ideal pulses and with shot noise."""
        device, random = self.device, np.random.default_rng([self.seed, 5])
        star, echo = (decay_time(device, pulses, self.idle) for pulses in (0, 1))
        steps, limits = np.linspace(0.05, 2.5, 16), device.limits.limits()
        top = min(MAIN_BAND * limits.max_rabi, 4 * np.pi * self.pulses / self.idle)
        sweeps = [(0, star * steps), *((n, echo * n**0.5 * steps) for n in (1, 4, 16, 64))]
        sweeps.append((8, 8 * np.pi / np.exp(np.arange(np.log(top), np.log(np.pi / echo), -0.04))))
        curves = [(n, time, "cpmg", _coherence(device, n, time)) for n, times in sweeps for time in times]
        if device.t1_us:
            curves += [(0, step * device.t1_us / 1e6, "t1", np.exp(-step)) for step in steps]
        for pulses, time, family, left in curves:
            yield DecayPoint(pulses, time, left + random.normal(0, SHOTS**-0.5), SHOTS**-0.5, family=family)


def _coherence(device: Device, pulses: int, time: float) -> float:
    """By quadrature of the true spectrum against the switching function's transform."""

    def power(omega: np.ndarray) -> np.ndarray:
        half = omega * time / 2
        if not pulses:
            return 4 * np.sin(half) ** 2 / omega**2
        comb = np.sin(half + pulses * np.pi / 2) / np.cos(half / pulses)
        return 16 * np.sin(half / (2 * pulses)) ** 4 * comb**2 / omega**2

    smooth = [each for each in device.noise if each.kind not in ("white", "tone")]
    end = 60 * (pulses + 2)
    grid = np.concatenate(
        [[0], np.geomspace(1e-9, 1, 150), np.arange(1.0, end), np.geomspace(end, 100 * end, 900)]
    )
    omega, weights = quadrature(smooth, grid / time)
    exponent = 2 / np.pi * (weights * sum(each.density(omega) for each in smooth)) @ power(omega)
    white = sum(each.level_per_s for each in device.noise if each.kind == "white")
    left = np.exp(-exponent - time * (2 * white + device.relaxation_rate / 2))
    for tone in (each for each in device.noise if each.kind == "tone"):
        left *= j0(2 * tone.amplitude_rad_per_s * np.sqrt(power(np.array(2 * np.pi * tone.frequency_hz))))
    return float(left)


def random_qubit(seed: int) -> Case:
    """A qubit of auto.py, idle for 0.1 to 1 times its echo's T2, with at most 8, 16 or 32 pulses."""
    family, random = list(FAMILIES)[seed % len(FAMILIES)], np.random.default_rng([seed, 3])
    device = draw(family, seed)
    idle = between(random, 0.1, 1) * decay_time(device, 1, FAMILIES[family].cycle)
    return Case(f"random{seed}", device, seed, float(f"{idle:.2g}"), int(random.choice([8, 16, 32])))


def lined_qubit(seed: int, lines: int = 3) -> Case:
    """1/f noise, and lines below the filter of 16 even pulses. Each costs a matched train e⁻¹ to e⁻⁴."""
    random = np.random.default_rng([seed, 4])
    noise = [pink(between(random, 3e4, 1.5e5), 1e3, 1)]
    for share in random.uniform(0.15, 1, lines):
        fwhm, weight = between(random, 1e3, 5e3), between(random, 1, 4) / (2 / np.pi) ** 3 / LINED_IDLE**2
        height = weight / (2 * np.pi * fwhm * np.sqrt(np.pi / np.log(16)))
        noise.append(line(share * LINED_PULSES / 2 / LINED_IDLE, fwhm, height))
    device = Device(
        noise=noise, read_1_given_0=0.02, read_0_given_1=0.04, limits={"min_width_ns": 20, "max_rabi_mhz": 25}
    )
    return Case(f"{'lined' if lines else 'pink'}{seed}", device, seed, LINED_IDLE, LINED_PULSES)


def bundled_qubit(name: str) -> Case:
    """Idle for half its echo's T2."""
    device = bundled_device(name)
    idle = decay_time(device, 1, 1e3 * device.limits.limits().min_width) / 2
    return Case(name, device, 1, float(f"{idle:.2g}"), 16)
