"""Random flaws for the qubits of auto_qubits.py: those that the fit has terms for, and three more."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from auto_qubits import decay_time
from numpy.random import Generator
from qubit_families import FAMILIES, between, white

from ccqns_sim import Device, SimulatedBackend
from ccqns_sim.engines.ensemble import Job
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Kick

LARGEST_LOSS, LARGEST_T1_SCATTER = 2e-3, 0.3
# A run's drift takes about so many steps. Its clock counts the shots.
_STEPS, _SHOT_PERIOD_US = 8, 300


def total_shots(device: Device, shots: int) -> int:
    return round(shots / (1 - device.read_1_given_0 - device.read_0_given_1) ** 2)


def with_keys(device: Device, **keys: Any) -> Device:
    return Device(**device.model_dump(exclude_none=True) | keys)


def flawed(device: Device, name: str, seed: int, shots: int) -> Device:
    """Every qubit loses in its pulses, and its T1 wanders. Each other flaw comes in about half of them."""
    family, random = FAMILIES[name], np.random.default_rng([seed, 3])
    star, rabi_hz = decay_time(device, 0, family.cycle), family.limits.max_rabi / (2 * np.pi)

    def perhaps(low: float, high: float) -> float:
        return between(random, low, high) * (random.random() < 0.5)

    error, leaking = between(random, 1e-4, LARGEST_LOSS), perhaps(0.05, 0.5)
    # At its peak Rabi rate, a spin lock turns the qubit by π twice in the time of one pulse.
    lock = {"lock_loss_per_s": 2 * rabi_hz * error * perhaps(0.3, 2), "lock_exponent": random.uniform(1, 2)}
    hold = total_shots(device, shots) * _SHOT_PERIOD_US / 1e6 / _STEPS
    is_dim = device.read_1_given_0 > 0.3
    keys: dict[str, Any] = {
        "pulse_errors": {
            "loss": error * (1 - leaking),
            "leakage": error * leaking,
            "lock_rabi_hz": rabi_hz,
            **lock,
        },
        "drift": {
            "shot_period_us": _SHOT_PERIOD_US,
            "hold_s": hold,
            "correlation_time_s": hold * between(random, 0.5, 4),
            "t1_rms": random.uniform(0, LARGEST_T1_SCATTER),
            "readout_rms": perhaps(0.05, 0.3) * (0.01 if is_dim else 1),
            "detuning_rms_hz": perhaps(0.01, 0.2) / star,
        },
        "thermal_population": perhaps(0.005, 0.04) * ("ransmon" in name or "Flux" in name),
        "drive_noise": [{"kind": "static", "rms": rms} for rms in [perhaps(0.001, 0.01)] if rms],
    }
    if name == "NV centre" and random.random() < 0.5:
        keys["hyperfine"] = [{"splitting_hz": 2.16e6}, {"splitting_hz": 3.03e6, "lines": 2}][
            random.integers(2)
        ]
    if random.random() < 0.5:
        keys["noise"] = [
            source.model_dump() | ({"phase_pi": random.uniform(0, 2)} if source.kind == "tone" else {})
            for source in device.noise
        ]
    return with_keys(device, **keys)


Change = Callable[[Job], Job]


def stark_shift(device: Device, echo: float, random: Generator) -> Change:
    """The drive shifts the qubit's frequency with its power, by 0.005–0.05 rad in a π pulse."""
    size = (
        between(random, 0.005, 0.05) * random.choice([-1, 1]) * 2 / (np.pi * device.limits.limits().max_rabi)
    )

    def change(job: Job) -> Job:
        pulses = sorted(job.timeline.control.pulses, key=lambda own: own.start + own.width / 2)
        kicks = (
            Kick(own.start + own.width / 2, (0.0, 0.0, size * own.area**2 / own.width)) for own in pulses
        )
        return job._replace(timeline=replace(job.timeline, kicks=tuple(kicks)))

    return change


def faded_readout(device: Device, echo: float, random: Generator) -> Change:
    """After some 30–300 pulses, the readout has lost 3–15% of its contrast."""
    most, count = between(random, 0.03, 0.15), between(random, 30, 300)

    def change(job: Job) -> Job:
        turns = job.timeline.repetitions * PlayedDrive(job.device, job.timeline).largest_integral(1) / np.pi
        errors = job.device.pulse_errors
        loss = errors.loss - most * np.expm1(-turns / count) / max(turns, 1)
        return job._replace(device=with_keys(job.device, pulse_errors=errors.model_dump() | {"loss": loss}))

    return change


def flipped_neighbours(device: Device, echo: float, random: Generator) -> Change:
    """π pulses flip like spins nearby too, and so do not refocus them. That adds 5–40% of an echo's rate."""
    added = white(between(random, 0.05, 0.4) / echo / 2)

    def change(job: Job) -> Job:
        is_flipping = job.timeline.control.purpose.kind in ("echo", "cpmg", "scan", "triple", "wide", "xy")
        return (
            job._replace(device=with_keys(job.device, noise=[*job.device.noise, added]))
            if is_flipping
            else job
        )

    return change


UNMODELLED = {
    "Stark shift": stark_shift,
    "Fading readout": faded_readout,
    "Instantaneous diffusion": flipped_neighbours,
}


class ChangedBackend(SimulatedBackend):
    """Every train meets a flaw that no device file can name."""

    def __init__(self, device: Device, change: Change, seed: int) -> None:
        super().__init__(device, seed=seed)
        self._change = lru_cache(maxsize=64)(change)

    def _job(self, *arguments: Any) -> Job | None:
        job = super()._job(*arguments)
        return job and self._change(job)
