"""The closed-form filters against the general ones, which integrate the pulses numerically."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import DecayPoint, Pulse, PulseSequence
from ccqns_lab.control.filters import train_filter
from ccqns_lab.forward.decay_filters import DecayFilters
from ccqns_lab.spectra.bins import FrequencyBins

X, Y = np.pi / 2, 0.0
XY8 = [Y, X, Y, X, X, Y, X, Y]
PHASES = {"cpmg": [Y], "cp": [X], "xy4": [Y, X], "xy8": XY8, "xy16": XY8 + [phase + np.pi for phase in XY8]}


def decay_kernel(points, bins):
    return DecayFilters(points).kernel(bins)


@pytest.mark.parametrize("family", PHASES)
@pytest.mark.parametrize("fill", [0.1, 0.95])
def test_finite_pulses_match_the_general_filter(family, fill):
    """The state lies along y, so it decays through F_x and F_z."""
    count, total = 16, 4e-6
    spacing = total / count
    pulses = [
        Pulse((index + 0.5 - fill / 2) * spacing, np.pi, fill * spacing, phase)
        for index, phase in enumerate(np.resize(PHASES[family], count))
    ]
    omega = np.linspace(0, 12 * np.pi / spacing, 20001)
    filters = np.abs(train_filter(PulseSequence("train", total, 1, tuple(pulses)), omega)) ** 2
    bins = FrequencyBins.covering(np.pi / total, omega[-1])
    kernel = decay_kernel([DecayPoint(count, total, 1.0, pulse_width=fill * spacing, family=family)], bins)[0]
    for harmonic in (0.5, 1.0, 2.0, 3.0):

        def bump(frequency, harmonic=harmonic):
            return np.exp(-(((frequency * spacing / np.pi - harmonic) / 0.3) ** 2)) / total

        expected = 2 / np.pi * np.trapezoid((filters[0] + filters[2]) * bump(omega), omega)
        assert kernel @ bump(bins.centres) == pytest.approx(expected, rel=5e-3, abs=2e-4)


@given(st.integers(0, 300), st.floats(1e-7, 1e-3))
def test_white_noise_gives_2ts_under_any_number_of_pulses(pulses, total):
    bins = FrequencyBins.covering(2 * np.pi / 1e-3, 1e8)
    assert decay_kernel([DecayPoint(pulses, total, 1.0)], bins).sum() == pytest.approx(2 * total, rel=1e-6)


@given(st.floats(0.05, 20.0))
def test_ornstein_uhlenbeck_noise_gives_the_textbook_decays(x):
    """⟨B(τ)B(0)⟩ = exp(−|τ|), for a time x."""
    bins = FrequencyBins.covering(min(2 * np.pi / x, 0.5), 30 / min(x, 1))
    decays = decay_kernel([DecayPoint(0, x, 1.0), DecayPoint(1, x, 1.0)], bins) @ (2 / (1 + bins.centres**2))
    expected = [4 * (x - 1 + np.exp(-x)), 4 * (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x))]
    assert decays == pytest.approx(expected, rel=5e-3)


@given(st.sampled_from([*PHASES, "uhrig"]), st.integers(1, 37), st.floats(0.02, 0.9))
def test_single_frequencies_match_the_general_filter(family, count, fill):
    total, order = 4e-6, np.arange(count)
    centres = (
        np.sin(np.pi * (order + 1) / (2 * count + 2)) ** 2 if family == "uhrig" else (order + 0.5) / count
    )
    width, phases = 2 * fill * centres[0] * total, np.resize(PHASES.get(family, [Y]), count)
    pulses = tuple(
        Pulse(total * t - width / 2, np.pi, width, phase) for t, phase in zip(centres, phases, strict=True)
    )
    omega = np.pi * count / total * np.array([0, 0.37, 1, 1.1, 3, 4.6, 21])
    filters = np.abs(train_filter(PulseSequence("train", total, 1, pulses), omega)) ** 2
    found = DecayFilters([DecayPoint(count, total, 1.0, pulse_width=width, family=family)]).power(omega)[0]
    assert found == pytest.approx(filters[0] + filters[2], rel=1e-3, abs=1e-6 * total**2)


@given(st.floats(0.5, 30.0), st.floats(0.1, 20.0))
def test_a_spin_lock_reads_ornstein_uhlenbeck_noise_as_its_closed_form(rabi, time):
    """⟨B(τ)B(0)⟩ = exp(−|τ|) gives χ = 4 Re ∫₀ᵀ (T − τ) exp(−zτ) dτ, with z = 1 + iΩ."""
    bins, z = FrequencyBins.covering(min(2 * np.pi / time, 0.5), 100.0), 1 + 1j * rabi
    kernel = decay_kernel([DecayPoint(0, time, 1.0, family="spin_lock", rabi=rabi)], bins)[0]
    expected = 4 * ((np.expm1(-z * time) + z * time) / z**2).real
    assert kernel @ (2 / (1 + bins.centres**2)) == pytest.approx(expected, rel=5e-3)
