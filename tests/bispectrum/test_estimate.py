import numpy as np
import pytest

from ccqns_lab import AnalysisOptions, InputError, Measurements, analyze, read_measurements, read_sequences
from ccqns_lab.estimators.coefficients import channel_rows, coefficients
from ccqns_lab.forward.cumulants import cumulant_kernels
from ccqns_lab.forward.train import Train
from ccqns_lab.spectra.cumulants import LagBasis
from ccqns_sim import Device, load_device, simulate

BISPECTRUM = AnalysisOptions(target="bispectrum")
OMEGA_H = 2 * np.pi / 960e-9
FLAWS = {"detuning_hz": 15e3, "read_1_given_0": 0.02, "read_0_given_1": 0.06}


def check(result, name):
    return next(each for each in result.checks if each.name == name)


def complex_spectrum(result, word, estimator):
    real, imaginary = (result.spectrum(f"{part}_s_{word}", estimator) for part in ("re", "im"))
    return real.omega, real.value + 1j * imaginary.value, np.hypot(real.stderr, imaginary.stderr)


@pytest.fixture(scope="module")
def reference(data_dir):
    folder = data_dir / "quantum_bath"
    return read_sequences(folder / "sequences.csv"), read_measurements(folder / "expectations.csv")


@pytest.fixture(scope="module")
def result(designed, data_dir):
    device = load_device(data_dir / "quantum_bath" / "device.toml").model_copy(update=FLAWS)
    measured = simulate(designed.sequences, device, shots=10**6, seed=0, reference=True)
    return analyze(designed.sequences, measured, BISPECTRUM)


def test_exact_filters_predict_the_reference_data(reference):
    sequences, measured = reference
    basis = LagBasis.around(3 * OMEGA_H, 30)
    plain, oscillating = basis.laplace([2 * OMEGA_H, (2 + 3j) * OMEGA_H]).real.T
    cumulant = 32 * 2e5**3 * -0.8 * np.kron(plain + oscillating, plain)
    kernels = np.stack([cumulant_kernels(basis, Train.of(each), ["++"])[0] for each in sequences])
    exact = np.array([coefficients(each, measured).values[[0, 2], [3, 1]] for each in sequences]).T.ravel()
    assert np.linalg.norm(channel_rows(kernels, ["xz", "zx"]) @ cumulant - exact) < 0.02 * np.linalg.norm(
        exact
    )


@pytest.mark.parametrize(
    ("word", "estimator", "points", "tolerance"),
    [
        ("zzz", "continuous", 6, 0.10),
        ("xzz", "continuous", 12, 0.15),
        ("zzz", "comb", 6, 0.2),
        ("xzz", "comb", 12, 0.35),
    ],
)
def test_designed_sequences_give_the_bispectrum(result, true_bispectrum, word, estimator, points, tolerance):
    omega, value, stderr = complex_spectrum(result, word, estimator)
    truth = true_bispectrum(word, omega)
    assert len(omega) == points
    assert np.linalg.norm(value - truth) < tolerance * np.linalg.norm(truth)
    assert np.linalg.norm(stderr) < tolerance * np.linalg.norm(truth)
    assert (np.abs(value - truth) < 3.5 * stderr).all()


def test_the_detuning_is_told_from_the_third_order(result):
    assert result.estimates["detuning_hz"].value == pytest.approx(15e3, abs=100)
    assert result.model.detuning.value == pytest.approx(-2 * np.pi * result.estimates["detuning_hz"].value)


def test_a_smooth_bispectrum_passes_its_checks(result, true_bispectrum):
    assert result.status == "converged"
    assert check(result, "non_gaussian").figures["detected"]
    assert {check(result, name).verdict for name in ("orders", "zzz_against_xzz", "kramers_kronig_xzz")} == {
        "pass"
    }
    sizes = check(result, "orders").figures
    assert sizes["order_2"] > 10 * sizes["order_3"] > 10 * sizes["order_4"]
    inferred = result.spectrum("im_s_xzz", "kk")
    assert (
        np.abs(inferred.value - true_bispectrum("xzz", inferred.omega).imag) <= 3 * inferred.stderr + 1e-6
    ).all()


def test_detuned_gaussian_noise_is_not_called_non_gaussian(reference):
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": 6e4, "cutoff_hz": 2e6}], **FLAWS)
    result = analyze(reference[0], simulate(reference[0], device, shots=10**6, seed=0), BISPECTRUM)
    assert not check(result, "non_gaussian").figures["detected"]
    _, value, stderr = complex_spectrum(result, "xzz", "continuous")
    assert (np.abs(value) < 3 * stderr).all()


def test_a_slow_fluctuator_warns_that_the_series_fails(reference):
    noise = {"kind": "telegraph", "amplitude_rad_per_s": 4e5, "rate_per_s": 3e6, "upper_probability": 0.1}
    result = analyze(
        reference[0], simulate(reference[0], Device(noise=[noise]), shots=10**7, seed=0), BISPECTRUM
    )
    assert check(result, "non_gaussian").figures["detected"]
    assert check(result, "orders").verdict == "warn"


def test_settings_without_odd_orders_are_refused(reference):
    rows = Measurements(row for row in reference[1].rows if ("y" in row.prepare) == (row.measure == "y"))
    with pytest.raises(InputError, match="for the bispectrum"):
        analyze(reference[0][:8], rows.select(each.name for each in reference[0][:8]), BISPECTRUM)
