"""A qibolab platform of one emulated qubit, for the tests and for benchmarks/function.py."""

import numpy as np
import qibolab
from qibolab.instruments.emulator import DriveEmulatorConfig, EmulatorController, HamiltonianConfig

QUBIT_HZ, RABI_HZ, PI_NS = 1e9, 100e6, 40


def platform(*, t1_ns, t2_ns, detuning_hz, levels=2):
    """The drive lies `detuning_hz` below the qubit. The native π pulse is worked out, and not calibrated."""
    qubit = qibolab.Qubit.default(0, channels=["drive", "probe", "acquisition"])
    envelope = qibolab.Gaussian(rel_sigma=0.25)
    amplitude = 1 / (2 * RABI_HZ * 1e-9 * np.sum(envelope.i(PI_NS)))
    tone = qibolab.Pulse(duration=4, amplitude=0.1, envelope=qibolab.Rectangular())
    natives = {
        "RX": [(qubit.drive, qibolab.Pulse(duration=PI_NS, amplitude=amplitude, envelope=envelope))],
        "MZ": [(qubit.acquisition, qibolab.Readout.from_probe(tone))],
    }
    physics = {"frequency": QUBIT_HZ, "anharmonicity": -2e8, "t1": {(0, 1): t1_ns}, "t2": {(0, 1): t2_ns}}
    parameters = qibolab.Parameters(
        settings={"relaxation_time": 50_000}, native_gates={"single_qubit": {0: natives}}
    )
    parameters.configs.update(
        {
            "hamiltonian": HamiltonianConfig(transmon_levels=levels, qubits={0: physics}),
            qubit.drive: DriveEmulatorConfig(frequency=QUBIT_HZ - detuning_hz, rabi_frequency=RABI_HZ),
            qubit.acquisition: qibolab.AcquisitionConfig(delay=0, smearing=0),
        }
    )
    channels = {
        qubit.drive: qibolab.IqChannel(mixer=None, lo=None),
        qubit.acquisition: qibolab.AcquisitionChannel(twpa_pump=None, probe=None),
    }
    controller = EmulatorController(address="emulated", channels=channels)
    return qibolab.Platform("emulated", parameters, {"emulator": controller}, {0: qubit})
