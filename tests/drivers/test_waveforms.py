from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from ccqns_drivers.waveforms.circuits import compile_circuit
from ccqns_drivers.waveforms.drive import MHZ, Drive
from ccqns_drivers.waveforms.playlist import LABONEQ, QUA, playlist
from ccqns_drivers.waveforms.program import Segment, quantise, regroup, unroll
from ccqns_drivers.waveforms.trains import snap, train_segment
from ccqns_lab import InputError, Pulse, PulseSequence
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.measurements import ALL_SETTINGS, PREPARED_VECTORS
from ccqns_lab.io.circuits import tomography_circuit

NS = 1e-9
DRIVE = Drive(dt=NS, full_scale_rabi=200 * MHZ)
GENERIC = PulseSequence(
    "generic",
    800 * NS,
    7,
    (Pulse(20 * NS, 2.1, 300 * NS, 0.4), Pulse(200 * NS, -1.3, 600 * NS, 1.9)),
    phi_r=0.7,
)
angles = st.floats(-7, 7)


def expectations(sequence, drive, evolve, detuning=0.0):
    programs = [compile_circuit(tomography_circuit(sequence, setting), drive) for setting in ALL_SETTINGS]
    ones = [evolve(unroll(program) * drive.full_scale_rabi, drive.dt, detuning) for program in programs]
    return 1 - 2 * np.reshape(ones, (6, 3))


@given(
    st.lists(st.tuples(st.integers(1, 90), st.integers(0, 40)), min_size=1, max_size=5),
    st.integers(1, 300),
    st.integers(1, 20),
)
def test_regrouping_changes_no_sample_and_no_time(shapes, minimum, granule):
    rng = np.random.default_rng(0)
    program = tuple(Segment(rng.normal(size=size) + 1j, repeats) for size, repeats in shapes)
    grouped, lead = regroup(program, minimum=minimum, granule=granule)
    before, after = unroll(program), unroll(grouped)
    assert all(part.samples.size >= minimum and part.samples.size % granule == 0 for part in grouped)
    assert np.array_equal(after, np.pad(before, (lead, after.size - before.size - lead)))


@given(
    st.lists(
        st.tuples(st.integers(1, 1500), st.integers(1, 3), st.lists(st.floats(0, 1), max_size=4)), max_size=3
    ),
    st.sampled_from([LABONEQ, QUA]),
)
def test_a_playlist_keeps_every_time_on_the_stacks_grid(shapes, grid):
    program = []
    for size, repeats, places in shapes:
        program.append(Segment(np.zeros(size, dtype=complex), repeats))
        program[-1].samples[[int(place * (size - 1)) for place in places]] = (5 - 9j) / grid.levels
    listed = playlist([tuple(program)], grid)
    waves = [np.array(wave["i"]) + 1j * np.array(wave["q"]) for wave in listed["waves"]]
    steps = [step for loop in listed["circuits"][0] for step in loop["steps"] * loop["repeats"]]
    pieces = [waves[step["play"]] if "play" in step else np.zeros(step["wait"]) for step in steps]
    assert all(piece.size >= grid.shortest and piece.size % grid.granule == 0 for piece in pieces)
    for wave in waves:
        assert np.diff(np.flatnonzero(wave), prepend=0, append=wave.size).max() <= 8 * grid.shortest
    played, wanted = np.concatenate([[], *pieces]), np.rint(unroll(tuple(program)) * grid.levels)
    assert np.array_equal(np.trim_zeros(played), np.trim_zeros(wanted))
    assert 0 <= played.size - wanted.size < 2 * grid.shortest


def test_a_flat_drive_keeps_its_area_on_a_coarse_converter():
    levels = quantise(np.r_[np.zeros(5), np.full(1000, 0.123 - 1j), np.zeros(5)], 127) * 127
    assert np.abs(levels - levels.round()).max() < 1e-9
    assert abs(levels.sum() - (123 - 1000j) * 127) <= 0.5
    assert not levels[:5].any()
    assert not levels[-5:].any()
    assert levels.imag.min() == -127


def test_repetitions_stay_a_loop(paper):
    program = compile_circuit(tomography_circuit(replace(paper[0], repetitions=5000), ALL_SETTINGS[0]), DRIVE)
    grouped, _ = regroup(program, minimum=250, granule=16)
    assert [(part.samples.size, part.repeats) for part in grouped] == [(256, 1), (960, 5000), (256, 1)]


def test_overlapping_pulses_add_and_keep_their_area(paper, intended):
    for sequence in paper:
        assert snap(sequence, DRIVE) == sequence
        segment = train_segment(sequence, DRIVE)
        assert np.abs(unroll((segment,)) - intended(sequence, 1e9)).max() < 1e-9
        area = segment.samples.sum() * DRIVE.full_scale_rabi * NS
        assert area == pytest.approx(-1j * sum(pulse.area for pulse in sequence.pulses), abs=1e-9)


@given(st.floats(200, 900), st.floats(0, 1), st.floats(6, 150), st.sampled_from([1e9, 1.2e9, 2.4e9]))
def test_snapping_is_to_the_nearest_sample_and_final(cycle, place, width, rate):
    drive = replace(DRIVE, dt=1 / rate)
    pulse = Pulse(place * (cycle - width) * NS, 1.0, width * NS)
    played = snap(PulseSequence("s", cycle * NS, 3, (pulse,)), drive)
    times = np.array([played.cycle, played.pulses[0].width, played.pulses[0].start]) * rate
    assert np.allclose(times, times.round(), atol=1e-5, rtol=0)
    assert np.all(
        np.abs(times - np.array([cycle * NS, pulse.width, pulse.start]) * rate) <= [0.501, 0.501, 1.001]
    )
    assert snap(played, drive) == played


@given(st.floats(-0.25, 0.25))
def test_compression_is_undone_up_to_the_limit(compression):
    drive = replace(DRIVE, compression=compression)
    wanted = np.linspace(0, drive.max_rabi, 50) * np.exp(0.3j)
    sent = drive.amplitudes(wanted, "a ramp")
    assert 1 - 1e-9 < np.abs(sent).max() <= 1
    assert sent * (1 - compression * np.abs(sent) ** 2) * drive.full_scale_rabi == pytest.approx(
        wanted.conj()
    )


def test_tomography_circuits_measure_the_train(evolve):
    ideal = PREPARED_VECTORS @ ideal_rotation(GENERIC).T
    assert np.abs(expectations(GENERIC, DRIVE, evolve) - ideal).max() < 1e-4
    assert np.abs(expectations(None, DRIVE, evolve) - PREPARED_VECTORS).max() < 1e-12


def test_slow_noise_does_not_see_the_time_that_gates_take(evolve):
    detuning, drive = 0.1 * MHZ, replace(DRIVE, gate_width=40 * NS)
    ideal = PREPARED_VECTORS @ ideal_rotation(GENERIC, detuning=detuning).T
    plain = expectations(GENERIC, replace(drive, refocus=False), evolve, detuning)
    assert np.abs(plain - ideal).max() > 0.01
    assert np.abs(expectations(GENERIC, drive, evolve, detuning) - ideal).max() < 5e-4


def test_long_gates_beside_a_short_train_are_doubted():
    circuit = tomography_circuit(PulseSequence("brief", 500 * NS), ALL_SETTINGS[0])
    with pytest.warns(DoubtfulResult, match="long beside"):
        compile_circuit(circuit, replace(DRIVE, gate_width=50 * NS))


@given(st.lists(st.tuples(st.sampled_from(["rx", "ry", "rz", "x", "h", "delay"]), angles), max_size=8))
def test_ordinary_circuits_agree_with_their_state_vector(evolve, steps):
    circuit = QuantumCircuit(1, 1)
    for name, angle in steps:
        arguments = {"delay": [9], "x": [], "h": []}.get(name, [angle])
        getattr(circuit, name)(*arguments, 0)
    expected = Statevector(circuit).probabilities()[1]
    circuit.measure(0, 0)
    samples = unroll(compile_circuit(circuit, DRIVE))
    assert evolve(samples * DRIVE.full_scale_rabi, NS) == pytest.approx(expected, abs=1e-8)


def test_each_gate_is_a_pulse_about_its_own_axis():
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.x(0)
    circuit.y(0)
    circuit.rx(-np.pi, 0)
    circuit.rz(np.pi / 2, 0)
    circuit.x(0)
    circuit.measure(0, 0)
    areas = [
        part.samples.sum().conj() * DRIVE.full_scale_rabi * NS for part in compile_circuit(circuit, DRIVE)
    ]
    assert areas == pytest.approx(np.pi * np.array([0.5, 1, 1j, -1, -1j]))


def test_a_turn_about_z_carries_into_a_later_train(evolve):
    circuit = QuantumCircuit(1, 1)
    circuit.rx(0.9, 0)
    circuit.barrier(0)
    circuit.rz(np.pi / 2, 0)
    circuit.compose(tomography_circuit(GENERIC, ALL_SETTINGS[12]), inplace=True)  # z+, then x
    expected = (ideal_rotation(GENERIC) @ [np.sin(0.9), 0, np.cos(0.9)])[0]
    samples = unroll(compile_circuit(circuit, DRIVE))
    assert 1 - 2 * evolve(samples * DRIVE.full_scale_rabi, NS) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "sequence", "message"),
    [
        ({"max_amplitude": 0.005}, GENERIC, "must stay within 1 MHz, but sequence 'generic' needs"),
        ({"max_amplitude": 1.5}, GENERIC, "max_amplitude must lie"),
        ({"min_width": 400 * NS}, GENERIC, "at least 400 ns wide"),
        ({"gate_width": 4 * NS}, GENERIC, "gate_width_ns must be at least"),
        ({}, replace(GENERIC, cycle=800.4 * NS), "as_played"),
    ],
)
@pytest.mark.filterwarnings("ignore:Preparation and basis pulses")
def test_limits_are_refused_and_never_clipped(changes, sequence, message):
    with pytest.raises(InputError, match=message):
        compile_circuit(tomography_circuit(sequence, ALL_SETTINGS[0]), replace(DRIVE, **changes))
