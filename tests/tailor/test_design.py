from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ccqns_lab import DriveLimits, InputError, Pulse, PulseSequence, standard_sequence
from ccqns_lab.control.bounds import broken_limit
from ccqns_lab.control.channels import CROSS_CHANNELS
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.design.tailoring.advice import advise
from ccqns_lab.design.tailoring.gate import ANGLES, standard_gates, tailor_gate
from ccqns_lab.design.tailoring.idle import tailor_idle
from ccqns_lab.design.tailoring.objective import Objective
from ccqns_lab.results.posterior import Infidelity, Posterior
from ccqns_lab.spectra.coherency import Coherency
from ccqns_sim import Device

MHZ = 2e6 * np.pi
LIMITS = DriveLimits(min_width=20e-9, max_rabi=25 * MHZ, max_pulses=8, grid=2e-9)
PINK = {
    "kind": "power_law",
    "level_per_s": 1e5,
    "reference_hz": 1e3,
    "low_cutoff_hz": 1e4,
    "high_cutoff_hz": 1e8,
}


def pink(hertz):
    return 1e8 / np.maximum(hertz, 1e4)


def about_x(angle):
    return Rotation.from_rotvec([angle, 0, 0]).as_matrix()


def assert_playable(advice, limits, rotation):
    for sequence in advice.sequences:
        times = [sequence.cycle, *(time for each in sequence.pulses for time in (each.start, each.width))]
        samples = np.array(times) / limits.grid
        assert samples == pytest.approx(samples.round(), abs=1e-6)
        assert all(each.width > limits.min_width * (1 - 1e-9) for each in sequence.pulses)
        assert broken_limit(sequence, limits) is None
        assert ideal_rotation(sequence) == pytest.approx(rotation, abs=1e-5)


@pytest.fixture(scope="module")
def every_channel(model_of):
    spectra = {
        "z": pink,
        "x": lambda f: 2e3 / (1 + (f / 2e6) ** 2),
        "y": lambda f: 300,
        "amplitude": lambda f: 1e-11,
    }
    model = model_of(spectra, [(9e5, 2e4, 3e9)], error=0, static_variance=3e10, relaxation=1e3)
    # Noise on x and z is correlated, with a coherency of 0.6.
    noise = model.noise
    tie = Coherency.beside(CROSS_CHANNELS["re_s_xz"], noise.backgrounds[0].spline)
    noise = noise.with_component(tie, [0.6] * len(tie.names))
    model = replace(model, noise=noise, covariance=np.zeros((len(noise.values),) * 2))
    return model, Objective(Posterior(model, 1e-6, 2), 1e-6, 0.0, 256)


@settings(max_examples=2)
@given(st.integers(0, 1000))
def test_the_objective_follows_the_forward_model_on_every_channel(every_channel, seed):
    (model, objective), random = every_channel, np.random.default_rng(seed)
    pulses = (Pulse(k * 2e-7, random.uniform(1, 3), 4e-7, random.uniform(0, 6)) for k in range(4))
    sequence, edges = PulseSequence("any", 1e-6, pulses=tuple(pulses)), np.linspace(0, 1e-6, 101)
    areas, target = (
        np.diff(sequence.drive_area(edges)),
        Rotation.from_matrix(ideal_rotation(sequence)).as_quat(),
    )
    found = objective(edges, np.column_stack([areas.real, areas.imag]), target).value
    assert found == pytest.approx(whole := model.gate_infidelity(sequence).value, rel=0.03)
    assert Infidelity(Posterior(model, 1e-6, 2), sequence)()[0] == pytest.approx(whole, rel=0.005)


@given(st.integers(0, 1000))
def test_the_gradient_is_that_of_the_objective(every_channel, seed):
    objective, random = every_channel[1], np.random.default_rng(seed)
    edges, areas = np.linspace(0, 1e-6, 13), random.normal(0, 0.1, (12, 2))
    # Searches move the edges of the gaps alone, and keep each pulse's length.
    areas[3] = areas[8] = 0
    move, turn = 1e-13 * (abs(np.arange(13) - 6) < 3), random.normal(0, 1e-6, areas.shape) * (areas != 0)
    found = objective(edges, areas)
    by_edges = objective(edges + move, areas).value - objective(edges - move, areas).value
    by_areas = objective(edges, areas + turn).value - objective(edges, areas - turn).value
    assert by_edges / 2 == pytest.approx(found.by_edges @ move, rel=1e-3, abs=1e-15)
    assert by_areas / 2 == pytest.approx((found.by_areas * turn).sum(), rel=1e-3, abs=1e-15)


def test_tailored_timing_dodges_lines_on_the_simulator(model_of, simulated):
    centers, limits = (1.5e5, 2.7e5), LIMITS
    advice = tailor_idle(model_of({"z": pink}, [(each, 2e3, 4e9) for each in centers]), 10e-6, limits)
    height = 4e9 / 2e3 / np.sqrt(np.pi / np.log(16))
    lines = [
        {"kind": "gaussian_line", "center_hz": each, "fwhm_hz": 2e3, "height_per_s": height}
        for each in centers
    ]
    device, first = Device(noise=[PINK, *lines]), advice.candidates[0]
    assert first.sequence.name == "tailored"
    assert_playable(advice, limits, np.eye(3))
    own = simulated(first.sequence, device)
    assert own == pytest.approx(first.infidelity.value, abs=2 * first.infidelity.stderr)
    assert min(simulated(each, device) for each in advice.sequences[1:]) > 1.7 * own
    # Eight pulses in a row that are 1% too strong would cost 0.01.
    assert simulated(first.sequence, device.model_copy(update={"amplitude_error": 0.01})) < own + 1e-4


def test_plain_pink_noise_gets_a_standard_sequence(model_of):
    advice = tailor_idle(model_of({"z": pink}, static_variance=1e9), 10e-6, LIMITS)
    assert advice.sequences[0].name == advice.standard in ("xy8_1", "xy4_2")
    assert advice.gain.value == pytest.approx(1, abs=0.05)
    assert advice.warnings == ()


@pytest.mark.parametrize(("log_error", "recommended"), [(0.1, "tailored"), (1.5, "xy4_1")])
def test_a_gain_must_hold_over_the_fits_uncertainty(model_of, log_error, recommended):
    """Two pulses avoid a line that four would meet, at the price of more 1/f noise."""
    model = model_of({"z": pink}, [(2e5, 2e3, 1e8)])
    model.covariance[-1, -1] = log_error**2
    four = standard_sequence("xy4", cycle=10e-6)
    two = standard_sequence("cpmg", cycle=10e-6, order=2, name="tailored")
    advice = advise(model, Posterior(model, 10e-6, 128), [four], [two], robust=False)
    assert advice.gain.value > 1.3
    assert advice.sequences[0].name == recommended


def test_doubts_about_the_data_and_the_limits_are_said(model_of):
    model, limits = model_of({"z": pink}), replace(LIMITS, max_pulses=2)
    doubts = " ".join(tailor_idle(model, 0.5e-6, limits, measured=[(1e5, 1e6)]).warnings)
    assert "frequencies that the data did not measure" in doubts
    assert "as a Ramsey signal would" in doubts
    advice = tailor_idle(model, 60e-9, limits)
    assert ([each.name for each in advice.sequences], advice.gain) == (["free"], None)
    assert "No decoupling fits" in advice.warnings[0]
    with pytest.raises(InputError, match="The idle time must lie between"):
        tailor_idle(model, 2e5, limits)


@pytest.mark.parametrize(("gate", "one_pulse"), [("x", False), ("sx", True)])
def test_a_tailored_gate_beats_the_standard_ones_under_slow_noise(model_of, simulated, gate, one_pulse):
    limits = DriveLimits(min_width=60e-9, max_rabi=8 * MHZ, max_pulses=7, one_pulse=one_pulse)
    # The simulator solves this noise without sampling.
    device = Device(
        noise=[
            {"kind": "lorentzian", "level_per_s": 2e11 / np.pi, "cutoff_hz": 1},
            {"kind": "white", "level_per_s": 50},
        ]
    )
    advice = tailor_gate(model_of({"z": lambda f: 50}, static_variance=2e11), gate, limits)
    assert_playable(advice, limits, target := about_x(ANGLES[gate]))
    own, *others = (simulated(each, device, target) for each in advice.sequences)
    assert own == pytest.approx(advice.candidates[0].infidelity.value, rel=0.1)
    assert min(others) > 5 * own
    if one_pulse:
        assert {(each.area, each.width) for each in advice.sequences[0].pulses} == {(np.pi / 2, 63 * 1e-9)}


@pytest.mark.parametrize("angle", ANGLES.values())
def test_bb1_and_corpse_cancel_their_errors(angle):
    """CORPSE's angles hold for a steady drive, so here each of its pulses is made rectangular."""
    gates = {each.name: each for each in standard_gates(angle, DriveLimits())}

    def miss(name, gain, detuning):
        turn = Rotation.identity()
        for each in gates[name].pulses:
            axis = np.array([gain * np.sin(each.phase), gain * np.cos(each.phase), detuning])
            turn = Rotation.from_rotvec(each.area * axis) * turn
        return (Rotation.from_rotvec([-angle, 0, 0]) * turn).magnitude()

    assert miss("bb1", 1.01, 0) < miss("plain", 1.01, 0) / 1000
    assert miss("corpse", 1, 0.01) < miss("plain", 1, 0.01) / 50


def test_a_short_train_is_blind_to_the_slow_noise_that_it_refocuses(model_of, simulated):
    """Its filter rises as ω⁴ through all the band in which this noise lies."""
    model = model_of({"z": lambda f: 1e6 / (1 + (f / 5e4) ** 2)})
    train = standard_sequence("xy4", cycle=200e-9)
    device = Device(noise=[{"kind": "lorentzian", "level_per_s": 1e6, "cutoff_hz": 5e4}])
    assert model.gate_infidelity(train).value == pytest.approx(simulated(train, device), rel=0.03)
