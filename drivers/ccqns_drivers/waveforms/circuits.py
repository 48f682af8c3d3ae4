"""From a one-qubit circuit to the pulses, and the samples, that lead up to its readout."""

import cmath
import math
import warnings
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Delay, Gate, Instruction, QuantumCircuit
from qiskit.circuit.library import RGate, RYGate
from qiskit.quantum_info import Operator
from qiskit.utils import apply_prefix

from ccqns_drivers.waveforms.drive import Drive
from ccqns_drivers.waveforms.gates import from_pole, gate_samples, gate_segment, plain_pulse, to_pole
from ccqns_drivers.waveforms.program import Program, Segment, idle
from ccqns_drivers.waveforms.trains import snap, train_segment
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import DoubtfulResult, InputError
from ccqns_lab.io.circuits import PULSE_TRAIN, TIMED, sequence_from_json

# Noise faster than a gate cannot be refocused, and adds about this share to the decay.
_MAX_GATE_SHARE = 0.02


class Stretch(NamedTuple):
    """A gate, a train without its φ_R, or a wait. `twist` adds to the phase of each of its pulses."""

    sequence: PulseSequence
    twist: float = 0.0
    is_gate: bool = False


def compile_circuit(circuit: QuantumCircuit, drive: Drive, gap: int = 0) -> Program:
    """The drive from the reset to the measurement, which follows the last pulse after `gap` samples."""
    segments = []
    for sequence, twist, is_gate in stretches_of(circuit, drive):
        samples, repeats = (gate_segment if is_gate else train_segment)(sequence, drive)
        # Q is −y, so samples turn the other way than axes do.
        segments.append(Segment(samples * cmath.exp(1j * twist), repeats))
    return tuple(segment for segment in (*segments, idle(gap)) if segment.length)


def stretches_of(circuit: QuantumCircuit, drive: Drive) -> list[Stretch]:
    """All that is played from the reset to the measurement, with no gaps.

    Each gate is a pulse of its own, but φ_R merges with the gate beside it. Rotations about z take no time:
    they turn the phase of all that follows.
    """
    steps, stretches = _steps(circuit, drive), []
    twist, has_begun = 0.0, False
    for index, step in enumerate(steps):
        if step is None or isinstance(step, PulseSequence):
            stretches += [Stretch(step, twist)] if step else []
            has_begun = True
            continue
        angle, axis = _tipping(step)
        if not has_begun and index < len(steps) - 1:
            # |0⟩ does not feel a rotation about z.
            gate = from_pole(angle, axis, drive)
            has_begun = gate is not None
        else:
            twist += _twist(step)
            pulse = to_pole if index == len(steps) - 1 else plain_pulse
            gate = pulse(angle, axis * cmath.exp(-1j * twist), drive)
        stretches += [Stretch(gate, is_gate=True)] if gate else []
    return stretches


def by_bit(circuit: QuantumCircuit) -> list[tuple[int, QuantumCircuit]]:
    """For each of the circuit's bits, the qubit that is read into it, and that qubit's own circuit."""
    parts: dict[int, QuantumCircuit] = defaultdict(lambda: QuantumCircuit(1, 1, name=circuit.name))
    readers, has_train = dict[int, int](), PULSE_TRAIN in circuit.count_ops()
    for item in circuit.data:
        qubits, clbits = (
            [circuit.find_bit(bit).index for bit in bits] for bits in (item.qubits, item.clbits)
        )
        if item.name == "barrier":
            # Beside a train it would keep φ_R from merging with the gate.
            for qubit in () if has_train else qubits:
                parts[qubit].barrier()
        elif len(qubits) == 1:
            parts[qubits[0]].append(item.operation, [0], [0] * len(clbits))
            readers |= dict.fromkeys(clbits, qubits[0])
        else:
            raise InputError(
                f"An instruction must act on one qubit and its own bit, but {item.name!r} does not."
            )
    if not readers or len(set(readers.values())) < circuit.num_clbits:
        raise InputError(
            f"A circuit must read one qubit into each of its bits, but {circuit.name!r} does not."
        )
    return [(readers[bit], parts[readers[bit]]) for bit in range(circuit.num_clbits)]


def _tipping(unitary: Complexes) -> tuple[float, complex]:
    """The angle, and the axis x + iy, of the rotation that takes |0⟩ where the unitary does."""
    (stay, back), (flip, _) = unitary
    if stay == 0:  # Any axis would do, but only this one plays x about x and y about y.
        return math.pi, cmath.exp(0.5j * (cmath.phase(flip) - cmath.phase(back)))
    return 2 * math.atan2(abs(flip), abs(stay)), 1j * cmath.exp(1j * (cmath.phase(flip) - cmath.phase(stay)))


def _twist(unitary: Complexes) -> float:
    """The rotation about z that the unitary makes before its `_tipping`."""
    angle, axis = _tipping(unitary)
    rest = RGate(-angle, cmath.phase(axis)).to_matrix() @ unitary
    return cmath.phase(rest[1, 1] / rest[0, 0])


def _steps(circuit: QuantumCircuit, drive: Drive) -> list[PulseSequence | Complexes | None]:
    """The unitary of each gate, each train and wait, and None for a barrier."""
    steps: list[PulseSequence | Complexes | None] = []
    after_train = False

    def add_gate(unitary: Complexes, *, merge: bool) -> None:
        if merge and steps and isinstance(steps[-1], np.ndarray):
            steps[-1] = unitary @ steps[-1]
        else:
            steps.append(unitary)

    for operation in _before_measurement(circuit):
        if operation.name == PULSE_TRAIN:
            sequence = _playable(operation.params[0], drive)
            add_gate(RYGate(sequence.phi_r).to_matrix(), merge=True)
            steps += [sequence, RYGate(-sequence.phi_r).to_matrix()]
        elif operation.name == "barrier":
            steps.append(None)
        elif isinstance(operation, Delay):
            samples = _delay_samples(operation, drive)
            steps.append(PulseSequence("wait", samples * drive.dt) if samples else None)
        elif isinstance(operation, Gate):
            add_gate(Operator(operation).data, merge=after_train)
        else:
            raise InputError(
                f"A circuit must hold only gates, delays and pulse trains, but has {operation.name!r}."
            )
        after_train = operation.name == PULSE_TRAIN
    return steps


def _before_measurement(circuit: QuantumCircuit) -> list[Instruction]:
    if circuit.num_qubits != 1 or circuit.num_clbits != 1:
        raise InputError(
            "A circuit for a station must have one qubit and one bit, "
            f"but has {circuit.num_qubits} and {circuit.num_clbits}."
        )
    if circuit.parameters:
        raise InputError(f"A circuit's parameters must be bound, but {circuit.parameters[0]} is not.")
    operations = [instruction.operation for instruction in circuit.data]
    while operations and operations[-1].name == "barrier":
        operations.pop()
    if not operations or operations.pop().name != "measure":
        raise InputError(f"A circuit must end with a measurement, but {circuit.name!r} does not.")
    return operations


def _delay_samples(delay: Delay, drive: Drive) -> int:
    samples = delay.params[0] if delay.unit == "dt" else apply_prefix(delay.params[0], delay.unit) / drive.dt
    if abs(samples - round(samples)) > 1e-3:
        raise InputError(
            f"A delay must be a multiple of {drive.dt * 1e9:g} ns, but is {samples * drive.dt * 1e9:g} ns."
        )
    return round(samples)


@lru_cache(maxsize=32)
def _playable(payload: str, drive: Drive) -> PulseSequence:
    sequence = sequence_from_json(payload)
    if snap(sequence, drive) != sequence:
        raise InputError(
            f"A train must lie on the grid of {drive.dt * 1e9:g} ns, but {sequence.name!r} does not. "
            "Run and analyse backend.as_played(sequence) in its place."
        )
    width = gate_samples(drive) * drive.dt
    # `auto` takes what the gates lose from the contrast, which its `reference` rows share. So does a record.
    shortest = 2 * width / _MAX_GATE_SHARE
    if sequence.duration < shortest and not (sequence.purpose.kind or sequence.name == TIMED):
        warnings.warn(
            f"Preparation and basis pulses of {width * 1e9:.4g} ns are long beside sequences of less than "
            f"{shortest * 1e6:.3g} µs. Fast noise can add {2 * width * 1e9:.4g} ns to the time for which "
            "those decay. Use more repetitions or shorter gates.",
            DoubtfulResult,
            stacklevel=1,
        )
    return sequence
