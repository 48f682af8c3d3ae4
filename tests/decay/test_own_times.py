"""Each curve's own time, what is only predicted, and many curves at once."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccqns_lab import AnalysisOptions, DecayPoint, InputError, analyze, analyze_decay, paper_sequences
from ccqns_lab.core import caps
from ccqns_lab.plot.wording import abridged, keyed
from ccqns_sim import Device, simulate

TIMES = np.linspace(1e-6, 60e-6, 20)


def curve(random, time, pulses=1, contrast=0.7, **about):
    readings = 0.2 + contrast * np.exp(-TIMES / time) + random.normal(0, 0.01, len(TIMES))
    return [
        DecayPoint(pulses, total, signal=y, stderr=0.01, **about)
        for total, y in zip(TIMES, readings, strict=True)
    ]


def is_near(estimate, truth):
    return abs(estimate.value - truth) < 3 * estimate.stderr < 0.5 * truth


def test_every_train_and_spin_lock_has_its_own_time():
    random = np.random.default_rng(0)
    points = curve(random, 15e-6, 4) + curve(random, 22e-6, 16, family="xy8")
    for hertz, time in ((2e6, 12e-6), (9e6, 18e-6)):
        points += curve(random, time, 0, family="spin_lock", rabi=2 * np.pi * hertz)
    estimates = analyze_decay(points).estimates
    truths = {
        "t2_cpmg_4_s": 15e-6,
        "t2_xy8_16_s": 22e-6,
        "t1_rho_at_2e+06hz_s": 12e-6,
        "t1_rho_at_9e+06hz_s": 18e-6,
    }
    assert all(
        is_near(estimates[key], truth) and not estimates[key].predicted for key, truth in truths.items()
    )


def test_an_echo_time_that_follows_from_other_trains_says_so():
    times = np.geomspace(2e-6, 150e-6, 30)
    points = [
        DecayPoint(pulses, total, np.exp(-total / 20e-6), 0.002) for pulses in (2, 8) for total in times
    ]
    echo = analyze_decay(
        points + [DecayPoint(0, total, np.exp(-total / 20e-6), 0.002) for total in times]
    ).estimates
    assert (echo["t2_star_s"].predicted, echo["t2_echo_s"].predicted) == (False, True)
    assert is_near(echo["t2_echo_s"], 20e-6)
    assert keyed("t2_echo_s", echo["t2_echo_s"]).endswith("(predicted)")


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([(0, "ramsey"), (1, "echo"), (8, "cpmg"), (0, "t1")]))
def test_no_signal_is_never_converged(seed, sequence):
    result = analyze_decay(curve(np.random.default_rng(seed), 1, sequence[0], 0, family=sequence[1]))
    assert (result.status, result.estimates) == ("inconsistent", {})


def test_many_repeats_with_their_own_contrasts_give_one_time_and_each_its_own():
    random = np.random.default_rng(1)
    points = [
        point
        for k in range(100)
        for point in curve(random, 20e-6, 1, random.uniform(0.4, 0.8), curve=f"r{k}")
    ]
    result = analyze_decay(points)
    own = [result.estimates[f"t2_echo_r{k}_s"] for k in range(100)]
    assert result.status == "converged"
    assert is_near(result.estimates["t2_echo_s"], 20e-6)
    assert {"t2_echo_s", "contrast"} < abridged(result.estimates).keys() < result.estimates.keys()
    assert np.mean([abs(time.value - 20e-6) < 2 * time.stderr for time in own]) > 0.88


def test_many_repeats_that_differ_are_not_one_result():
    random = np.random.default_rng(2)
    result = analyze_decay(
        [point for k in range(40) for point in curve(random, (8e-6, 30e-6)[k % 2], curve=f"r{k}")]
    )
    assert result.status == "inconsistent"
    assert any("differ in their decay time" in warning for warning in result.warnings)


def test_too_many_sweeps_are_refused():
    points = [DecayPoint(2 + k, total, 0.5) for k in range(caps.DECAY_SWEEPS + 1) for total in TIMES[:4]]
    with pytest.raises(InputError, match="no repeats of another must be at most 300"):
        analyze_decay(points)


def test_a_given_t1_is_held_when_kinds_of_data_are_joined():
    level, t1 = 1e4, 30e-6
    points = [DecayPoint(n, t, np.exp(-2 * level * t - t / 2 / t1), 0.002) for t in TIMES for n in (1, 8)]
    hertz = np.random.default_rng(0).normal(0, np.sqrt(level / 1e-3) / np.pi, 2000)
    record = pd.DataFrame({"time_s": 1e-3 * np.arange(2000), "frequency_hz": hertz})
    device = Device(noise=[{"kind": "white", "level_per_s": level}], t1_us=30)
    counts = simulate(paper_sequences(), device, shots=10**4, seed=1, reference=True)
    for result in (
        analyze_decay(points, t1=t1, records=[record]),
        analyze(paper_sequences(), counts, AnalysisOptions(t1=t1), decays=points),
    ):
        assert result.model.spectrum(2e5).real == pytest.approx(level, rel=0.02)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([1, 2]))
def test_a_curve_that_ends_early_has_a_time_only_if_its_floor_is_known(seed, power):
    times = np.linspace(0.5e-6, 10e-6, 40)
    left = np.exp(-0.15 * (times / 10e-6) ** power) + np.random.default_rng(seed).normal(0, 0.01, 40)
    result = analyze_decay(
        [DecayPoint(1, total, signal=3 - 2 * y) for total, y in zip(times, left, strict=True)]
    )
    assert "t2_echo_s" not in result.estimates
    assert any("ends before it has decayed" in warning for warning in result.warnings)
    known = analyze_decay(
        [DecayPoint(8, total, y) for total, y in zip(times, left**4, strict=True)]
    ).estimates
    assert is_near(known["t2_cpmg_8_s"], 10e-6 / 0.6 ** (1 / power))
