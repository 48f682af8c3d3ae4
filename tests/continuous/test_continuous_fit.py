"""The continuous estimator on the reference counts, and on simulated dynamics."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab import (
    AnalysisOptions,
    InputError,
    Measurements,
    NoiseModel,
    Pulse,
    PulseSequence,
    analyze,
    fit_model,
    paper_sequences,
    read_measurements,
    standard_sequence,
)
from ccqns_lab.control.channels import CHANNELS
from ccqns_lab.fitting.multistart import Multistart
from ccqns_lab.fitting.search import search
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_sim import Device, simulate

OMEGA_H = 2 * np.pi / 960e-9
HARMONICS = OMEGA_H * np.arange(8)
SMOOTH = [
    {"kind": "lorentzian", "level_per_s": 7e4, "cutoff_hz": 2.5e6},
    {"kind": "white", "level_per_s": 1e4},
]


def verdicts(result):
    return {check.name: check.verdict for check in result.checks}


def error_of(result, device):
    truth = device.spectrum(HARMONICS).real
    return np.linalg.norm(result.model.spectrum(HARMONICS).real - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def smooth_counts():
    return simulate(paper_sequences(), Device(noise=SMOOTH), shots=10**5, seed=1, reference=True)


@pytest.fixture(scope="module")
def smooth(smooth_counts):
    return analyze(paper_sequences(), smooth_counts)


@pytest.mark.parametrize(
    ("name", "p1_given_0", "p0_given_1"), [("counts", 0, 0), ("counts_with_readout_error", 0.02, 0.06)]
)
def test_the_reference_counts_give_the_reference_spectrum(data_dir, name, p1_given_0, p0_given_1):
    result = analyze(paper_sequences(refine=True), read_measurements(data_dir / f"gaussian_line/{name}.csv"))
    hertz, *parts = np.loadtxt(data_dir / "gaussian_line/spectrum.csv", delimiter=",", skiprows=1).T
    in_band = hertz <= 7 / 960e-9
    for quantity, truth in zip(("re_s_plus", "im_s_plus"), parts, strict=True):
        spectrum = result.spectrum(quantity)
        found = np.interp(2 * np.pi * hertz, spectrum.omega, spectrum.value)
        assert np.linalg.norm((found - truth)[in_band]) < 0.05 * np.linalg.norm(truth[in_band])
    (line,) = result.lines
    assert result.status == "converged"
    assert line.center.value == pytest.approx(3.5 * OMEGA_H, abs=0.03 * OMEGA_H)
    assert line.fwhm.value == pytest.approx(0.18 * OMEGA_H, rel=0.2)
    assert result.estimates["p1_given_0"].value == pytest.approx(p1_given_0, abs=2e-3)
    assert result.estimates["p0_given_1"].value == pytest.approx(p0_given_1, abs=2e-3)


def test_a_smooth_spectrum_needs_nothing_more(smooth):
    assert (smooth.status, smooth.lines, smooth.requests, smooth.warnings) == ("converged", (), (), ())
    assert error_of(smooth, Device(noise=SMOOTH)) < 0.02
    assert np.abs(smooth.spectrum().omega - HARMONICS[:, None]).min(axis=1).max() < 1e-6 * OMEGA_H


def test_the_result_shows_where_the_data_say_nothing():
    """Filters on the first three harmonics leave zero frequency to smoothness alone."""
    sequences = [paper_sequences()[index] for index in (1, 2, 3)]
    spectrum = analyze(sequences, simulate(sequences, Device(noise=SMOOTH), shots=300, seed=2)).spectrum()
    relative = spectrum.stderr / spectrum.value
    assert spectrum.resolved[np.abs(spectrum.omega - 2 * OMEGA_H).argmin()]
    assert not spectrum.resolved[0]
    assert relative[0] > 2 * np.interp(2 * OMEGA_H, spectrum.omega, relative)


@pytest.mark.parametrize("reference", [True, False])
def test_detuning_t1_amplitude_and_readout_errors_are_fitted_along(reference):
    device = Device(
        noise=SMOOTH,
        detuning_hz=-9e4,
        t1_us=40,
        amplitude_error=0.01,
        read_1_given_0=0.03,
        read_0_given_1=0.08,
    )
    counts = simulate(paper_sequences(), device, shots=10**5, seed=3, reference=reference)
    result = analyze(paper_sequences(), counts)
    assert (result.status, result.lines) == ("converged", ())
    assert error_of(result, device) < 0.03
    for name, truth in {
        "detuning_hz": -9e4,
        "t1_s": 40e-6,
        "amplitude_error": 0.01,
        "p0_given_1": 0.08,
    }.items():
        estimate = result.estimates[name]
        assert estimate.value == pytest.approx(truth, abs=4 * estimate.stderr)
        assert estimate.stderr < 0.1 * abs(truth)
    assert any("`reference` rows" in warning for warning in result.warnings) != reference


def test_intervals_hold_the_truth_as_often_as_they_claim():
    device = Device(noise=SMOOTH)
    pulls = []
    for seed in range(20):
        model = analyze(paper_sequences(), simulate(paper_sequences(), device, shots=10**4, seed=seed)).model
        pulls.append(
            (model.spectrum(HARMONICS) - device.spectrum(HARMONICS)).real
            / model.spectrum_stderr(HARMONICS).real
        )
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.3


def test_counts_under_the_wrong_names_are_inconsistent(smooth_counts):
    swap = {"s2": "s7", "s7": "s2"}
    rows = (replace(row, sequence=swap.get(row.sequence, row.sequence)) for row in smooth_counts.rows)
    result = analyze(paper_sequences(), Measurements(rows))
    assert (result.status, result.requests) == ("inconsistent", ())
    assert "No spectrum explains" in result.warnings[0]


def test_any_mix_of_cycles_and_repetitions_is_taken():
    def echoes(pairs, cycle, repetitions):
        starts = (np.arange(2 * pairs) + 0.5) * cycle / (2 * pairs) - 10e-9
        return PulseSequence(
            f"{pairs}_{cycle}", cycle, repetitions, tuple(Pulse(t, np.pi, 20e-9) for t in starts)
        )

    sequences = [
        PulseSequence("free", 3e-6),
        *(echoes(1 + n, (3.1 - 0.2 * n) * 1e-6, 1 + n) for n in range(9)),
    ]
    device = Device(noise=SMOOTH)
    result = analyze(sequences, simulate(sequences, device, shots=10**5, seed=5))
    assert result.status == "converged"
    assert error_of(result, device) < 0.05


def test_predictions_match_exact_dynamics_within_their_errors(smooth):
    random = np.random.default_rng(6)
    pulses = tuple(
        Pulse(start, random.uniform(1, 3), 50e-9, random.uniform(0, 6))
        for start in random.uniform(0, 4e-6, 12)
    )
    unseen = PulseSequence("unseen", 4.1e-6, 1, pulses, phi_r=0.7)
    exact = simulate([unseen], Device(noise=SMOOTH), shots=0).grid("unseen")
    predicted = smooth.model.expectations([unseen]).grid("unseen")
    assert np.abs(predicted.mean - exact.mean).max() < 0.01
    assert np.abs((predicted.mean - exact.mean) / np.sqrt(predicted.variance)).max() < 4


def test_an_idle_gates_infidelity_and_t2_follow_from_the_closed_form(smooth):
    """Free decay is χ = 2·level·(t − (1 − e^−γt)/γ) + 2·white·t, and 1 − F = (1 − e^−χ)/3."""
    rate = 2 * np.pi * 2.5e6

    def decay(time):
        return 2 * 7e4 * (time + np.expm1(-rate * time) / rate) + 2 * 1e4 * time

    infidelity = smooth.model.gate_infidelity(PulseSequence("idle", 200e-9))
    assert infidelity.value == pytest.approx(-np.expm1(-decay(200e-9)) / 3, rel=0.02)
    assert decay(smooth.model.t2(0).value) == pytest.approx(1, rel=0.03)
    assert smooth.model.t2(64).value > smooth.model.t2(1).value > smooth.model.t2(0).value


def test_a_model_survives_json(smooth):
    stored = json.loads(json.dumps(smooth.model.to_dict()))
    gate = paper_sequences()[2]
    assert NoiseModel.from_dict(stored).bloch_map(gate).matrix == pytest.approx(
        smooth.model.bloch_map(gate).matrix
    )
    with pytest.raises(InputError, match="complete"):
        NoiseModel.from_dict(stored | {"values": [1.0]})


def test_a_named_model_gives_its_parameters_and_a_wrong_one_fails(smooth_counts):
    fitted = fit_model("lorentzian + white", paper_sequences(), smooth_counts)
    truths = {"lorentzian_level": 7e4, "lorentzian_cutoff": 2 * np.pi * 2.5e6, "white_level": 1e4}
    for name, truth in truths.items():
        assert fitted.parameters[name].value == pytest.approx(truth, abs=4 * fitted.parameters[name].stderr)
        assert fitted.parameters[name].stderr < 0.03 * truth
    result = analyze(paper_sequences(), smooth_counts, AnalysisOptions(model="white"))
    assert (result.status, verdicts(result)["named_model"]) == ("converged", "fail")
    with pytest.raises(InputError, match="Did you mean 'lorentzian'"):
        fit_model("lorenzian", paper_sequences(), smooth_counts)


def test_measurements_that_cannot_be_used_are_refused(smooth_counts):
    with pytest.raises(InputError, match="'s8' is not"):
        analyze(paper_sequences()[:7], smooth_counts)
    one_setting = Measurements(row for row in smooth_counts.rows if (row.prepare, row.measure) == ("z+", "z"))
    with pytest.raises(InputError, match="too few settings"):
        analyze(paper_sequences(), one_setting)
    assert "refine" in analyze(paper_sequences(refine=True), smooth_counts).warnings[0]


def test_one_fit_tells_noise_on_x_from_noise_on_z():
    """Under spin locks about x, only z noise decays the locked state. About y both do."""
    white = [
        {"kind": "white", "level_per_s": level, "axis": axis} for axis, level in (("z", 4e4), ("x", 1e4))
    ]
    locks = [standard_sequence("spin_locking", cycle=960e-9, order=k, repetitions=8) for k in (1, 2, 4)]
    about_x = [
        replace(each, name=f"x{k}", pulses=tuple(replace(pulse, phase=np.pi / 2) for pulse in each.pulses))
        for k, each in enumerate(locks)
    ]
    sequences = [*locks, *about_x, PulseSequence("free", 8e-6)]
    counts = simulate(sequences, Device(noise=white), shots=10**4, seed=7, reference=True)
    likelihood = TomographyLikelihood(sequences, counts)
    assert Multistart(likelihood).searched(()).laplace.variance_scale > 10
    fit = search(Multistart(likelihood, [CHANNELS["z"], CHANNELS["x"]]), max_evaluations=10**4).fit
    assert fit.laplace.variance_scale < 1.4
    for axis, level in (("z", 4e4), ("x", 1e4)):
        assert fit.noise.causal(HARMONICS[1:3], CHANNELS[axis])[0].real == pytest.approx(level, rel=0.1)


def test_a_known_t1_is_held(smooth_counts):
    counts = simulate(paper_sequences(), Device(noise=SMOOTH, t1_us=40), shots=10**4, seed=8, reference=True)
    result = analyze(paper_sequences(), counts, AnalysisOptions(t1=40e-6))
    assert (result.status, result.model.relaxation.stderr) == ("converged", 0)
    assert error_of(result, Device(noise=SMOOTH)) < 0.03
    assert analyze(paper_sequences(), smooth_counts, AnalysisOptions(t1=10e-6)).status == "inconsistent"
