"""The target `axes`, on a qubit four times slower than that of its benchmark."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from ccqns_experiments import AutoExperiment, AxesExperiment, run_adaptive
from ccqns_experiments.cli import main
from ccqns_lab import (
    AnalysisOptions,
    Count,
    DriveLimits,
    InputError,
    Measurements,
    analyze,
    design_sequences,
    read_model,
    standard_sequence,
    write_sequences,
)
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS
from ccqns_lab.io.results import write_result
from ccqns_sim import Device, SimulatedBackend, simulate

CYCLE, SHOTS = 4e-6, 10_000
LIMITS = DriveLimits(min_width=40e-9, max_rabi=2 * np.pi * 6e6, grid=4e-9)
OPTIONS = AnalysisOptions(target="axes", limits=LIMITS)
OMEGA = 2 * np.pi / CYCLE * np.arange(4)
READOUT = {"read_1_given_0": 0.04, "read_0_given_1": 0.09}


def lorentzian(level, cutoff, axis="z"):
    return {"kind": "lorentzian", "level_per_s": level, "cutoff_hz": cutoff, "axis": axis}


def shape(level, cutoff):
    return level / (1 + (OMEGA / (2 * np.pi * cutoff)) ** 2)


def misses(model, channel, truth):
    """In standard errors, and as a share."""
    value, stderr = (each.real for each in model.spectrum_with_stderr(OMEGA, channel))
    return np.abs((value - truth) / stderr).max(), np.linalg.norm(value - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def trains():
    return list(design_sequences("axes", 4, cycle=CYCLE, repetitions=6, limits=LIMITS).sequences)


def measured(trains, device):
    return analyze(trains, simulate(trains, device, shots=SHOTS, seed=1, reference=True), OPTIONS)


@pytest.fixture(scope="module")
def four(trains):
    device = Device(
        noise=[lorentzian(2.5e4, 5e5), lorentzian(6e3, 9e5, "x"), lorentzian(9e3, 3e5, "y")],
        drive_noise=[{"kind": "lorentzian", "level_per_hz": 1e-10, "cutoff_hz": 6e5}],
        t1_us=150,
        **READOUT,
    )
    return device, measured(trains, device)


def test_four_channels_and_t1_are_told_apart(four):
    _, result = four
    truths = {"z": (2.5e4, 5e5), "x": (6e3, 9e5), "y": (9e3, 3e5), "amplitude": (1e-10, 6e5)}
    assert (result.status, result.target, result.lines) == ("converged", "axes", ())
    for channel, truth in truths.items():
        errors, share = misses(result.model, channel, shape(*truth))
        assert errors < 4, channel
        assert share < (0.03 if channel == "z" else 0.1), channel
    assert result.estimates["t1_s"].value == pytest.approx(150e-6, abs=4 * result.estimates["t1_s"].stderr)
    assert {each.quantity for each in result.spectra} == {
        *("re_s_plus", "im_s_plus", "re_s_xx", "re_s_yy", "s_amplitude")
    }


def test_a_stored_model_predicts_with_all_channels(four, tmp_path):
    device, result = four
    write_result(tmp_path, result)
    unseen = [standard_sequence(name, cycle=5e-6, repetitions=3, limits=LIMITS) for name in ("xy8", "echo")]
    exact = simulate(unseen, device.model_copy(update=dict.fromkeys(READOUT, 0)), shots=0).rows
    predicted = read_model(tmp_path).expectations(unseen).rows
    assert [each.expectation for each in predicted] == pytest.approx(
        [each.expectation for each in exact], abs=0.015
    )


def test_absent_channels_get_bounds_that_cover_noise_too_faint_to_find(trains, tmp_path):
    faint = {"kind": "white", "level_per_s": 20, "axis": "x"}
    result = measured(trains, Device(noise=[lorentzian(2.5e4, 5e5), faint], t1_us=150, **READOUT))
    write_result(tmp_path, result)
    bounds = pd.read_csv(tmp_path / "spectrum.csv").query("estimator == 'upper_bound' and f1_hz < 8e5")
    assert (result.status, [each.name for each in result.model.noise.terms]) == ("converged", ["z"])
    assert set(bounds.quantity) == {"re_s_xx", "re_s_yy", "s_amplitude"}
    assert 20 < bounds.query("quantity == 're_s_xx'").value.median() < 2.5e4 / 10


@pytest.mark.parametrize(("tilt", "cutoff"), [(0.6, 5e5), (-0.6, 1e10)])
def test_noise_on_a_tilted_axis_gives_a_real_cross_spectrum_with_its_sign(trains, tilt, cutoff):
    result = measured(trains, Device(noise=[lorentzian(2e4, cutoff, [tilt, 0, 1]), lorentzian(5e3, 1e6)]))
    assert result.status == "converged"
    assert result.spectrum("re_s_xz").value[0] == pytest.approx(tilt * 2e4, rel=0.15)
    assert misses(result.model, "xz", tilt * shape(2e4, cutoff))[1] < 0.1
    assert not result.model.spectrum(OMEGA, "yz").any()


def test_a_compressed_drive_poses_as_no_channel_and_no_line(trains):
    compression = {"fraction": 0.01, "reference_rabi_hz": 6e6}
    result = measured(trains, Device(noise=[lorentzian(2.5e4, 5e5)], compression=compression))
    assert (result.lines, [each.name for each in result.model.noise.terms]) == ((), ["z"])
    assert "drive_unevenness" in result.estimates
    assert misses(result.model, "z", shape(2.5e4, 5e5))[1] < 0.03


def turning_field_counts(trains, size, rate, white):
    """Exact, for a field in the xy plane that jumps a quarter turn ahead at this rate, and white z noise."""
    cross = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
    fields = 2 * size * np.array([cross[0], cross[1], -cross[0], -cross[1]])
    idle = np.kron(rate * (np.roll(np.eye(4), 1, axis=0) - np.eye(4)), np.eye(3))
    idle += sum(np.kron(np.diag(np.eye(4)[k]), fields[k] - 2 * white * np.diag([1, 1, 0])) for k in range(4))
    random, rows = np.random.default_rng(0), []
    for train in trains:
        steps, cycle = round(train.cycle / 2e-9), np.eye(12)
        drive = train.drive((np.arange(steps) + 0.5) * 2e-9)
        rates, which = np.unique(drive.round(), return_inverse=True)
        turns = [np.kron(np.eye(4), each.real * cross[0] + each.imag * cross[1]) for each in rates]
        for step in expm(2e-9 * (idle + np.array(turns)))[which]:
            cycle = step @ cycle
        bloch = np.linalg.matrix_power(cycle, train.repetitions).reshape(4, 3, 4, 3).sum(axis=(0, 2)) / 4
        ones = random.binomial(SHOTS, (1 - (PREPARED_VECTORS @ bloch.T).ravel()) / 2)
        rows += [Count(train.name, *at, SHOTS, n) for at, n in zip(ALL_SETTINGS, ones, strict=True)]
    return Measurements(rows) + simulate(trains[:1], Device(), shots=SHOTS, reference=True).select(
        ["reference"]
    )


def test_a_field_that_turns_one_way_gives_an_imaginary_cross_spectrum(trains):
    size, rate = 1.6e5, 2e6
    result = analyze(trains, turning_field_counts(trains, size, rate, 1e4), OPTIONS)
    ahead, behind = (size**2 * rate / 2 / (rate**2 + (OMEGA - way * rate) ** 2) for way in (1, -1))
    assert result.status == "converged"
    assert misses(result.model, "x", ahead + behind)[1] < 0.1
    assert result.model.spectrum(OMEGA, "xy").imag == pytest.approx(ahead - behind, abs=0.25 * ahead.max())


def test_a_line_is_put_on_its_own_axis(trains):
    line = {"kind": "gaussian_line", "center_hz": 4.1e5, "fwhm_hz": 4e4, "height_per_s": 4e4, "axis": "x"}
    experiment = AxesExperiment([0], trains)
    experiment.analysis.set_options(limits=LIMITS, plot=False, precision=0.15)
    backend = SimulatedBackend(Device(noise=[lorentzian(2e4, 5e5), line]), seed=1)
    result = experiment.analysis.result(run_adaptive(experiment, backend, shots=3000))
    assert (result.status, [each.channel for each in result.lines]) == ("converged", ["x"])
    assert result.lines[0].center.value / (2 * np.pi) == pytest.approx(4.1e5, rel=0.02)


def test_trains_about_one_axis_are_completed_through_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "qubit.toml").write_text(
        'noise = [{kind = "white", level_per_s = 2e4}, {kind = "white", level_per_s = 6e3, axis = "x"}]'
    )
    first = design_sequences("psd", 3, cycle=CYCLE, repetitions=4, limits=LIMITS).sequences
    write_sequences("0.csv", first)
    tables, found = "", []
    for number, sequences in enumerate(["0.csv", "out0/next_sequences.csv"]):
        tables += f" --sequences {sequences} --counts counts{number}.csv"
        flags = f"--device qubit.toml --shots 1e4 --reference --seed {number} --out counts{number}.csv"
        assert main(f"simulate --sequences {sequences} {flags}".split()) == 0
        assert (
            main(
                f"analyze{tables} --target axes --max-rabi-mhz 6 --min-width-ns 40 --out out{number}".split()
            )
            == 0
        )
        found.append(json.loads((tmp_path / f"out{number}/summary.json").read_text(encoding="utf-8")))
    assert [each["status"] for each in found] == ["needs_more", "converged"]
    assert read_model("out1").spectrum(OMEGA[1], "x").real == pytest.approx(6e3, rel=0.1)
    assert (tmp_path / "out1/report_plots/re_s_xx.png").exists()


def test_it_runs_on_gates():
    noise = [{"kind": "white", "level_per_s": 2e4}, lorentzian(8e3, 5e5, "y")]
    backend = SimulatedBackend(Device(noise=noise, gates={"duration_ns": 32, "dt_ns": 4}), seed=1)
    limits = DriveLimits(min_width=32e-9, grid=4e-9, one_pulse=True)
    experiment = AxesExperiment(
        [0], design_sequences("axes", 3, cycle=CYCLE, repetitions=4, limits=limits).sequences
    )
    experiment.analysis.set_options(plot=False)
    result = experiment.analysis.result(run_adaptive(experiment, backend, shots=4000))
    assert result.status == "converged"
    assert misses(result.model, "y", shape(8e3, 5e5))[0] < 4
    assert misses(result.model, "z", np.full(4, 2e4))[1] < 0.1


def test_auto_turns_to_it_within_its_budget():
    noise = [{"kind": "white", "level_per_s": 1e4}, lorentzian(1e4, 3e5, "x")]
    experiment = AutoExperiment([0])
    experiment.analysis.set_options(total_shots=400_000, record=0, plot=False, limits=LIMITS)
    data = run_adaptive(experiment, SimulatedBackend(Device(noise=noise, **READOUT), seed=1))
    result = experiment.analysis.result(data)
    assert (result.status, result.target) == ("converged", "axes")
    assert 380_000 < sum(each["shots"] for each in data.data()) <= 400_000
    assert misses(result.model, "z", np.full(4, 1e4))[1] < 0.1
    assert misses(result.model, "x", shape(1e4, 3e5))[0] < 4
    assert "detuning_drift_hz" not in result.estimates


def test_a_design_keeps_to_48_sequences_with_its_holdouts_and_needs_three_harmonics():
    assert len(design_sequences("axes", 8, limits=DriveLimits(max_rabi=2 * np.pi * 25e6)).sequences) <= 44
    with pytest.raises(InputError, match="at least 3 harmonics"):
        design_sequences("axes", 2)
