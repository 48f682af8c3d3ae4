"""Qubits unlike the paper's: an uneven drive, slow noise, and a T1 as long as the trains."""

from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab import Pulse, PulseSequence, analyze, paper_sequences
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
