"""The qubits of tailor.py. `auto` measures each once, and the result folder is kept."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from auto_qubits import decay_time, draw
from qubit_families import FAMILIES, between, line, pink

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab.io.results import write_result
from ccqns_sim import Device, SimulatedBackend, bundled_device

LINED_IDLE, LINED_PULSES = 20e-6, 16


@dataclass(frozen=True)
class Case:
    """A qubit, and the idle period and the number of pulses to design for."""

    name: str
    device: Device
    seed: int
    idle: float
    pulses: int

    def measured(self, store: Path) -> Path:
        folder = store / self.name
        if not (folder / "summary.json").exists():
            experiment = AutoExperiment([0])
            experiment.analysis.set_options(plot=False)
            with warnings.catch_warnings(action="ignore"):
                data = run_adaptive(experiment, SimulatedBackend(self.device, seed=self.seed))
            write_result(folder, experiment.analysis.result(data))
        return folder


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
