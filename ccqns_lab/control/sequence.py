"""Trains of cosine-envelope pulses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.control.purpose import Purpose, purpose_of
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.scalars import make_plain

# Times that were rounded in a file may overhang the cycle by this fraction of it.
_EDGE_TOLERANCE = 1e-5
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Pulse:
    """Adds (area/width)·(1 − cos(2π(t − start)/width)) to the drive f(t), from `start` to `end`.

    The drive is f/2·(σy cos(phase) + σx sin(phase)).

    Attributes:
        start: In seconds from the start of the cycle.
        area: The angle of rotation in radians, of either sign.
        width: The full length in seconds.
        phase: In radians. 0 turns about y, and π/2 about x.

    Examples:
        The Rabi rate peaks at 2·area/width, which is 2π·50 MHz for a π pulse of 20 ns:

        >>> pulse = Pulse(start=0, area=math.pi, width=20e-9)
        >>> round(PulseSequence("flip", pulse.end, pulses=(pulse,)).peak_rabi() / math.tau / 1e6)
        50
    """

    start: float
    area: float
    width: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        for name in ("start", "area", "width", "phase"):
            value = float(getattr(self, name))
            if not math.isfinite(value):
                raise InputError(f"A pulse's {name} must be finite, but is {value}.")
            object.__setattr__(self, name, value)
        if self.width <= 0:
            raise InputError(f"A pulse's width must be positive, but is {self.width * 1e9:g} ns.")

    @property
    def end(self) -> float:
        return self.start + self.width

    def require_inside(self, cycle: float) -> None:
        slack = _EDGE_TOLERANCE * cycle
        if self.start < -slack or self.end > cycle + slack:
            raise InputError(
                f"A pulse must lie inside its cycle of {cycle * 1e9:g} ns, "
                f"but runs from {self.start * 1e9:g} to {self.end * 1e9:g} ns."
            )


@dataclass(frozen=True)
class PulseSequence:
    """A cycle of pulses, played `repetitions` times between ideal R_y(phi_r) and R_y(−phi_r).

    Pulses may overlap, and then add. With no pulses the qubit evolves freely.

    Attributes:
        name: What rows of measurements call it.
        cycle: The length of one cycle in seconds.
        repetitions: How often the cycle is played.
        pulses: Those of one cycle. Each must lie inside it.
        phi_r: φ_R in radians.

    Examples:
        Ten cycles of 1 µs last 10 µs, and their comb has a tooth every 1 MHz:

        >>> pulses = (Pulse(240e-9, math.pi, 20e-9), Pulse(740e-9, math.pi, 20e-9))
        >>> cpmg = PulseSequence("cpmg", cycle=1e-6, repetitions=10, pulses=pulses)
        >>> round(cpmg.duration * 1e6), round(cpmg.fundamental / math.tau)
        (10, 1000000)
    """

    name: str
    cycle: float
    repetitions: int = 1
    pulses: tuple[Pulse, ...] = ()
    phi_r: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self)
        if not self.name:
            raise InputError("A sequence must have a name, but it is empty.")
        if not (math.isfinite(self.cycle) and self.cycle > 0):
            raise InputError(f"The cycle time must be positive and finite, but is {self.cycle * 1e9:g} ns.")
        require_whole("Repetitions", self.repetitions, 1)
        if not math.isfinite(self.phi_r):
            raise InputError(f"phi_r must be finite, but is {self.phi_r}.")
        caps.require_at_most("The number of repetitions", self.repetitions, caps.REPETITIONS)
        caps.require_at_most("The number of pulses in a cycle", len(self.pulses), caps.PULSES_PER_CYCLE)
        for pulse in self.pulses:
            pulse.require_inside(self.cycle)
        for name, kind in (("cycle", float), ("repetitions", int), ("pulses", tuple), ("phi_r", float)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def purpose(self) -> Purpose:
        """Its role and round in a run, as its name records them."""
        return purpose_of(self.name)

    @property
    def duration(self) -> float:
        return self.cycle * self.repetitions

    @property
    def fundamental(self) -> float:
        """The comb spacing ω_h = 2π/cycle."""
        return 2 * math.pi / self.cycle

    @property
    def drives_y_only(self) -> bool:
        return all(abs(math.sin(pulse.phase)) < 1e-12 for pulse in self.pulses)

    def drive(self, times: ArrayLike) -> Complexes:
        """Ω_x + iΩ_y in rad/s at times within one cycle, where H = (Ω_x σx + Ω_y σy)/2."""
        return self._sum_pulses(times, integrated=False)

    def drive_area(self, times: ArrayLike) -> Complexes:
        """The integral of `drive` from the start of the cycle."""
        return self._sum_pulses(times, integrated=True)

    def knots(self, steps_per_pulse: int) -> Floats:
        """Sorted times that span one cycle, hold each pulse's edges and cut each pulse into equal steps."""
        start, width, _ = self._columns
        inner = np.linspace(start, start + width, steps_per_pulse + 1)
        return np.unique(np.clip(np.append(inner, (0.0, self.cycle)), 0.0, self.cycle))

    def peak_rabi(self) -> float:
        """The largest Rabi rate in rad/s, after overlapping pulses have added."""
        return float(np.abs(self.drive(self.knots(256))).max())

    @cached_property
    def _columns(self) -> tuple[Floats, Floats, Complexes]:
        """The pulses' starts, widths, and areas as Ω_x + iΩ_y."""
        rows = [(pulse.start, pulse.width, pulse.area, pulse.phase) for pulse in self.pulses]
        start, width, area, phase = np.array(rows).reshape(-1, 4).T
        return start, width, area * (np.sin(phase) + 1j * np.cos(phase))

    def _sum_pulses(self, times: ArrayLike, *, integrated: bool) -> Complexes:
        given = np.asarray(times, dtype=float)
        order = np.argsort(given, axis=None, kind="stable")
        ordered = given.ravel()[order]
        start, width, area = self._columns
        first, last = ordered.searchsorted((start, start + width))
        during = np.zeros(ordered.size + 1, dtype=complex)
        if integrated:
            np.add.at(during, last, area)
            during = np.cumsum(during)
        for block in np.array_split(np.arange(len(start)), 1 + (last - first).sum() // _BLOCK):
            counts = (last - first)[block]
            pulse = np.repeat(block, counts)
            time = np.arange(len(pulse)) + np.repeat(last[block] - np.cumsum(counts), counts)
            turn = (2 * np.pi / width)[pulse] * (ordered[time] - start[pulse])
            shape = (turn - np.sin(turn)) / (2 * np.pi) if integrated else (1 - np.cos(turn)) / width[pulse]
            np.add.at(during, time, area[pulse] * shape)
        total = np.empty(ordered.size, dtype=complex)
        total[order] = during[:-1]
        return total.reshape(given.shape)
