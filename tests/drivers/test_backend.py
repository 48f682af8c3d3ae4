import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.library import T1, FineXAmplitude

from ccqns_drivers import StationBackend
from ccqns_drivers.controller import InstrumentError
from ccqns_drivers.discriminator import train
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS, Count, Setting
from ccqns_lab.io.circuits import tomography_circuit

NS = 1e-9
TILTED = PulseSequence("tilted", 333 * NS, 7, (Pulse(20 * NS, 0.8, 200 * NS, 0.6),), phi_r=1.0)
ZERO, ONE = (tomography_circuit(None, Setting(prepare, "z")) for prepare in ("z+", "z-"))


def fail_on(monkeypatch, instrument, failures):
    """Reading raises `failures[n]`, or calls it, at its nth use. Returns the output's state at each."""
    read, states = instrument.iq.get, []

    def failing():
        states.append(instrument.output())
        failure = failures.get(len(states))
        if isinstance(failure, BaseException):
            raise failure
        return failure(read()) if failure else read()

    monkeypatch.setattr(instrument.iq, "get", failing)
    return states


@pytest.fixture
def instrument(backend):
    backend.train_readout()
    return backend.station["virtual"]


@pytest.mark.parametrize("intermediate", [0, -62.5])
def test_counts_follow_the_train_through_split_batches(backend, intermediate):
    virtual = backend.station["virtual"]
    virtual.max_elements = 20
    virtual.max_records(7000)
    virtual.drive_if_mhz(intermediate)
    circuits = [tomography_circuit(TILTED, setting) for setting in ALL_SETTINGS]
    result = backend.run(circuits, shots=10_000, seed_simulator=1).result()
    assert [sum(counts.values()) for counts in result.get_counts()] == [10_000] * 18
    measured = [1 - 2 * counts.get("1", 0) / 10_000 for counts in result.get_counts()]
    assert np.abs(measured - (PREPARED_VECTORS @ ideal_rotation(TILTED).T).ravel()).max() < 0.04
    assert not virtual.output()


def test_sampler_and_transpiler_work_on_it(backend):
    results = BackendSamplerV2(backend=backend).run(transpile([ZERO, ONE], backend), shots=50).result()
    assert [each.data.c.get_counts() for each in results] == [{"0": 50}, {"1": 50}]


def test_a_stock_experiment_runs_on_it(backend):
    experiment = T1([0], [1e-6, 7e-6], backend=backend)
    data = experiment.run(shots=20, analysis=None, backend_run=True).block_for_results().data()
    assert [each["counts"] for each in data] == [{"1": 20}] * 2
    assert [each["metadata"]["xval"] for each in data] == pytest.approx([1e-6, 7e-6])


def test_a_stock_experiment_runs_through_a_sampler_of_it(backend):
    experiment = T1([0], [1e-6], backend=backend)
    data = experiment.run(shots=20, analysis=None, sampler=BackendSamplerV2(backend=backend))
    assert [each["counts"] for each in data.block_for_results().data()] == [{"1": 20}]


def test_repeated_gates_add_up_their_error(backend):
    backend.station["qubit"].full_scale_rabi_mhz(250 / 1.02)
    experiment = FineXAmplitude([0], backend=backend)
    experiment.analysis.set_options(plot=False)
    data = experiment.run(shots=2000, seed_simulator=0, backend_run=True).block_for_results()
    d_theta = data.analysis_results("d_theta", dataframe=True).iloc[0].value
    assert d_theta.nominal_value == pytest.approx(0.02 * np.pi, rel=0.1)


def test_circuits_are_scheduled_with_the_calibrations_durations(backend):
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.delay(100, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    for width in (20, 30):
        backend.station["qubit"].gate_width_ns(width)
        scheduled = transpile(circuit, backend, scheduling_method="alap", optimization_level=0)
        assert scheduled.op_start_times == [0, width, width + 100, 2 * width + 100]


def test_the_readout_waits_for_the_gap(backend, drives):
    backend.run(ONE, shots=1, meas_level=1)
    backend.station["qubit"].readout_gap_ns(48)
    backend.run(ONE, shots=1, meas_level=1)
    assert np.array_equal(drives[1], np.pad(drives[0], (0, 48)))


def test_an_awg_without_a_second_marker_refuses_to_initialise(backend):
    backend.station["virtual"].can_initialise = False
    backend.station["qubit"].init_duration_ns(3000)
    with pytest.raises(InputError, match="can_initialise"):
        backend.run(ZERO)


@pytest.mark.parametrize("missed", [[0], [0, 1, 2], [700], [-1]], ids=str)
@pytest.mark.parametrize("trained", [True, False])
@pytest.mark.parametrize("states", ["010", "110"])
def test_a_missed_trigger_books_no_shot_to_another_circuit(backend, monkeypatch, missed, trained, states):
    """The AWG loops, so the digitiser still gets all its records. −1 is in the last pass that is wanted."""
    virtual = backend.station["virtual"]
    if trained:
        backend.train_readout()

    def read():
        count, circuits = virtual.records(), len(virtual._probabilities)
        records = virtual._qubit.shots(virtual._probabilities, count + len(missed))
        return np.delete(records, [each % (300 * circuits - 2) for each in missed])

    monkeypatch.setattr(virtual.iq, "get", read)
    counts = backend.run([(ZERO, ONE)[int(state)] for state in states], shots=300).result().get_counts()
    assert counts == [{state: 300} for state in states]


@pytest.mark.parametrize(("separation", "uploads"), [(2, 1), (0.3, 3)])
def test_circuits_take_turns_only_where_a_missed_trigger_would_show(
    virtual_instruments, write_station, monkeypatch, separation, uploads
):
    virtual_instruments["virtual"]["init"]["qubit"]["separation"] = separation
    with StationBackend.from_file(write_station(virtual_instruments)) as backend:
        backend.run(ZERO, shots=1, seed_simulator=0)
        states = fail_on(monkeypatch, backend.station["virtual"], {})
        backend.run([ZERO, ONE, ZERO], shots=1000)
    assert len(states) == uploads


def test_iq_points_are_returned_on_request(backend):
    result = backend.run([ZERO, ONE], shots=40, meas_level=1).result()
    zero, one = result.get_memory(0), result.get_memory(1)
    assert zero.shape == (40, 1)
    assert abs(zero.mean() - one.mean()) > 10 * zero.std()


def test_a_sequence_is_played_on_the_grid(backend, drives):
    played = backend.as_played(replace(TILTED, cycle=333.4 * NS, phi_r=0.0))
    backend.run(tomography_circuit(played, Setting("z+", "z")), shots=1)
    assert played.cycle == pytest.approx(333 * NS)
    assert np.abs(drives[-1][:-333] - drives[-1][333:]).max() < 1e-4 * backend.limits.max_rabi
    assert 6 * 333 < drives[-1].size <= 7 * 333 - 20  # The silence before the first pulse is left out.


def test_limits_are_checked_before_any_output_is_enabled(backend, monkeypatch):
    states = fail_on(monkeypatch, backend.station["virtual"], {})
    strong = PulseSequence("strong", 4000 * NS, 1, (Pulse(0, 4 * np.pi, 10 * NS),))
    with pytest.raises(InputError, match="within 250 MHz"):
        backend.run([ZERO, tomography_circuit(strong, Setting("z+", "z"))])
    backend.station["virtual"].max_samples = 2000
    with pytest.raises(InputError, match=r"'tilted' cannot be played.*memory"):
        backend.as_played(TILTED)
    assert states == []


def test_transient_errors_are_retried_and_count_nothing_twice(backend, instrument, monkeypatch):
    states = fail_on(monkeypatch, instrument, {1: TimeoutError(), 2: lambda records: records[1:]})
    assert backend.run([ZERO, ONE], shots=30).result().get_counts() == [{"0": 30}, {"1": 30}]
    assert states == [True] * 3


def test_retries_are_bounded_and_earlier_shots_are_kept(backend, instrument, monkeypatch):
    instrument.max_records(500)  # 100 passes of two circuits and three guards, of which 43 are spare.
    states = fail_on(monkeypatch, instrument, dict.fromkeys(range(2, 99), ConnectionError("cable")))
    with pytest.raises(InstrumentError, match="with 2 retries: cable"):
        backend.run([ZERO, ONE], shots=300)
    assert len(states) == 4
    assert backend.unfinished == [Count("reference", "z+", "z", 57, 0), Count("reference", "z-", "z", 57, 57)]
    assert not instrument.output()


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (ZeroDivisionError(), ZeroDivisionError),
        (lambda _: os.kill(os.getpid(), signal.SIGTERM), SystemExit),
    ],
)
def test_outputs_go_off_on_every_exit(backend, instrument, monkeypatch, failure, raised):
    states = fail_on(monkeypatch, instrument, {1: failure})
    with pytest.raises(raised):
        backend.run(ZERO)
    assert states == [True]
    assert not instrument.output()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_outputs_that_stay_on_are_reported_and_cost_no_shots(backend, instrument, monkeypatch, caplog):
    monkeypatch.setattr(type(instrument), "outputs_off", lambda _: 1 / 0)
    assert backend.run(ONE, shots=5).result().get_counts() == {"1": 5}
    assert "may still be ON" in caplog.text


def test_snapshot_holds_the_calibration_and_the_classifier(backend, instrument):
    snapshot = json.loads(json.dumps(backend.snapshot()))
    rabi = snapshot["instruments"]["qubit"]["parameters"]["full_scale_rabi_mhz"]
    assert (rabi["value"], rabi["unit"]) == (250, "MHz")
    assert snapshot["discriminator"]["contrast"] == 1


def test_a_qubit_that_does_not_answer_is_noticed(virtual_instruments, write_station):
    virtual_instruments["virtual"]["init"]["qubit"]["full_scale_rabi_mhz"] = 1e-3
    with (
        StationBackend.from_file(write_station(virtual_instruments)) as backend,
        pytest.raises(InstrumentError, match="look alike"),
    ):
        backend.run(ZERO, seed_simulator=0)


def test_classifier_reaches_the_optimum_for_tilted_clouds():
    rng = np.random.default_rng(0)

    def cloud(centre):
        return centre + (5 * rng.normal(size=20_000) + 0.5j * rng.normal(size=20_000)) * np.exp(0.7j)

    shift = (3 + 2j) * np.exp(0.7j)
    discriminator = train(cloud(0), cloud(shift))
    errors = discriminator.classify(cloud(0)).mean() + 1 - discriminator.classify(cloud(shift)).mean()
    # The centres are √(0.6² + 4²) = 4.04 standard deviations apart, so each state errs by Φ(−2.02).
    assert errors == pytest.approx(2 * 0.0216, abs=0.005)


def test_classifier_takes_photon_counts():
    rng = np.random.default_rng(0)
    discriminator = train(rng.poisson(6, 20_000) + 0j, rng.poisson(1, 20_000) + 0j)
    # The two likelihoods cross at 5/ln 6 = 2.8 photons.
    assert discriminator.classify(np.arange(5) + 0j).tolist() == [True, True, True, False, False]
