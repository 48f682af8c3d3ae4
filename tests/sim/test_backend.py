from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import T1, T2Hahn

from ccqns_lab.core.errors import DoubtfulResult, InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, Setting
from ccqns_lab.io.circuits import PulseTrain, tomography_circuit
from ccqns_sim import Device, SimulatedBackend, waveform_qubit

LINE = {"kind": "gaussian_line", "height_per_s": 2e5, "center_hz": 1e6, "fwhm_hz": 3e5}
SLOW = {"kind": "lorentzian", "level_per_s": 1e6, "cutoff_hz": 2e4}
MANY = 10**11


def mean_outcomes(backend, circuits, shots=MANY):
    result = backend.run(circuits, shots=shots).result()
    return np.array([1 - 2 * result.get_counts(i).get("1", 0) / shots for i in range(len(circuits))])


def fitted(data, name):
    return data.block_for_results().analysis_results(name, dataframe=True).value.tolist()


def test_transpiled_tomography_circuits_give_what_simulate_does(expect, generic):
    device = Device(noise=[SLOW], t1_us=9, preparation_error=0.02, read_1_given_0=0.03, read_0_given_1=0.08)
    backend = SimulatedBackend(device, seed=1)
    circuits = transpile([tomography_circuit(generic, setting) for setting in ALL_SETTINGS], backend)
    np.testing.assert_allclose(
        mean_outcomes(backend, circuits), expect(generic, device)[0].ravel(), atol=2e-5
    )


@pytest.mark.parametrize("engine", ["fast", "dynamics"])
def test_noise_stays_correlated_across_a_gate(engine):
    """A Hahn echo under Ornstein–Uhlenbeck noise."""
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.delay(3, 0, "us")
    circuit.x(0)
    circuit.delay(3000, 0)
    circuit.h(0)
    circuit.measure(0, 0)
    rate = 2 * np.pi * 2e4
    decay = 2e6 / rate * (rate * 6e-6 - 3 + 4 * np.exp(-rate * 3e-6) - np.exp(-rate * 6e-6))
    backend = SimulatedBackend(Device(noise=[SLOW]), engine=engine, seed=1)
    assert mean_outcomes(backend, [circuit]) == pytest.approx([np.exp(-decay)], abs=3e-5)


def test_two_trains_in_a_row_are_one_longer_train(generic):
    joined = QuantumCircuit(1, 1)
    joined.append(PulseTrain(generic), [0])
    joined.append(PulseTrain(generic), [0])
    joined.measure(0, 0)
    longer = tomography_circuit(replace(generic, repetitions=6), Setting("z+", "z"))
    first, second = mean_outcomes(SimulatedBackend(Device(noise=[SLOW]), seed=1), [joined, longer])
    assert first == pytest.approx(second, abs=3e-5)


def test_stock_t1_runs_on_two_qubits_in_parallel():
    backend = SimulatedBackend([Device(t1_us=20, noise=[LINE]), Device(t1_us=40)], seed=1)
    experiment = ParallelExperiment([T1([qubit], np.linspace(0, 80e-6, 9)) for qubit in (0, 1)])
    experiment.set_run_options(shots=4000)
    for analysis in experiment.analysis.component_analysis():
        analysis.set_options(plot=False)
    times = fitted(experiment.run(backend, backend_run=True), "T1")
    for time, known in zip(times, (20e-6, 40e-6), strict=True):
        assert abs(time.n - known) < 4 * time.s < 0.3 * known


def test_stock_t2_hahn_runs_through_a_sampler():
    backend = SimulatedBackend(
        Device(noise=[{"kind": "white", "level_per_s": 2.5e4}], detuning_hz=3e4), seed=1
    )
    experiment = T2Hahn([0], np.linspace(0, 60e-6, 9), backend=backend)
    experiment.set_run_options(shots=4000)
    experiment.analysis.set_options(plot=False)
    (time,) = fitted(experiment.run(sampler=BackendSamplerV2(backend=backend)), "T2")
    assert abs(time.n - 20e-6) < 4 * time.s < 6e-6


def test_bits_land_where_they_were_sent_and_memory_matches_counts():
    circuit = QuantumCircuit(2, 3)
    circuit.x([0, 1])
    circuit.reset(1)
    circuit.ry(np.pi / 3, 1)
    circuit.measure([0, 1], [2, 0])
    result = SimulatedBackend([Device()] * 2, seed=1).run(circuit, shots=4000, memory=True).result()
    assert result.get_counts().keys() == {"100", "101"}
    assert result.get_counts()["101"] == result.get_memory().count("101") == pytest.approx(1000, abs=110)
    assert result.get_memory()[:2000].count("101") == pytest.approx(500, abs=80)


def test_seeded_counts_do_not_depend_on_earlier_runs(generic):
    circuits = [tomography_circuit(generic, setting) for setting in ALL_SETTINGS]
    fresh, used = (SimulatedBackend(Device(noise=[LINE]), seed=1) for _ in range(2))

    def counts(backend, **options):
        return backend.run(circuits, **options).result().get_counts()

    assert counts(used) != counts(used)
    counts(used, shots=50_000)
    assert (
        counts(used, seed_simulator=5) == counts(fresh, seed_simulator=5) != counts(fresh, seed_simulator=6)
    )


def test_the_monte_carlo_error_follows_the_pooled_shots(generic):
    circuit = tomography_circuit(generic, Setting("x+", "x"))
    circuit.metadata["total_shots"] = 10**6
    result = SimulatedBackend(Device(noise=[LINE]), seed=1).run(circuit, shots=10).result()
    assert 0 < result.data(0)["monte_carlo_stderr"][0] < 1e-3 / 2
    with pytest.warns(DoubtfulResult, match="Monte Carlo"):
        SimulatedBackend(Device(noise=[LINE]), traces=16, seed=1).run(circuit, shots=10)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda circuit: circuit.cx(0, 1), {}, "must act on one qubit"),
        (lambda circuit: circuit.rx(Parameter("a"), 0), {}, "must have values"),
        (lambda circuit: (circuit.measure(0, 0), circuit.x(0)), {}, "must be reset"),
        (lambda circuit: circuit.initialize("1", 0), {}, "must be a gate"),
        (lambda circuit: None, {"shot": 5}, "Did you mean 'shots'"),
        (lambda circuit: None, {"shots": 0}, "whole number from 1"),
        (lambda circuit: None, {"meas_level": 1}, "meas_level must be 2"),
    ],
)
def test_what_cannot_run_is_refused(build, options, message):
    circuit = QuantumCircuit(2, 1)
    build(circuit)
    with pytest.raises(InputError, match=message):
        SimulatedBackend([Device()] * 2).run(circuit, **options)


@pytest.mark.parametrize("noise", [LINE, SLOW])
def test_a_sampled_waveform_acts_as_its_pulses_do(expect, generic, noise):
    device, dt = Device(noise=[noise], detuning_hz=1e5, read_0_given_1=0.1), 0.25e-9
    sequence = replace(generic, phi_r=0.0)
    drive = np.tile(sequence.drive((np.arange(2800) + 0.5) * dt), sequence.repetitions)
    known = (1 - expect(sequence, device, traces=1 << 15)[0][4, 2]) / 2
    assert waveform_qubit(device, 1, shots=10**6)(drive, dt) == pytest.approx(known, abs=1e-3)


def test_waveform_qubit_takes_a_name_or_a_file(data_dir):
    drive = np.full(500, 1e7j)
    named, from_file = (waveform_qubit(d, 1) for d in ("quantum-bath", data_dir / "quantum_bath/device.toml"))
    assert 0 < named(drive, 1e-9) == from_file(drive, 1e-9)
    assert named([], 1e-9) == 0
    with pytest.raises(InputError, match="finite samples"):
        named([np.nan], 1e-9)
