from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import hbar, k

from ccqns_lab import (
    AnalysisOptions,
    InputError,
    Measurements,
    analyze,
    paper_sequences,
    read_measurements,
    read_sequences,
)
from ccqns_lab.targets.commutator import effective_temperature
from ccqns_sim import Device, load_device, simulate

QUANTUM = AnalysisOptions(target="quantum")
OMEGA_H = 2 * np.pi / 960e-9
FLAWS = {"detuning_hz": 20e3, "t1_us": 50, "read_1_given_0": 0.02, "read_0_given_1": 0.06}


def line(omega):
    return 1 / (2 * OMEGA_H + 1j * omega)


def true_minus(omega):
    """The reference bath has v = 2e5, γ = ω_h, ω_b = 3ω_h and p = −0.8."""
    return 2 * 2e5**2 * -0.8 * (line(omega - 3 * OMEGA_H) - line(omega + 3 * OMEGA_H))


def true_plus(omega):
    return 4 * 2e5**2 * (line(omega) + (line(omega - 3 * OMEGA_H) + line(omega + 3 * OMEGA_H)) / 2)


def error(result, quantity, estimator):
    found = result.spectrum(quantity, estimator)
    band = found.omega < 7.01 * OMEGA_H
    truth = (true_minus if "minus" in quantity else true_plus)(found.omega[band])
    truth = truth.real if quantity.startswith("re") else truth.imag
    return np.linalg.norm(found.value[band] - truth) / np.linalg.norm(truth)


def check(result, name):
    return next(each for each in result.checks if each.name == name)


@pytest.fixture(scope="module")
def reference(data_dir):
    folder = data_dir / "quantum_bath"
    return read_sequences(folder / "sequences.csv"), read_measurements(folder / "expectations.csv")


@pytest.fixture(scope="module")
def two_lengths():
    return paper_sequences() + [
        replace(each, name=f"{each.name}_long", repetitions=20) for each in paper_sequences()
    ]


def test_the_reference_data_give_the_commutator_spectrum(reference):
    result = analyze(*reference, QUANTUM)
    assert (result.target, result.status) == ("quantum", "converged")
    assert error(result, "re_s_minus", "comb") < 0.10
    assert error(result, "im_s_minus", "kk") < 0.25
    assert error(result, "re_s_minus", "continuous") < 0.10
    assert error(result, "re_s_plus", "continuous") < 0.04
    assert check(result, "quantum_bath").figures["detected"]
    assert check(result, "back_action").verdict == "skipped"

    comb = result.spectrum("re_s_minus", "comb")
    assert (np.abs(comb.value - true_minus(comb.omega).real) < 3 * comb.stderr).all()
    ratio = true_minus(3 * OMEGA_H).real / true_plus(3 * OMEGA_H).real
    kelvin = hbar * 3 * OMEGA_H / (2 * k * np.arctanh(-ratio))
    assert result.estimates["temperature_at_3125000hz_k"].value == pytest.approx(kelvin, rel=0.1)


def test_two_repetition_counts_reveal_back_action_and_undo_it(data_dir, two_lengths):
    device = load_device(data_dir / "quantum_bath" / "device.toml").model_copy(update=FLAWS)
    measured = simulate(two_lengths, device, shots=10**6, seed=0, reference=True)
    both = analyze(two_lengths, measured, QUANTUM)
    short = analyze(two_lengths[:8], measured.select(each.name for each in two_lengths[:8]), QUANTUM)
    assert any("Back-action" in each for each in both.warnings)
    assert error(both, "re_s_minus", "comb") < min(0.05, error(short, "re_s_minus", "comb"))


def test_a_large_bath_shows_no_back_action(two_lengths):
    # Relaxation of a fast bath qubit restores its polarisation, as a large bath would.
    rate, coupling = 2 * OMEGA_H, 2e5
    bath = {
        "hamiltonian_hz": [[1.5625e6, 0], [0, -1.5625e6]],
        "coupling_hz": [[0, coupling / (2 * np.pi)], [coupling / (2 * np.pi), 0]],
        "state": [[0, 0], [0, 1]],
        "dissipators": [{"rate_per_s": 2 * rate, "operator": [[0, 0], [1, 0]]}],
    }
    result = analyze(
        two_lengths, simulate(two_lengths, Device(bath=bath), shots=10**6, seed=0, reference=True), QUANTUM
    )
    assert check(result, "back_action").verdict == "pass"
    found = result.spectrum("re_s_minus", "comb")
    expected = coupling**2 * (line(found.omega + 3 * OMEGA_H) - line(found.omega - 3 * OMEGA_H)).real
    assert found.value == pytest.approx(expected, abs=0.05 * np.abs(expected).max())


@pytest.mark.parametrize(
    "noise",
    [
        {"kind": "lorentzian", "level_per_s": 5e4, "cutoff_hz": 2e6},
        {"kind": "squared_ou", "variance_rad_per_s": 2e5, "rate_per_s": OMEGA_H},
    ],
)
def test_classical_noise_is_not_called_quantum(noise):
    measured = simulate(paper_sequences(), Device(noise=[noise], **FLAWS), shots=10**6, seed=0)
    result = analyze(paper_sequences(), measured, QUANTUM)
    assert not check(result, "quantum_bath").figures["detected"]
    assert not any(name.startswith("temperature") for name in result.estimates)
    found = result.spectrum("re_s_minus", "comb")
    assert (np.abs(found.value) < 4 * found.stderr).all()
    assert found.stderr.max() < 500


def test_settings_that_never_measure_y_are_refused(reference):
    rows = Measurements(row for row in reference[1].rows if "y" not in row.prepare + row.measure)
    with pytest.raises(InputError, match="measured along y"):
        analyze(reference[0][:8], rows.select(each.name for each in reference[0][:8]), QUANTUM)


@given(st.floats(1e-4, 1e-2), st.sampled_from([1, -1]), st.floats(1e6, 1e8))
def test_a_thermal_ratio_gives_its_temperature(size, sign, omega):
    def ratio(kelvin):
        return -np.tanh(hbar * omega / (2 * k * kelvin))

    step = abs(ratio(1.0001 * size) - ratio(size))
    kelvin, stderr = effective_temperature(omega, ratio(sign * size), step)
    assert kelvin == pytest.approx(sign * size)
    assert stderr == pytest.approx(1e-4 * size, rel=0.01)
