"""One shot, as a lab's function is given it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit.circuit import QuantumCircuit

from ccqns_drivers.waveforms.circuits import Stretch, by_bit, stretches_of
from ccqns_drivers.waveforms.drive import Drive
from ccqns_drivers.waveforms.program import MAX_SAMPLES, require_room
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError

# Times that differ by less than this share of a sample are one.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class PulseProgram:
    """One shot of one qubit, from the ground state, with its preparation and its change of basis.

    The qubit is read along z at `duration`. Pulses may overlap, and then add.

    Attributes:
        loops: The shot for a sequencer with loops. Each plays its `pulses` in a `cycle`, `repetitions` times,
            and the next follows with no gap.
        qubit: The number of the qubit.

    Examples:
        Two cycles of 1 µs, each with a π pulse of 20 ns about y:

        >>> flip = Pulse(start=490e-9, area=math.pi, width=20e-9)
        >>> program = PulseProgram((PulseSequence("cpmg", 1e-6, 2, (flip,)),))
        >>> [round(pulse.start * 1e9) for pulse in program.pulses], round(program.duration * 1e9)
        ([490, 1490], 2000)
        >>> area = program.samples(1e9).sum() / 1e9
        >>> round(float(area.imag) / math.pi, 9)
        2.0
    """

    loops: tuple[PulseSequence, ...]
    qubit: int = 0

    @property
    def duration(self) -> float:
        """In seconds. It is 0 if the ground state is read as it is."""
        return math.fsum(loop.duration for loop in self.loops)

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        """All of them in the order of their starts, which count from the start of the shot."""
        pulses, now = [], 0.0
        for loop in self.loops:
            ordered = sorted(loop.pulses, key=lambda pulse: pulse.start)
            pulses += [
                Pulse(now + cycle * loop.cycle + pulse.start, pulse.area, pulse.width, pulse.phase)
                for cycle in range(loop.repetitions if ordered else 0)
                for pulse in ordered
            ]
            now += loop.duration
        return tuple(pulses)

    @property
    def parts(self) -> tuple[PulseProgram, ...]:
        """What each qubit plays, as in a shot of several. Here it is only this."""
        return (self,)

    def samples(self, rate: float) -> Complexes:
        """The whole shot as Ω_x + iΩ_y in rad/s, at `rate` samples a second.

        Each sample is the mean over its period, so each pulse keeps its area at any rate.
        """
        count = math.ceil(self.duration * _checked(rate) - _ROUNDING)
        require_room("samples of one shot", count, MAX_SAMPLES)
        samples = np.zeros(count, dtype=complex)
        for first, burst in self.bursts(rate):
            samples[first : first + len(burst)] = burst[: count - first]
        return samples

    def bursts(self, rate: float) -> Iterator[tuple[int, Complexes]]:
        """`samples` without the silences: the index at which each burst starts, and its samples."""
        for pulses in overlapping(self.pulses, _checked(rate)):
            first, last = sample_span(pulses, rate)
            yield first, sampled(pulses, first / rate, last / rate, last - first)


@dataclass(frozen=True)
class JointProgram:
    """One shot of several qubits. Their `parts` start together, and are read together."""

    parts: tuple[PulseProgram, ...]

    @property
    def duration(self) -> float:
        return self.parts[0].duration

    def __getattr__(self, name: str) -> object:
        if name in ("pulses", "loops", "qubit", "samples", "bursts"):
            raise AttributeError(
                f"A shot of {len(self.parts)} qubits has no `{name}` of its own. Play each of "
                "`program.parts` on its `qubit`, and return a column of outcomes for each."
            )
        raise AttributeError(name)


Shot = PulseProgram | JointProgram


def joined(parts: Sequence[PulseProgram]) -> Shot:
    return JointProgram(tuple(parts)) if parts[1:] else parts[0]


def shot_of(circuit: QuantumCircuit, drive: Drive) -> Shot:
    """Of several qubits, all trains end together. A qubit waits before its first pulse and after its last."""

    def samples(stretches: Sequence[Stretch]) -> int:
        return round(sum(stretch.sequence.duration for stretch in stretches) / drive.dt)

    def wait(count: int) -> list[PulseSequence]:
        return [PulseSequence("wait", count * drive.dt)] if count else []

    own = {qubit: stretches_of(part, drive) for qubit, part in by_bit(circuit)}
    tails = {qubit: samples(_closing_gates(stretches)) for qubit, stretches in own.items()}
    heads = {qubit: samples(stretches) - tails[qubit] for qubit, stretches in own.items()}
    parts = []
    for qubit, stretches in own.items():
        before, after = (wait(max(lengths.values()) - lengths[qubit]) for lengths in (heads, tails))
        parts.append(PulseProgram((*before, *map(_as_loop, stretches), *after), qubit))
    return joined(parts)


def overlapping(pulses: Sequence[Pulse], rate: float) -> Iterator[list[Pulse]]:
    """Pulses in the order of their starts, in groups of which no two share a sample."""
    group, end = list[Pulse](), 0
    for pulse in pulses:
        first, last = sample_span([pulse], rate)
        if group and first >= end:
            yield group
            group = []
        group.append(pulse)
        end = max(end, last)
    if group:
        yield group


def sample_span(pulses: Sequence[Pulse], rate: float) -> tuple[int, int]:
    """The first sample that the pulses touch, and the one after their last."""
    first = max(math.floor(pulses[0].start * rate + _ROUNDING), 0)
    return first, max(math.ceil(max(pulse.end for pulse in pulses) * rate - _ROUNDING), first + 1)


def sampled(pulses: Sequence[Pulse], start: float, end: float, count: int) -> Complexes:
    """The mean of Ω_x + iΩ_y over each of so many equal steps."""
    require_room("samples of one stretch of drive", count, MAX_SAMPLES)
    step, samples = (end - start) / count, np.zeros(count, dtype=complex)
    for pulse in pulses:
        first = max(int((pulse.start - start) / step), 0)
        last = min(math.ceil((pulse.end - start) / step), count)
        turn = (
            np.clip((start - pulse.start + step * np.arange(first, last + 1)) / pulse.width, 0, 1) * math.tau
        )
        axis = complex(math.sin(pulse.phase), math.cos(pulse.phase))
        samples[first:last] += np.diff(turn - np.sin(turn)) * (axis * pulse.area / math.tau / step)
    return samples


def _checked(rate: float) -> float:
    if not 0 < rate < math.inf:
        raise InputError(f"The sample rate must be positive and finite, but is {rate}.")
    return rate


def _closing_gates(stretches: list[Stretch]) -> list[Stretch]:
    trains = [place for place, stretch in enumerate(stretches) if not stretch.is_gate]
    return stretches[trains[-1] + 1 :] if trains else []


def _as_loop(stretch: Stretch) -> PulseSequence:
    sequence, twist, _ = stretch
    pulses = tuple(replace(pulse, phase=pulse.phase + twist) for pulse in sequence.pulses)
    return replace(sequence, pulses=pulses, phi_r=0.0)
