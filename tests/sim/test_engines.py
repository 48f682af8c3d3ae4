"""The engines against each other, sampling against solving, and the honesty of the Monte Carlo error."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_lab import paper_sequences
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_sim import Device, bundled_device, simulate
from ccqns_sim.engines.model import cheapest_model, sampled_model, solved_map
from ccqns_sim.noise.plan import sampled_plan, solved_plan
from ccqns_sim.noise.traces import sobol_points
from ccqns_sim.timeline import Timeline

LORENTZIAN = {"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 2e6}
WHITE = {"kind": "white", "level_per_s": 3e4}
LINE = {"kind": "gaussian_line", "height_per_s": 2e5, "center_hz": 1e6, "fwhm_hz": 3e5}
SQUARED = {"kind": "squared_ou", "variance_rad_per_s": 5e5, "rate_per_s": 3e6, "centered": False}
TELEGRAPH = {"kind": "telegraph", "amplitude_rad_per_s": 6e5, "rate_per_s": 2e6, "upper_probability": 0.2}
BATH = {"frequency_hz": 3e6, "polarization": -0.8, "coupling": [1, 0, 1]}
FLAWS = {"t1_us": 20, "detuning_hz": 1e5, "amplitude_error": 0.01}


@pytest.mark.parametrize(
    "tables",
    [
        {"noise": [LORENTZIAN, LINE]},
        {"noise": [LINE, WHITE, SQUARED, TELEGRAPH | {"axis": "x"}, LORENTZIAN | {"axis": "y"}], **FLAWS},
        {"noise": [LINE, WHITE, LORENTZIAN | {"through_bath": False}], "bath_qubit": BATH, **FLAWS},
    ],
    ids=["gaussian", "three axes", "bath qubit"],
)
def test_engines_agree_on_the_same_traces(generic, tables):
    device, timeline = Device(**tables), Timeline.of(generic)
    plan = sampled_plan(device, timeline)
    fast, dynamics = (sampled_model(device, timeline, engine, plan) for engine in ("fast", "dynamics"))
    batches = list(fast.sampler.replicate(np.random.default_rng(1), 8))
    maps = fast.solver.maps(batches)
    assert maps.std(axis=0).max() > 0.1
    np.testing.assert_allclose(maps, dynamics.solver.maps(batches), atol=1e-3)


@pytest.mark.parametrize("repetitions", [1, 40])
def test_engines_agree_on_solved_noise(expect, generic, repetitions):
    weak = [SQUARED | {"variance_rad_per_s": 1e5}, TELEGRAPH | {"axis": "x", "amplitude_rad_per_s": 1e5}]
    device = Device(noise=[*weak, WHITE | {"level_per_s": 5e3}], bath_qubit=BATH, **FLAWS)
    sequence = replace(generic, repetitions=repetitions)
    np.testing.assert_allclose(
        expect(sequence, device), expect(sequence, device, engine="dynamics"), atol=1e-4
    )


@pytest.mark.parametrize(
    ("tables", "size"),
    [
        ({"noise": [LORENTZIAN]}, 1024),
        ({"noise": [LORENTZIAN | {"cutoff_hz": 1e8}]}, 1024),
        ({"noise": [LORENTZIAN, WHITE, LORENTZIAN | {"axis": "x"}], **FLAWS}, 1024),
        ({"noise": [SQUARED]}, 512),
        ({"noise": [TELEGRAPH | {"axis": [0, 0.5, 1]}]}, 512),
        ({"noise": [LORENTZIAN], "bath_qubit": BATH}, 16),
    ],
    ids=["lorentzian", "nearly white", "mixed", "squared", "telegraph", "bath qubit"],
)
def test_sampling_agrees_with_solving(generic, tables, size):
    device, timeline = Device(**tables), Timeline.of(generic)
    known = solved_map(device, timeline, "fast", solved_plan(device, timeline))
    maps = sampled_model(device, timeline, "fast", sampled_plan(device, timeline)).replicates(
        1, range(64), size
    )
    assert (np.abs(maps.mean(axis=0) - known) < 4 * np.hypot(maps.std(axis=0) / 8, 1e-4)).all()


@pytest.mark.parametrize(("level", "decays"), [(1e5, True), (1e4, False)])
def test_only_a_decayed_train_gets_much_coarser_cells(level, decays):
    device = Device(noise=[LORENTZIAN | {"level_per_s": level, "cutoff_hz": 4e6}], t1_us=200)
    timeline = Timeline.of(replace(paper_sequences()[2], repetitions=60))
    model = cheapest_model(device, timeline, "fast")
    steps = next(model.sampler.replicate(np.random.default_rng(1), 1)).traces().shape[1] - 2
    assert (steps < 0.7 * 60 * sampled_plan(device, timeline).cells) == decays
    known = solved_map(device, timeline, "fast", solved_plan(device, timeline))
    maps = model.replicates(1, range(25), 256)
    assert (np.abs(maps.mean(axis=0) - known) < 4 * np.hypot(maps.std(axis=0) / 5, 1e-4)).all()


pulses = st.builds(
    Pulse, st.floats(0, 3e-7), st.floats(-4, 4), st.floats(5e-9, 2e-7), st.floats(-np.pi, np.pi)
)
sequences = st.builds(
    PulseSequence,
    st.just("any"),
    st.just(5e-7),
    st.integers(1, 5),
    st.lists(pulses, max_size=4),
    st.floats(-3, 3),
)


@given(sequences, st.floats(-1e6, 1e6))
def test_a_quiet_qubit_follows_the_control(expect, sequence, detuning):
    values, _ = expect(sequence, Device(detuning_hz=detuning))
    np.testing.assert_allclose(
        values[::2].T, ideal_rotation(sequence, detuning=-2 * np.pi * detuning), atol=1e-4
    )


@given(sequences)
def test_no_state_leaves_the_bloch_ball(expect, sequence):
    values, _ = expect(sequence, Device(noise=[LINE, TELEGRAPH, WHITE], t1_us=2), traces=16)
    assert np.linalg.norm(values, axis=1).max() <= 1


def test_the_reported_error_is_the_spread_between_seeds(generic):
    runs = [
        simulate([generic], Device(noise=[LINE]), shots=0, traces=512, seed=seed).rows for seed in range(30)
    ]
    values, errors = np.array([[(row.expectation, row.stderr) for row in rows] for rows in runs]).T
    assert np.sqrt(values.var(axis=1, ddof=1).mean() / (errors**2).mean()) == pytest.approx(1, abs=0.2)


def test_counts_scatter_by_their_shot_noise():
    """Monte Carlo error that was not well below the shot noise would widen the scatter between seeds."""
    device, shots = bundled_device("gaussian-line"), 100_000
    runs = [simulate(paper_sequences()[6:7], device, shots=shots, seed=seed).rows for seed in range(30)]
    ones = np.array([[row.ones for row in rows] for rows in runs])
    binomial = ones.mean(axis=0) * (1 - ones.mean(axis=0) / shots)
    assert (ones.var(axis=0, ddof=1) / binomial).mean() == pytest.approx(1, abs=0.2)


def test_too_few_traces_for_the_shots_give_a_warning(generic):
    with pytest.warns(DoubtfulResult, match="times the shot noise for generic"):
        simulate([generic], Device(noise=[LINE]), shots=10**6, traces=16, seed=1)


def test_rows_depend_on_the_seed_and_not_on_other_sequences(generic):
    device, other = Device(noise=[LINE]), PulseSequence("free", 1e-6)
    alone = simulate([generic], device, shots=1000, seed=3).rows
    assert simulate([other, generic], device, shots=1000, seed=3).rows[18:] == alone
    assert simulate([generic], device, shots=1000, seed=4).rows != alone


def test_sobol_points_keep_their_natural_order():
    """In that order the first dimension is van der Corput's sequence."""
    assert (sobol_points(32)[0, :8] / 2**13).tolist() == [0, 4, 2, 6, 1, 5, 3, 7]


def test_no_stand_in_for_qiskit_pulse_is_left_behind():
    from ccqns_sim.engines.qiskit_dynamics_import import qiskit_dynamics

    assert qiskit_dynamics.Solver
    assert "qiskit.pulse" not in sys.modules or sys.modules["qiskit.pulse"].__file__
