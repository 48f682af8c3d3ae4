"""Systems solved by hand. Rows of `expect` are x+ x- y+ y- z+ z-, and columns are x y z."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_sim import Device, simulate

TIME = 4e-6
FREE = PulseSequence("free", TIME / 4, 4)
ECHO = PulseSequence("echo", TIME, 1, (Pulse(TIME / 2 - 0.5e-9, np.pi, 1e-9),))
both_engines = pytest.mark.parametrize("engine", ["fast", "dynamics"])


def coherence(values):
    return values[0, 0] + 1j * values[0, 1]


@both_engines
def test_white_noise_detuning_and_t1(expect, engine):
    device = Device(noise=[{"kind": "white", "level_per_s": 5e4}], detuning_hz=2e5, t1_us=10)
    values, _ = expect(FREE, device, engine=engine)
    assert coherence(values) == pytest.approx(np.exp(TIME * (-1e5 - 0.5e5 - 2j * np.pi * 2e5)), abs=1e-5)
    assert values[4:, 2] == pytest.approx([1, 1 - 2 * np.exp(-0.4)], abs=1e-5)


@both_engines
@pytest.mark.parametrize(("level", "cutoff"), [(1e5, 2e6), (2e7, 1e3)])
def test_lorentzian(expect, engine, level, cutoff):
    rate = 2 * np.pi * cutoff
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": level, "cutoff_hz": cutoff}])
    decay = 2 * level * (TIME + np.expm1(-rate * TIME) / rate)
    assert coherence(expect(FREE, device, engine=engine)[0]) == pytest.approx(np.exp(-decay), abs=2e-5)


@both_engines
def test_asymmetric_telegraph(expect, engine):
    """Each of the two states gathers its own phase between jumps."""
    noise = {"amplitude_rad_per_s": 4e5, "rate_per_s": 5e5, "upper_probability": 0.2, "centered": False}
    weights = np.array([0.2, 0.8])
    generator = 5e5 * (np.outer(weights, [1, 1]) - np.eye(2)) + np.diag([8e5j, -8e5j])
    values, _ = expect(FREE, Device(noise=[{"kind": "telegraph", **noise}]), engine=engine)
    assert coherence(values) == pytest.approx((expm(generator * TIME) @ weights).sum(), abs=2e-5)


@both_engines
@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize(("variance", "rate"), [(3e5, 4e6), (2e5, 1e4)])
def test_squared_gaussian_noise(expect, engine, centered, variance, rate):
    """⟨exp(2i∫β²)⟩ is the propagator of a harmonic oscillator (Cameron and Martin)."""
    noise = {"kind": "squared_ou", "variance_rad_per_s": variance, "rate_per_s": rate, "centered": centered}
    shifted = np.sqrt(rate**2 - 8j * rate * variance)
    mixing = (shifted / rate + rate / shifted) / 2
    known = np.exp((rate - shifted) * TIME / 2 - 2j * variance * TIME * centered)
    known /= np.sqrt((1 + mixing + (1 - mixing) * np.exp(-2 * shifted * TIME)) / 2)
    assert coherence(expect(FREE, Device(noise=[noise]), engine=engine)[0]) == pytest.approx(known, abs=5e-5)


POWER_LAW = {"kind": "power_law", "level_per_s": 3e4, "reference_hz": 1e6, "high_cutoff_hz": 2e7}


@pytest.mark.parametrize(
    "noise",
    [
        {"kind": "gaussian_line", "height_per_s": 3e5, "center_hz": 3e5, "fwhm_hz": 1e5},
        {"kind": "gaussian_line", "height_per_s": 2e9, "center_hz": 1.7e5, "fwhm_hz": 10},
        POWER_LAW | {"low_cutoff_hz": 1},
        POWER_LAW | {"low_cutoff_hz": 100, "exponent": 2, "level_per_s": 5e3},
        {"kind": "tabulated", "frequency_hz": [1e5, 3e5, 4e5, 1e9], "level_per_s": [1e4, 2e5, 5e4, 5e4]},
    ],
    ids=["line", "very narrow line", "1/f", "1/f²", "table"],
)
def test_sampled_gaussian_noise_under_an_echo(expect, noise):
    """The phase is Gaussian, with the variance 4∫dω/2π S(ω)·16 sin⁴(ωT/4)/ω²."""
    device = Device(noise=[noise])
    omega = np.union1d(np.linspace(1, 6e9, 600_001), np.geomspace(1, 1e7, 2000))
    omega = np.union1d(omega, 2 * np.pi * np.linspace(1.7e5 - 50, 1.7e5 + 50, 200))
    weight = device.noise[0].density(omega) * 16 * np.sin(omega * TIME / 4) ** 4 / omega**2
    known = np.exp(-2 / np.pi * np.trapezoid(weight, omega))
    values, errors = expect(ECHO, device, traces=1 << 15)
    assert 0.1 < known < 0.9
    assert -values[0, 0] == pytest.approx(known, abs=4 * errors[0, 0])
    assert errors[0, 0] < 1e-3


@both_engines
@pytest.mark.parametrize("axis", range(3))
def test_noise_spares_its_own_axis(expect, engine, axis):
    device = Device(noise=[{"kind": "white", "level_per_s": 1e5, "axis": "xyz"[axis]}])
    kept = np.where(np.arange(3) == axis, 1.0, np.exp(-2e5 * TIME))
    np.testing.assert_allclose(expect(FREE, device, engine=engine)[0][::2], np.diag(kept), atol=1e-5)


@both_engines
def test_amplitude_error_scales_pulses_but_not_phi_r(expect, engine):
    sequence = PulseSequence("x", 1e-7, 5, (Pulse(0, np.pi, 4e-8, np.pi / 2),), phi_r=np.pi / 2)
    values, _ = expect(sequence, Device(amplitude_error=0.02), engine=engine)
    # Between the φ_R rotations, a turn about x acts as a turn about z.
    assert coherence(values) == pytest.approx(np.exp(5j * np.pi * 1.02), abs=1e-6)


def test_preparation_and_readout_errors_also_reach_the_reference_rows():
    device = Device(preparation_error=0.03, read_1_given_0=0.02, read_0_given_1=0.06)
    found = simulate([FREE], device, shots=0, reference=True)
    ones = np.array([0.97 * 0.02 + 0.03 * 0.94, 0.03 * 0.02 + 0.97 * 0.94, (0.02 + 0.94) / 2])
    for name in ("free", "reference"):
        assert found.grid(name).mean[[4, 5, 0], 2] == pytest.approx(1 - 2 * ones)


def test_a_finite_bath_that_flips_is_a_telegraph(expect, generic):
    flips = [{"rate_per_s": 1e6, "operator": op} for op in ([[0, 1], [0, 0]], [[0, 0], [1, 0]])]
    bath = {
        "hamiltonian_hz": [[0, 0], [0, 1e6]],
        "coupling_hz": [[1e5, 0], [0, -1e5]],
        "state": [[0.5, 0], [0, 0.5]],
        "dissipators": flips,
    }
    telegraph = Device(noise=[{"kind": "telegraph", "amplitude_rad_per_s": 2e5 * np.pi, "rate_per_s": 2e6}])
    np.testing.assert_allclose(
        expect(generic, Device(bath=bath))[0], expect(generic, telegraph)[0], atol=2e-5
    )
    omega = np.linspace(0, 1e7, 5)
    np.testing.assert_allclose(Device(bath=bath).spectrum(omega), telegraph.spectrum(omega))


def test_a_coherent_finite_bath(expect):
    """The coherence is the overlap of the bath's two conditional evolutions."""
    hamiltonian = np.array([[0, 2e5j, 0], [-2e5j, 3e5, 1e5], [0, 1e5, -1e5]])
    coupling = np.array([[5e4, 3e4, 0], [3e4, 0, 4e4j], [0, -4e4j, -2e4]])
    state = np.array([[0.6, 0.2j, 0], [-0.2j, 0.3, 0], [0, 0, 0.1]])
    device = Device(bath={"hamiltonian_hz": hamiltonian, "coupling_hz": coupling, "state": state})
    up, down = (expm(-2j * np.pi * TIME * (hamiltonian + sign * coupling)) for sign in (1, -1))
    assert coherence(expect(FREE, device)[0]) == pytest.approx(np.trace(down @ state @ up.conj().T), abs=1e-6)


@pytest.mark.parametrize(("width", "leaks"), [(5e-9, True), (100e-9, False)])
def test_a_short_pulse_leaks_to_the_third_level(expect, width, leaks):
    state = np.array([1, 0, 0], dtype=complex)
    lowering = np.diag([1, np.sqrt(2)], 1)
    for middle in (np.arange(1000) + 0.5) / 1000:
        drive = np.pi / width * (1 - np.cos(2 * np.pi * middle))
        hamiltonian = drive / 2 * 1j * (lowering.T - lowering) + np.diag([0, 0, -2 * np.pi * 2e8])
        state = expm(-1j * hamiltonian * width / 1000) @ state
    sequence = PulseSequence("pi", width, 1, (Pulse(0, np.pi, width),))
    values, _ = expect(sequence, Device(transmon={"anharmonicity_hz": -2e8}))
    reads_zero = np.abs([(state[0] + state[1]) / 2**0.5, (state[0] - 1j * state[1]) / 2**0.5, state[0]]) ** 2
    np.testing.assert_allclose(values[4], 2 * reads_zero - 1, atol=1e-4)
    assert (abs(state[2]) ** 2 > 0.01) == leaks


@pytest.mark.parametrize(
    "noise",
    [
        POWER_LAW | {"low_cutoff_hz": 1e5},
        {"kind": "tabulated", "frequency_hz": [1e5, 3e6, 2e7], "level_per_s": [1e4, 2e5, 5e4]},
    ],
)
def test_the_dispersive_part_is_the_hilbert_transform(noise):
    device, at = Device(noise=[noise]), 2 * np.pi * 1.3e6

    def density(omega):
        return device.noise[0].density(np.array(omega))

    edge = 2 * np.pi * 2e7
    known = quad(density, -edge, edge, weight="cauchy", wvar=at, limit=500, epsrel=1e-5)[0] / np.pi
    assert device.spectrum(at).imag == pytest.approx(known, rel=2e-3)


def test_the_bath_qubit_splits_the_spectrum():
    noise = {"kind": "squared_ou", "variance_rad_per_s": 2e5, "rate_per_s": 5e6}
    device = Device(noise=[noise], bath_qubit={"frequency_hz": 3e6, "polarization": 0, "coupling": [1, 0, 1]})
    omega, split = np.linspace(0, 4e7, 9), 2 * np.pi * 3e6
    lines = sum(w / (1e7 + 1j * (omega - at)) for at, w in ((0, 1), (split, 0.5), (-split, 0.5)))
    np.testing.assert_allclose(device.spectrum(omega), 4 * 2e5**2 * lines)


def test_the_dispersive_part_of_a_power_law_holds_over_eleven_decades():
    """f^(−α) has Im S̃ = −tan(πα/2)·Re S̃ far from its cutoffs."""
    law = {
        "level_per_s": 1e3,
        "reference_hz": 1,
        "exponent": 0.5,
        "low_cutoff_hz": 1e-6,
        "high_cutoff_hz": 1e12,
    }
    spectrum = Device(noise=[{"kind": "power_law", **law}]).spectrum(np.geomspace(1e-1, 1e10, 12))
    assert spectrum.imag / spectrum.real == pytest.approx(-1, abs=0.01)
