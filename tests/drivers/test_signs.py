"""The signs that only a qubit with its carrier can tell. Mirroring y and z together hides in all else."""

from math import tau

import numpy as np
import pytest
from scipy.constants import h, k

from ccqns_drivers import export
from ccqns_drivers.waveforms.drive import MHZ
from ccqns_experiments import BispectrumExperiment, PsdExperiment, QuantumExperiment
from ccqns_lab import DriveLimits, Pulse, PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.measurements import ALL_SETTINGS
from ccqns_lab.io.circuits import tomography_circuit

NS = 1e-9
RATE = 6.545e6
TILTED = PulseSequence("tilted", 400 * NS, 3, (Pulse(20 * NS, 0.8, 200 * NS, 0.6),), phi_r=1.0)


def analysed(kind, sequences, backend, shots):
    experiment = kind([0], sequences)
    experiment.set_experiment_options(passes=1)
    experiment.analysis.set_options(plot=False)
    return experiment.analysis.result(experiment.run(backend, shots=shots, seed_simulator=0))


@pytest.mark.parametrize("intermediate", [0, 25e6])
def test_a_qubit_above_its_drive_has_a_negative_mean_of_b(lab, lab_backend, intermediate):
    backend = lab_backend(lab.LabFrameQubit(200e6, above_hz=intermediate + 50e3))
    backend.station["virtual"].drive_if_mhz(intermediate / 1e6)
    sequences = [PulseSequence(f"free{count}", 1000 * NS, count) for count in (1, 2)]
    result = analysed(PsdExperiment, sequences, backend, 10_000)
    assert result.model.detuning.value == pytest.approx(-tau * 50e3, rel=0.03)


def test_a_cold_bath_has_a_positive_temperature(lab, lab_backend):
    splitting, polarization, variance = 3.125e6, -0.8, 2e5
    bath = lab.through_bath_qubit(lab.squared(variance, RATE, levels=3), splitting, polarization)
    locks = [spin_lock_sequence(f"lock{n}", tau * n * splitting / 2, 5e-6, DriveLimits()) for n in (1, 2, 3)]
    result = analysed(QuantumExperiment, locks, lab_backend(lab.LabFrameQubit(200e6, bath)), 100_000)

    def line(hertz):
        return (1 / (2 * RATE + 1j * tau * hertz)).real

    temperatures = {key: each for key, each in result.estimates.items() if key.startswith("temperature")}
    assert temperatures
    for key, found in temperatures.items():
        f = float(key.removeprefix("temperature_at_").removesuffix("hz_k"))
        below, above = line(f - splitting), line(f + splitting)
        ratio = polarization * (below - above) / (2 * line(f) + below + above)
        assert 0 < found.value == pytest.approx(h * f / (2 * k * np.arctanh(-ratio)), abs=3 * found.stderr)


def test_noise_that_is_skewed_upwards_has_a_positive_bispectrum(lab, lab_backend):
    variance, flips = 4e5, {(1500, 500), (1500, 750), (750, 250), (300, 100), (120, 40)}
    backend = lab_backend(lab.LabFrameQubit(200e6, lab.squared(variance, RATE)))
    # A filter that is +1 and −1 for unequal times does not cancel the third order.
    sequences = [PulseSequence("free", 2000 * NS)] + [
        PulseSequence(
            f"{gap} in {cycle}",
            cycle * NS,
            3000 // cycle,
            (Pulse(0, np.pi, 20 * NS), Pulse(gap * NS, np.pi, 20 * NS)),
        )
        for cycle, gap in sorted(flips)
    ]
    spectrum = analysed(BispectrumExperiment, sequences, backend, 200_000).spectrum("re_s_zzz")
    assert not spectrum.omega[0].any()
    assert spectrum.value[0] > 3 * spectrum.stderr[0]
    assert spectrum.value[0] == pytest.approx(8 * variance**3 / RATE**2, abs=3 * spectrum.stderr[0])


def test_the_virtual_instruments_own_qubit_answers_as_the_physical_one(lab, lab_backend, backend):
    circuits = [tomography_circuit(TILTED, setting) for setting in ALL_SETTINGS]

    def ones(opened):
        counts = opened.run(circuits, shots=10_000, seed_simulator=0).result().get_counts()
        return np.array([each.get("1", 0) for each in counts]) / 10_000

    backend.station["qubit"].qubit_frequency_hz(5e9 + 100e3)
    backend.train_readout()
    backend.station["qubit"].qubit_frequency_hz(5e9)
    simulated = ones(backend)
    backend.close()
    physical = ones(lab_backend(lab.LabFrameQubit(250e6, above_hz=100e3)))
    assert np.abs(simulated - physical).max() < 0.03


def test_an_exported_y_pulse_takes_the_ground_state_to_plus_x(lab, tmp_path):
    """From +x, a qubit above its drive moves towards −y, which a quarter turn about x takes to |1⟩."""
    pulses = (Pulse(0, np.pi / 2, 20 * NS), Pulse(250 * NS, np.pi / 2, 20 * NS, np.pi / 2))
    [path] = export(
        [PulseSequence("ramsey", 270 * NS, 1, pulses)], "openpulse", tmp_path, full_scale_rabi=100 * MHZ
    )
    numbers = path.read_text().partition("samples0 = {")[2].partition("}")[0]
    samples = np.array([complex(each.strip().replace("im", "j")) for each in numbers.split(",")])
    assert lab.LabFrameQubit(100e6, above_hz=1e6).populations([samples], NS)[0, 1] > 0.99
