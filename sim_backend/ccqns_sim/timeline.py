"""What is done to one qubit over time: a drive, and ideal rotations at instants."""

from __future__ import annotations

import cmath
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.noise.source import Vector


@dataclass(frozen=True)
class Waveform:
    """A drive Ω_x + iΩ_y that holds each sample for `dt`. It offers what engines use of a PulseSequence."""

    packed: bytes
    dt: float
    repetitions: int = 1

    def __repr__(self) -> str:
        return f"Waveform({hashlib.sha256(self.packed).hexdigest()}, dt={self.dt})"

    @cached_property
    def samples(self) -> Complexes:
        return np.frombuffer(self.packed, dtype=complex)

    @property
    def cycle(self) -> float:
        return self.samples.size * self.dt

    def drive(self, times: ArrayLike) -> Complexes:
        return self.samples.take((np.asarray(times, dtype=float) / self.dt).astype(int), mode="clip")

    def drive_area(self, times: ArrayLike) -> Complexes:
        areas = self.dt * np.concatenate([[0.0], np.cumsum(self.samples)])
        return np.interp(np.asarray(times, dtype=float), self.dt * np.arange(areas.size), areas)

    def knots(self, steps_per_pulse: int) -> Floats:
        changes = np.flatnonzero(np.diff(self.samples)) + 1
        return self.dt * np.concatenate([[0], changes, [self.samples.size]])


class Kick(NamedTuple):
    """An ideal rotation of the Bloch vector about `turn`, by its length, at a time within the cycle."""

    time: float
    turn: Vector


@dataclass(frozen=True)
class Timeline:
    """A cycle of drive and kicks, repeated as often as `control` says. Kicks are in order of time."""

    control: PulseSequence | Waveform
    kicks: tuple[Kick, ...] = ()

    @staticmethod
    def of(sequence: PulseSequence) -> Timeline:
        """The train between its two φ_R rotations, which cancel where one cycle meets the next."""
        return Timeline(sequence, frame_kicks(sequence, 0.0, sequence.cycle))

    @property
    def cycle(self) -> float:
        return self.control.cycle

    @property
    def repetitions(self) -> int:
        return self.control.repetitions

    @property
    def duration(self) -> float:
        return self.cycle * self.repetitions

    def knots(self, steps_per_pulse: int) -> Floats:
        """Sorted times that span a cycle, hold every kick, and between which the drive is smooth."""
        return np.union1d(self.control.knots(steps_per_pulse), [kick.time for kick in self.kicks])

    def drive_between(self, start: float, end: float) -> Callable[[float], complex] | None:
        """Ω_x + iΩ_y as a function of time from one knot to the next, or None if it is zero."""
        middle = (start + end) / 2
        if isinstance(self.control, Waveform):
            held = complex(self.control.drive(middle))
            return (lambda _: held) if held else None
        active = [
            (
                1j * cmath.exp(-1j * pulse.phase) * pulse.area / pulse.width,
                math.tau / pulse.width,
                pulse.start,
            )
            for pulse in self.control.pulses
            if pulse.start < middle < pulse.end
        ]
        if not active:
            return None
        return lambda time: sum(mean * (1 - math.cos(rate * (time - onset))) for mean, rate, onset in active)


def frame_kicks(sequence: PulseSequence, start: float, end: float) -> tuple[Kick, ...]:
    """R_y(φ_R) at the start and R_y(−φ_R) at the end."""
    if not sequence.phi_r:
        return ()
    return Kick(start, (0.0, sequence.phi_r, 0.0)), Kick(end, (0.0, -sequence.phi_r, 0.0))
