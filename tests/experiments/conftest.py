import numpy as np
import pytest
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RZGate, SXGate
from qiskit.providers import BackendV2, Options
from qiskit.result import Result
from qiskit.transpiler import Target

from ccqns_lab.io.circuits import PULSE_TRAIN, PulseTrain


class CoinBackend(BackendV2):
    """A stranger's backend: other gates than ours, small jobs, and coin tosses for counts."""

    is_simulated = True

    def __init__(self, max_circuits=None):
        super().__init__(name="coin")
        self._max_circuits = max_circuits
        self._target = Target(num_qubits=3)
        for instruction in (RZGate(Parameter("angle")), SXGate(), Measure()):
            self._target.add_instruction(instruction, {(qubit,): None for qubit in range(3)})
        self._target.add_instruction(PulseTrain, name=PULSE_TRAIN)
        self.jobs = []

    target = property(lambda self: self._target)
    max_circuits = property(lambda self: self._max_circuits)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, seed_simulator=None)

    def run(self, circuits, shots, seed_simulator, **_):
        self.jobs.append(circuits)
        ones = np.random.default_rng(seed_simulator).binomial(shots, 0.5, len(circuits)).tolist()
        results = [
            {"shots": shots, "success": True, "data": {"counts": {"0x0": shots - each, "0x1": each}}}
            for each in ones
        ]
        about = dict.fromkeys(("backend_name", "backend_version", "qobj_id", "job_id"), "")
        result = Result.from_dict(about | {"success": True, "results": results})
        return type("Job", (), {"result": staticmethod(lambda: result)})


@pytest.fixture
def coin_backend():
    return CoinBackend
