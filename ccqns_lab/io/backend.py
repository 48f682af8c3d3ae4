"""What our Qiskit backends and samplers share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any
from uuid import uuid4

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.primitives import (
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_one_of, require_whole
from ccqns_lab.core.scalars import plain_count
from ccqns_lab.io.circuits import PULSE_TRAIN, PulseTrain

_USUAL_SHOTS = 1024


class TrainBackend(BackendV2):
    """A backend whose `run` returns when the shots are in."""

    def _offer(
        self,
        gates: Iterable[str],
        *,
        qubits: int,
        dt: float,
        durations: Mapping[str, float] | None = None,
        trains: bool = True,
    ) -> None:
        """Set the target: these standard instructions on every qubit, and with `trains` the pulse train.

        An instruction takes no time unless `durations` gives it some, in seconds.
        """
        self._target = Target(num_qubits=qubits, dt=dt)
        standard = get_standard_gate_name_mapping()
        for name in gates:
            timing = None if name == "delay" else InstructionProperties((durations or {}).get(name, 0.0))
            self._target.add_instruction(standard[name], {(qubit,): timing for qubit in range(qubits)})
        if trains:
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


class LocalSampler(BaseSamplerV2):
    """Draws the shots of independent qubits. Like IBM's sampler, it takes one number of shots for a job."""

    def __init__(self, backend: BackendV2, rng: np.random.Generator) -> None:
        self.backend, self._rng = backend, rng

    @abstractmethod
    def _chances(self, circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> list[dict[int, float]]:
        """For each circuit, which will get so many shots, the probability of a 1 by classical bit."""

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> BasePrimitiveJob:
        given = [SamplerPub.coerce(pub, shots or _USUAL_SHOTS) for pub in pubs]
        if len(counts := {pub.shots for pub in given}) > 1:
            raise InputError(f"All pubs of a job must have the same shots, but have {sorted(counts)}.")
        caps.require_at_most("shots", sum(pub.shots * pub.size for pub in given), caps.LISTED_SHOTS)
        return _LocalJob(partial(self._result, given))

    def _result(self, pubs: list[SamplerPub]) -> PrimitiveResult:
        circuits, shots, places = list[QuantumCircuit](), list[int](), []
        # A circuit that stands in several pubs is worked out once.
        known: dict[tuple[int, bytes], int] = {}
        for pub in pubs:
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            rows = values.reshape(pub.size, pub.circuit.num_parameters)
            distinct, place, copies = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
            keys = [(id(pub.circuit), row.tobytes()) for row in distinct]
            for key, row, count in zip(keys, distinct, copies.tolist(), strict=True):
                if key not in known:
                    known[key] = len(circuits)
                    circuits.append(pub.circuit.assign_parameters(row))
                    shots.append(0)
                shots[known[key]] += pub.shots * count
            places.append(np.array([known[key] for key in keys])[place].reshape(pub.shape))
        chances = self._chances(circuits, shots)
        return PrimitiveResult(
            [self._drawn(pub, own, chances) for pub, own in zip(pubs, places, strict=True)]
        )

    def _drawn(
        self, pub: SamplerPub, places: np.ndarray, chances: list[dict[int, float]]
    ) -> SamplerPubResult:
        data = {}
        for register in pub.circuit.cregs:
            bits = [pub.circuit.find_bit(bit).index for bit in register]
            ones = np.array([[chances[place].get(bit, 0.0) for bit in bits] for place in places.flat])
            drawn = self._rng.random((*pub.shape, pub.shots, len(bits))) < ones.reshape(*pub.shape, 1, -1)
            data[register.name] = BitArray.from_bool_array(drawn, order="little")
        metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
        return SamplerPubResult(DataBin(**data, shape=pub.shape), metadata)


class _LocalJob(BasePrimitiveJob):
    """Works when its result is asked for. Qiskit's own job has a thread, which Ctrl-C would not stop."""

    def __init__(self, work: Callable[[], PrimitiveResult]) -> None:
        super().__init__(str(uuid4()))
        self._work = cache(work)

    def result(self) -> PrimitiveResult:
        return self._work()

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def done(self) -> bool:
        return True

    in_final_state = done

    def running(self) -> bool:
        return False

    cancelled = cancel = running
