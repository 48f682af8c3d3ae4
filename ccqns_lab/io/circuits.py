"""The pulse train as a Qiskit instruction, and the tomography circuit around it."""

import json
from dataclasses import asdict
from functools import lru_cache
from math import pi

from qiskit.circuit import Instruction, QuantumCircuit

from ccqns_lab.control.pairs import PairSequence, as_pair, of_one_qubit
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Setting
from ccqns_lab.core.pairs import of_qubit

PULSE_TRAIN = "pulse_train"
TIMED = "record"
"""The name of the free evolution in timed shots."""

_PREPARE = {
    "x+": ("ry", pi / 2),
    "x-": ("ry", -pi / 2),
    "y+": ("rx", -pi / 2),
    "y-": ("rx", pi / 2),
    "z-": ("rx", pi),
}
_TURN_TO_Z = {"x": ("ry", -pi / 2), "y": ("rx", pi / 2)}


def sequence_to_json(sequence: PulseSequence) -> str:
    return json.dumps(asdict(sequence))


def sequence_from_json(payload: str) -> PulseSequence:
    try:
        fields = json.loads(payload)
        kind, keys = (
            (PairSequence, ("pulses", "pulses1")) if "pulses1" in fields else (PulseSequence, ("pulses",))
        )
        return kind(**fields | {key: tuple(Pulse(**pulse) for pulse in fields[key]) for key in keys})
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"A pulse train must hold a sequence as JSON, but does not: {error}.") from error


class PulseTrain(Instruction):
    """A whole sequence on one qubit.

    Its one parameter is the sequence as JSON text, which survives transpiling and QPY. QPY returns a
    plain `Instruction`, so backends know a train by its name.
    """

    def __init__(self, sequence: PulseSequence | str, label: str | None = None) -> None:
        payload = sequence if isinstance(sequence, str) else sequence_to_json(sequence)
        super().__init__(PULSE_TRAIN, 1, 0, [payload], label=label)


def tomography_circuit(sequence: PulseSequence | None, setting: Setting) -> QuantumCircuit:
    """Prepare, play the train (None plays nothing), turn the measured axis to z, and measure."""
    name, qubits = sequence.name if sequence else REFERENCE, range(len(setting.measure))
    circuit = QuantumCircuit(len(qubits), len(qubits), metadata={"sequence": name, **setting._asdict()})
    for qubit in qubits:
        if (prepare := of_qubit(setting, qubit).prepare) in _PREPARE:
            gate, angle = _PREPARE[prepare]
            getattr(circuit, gate)(angle, qubit)
    # Without a train, the barrier keeps a transpiler from merging the two pulses being calibrated.
    # A pair's trains start together at it.
    if sequence is None or len(qubits) > 1:
        circuit.barrier(qubits)
    if sequence is not None:
        for qubit, train in enumerate(
            as_pair(sequence).trains if len(qubits) > 1 else of_one_qubit([sequence])
        ):
            circuit.append(PulseTrain(_payload(train)), [qubit])
    for qubit in qubits:
        if setting.measure[qubit] in _TURN_TO_Z:
            gate, angle = _TURN_TO_Z[setting.measure[qubit]]
            getattr(circuit, gate)(angle, qubit)
    circuit.measure(qubits, qubits)
    return circuit


_payload = lru_cache(maxsize=4)(sequence_to_json)
