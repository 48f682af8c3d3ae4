"""What a lab's function is given, and what it may return."""

import time
from math import pi
from threading import Thread

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from scipy.spatial.transform import Rotation

from ccqns_drivers import FunctionBackend, FunctionError, PulseProgram
from ccqns_lab import DriveLimits, InputError, Pulse, PulseSequence
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.core.measurements import ALL_SETTINGS, AXES, PREPARATIONS, PREPARED_VECTORS, Setting
from ccqns_lab.io.circuits import tomography_circuit

NS = 1e-9
ONE = tomography_circuit(None, Setting("z-", "z"))
ANGLES = st.floats(-pi, pi)


def programs_of(circuits, **options):
    seen = []

    def play(program, shots):
        seen.append(program)
        return np.zeros((shots, len(program.parts)))

    FunctionBackend(play, **options).run(circuits, shots=1)
    return seen


def turned(pulses):
    turn = Rotation.identity()
    for pulse in pulses:
        turn = (
            Rotation.from_rotvec(pulse.area * np.array([np.sin(pulse.phase), np.cos(pulse.phase), 0])) * turn
        )
    return turn


@given(st.lists(st.tuples(ANGLES, ANGLES), max_size=3), ANGLES, st.sampled_from(ALL_SETTINGS))
def test_the_pulses_alone_prepare_play_the_train_and_change_the_basis(turns, phi_r, setting):
    pulses = tuple(Pulse(100 * NS * k, area, 40 * NS, phase) for k, (area, phase) in enumerate(turns))
    train = PulseSequence("train", 2000 * NS, 3, pulses, phi_r)
    limits = DriveLimits(max_rabi=2 * pi * 25e6)
    (program,) = programs_of(tomography_circuit(train, setting), limits=limits)
    frame = Rotation.from_rotvec([0, phi_r, 0])
    wanted = (frame.inv() * turned(pulses * 3) * frame).apply(
        PREPARED_VECTORS[PREPARATIONS.index(setting.prepare)]
    )
    assert turned(program.pulses).apply([0, 0, 1])[2] == pytest.approx(
        wanted[AXES.index(setting.measure)], abs=1e-7
    )
    assert all(pulse.start >= 0 and pulse.end <= program.duration + 1e-15 for pulse in program.pulses)
    assert all(2 * abs(pulse.area) / pulse.width <= limits.max_rabi * (1 + 1e-9) for pulse in program.pulses)


@given(st.lists(st.tuples(st.floats(0, 60), ANGLES, st.floats(8, 40), ANGLES), max_size=4), st.floats(20, 50))
def test_samples_follow_the_envelope_and_keep_the_area(rows, gigahertz):
    pulses = tuple(Pulse(start * NS, area, width * NS, phase) for start, area, width, phase in rows)
    program, rate = PulseProgram((PulseSequence("loop", 100 * NS, 2, pulses),)), gigahertz / NS
    samples = program.samples(rate)
    wanted, area = np.zeros(len(samples), complex), 0
    for pulse in program.pulses:
        share, axis = (
            ((np.arange(len(samples)) + 0.5) / rate - pulse.start) / pulse.width,
            1j / np.exp(1j * pulse.phase),
        )
        wanted += (np.abs(share - 0.5) < 0.5) * pulse.area / pulse.width * (1 - np.cos(2 * pi * share)) * axis
        area += pulse.area * axis
    assert samples == pytest.approx(wanted, abs=2e5)
    assert program.samples(0.3e9).sum() / 0.3e9 == pytest.approx(area, abs=1e-6)


def test_a_pairs_trains_play_at_once_and_its_outcomes_keep_their_columns():
    train = PulseSequence("train", 2000 * NS, 1, (Pulse(900 * NS, 0.123, 20 * NS),))
    circuit = tomography_circuit(PairSequence.of(train, train), Setting("x+z+", "zx"))
    (program,) = programs_of(circuit, qubits=2)
    starts = [pulse.start for part in program.parts for pulse in part.pulses if pulse.area == 0.123]
    assert starts[0] == pytest.approx(starts[1], abs=1e-15)
    assert [(part.qubit, part.duration) for part in program.parts] == [
        (q, pytest.approx(program.duration)) for q in (0, 1)
    ]
    backend = FunctionBackend(lambda program, shots: [[1, 0], [1, 1], [1, 0]], qubits=2)
    result = backend.run(circuit, shots=3, memory=True).result()
    assert (result.get_counts(), result.get_memory()) == ({"01": 2, "11": 1}, ["01", "11", "01"])
    with pytest.raises(FunctionError, match=r"Play each of `program\.parts`"):
        FunctionBackend(lambda program, shots: len(program.pulses), qubits=2).run(circuit)


@pytest.mark.parametrize("answer", [3, np.int32(3), 3.0, [1, 0, 1, 1], np.array([True, True, False, True])])
def test_a_count_or_outcomes_may_come_in_any_numeric_type(answer):
    assert FunctionBackend(lambda *_: answer).run(ONE, shots=4).result().get_counts() == {"0": 1, "1": 3}


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (None, "but returned None"),
        ("3", "the str '3'"),
        ({"0": 1, "1": 3}, "the dict"),
        (0.75, "not a probability"),
        (5, "from 0 to 4, but returned 5"),
        (float("nan"), "but returned nan"),
        ([1, -1, 1, 1], "but one is -1"),
        ([0.1 + 1j] * 4, "Classify each IQ point"),
        ([0] * 5, r"the shape \(5,\)"),
        ([[0], [0, 1]], "the list"),
        ([], "must return 4 shots, but returned 0"),
    ],
)
def test_what_cannot_be_used_is_named(answer, cause):
    with pytest.raises(FunctionError, match=cause):
        FunctionBackend(lambda *_: answer).run(ONE, shots=4)


def test_a_batch_that_breaks_off_keeps_what_it_has_yielded():
    def play(programs, shots):
        yield from (1, 2)
        raise OSError("cable")

    backend = FunctionBackend(play)
    with pytest.raises(FunctionError, match=r"play raised OSError in line \d+ of .*test_programs.py: cable"):
        backend.run([ONE] * 3, shots=4)
    assert [counts["1"] for counts in backend.partial_result.get_counts()] == [1, 2]
    with pytest.raises(FunctionError, match="each of 3 programs, but returned 2"):
        FunctionBackend(lambda programs, shots: [1, 2]).run([ONE] * 3, shots=4)


def test_a_hang_ends_on_any_thread_and_the_functions_clean_up_runs():
    cleaned, errors = [], []

    def play(program, shots):
        try:
            time.sleep(5)
        except Exception:
            return 0
        finally:
            cleaned.append(True)

    def run():
        with pytest.raises(FunctionError, match=r"within 0\.05 s, but hung") as error:
            FunctionBackend(play, timeout=0.05).run(ONE)
        errors.append(error)

    run()
    assert cleaned
    (thread := Thread(target=run)).start()
    thread.join()
    assert len(errors) == 2


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match=r"must take \(program, shots\)"):
        FunctionBackend(lambda program: 0)
    with pytest.raises(InputError, match="rep_delay"):
        FunctionBackend(lambda *_: 0, rep_delay=-1)
    with pytest.raises(InputError, match="one qubit into each of its bits"):
        FunctionBackend(lambda *_: 0).run(QuantumCircuit(1, 1))
    strong = PulseSequence("strong", 100 * NS, 1, (Pulse(0, pi, 20 * NS),))
    with pytest.raises(InputError, match="max_rabi is 25 MHz"):
        FunctionBackend(lambda *_: 0, limits=DriveLimits(max_rabi=2 * pi * 25e6)).as_played(strong)
