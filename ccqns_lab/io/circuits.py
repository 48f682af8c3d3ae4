"""The pulse train as a Qiskit instruction, and the tomography circuit around it."""

import json
from dataclasses import asdict
from math import pi

from qiskit.circuit import Instruction, QuantumCircuit

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Setting

PULSE_TRAIN = "pulse_train"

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
        return PulseSequence(**fields | {"pulses": tuple(Pulse(**pulse) for pulse in fields["pulses"])})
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
    name = sequence.name if sequence else REFERENCE
    circuit = QuantumCircuit(1, 1, metadata={"sequence": name, **setting._asdict()})
    if setting.prepare in _PREPARE:
        gate, angle = _PREPARE[setting.prepare]
        getattr(circuit, gate)(angle, 0)
    # Without a train, the barrier keeps a transpiler from merging the two pulses being calibrated.
    if sequence is None:
        circuit.barrier(0)
    else:
        circuit.append(PulseTrain(sequence), [0])
    if setting.measure in _TURN_TO_Z:
        gate, angle = _TURN_TO_Z[setting.measure]
        getattr(circuit, gate)(angle, 0)
    circuit.measure(0, 0)
    return circuit
