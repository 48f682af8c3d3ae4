"""Tones of fixed amplitude and random phase."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import j0

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_sim import Device


def tone(amplitude, hertz, **more):
    return {"kind": "tone", "amplitude_rad_per_s": amplitude, "frequency_hz": hertz, **more}


def cpmg(pulses, time):
    spacing = time / pulses
    return PulseSequence("cpmg", spacing, pulses, (Pulse(spacing * (0.5 - 5e-5), np.pi, spacing * 1e-4),))


def bessel(amplitude, hertz, pulses, time):
    """J₀(√2·A|F|), where the line's weight gives A = √2·amplitude."""
    edges = time * np.r_[0, (np.arange(pulses) + 0.5) / max(pulses, 1), 1]
    spans = np.diff(np.exp(2j * np.pi * hertz * edges)) / (2 * np.pi * hertz)
    return j0(2 * amplitude * abs(spans @ (-1.0) ** np.arange(pulses + 1)))


@pytest.mark.parametrize(
    ("amplitude", "hertz", "pulses", "time"),
    [
        (400, 50, 1, 15e-3),
        (3e5, 4e5, 8, 10e-6),
        (3e5, 1.2e6, 8, 10e-6),
        (2e5, 50, 0, 10e-6),
        (8e5, 3e5, 0, 4e-6),
    ],
    ids=["mains", "resonant", "third harmonic", "slow", "free"],
)
def test_pi_pulses_leave_a_bessel_function(expect, amplitude, hertz, pulses, time):
    sequence = cpmg(pulses, time) if pulses else PulseSequence("free", time)
    values, _ = expect(sequence, Device(noise=[tone(amplitude, hertz)]), traces=1 << 13)
    assert values[2, 1] == pytest.approx(bessel(amplitude, hertz, pulses, time), abs=3e-4)


def test_tones_and_gaussian_noise_are_independent(expect):
    time, rate = 4e-6, 2 * np.pi * 2e6
    lorentzian = {"kind": "lorentzian", "level_per_s": 5e4, "cutoff_hz": 2e6}
    device = Device(noise=[tone(5e5, 3e5), lorentzian, tone(3e5, 3e5)])
    known = bessel(5e5, 3e5, 0, time) * bessel(3e5, 3e5, 0, time)
    known *= np.exp(-1e5 * (time + np.expm1(-rate * time) / rate))
    values, errors = expect(PulseSequence("free", time), device)
    assert values[0, 0] == pytest.approx(known, abs=4 * errors[0, 0])


@pytest.mark.parametrize("engine", ["fast", "dynamics"])
def test_a_tilted_tone_under_wide_pulses_against_direct_integration(expect, engine):
    sequence = PulseSequence("wide", 500e-9, 2, (Pulse(0, 2.0, 500e-9, 0.4),))
    axis, phases = np.array([0.6, 0, 0.8]), np.linspace(0, 2 * np.pi, 16, endpoint=False)

    def slope(time, state):
        rabi = sequence.drive(time % sequence.cycle)
        turn = np.outer(2e6 * np.cos(2e6 * np.pi * time + phases), axis)
        turn += [rabi.real, rabi.imag, 0]
        return np.cross(turn[:, None], state.reshape(-1, 3, 3)).ravel()

    ends = solve_ivp(slope, (0, 1e-6), np.tile(np.eye(3).ravel(), 16), rtol=1e-8, atol=1e-8).y[:, -1]
    values, _ = expect(sequence, Device(noise=[tone(1e6, 1e6, axis=axis.tolist())]), engine=engine)
    np.testing.assert_allclose(values[::2], ends.reshape(-1, 3, 3).mean(axis=0), atol=3e-4)
