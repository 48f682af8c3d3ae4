from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import analyze
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.design.appraisal import leakage
from ccqns_lab.design.request import design_sequences
from ccqns_lab.design.rows import filter_cost
from ccqns_lab.estimators.coefficients import coefficients
from ccqns_lab.estimators.comb import find_comb
from ccqns_lab.estimators.comb_inversion import Table, comb_spectra
from ccqns_lab.io.sequences import paper_sequences
from ccqns_sim import Device, simulate

MHZ = 2e6 * np.pi
LIMITS = DriveLimits(max_rabi=100 * MHZ)
BACKGROUND = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2 / 960e-9}


def by_fft(sequences, harmonics):
    """The worst leakage, and the conditions of G_zz and Im G_zx, from nothing but the sampled angle."""
    phi = np.array([each.drive_area(np.arange(8192) * each.cycle / 8192).imag for each in sequences])
    z, x = np.fft.rfft(np.cos(phi)), np.fft.rfft(np.sin(phi))
    zz = np.abs(z) ** 2 * np.where(np.arange(z.shape[1]), 2, 1)
    leaked = zz[:, harmonics:].sum(axis=1) / zz.sum(axis=1)
    return (
        leaked.max(),
        np.linalg.cond(zz[:, :harmonics]),
        np.linalg.cond((z * x.conj()).imag[1:, 1:harmonics]),
    )


def comb_error(sequences, device, quantity="re_s_plus", shots=0):
    spectrum = analyze(
        sequences, simulate(sequences, device, shots=shots, seed=0), AnalysisOptions()
    ).spectrum(quantity, "comb")
    true = device.spectrum(spectrum.omega)
    true = true.real if quantity == "re_s_plus" else true.imag
    return np.linalg.norm(spectrum.value - true) / np.linalg.norm(true), np.linalg.norm(
        spectrum.stderr
    ) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def eight():
    return design_sequences("psd", 8, limits=LIMITS, seed=1)


def test_eight_harmonics_beat_the_table(eight, assert_within):
    found = by_fft(eight.sequences, 8)
    assert len(eight.sequences) == 8
    assert (np.array(found) <= [0.01, 1.5, 1.3]).all()
    assert [eight.figures[name] for name in ("leakage", "condition_zz", "condition_im_zx")] == pytest.approx(
        found, abs=1e-4
    )
    assert eight.figures["re_over_im_zx"] < 0.02
    for sequence in eight.sequences:
        assert_within(sequence, LIMITS)


def test_plain_comb_is_accurate_and_as_noisy_as_promised(eight):
    device = Device(noise=[BACKGROUND])
    assert comb_error(eight.sequences, device)[0] < 0.03
    _, noise = comb_error(eight.sequences, device, shots=10_000)
    assert noise == pytest.approx(eight.figures["shot_error_re_s_plus"], rel=0.15)


def test_an_amplitude_error_moves_the_filters_as_reported_and_is_taken_out(eight):
    comb = find_comb(eight.sequences, ("x1", "xy"))

    def read(gain):
        """From exact dynamics, with the turn taken out by an analysis that knows the areas played."""
        played = [
            replace(each, pulses=tuple(replace(pulse, area=gain * pulse.area) for pulse in each.pulses))
            for each in comb.sequences
        ]
        exact = simulate(played, Device(noise=[BACKGROUND]), shots=0)
        return comb_spectra(comb, Table.of([coefficients(each, exact) for each in played]))[0].value

    shift = np.linalg.norm(read(1.01) - read(1)) / np.linalg.norm(read(1))
    assert eight.figures["amplitude_error_re_s_plus"] == pytest.approx(shift, rel=0.15)
    error, _ = comb_error(eight.sequences, Device(noise=[BACKGROUND], amplitude_error=0.01))
    assert error == pytest.approx(eight.figures["comb_bias_re_s_plus"], abs=0.005)


def test_a_fast_drive_rewinds_so_that_amplitude_errors_cancel(assert_within):
    made = design_sequences("psd", 4, cycle=50e-6, limits=LIMITS)
    assert made.figures["amplitude_turn_rad"] < 1e-6
    assert by_fft(made.sequences, 4)[0] < 0.01
    for sequence in made.sequences:
        assert_within(sequence, LIMITS)


@pytest.mark.parametrize(
    ("harmonics", "cycle", "limits"),
    [
        (32, 960e-9, DriveLimits()),
        (8, 100e-6, DriveLimits(min_width=1e-6, max_rabi=MHZ)),
        (6, 960e-9, DriveLimits(max_rabi=6 * MHZ, max_pulses=16, grid=4e-9)),
    ],
)
def test_other_bands_and_drives(assert_within, harmonics, cycle, limits):
    made = design_sequences("psd", harmonics, cycle=cycle, limits=limits)
    assert (np.array(by_fft(made.sequences, harmonics)) < [0.03, 2, 2]).all()
    for sequence in made.sequences:
        assert_within(sequence, limits)


def test_one_seed_gives_one_design(eight):
    assert design_sequences("psd", 8, limits=LIMITS, seed=1).sequences == eight.sequences
    assert design_sequences("psd", 8, limits=LIMITS, seed=2).sequences != eight.sequences


def test_quantum_has_two_repetition_counts():
    made = design_sequences("quantum", 4)
    assert [each.repetitions for each in made.sequences] == [10] * 4 + [20] * 4
    assert made.matrices[-1].condition < 1.3
    assert 0 < made.figures["shot_error_re_s_minus"] < 0.05


@pytest.mark.parametrize(
    "limit", [{"max_rabi": 2 * MHZ}, {"max_pulses": 5}, {"min_width": 800e-9}, {"min_width": 2e-6}]
)
def test_impossible_request_names_its_limit(limit):
    with pytest.raises(InputError, match=f"limit {next(iter(limit))}"):
        design_sequences("psd", 6, limits=DriveLimits(**limit))


def test_poor_design_warns():
    assert (
        "min_width of 150 ns binds"
        in design_sequences("psd", 8, limits=DriveLimits(min_width=150e-9)).warnings[0]
    )


@pytest.mark.parametrize(
    "bad",
    [
        {"harmonics": 2},
        {"harmonics": 10**6},
        {"target": "pds"},
        {"cycle": -1.0},
        {"repetitions": 1},
        {"seed": -1},
    ],
)
def test_bad_request_is_refused(bad):
    with pytest.raises(InputError):
        design_sequences(**{"target": "psd", "harmonics": 4} | bad)


def test_leakage_of_the_papers_table():
    leaked = [leakage(each, 8) for each in paper_sequences()]
    assert leaked == pytest.approx([by_fft([each] * 2, 8)[0] for each in paper_sequences()], abs=1e-4)
    assert leaked[0] == pytest.approx(0.8, abs=0.03)


@given(st.integers(0, 10**6), st.integers(0, 7))
def test_gradient_matches_differences(seed, harmonic):
    phi, step = np.random.default_rng(seed).normal(size=(2, 64)) * [[1], [1e-6]]
    change = filter_cost(phi + step, harmonic, 8)[0] - filter_cost(phi - step, harmonic, 8)[0]
    assert change == pytest.approx(2 * filter_cost(phi, harmonic, 8)[1] @ step, abs=1e-13)
