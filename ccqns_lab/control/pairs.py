"""Trains that play on two qubits at once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError


@dataclass(frozen=True)
class PairSequence(PulseSequence):
    """A train on each of two qubits. They start together, and share the cycle and the repetitions.

    Attributes:
        name: What rows of measurements call it.
        cycle: The length of one cycle in seconds.
        repetitions: How often the cycle is played.
        pulses: Those of one cycle on qubit 0.
        phi_r: Qubit 0's φ_R in radians.
        pulses1: Those of one cycle on qubit 1. Without any it evolves freely.
        phi_r1: Qubit 1's φ_R in radians.

    Examples:
        An echo on qubit 1 alone:

        >>> pair = PairSequence("echo", cycle=1e-6, pulses1=(Pulse(490e-9, 3.14, 20e-9),))
        >>> [len(train.pulses) for train in pair.trains]
        [0, 1]
    """

    pulses1: tuple[Pulse, ...] = ()
    phi_r1: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        second = self.trains[1]
        object.__setattr__(self, "pulses1", second.pulses)
        object.__setattr__(self, "phi_r1", second.phi_r)

    @classmethod
    def of(cls, first: PulseSequence, second: PulseSequence) -> PairSequence:
        """Two trains of one cycle and one number of repetitions, under the first one's name."""
        if abs(first.cycle / second.cycle - 1) > 1e-9 or first.repetitions != second.repetitions:
            raise InputError(
                f"The trains of {first.name!r} must share their cycle and repetitions, but have "
                f"{first.repetitions} × {first.cycle * 1e9:g} ns and "
                f"{second.repetitions} × {second.cycle * 1e9:g} ns."
            )
        return cls(
            first.name, first.cycle, first.repetitions, first.pulses, first.phi_r, second.pulses, second.phi_r
        )

    @property
    def trains(self) -> tuple[PulseSequence, PulseSequence]:
        """What qubit 0 plays, and what qubit 1 does."""
        timing = self.name, self.cycle, self.repetitions
        return PulseSequence(*timing, self.pulses, self.phi_r), PulseSequence(
            *timing, self.pulses1, self.phi_r1
        )


def as_pair(sequence: PulseSequence) -> PairSequence:
    """A train of one qubit plays on qubit 0, while qubit 1 evolves freely."""
    if isinstance(sequence, PairSequence):
        return sequence
    return PairSequence.of(sequence, replace(sequence, pulses=(), phi_r=0.0))


def on_both(sequence: PulseSequence) -> PairSequence:
    """A train of one qubit on each of two. A pair's own trains stay as they are."""
    return sequence if isinstance(sequence, PairSequence) else PairSequence.of(sequence, sequence)


def single_trains(sequences: Iterable[PulseSequence]) -> list[PulseSequence]:
    """Each qubit's train by itself."""
    return [
        train
        for sequence in sequences
        for train in (sequence.trains if isinstance(sequence, PairSequence) else [sequence])
    ]


def of_one_qubit(sequences: Iterable[PulseSequence]) -> list[PulseSequence]:
    """The trains, if they all play on the same one qubit."""
    sequences = list(sequences)
    if not (pairs := [sequence for sequence in sequences if isinstance(sequence, PairSequence)]):
        return sequences
    if not any(sequence.pulses or sequence.phi_r for sequence in sequences):
        return [as_pair(sequence).trains[1] for sequence in sequences]
    raise InputError(
        f"The sequences must be of one qubit, but {pairs[0].name!r} is of a pair. "
        "Only the target `cross` takes pairs."
    )
