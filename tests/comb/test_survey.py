import re
from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab import analyze
from ccqns_lab.control.families import standard_sequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.estimators.comb import NoComb
from ccqns_lab.forward.comb import comb_rows
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import paper_sequences, read_sequences
from ccqns_sim import Device, simulate

PAPER, OPTIONS = paper_sequences(), AnalysisOptions()
SPACING = PAPER[0].fundamental


def survey(sequences, measurements, options):
    """The comb's first pass, with its own checks."""
    measured = measurements.select(each.name for each in sequences)
    return analyze(sequences, measured, replace(options, method="comb", budget=0))


def error(result, device, quantity="re_s_plus", estimator="comb"):
    spectrum = result.spectrum(quantity, estimator)
    true = device.spectrum(spectrum.omega)
    true = true.real if quantity.startswith("re") else true.imag
    return np.linalg.norm(spectrum.value - true) / np.linalg.norm(true)


def verdicts(result):
    return [check.verdict for check in result.checks if check.name in ("kramers_kronig", "cross_channel")]


def drawn(expectations, shots, generator):
    return Measurements(
        Count(
            row.sequence,
            row.prepare,
            row.measure,
            shots,
            generator.binomial(shots, (1 - row.expectation) / 2),
        )
        for row in expectations.rows
    )


@pytest.fixture(scope="module")
def smooth(device):
    return simulate(PAPER, device(), shots=0)


def test_free_evolution_has_one_tooth():
    # White noise leaves the coherence exp(−2·T·Re S).
    rows = comb_rows(PulseSequence("free", 1e-6, 5), 2e6 * np.pi * np.array([0, 0.5, 1]), "x1")
    np.testing.assert_allclose(rows, [-1e-5, 0, 0], atol=1e-15)


def test_reference_errors_and_conditions(reference, device):
    result = survey(PAPER, reference, OPTIONS)
    assert error(result, device(3.5)) == pytest.approx(0.09, abs=0.005)
    assert error(result, device(3.5), "im_s_plus") == pytest.approx(0.05, abs=0.005)
    assert [each.condition for each in result.matrices[:2]] == pytest.approx([4.7, 2.0], abs=0.05)
    by_axis = survey(PAPER, reference, AnalysisOptions(logarithm="axis"))
    assert error(by_axis, device(3.5), "im_s_plus") == pytest.approx(0.25, abs=0.02)


def test_kramers_kronig_works_both_ways(smooth, device):
    result = survey(PAPER, smooth, OPTIONS)
    assert error(result, device(), "re_s_plus", "kk") < 0.06
    assert error(result, device(), "im_s_plus", "kk") < 0.08


def test_error_bars_match_the_scatter(smooth):
    generator = np.random.default_rng(1)
    results = [survey(PAPER, drawn(smooth, 10_000, generator), OPTIONS) for _ in range(50)]
    for quantity in ("re_s_plus", "im_s_plus"):
        spectra = [each.spectrum(quantity, "comb") for each in results]
        ratios = np.std([each.value for each in spectra], axis=0, ddof=1) / spectra[0].stderr
        assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.15)
    assert not any(each.iterations[0].interval for each in results)


@pytest.mark.parametrize("logarithm", ["map", "axis"])
@pytest.mark.parametrize("shots", [10**4, 10**7, 10**11])
@pytest.mark.parametrize(
    "noise",
    [{"kind": "white", "level_per_s": 4e4}, {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 1e6}],
)
def test_leakage_never_fails_a_check(noise, shots, logarithm):
    measured = simulate(PAPER, Device(noise=[noise]), shots=shots, seed=0)
    assert verdicts(survey(PAPER, measured, AnalysisOptions(logarithm=logarithm))) == ["pass", "pass"]


def test_a_hidden_line_fails_kramers_kronig_until_it_is_resampled(reference):
    assert verdicts(survey(PAPER, reference, OPTIONS)) == ["fail", "pass"]
    result = survey(paper_sequences(refine=True), reference, OPTIONS)
    assert verdicts(result) == ["pass", "pass"]
    assert result.iterations[-1].chi < 0.02


def test_a_mirrored_axis_fails_kramers_kronig(smooth):
    mirrored = Measurements(
        replace(row, expectation=-row.expectation) if (row.prepare[0] == "x") != (row.measure == "x") else row
        for row in smooth.rows
    )
    assert verdicts(survey(PAPER, mirrored, OPTIONS))[0] == "fail"


def test_a_spoilt_axis_fails_the_cross_channel_check(smooth):
    spoilt = Measurements(
        replace(row, expectation=0.6 * row.expectation) if (row.sequence, row.measure) == ("s6", "y") else row
        for row in smooth.rows
    )
    assert verdicts(survey(PAPER, spoilt, OPTIONS))[1] == "fail"


def test_more_sequences_than_harmonics_on_a_quantum_bath(data_dir):
    folder = data_dir / "quantum_bath"
    result = survey(
        read_sequences(folder / "sequences.csv"), read_measurements(folder / "expectations.csv"), OPTIONS
    )
    spectrum = result.spectrum("re_s_plus", "comb")
    rate, splitting = 2 * 6544984.69, 2 * np.pi * 3125000
    true = sum(
        share * 16e10 * rate / (rate**2 + (spectrum.omega - at) ** 2)
        for share, at in ((1, 0), (0.5, splitting), (0.5, -splitting))
    )
    assert result.matrices[0].values.shape == (18, 8)
    assert np.linalg.norm(spectrum.value - true) < 0.04 * np.linalg.norm(true)
    assert verdicts(result) == ["pass", "pass"]
    assert not any("comb's" in each for each in result.warnings if "leaks" not in each)


@pytest.mark.parametrize("detuning_hz", [3e3, -60e3, 150e3])
def test_detuning_is_reported_and_does_no_harm(device, detuning_hz):
    result = survey(PAPER, simulate(PAPER, device(detuning_hz=detuning_hz), shots=0), OPTIONS)
    assert result.estimates["comb_detuning_hz"].value == pytest.approx(detuning_hz, rel=0.03)
    assert error(result, device(), "im_s_plus") < 0.08
    assert verdicts(result) == ["pass", "pass"]


@pytest.mark.parametrize(
    ("keys", "pattern", "size"),
    [({"t1_us": 20}, r"T1 of (\S+) µs", 20), ({"amplitude_error": 0.005}, r"seems (\S+)% off", 0.5)],
)
def test_relaxation_and_amplitude_error_are_taken_out(device, keys, pattern, size):
    result = survey(PAPER, simulate(PAPER, device(**keys), shots=0), OPTIONS)
    assert float(re.search(pattern, " ".join(result.warnings))[1]) == pytest.approx(size, rel=0.1)
    assert max(error(result, device()), error(result, device(), "im_s_plus")) < 0.12
    assert verdicts(result) == ["pass", "pass"]


def test_rotations_past_pi_keep_their_branch():
    # Far above its corner a Lorentzian turns the qubit much more than it dephases it.
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": 3e5, "cutoff_hz": 3e5}])
    tones = [standard_sequence("spin_locking", cycle=960e-9, order=k, repetitions=75) for k in range(1, 7)]
    result = survey(tones, simulate(tones, device, shots=0), OPTIONS)
    assert -result.spectrum("im_s_plus", "comb").value[0] * tones[0].duration > np.pi
    assert error(result, device, "im_s_plus") < 0.05


def test_one_measured_axis_is_enough(smooth, device):
    result = survey(PAPER, Measurements(row for row in smooth.rows if row.measure == "x"), OPTIONS)
    assert error(result, device()) < 0.1
    assert verdicts(result) == ["pass", "skipped"]


def test_sharp_pulses_with_dividing_cycles_give_the_real_part_alone(device):
    trains = [
        standard_sequence("cpmg", cycle=960e-9 / k, order=2, repetitions=10 * k, name=f"c{k}")
        for k in range(1, 7)
    ]
    result = survey(trains, simulate(trains, device(), shots=0), OPTIONS)
    assert result.spectrum("re_s_plus", "comb").omega == pytest.approx(SPACING * np.arange(1, 7))
    assert error(result, device()) < 0.03
    assert verdicts(result)[0] == "skipped"


def test_decayed_data_warn_and_pass_no_check():
    measured = simulate(PAPER, Device(noise=[{"kind": "white", "level_per_s": 2e6}]), shots=10_000, seed=0)
    result = survey(PAPER, measured, OPTIONS)
    assert all(np.isfinite([each.value, each.stderr]).all() for each in result.spectra)
    assert verdicts(result) == ["skipped", "skipped"]
    assert any("decayed" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("sequences", "keep", "cause"),
    [
        ([replace(PAPER[1], name=f"copy{i}") for i in range(4)], "xyz", "singular"),
        ([replace(each, repetitions=1) for each in PAPER], "xyz", "repeat a cycle"),
        (PAPER, "y", "too few settings"),
    ],
)
def test_no_comb_says_why(device, sequences, keep, cause):
    measured = Measurements(row for row in simulate(sequences, device(), shots=0).rows if row.measure in keep)
    with pytest.raises(NoComb, match=cause):
        survey(sequences, measured, OPTIONS)
