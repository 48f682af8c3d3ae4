"""The adaptive rule and the hold-out check, on simulated dynamics."""

import numpy as np
import pytest

from ccqns_lab import AnalysisOptions, DriveLimits, analyze, paper_sequences
from ccqns_lab.control.filters import train_filter
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_sim import Device, simulate

HARMONIC_HZ = 1 / 960e-9
OMEGA_H = 2 * np.pi * HARMONIC_HZ
BACKGROUND = {"kind": "lorentzian", "level_per_s": 8e4, "cutoff_hz": 2e6}
LINES = [(5.6, 0.25, 1.2e5), (2.35, 0.15, 1e5)]
TWO_LINES = Device(
    noise=[
        BACKGROUND,
        *(
            {
                "kind": "gaussian_line",
                "center_hz": center * HARMONIC_HZ,
                "fwhm_hz": fwhm * HARMONIC_HZ,
                "height_per_s": height,
            }
            for center, fwhm, height in LINES
        ),
    ]
)


@pytest.fixture(scope="module")
def counts():
    return simulate(paper_sequences(), TWO_LINES, shots=10**4, seed=1, reference=True)


def test_the_loop_measures_two_hidden_lines_and_stops(counts):
    sequences = paper_sequences()
    while (result := analyze(sequences, counts)).status == "needs_more":
        for request in result.requests:
            sequences.append(request.sequence)
            counts += simulate([request.sequence], TWO_LINES, shots=request.shots, seed=len(sequences))
    assert result.status == "converged"
    assert len({each.name for each in sequences}) == len(sequences) <= 16
    assert result.iterations[0].action.startswith("measure next1_1")
    assert result.iterations[-1].action.startswith("stop")
    for line, (center, fwhm, height) in zip(result.lines, LINES, strict=True):
        assert line.center.value / OMEGA_H == pytest.approx(center, abs=0.03)
        assert line.fwhm.value / OMEGA_H == pytest.approx(fwhm, rel=0.2)
        assert line.weight.value / OMEGA_H == pytest.approx(1.0645 * fwhm * height, rel=0.1)
        assert line.weight.stderr < 0.05 * line.weight.value


def test_the_budget_and_the_precision_end_the_loop(counts):
    assert len(analyze(paper_sequences(), counts, AnalysisOptions(budget=1)).requests) == 1
    assert analyze(paper_sequences(), counts, AnalysisOptions(budget=0)).status == "budget_spent"
    assert analyze(paper_sequences(), counts, AnalysisOptions(precision=0.9)).status == "converged"


def test_requests_obey_the_limits_and_say_which_line_is_out_of_reach(counts):
    limits = DriveLimits(min_width=40e-9, max_rabi=4 * OMEGA_H, grid=4e-9)
    result = analyze(paper_sequences(), counts, AnalysisOptions(limits=limits))
    assert {(each.round, each.role) for each in result.requests} <= {(1, "line"), (1, "slow_noise")}
    assert result.requests
    for request in result.requests:
        assert request.sequence.drives_y_only
        assert request.sequence.peak_rabi() <= limits.max_rabi
        assert all(pulse.width >= limits.min_width * (1 - 1e-9) for pulse in request.sequence.pulses)
    assert any("drive's limits" in warning for warning in result.warnings)


def test_hold_outs_differ_in_their_response_at_zero_frequency():
    limits = DriveLimits(max_rabi=2 * np.pi * 50e6, max_pulses=20)
    held = holdout_sequences(paper_sequences(), limits)
    at_zero = [np.linalg.norm(train_filter(each, 0.0)) / each.duration for each in held]
    assert at_zero == sorted(at_zero)
    assert at_zero[0] < 0.05 < 0.4 < at_zero[-1]
    assert all(each.peak_rabi() <= limits.max_rabi * (1 + 1e-9) and len(each.pulses) <= 20 for each in held)


@pytest.mark.parametrize("slow_level", [0, 3e5])
def test_hold_outs_reveal_slow_noise_that_the_other_sequences_did_not_meet(slow_level):
    held = holdout_sequences(paper_sequences(), DriveLimits())
    later = [BACKGROUND, {"kind": "lorentzian", "level_per_s": slow_level, "cutoff_hz": 3e4}]
    counts = simulate(paper_sequences(), Device(noise=[BACKGROUND]), shots=10**5, seed=2, reference=True)
    counts += simulate(held, Device(noise=later), shots=10**5, seed=3)
    result = analyze(paper_sequences() + held, counts)
    (check,) = (check for check in result.checks if check.name == "holdout")
    assert (check.verdict, result.status) == (
        ("fail", "inconsistent") if slow_level else ("pass", "converged")
    )
    assert (check.figures["trend_sigmas"] > 3.5) == bool(slow_level)


def test_trains_that_have_decayed_away_are_measured_again_shorter():
    device, sequences = Device(noise=[BACKGROUND | {"level_per_s": 3e6}]), paper_sequences()
    counts = simulate(sequences, device, shots=10**4, seed=4, reference=True)
    first = analyze(sequences, counts)
    shorter = [request.sequence for request in first.requests]
    assert "decay too far" in " ".join(first.warnings)
    assert max(each.repetitions for each in shorter) <= 3
    result = analyze(sequences + shorter, counts + simulate(shorter, device, shots=10**4, seed=5))
    harmonics = OMEGA_H * np.arange(8)
    assert result.status == "converged"
    assert result.model.spectrum(harmonics).real == pytest.approx(device.spectrum(harmonics).real, rel=0.12)
