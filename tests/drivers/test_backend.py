import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.library import T1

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
    instrument.max_records(400)  # 100 passes of the two circuits and two guards, of which 43 are spare.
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
