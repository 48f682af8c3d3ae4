"""Decays as labs have them. data/decays holds synthetic tables whose first line is the right answer."""

import runpy
from dataclasses import replace
from functools import cache
from math import tau
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccqns_lab import DecayPoint, InputError, analyze, analyze_decay, paper_sequences, read_decay
from ccqns_lab.core.decays import joined_tables
from ccqns_lab.io.decay import write_decay
from ccqns_sim import Device, simulate

ROOT = Path(__file__).parents[2]
MEASURED = ROOT.parent / "shared" / "measured"
SETS = runpy.run_path(str(ROOT / "benchmarks" / "decay_sets.py"))
Sequence, Qubit, Line = SETS["Sequence"], SETS["Qubit"], SETS["Line"]
NO_MODES = np.zeros(0), np.zeros(0)


@cache
def case(name, t1=None):
    return analyze_decay(read_decay(ROOT / "tests/data/decays" / f"{name}.csv"), t1=t1)


def assert_near(estimate, true, within):
    assert estimate.value == pytest.approx(true, rel=within)
    assert estimate.value == pytest.approx(true, abs=3 * estimate.stderr)


def assert_white(result, level, t2, within):
    """At the frequency that the curve probes best."""
    found, stderr = (part(np.pi / t2).real for part in (result.model.spectrum, result.model.spectrum_stderr))
    assert (result.status, result.lines) == ("converged", ())
    assert found == pytest.approx(level, rel=within)
    assert found == pytest.approx(level, abs=3 * stderr)


def measure(qubit, sweeps, noise=0.01, seed=0):
    random = np.random.default_rng(seed)
    return [
        DecayPoint(
            each.pulses,
            t,
            qubit.coherence(each, t) + random.normal(0, noise),
            noise,
            0,
            each.family,
            rabi=each.rabi,
        )
        for each, times in sweeps
        for t in times
    ]


def test_a_population_decays_to_a_half():
    result = case("offset_half")
    assert_white(result, 3.33e4, 15e-6, 0.05)
    assert_near(result.estimates["t2_echo_s"], 15e-6, 0.05)
    assert_near(result.estimates["offset"], 0.5, 0.02)
    assert "t2_star_s" not in result.estimates


def test_a_given_t1_is_taken_out_and_a_missing_one_is_said_to_be_in():
    result, without = case("t1_limited", 8e-6), case("t1_limited")
    assert_white(result, 4e3, 14.2e-6, 0.25)
    assert_near(result.estimates["t2_echo_s"], 14.2e-6, 0.05)
    assert_white(without, 4e3 + 1 / (4 * 8e-6), 14.2e-6, 0.05)
    assert [any("includes it" in each for each in own.warnings) for own in (result, without)] == [False, True]


def test_a_line_is_found_through_the_19th_and_21st_harmonics():
    result = case("high_harmonic")
    (line,) = result.lines
    assert (result.status, line.shape, line.aliases) == ("converged", "gaussian", ())
    assert_near(line.center, tau * 431.5e3, 0.001)
    assert_near(line.fwhm, tau * 5e3, 0.1)
    assert_near(line.height, 8e5, 0.1)


def test_a_single_spin_is_put_at_its_own_frequency():
    (line,) = case("alias_spin_xy8").lines
    assert line.shape == "spin"
    assert_near(line.center, tau * 1.375e6, 0.005)
    # cos(A|F|) has the exponent A²|F|²/2, and a line of weight w has (2/π)·w·|F|².
    assert_near(line.weight, np.pi * 6.5e5**2 / 4, 0.15)


@pytest.mark.parametrize(
    ("name", "readout"),
    [
        ("contrast_per_curve", {"contrast": 0.25, "contrast (echo)": 0.4}),
        ("floor", {"contrast": 0.36, "offset": 0.05}),
    ],
)
def test_contrasts_and_floors_are_fitted_where_the_data_ask(name, readout):
    result = case(name)
    assert (result.status, result.lines) == ("converged", ())
    assert {key for key in result.estimates if key.startswith(("contrast", "offset"))} == set(readout)
    for key, true in (readout | {"t2_star_s": 7.23e-6, "t2_echo_s": 36.11e-6}).items():
        assert_near(result.estimates[key], true, 0.1 if key == "offset" else 0.05)
    assert_near(result.model.t2(3), 69.4e-6, 0.05)


def test_ramsey_fringes_are_a_detuning_and_no_line():
    result = case("ramsey_fringes")
    assert_white(result, 5e4, 10e-6, 0.1)
    assert_near(result.estimates["t2_star_s"], 10e-6, 0.1)
    assert_near(result.estimates["fringe_hz"], 170e3, 0.01)


def test_single_shots_are_counted():
    """1,500 shots fix T2 to 12% once the contrast is free."""
    result = case("single_shots")
    assert_white(result, 7.1e3, 70e-6, 0.25)
    assert_near(result.estimates["t2_echo_s"], 70e-6, 0.25)


@given(st.floats(-6, 6), st.sampled_from([-1, 1]), st.floats(-50, 50), st.floats(-3, 3))
@settings(max_examples=10)
def test_a_signal_gives_the_same_t2_in_any_unit_sign_offset_and_time_scale(decades, sign, offset, stretch):
    points = measure(Qubit(2e4, 0, *NO_MODES), [(Sequence(1), np.linspace(1e-6, 1e-4, 40))])

    def t2(gain, zero, clock):
        read = [
            DecayPoint(1, clock * p.total, signal=gain * (p.value + zero), stderr=abs(gain) * 0.01)
            for p in points
        ]
        return analyze_decay(read).estimates["t2_echo_s"].value / clock

    assert t2(sign * 10**decades, offset, 10**stretch) == pytest.approx(t2(1, 0, 1), rel=0.01)


def test_beats_give_each_frequency_and_the_envelopes_t2():
    times, hertz = np.linspace(0, 6e-6, 200), np.array([2.84e6, 5e6, 7.16e6])
    clean = np.exp(-((times / 2.5e-6) ** 2)) * np.cos(tau * np.outer(times, hertz)).mean(axis=1)
    noisy = clean + np.random.default_rng(0).normal(0, 0.02, 200)
    result = analyze_decay([DecayPoint(0, t, signal=3 - 0.2 * y) for t, y in zip(times, noisy, strict=True)])
    assert (result.status, result.lines) == ("converged", ())
    assert_near(result.estimates["t2_star_s"], 2.5e-6, 0.05)
    for number, true in enumerate(hertz, 1):
        assert_near(result.estimates[f"fringe_{number}_hz"], true, 0.005)


def test_a_t1_curve_in_counts_is_fitted_with_spin_locks_and_uhrig():
    qubit, random = Qubit(3e3, 0, np.array([2e9]), np.array([1e5]), t1=60e-6), np.random.default_rng(1)
    times = np.linspace(2e-6, 2e-4, 40)
    sequences = [Sequence(0, "spin_lock", rate) for rate in (2e5, 6e5, 3e6)] + [Sequence(4, "uhrig")]
    points = measure(qubit, [(each, times) for each in sequences])
    excited = random.binomial(4000, 0.03 + 0.9 * np.exp(-times / qubit.t1))
    points += [
        DecayPoint(0, t, family="t1", shots=4000, ones=int(n)) for t, n in zip(times, excited, strict=True)
    ]
    result, omega = analyze_decay(points), np.array([2e5, 6e5, 3e6])
    assert (result.status, result.lines, result.warnings) == ("converged", (), ())
    assert_near(result.estimates["t1_s"], 60e-6, 0.03)
    assert result.model.spectrum(omega).real == pytest.approx(3e3 + 4e14 / (1e10 + omega**2), rel=0.1)


def test_a_t1_curve_alone_gives_t1_and_no_spectrum():
    result = analyze_decay(
        measure(Qubit(0, 0, *NO_MODES, t1=5e-5), [(Sequence(0, "t1"), np.linspace(0, 2e-4, 50))])
    )
    assert_near(result.estimates["t1_s"], 5e-5, 0.03)
    assert not result.spectrum().resolved.any()
    assert "t2_echo_s" not in result.estimates


def test_a_t1_that_the_echo_outlasts_is_blamed():
    result = case("t1_limited", 3e-6)
    assert result.status == "inconsistent"
    assert any("T1 is held at 3 µs" in each for each in result.warnings)


@pytest.mark.parametrize(("shape", "variance"), [("tone", 4e4), ("spin", 4e4), ("gaussian", 2e4)])
def test_the_mains_is_told_from_a_spin_and_from_gaussian_noise(shape, variance):
    qubit = Qubit(3.0, 0, *NO_MODES, line=Line(shape, tau * 50, variance, 10.0 * (shape == "gaussian")))
    result = analyze_decay(measure(qubit, [(Sequence(n), np.linspace(1e-3, 0.15, 120)) for n in (1, 4)]))
    (line,) = result.lines
    assert (result.status, line.shape) == ("converged", shape)
    assert_near(line.center, tau * 50, 0.005)
    assert_near(line.weight, np.pi * variance, 0.1)


def test_one_dip_lists_its_aliases_and_either_measurement_that_it_asks_for_settles_them():
    """A line at 3 MHz, seen only through the third harmonic."""
    qubit = Qubit(
        1e3, 0, *NO_MODES, line=Line("gaussian", tau * 3e6, 3e5 * np.sqrt(tau) * 1e5 * 2, tau * 1e5)
    )
    points = measure(qubit, [(Sequence(32), 32 * np.linspace(420e-9, 580e-9, 60))])
    result = analyze_decay(points)
    centers = np.array([result.lines[0].center.value, *result.lines[0].aliases]) / tau
    assert result.status == "needs_more"
    assert {1, 3} <= set(np.round(centers / 1e6))
    assert {request.role for request in result.requests} == {"alias"}

    low, high = (
        float(each) * 1e-9 for each in " ".join(result.warnings).split("spacings from ")[1].split()[0:3:2]
    )
    swept = analyze_decay(points + measure(qubit, [(Sequence(32), 32 * np.linspace(low, high, 150))], seed=1))
    assert (swept.status, swept.lines[0].aliases) == ("converged", ())
    assert_near(swept.lines[0].center, tau * 3e6, 0.01)

    line = {"kind": "gaussian_line", "center_hz": 3e6, "fwhm_hz": 2.355e5, "height_per_s": 3e5}
    device, trains = (
        Device(noise=[{"kind": "white", "level_per_s": 1e3}, line]),
        [r.sequence for r in result.requests],
    )
    joint = analyze(trains, simulate(trains, device, shots=10_000, seed=2, reference=True), decays=points)
    assert joint.status != "inconsistent"
    assert (round(joint.lines[0].center.value / tau / 1e6, 1), joint.lines[0].aliases) == (3.0, ())


def test_decays_and_tomography_enter_one_fit_and_each_speaks_for_its_band():
    rates, variances = (
        np.array([tau * 2.5e6, tau * 5e3]),
        np.array([3e4 * tau * 2.5e6 / 2, 1e6 * tau * 5e3 / 2]),
    )
    noise = [
        {"kind": "lorentzian", "level_per_s": 2 * v / r, "cutoff_hz": r / tau}
        for v, r in zip(variances, rates, strict=True)
    ]
    device, trains = Device(noise=noise), paper_sequences()[1:]
    decays = measure(
        Qubit(0, 0, variances, rates), [(Sequence(n), np.linspace(1e-6, 4e-5, 40)) for n in (1, 2, 4)], 0.003
    )
    result = analyze(trains, simulate(trains, device, shots=10**4, seed=3, reference=True), decays=decays)
    omega = tau * np.array([4e4, 1e5, 2e6, 6e6])
    assert (result.status, result.lines) == ("converged", ())
    assert result.model.spectrum(omega).real == pytest.approx(device.spectrum(omega).real, rel=0.1)
    assert {"holdout_decays", "kramers_kronig"} <= {check.name for check in result.checks}


def test_repeated_rows_give_the_error_bars():
    times = np.repeat(np.linspace(2e-6, 1e-4, 6), 30)
    points = [
        replace(p, stderr=None) for p in measure(Qubit(2e4, 0, *NO_MODES), [(Sequence(1), times)], 0.05)
    ]
    (series, _) = analyze_decay(points).diagnostics[0].series
    assert series.stderr == pytest.approx(0.05 / np.sqrt(30), rel=0.2)


def test_tables_of_every_reading_join_and_survive_a_file(tmp_path):
    first = [DecayPoint(1, k * 1e-6, 0.5, 0.1) for k in range(1, 5)]
    second = [
        *(DecayPoint(1, k * 1e-6, signal=-2.5) for k in range(1, 5)),
        DecayPoint(0, 1e-6, family="spin_lock", shots=10, ones=3, rabi=tau * 1e6, curve="=1+1"),
    ]
    joined = joined_tables({"a": first, "b": second})
    assert [point.curve for point in joined] == ["a: echo"] * 4 + ["b: echo"] * 4 + ["b: =1+1"]
    write_decay(tmp_path / "decay.csv", first + second)
    for read, written in zip(read_decay(tmp_path / "decay.csv"), first + second, strict=True):
        assert vars(read) == pytest.approx(vars(written))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "none of them"),
        ({"coherence": 1, "signal": 1}, "coherence and signal"),
        ({"shots": 5, "ones": 6}, "between 0 and shots"),
        ({"coherence": 1, "family": "spin_lock"}, "Rabi rate"),
        ({"coherence": 1, "family": "uhrig", "pulse_width": 1e-7}, "must fit"),
    ],
)
def test_impossible_points_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        DecayPoint(8, 1e-6, **fields)


@pytest.mark.skipif(not MEASURED.is_dir(), reason="Other people's measurements are not part of the project.")
def test_measured_data_agree_with_their_authors():
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "measured.py"))
    for data in (each for each in benchmark["cases"](MEASURED) if each.published):
        result = analyze_decay(data.points)
        if data.name == "NV centre at 528 G":
            # No known model explains its sharp dips, but its ¹³C line must be listed beside them.
            assert min(abs(line.center.value / tau / 565e3 - 1) for line in result.lines) < 0.015
            continue
        assert result.status != "inconsistent", data.name
        for key, (value, stderr) in data.published.items():
            found = [benchmark["found"](result, key)[0]]
            if key == "line_hz" and result.status == "needs_more":
                found += [each / tau for each in result.lines[0].aliases]
            share = 0.1 if key.endswith("_s") else 0.02 if "Qudi" in data.name else 0.01
            assert min(abs(each - value) for each in found) < share * value + 2 * stderr, (data.name, key)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_curve_that_never_moves_gives_no_time_and_says_why(level):
    noise = np.random.default_rng(0).normal(level, 0.01, 40)
    result = analyze_decay([DecayPoint(1, (k + 1) * 1e-6, signal=each) for k, each in enumerate(noise)])
    assert "t2_echo_s" not in result.estimates
    assert any("No curve shows a clear contrast" in each for each in result.warnings)


def test_a_distorted_dip_of_a_spin_gives_no_line_at_its_odd_multiple():
    """Noise at five times the spin's frequency is seen only at the spin's own dip."""
    spin = Qubit(3e3, 0, *NO_MODES, line=Line("spin", tau * 1e6, 4e10, 0))
    above = Qubit(0, 0, *NO_MODES, line=Line("gaussian", tau * 5e6, 1.5e11, tau * 1e5))
    random, points = np.random.default_rng(0), []
    for pulses in (8, 16):
        for time in pulses * np.linspace(400e-9, 600e-9, 60):
            left = spin.coherence(Sequence(pulses), time) * above.coherence(Sequence(pulses), time)
            points.append(DecayPoint(pulses, time, left + random.normal(0, 0.005), 0.005))
    result = analyze_decay(points)
    assert [(line.shape, round(line.center.value / tau / 1e6, 1)) for line in result.lines] == [("spin", 1.0)]
    assert any("odd multiple" in each for each in result.warnings)
