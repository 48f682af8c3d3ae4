"""Tell a quantum bath from classical noise by its commutator spectrum, on a simulated qubit."""

from math import tau

from ccqns_experiments import QuantumExperiment, protocol_sequences
from ccqns_sim import SimulatedBackend, bundled_device

backend = SimulatedBackend(bundled_device("quantum-bath"), seed=1)
experiment = QuantumExperiment([0], protocol_sequences("quantum-bath"))
experiment.analysis.set_options(plot=False)
result = experiment.analysis.result(experiment.run(backend, shots=500_000))

commutator = result.spectrum("re_s_minus", "comb")
for omega, value, stderr in zip(commutator.omega, commutator.value, commutator.stderr, strict=True):
    print(f"Re S⁻ at {omega / tau / 1e6:.2f} MHz: {value:8.0f} ± {stderr:.0f} /s")
for check in result.checks:
    print(f"{check.name}, {check.verdict}: {check.message}")
