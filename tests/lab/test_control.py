import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from ccqns_lab.control.filters import cycle_filter, train_filter
from ccqns_lab.control.frame import control_functions, cycle_rotations, ideal_rotation, is_periodic
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.sequences import paper_sequences

pulses = st.builds(
    Pulse, st.floats(0, 300e-9), st.floats(-np.pi, np.pi), st.floats(15e-9, 200e-9), st.floats(-np.pi, np.pi)
)
sequences = st.builds(
    PulseSequence,
    st.just("s"),
    st.just(500e-9),
    st.integers(1, 4),
    st.lists(pulses, max_size=4),
    st.floats(0, 2),
)


def test_free_evolution_has_a_sinc_filter():
    omega = np.linspace(1e5, 1e8, 3000)
    filters = train_filter(PulseSequence("free", 1e-6, 3), omega)
    assert filters[2] == pytest.approx((np.exp(3e-6j * omega) - 1) / (1j * omega), abs=1e-12)
    assert not filters[:2].any()


@given(sequences, st.floats(-1e7, 1e7))
def test_frame_follows_the_bloch_equation(sequence, detuning):
    def slope(t, state):
        drive = complex(sequence.drive(t))
        return np.cross([drive.real, drive.imag, detuning], state.reshape(3, 3), axisb=0, axisc=0).ravel()

    solved = solve_ivp(slope, (0, sequence.cycle), np.eye(3).ravel(), max_step=3e-9, rtol=1e-8, atol=1e-9)
    ours = cycle_rotations(sequence, sequence.cycle, detuning=detuning)[0]
    assert ours.ravel() == pytest.approx(solved.y[:, -1], abs=2e-5)


@given(sequences)
def test_train_filter_is_the_transform_of_the_control_functions(sequence):
    step = sequence.duration / 20000
    times = (np.arange(20000) + 0.5) * step
    omega = np.array([0, sequence.fundamental, -3.3e7, 1.7e8])
    direct = control_functions(sequence, times) @ np.exp(1j * np.outer(times, omega)) * step
    assert train_filter(sequence, omega) == pytest.approx(direct, abs=1e-5 * sequence.duration)
    once = train_filter(replace(sequence, repetitions=1), omega)
    assert cycle_filter(sequence, omega) == pytest.approx(once, abs=1e-15)


def test_filters_give_the_reference_second_order_overlaps(data_dir):
    from scipy.special import wofz

    omega = 2 * np.pi * np.arange(2e3, 4e8, 4e3)
    f = omega / (2 * np.pi)
    scale = 187500 / (2 * np.sqrt(np.log(2)))
    line = wofz((3645833.33 - f) / scale) + wofz((-3645833.33 - f) / scale)
    spectrum = 1e5 / (1 + 1j * f / 2083333.33) + 111384.62 * line
    with open(data_dir / "gaussian_line/second_order.csv") as file:
        expected = {row["sequence"]: row for row in csv.DictReader(file)}
    for sequence in paper_sequences(refine=True):
        x, _, z = train_filter(sequence, omega)
        ours = 4 * 4e3 * np.array([-(abs(z) ** 2 @ spectrum).real, (z * x.conj() @ spectrum).real])
        row = expected[sequence.name]
        assert ours == pytest.approx([float(row["i_x1"]), float(row["i_xy"])], abs=1e-3)


def test_the_papers_sequences_leave_no_net_rotation():
    for sequence in paper_sequences(refine=True):
        assert is_periodic(sequence)
        assert ideal_rotation(sequence) == pytest.approx(np.eye(3), abs=1e-9)


def test_overlapping_pulses_add_to_the_peak_rate():
    pulse = Pulse(0, np.pi, 10e-9)
    assert PulseSequence("s", 10e-9, 1, (pulse, pulse)).peak_rabi() == pytest.approx(4 * np.pi / 10e-9)


def test_a_pulse_may_end_on_the_edge_but_not_past_it():
    assert PulseSequence("s", 0.3e-6, 1, (Pulse(0.1e-6, 1, 0.2e-6),)).pulses[0].end > 0.3e-6 - 1e-20
    with pytest.raises(InputError, match="inside its cycle"):
        PulseSequence("s", 0.3e-6, 1, (Pulse(0.101e-6, 1, 0.2e-6),))
