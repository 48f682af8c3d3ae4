import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionDurations, PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from scipy.linalg import expm

from ccqns_experiments.framework.decoupling import decoupling_pass_options
from ccqns_lab import InputError, Pulse, PulseSequence, standard_sequence

WIDTH = 32
DURATIONS = InstructionDurations([("x", None, WIDTH), ("rz", None, 0), ("h", None, WIDTH)], dt=1e-9)


def padded(sequence, alignment=1):
    """The instructions with which Qiskit fills a wait as long as the sequence."""
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(round(sequence.duration * 1e9), 0)
    circuit.h(0)
    padding = PadDynamicalDecoupling(
        DURATIONS, pulse_alignment=alignment, **decoupling_pass_options(sequence)
    )
    return [each.operation for each in PassManager([ALAPScheduleAnalysis(DURATIONS), padding]).run(circuit)][
        1:-1
    ]


@given(st.integers(1, 12), st.integers(1, 2), st.sampled_from([1, 16]), st.integers(0, 1000))
def test_the_pass_plays_each_pulse_at_its_time_and_phase(pairs, repetitions, alignment, seed):
    random = np.random.default_rng(seed)
    gaps = alignment * random.integers(1, 300, 2 * pairs + 1) * (random.random(2 * pairs + 1) < 0.8)
    gaps[-1] += alignment
    starts, phases = gaps[:-1].cumsum() + WIDTH * np.arange(2 * pairs), random.uniform(-4, 4, 2 * pairs)
    phases[-1] += phases[::2].sum() - phases[1::2].sum()
    pulses = tuple(
        Pulse(start / 1e9, np.pi, WIDTH / 1e9, phase) for start, phase in zip(starts, phases, strict=True)
    )
    cycle = gaps.sum() + 2 * pairs * WIDTH
    operations = padded(PulseSequence("idle", cycle / 1e9, repetitions, pulses), alignment)

    times = np.cumsum(
        [each.duration if each.name == "delay" else WIDTH * (each.name == "x") for each in operations]
    )
    flips = [index for index, each in enumerate(operations) if each.name == "x"]
    assert times[-1] == cycle * repetitions
    assert (times[flips] - WIDTH).tolist() == np.add.outer(
        cycle * np.arange(repetitions), starts
    ).ravel().tolist()
    gates = [each for each in operations if each.name != "delay"]
    for index, phase in enumerate(np.tile(phases, repetitions)):
        before, flip, after = map(Operator, gates[3 * index : 3 * index + 3])
        drive = np.cos(phase) * np.array([[0, -1j], [1j, 0]]) + np.sin(phase) * np.array([[0, 1], [1, 0]])
        # Equal up to a global phase would also hold for the opposite axis, so x's own phase is taken out.
        assert -1j * before.compose(flip).compose(after).data == pytest.approx(expm(-0.5j * np.pi * drive))


@pytest.mark.parametrize(
    ("family", "fault"),
    [("ramsey", "has no pulse"), ("echo", "makes another rotation"), ("spin_locking", "of another area")],
)
def test_what_the_pass_cannot_play_is_refused(family, fault):
    with pytest.raises(InputError, match=fault):
        decoupling_pass_options(standard_sequence(family, cycle=1e-6))
