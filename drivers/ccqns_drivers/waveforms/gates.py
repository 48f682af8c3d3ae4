"""Pulses for the rotations that the theory takes to be instantaneous.

While a pulse tips the qubit from the pole through θ(t), noise that is slower than the pulse already
dephases it for a time ∫ sin θ dt. That would lengthen every train by an amount that the analysis does
not know. So the qubit is first tipped the other way, just far enough to make the integral vanish. To
first order the pair is then an ideal pulse at the very edge of the train.
"""

import math
from functools import lru_cache

import numpy as np

from ccqns_drivers.waveforms.drive import Drive
from ccqns_drivers.waveforms.program import MAX_SAMPLES, Segment, idle, require_room
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError

_NO_ROTATION = 1e-9


def plain_pulse(angle: float, axis: complex, drive: Drive) -> PulseSequence | None:
    """One cosine pulse about the axis x + iy, a complex number of magnitude 1. None if it would not turn."""
    return _pulses((angle,) if abs(angle) > _NO_ROTATION else (), axis, drive)


def from_pole(angle: float, axis: complex, drive: Drive) -> PulseSequence | None:
    """Tips |0⟩ by an angle of 0 to π about the axis."""
    return _pulses(_refocused(angle, drive), axis, drive)


def to_pole(angle: float, axis: complex, drive: Drive) -> PulseSequence | None:
    """The same rotation with its pulses in reverse, for a state that it takes to the pole."""
    return _pulses(_refocused(angle, drive)[::-1], axis, drive)


@lru_cache(maxsize=256)
def gate_segment(gate: PulseSequence | None, drive: Drive) -> Segment:
    return Segment(drive.samples(gate, "a gate")) if gate else idle(0)


def gate_samples(drive: Drive) -> int:
    """The width of one pulse of a gate, in samples."""
    largest = math.pi + (_back_swing(math.pi) if drive.refocus else 0.0)
    if drive.gate_width is None:
        limits = drive.limits
        count = drive.samples_covering(max(2 * largest / (limits.max_rabi or math.inf), limits.min_width))
    else:
        count = round(drive.gate_width / drive.dt)
    shortest = drive.samples_covering(max(2 * largest / drive.max_rabi, drive.narrowest))
    if count < shortest:
        raise InputError(
            f"gate_width_ns must be at least {shortest * drive.dt * 1e9:.4g} to stay within the limits of "
            f"the drive, but is {count * drive.dt * 1e9:.4g}."
        )
    require_room("samples of a gate", count, MAX_SAMPLES)
    return count


def _refocused(angle: float, drive: Drive) -> tuple[float, ...]:
    if angle <= _NO_ROTATION:
        return ()
    return (-_back_swing(angle), _back_swing(angle) + angle) if drive.refocus else (angle,)


def _pulses(areas: tuple[float, ...], axis: complex, drive: Drive) -> PulseSequence | None:
    width, phase = gate_samples(drive) * drive.dt, math.atan2(axis.real, axis.imag)
    pulses = tuple(Pulse(index * width, area, width, phase) for index, area in enumerate(areas))
    return PulseSequence("gate", len(areas) * width, 1, pulses) if areas else None


@lru_cache(maxsize=256)
def _back_swing(angle: float) -> float:
    from scipy.optimize import brentq

    shares = (1 - np.cos(2 * np.pi * (np.arange(256) + 0.5) / 256)) / 256
    progress = np.cumsum(shares) - shares / 2

    def dephasing_time(back: float) -> float:
        return float(np.sum(np.sin(-back * progress) + np.sin((back + angle) * progress - back)))

    return float(brentq(dephasing_time, 0.0, math.pi / 2))
