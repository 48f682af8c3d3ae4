"""`auto` on qubits whose pulses lose and whose parameters drift."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab import (
    AnalysisOptions,
    Count,
    DecayPoint,
    DriveLimits,
    Measurements,
    NoiseModel,
    PulseSequence,
    analyze,
    analyze_decay,
    error_budget,
    paper_sequences,
    read_measurements,
    read_sequences,
    tailor_idle,
    train_filter,
)
from ccqns_lab.control.ladder import as_point, flip_train
from ccqns_lab.forward.coherent_errors import survival
from ccqns_lab.forward.decay_filters import DecayFilters
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.likelihoods.batches import Batches
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_sim import Device, SimulatedBackend, simulate

MHZ = 2e6 * np.pi
LIMITS = DriveLimits(max_rabi=5 * MHZ)
# The simulator solves such noise exactly, and so quickly.
NOISE = [{"kind": "lorentzian", "level_per_s": 3e4, "cutoff_hz": 4e3}, {"kind": "white", "level_per_s": 5e3}]
LOSSY = {"loss": 1.5e-3, "leakage": 5e-4, "lock_loss_per_s": 3e4, "lock_rabi_hz": 5e6}


def qubit(**keys):
    usual = {"noise": NOISE, "t1_us": 60, "read_1_given_0": 0.03, "limits": {"max_rabi_mhz": 5}}
    return Device(**usual | keys)


def run(device, folder=None, shots=400_000):
    experiment = AutoExperiment([0])
    experiment.analysis.set_options(plot=False, record=0, total_shots=shots)
    return experiment.analysis.result(run_adaptive(experiment, SimulatedBackend(device, seed=1), out=folder))


def far_off(result, device):
    spectrum = result.spectrum()
    truth = device.spectrum(spectrum.omega).real
    return spectrum.resolved & (np.abs(spectrum.value - truth) > np.maximum(5 * spectrum.stderr, 0.3 * truth))


def holds(estimate, truth):
    return abs(estimate.value - truth) < 3.5 * estimate.stderr


def check(result, name):
    return next(check for check in result.checks if check.name == name)


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    """Its result, sequences and counts."""
    folder = tmp_path_factory.mktemp("lossy")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
        result = run(qubit(pulse_errors=LOSSY), folder)
    return result, read_sequences(folder / "sequences.csv"), read_measurements(folder / "counts.csv")


def changed(lossy, change):
    """The result if each row's mean outcome had been `change(sequence, mean)`."""
    _, sequences, counts = lossy
    named, rows = {sequence.name: sequence for sequence in sequences}, []
    for row in counts.rows:
        mean = 1 - 2 * row.ones / row.shots
        mean = np.clip(change(named[row.sequence], mean), -1, 1) if row.sequence in named else mean
        rows.append(replace(row, ones=round(row.shots * (1 - mean) / 2)))
    return analyze(
        sequences, Measurements(rows), AnalysisOptions(limits=LIMITS, total_shots=400_000, record=0)
    )


def test_pulse_errors_are_measured_and_not_taken_for_noise(lossy):
    result, sequences, _ = lossy
    assert (result.status, result.lines, check(result, "cross_checks").verdict) == ("converged", (), "pass")
    assert result.estimates["pulse_error"].value == pytest.approx(2e-3, rel=0.25)
    assert holds(result.estimates["leakage"], 5e-4)
    assert not far_off(result, qubit()).any()
    assert np.interp(MHZ, result.spectrum().omega, result.spectrum().resolved) == 1
    assert {"triple", "wide", "xy", "lock"} <= {sequence.purpose.kind for sequence in sequences}
    assert "Gaussian-equivalent" in check(result, "gaussian_noise").message


def test_predictions_and_budgets_count_the_pulses(lossy):
    result, train = lossy[0], flip_train("dense", 96, 400e-9, LIMITS)
    up, down = (
        simulate([train], qubit(pulse_errors=LOSSY, read_1_given_0=0), shots=0).grid("dense").mean[2:4, 1]
    )
    stored = NoiseModel.from_dict(result.model.to_dict())
    assert stored.bloch_map(train).matrix[1, 1] == pytest.approx((up - down) / 2, abs=0.02)
    budget = error_budget(result, train)
    assert budget.parts["pulses"].value > 0.5 * budget.parts["background"].value
    assert "pulses" in error_budget(result, PulseSequence("wait", 1e-6)).parts


def test_tailoring_recommends_fewer_pulses_if_they_lose(lossy):
    model, limits = lossy[0].model, replace(LIMITS, max_pulses=6)
    worse, ideal = (tailor_idle(model.with_statics(pulse_error=loss), 40e-6, limits) for loss in (0.04, 0.0))
    assert len(worse.sequences[0].pulses) < len(ideal.sequences[0].pulses)


def test_kinds_of_train_that_disagree_cost_their_own_band_only(lossy):
    def faster(train, mean):
        is_hit = train.purpose.kind in ("cpmg", "scan") and 5e4 < 0.5 / train.cycle < 1.3e5
        return mean * np.exp(-1.5e4 * train.duration) if is_hit else mean

    result = changed(lossy, faster)
    assert (result.status, result.lines, check(result, "cross_checks").verdict) == ("converged", (), "warn")
    assert "a disagreement between kinds of train" in check(result, "cross_checks").message
    assert not far_off(result, qubit()).any()
    assert np.interp(0.5 * MHZ, result.spectrum().omega, result.spectrum().resolved) == 1


def test_one_faulty_round_costs_that_round_only(lossy):
    random, last = np.random.default_rng(0), max(sequence.purpose.round for sequence in lossy[1])
    result = changed(
        lossy, lambda train, mean: mean + random.normal(0, 0.2) * (train.purpose.round == last - 1)
    )
    assert result.status == "converged"
    assert f"scatter beyond the shot noise in round {last - 1}" in check(result, "cross_checks").message
    assert result.spectrum().resolved.sum() > 0.8 * lossy[0].spectrum().resolved.sum()
    assert not far_off(result, qubit()).any()


def test_data_of_which_nothing_can_be_trusted_are_inconsistent(lossy):
    random = np.random.default_rng(0)
    result = changed(lossy, lambda train, mean: mean if train.purpose.round < 3 else random.uniform(-1, 1))
    assert result.status == "inconsistent"
    assert any("repeat the run" in warning for warning in result.warnings)


def test_a_wandering_t1_and_readout_are_followed():
    drift = {
        "shot_period_us": 300,
        "hold_s": 20,
        "correlation_time_s": 20,
        "t1_rms": 0.25,
        "readout_rms": 0.4,
    }
    result = run(device := qubit(drift=drift, t1_us=30, thermal_population=0.03))
    assert (result.status, result.lines) == ("converged", ())
    assert 0.1 < result.estimates["t1_spread"].value < 0.5
    assert any("T1 wanders" in warning for warning in result.warnings)
    assert not far_off(result, device).any()


@pytest.mark.parametrize("lines", [2, 3])
def test_hyperfine_lines_are_no_short_t2_star_and_no_fluctuator(lines):
    noise, hyperfine = [{"kind": "white", "level_per_s": 1e5}], {"splitting_hz": 2.2e6, "lines": lines}
    result = run(qubit(noise=noise, hyperfine=hyperfine, limits={"max_rabi_mhz": 50}), shots=100_000)
    assert (result.status, result.lines) == ("converged", ())
    assert result.estimates["hyperfine_splitting_hz"].value == pytest.approx(2.2e6, rel=0.01)
    assert result.estimates["t2_star_s"].value == pytest.approx(1 / (2e5 + 0.5 / 60e-6), rel=0.15)
    assert "fluctuator_rate_per_s" not in result.estimates


def test_gate_errors_are_told_from_noise_on_a_gate_level_backend():
    device = qubit(pulse_errors={"loss": 2e-3}, gates={"duration_ns": 100, "dt_ns": 4}, limits=None)
    result = run(device, shots=200_000)
    assert result.status == "converged"
    assert result.estimates["pulse_error"].value == pytest.approx(2e-3, rel=0.25)
    assert not far_off(result, device).any()


@cache
def imperfect_case(data_dir, name):
    folder = data_dir / "imperfect" / name
    return analyze(read_sequences(folder / "sequences.csv"), read_measurements(folder / "counts.csv"))


def test_a_frequency_that_drifts_by_many_linewidths_is_followed(data_dir):
    result = imperfect_case(data_dir, "frequency_drift")
    assert result.status != "inconsistent"
    assert result.estimates["t2_star_s"].value == pytest.approx(4.2e-6, rel=0.05)
    assert 5e4 < result.estimates["detuning_drift_hz"].value < 2e5


def test_a_lorentzian_line_is_named_so_and_invents_no_fluctuator(data_dir):
    result = imperfect_case(data_dir, "lorentzian_line")
    (line,) = result.lines
    assert (line.shape, holds(line.fwhm, 2 * np.pi * 15e3)) == ("lorentzian", True)
    assert "fluctuator_rate_per_s" not in result.estimates


def test_tones_at_a_fixed_phase_are_found_as_the_mains(data_dir):
    result = imperfect_case(data_dir, "triggered_mains")
    tones = sorted(line.center.value / (2 * np.pi) for line in result.lines if line.shape == "tone")
    assert tones == pytest.approx([50, 150, 250], rel=0.01)
    assert any("the same phase in every shot" in warning for warning in result.warnings)
    assert NoiseModel.from_dict(result.model.to_dict()).t2().value == pytest.approx(result.model.t2().value)


@pytest.mark.parametrize("swept", ["time", "pulses"])
def test_decay_files_give_the_pulse_error(swept):
    random, times = np.random.default_rng(0), np.linspace(10e-6, 150e-6, 15)
    trains = [(n, t) for n in (1, 16, 64, 128) for t in times]
    if swept == "pulses":
        trains = [
            (n, n * gap) for gap in (1e-7, 4e-7, 2e-6, 1e-5) for n in (1, 2, 4, 8, 16, 32, 64, 128, 256)
        ]
    points = [
        DecayPoint(n, t, np.exp(-2e4 * t - 5e-3 * n) + random.normal(0, 0.003), 0.003) for n, t in trains
    ]
    result = analyze_decay(points)
    assert result.estimates["pulse_error"].value == pytest.approx(5e-3, rel=0.25)
    assert not far_off(result, Device(noise=[{"kind": "white", "level_per_s": 1e4}])).any()


def test_tomography_tells_a_loss_per_pulse_from_noise():
    device = Device(noise=[{"kind": "white", "level_per_s": 2e4}], pulse_errors={"loss": 5e-3})
    result = analyze(
        paper_sequences(), simulate(paper_sequences(), device, shots=10**4, seed=1, reference=True)
    )
    assert holds(result.estimates["pulse_error"], 5e-3)
    assert not far_off(result, device).any()


@given(st.sampled_from(["triple", "wide", "xy"]), st.floats(3.5, 60), st.sampled_from([8, 16, 48]))
def test_a_cross_check_has_the_filter_of_the_decay_that_it_is_read_as(kind, spacing, pulses):
    train = flip_train(f"auto1_1_{kind}", pulses, spacing * 200e-9, LIMITS)
    omega = np.pi * pulses / train.duration * np.array([1, 1 + 0.7 / pulses, 3])
    # Noise along the stored state's own axis does it no harm.
    exact = (np.abs(train_filter(train, omega)[[0, 2]]) ** 2).sum(axis=0)
    assert DecayFilters([as_point(train)]).power(omega)[0] == pytest.approx(exact, abs=0.01 * exact[0])


@given(st.sampled_from(["cpmg", "triple", "xy"]), st.floats(3.5, 9), st.floats(-1, 1), st.floats(-0.05, 0.05))
def test_static_errors_leave_what_the_simulator_solves(kind, spacing, megahertz, error):
    train = flip_train(f"auto1_1_{kind}", 16, spacing * 200e-9, LIMITS)
    device = Device(detuning_hz=1e6 * megahertz, amplitude_error=error)
    solved = simulate([train], device, shots=0).grid(train.name).mean[2, 1]
    found = survival([as_point(train)], np.array([-MHZ * megahertz]), np.array([1 + error]))
    assert found[0] == pytest.approx(solved, abs=0.02)


def test_an_amplitude_error_splits_the_filter_that_a_line_meets():
    train, center = flip_train("auto1_1_cpmg", 64, 5e-6, LIMITS), 1.03e5
    tone = {"kind": "tone", "amplitude_rad_per_s": 1500, "frequency_hz": center}
    solved = simulate([train], Device(noise=[tone], amplitude_error=0.03), shots=0, seed=0).grid(train.name)
    response = DecayResponse([as_point(train)], FrequencyBins.covering(2 * np.pi / train.duration, MHZ))
    response.amplitude_error = 0.03
    values = np.array([2 * np.pi * center, 0, np.log(np.pi * 1500**2 / 2)])
    assert response.line_overlap("tone", values)[0, 2] == pytest.approx(-np.log(solved.mean[2, 1]), rel=0.1)


def test_batches_follow_the_times_of_the_rows_and_else_their_order():
    trains = [PulseSequence(f"auto{number}_1_ramsey", 1e-6) for number in (1, 2)]
    names = [trains[0].name, "reference", trains[1].name]
    for times, spans in (([None] * 3, [0]), ([0.0, 9.0, 10.0], [1])):
        rows = (Count(name, "x+", "x", 100, 0, time_s=time) for name, time in zip(names, times, strict=True))
        assert list(Batches.of(trains, Measurements(rows)).references) == spans
