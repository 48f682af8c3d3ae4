"""Records made by Fourier synthesis or by a recursion, and the simulator's running noise."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import j0
from typer.testing import CliRunner

from ccqns_experiments.cli.app import app
from ccqns_lab import DecayPoint, DoubtfulResult, InputError, analyze_decay, read_record
from ccqns_lab.core.timed import FrequencyRecord, ShotRecord
from ccqns_lab.io.record import write_record
from ccqns_sim import Device
from ccqns_sim.noise.running import precession

PERIOD = 2e-3


def pink(hertz):
    """The two-sided PSD of the qubit's frequency, in Hz²/Hz."""
    return 2e7 / np.maximum(hertz, 1e-3) + 2e5 / (1 + (hertz / 40) ** 2)


def frequencies(count, seed, density=pink):
    """In Hz. They are cut from a longer record, so they do not wrap around."""
    hertz, random = np.fft.rfftfreq(4 * count, PERIOD), np.random.default_rng(seed)
    parts = np.sqrt(density(hertz) * 2 * count / PERIOD) * random.normal(size=2 * len(hertz)).view(complex)
    return np.fft.irfft(parts)[:count]


def errors(result, low, high, density=pink):
    """Relative, and in standard errors."""
    hertz = np.geomspace(low, high, 60)
    value, stderr = (each.real for each in result.model.spectrum_with_stderr(2 * np.pi * hertz))
    return np.abs(value / (np.pi**2 * density(hertz)) - 1), (value - np.pi**2 * density(hertz)) / stderr


def every(times):
    return np.ones(len(times), dtype=bool)


@pytest.mark.parametrize(
    "kept",
    [every, lambda t: np.random.default_rng(1).random(len(t)) > 0.1, lambda t: t % 10 < 7],
    ids=["whole", "a tenth lost", "long gaps"],
)
def test_a_record_of_frequencies_gives_its_spectrum(kept):
    times = 1.8e9 + PERIOD * np.arange(65_536)
    record = FrequencyRecord(times[kept(times)], 2 * np.pi * (5e9 + frequencies(65_536, 0)[kept(times)]))
    result = analyze_decay([], records=[record])
    relative, pulls = errors(result, 0.05, 200)
    assert (result.status, result.lines) == ("converged", ())
    assert np.median(relative) < 0.08
    assert np.abs(pulls).max() < 3.5


def test_a_steep_spectrum_and_the_mains_are_told_apart():
    times, random, kept = PERIOD * np.arange(30_000), np.random.default_rng(2), np.exp(-2 * np.pi * PERIOD)
    hertz = lfilter([100], [1, -kept], random.normal(size=len(times))) + 150 * np.cos(2 * np.pi * 50 * times)
    result = analyze_decay([], records=[pd.DataFrame({"time_s": times, "frequency_hz": hertz})])

    def density(f):
        return 100**2 * PERIOD / np.abs(1 - kept * np.exp(2j * np.pi * f * PERIOD)) ** 2

    (line,) = result.lines
    assert line.center.value / (2 * np.pi) == pytest.approx(50, rel=0.005)
    # B is π times the frequency, and a line's weight is π times its variance.
    assert line.weight.value == pytest.approx(np.pi * (np.pi * 150) ** 2 / 2, rel=0.15)
    assert np.median(errors(result, 0.2, 200, density)[0]) < 0.08


def shots(phases, seed, count=100_000, wait=6e-6):
    """With a readout that errs by 4% and 12%, and fast noise that leaves 80% of the fringe."""
    angle = 2 * np.pi * wait * frequencies(count, seed)
    phases = np.pi * np.resize(phases, count)
    mean = 0.08 + 0.84 * 0.8 * np.cos(angle - angle.mean() - phases)
    return ShotRecord(
        PERIOD * np.arange(count), [wait], phases, np.random.default_rng(seed).random(count) < (1 - mean) / 2
    )


@pytest.mark.parametrize("phases", [(0, 0.5, 1, 1.5), (0, 0.5), (0.5, -0.5, 0, 0, 1, 0.5, 1)], ids=str)
def test_single_shots_give_it_without_a_known_contrast(phases):
    result = analyze_decay([], records=[shots(phases, 3)])
    relative, pulls = errors(result, 0.05, 10)
    assert (result.status, result.lines) == ("converged", ())
    assert np.median(relative) < 0.12
    assert np.abs(pulls).max() < 3.5


def test_shots_of_one_quadrature_say_that_their_scale_is_a_guess():
    result = analyze_decay([], records=[shots([0.5], 4, wait=3e-6)])
    assert any("one quadrature" in each for each in result.warnings)
    assert np.abs(errors(result, 0.05, 3)[1]).max() < 3.5


def test_a_record_and_decays_enter_one_fit_with_a_gap_between(tmp_path):
    write_record(
        tmp_path / "slow.csv", FrequencyRecord(PERIOD * np.arange(8192), 2 * np.pi * frequencies(8192, 5))
    )
    times = np.linspace(2e-6, 120e-6, 30)
    decay = pd.DataFrame({"pulses": 8, "total_s": times, "coherence": np.exp(-2e4 * times), "stderr": 0.005})
    decay.to_csv(tmp_path / "cpmg.csv", index=False)
    given = ["--record", tmp_path / "slow.csv", "--decay", tmp_path / "cpmg.csv", "--out", tmp_path / "out"]
    summaries = []
    for arguments in (given, [tmp_path / "out"]):
        assert CliRunner().invoke(app, ["analyze", *map(str, arguments)]).exit_code == 0
        summaries.append(json.loads((tmp_path / "out/summary.json").read_text(encoding="utf-8")))

    def band(hertz):
        return next(
            (e["kind"], e["source"]) for e in summaries[0]["bands"] if e["low_hz"] < hertz < e["high_hz"]
        )

    assert [band(3), band(700), band(1e5)] == [("measured", "record"), ("gap", ""), ("measured", "decays")]
    assert summaries[1]["bands"] == summaries[0]["bands"]


def test_a_tone_that_folds_back_into_a_record_is_found_once():
    omega, size, times = 2 * np.pi * 890, 150, PERIOD * np.arange(20_000)
    random, points = np.random.default_rng(0), []
    for pulses in (2, 8, 32):
        for total in pulses / 2 / np.geomspace(150, 2500, 90):
            edges = total * np.r_[0, (np.arange(pulses) + 0.5) / pulses, 1]
            transform = abs(np.diff(np.exp(1j * omega * edges)) @ (-1.0) ** np.arange(pulses + 1)) / omega
            left = np.exp(-20 * total) * j0(2 * size * transform)
            points.append(DecayPoint(pulses, total, left + random.normal(0, 0.01), 0.01))
    noise = 2 * (size * np.cos(omega * times) + random.normal(0, 100, len(times)))
    result = analyze_decay(points, records=[FrequencyRecord(times, noise)])
    assert result.status == "converged"
    assert [each.center.value for each in result.lines] == pytest.approx([omega], rel=0.01)
    assert any("fold back" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,wait_ns,phase_pi,outcome\n0,100,0,1\n1,100,0,2\n", "line 3.*outcome must be 0 or 1"),
        ("time_s,wait_ns,phase_pi,outcome\n0,-100,0,1\n", "wait must be positive"),
        ("time,frequency_hz\n0,1\n", "must name its unit"),
        ("time_s,frequency_hz\n0,1\n1,x\n", "line 3"),
        ("time_s,frequency_hz\n0,nan\n1,\n2,3\n", "Most rows must hold a reading"),
        ("time_s,frequency_hz\n0,1\n1,2\n", "must hold 16 frequencies"),
        ("time_s,frequency_hz\n" + "".join(f"{k // 10},{k % 7}\n" for k in range(99)), "times must differ"),
    ],
    ids=range(7),
)
def test_a_bad_record_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "record.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        analyze_decay([], records=[tmp_path / "record.csv"])


def test_other_units_and_blank_readings_are_read_alike(tmp_path):
    (tmp_path / "plain.csv").write_text("time_s,frequency_hz\n0.5,1500\n1.5,-20\n")
    (tmp_path / "other.csv").write_text("Frequency (kHz);Time (ms)\n1,5;500\n;1000\n-0,02;1500\n")
    with pytest.warns(DoubtfulResult, match="1 of 3"):
        assert read_record(tmp_path / "other.csv") == read_record(tmp_path / "plain.csv")


def test_a_record_without_a_fringe_is_left_out_beside_other_data():
    blind = ShotRecord(
        np.arange(4000.0), [1e-6], np.pi / 2 * np.arange(4000), np.random.default_rng(0).random(4000) < 0.5
    )
    points = [DecayPoint(1, t, np.exp(-t / 50e-6), 0.002) for t in np.linspace(2e-6, 150e-6, 30)]
    result = analyze_decay(points, records=[blind])
    assert any("The record is left out" in each for each in result.warnings)
    assert result.estimates["t2_echo_s"].value == pytest.approx(50e-6, rel=0.02)


@pytest.mark.parametrize(
    ("source", "variance"),
    [
        ({"kind": "lorentzian", "level_per_s": 2e8 / 30, "cutoff_hz": 30 / (2 * np.pi)}, 1e8),
        ({"kind": "telegraph", "amplitude_rad_per_s": 1e4, "rate_per_s": 30}, 1e8),
        ({"kind": "squared_ou", "variance_rad_per_s": 1e4, "rate_per_s": 15}, 2e8),
    ],
    ids=lambda each: each["kind"] if isinstance(each, dict) else "",
)
def test_the_simulators_slow_noise_runs_on_with_its_correlation(source, variance):
    device, times = Device(noise=[source]), 1e-3 * np.arange(300_000)
    field = precession(device, 7, times, 1e-6, 1e-3)[0] / 2e-6
    lags = np.array([1, 10, 30, 100])
    found = [np.mean(field[lag:] * field[:-lag]) / variance for lag in lags]
    assert found == pytest.approx(np.exp(-30e-3 * lags), abs=0.08)
    assert precession(device, 7, times[1234:1300], 1e-6, 1e-3)[0] / 2e-6 == pytest.approx(field[1234:1300])
