"""Run the adaptive job on a QCoDeS station. A lab puts its own controller in place of the virtual one."""

from math import tau

from qcodes.station import Station

from ccqns_drivers import Calibration, StationBackend, VirtualInstrument
from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_lab import paper_sequences

SHOTS = 2000

qubit = Calibration("qubit")
qubit.qubit_frequency_hz(5e9)
qubit.full_scale_rabi_mhz(250)
qubit.reset_time_us(200)
qubit.readout_duration_ns(1000)

controller = VirtualInstrument(
    "virtual",
    qubit={
        "factory": "ccqns_sim.waveform_qubit",
        "options": {"device": "gaussian-line", "seed": 1, "shots": SHOTS},
        "full_scale_rabi_mhz": 250,
    },
)

# StationBackend.from_file("station.yaml") builds the same from a station file.
with StationBackend(Station(qubit, controller)) as backend:
    experiment = PsdExperiment([0], paper_sequences())
    experiment.set_run_options(seed_simulator=1)
    experiment.analysis.set_options(plot=False)
    data = run_adaptive(experiment, backend, shots=SHOTS)
    print(f"Readout contrast: {backend.snapshot()['discriminator']['contrast']:.3f}")

for line in experiment.analysis.result(data).lines:
    print(f"A line at {line.center.value / tau / 1e6:.3f} MHz, {line.fwhm.value / tau / 1e3:.0f} kHz wide")
