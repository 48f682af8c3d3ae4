"""Strong narrow lines and slow fluctuators, against closed forms and the simulator's exact dynamics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from ccqns_lab import DriveLimits, NoiseModel, Pulse, PulseSequence, standard_sequence
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_sim import Device, simulate

LIMITS = DriveLimits(min_width=10e-6, max_rabi=2 * np.pi * 5e4, grid=1e-7)
BINS = FrequencyBins.covering(2 * np.pi / 0.06, 2 * np.pi * 400)
SPLINE = Spline.covering(BINS)
TRAINS = [
    PulseSequence("free", 5e-3),
    standard_sequence("cpmg", cycle=0.04, order=6, limits=LIMITS),
    *(spin_lock_sequence(f"lock{f}", 2 * np.pi * f, 0.06, LIMITS) for f in (50, 100, 300)),
]
WHITE = {"kind": "white", "level_per_s": 5}


def noise_of(lines=(), fluctuator=(), level=5, **statics):
    """Lines as (shape, centre in Hz, variance)."""
    values = np.r_[np.zeros(4), np.full(len(SPLINE.nodes), np.log(level)), fluctuator]
    noise = Noise(values, (Background(SPLINE), *[Fluctuator()] * bool(fluctuator)))
    for shape, hertz, variance in lines:
        noise = noise.with_line(
            SpectralLine(shape), np.array([2 * np.pi * hertz, 0, np.log(np.pi * variance)])
        )
    return noise.with_statics(**statics)


def predicted(noise, trains=TRAINS):
    return NoiseModel(noise, np.zeros((len(noise.values),) * 2), BINS).expectations(trains)


def line(hertz, variance):
    height = variance / (2 * 0.15 * np.sqrt(np.pi / np.log(16)))
    return {"kind": "gaussian_line", "center_hz": hertz, "fwhm_hz": 0.15, "height_per_s": height}


CASES = {
    "lines": (noise_of([("gaussian", 50, 5e4), ("gaussian", 150, 8e3)]), [line(50, 5e4), line(150, 8e3)]),
    "tone and slow noise": (
        noise_of([("tone", 60, 2e4)], static_variance=4e3),
        [
            {"kind": "tone", "frequency_hz": 60, "amplitude_rad_per_s": 200},
            {"kind": "lorentzian", "level_per_s": 4e3 / (np.pi * 1e-4), "cutoff_hz": 1e-4},
        ],
    ),
    "fluctuator": (
        noise_of(fluctuator=(np.log(150), np.log(20), np.log(0.3 / 0.7))),
        [{"kind": "telegraph", "amplitude_rad_per_s": 150, "rate_per_s": 20, "upper_probability": 0.3}],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_predictions_agree_with_exact_dynamics_where_no_series_holds(case):
    noise, sources = CASES[case]
    exact = simulate(TRAINS, Device(noise=[WHITE, *sources]), shots=0, traces=8192, seed=0)
    found = predicted(noise)
    for name in exact.names:
        assert found.grid(name).mean == pytest.approx(exact.grid(name).mean, abs=0.025), name


def test_a_tone_leaves_a_bessel_function_of_a_ramsey_signal():
    amplitude, omega, free = 400, 2 * np.pi * 50, PulseSequence("free", 7e-3)
    found = predicted(noise_of([("tone", 50, amplitude**2 / 2)], level=1e-6), [free]).rows[0]
    assert found.expectation == pytest.approx(j0(4 * amplitude * np.sin(omega * 3.5e-3) / omega), abs=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_by_the_drawn_parameters_match_finite_differences(case):
    noise = CASES[case][0]
    response = Response.in_frame_of(noise, TRAINS, BINS, draws=True)

    def states(noise):
        evolved = response.evolve(response.generators(noise), np.eye(4), noise)
        return evolved._replace(values=evolved.values.swapaxes(1, 2).reshape(-1, 12))

    jacobian = response.by_noise(states(noise), noise)
    for index in range(noise.background_slice().stop, len(noise.values)):
        step = 2e-3 * np.eye(len(noise.values))[index] * (50 if noise.names[index].endswith("center") else 1)
        above, below = (replace(noise, values=noise.values + sign * step) for sign in (1, -1))
        change = (response.mean(states(above).values, above) - response.mean(states(below).values, below)) / 2
        assert np.linalg.norm(jacobian @ step - change) < 0.1 * np.linalg.norm(change) + 1e-5, noise.names[
            index
        ]


def test_a_negligible_tone_changes_nothing_under_white_noise_with_an_exponent_of_one():
    """Few, far pulses about many axes make the segments' decays commute least."""
    rng = np.random.default_rng(0)
    trains = [
        PulseSequence(
            f"sparse{index}",
            5e-3,
            pulses=tuple(
                Pulse(t, rng.uniform(1, 3), 1e-4, rng.uniform(0, 6)) for t in (1e-3, 2.2e-3, 3.9e-3)
            ),
        )
        for index in range(4)
    ]
    white = Device(noise=[{"kind": "white", "level_per_s": 100}])
    exact = simulate(trains, white, shots=0, traces=8192, seed=0)
    found = predicted(noise_of([("tone", 60, 1e-3)], level=100), trains)
    for name in exact.names:
        assert found.grid(name).mean == pytest.approx(exact.grid(name).mean, abs=0.01), name
