from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab import analyze
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import paper_sequences, read_sequences, write_sequences
from ccqns_sim import simulate

SPACING = paper_sequences()[0].fundamental
WEIGHT = 1.0645 * 111384.62 * 0.18 * SPACING


def analyze_comb(sequences, measurements, options):
    measured = measurements.select(each.name for each in sequences)
    return analyze(sequences, measured, replace(options, method="comb"))


def run(device, **options):
    sequences = paper_sequences()
    measured = simulate(sequences, device, shots=10_000, seed=0)
    while (result := analyze_comb(sequences, measured, AnalysisOptions(**options))).requests:
        for request in result.requests:
            sequences.append(request.sequence)
            measured += simulate([request.sequence], device, shots=request.shots, seed=0)
    return result, sequences, measured


def assert_found(line, position):
    assert line.center.value / SPACING == pytest.approx(position, abs=0.05)
    assert line.fwhm.value / SPACING == pytest.approx(0.18, rel=0.25)
    assert line.weight.value == pytest.approx(WEIGHT, rel=0.12)


def test_reference_scores(reference):
    result = analyze_comb(paper_sequences(refine=True), reference, AnalysisOptions())
    first, second, last = result.iterations
    assert [first.chi, second.chi] == pytest.approx([0.235, 0.39], abs=0.02)
    assert last.chi < 0.001
    assert first.interval == second.interval == pytest.approx((3 * SPACING, 4 * SPACING))
    assert list(np.sign([*first.residual[2:4], *second.residual[2:4]])) == [1, -1, -1, 1]
    assert (last.interval, result.status) == (None, "converged")
    assert result.spectrum("re_s_plus", "comb").value[4] == pytest.approx(1.28e5, rel=0.01)
    assert_found(*result.lines, 3.5)
    assert [check.verdict for check in result.checks[2:5]] == ["pass"] * 3


@pytest.mark.parametrize("position", [1.5, 5.5])
def test_line_is_found_elsewhere(device, position):
    result, _, _ = run(device(position))
    assert result.iterations[0].interval == pytest.approx(SPACING * (position + np.array([-0.5, 0.5])))
    assert result.status == "converged"
    assert_found(*result.lines, position)
    assert position * SPACING in result.spectrum("im_s_plus", "comb").omega


def test_line_off_the_midpoint_takes_quarter_points_and_survives_a_file(device, tmp_path):
    result, sequences, measured = run(device(4.25))
    assert [each.action for each in result.iterations[:2]] == [
        "resample at 4.5 ω_h",
        "resample at 4.25 and 4.75 ω_h",
    ]
    assert_found(*result.lines, 4.25)
    write_sequences(tmp_path / "sequences.csv", sequences)
    again = analyze_comb(read_sequences(tmp_path / "sequences.csv"), measured, AnalysisOptions())
    assert again.lines[0].weight.value == pytest.approx(result.lines[0].weight.value, rel=1e-4)


def test_two_lines(device):
    result, _, _ = run(device(2.5, 5.6))
    for line, position in zip(
        sorted(result.lines, key=lambda each: each.center.value), (2.5, 5.6), strict=True
    ):
        assert_found(line, position)


def test_no_line_no_resampling(device):
    result, sequences, _ = run(device())
    assert (result.status, result.lines, len(sequences)) == ("converged", (), 8)


def test_request_keeps_to_the_limits_and_suggests_shots(data_dir):
    counts = read_measurements(data_dir / "gaussian_line" / "counts.csv")
    limits = DriveLimits(min_width=40e-9, max_rabi=2 * np.pi * 4.5e6, max_pulses=24, grid=4e-9)
    (request,) = analyze_comb(paper_sequences(), counts, AnalysisOptions(limits=limits)).requests
    tone = request.sequence
    assert (tone.name, request.shots) == ("next1_1", 100_000)
    assert tone.cycle == pytest.approx(1920e-9)
    assert sum(pulse.area for pulse in tone.pulses) == pytest.approx(14 * np.pi)
    assert tone.peak_rabi() <= limits.max_rabi
    assert len(tone.pulses) <= 24


def test_budget_and_limits_stop_the_loop(reference):
    spent = analyze_comb(paper_sequences(), reference, AnalysisOptions(budget=0))
    assert (spent.status, spent.requests) == ("budget_spent", ())
    weak = analyze_comb(paper_sequences(), reference, AnalysisOptions(limits=DriveLimits(max_rabi=1e6)))
    assert weak.status == "budget_spent"
    assert any("max_rabi" in each for each in weak.warnings)


def test_finer_precision_asks_for_more(reference):
    result = analyze_comb(paper_sequences(refine=True), reference, AnalysisOptions(precision=0.005))
    assert result.iterations[-1].action == "resample at 3.25 and 3.75 ω_h"
