"""`auto` on qubits whose noise the simulator solves exactly, and whose decay times have closed forms."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy.optimize import brentq
from typer.testing import CliRunner

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_experiments.cli.app import app
from ccqns_lab import (
    AnalysisOptions,
    DriveLimits,
    InputError,
    Measurements,
    PulseSequence,
    analyze,
    train_filter,
)
from ccqns_lab.control.ladder import as_point, flip_train, lock_train
from ccqns_lab.control.requests import reference_shots
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.design.auto_trains import Trains
from ccqns_lab.forward.decay_filters import DecayFilters
from ccqns_lab.spectra.telegraph import telegraph_coherence
from ccqns_sim import Device, SimulatedBackend, simulate

MHZ = 2e6 * np.pi


def qubit(scale, **keys):
    """Slow Lorentzian noise, white noise and T1. T2 is near `scale`, and a π pulse a 200th of that."""
    noise = [
        {"kind": "lorentzian", "level_per_s": 6 / scale, "cutoff_hz": 0.1 / scale},
        {"kind": "white", "level_per_s": 0.1 / scale},
    ]
    limits = {"min_width_ns": 5e6 * scale, "grid_ns": 1e5 * scale}
    usual = {"t1_us": 3e6 * scale, "detuning_hz": 2 / scale, "read_1_given_0": 0.03, "read_0_given_1": 0.07}
    return Device(**{"noise": noise, "limits": limits, "amplitude_error": 0.004, **usual, **keys})


def true_time(device, *, echo):
    (slow, white), rate = device.noise, device.noise[0].rate

    def exponent(time):
        x = rate * time
        shape = x - 3 + 4 * np.exp(-x / 2) - np.exp(-x) if echo else x + np.expm1(-x)
        return (
            2 * slow.level_per_s / rate * shape
            + time * (2 * white.level_per_s + device.relaxation_rate / 2)
            - 1
        )

    return brentq(exponent, 0, device.t1_us / 1e6 * 2, xtol=device.t1_us * 1e-12)


def run(device, **options):
    experiment = AutoExperiment([0])
    experiment.analysis.set_options(**{"plot": False, "record": 0, **options})
    data = run_adaptive(experiment, SimulatedBackend(device, seed=1))
    return experiment.analysis.result(data), sum(each["shots"] for each in data.data())


@pytest.mark.parametrize("scale", [1e-7, 10.0])
def test_it_finds_its_way_on_a_qubit_of_any_speed(scale):
    device = qubit(scale, detuning_hz=2 / scale)
    limits = DriveLimits(min_width=scale / 200, grid=scale / 1e4, max_duration=9 * scale + 30e-6)
    result, shots = run(device, total_shots=200_000, limits=limits)
    truths = {
        "t1_s": 3 * scale,
        "t2_star_s": true_time(device, echo=False),
        "t2_echo_s": true_time(device, echo=True),
        "detuning_hz": 2 / scale,
        "amplitude_error": 0.004,
        "p0_given_1": 0.07,
    }
    assert (result.status, result.lines) == ("converged", ())
    assert 190_000 < shots <= 200_000
    for key, truth in truths.items():
        assert abs(result.estimates[key].value - truth) < 4 * result.estimates[key].stderr, key
    assert all(
        result.estimates[key].stderr < 0.05 * truths[key] for key in ("t1_s", "t2_star_s", "t2_echo_s")
    )
    omega = np.geomspace(1, 20, 30) * 2 * np.pi / scale
    assert np.median(np.abs(result.model.spectrum(omega).real / device.spectrum(omega).real - 1)) < 0.1


def test_a_poor_readout_gets_more_shots_and_a_narrow_line_is_found():
    line = {"kind": "gaussian_line", "center_hz": 8.3e5, "fwhm_hz": 8e3, "height_per_s": 3e5}
    white = {"kind": "white", "level_per_s": 2e4}
    device = Device(
        noise=[white, line], read_1_given_0=0.45, read_0_given_1=0.45, limits={"max_rabi_mhz": 12}
    )
    result, _ = run(device, total_shots=10**7)
    (found,) = result.lines
    assert result.status == "converged"
    assert found.center.value == pytest.approx(2 * np.pi * 8.3e5, rel=0.005)
    assert found.weight.value == pytest.approx(3e5 * 2 * np.pi * 8e3 * 1.0645, rel=0.2)


def test_what_t1_hides_is_given_as_a_bound():
    result, _ = run(Device(noise=[{"kind": "white", "level_per_s": 30}], t1_us=20), total_shots=100_000)
    spectrum = result.spectrum()
    assert not spectrum.resolved.any()
    assert "bound" in {each.kind for each in result.bands}
    assert 30 < np.nanmin(spectrum.upper) < 0.2 / (4 * 20e-6)


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"read_1_given_0": 0.5, "read_0_given_1": 0.5}, {}, "no contrast"),
        ({"read_1_given_0": 0.49, "read_0_given_1": 0.49}, {"total_shots": 20_000}, "allow more shots"),
        ({"amplitude_error": -0.999}, {}, "The pulses do little or nothing"),
    ],
)
def test_a_qubit_that_cannot_be_read_or_driven_stops_the_run_early(keys, options, cause):
    result, _ = run(Device(t1_us=20, **keys), **options)
    assert (result.status, result.spectra) == ("budget_spent", ())
    assert any(cause in each for each in result.warnings)


def ccqns(*arguments):
    outcome = CliRunner().invoke(app, list(map(str, arguments)))
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


DEVICE = """
t1_us = 30
[[noise]]
kind = "lorentzian"
level_per_s = 2e9
cutoff_hz = 1
[[noise]]
kind = "white"
level_per_s = 1e4
[limits]
max_rabi_mhz = 5
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    (folder / "qubit.toml").write_text(DEVICE)
    flags = ["--total-shots", 150_000, "--record-s", 200, "--max-duration-us", 80, "--seed", 3]
    return folder / "run", ccqns(
        "run", "auto", "--device", folder / "qubit.toml", *flags, "--out", folder / "run"
    )


def test_a_run_keeps_its_limits_and_reaches_the_slow_noise(finished):
    folder, said = finished
    sequences, table = pd.read_csv(folder / "sequences.csv"), pd.read_csv(folder / "spectrum.csv")
    timed = pd.concat(map(pd.read_csv, sorted((folder / "record").iterdir())))
    assert pd.read_csv(folder / "counts.csv").shots.sum() + len(timed) <= 150_000
    assert (sequences.cycle_ns * sequences.repetitions).max() <= 80_000
    assert timed.time_s.is_monotonic_increasing
    assert timed.time_s.max() == pytest.approx(200, rel=0.02)
    assert "Qubit time" in said.splitlines()[1]
    slow = table.query("quantity == 're_s_plus' and estimator == 'continuous' and 0.1 < f1_hz < 3")
    assert (np.abs(slow.value - 2e9 / (1 + slow.f1_hz**2)) < 3 * slow.stderr).all()
    assert (slow.stderr < slow.value / 3).all()
    assert {"record", "CPMG"} <= {
        each["source"] for each in summary(folder)["bands"] if each["kind"] == "measured"
    }


def test_the_report_opens_with_the_spectrum_and_allows_only_its_own_script(finished):
    page = (finished[0] / "report.html").read_text(encoding="utf-8")
    assert (
        page.index('id="explorer"') < page.index("T2*") < page.index("T2 against the number of CPMG pulses")
    )
    assert (page.count("<script"), page.count("script-src 'sha256-")) == (1, 1)
    assert "http" not in page.replace("http-equiv", "")


def test_a_run_stopped_among_its_timed_shots_resumes_to_the_same_result(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "run")
    last = sorted((folder / "record").iterdir())[-1]
    last.unlink()
    ccqns("run", "auto", "--out", folder, "--resume")
    assert last.read_bytes() == (finished[0] / "record" / last.name).read_bytes()
    # The block that was removed has cost its time twice.
    again, first = (summary(own)["estimates"] | {"qubit_seconds": 0} for own in (folder, finished[0]))
    assert again == pytest.approx(first, rel=1e-6)


def test_the_loop_runs_through_files(tmp_path):
    (tmp_path / "qubit.toml").write_text(DEVICE)
    ccqns("design", "--target", "auto", "--max-rabi-mhz", 5, "--out", tmp_path / "round0.csv")
    assert set(pd.read_csv(tmp_path / "round0.csv").settings) >= {"y+/y y-/y", "z-/z"}
    tables = []
    for number in range(8):
        sequences, counts = tmp_path / f"round{number}.csv", tmp_path / f"counts{number}.csv"
        ccqns(
            "simulate",
            "--sequences",
            sequences,
            "--device",
            tmp_path / "qubit.toml",
            "--reference",
            "--seed",
            number,
            "--out",
            counts,
        )
        tables += ["--sequences", sequences, "--counts", counts]
        ccqns("analyze", *tables, "--total-shots", 50_000, "--out", tmp_path / "out")
        if summary(tmp_path / "out")["status"] != "needs_more":
            break
        shutil.copy(tmp_path / "out/next_sequences.csv", tmp_path / f"round{number + 1}.csv")
    assert summary(tmp_path / "out")["status"] == "converged"
    assert summary(tmp_path / "out")["estimates"]["t1_s"] == pytest.approx(30e-6, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["auto"], "must have --device"),
        (["auto", "--device", "nv", "--shots", "100"], "budget is --total-shots"),
        (["auto", "--device", "nv", "--total-shots", "100"], "at least 5,000 shots"),
        (["auto", "--device", "ion", "--max-duration-us", "50"], "must hold 16 π pulses"),
        (["gaussian-line", "--total-shots", "100"], "does nothing"),
    ],
)
def test_bad_flags_are_refused_before_any_shot(tmp_path, arguments, cause):
    outcome = CliRunner().invoke(app, ["run", *arguments, "--out", str(tmp_path / "run")])
    assert (outcome.exit_code, cause in outcome.output) == (2, True), outcome.output
    assert not (tmp_path / "run").exists()


def test_a_train_that_was_edited_under_its_name_is_refused():
    sequences = [each.sequence for each in first_requests(AnalysisOptions())]
    train = flip_train("auto2_1_cpmg", 4, 1e-6, DriveLimits())
    sequences.append(replace(train, pulses=(replace(train.pulses[0], area=3.0),)))
    with pytest.raises(InputError, match="must be as `auto` made it"):
        analyze(sequences, simulate(sequences, Device(t1_us=10), shots=1000, seed=0, reference=True))


def test_without_reference_rows_it_asks_for_them():
    requests = first_requests(AnalysisOptions())
    sequences = [each.sequence for each in requests]
    result = analyze(
        sequences, Measurements(simulate(sequences, Device(), shots=reference_shots(requests)).rows)
    )
    assert any("`reference` rows must be measured" in each for each in result.warnings)


def test_the_experiment_survives_the_encoder():
    experiment = AutoExperiment([2])
    experiment.analysis.set_options(total_shots=12_345)
    again = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert (again.physical_qubits, again.circuits() == experiment.circuits()) == ((2,), True)


@given(st.floats(1.25, 200), st.floats(2, 2000), st.sampled_from([0.222e-9, 1e-9, 4e-9]))
def test_a_train_has_the_filter_of_the_decay_that_it_is_read_as(spacing, length, grid):
    trains = Trains(DriveLimits(max_rabi=25 * MHZ, grid=grid))
    train = trains.cpmg("cpmg", spacing * trains.width, length * spacing * trains.width)
    omega = np.pi / train.cycle * np.array([1, 1 + 0.7 / train.repetitions, 3])
    exact = (np.abs(train_filter(train, omega)) ** 2).sum(axis=0)
    assert DecayFilters([as_point(train)]).power(omega)[0] == pytest.approx(exact, abs=0.01 * exact[0])


def test_a_spin_lock_is_blind_to_static_noise_and_peaks_at_its_rate():
    lock = lock_train("auto1_1_lock", 14 * MHZ, 20e-6, DriveLimits(min_width=20e-9, max_rabi=25 * MHZ))
    static, peak = (np.abs(train_filter(lock, [0, as_point(lock).rabi])) ** 2).sum(axis=0) / lock.duration**2
    assert (static, peak) == pytest.approx((0, 0.5), abs=0.01)


@pytest.mark.parametrize(("pulses", "upper"), [(0, 0.5), (0, 0.2), (1, 0.5), (3, 0.2), (8, 0.7)])
def test_a_fluctuators_factor_is_what_the_simulator_solves(pulses, upper):
    jumps = {"kind": "telegraph", "amplitude_rad_per_s": 3e5, "rate_per_s": 1e5, "upper_probability": upper}
    limits = DriveLimits(min_width=1e-10, grid=1e-11)
    train = flip_train("train", pulses, 12e-6 / pulses, limits) if pulses else PulseSequence("train", 12e-6)
    solved = simulate([train], Device(noise=[jumps]), shots=0).grid("train").mean[2, 1]
    values = np.log([3e5, 1e5, upper / (1 - upper)])
    assert telegraph_coherence(values, np.array([pulses]), np.array([12e-6]))[0] == pytest.approx(
        solved, abs=1e-3
    )


def test_beats_are_fitted_as_a_fluctuator():
    jumps = {"kind": "telegraph", "amplitude_rad_per_s": 9e4, "rate_per_s": 5e3}
    result, _ = run(
        Device(noise=[jumps], t1_us=60, detuning_hz=2e4, limits={"max_rabi_mhz": 5}), total_shots=10**5
    )
    assert (result.status, result.lines) == ("converged", ())
    assert result.estimates["fluctuator_splitting_hz"].value == pytest.approx(4 * 9e4 / (2 * np.pi), rel=0.02)


def test_a_drifting_frequency_is_named_and_spoils_nothing():
    drift = {"shot_period_us": 250, "detuning_rms_hz": 4e3, "correlation_time_s": 10}
    device = Device(noise=[{"kind": "white", "level_per_s": 1e4}], drift=drift, limits={"max_rabi_mhz": 5})
    result, _ = run(device, total_shots=10**5)
    assert (result.status, result.lines) == ("converged", ())
    assert 1e3 < result.estimates["detuning_drift_hz"].value < 1e4
    assert result.estimates["t2_echo_s"].value == pytest.approx(50e-6, rel=0.05)
