"""Circuits of independent qubits, read as a preparation, a timeline and a measurement for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, Gate, QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.utils import apply_prefix
from scipy.spatial.transform import Rotation

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.circuits import PULSE_TRAIN, sequence_from_json
from ccqns_sim.engines.estimate import GROUND
from ccqns_sim.operators import on_bloch_vector, sandwich
from ccqns_sim.timeline import Kick, Timeline, frame_kicks

DT = 1e-9
"""The unit of delays that are given in samples."""

# As repeated cycles, a long delay under Markov noise costs only a matrix power.
_DELAY_CYCLES = 64
_read_train = lru_cache(maxsize=256)(sequence_from_json)


class Reading(NamedTuple):
    """One measured qubit.

    Attributes:
        state: One row (1, x, y, z): what the opening gates make of |0⟩.
        timeline: What follows until the closing gates, or None if no time passes.
        zero: One row: the state that the closing gates turn into |0⟩.
    """

    qubit: int
    clbit: int
    state: Floats
    timeline: Timeline | None
    zero: Floats


class History(Protocol):
    """What is done to one qubit from its reset on."""

    def add(self, item: CircuitInstruction) -> None: ...

    def cleared(self) -> History:
        """What a reset leaves."""

    def reading(self, qubit: int, clbit: int) -> Reading: ...


@dataclass
class TrainHistory:
    """Trains and delays on one qubit, with the product of the gates before, between and after them.

    Gates are ideal and take no time.
    """

    trains: list[PulseSequence] = field(default_factory=list)
    gates: list[Floats] = field(default_factory=lambda: [np.eye(4)])

    def add(self, item: CircuitInstruction) -> None:
        if item.name == "barrier":
            return
        operation = item.operation
        if operation.is_parameterized():
            raise InputError(f"All parameters must have values, but those of {operation.name!r} have none.")
        if operation.name == PULSE_TRAIN:
            self._play(_read_train(operation.params[0]))
        elif isinstance(operation, Delay):
            if operation.duration:
                self._play(idle(delay_seconds(operation)))
        elif isinstance(operation, Gate):
            self.gates[-1] = on_bloch_vector(sandwich(Operator(operation).data)) @ self.gates[-1]
        else:
            raise InputError(
                f"An instruction must be a gate, delay, train, reset or measure, but is {operation.name!r}."
            )

    def cleared(self) -> TrainHistory:
        return TrainHistory()

    def reading(self, qubit: int, clbit: int) -> Reading:
        state = GROUND @ self.gates[0].T
        if not self.trains:
            return Reading(qubit, clbit, state, None, GROUND)
        timeline = Timeline.of(self.trains[0]) if len(self.trains) == 1 else self._unrolled()
        return Reading(qubit, clbit, state, timeline, GROUND @ self.gates[-1])

    def _play(self, train: PulseSequence) -> None:
        self.trains.append(train)
        self.gates.append(np.eye(4))

    def _unrolled(self) -> Timeline:
        """Everything as one cycle, so that the noise stays correlated from each part to the next."""
        count = sum(len(train.pulses) * train.repetitions for train in self.trains)
        caps.require_at_most(
            "The number of pulses in a circuit of several parts", count, caps.PULSES_PER_CYCLE
        )
        pulses: list[Pulse] = []
        kicks: list[Kick] = []
        now = 0.0
        for train, gate in zip(self.trains, [np.eye(4), *self.gates[1:-1]], strict=True):
            if (turn := Rotation.from_matrix(gate[1:, 1:]).as_rotvec()).any():
                kicks.append(Kick(now, tuple(turn.tolist())))
            for start in now + train.cycle * np.arange(train.repetitions):
                pulses += [replace(pulse, start=start + pulse.start) for pulse in train.pulses]
            kicks += frame_kicks(train, now, now + train.duration)
            now += train.duration
        return Timeline(PulseSequence("circuit", now, 1, tuple(pulses)), tuple(kicks))


def read_circuit(circuit: QuantumCircuit, fresh: Sequence[Callable[[], History]]) -> list[Reading]:
    """What each classical bit receives. `fresh` starts a history, for each of the backend's qubits."""
    if circuit.num_qubits > len(fresh):
        raise InputError(f"A circuit must have at most {len(fresh)} qubits, but has {circuit.num_qubits}.")
    places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    histories: list[History | None] = [fresh[index]() for index in places.values()]
    readings = {}
    for item in circuit.data:
        name, qubits = item.name, item.qubits
        if name != "barrier" and len(qubits) != 1:
            raise InputError(f"An instruction must act on one qubit, but {name!r} acts on {len(qubits)}.")
        for qubit in map(places.__getitem__, qubits):
            history = histories[qubit]
            if name == "reset":
                histories[qubit] = fresh[qubit]().cleared()
            elif history is None:
                if name not in ("delay", "barrier"):
                    raise InputError(f"A measured qubit must be reset before further use, but gets {name!r}.")
            elif name == "measure":
                clbit = circuit.find_bit(item.clbits[0]).index
                readings[clbit], histories[qubit] = history.reading(qubit, clbit), None
            else:
                history.add(item)
    return list(readings.values())


def idle(duration: float) -> PulseSequence:
    return PulseSequence("delay", duration / _DELAY_CYCLES, _DELAY_CYCLES)


def delay_seconds(delay: Delay) -> float:
    return delay.duration * DT if delay.unit == "dt" else apply_prefix(delay.duration, delay.unit)
