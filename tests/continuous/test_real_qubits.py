"""Qubits unlike the paper's: amplitude variation, slow noise, strong lines, and a short T1."""

from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab import (
    AnalysisOptions,
    DriveLimits,
    Measurements,
    NoiseModel,
    Pulse,
    PulseSequence,
    analyze,
    design_sequences,
    paper_sequences,
)
from ccqns_lab.control.spin_lock import limits_of, spin_lock_sequence
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_sim import Device, bundled_device, simulate

HARMONICS = 2 * np.pi / 960e-9 * np.arange(8)
SMOOTH = [{"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2e6}]


def unevenly(sequences, device, spread, seed, **options):
    gains = 1 + spread * np.random.default_rng(seed).standard_normal(len(sequences))
    played = [
        replace(each, pulses=tuple(replace(pulse, area=pulse.area * gain) for pulse in each.pulses))
        for each, gain in zip(sequences, gains, strict=True)
    ]
    return simulate(played, device, shots=10**4, seed=seed, **options)


def sigmas_off(result, device, omega=HARMONICS):
    value, stderr = result.model.spectrum_with_stderr(omega)
    miss = value - device.spectrum(omega)
    return np.abs(miss.real / stderr.real).max(), np.abs(miss.imag[omega > 0] / stderr.imag[omega > 0]).max()


def cpmg(pulses, duration, width):
    starts = (np.arange(pulses) + 0.5) * duration / max(pulses, 1) - width / 2
    return PulseSequence(f"{pulses}_{duration}", duration, 1, tuple(Pulse(t, np.pi, width) for t in starts))


@pytest.mark.parametrize("spread", [2e-4, 2e-3])
def test_an_uneven_drive_is_measured_and_leaves_no_line(spread):
    device, sequences = Device(noise=SMOOTH), paper_sequences()
    counts = unevenly(sequences, device, spread, 1, reference=True)
    first = analyze(sequences, counts)
    assert first.status == "needs_more"
    locks = [each.sequence for each in first.requests]
    result = analyze(sequences + locks, counts + unevenly(locks, device, spread, 2))
    assert spread / 2.5 < result.estimates["drive_unevenness"].value < 2.5 * spread
    assert result.lines == ()
    assert max(sigmas_off(result, device)) < 4
    assert not np.any(result.spectrum("im_s_plus").resolved)


def test_a_steady_drive_is_not_called_uneven():
    result = analyze(
        paper_sequences(), unevenly(paper_sequences(), Device(noise=SMOOTH), 0, 1, reference=True)
    )
    assert "drive_unevenness" not in result.estimates
    assert result.status == "converged"


def test_a_line_that_an_uneven_drive_hides_is_found_between_the_filters():
    device, sequences = bundled_device("gaussian-line"), paper_sequences()
    counts = unevenly(sequences, device, 1e-3, 1, reference=True)
    first = analyze(sequences, counts)
    assert first.status == "needs_more"
    locks = [each.sequence for each in first.requests]
    result = analyze(sequences + locks, counts + unevenly(locks, device, 1e-3, 2))
    assert [line.center.value / HARMONICS[1] for line in result.lines] == pytest.approx([3.5], abs=0.15)
    assert max(sigmas_off(result, device)) < 4


def test_a_qubit_with_a_short_t2_star_gives_its_spectrum_and_its_static_noise():
    """A Lorentzian of level S and cutoff ω_c has the variance S·ω_c/2, which is all static at 10 Hz."""
    slow = {"kind": "lorentzian", "level_per_s": 2e9, "cutoff_hz": 10}
    device = Device(noise=[slow, {"kind": "lorentzian", "level_per_s": 2e4, "cutoff_hz": 4e5}])
    sequences = [cpmg(0, 2e-6, 0), *(cpmg(n, 20e-6, 400e-9) for n in (1, 2, 4, 8, 12, 16, 24))]
    result = analyze(sequences, simulate(sequences, device, shots=2000, seed=1, reference=True))
    assert result.status == "converged"
    assert result.estimates["static_frequency_std_hz"].value == pytest.approx(
        np.sqrt(2e9 * np.pi * 10) / np.pi, rel=0.1
    )
    assert sigmas_off(result, device, np.pi / 20e-6 * np.array([2, 4, 8, 16]))[0] < 4
    assert result.model.spectrum(1e6).imag == pytest.approx(device.spectrum(1e6).imag, rel=0.15)


def test_trains_as_long_as_t1_give_t1():
    device = Device(noise=[{"kind": "white", "level_per_s": 1e3}], t1_us=100)
    sequences = [cpmg(0, 30e-6, 0), *(cpmg(n, 100e-6, 40e-9) for n in (1, 2, 4, 8, 16))]
    result = analyze(sequences, simulate(sequences, device, shots=10**4, seed=1, reference=True))
    assert result.status == "converged"
    assert result.estimates["t1_s"].value == pytest.approx(100e-6, rel=0.03)


def test_a_spectrum_too_weak_to_resolve_says_so():
    device = Device(noise=[{"kind": "white", "level_per_s": 1}])
    counts = simulate(paper_sequences(), device, shots=100, seed=1, reference=True)
    assert any("resolved almost nowhere" in each for each in analyze(paper_sequences(), counts).warnings)


def test_a_design_of_one_pulse_is_blind_to_compression():
    """Each train is then off by the same share, so Im S̃ stays resolved."""
    limits = DriveLimits(min_width=20e-9, one_pulse=True)
    sequences = list(design_sequences("psd", 6, limits=limits).sequences)
    sequences += holdout_sequences(sequences, limits_of(sequences))
    assert len({(pulse.area, pulse.width) for each in sequences for pulse in each.pulses}) == 1
    device = Device(noise=SMOOTH, compression={"fraction": 0.02, "reference_rabi_hz": 25e6})
    result = analyze(sequences, simulate(sequences, device, shots=10**4, seed=1, reference=True))
    assert (result.status, result.lines) == ("converged", ())
    assert "drive_unevenness" not in result.estimates
    assert max(sigmas_off(result, device, HARMONICS[:6])) < 4
    # A cosine pulse's mean cube is 5/8 of its peak's square times its mean.
    assert result.estimates["amplitude_error"].value == pytest.approx(-0.02 * 5 / 8, rel=0.05)


def test_a_detuning_that_drifts_between_trains_is_measured():
    sequences = [cpmg(0, t * 1e-6, 0) for t in (3, 4, 5, 6, 7, 8)] + [
        cpmg(n, 8e-6, 40e-9) for n in (2, 8, 24)
    ]
    detunings, counts = 4e3 * np.random.default_rng(0).standard_normal(len(sequences)), Measurements([])
    for seed, (each, detuning) in enumerate(zip(sequences, detunings, strict=True)):
        counts += simulate(
            [each], Device(noise=SMOOTH, detuning_hz=detuning), shots=10**5, seed=seed, reference=True
        )
    result = analyze(sequences, counts)
    assert result.status == "converged"
    assert result.estimates["detuning_drift_hz"].value == pytest.approx(detunings[:6].std(ddof=1), rel=0.5)


def test_a_slow_fluctuator_gives_its_splitting_and_its_rate():
    jumps = {"kind": "telegraph", "amplitude_rad_per_s": 2e5, "rate_per_s": 1e4, "upper_probability": 0.4}
    device = Device(noise=[{"kind": "white", "level_per_s": 8e3}, jumps])
    sequences = [
        *(cpmg(0, t * 1e-6, 0) for t in (5, 12, 25)),
        *(cpmg(n, 25e-6, 200e-9) for n in (1, 2, 4, 8)),
    ]
    result = analyze(sequences, simulate(sequences, device, shots=2000, seed=1, reference=True))
    assert (result.status, result.lines) == ("converged", ())
    for name, truth in {"splitting_hz": 4e5 / np.pi, "rate_per_s": 1e4, "upper_probability": 0.4}.items():
        estimate = result.estimates[f"fluctuator_{name}"]
        assert estimate.value == pytest.approx(truth, abs=4 * estimate.stderr)
        # Slow Gaussian noise can take the place of some jumps, so the rate is known least.
        assert estimate.stderr < (1 if name == "rate_per_s" else 0.1) * truth
    stored = NoiseModel.from_dict(result.model.to_dict())
    assert stored.spectrum(1e5) == result.model.spectrum(1e5)


def test_a_tone_too_strong_for_any_series_is_found_as_one():
    limits = DriveLimits(min_width=1e-5, max_rabi=3e5, grid=1e-7)
    sequences = [
        spin_lock_sequence(f"lock{f}", 2 * np.pi * f, 0.04, limits) for f in (50, 75, 100, 150, 200, 250)
    ]
    tone = {"kind": "tone", "frequency_hz": 60, "amplitude_rad_per_s": 130}
    device = Device(noise=[{"kind": "white", "level_per_s": 6}, tone])
    result = analyze(sequences, simulate(sequences, device, shots=1000, seed=1, reference=True))
    (line,) = result.lines
    assert (line.shape, line.center.value / (2 * np.pi)) == ("tone", pytest.approx(60, abs=1))
    assert line.weight.value == pytest.approx(np.pi * 130**2 / 2, rel=0.05)
    assert sigmas_off(result, Device(noise=device.noise[:1]), 2 * np.pi * np.array([150, 200]))[0] < 4


def test_noise_on_other_axes_is_named_and_poses_as_no_t1():
    across = [{"kind": "lorentzian", "level_per_s": 2e4, "cutoff_hz": 1e6, "axis": axis} for axis in "xy"]
    counts = simulate(paper_sequences(), Device(noise=SMOOTH + across), shots=10**4, seed=1, reference=True)
    result = analyze(paper_sequences(), counts)
    assert result.status == "inconsistent"
    assert [each for each in result.warnings if "would fit" in each and "x and y" in each]
    assert not {"t1_s", "amplitude_error"} & set(result.estimates)


def test_a_line_twice_the_weakest_is_found_and_one_far_below_it_is_not():
    sequences, center = paper_sequences(), 3.5 * HARMONICS[1]
    clean = analyze(sequences, simulate(sequences, Device(noise=SMOOTH), shots=10**4, seed=1, reference=True))
    spectrum = clean.spectrum()
    weakest = np.interp(center, spectrum.omega, spectrum.weakest_line)
    for factor, lines in ((2.0, 1), (0.2, 0)):
        height = factor * weakest / (2 * np.pi * 1e5 * 1.0645)
        line = {
            "kind": "gaussian_line",
            "center_hz": center / (2 * np.pi),
            "fwhm_hz": 1e5,
            "height_per_s": height,
        }
        counts = simulate(sequences, Device(noise=[*SMOOTH, line]), shots=10**4, seed=2, reference=True)
        assert len(analyze(sequences, counts).lines) == lines
    # Far past the band, a line that outweighs the background would pass unseen.
    assert not spectrum.resolved[spectrum.omega > 11.5 * HARMONICS[1]].any()


def test_the_commutator_spectrum_is_not_feigned_by_slow_noise():
    slow = {"kind": "lorentzian", "level_per_s": 2e9, "cutoff_hz": 10}
    device, limits = Device(noise=[slow, {"kind": "white", "level_per_s": 1e4}]), DriveLimits(min_width=1e-7)
    sequences = [spin_lock_sequence(f"lock{k}", 2e5 * np.pi * k, 20e-6, limits) for k in (2, 3, 4, 6, 8)]
    sequences.append(cpmg(0, 2e-6, 0))
    counts = simulate(sequences, device, shots=10**4, seed=1, reference=True)
    result = analyze(sequences, counts, AnalysisOptions(target="quantum"))
    assert result.estimates["quantum_significance_sigma"].value < 3
    assert result.estimates["static_frequency_std_hz"].value == pytest.approx(
        np.sqrt(2e10 * np.pi) / np.pi, rel=0.1
    )
    assert sigmas_off(result, device, 2e5 * np.pi * np.array([4, 6]))[0] < 4
