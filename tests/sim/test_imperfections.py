"""The flaws of a real qubit, on both engines and against closed forms."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit

from ccqns_lab import DoubtfulResult, DriveLimits, PulseSequence, train_filter
from ccqns_lab.control.ladder import flip_train, lock_train
from ccqns_sim import Device, PairDevice, SimulatedBackend, bundled_device, simulate, waveform_qubit

LIMITS = DriveLimits(min_width=20e-9, max_rabi=2 * math.pi * 25e6)
# Noise too weak to matter, which makes the fast engine step through traces.
SAMPLED = [{"kind": "gaussian_line", "height_per_s": 1e-3, "center_hz": 1e5, "fwhm_hz": 1e4}]
ENGINES = pytest.mark.parametrize(
    ("engine", "noise"),
    [("fast", []), ("fast", SAMPLED), ("dynamics", [])],
    ids=["solved", "sampled", "dynamics"],
)


def grid(train, engine="fast", **keys):
    train = PulseSequence("train", train.cycle, train.repetitions, train.pulses)
    return simulate([train], Device(**keys), shots=0, engine=engine, traces=256, seed=0).grid("train").mean


@ENGINES
@pytest.mark.parametrize(("kind", "pulses"), [("cpmg", 16), ("triple", 48), ("wide", 16), ("xy", 16)])
def test_each_pulse_loses_and_leaks_its_share(engine, noise, kind, pulses):
    errors = {"loss": 0.01, "leakage": 0.004, "lock_loss_per_s": 1e7, "lock_rabi_hz": 1e6}
    train = flip_train(f"auto1_1_{kind}", 16, 140e-9, LIMITS)
    up, down = grid(train, engine, noise=noise, pulse_errors=errors)[2:4, 1]
    assert (up - down) / 2 == pytest.approx(math.exp(-0.014 * pulses), abs=1e-3)
    assert (up + down) / 2 == pytest.approx(math.expm1(-0.004 * pulses), abs=1e-3)


@ENGINES
def test_a_spin_lock_loses_by_its_own_law(engine, noise):
    errors = {"loss": 0.05, "lock_loss_per_s": 4e5, "lock_rabi_hz": 2e7, "lock_exponent": 2}
    lock = lock_train("lock", 2 * math.pi * 1e7, 3e-6, LIMITS)
    left = grid(lock, engine, noise=noise, pulse_errors=errors)[2, 1]
    assert -math.log(left) == pytest.approx(1e5 * lock.duration, rel=0.03)


@ENGINES
def test_a_warm_qubit_starts_in_its_equilibrium_and_relaxes_to_it(engine, noise):
    read = grid(PulseSequence("wait", 10e-6), engine, noise=noise, t1_us=10, thermal_population=0.1)
    assert read[4:, 2] == pytest.approx([0.8, 0.8 - 1.6 / math.e], abs=1e-3)
    assert read[0, 0] == pytest.approx(0.8 * math.exp(-0.5), abs=1e-3)


@ENGINES
@pytest.mark.parametrize(
    ("lines", "beat"), [(2, math.cos(0.3 * math.pi)), (3, (1 + 2 * math.cos(0.6 * math.pi)) / 3)]
)
def test_hyperfine_lines_beat(engine, noise, lines, beat):
    read = grid(
        PulseSequence("wait", 150e-9), engine, noise=noise, hyperfine={"splitting_hz": 2e6, "lines": lines}
    )
    assert read[0, :2] == pytest.approx([beat, 0], abs=1e-3)


@pytest.mark.parametrize("engine", ["fast", "dynamics"])
def test_a_triggered_tone_turns_the_qubit_and_takes_no_coherence(engine):
    tone = {"kind": "tone", "amplitude_rad_per_s": 2e5, "frequency_hz": 6e4, "phase_pi": 0.2}
    wait = PulseSequence("wait", 4e-6)
    angle = 4e5 * (np.exp(0.2j * math.pi) * train_filter(wait, 2 * math.pi * 6e4)[2]).real
    assert grid(wait, engine, noise=[tone])[0, :2] == pytest.approx([np.cos(angle), np.sin(angle)], abs=1e-3)


def test_t1_and_the_readout_wander_by_their_rms_and_hold_still_in_between():
    drift = {"shot_period_us": 1e6, "t1_rms": 0.2, "readout_rms": 0.1, "correlation_time_s": 1, "hold_s": 10}
    device = Device(t1_us=50, read_0_given_1=0.05, drift=drift)
    states = [device.drifted(10 * step + 1, 7) for step in range(400)]
    logs = np.log([(state.t1_us / 50, state.read_0_given_1 / 0.05) for state in states])
    assert logs.std(axis=0) == pytest.approx([0.2, 0.1], rel=0.15)
    assert device.drifted(9, 7) == states[0] != states[1]


def test_a_backend_reads_with_the_errors_of_the_moment():
    drift = {"shot_period_us": 1, "readout_rms": 0.5, "correlation_time_s": 0.1, "hold_s": 1}
    backend, circuit = (
        SimulatedBackend(Device(read_1_given_0=0.05, drift=drift), seed=1),
        QuantumCircuit(1, 1),
    )
    circuit.measure(0, 0)
    ones = [backend.run(circuit, shots=10**6).result().get_counts()["1"] for _ in range(30)]
    assert np.log(ones).std() == pytest.approx(0.5, rel=0.4)


def test_a_bundled_qubit_still_serves_where_its_flaws_cannot():
    with pytest.warns(DoubtfulResult, match="leaves out drift"):
        assert waveform_qubit("transmon")(np.zeros(4), 1e-9) < 0.1
    with pytest.warns(DoubtfulResult, match="leaves out pulse_errors"):
        assert PairDevice(qubit0=bundled_device("transmon")).qubit0.pulse_errors is None


def test_a_locks_loss_needs_its_rabi_rate():
    with pytest.raises(ValueError, match="lock_rabi_hz must be given"):
        Device(pulse_errors={"lock_loss_per_s": 1})
