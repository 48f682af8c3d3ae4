"""The target `cross`, on pairs four times slower than those of its benchmark."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from ccqns_drivers import virtual_station_file
from ccqns_experiments import CrossExperiment, run_adaptive
from ccqns_experiments.cli import main
from ccqns_experiments.storage.folder import read_blocks
from ccqns_lab import (
    AnalysisOptions,
    DriveLimits,
    InputError,
    analyze,
    design_sequences,
    paper_sequences,
    read_measurements,
    read_sequences,
)
from ccqns_lab.core.timed import PairShotRecord
from ccqns_sim import Device, PairDevice, SimulatedPair, simulate

CYCLE = 4e-6
LIMITS = DriveLimits(min_width=40e-9, max_rabi=2 * np.pi * 6e6, grid=4e-9)
OMEGA = 2 * np.pi / CYCLE * np.arange(3)
FLAWS = {"zz_hz": 12e3, "readout_crosstalk": [0.04, 0.02], "joint_flip": 0.01}


def lorentzian(level, cutoff):
    return {"kind": "lorentzian", "level_per_s": level, "cutoff_hz": cutoff}


QUBITS = {
    "qubit0": {"noise": [lorentzian(8e3, 4e5)], "t1_us": 200, "read_0_given_1": 0.06, "detuning_hz": 3e3},
    "qubit1": {"noise": [lorentzian(5e3, 1e6)], "read_1_given_0": 0.03},
}
SHARING = PairDevice(
    **QUBITS, **FLAWS, shared=[{"noise": lorentzian(2e4, 7e5), "weight": -0.8, "delay_ns": 250}]
)


@pytest.fixture(scope="module")
def trains():
    return list(design_sequences("cross", 3, cycle=CYCLE, repetitions=6, limits=LIMITS).sequences)


def measured(trains, pair):
    return analyze(trains, simulate(trains, pair, shots=10_000, seed=1, reference=True))


@pytest.fixture(scope="module")
def sharing(trains):
    return measured(trains, SHARING)


def at(result, quantity, omega=OMEGA):
    spectrum = result.spectrum(quantity)
    return np.interp(omega, spectrum.omega, spectrum.value)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def cross_error(result, pair):
    return error(at(result, "re_s_01") + 1j * at(result, "im_s_01"), pair.cross_spectrum(OMEGA))


def test_the_spectral_matrix_the_delay_and_zz_are_found(sharing):
    assert (sharing.status, sharing.lines) == ("converged", ())
    assert cross_error(sharing, SHARING) < 0.05
    for own, device in zip(sharing.qubits, SHARING.qubits, strict=True):
        assert error(at(own, "re_s_plus"), device.spectrum(OMEGA).real) < 0.03
    for key, truth in (("zz_hz", 12e3), ("delay_s", 250e-9)):
        assert abs(sharing.estimates[key].value - truth) < 4 * sharing.estimates[key].stderr, key
    assert sharing.estimates["zz_hz"].stderr < 500
    assert sharing.estimates["shared_significance_sigma"].value > 10


def test_the_matrix_is_positive_and_gives_the_coherence_and_the_phase(sharing):
    omega = sharing.spectrum("re_s_01").omega
    cross = at(sharing, "re_s_01", omega) + 1j * at(sharing, "im_s_01", omega)
    full = np.sqrt(np.prod([at(each, "re_s_plus", omega) for each in sharing.qubits], axis=0))
    assert (np.abs(cross) <= full).all()
    assert at(sharing, "coherence_01", omega) == pytest.approx(np.abs(cross) / full, rel=0.02)
    assert at(sharing, "phase_01")[1:] == pytest.approx(OMEGA[1:] * 250e-9 - np.pi, abs=0.08)


def test_white_noise_that_is_wholly_shared_is_wholly_found(trains):
    pair = PairDevice(shared=[{"noise": {"kind": "white", "level_per_s": 1.5e4}, "weight": 0.7}])
    result = measured(trains, pair)
    assert cross_error(result, pair) < 0.05
    assert at(result, "coherence_01") == pytest.approx([1, 1, 1], abs=0.03)
    assert abs(result.estimates["delay_s"].value) < 4 * result.estimates["delay_s"].stderr


def test_zz_and_crosstalk_do_not_pose_as_shared_noise(trains):
    result = measured(trains, PairDevice(**QUBITS, **FLAWS))
    assert result.estimates["shared_significance_sigma"].value < 3
    assert np.abs(at(result, "re_s_01")).max() < 0.05 * 5e3
    assert result.estimates["readout_crosstalk_0"].value == pytest.approx(0.04, abs=0.01)


def test_a_shared_line_is_found_with_its_sign(trains):
    line = {"kind": "gaussian_line", "center_hz": 3.3e5, "fwhm_hz": 4e4, "height_per_s": 3e4}
    experiment = CrossExperiment([0, 1], trains)
    experiment.analysis.set_options(limits=LIMITS, plot=False, precision=0.15)
    backend = SimulatedPair(PairDevice(**QUBITS, shared=[{"noise": line, "weight": -0.9}]), seed=1)
    result = experiment.analysis.result(run_adaptive(experiment, backend, shots=10_000))
    assert (result.status, [each.sign for each in result.lines]) == ("converged", [-1])
    assert result.lines[0].center.value / (2 * np.pi) == pytest.approx(3.3e5, rel=0.02)


PAIR = """
zz_hz = 5e3
qubit0.noise = [{kind = "white", level_per_s = 5e3}]
shared = [
    {noise = {kind = "white", level_per_s = 1.5e4}, weight = 0.7},
    {noise = {kind = "lorentzian", level_per_s = 4e7, cutoff_hz = 2}, weight = -1},
]
"""
PROTOCOL = """
target = "cross"
shots = 1000
passes = 1
limits = {min_width_ns = 40, max_rabi_mhz = 6, grid_ns = 4}
sequences = [{kind = "design", harmonics = 2, cycle_ns = 4000, repetitions = 4}]
"""


def ccqns(folder, line):
    for name, text in {"pair.toml": PAIR, "protocol.toml": PROTOCOL}.items():
        if not (folder / name).exists():
            (folder / name).write_text(text)
    return main([str(folder / word[2:]) if word.startswith("./") else word for word in line.split()])


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def assert_white_noise_is_shared(folder):
    rows = pd.read_csv(folder / "spectrum.csv").query("quantity == 're_s_01' and estimator == 'continuous'")
    value, stderr = (np.interp(1 / CYCLE, rows.f1_hz, rows[each]) for each in ("value", "stderr"))
    assert summary(folder)["status"] == "converged"
    assert abs(value - 0.7 * 1.5e4) < 4 * stderr < value / 2


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cross")
    assert ccqns(folder, "run ./protocol.toml --device ./pair.toml --record-s 10 --seed 1 --out ./run") == 0
    return folder


def test_a_run_writes_each_qubit_and_its_timed_shots_give_the_slow_cross_spectrum(finished):
    assert_white_noise_is_shared(run := finished / "run")
    slow = pd.read_csv(run / "spectrum.csv").query(
        "quantity == 're_s_01' and estimator == 'record' and f1_hz < 10"
    )
    assert (np.abs(slow.value + 4e7 / (1 + (slow.f1_hz / 2) ** 2)) < 4 * slow.stderr).all()
    assert {each["name"]: each["figures"].get("detected") for each in summary(run)["checks"]}[
        "shared_slow_noise"
    ]
    assert all(
        (run / qubit / name).exists()
        for qubit in ("qubit0", "qubit1")
        for name in ("spectrum.csv", "model.json")
    )


def test_a_qubits_slow_noise_comes_from_its_record_and_is_not_resolved_without_one(finished):
    run, record = finished / "run", PairShotRecord.joined(read_blocks(finished / "run"))
    tables = read_sequences(run / "sequences.csv"), read_measurements(run / "counts.csv")
    for records in ([], [record]):
        result = analyze(*tables, records=records)
        own, shared = result.qubits[1].spectrum(), result.spectrum("re_s_01")
        slow = own.omega < 2 * np.pi * 1e3
        truth = 4e7 / (1 + (own.omega / (4 * np.pi)) ** 2) + 0.49 * 1.5e4
        assert (np.abs(own.value - truth) < 4 * own.stderr)[slow & own.resolved].all()
        assert own.resolved[slow].any() == bool(records)
        assert not shared.resolved[slow].any()


def test_quasi_static_noise_on_a_pair_is_fitted_as_such(trains):
    slow = {"noise": lorentzian(4e8, 1), "weight": 1}
    result = measured(trains, PairDevice(**QUBITS, shared=[slow]))
    assert result.status == "converged"
    for qubit, own in zip(QUBITS.values(), result.qubits, strict=True):
        # B has the variance level·cutoff/2, and the qubit's frequency is B/π.
        assert own.estimates["static_frequency_std_hz"].value == pytest.approx(
            np.sqrt(4e8 * np.pi) / np.pi, rel=0.1
        )
        assert at(own, "re_s_plus", OMEGA[1:]) == pytest.approx(
            Device(**qubit).spectrum(OMEGA[1:]).real, rel=0.1
        )


def test_a_run_is_analysed_again_to_the_same_result(finished, tmp_path, no_report):
    shutil.copytree(finished / "run", tmp_path / "run")
    assert ccqns(tmp_path, "analyze ./run --out ./again") == 0
    assert summary(tmp_path / "again")["estimates"] == pytest.approx(
        summary(finished / "run")["estimates"], rel=1e-4
    )


def test_it_runs_on_gates(tmp_path, no_report):
    (tmp_path / "pair.toml").write_text(f"qubit0.gates = {{duration_ns = 40, dt_ns = 4}}{PAIR}")
    assert ccqns(tmp_path, "run ./protocol.toml --device ./pair.toml --seed 1 --out ./run") == 0
    assert_white_noise_is_shared(tmp_path / "run")


def test_it_runs_on_the_virtual_instrument(tmp_path, no_report):
    station = virtual_station_file().with_name("pair_station.yaml").read_text(encoding="utf-8")
    station = station.replace("device: cross", f"device: '{tmp_path / 'pair.toml'}'").replace("10000", "1000")
    (tmp_path / "station.yaml").write_text(station)
    assert ccqns(tmp_path, "run ./protocol.toml --station ./station.yaml --seed 1 --out ./run") == 0
    assert_white_noise_is_shared(tmp_path / "run")


def test_a_controller_of_one_qubit_says_so(tmp_path, capsys):
    assert ccqns(tmp_path, f"run ./protocol.toml --station {virtual_station_file()} --out ./run") == 2
    assert "must drive and read two qubits" in capsys.readouterr().err


def test_the_counts_must_suit_the_target(trains):
    single = simulate(paper_sequences()[:2], Device(), shots=10, seed=0)
    with pytest.raises(InputError, match="must have the counts of a pair"):
        analyze(paper_sequences()[:2], single, AnalysisOptions(target="cross"))
    with pytest.raises(InputError, match="must be analysed for `cross`"):
        analyze(trains[:1], simulate(trains[:1], PairDevice(), shots=10), AnalysisOptions(target="psd"))
