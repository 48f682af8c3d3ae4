"""What every Qiskit backend that plays pulse trains shares."""

from collections.abc import Iterable, Mapping
from typing import Any
from uuid import uuid4

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target

from ccqns_lab.core import caps
from ccqns_lab.core.errors import require_one_of, require_whole
from ccqns_lab.core.scalars import plain_count
from ccqns_lab.io.circuits import PULSE_TRAIN, PulseTrain


class TrainBackend(BackendV2):
    """A backend whose `run` returns when the shots are in."""

    def _offer(
        self, gates: Iterable[str], *, qubits: int, dt: float, durations: Mapping[str, float] | None = None
    ) -> None:
        """Set the target: these standard instructions on every qubit, and the pulse train.

        An instruction takes no time unless `durations` gives it some, in seconds.
        """
        self._target = Target(num_qubits=qubits, dt=dt)
        standard = get_standard_gate_name_mapping()
        for name in gates:
            timing = None if name == "delay" else InstructionProperties((durations or {}).get(name, 0.0))
            self._target.add_instruction(standard[name], {(qubit,): timing for qubit in range(qubits)})
        self._target.add_instruction(PulseTrain, name=PULSE_TRAIN)

    @property
    def target(self) -> Target:
        return self._target

    @property
    def max_circuits(self) -> None:
        return None

    def _chosen(self, options: Mapping[str, Any], *, meas_levels: tuple[int, ...]) -> dict[str, Any]:
        """The backend's options, overridden by those of one run."""
        for name in options:
            require_one_of("A run option", name, self.options)
        chosen = dict(self.options) | {
            name: plain_count(value) for name, value in options.items() if value is not None
        }
        chosen["shots"] = require_whole("shots", chosen["shots"], 1)
        caps.require_at_most("shots", chosen["shots"], caps.SHOTS)
        require_one_of("meas_level", chosen["meas_level"], meas_levels)
        return chosen


def circuit_result(
    circuit: QuantumCircuit, shots: int, data: Mapping[str, Any], **form: Any
) -> dict[str, Any]:
    """One circuit's entry in a Qiskit result. qiskit-experiments reads its metadata from the header."""
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
    }
    return {"shots": shots, "success": True, "header": header, "data": data, "meas_level": 2, **form}


class FinishedJob(JobV1):
    def __init__(self, backend: BackendV2, results: list[dict[str, Any]]) -> None:
        super().__init__(backend, str(uuid4()))
        names = {"backend_name": backend.name, "backend_version": backend.backend_version or "1"}
        ids = {"job_id": self.job_id(), "qobj_id": ""}
        self._result = Result.from_dict({**names, **ids, "success": True, "results": results})

    def submit(self) -> None:
        """The shots were taken before this job was made."""

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def result(self, timeout: float | None = None) -> Result:
        return self._result
