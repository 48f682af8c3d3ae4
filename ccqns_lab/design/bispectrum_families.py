"""Cycles of y pulses that modulate the angle φ(t) freely, and their mirrored and anti-mirrored families."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.design.bounds import broken_limit, in_mhz, narrowest_samples
from ccqns_lab.errors import InputError

Symmetry = Literal["mirrored", "anti-mirrored"]

_PULSES_PER_HARMONIC, _FEWEST_PER_HARMONIC = 12, 3


def symmetrise(angles: Floats, symmetry: Symmetry) -> Floats:
    """Project angles at the pulses' edges, along the last axis, on a family with no net area.

    Mirrored pulses, f(τ − t) = f(t), make φ − φ_R odd about the midpoint: at φ_R = 0 F_z is real and F_x
    imaginary, and at π/2 the reverse. Anti-mirrored pulses make φ even, and both filters real.
    The projection is orthogonal, so it serves gradients too.
    """
    if symmetry == "anti-mirrored":
        return (angles + angles[..., ::-1]) / 2
    odd = (angles - angles[..., ::-1]) / 2
    odd[..., [0, -1]] = 0
    return odd + angles.mean(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Slots:
    """The places of the pulses in a cycle, symmetric about its midpoint.

    Attributes:
        max_area: The largest area of a pulse.
        binding: The limit that narrows the modulation most, if one does.
    """

    cycle: float
    starts: Floats
    widths: Floats
    max_area: float
    limits: DriveLimits
    binding: str | None

    @classmethod
    def within(cls, cycle: float, harmonics: int, limits: DriveLimits) -> Slots:
        """Slots that reach well past harmonic `harmonics` − 1, as far as the limits allow."""
        samples, wanted = int(cycle / limits.grid + 1e-6), _PULSES_PER_HARMONIC * harmonics
        narrowest, rabi = narrowest_samples(limits), limits.max_rabi or np.inf
        # Pulses that overlap by half can be twice as wide, and need half the peak drive.
        overlap = 2 if samples // narrowest < wanted or rabi < 2 * np.pi * wanted / cycle else 1
        room = {
            "min_width": samples // -(-narrowest // overlap) - overlap + 1,
            "max_pulses": limits.max_pulses or wanted,
        }
        binding: str | None = min(room, key=room.__getitem__)
        steps = (min(wanted, *room.values()) + overlap - 1) // 2
        count, fewest = 2 * steps - overlap + 1, _FEWEST_PER_HARMONIC * harmonics
        if count < fewest:
            raise InputError(
                f"The bispectrum up to harmonic {harmonics - 1} needs {fewest} pulses in a cycle of "
                f"{cycle * 1e9:g} ns, but the limit {binding} leaves room for {max(count, 0)}."
            )
        if rabi < (top := 2 * np.pi * (harmonics - 1) / cycle):
            raise InputError(
                f"The bispectrum up to harmonic {harmonics - 1} needs a Rabi rate above "
                f"{in_mhz(top)}, but the limit max_rabi is {in_mhz(rabi)}."
            )
        half = np.floor(np.linspace(0, samples // 2, steps + 1) + 1e-6)
        edges = np.append(half, 2 * half[-1] - half[-2::-1]) * limits.grid
        widths = edges[overlap:] - edges[:-overlap]
        max_area = min(np.pi, rabi * widths.min() / 2)
        if count >= wanted - 1:
            binding = "max_rabi" if max_area < np.pi else None
        return cls(cycle, edges[:-overlap], widths, max_area, limits, binding)

    def angle_matrix(self, samples: int) -> Floats:
        """Takes the angles at the pulses' edges to φ at the centres of even bins. Shape (edges, samples)."""
        times = (np.arange(samples) + 0.5) * self.cycle / samples
        steps = [
            PulseSequence("slot", self.cycle, 1, (Pulse(start, 1.0, width),)).drive_area(times).imag
            for start, width in zip(self.starts, self.widths, strict=True)
        ]
        return -np.diff([np.ones(samples), *steps, np.zeros(samples)], axis=0)

    def sequence(self, name: str, angles: Floats, repetitions: int) -> PulseSequence:
        """The train with these angles at the pulses' edges, its modulation shrunk if it passes a limit."""
        areas = np.diff(angles)
        even = np.full_like(areas, areas.mean())
        # A half turn of φ_R only flips the sign of the coupling.
        bare = PulseSequence(name, self.cycle, repetitions, (), (angles[0] + np.pi / 2) % np.pi - np.pi / 2)
        for share in 0.99 ** np.arange(500):
            played = even + share * (areas - even)
            if np.abs(played).max() <= self.max_area:
                train = replace(bare, pulses=tuple(map(Pulse, self.starts, played, self.widths)))
                if not broken_limit(train, self.limits):
                    return train
        raise InputError(
            f"The limit {self.binding} must leave room for a full turn in one cycle, but does not."
        )
