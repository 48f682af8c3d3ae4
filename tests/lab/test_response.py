"""The forward model against the reference data, and against dynamics integrated directly."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ccqns_lab.control.channels import CHANNELS, DEPHASING
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import paper_sequences
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.formula import Given
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_sim import Device, simulate

OMEGA_H = 2 * np.pi / 960e-9
BINS = FrequencyBins.covering(OMEGA_H / 20, 12 * OMEGA_H)
SKEW = PulseSequence(
    "skew",
    400e-9,
    3,
    (Pulse(20e-9, 2.0, 60e-9, 0.4), Pulse(50e-9, -1.1, 90e-9, 2.0), Pulse(250e-9, 3.0, 30e-9)),
)


def reference_spectrum(omega):
    line = 111384.62 * 0.5 ** (2 * (omega - 3.5 * OMEGA_H) / (0.18 * OMEGA_H)) ** 2
    return 1e5 / (1 + (omega / (2 * OMEGA_H)) ** 2) + line


def noise_of(density=np.zeros_like, channel=DEPHASING, **statics):
    return Noise.of(Given(density, channel)).with_statics(**statics)


def maps_of(response, noise):
    return response.mean(response.evolve(response.generators(noise), np.eye(4))[0], noise)


def bloch_equations(sequence, detuning, rate=0.0, scale=1.0):
    """The affine map from dr/dt = (Ω_x, Ω_y, δ) × r, relaxing towards +z."""

    def slope(time, flat):
        drive = scale * sequence.drive(time % sequence.cycle)
        generator = np.zeros((4, 4))
        generator[:3, :3] = np.cross([drive.real, drive.imag, detuning], np.eye(3)).T - rate * np.diag(
            [0.5, 0.5, 1]
        )
        generator[2, 3] = rate
        return (generator @ flat.reshape(4, 4)).ravel()

    solved = solve_ivp(slope, (0, sequence.cycle), np.eye(4).ravel(), max_step=4e-9, rtol=1e-8, atol=1e-10)
    return np.linalg.matrix_power(solved.y[:, -1].reshape(4, 4), sequence.repetitions)[:3]


def test_second_order_matches_the_reference(data_dir):
    response, at_centres = Response(paper_sequences(refine=True), BINS), reference_spectrum(BINS.centres)
    generators = response.generators(noise_of(lambda omega: at_centres[BINS.edges.searchsorted(omega) - 1]))
    rows = list(csv.DictReader((data_dir / "gaussian_line/second_order.csv").read_text().splitlines()))
    assert generators[:, 0, 0] == pytest.approx([float(row["i_x1"]) for row in rows], rel=1e-3)
    assert generators[:, 0, 2] == pytest.approx([float(row["i_xy"]) for row in rows], rel=1e-3)


def test_fourth_order_brings_the_maps_to_the_exact_dynamics(data_dir):
    sequences, noise = paper_sequences(), noise_of(reference_spectrum)
    exact = read_measurements(data_dir / "gaussian_line/expectations.csv")
    measured = np.stack([exact.grid(each.name).mean for each in sequences])
    response = Response(sequences, BINS)

    def worst():
        return np.abs(PREPARED_VECTORS @ maps_of(response, noise)[..., :3].swapaxes(1, 2) - measured).max()

    assert worst() > 2e-3
    response = response.with_higher_orders(noise)
    assert worst() < 1.5e-3  # The file's own standard errors reach 6e-4.


def test_white_noise_dephases_free_evolution_as_exp_minus_2ts():
    response, left = Response([PulseSequence("ramsey", 5e-6)], BINS), np.exp(-2 * 5e-6 * 8e4)
    assert maps_of(response, noise_of(lambda _: 8e4))[0, :, :3] == pytest.approx(np.diag([left, left, 1]))


def test_a_static_variance_gives_a_gaussian_ramsey_decay_and_spares_an_echo():
    echo = PulseSequence("echo", 5e-6, 1, (Pulse(2.4995e-6, np.pi, 1e-9),))
    maps = maps_of(Response([PulseSequence("ramsey", 5e-6), echo], BINS), noise_of(static_variance=2e10))
    assert maps[0, 0, 0] == pytest.approx(np.exp(-2 * 2e10 * 5e-6**2))
    assert np.abs(np.diag(maps[1])) == pytest.approx(1, abs=1e-3)


def test_statics_match_the_bloch_equations():
    noise = noise_of(detuning=2e6, relaxation=3e4, amplitude_error=0.02)
    found = maps_of(Response.in_frame_of(noise, [SKEW], BINS), noise)[0]
    assert found == pytest.approx(bloch_equations(SKEW, 2e6, 3e4, 1.02), abs=3e-4)


def test_small_statics_need_no_new_frame():
    expected = bloch_equations(SKEW, 2e4, scale=1.001)
    found = maps_of(Response([SKEW], BINS), noise_of(detuning=2e4, amplitude_error=1e-3))[0]
    assert np.abs(expected - bloch_equations(SKEW, 0.0)).max() > 3e-3
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("axis", "xyz")
def test_noise_on_any_axis_matches_exact_dynamics(axis):
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": 3e4, "cutoff_hz": 3e6, "axis": axis}])
    exact = simulate([SKEW], device, shots=0).grid("skew").mean

    def miss(channel):
        noise = noise_of(lambda omega: 3e4 / (1 + (omega / (6e6 * np.pi)) ** 2), CHANNELS[channel])
        return np.abs(PREPARED_VECTORS @ maps_of(Response([SKEW], BINS), noise)[0, :, :3].T - exact).max()

    assert miss(axis) < 1e-3
    assert min(miss(other) for other in "xyz" if other != axis) > 1e-2


def test_white_noise_on_the_drive_dephases_by_the_integral_of_its_square():
    """The angle has the variance S·∫Ω² dt, and a cosine pulse has ∫Ω² dt = 1.5·area²/width."""
    pulse = PulseSequence("turn", 100e-9, 1, (Pulse(0, 2 * np.pi, 100e-9),))
    found = maps_of(Response([pulse], BINS), noise_of(lambda _: 1e-9, CHANNELS["amplitude"]))[0, :, :3]
    left = np.exp(-1e-9 * 1.5 * (2 * np.pi) ** 2 / 100e-9 / 2)
    assert found == pytest.approx(np.diag([left, 1, left]), abs=1e-4)


@given(st.floats(1e3, 1e6), st.integers(0, 100))
def test_derivatives_match_finite_differences(level, seed):
    response, spline, random = Response([SKEW], BINS), Spline.covering(BINS), np.random.default_rng(seed)
    backgrounds, nodes = (Background(spline), Background(spline, CHANNELS["x"])), 2 * len(spline.nodes)
    line = [3 * OMEGA_H, np.log(OMEGA_H), np.log(level * OMEGA_H)]
    values = np.r_[1e4, 1e4, 1e-3, 1e9, np.log(level) + random.normal(0, 0.3, nodes), line]
    step = 1e-4 * random.normal(size=len(values)) * np.r_[values[:4], np.ones(nodes), OMEGA_H, 1, 1]
    noise, above, below = (
        Noise(values + k * step, backgrounds, (SpectralLine("gaussian"),)) for k in (0, 1, -1)
    )
    evolved = response.evolve(response.generators(noise), np.eye(4))
    found = (response.by_noise(evolved, noise) @ step)[0].reshape(4, 3).T
    assert found == pytest.approx((maps_of(response, above) - maps_of(response, below))[0] / 2, abs=1e-8)


@pytest.mark.parametrize("phase", [0.5, 4.0, 12.0])
def test_slow_noise_is_the_mean_of_the_bloch_equations_over_detunings(phase):
    std = phase / SKEW.duration
    detunings = np.linspace(-4.5, 4.5, 37 if phase > 5 else 19) * std
    weights = np.exp(-((detunings / std) ** 2) / 2)
    expected = np.average([bloch_equations(SKEW, 1e5 + each) for each in detunings], axis=0, weights=weights)
    noise = noise_of(detuning=1e5, static_variance=std**2 / 4)
    assert maps_of(Response.in_frame_of(noise, [SKEW], BINS), noise)[0] == pytest.approx(expected, abs=1e-3)


def test_an_echo_as_long_as_t1_relaxes_to_all_orders():
    """Each half moves ⟨z⟩ by 1 − e^(−1/2) of its way to +1, and the pulse flips what the first has done."""
    echo, noise = PulseSequence("echo", 5e-6, 1, (Pulse(2.4995e-6, np.pi, 1e-9),)), noise_of(relaxation=2e5)
    found = maps_of(Response([echo], BINS).with_higher_orders(noise), noise)[0]
    assert found[2, 3] == pytest.approx((1 - np.exp(-0.5)) ** 2, abs=1e-3)


def test_relaxation_and_noise_act_in_their_order_where_the_frame_turns_slowly():
    """Taken in no order, the two miss the exact dynamics by 0.005."""
    trains = [paper_sequences()[index] for index in (0, 4, 7)]
    device = Device(noise=[{"kind": "white", "level_per_s": 5e4}], t1_us=40, amplitude_error=0.01)
    noise = noise_of(lambda omega: 5e4 + 0 * omega, relaxation=2.5e4, amplitude_error=0.01)
    found = maps_of(Response.in_frame_of(noise, trains, BINS).with_higher_orders(noise), noise)
    means = np.array([simulate([each], device, shots=0).grid(each.name).mean for each in trains])
    assert found[:, :, 3] == pytest.approx((means[:, 0] + means[:, 1]) / 2, abs=1e-3)
