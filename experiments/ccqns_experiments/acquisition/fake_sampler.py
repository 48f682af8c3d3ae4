"""A quick sampler for IBM's fake backends, under the noise that Aer gives them.

Aer builds a channel anew for every delay, which takes hours for the circuits of one run. Qubits that share
no gate are independent, so here each is a product of a few 4 × 4 matrices.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM
from qiskit.transpiler import Target

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.backend import LocalSampler

try:
    from qiskit_aer.noise import thermal_relaxation_error
    from qiskit_aer.noise.device import basic_device_gate_errors
except ImportError as error:
    raise InputError(
        "A fake backend must have qiskit-aer, but it is missing. Install ccqns-lab[ibm]."
    ) from error

_GROUND = np.array([1.0, 0.0, 0.0, 1.0])


class FakeSampler(LocalSampler):
    """For circuits of one-qubit gates and of delays in dt, that end in their measurements."""

    def __init__(self, backend: BackendV2, seed: int | None) -> None:
        super().__init__(backend, np.random.default_rng(seed))
        self._channel = cache(self._make_channel)
        self._properties = backend.properties()  # It is built anew at each call.

    def _chances(self, circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> list[dict[int, float]]:
        return [self._chances_of(circuit) for circuit in circuits]

    def _chances_of(self, circuit: QuantumCircuit) -> dict[int, float]:
        places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        states, chances = dict.fromkeys(places.values(), _GROUND), {}
        for item in circuit.data:
            qubit = places[item.qubits[0]]
            if item.name == "measure":
                chances[circuit.find_bit(item.clbits[0]).index] = self._read(qubit, states[qubit])
            elif item.name != "barrier":
                states[qubit] = self._channel(qubit, item.name, *item.params) @ states[qubit]
        return chances

    def _read(self, qubit: int, state: Floats) -> float:
        stated = self._properties.qubit_property(qubit)
        false_one, false_zero = (
            stated.get(key, stated.get("readout_error", (0.0,)))[0]
            for key in ("prob_meas1_prep0", "prob_meas0_prep1")
        )
        return false_one + (1 - false_one - false_zero) * (1 - state[3]) / 2

    def _make_channel(self, qubit: int, name: str, *params: float) -> Floats:
        target = self.backend.target
        stated = target.qubit_properties[qubit]
        if name == "delay":
            t1 = stated.t1 or np.inf
            relaxation = thermal_relaxation_error(t1, min(stated.t2 or np.inf, 2 * t1), params[0] * target.dt)
            return PTM(relaxation.to_quantumchannel()).data.real
        standard = get_standard_gate_name_mapping()[name]
        alone = Target(num_qubits=1, qubit_properties=[stated])
        alone.add_instruction(standard, {(0,): target[name][qubit,]})
        channel = PTM(standard.base_class(*params))
        for *_, noise in basic_device_gate_errors(target=alone):
            channel = channel.compose(PTM(noise.to_quantumchannel()))
        return channel.data.real
