"""The simulated pair against closed forms, and its tables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import (
    InputError,
    Measurements,
    PairCount,
    PairSequence,
    Pulse,
    PulseSequence,
    read_measurements,
    read_sequences,
    standard_sequence,
    write_sequences,
)
from ccqns_lab.io.counts import write_measurements
from ccqns_sim import PairDevice, simulate

SHOTS = 200_000


def means(counts, prepare, measure, name="free"):
    """Of qubit 0, of qubit 1 and of their product."""
    (row,) = (
        each
        for each in counts.rows
        if (each.sequence, each.prepare, each.measure) == (name, prepare, measure)
    )
    return np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ row.outcomes / row.shots


@pytest.mark.parametrize("engine", ["fast", "dynamics"])
@pytest.mark.parametrize("weight", [0.5, -1.0])
def test_shared_noise_dephases_the_sum_and_the_difference(engine, weight):
    level, rate, time = 4e4, 2 * np.pi * 3e5, 5e-6
    noise = {"kind": "lorentzian", "level_per_s": level, "cutoff_hz": 3e5}
    pair, shots = PairDevice(shared=[{"noise": noise, "weight": weight}]), 4000
    counts = simulate([PulseSequence("free", time)], pair, shots=shots, engine=engine, seed=1)
    exponent = 2 * level * (time + np.expm1(-rate * time) / rate)
    first, second, together, opposed = np.exp(-exponent * np.array([1, weight, 1 + weight, 1 - weight]) ** 2)
    error = 4 / np.sqrt(shots)
    assert means(counts, "x+x+", "xx") == pytest.approx([first, second, (opposed + together) / 2], abs=error)
    assert means(counts, "x+x+", "yy")[2] == pytest.approx((opposed - together) / 2, abs=error)


def test_a_delay_leaves_the_qubits_less_of_the_noise_in_common():
    white = {"kind": "white", "level_per_s": 1e5}
    pair = PairDevice(shared=[{"noise": white, "delay_ns": 1500}])
    counts = simulate([PulseSequence("free", 4e-6)], pair, shots=SHOTS, seed=1)
    assert means(counts, "x+x+", "yy")[2] == pytest.approx(np.exp(-1.6) * np.sinh(1.0), abs=0.012)


def test_zz_entangles_and_crosstalk_leaks_the_other_bit():
    pair = PairDevice(zz_hz=50e3, readout_crosstalk=[0.1, 0])
    counts = simulate([PulseSequence("free", 4e-6)], pair, shots=SHOTS, seed=1, reference=True)
    assert means(counts, "x+x+", "xx")[:2] == pytest.approx([np.cos(np.pi * 0.2)] * 2, abs=0.01)
    assert means(counts, "z+z-", "zz", "reference")[:2] == pytest.approx([0.8, -1], abs=0.01)


@given(st.lists(st.integers(0, 10**9), min_size=4, max_size=4).filter(any))
def test_joint_counts_survive_a_file_and_an_exchange(tmp_path_factory, outcomes):
    _, only1, only0, both = outcomes
    row = PairCount("echo", "x+z-", "xy", sum(outcomes), only0 + both, only1 + both, both)
    write_measurements(path := tmp_path_factory.mktemp("pair") / "counts.csv", Measurements([row]))
    assert read_measurements(path).rows[0].outcomes == tuple(outcomes)
    assert row.swapped().outcomes == tuple(np.array(outcomes)[[0, 2, 1, 3]])


def test_impossible_joint_counts_name_their_line(tmp_path):
    header = "sequence,prepare0,prepare1,measure0,measure1,shots,ones0,ones1,both"
    (tmp_path / "counts.csv").write_text(f"{header}\necho,x+,x+,x,x,100,30,20,25\n")
    with pytest.raises(InputError, match="line 2: both must lie between 0 and 20"):
        read_measurements(tmp_path / "counts.csv")


def test_trains_of_a_pair_survive_a_file(tmp_path):
    echo = standard_sequence("echo", cycle=2e-6)
    pairs = [PairSequence.of(echo, echo), PairSequence("one", 1e-6, 3, pulses1=(Pulse(5e-7, np.pi, 2e-8),))]
    write_sequences(tmp_path / "sequences.csv", pairs)
    read = read_sequences(tmp_path / "sequences.csv")
    assert [[len(train.pulses) for train in each.trains] for each in read] == [[1, 1], [0, 1]]
    assert (read[1].repetitions, read[1].pulses1[0].start) == (3, pytest.approx(5e-7))
