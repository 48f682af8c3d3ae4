"""Compression and noise of the drive. Rows of `expect` are x+ x- y+ y- z+ z-, and columns are x y z."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_sim import Device, waveform_qubit
from ccqns_sim.engines.model import sampled_model, solved_map
from ccqns_sim.noise.plan import sampled_plan, solved_plan
from ccqns_sim.timeline import Timeline

WIDTH = 40e-9
TRAIN = PulseSequence("train", 250e-9, 6, (Pulse(100e-9, np.pi, WIDTH),))
STATIC = {"kind": "static", "rms": 0.05}
WHITE = {"kind": "white", "level_per_hz": 3e-10}
LORENTZIAN = {"kind": "lorentzian", "level_per_hz": 2e-9, "cutoff_hz": 1e6}
LINE = {"kind": "gaussian_line", "height_per_hz": 2e-9, "center_hz": 4e6, "fwhm_hz": 5e5}
PINK = {"kind": "power_law", "level_per_hz": 2e-10, "reference_hz": 1e6}
PINK |= {"low_cutoff_hz": 1e3, "high_cutoff_hz": 3e7}
COMPRESSION = {"fraction": 0.05, "reference_rabi_hz": 25e6}
FLAWS = {"t1_us": 20, "detuning_hz": 1e5, "amplitude_error": 0.01, "compression": COMPRESSION}
BATH = {"frequency_hz": 3e6, "polarization": -0.8, "coupling": [1, 0, 1]}
DEPHASING = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2e6}
both_engines = pytest.mark.parametrize("engine", ["fast", "dynamics"])


def integrated(sequence, rabi, detuning_hz=0.0, white=0.0):
    """The Bloch map when `rabi` turns the asked drive into the played one."""

    def slope(time, state):
        played = rabi(complex(sequence.drive(time)))
        turn = np.cross(np.eye(3), [played.real, played.imag, 0.0])
        precession = np.cross(np.eye(3), [0.0, 0.0, -2 * np.pi * detuning_hz])
        return ((turn + precession + white / 2 * turn @ turn) @ state.reshape(3, 3)).ravel()

    state, knots = np.eye(3).ravel(), sequence.knots(1)
    for span in pairwise(knots):
        state = solve_ivp(slope, span, state, method="DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    return np.linalg.matrix_power(state.reshape(3, 3), sequence.repetitions)


@both_engines
def test_overlapping_pulses_are_compressed_after_they_add(expect, engine):
    """The halves peak at the reference rate together, and ⟨(1 − cos)³⟩/4 = 5/8."""
    halves = PulseSequence("halves", WIDTH, 3, (Pulse(0, np.pi / 2, WIDTH),) * 2)
    angle = 3 * np.pi * (1 - 5 / 8 * 0.05) * 1.01
    values, _ = expect(halves, Device(compression=COMPRESSION, amplitude_error=0.01), engine=engine)
    assert values[4] == pytest.approx([np.sin(angle), 0, np.cos(angle)], abs=1e-5)


@both_engines
def test_compression_and_white_noise_against_direct_integration(expect, generic, engine):
    sequence = replace(generic, phi_r=0.0)
    compression = {"fraction": 0.1, "reference_rabi_hz": 1e8}
    device = Device(compression=compression, drive_noise=[WHITE], detuning_hz=3e5)
    known = integrated(sequence, lambda f: f * (1 - 0.1 * abs(f / (2e8 * np.pi)) ** 2), 3e5, 3e-10)
    np.testing.assert_allclose(expect(sequence, device, engine=engine)[0][::2].T, known, atol=1e-4)


@pytest.mark.parametrize(("asked_mhz", "played_mhz"), [(5, 5 * 26 / 27), (15, 10), (40, 10)])
def test_the_output_stays_at_its_maximum(asked_mhz, played_mhz):
    qubit = waveform_qubit(Device(compression={"fraction": 1 / 27, "reference_rabi_hz": 5e6}))
    known = np.sin(np.pi * played_mhz * 0.03) ** 2
    assert qubit(np.full(30, 2e6j * np.pi * asked_mhz), 1e-9) == pytest.approx(known, abs=1e-6)


@both_engines
def test_static_noise_is_an_average_over_amplitudes(expect, generic, engine):
    sequence, (nodes, weights) = replace(generic, phi_r=0.0), np.polynomial.hermite_e.hermegauss(7)
    maps = [integrated(sequence, lambda f, node=node: f * (1 + 0.05 * node), 3e5) for node in nodes]
    values, _ = expect(sequence, Device(drive_noise=[STATIC], detuning_hz=3e5), engine=engine)
    np.testing.assert_allclose(values[::2].T, np.average(maps, axis=0, weights=weights), atol=1e-4)


def test_static_noise_holds_still_through_a_long_rotary_echo(expect):
    pulses = Pulse(0, 20 * np.pi, 1e-6), Pulse(0.1, -20 * np.pi, 1e-6)
    values, _ = expect(PulseSequence("rotary", 0.2, 1, pulses), Device(drive_noise=[STATIC]))
    assert values[4, 2] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "noise",
    [[STATIC], [WHITE], [LORENTZIAN], [LINE], [PINK], [LINE, STATIC, WHITE]],
    ids=lambda noise: " + ".join(each["kind"] for each in noise),
)
def test_turns_about_one_axis_decay_by_the_variance_of_their_angle(expect, noise):
    hertz = np.append(np.linspace(0, 1e5, 2000, endpoint=False), np.linspace(1e5, 4e8, 40_001))
    pulse = np.pi * (np.sinc(hertz * WIDTH) + (np.sinc(hertz * WIDTH - 1) + np.sinc(hertz * WIDTH + 1)) / 2)
    power = np.abs(pulse * np.exp(2j * np.pi * np.outer(hertz, 250e-9 * np.arange(6))).sum(axis=1)) ** 2
    densities = {
        "white": 3e-10,
        "lorentzian": 2e-9 / (1 + (hertz / 1e6) ** 2),
        "gaussian_line": 2e-9 * 0.5 ** ((2 * (hertz - 4e6) / 5e5) ** 2),
        "power_law": 2e-4 / np.maximum(hertz, 1e3) * (hertz < 3e7),
    }
    variance = 2 * np.trapezoid(power * sum(densities.get(each["kind"], 0) for each in noise), hertz)
    variance += (6 * np.pi * 0.05) ** 2 * (STATIC in noise)
    values, errors = expect(TRAIN, Device(drive_noise=noise))
    assert 0.2 < values[4, 2] < 0.9
    assert values[4, 2] == pytest.approx(np.exp(-variance / 2), abs=max(4 * errors[4, 2], 5e-5))
    assert values[2, 1] == pytest.approx(1, abs=1e-5)


def test_a_square_waveform_feels_drive_noise_only_while_it_is_on():
    rabi, time = 2 * np.pi * 1e7, 200e-9
    qubit = waveform_qubit(Device(drive_noise=[WHITE, STATIC]))
    decay = (3e-10 * rabi**2 * time + (0.05 * rabi * time) ** 2) / 2
    drive = np.pad(np.full(200, rabi), 50)
    assert qubit(drive, 1e-9) == pytest.approx((1 - np.exp(-decay)) / 2, abs=2e-5)


def test_a_distant_third_level_leaves_static_noise_as_it_is(expect):
    device = Device(drive_noise=[STATIC], transmon={"anharmonicity_hz": -1e9})
    values, _ = expect(PulseSequence("turn", 200e-9, 1, (Pulse(0, 2 * np.pi, 200e-9),)), device)
    assert values[4, 2] == pytest.approx(np.exp(-((0.05 * 2 * np.pi) ** 2) / 2), abs=1e-3)


def test_free_evolution_feels_no_drive_noise(expect):
    free, noisy = PulseSequence("free", 1e-6), Device(noise=[DEPHASING], drive_noise=[LINE, WHITE])
    assert (expect(free, noisy) == expect(free, Device(noise=[DEPHASING]))).all()


@pytest.mark.parametrize("cutoff", [1e6, 1e9], ids=["lorentzian", "nearly white"])
def test_sampling_agrees_with_solving(generic, cutoff):
    coloured = LORENTZIAN | {"cutoff_hz": cutoff, "level_per_hz": 5e-10}
    device = Device(noise=[DEPHASING], drive_noise=[coloured, WHITE | {"level_per_hz": 5e-11}], **FLAWS)
    timeline = Timeline.of(generic)
    known = solved_map(device, timeline, "fast", solved_plan(device, timeline))
    model = sampled_model(device, timeline, "fast", sampled_plan(device, timeline))
    maps = model.replicates(1, range(64), 256)
    assert (np.abs(maps.mean(axis=0) - known) < 4 * np.hypot(maps.std(axis=0) / 8, 1e-4)).all()


@pytest.mark.parametrize("bath", [None, BATH], ids=["classical", "bath qubit"])
def test_engines_agree_on_the_same_traces(generic, bath):
    device = Device(noise=[DEPHASING], drive_noise=[LINE, STATIC, WHITE], bath_qubit=bath, **FLAWS)
    timeline = Timeline.of(generic)
    plan = sampled_plan(device, timeline)
    fast, dynamics = (sampled_model(device, timeline, engine, plan) for engine in ("fast", "dynamics"))
    batches = list(fast.sampler.replicate(np.random.default_rng(1), 8))
    np.testing.assert_allclose(fast.solver.maps(batches), dynamics.solver.maps(batches), atol=1e-3)
