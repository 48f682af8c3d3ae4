"""A QCoDeS sweep of a flux bias measures T1 at each point, and ccqns then finds the defects along it.

The qubit is simulated. In a lab, `bias` is a current source's parameter and `backend` stays the same one.
"""

import numpy as np
from qcodes.dataset import Measurement, initialise_or_create_database_at, load_or_create_experiment
from qcodes.parameters import ManualParameter
from qiskit import QuantumCircuit

from ccqns_lab import DecayPoint, analyze_series
from ccqns_sim import Device, SimulatedBackend

SHOTS, DELAYS = 500, np.geomspace(1e-6, 200e-6, 10)
QUBIT = Device(
    t1_us=60,
    flux={"max_frequency_hz": 5e9},
    defects=[{"center_hz": 4.95e9, "coupling_hz": 1.5e5, "linewidth_hz": 8e6}],
)

bias = ManualParameter("bias", unit="Φ0")
frequency, ones = ManualParameter("qubit_hz", unit="Hz"), ManualParameter("ones")
delay = ManualParameter("delay", unit="s")


def relaxation(wait: float) -> QuantumCircuit:
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.delay(round(wait * 1e9), 0, unit="ns")
    circuit.measure(0, 0)
    return circuit


initialise_or_create_database_at("bias_sweep.db")
measurement = Measurement(load_or_create_experiment("defects", "qubit"))
for swept in (bias, delay):
    measurement.register_parameter(swept)
for measured in (ones, frequency):
    measurement.register_parameter(measured, setpoints=(bias, delay))

points = []
with measurement.run() as saver:
    for seed, flux in enumerate(np.linspace(0.04, 0.085, 30)):
        bias(flux)
        qubit = QUBIT.at_flux(bias())
        backend = SimulatedBackend(qubit, seed=seed)
        counts = backend.run([relaxation(wait) for wait in DELAYS], shots=SHOTS).result().get_counts()
        place = {"flux_phi0": bias(), "qubit_hz": qubit.frequency_hz}
        for wait, own in zip(DELAYS, counts, strict=True):
            excited = own.get("1", 0)
            saver.add_result((bias, bias()), (delay, wait), (ones, excited), (frequency, qubit.frequency_hz))
            points.append(DecayPoint(0, wait, family="t1", shots=SHOTS, ones=excited, coordinates=place))

(findings,) = analyze_series(points, "qubit_hz").findings
for center, coupling, linewidth in findings.defects:
    print(
        f"A defect at {center.value / 1e6:.1f} MHz, {linewidth.value / 1e6:.1f} MHz wide, "
        f"with g/2π = {coupling.value / 1e3:.0f} kHz"
    )
print(f"Park at {findings.parking[0][0] / 1e6:.1f} MHz")
